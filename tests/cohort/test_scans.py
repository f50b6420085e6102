"""Which series of a study are fitted, and with which mask."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from helpers import add_scan, load, random_data, save, write_scan
from study_helpers import DERIVATIVE, STUDIES, add_series, copy_study, images_in

AXES = np.eye(3)


@pytest.mark.parametrize("case", ["bids_b0_only", "reverse_pe_three_directions"])
@pytest.mark.parametrize("flags", [(), ("--shell", 1000), ("--exclude", 20)])
def test_reverse_phase_series_are_skipped(case, flags, fit):
    copy_study(case)
    run = fit("study", "--bids", *flags).succeeded()
    assert "dir-PA_dwi.nii.gz: This series is skipped" in run.err
    assert "1 fitted, 1 skipped, 0 failed" in run.out
    assert {name.split("_")[1] for name in images_in()} == {"dir-AP"}


def test_order_0_needs_no_directions(fit):
    copy_study("reverse_pe_three_directions")
    assert "2 fitted" in fit("study", "--bids", "--sh_order_max", 0).succeeded().out


def write_series(path, bvals, bvecs):
    gtab = gradient_table([0] * len(bvals), bvecs=np.zeros((len(bvals), 3)))
    write_scan(path, random_data(gtab), gtab)
    np.savetxt(path.with_suffix(".bval"), [bvals])
    np.savetxt(path.with_suffix(".bvec"), np.transpose(bvecs))


def test_other_series_that_cannot_be_fitted(fit, rng):
    add_scan("in/good/dwi.nii", 0)
    save(Path("in/3d/dwi.nii"), np.ones((4, 3, 2)))
    save(Path("in/no_table/dwi.nii"), np.ones((4, 3, 2, 3)))
    write_series(Path("in/trace/dwi.nii"), [0] * 6 + [1000], np.zeros((7, 3)))
    write_series(Path("in/b5/dwi.nii"), [5] * 8, rng.standard_normal((8, 3)))
    turned = np.tile(AXES, (4, 1)) + rng.normal(0, 0.02, (12, 3))
    write_series(Path("in/repeats/dwi.nii"), [1000] * 12, turned)
    bvals = np.repeat(np.arange(1, 10) * 100, 3)
    write_series(Path("in/ivim/dwi.nii"), bvals, np.tile(AXES, (9, 1)))
    run = fit("in/*/dwi.nii", "--out_dir", "o").succeeded()
    assert "1 fitted, 6 skipped" in run.out and os.listdir("o") == ["good"]


def test_faulty_series_fail_and_are_not_skipped(fit, rng):
    directions = rng.standard_normal((13, 3))
    write_series(Path("in/units/dwi.nii"), [0] + [1] * 12, directions)
    write_series(Path("in/zeros/dwi.nii"), [0] + [1000] * 12, 0 * directions)
    save(Path("in/no_table/dwi.nii"), np.ones((4, 3, 2, 13)))
    assert "0 fitted, 0 skipped, 3 failed" in fit("in/*/dwi.nii").err


def test_trace_volumes_in_some_scans(fit):
    copy_study("trace_in_some_scans")
    run = fit("study", "--bids", "--out_dir", "o")
    assert run.code == 3 and "--exclude_directionless" in run.err
    fit("study", "--bids", "--exclude_directionless").succeeded()
    fit("study/sub-02/dwi/sub-02_dwi.nii.gz", "--exclude", 31).succeeded()
    assert len(images_in()) == 2
    fitted = next(DERIVATIVE.glob("sub-02/dwi/*.gz"))
    assert np.array_equal(load(fitted), load("sh.nii.gz"))


SESSIONS = ["sub-10_ses-a", "sub-1_ses-a", "sub-1_ses-b", "sub-2"]


@pytest.fixture
def sessions(fit):
    for name in SESSIONS:
        add_series(name, "split_shell")
    Path("study/sub-3/anat").mkdir(parents=True)


def fitted_sessions(folder=DERIVATIVE):
    return sorted(name.split("_model")[0] for name in images_in(folder))


@pytest.mark.parametrize(
    "flags, chosen",
    [
        ("--participant_label 1", [1, 2]),
        ("--participant_label sub-10 2 3", [0, 3]),
        ("--session_id a", [0, 1]),
        ("--participant_label 1 --session_id ses-b", [2]),
    ],
)
def test_participants_and_sessions(flags, chosen, fit, sessions):
    run = fit("study", "--bids", *flags.split()).succeeded()
    assert fitted_sessions() == [SESSIONS[i] for i in chosen]
    assert ("sub-3" in run.err) == ("3" in flags)


def test_unknown_labels_are_refused(fit, sessions):
    fit("study", "--bids", "--participant_label", 1, "02").refused("sub-02", "1, 10, 2")
    fit("study", "--bids", "--participant_label", 2, "--session_id", "a").refused(
        "ses-a"
    )
    assert not DERIVATIVE.exists()


@pytest.mark.parametrize(
    "arguments",
    [
        ["study", "--bids", "--mask", "study/**/*_mask.nii.gz"],
        ["study", "--bids", "--mask", "study/sub-*/*/*_mask.nii.gz"],
        ["study/*/dwi/*_dwi.nii.gz", "--mask", "study/*/dwi/*_mask.nii.gz"],
        ["study/**/*_dwi.nii.gz", "--mask", "study/**/*_mask.nii.gz"],
    ],
)
def test_the_mask_in_dwi_is_used(arguments, fit):
    copy_study("qsiprep_masks")
    inside = np.arange(24).reshape(4, 3, 2) % 3 == 0
    save(next(Path("study/sub-01/dwi").glob("*_mask.nii.gz")), inside.astype("u1"))
    fit(*arguments, "--out_dir", "o").succeeded()
    assert np.array_equal(load(next(Path("o").rglob("*.gz"))).any(axis=-1), inside)


def test_a_folders_only_mask_needs_its_only_scan(fit):
    mask = STUDIES / "mask_other_axis_order/mask.nii.gz"
    add_series("sub-1_run-1", "split_shell")
    shutil.copy(mask, "study/sub-1/dwi/sub-1_space-T1w_mask.nii.gz")
    arguments = ("study", "--bids", "--mask", "study/*/dwi/*_mask.nii.gz", "--force")
    fit(*arguments).succeeded()
    add_series("sub-1_run-2", "split_shell")
    assert "2 failed" in fit(*arguments).err


@pytest.mark.parametrize("mask", ["masks/sub-1_mask.nii", "study/sub-1/anat/brain.nii"])
@pytest.mark.parametrize("scans", [["study", "--bids"], ["study/*/dwi/*.gz"]])
def test_one_subjects_mask_does_not_serve_another(mask, scans, fit):
    for name in ("sub-1", "sub-10"):
        add_series(name, "split_shell")
    save(Path(mask), np.ones((4, 3, 2)))
    run = fit(*scans, "--mask", mask, "--out_dir", "o")
    assert run.code == 3 and "named for sub-1, not sub-10" in run.err
    assert Path("o/sub-1").exists() and not Path("o/sub-10").exists()


@pytest.mark.parametrize(
    "mask, is_named",
    [("in/s1/mask.nii", True), ("m/s1_mask.nii", True), ("in/template.nii", False)],
)
def test_a_mask_that_may_be_one_subjects_is_a_warning(mask, is_named, fit):
    for seed, name in enumerate(["s1", "s10"]):
        add_scan(f"in/{name}/dwi.nii", seed)
    save(Path(mask), np.ones((4, 3, 2)))
    warnings = fit("in/*/dwi.nii", "--mask", mask).succeeded().err.splitlines()
    assert len(warnings) == is_named
    assert all("s10/dwi.nii" in line and "named for s1," in line for line in warnings)


def test_one_sessions_mask_is_a_warning_for_the_others(fit, sessions):
    mask = save(Path("m/sub-1_ses-a_mask.nii"), np.ones((4, 3, 2)))
    run = fit("study", "--bids", "--participant_label", 1, "--mask", mask).succeeded()
    (warning,) = run.err.splitlines()
    assert "sub-1_ses-b_dwi" in warning and "named for ses-a" in warning


def test_one_mask_among_several_scans_is_not_shared(fit):
    for seed, name in enumerate("ab"):
        add_scan(f"in/{name}_dwi.nii", seed)
    save(Path("in/a_mask.nii"), np.ones((4, 3, 2)))
    run = fit("in/*_dwi.nii", "--mask", "in/*_mask.nii")
    assert "1 fitted, 0 skipped, 1 failed: in/b_dwi.nii" in run.err
