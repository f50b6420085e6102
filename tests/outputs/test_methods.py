"""--out_methods says only what ran."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dipy_antipodal.workflows.cli import fit_main
from examples.simulate_head import AFFINE, READOUT
from helpers import (
    sidecar,
    write_scan,
)
from simulated import GTAB, distorted, noisy, scanned

KEYS = {"EchoTime": 0.08, "SliceTiming": [0, 1], "TotalReadoutTime": READOUT}


def write_run(root, name, data, **keys):
    path = write_scan(root / f"{name[:6]}/dwi/{name}_dwi.nii", data, GTAB, AFFINE)
    image = nib.Nifti1Image(data, AFFINE)
    image.header.set_zooms((4, 4, 4, 3.5)[: data.ndim])
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    path.with_suffix(".json").write_text(json.dumps(keys))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The derivative of one subject with opposed runs and one without, and the log."""
    root = tmp_path_factory.mktemp("study")
    for name, direction, sign in (("AP", "j-", -1), ("PA", "j", 1)):
        data = noisy(distorted(sign), seed=sign + 1)
        keys = KEYS | {"PhaseEncodingDirection": direction}
        write_run(root, f"sub-01_dir-{name}", data, **keys)
    write_run(root, "sub-02", scanned(), PhaseEncodingDirection="j", **KEYS)
    command = [str(root), "--bids", "--preset", "study", "--smooth", "0"]
    with redirect_stdout(io.StringIO()) as log, redirect_stderr(log):
        assert fit_main(command) == 0, log.getvalue()
        assert fit_main([*command, "--skip_existing"]) == 0
    return root / "derivatives/dipy-antipodal", log.getvalue()


def test_the_methods_do_not_claim_a_motion_that_was_only_measured(fit):
    scan = write_scan(Path("dwi.nii"), scanned(is_moving=True), GTAB, AFFINE)
    fit(scan, "--out_motion", "m.tsv", "--out_methods", "m.md").succeeded()
    assert sidecar("sh.json")["Motion"]["Matters"]
    methods = Path("m.md").read_text()
    assert "Head motion was not corrected" in methods and "Andersson" not in methods


def test_the_methods_name_the_versions_that_made_the_fit(fit, scan):
    flags = (scan, "--out_methods", "m.md", "--skip_existing")
    fit(*flags).succeeded()
    assert f"NumPy {np.__version__}" in " ".join(Path("m.md").read_text().split())
    keys = sidecar("sh.json")
    keys["GeneratedBy"]["Libraries"]["NumPy"] = "1.2.3"
    Path("sh.json").write_text(json.dumps(keys))
    fit(*flags).succeeded()
    assert "NumPy 1.2.3" in " ".join(Path("m.md").read_text().split())
