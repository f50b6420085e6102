"""--dry_run says what would be done, and does none of it."""

from pathlib import Path

import numpy as np

from helpers import add_scan, files_in
from study_helpers import dry_run, put


def test_it_reads_no_voxel_and_writes_nothing(fit):
    scan = put("dwi/dir-AP_dwi")
    put("fmap/dir-PA_epi", way="j", IntendedFor=scan.name)
    put("dwi/acq-trace_dwi", np.ones((8, 8, 8), np.float32))
    put("dwi/acq-bad_dwi").with_suffix(".bval").write_text("0 1000")
    header = scan.read_bytes()[:352]
    scan.write_bytes(header.ljust(scan.stat().st_size, b"\xff"))  # all NaN
    before = sorted(Path().rglob("*"))
    said = dry_run(fit)
    assert sorted(Path().rglob("*")) == before
    assert "skipped, since it is a single 3D volume" in said["acq-trace_dwi"]
    assert "would be refused" in said["acq-bad_dwi"]
    assert "taking dir-PA_epi.nii" in said["dir-AP_dwi"]
    assert "mask, gain, motion, distortion, slices, axes." in said["dir-AP_dwi"]
    assert fit("study", "--bids", "--dry_run").code == 3


def test_patterns_single_scans_and_resuming(fit):
    for number in range(2):
        add_scan(f"in/s{number}/dwi.nii", number)
    fit("in/s0/dwi.nii", "--out_dir", "o/s0").succeeded()
    Path("o/s0/.sh.json.0123456789abcdef.part").touch()  # which a real run clears up
    before = files_in(Path())
    flags = ("in/*/dwi.nii", "--out_dir", "o", "--dry_run")
    said = fit(*flags, "--skip_existing").succeeded().out
    assert "s0/dwi.nii would be skipped, since it is fitted already" in said
    assert "s1/dwi.nii would be fitted" in said and "o/s1/sh.nii.gz" in said
    assert "Use --force" in fit(*flags).out
    assert "Corrections: none" in fit("in/s1/dwi.nii", "--dry_run").succeeded().out
    assert files_in(Path()) == before
