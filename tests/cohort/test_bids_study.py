"""Inherited metadata, QSIPrep's names, odd file names, and edited sidecars."""

import json
import os
import shutil
from pathlib import Path

import pytest

from anatomy import AFFINE, dimmed, head
from dipy_antipodal import antipodal_gradient_table
from helpers import BIN, add_scan, files_in, program, write_scan
from study_helpers import DERIVATIVE, copy_study, place, read_summary


def test_the_slice_axis_is_inherited_and_resuming_notices_another(fit, check):
    gtab, places = antipodal_gradient_table(4, 1000), [(4, 9), (9, 15)]
    path = place("sub-01_ses-a").with_suffix(".nii")
    write_scan(path, dimmed(head(gtab), places, 0.5, axis=1), gtab, AFFINE)
    path.with_suffix(".json").write_text('{"EchoTime": 0.1}')
    flags = ("study", "--bids", "--smooth", "auto", "--repair", "--skip_existing")
    fit(*flags, "--participant-label", "01", "--session-id", "a").succeeded()
    Path("study/dwi.json").write_text('{"SliceEncodingDirection": "j-"}')
    assert "another slice axis" in fit(*flags).err
    fit(*flags, "--force").succeeded()
    quality = json.loads(next(DERIVATIVE.rglob("*_dwimap.json")).read_text())["Quality"]
    assert [(o["Volume"], o["Slice"]) for o in quality["Outliers"]] == places
    assert json.loads(check(path, "--json").out)["slice_axis"] == 1


def test_the_fitted_scan_of_qsipreps_output_is_valid_bids(fit):
    copy_study("qsiprep_masks")
    fit("study", "--bids", "--out_dwi", "f.nii.gz", "--out_dir", "o").succeeded()
    stem = "sub-01/dwi/sub-01_space-ACPC_desc-fitted_dwi"
    expected = {stem + ending for ending in (".nii.gz", ".json", ".bval", ".bvec")}
    assert expected <= set(files_in(Path("o")))
    said = json.loads(program(BIN / "bids-validator-deno", "o", "--json"))
    assert said["summary"]["dataTypes"] == ["dwi"]  # so it was not passed over
    assert [i for i in said["issues"]["issues"] if i["severity"] == "error"] == []


@pytest.mark.parametrize(
    "edit",
    [
        {"Warnings": None},
        {"Settings": []},
        {"Inputs": {"dwi": 3}},
        {"Model": {"Parameters": {"Volumes": list(range(1, 16))}}},
        {"Quality": {"Axes": 1}},
        {"Quantity": None, "Model": {"Parameters": {}}},
        {"Outdated": [None]},
    ],
)
def test_an_edited_sidecar_fails_only_its_own_scan(edit, fit):
    for number in range(2):
        add_scan(f"in/s{number}/dwi.nii", number)
    flags = (
        "in/*/dwi.nii",
        "--out_dir",
        "o",
        "--skip_existing",
        "--out_summary",
        "s.tsv",
    )
    fit(*flags).succeeded()
    sidecar = Path("o/s0/sh.json")
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | edit))
    run = fit(*flags)
    assert run.code == 3 and "o/s0/sh.json" in run.err and "Unexpected" not in run.err
    assert [row["status"] for row in read_summary("o/s.tsv")] == ["failed", "fitted"]
    fit(*flags, "--force").succeeded()


def test_odd_names_stay_text_and_survive_a_partial_resume(fit):
    names = [
        "=1+1",
        "-a",
        "@b",
        "+c",
        "tab\there",
        "new\nline",
        os.fsdecode(b"caf\xe9"),
    ]
    add_scan("plain/dwi.nii", 0)
    for name in names:
        shutil.copytree("plain", name)
    flags = ("--out_dir", "o", "--skip_existing", "--out_summary", "s.tsv")
    fit("*/dwi.nii", *flags, "--log_level", "ERROR").succeeded()
    before = read_summary("o/s.tsv")
    assert not [cell for row in before for cell in row.values() if cell[0] in "=+-@"]
    fit("plai?/dwi.nii", *flags).succeeded()
    assert read_summary("o/s.tsv") == before and len(before) == len(names) + 1


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full disk")
def test_a_log_file_on_a_full_disk_gives_one_warning(fit, scan):
    (line,) = fit(scan, "--log_file", "/dev/full").succeeded().err.splitlines()
    assert line.startswith("WARNING") and "No space left" in line
