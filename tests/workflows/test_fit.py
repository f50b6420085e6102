"""Command lines that were written with another program in mind."""

import shutil

import pytest

from helpers import add_scan

SCAN, TABLE = "in/dwi.nii.gz", "in/dwi.bval in/dwi.bvec"


@pytest.mark.parametrize(
    "command, words",
    [
        (
            f"{SCAN} --sh_order_max 6 8",
            "takes one value, but got 6 8. That value is the highest",
        ),
        (f"--sh_order_max 4 6 8 {SCAN}", "takes one value, but got 4 6 8"),
        (f"{SCAN} --b0_threshold 50 70", "--b0_threshold takes one value"),
        (f"{SCAN} {TABLE} mask.nii.gz", "use --mask mask.nii.gz."),
        (f"{SCAN} {TABLE} brain.nii.gz", "--mask brain.nii.gz if it is a mask"),
        (f"{SCAN} out.nii.gz", "use --out_sh out.nii.gz."),
        (f"{SCAN} in/earlier.nii.gz", "--out_sh in/earlier.nii.gz"),
        ("in participant --bids", "BIDS_DIR OUT_DIR participant"),
        ("in out group --out_dir o", "Give the output folder once"),
        ("--participant_label 01 in --bids", "before --participant_label"),
        (f"{SCAN} --participant_label 01", "needs --bids"),
        (f"{SCAN} --join_runs", "needs --bids"),
        (f"{SCAN} --out_summary table.csv", "must end in .tsv"),
    ],
)
def test_the_real_mistake_is_named(command, words, fit, scan):
    shutil.copy(scan, "in/earlier.nii.gz")
    fit(*command.split()).refused(words, code=2)


def test_a_scanner_file_is_not_a_gradient_table(fit, scan):
    fit(scan, "--grad", "table.dvs").refused("scanner's direction file")


def test_a_rerun_suggests_resuming(fit):
    add_scan("in/s1/dwi.nii", 0)
    fit("in/*/dwi.nii").succeeded()
    run = fit("in/*/dwi.nii")
    assert run.code == 3 and "--skip_existing" in run.err and "--force" in run.err
