"""Single scans as real studies hold them: the rows of tests/studies/README.md."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from helpers import (
    ROOT,
    assert_close,
    dipy_fit,
    load,
    needs_mrtrix,
    program,
    unit,
)
from study_helpers import STUDIES

# The volumes and the order of each shell, by its name.
SHELLS = {
    "bruker_one_shell": {1000: (30, 6)},
    "bruker_one_shell --shell 1000": {1000: (30, 6)},
    "bruker_one_shell --bvalue_scaling yes": {250: (30, 6)},
    "bruker_two_shells": {500: (30, 6), 1500: (30, 6)},
    "scaled_already": {300: (10, 2), 1100: (60, 8)},
    "long_vectors_code_b": {1000: (30, 6), 2000: (30, 6)},
    "vectors_2_percent_long": {1000: (30, 6)},
    "wide_shell": {750: (16, 4), 1300: (30, 6), 1900: (60, 8)},
    "split_shell": {800: (30, 6)},
    "two_tight_shells --shell_tolerance 40": {2000: (30, 6), 2100: (30, 6)},
    "eight_shells": {750 * i: (3 * i, 2 if i < 5 else 4) for i in range(2, 9)},
    "eight_shells --shell 6000": {6000: (24, 4)},
    "few_at_b100": {700: (7, 2), 2000: (11, 2)},
    "order_is_not_a_maximum --sh_order_max 6": {
        500: (6, 2),
        1000: (15, 4),
        2000: (15, 4),
        3000: (60, 6),
    },
    "extra_volumes --exclude 31 32": {1000: (30, 6)},
}
WARNINGS = {
    "one_direction": ["no spherical mean"],
    "vectors_2_percent_long": ["normalised", "1000", "1042"],
    "two_tight_shells": ["2000", "2100", "--shell_tolerance"],
    "few_at_b100": ["b = 100 (1 volume)", "left out"],
    "wide_shell": [],
    "split_shell": [],
}


def scan_of(case):
    return STUDIES / case / "dwi.nii.gz"


def expected_fit(data, bvec, volumes, order):
    directions = unit(np.loadtxt(bvec).T[volumes])
    gtab = gradient_table(np.full(len(volumes), 1000), bvecs=directions)
    return dipy_fit(data[..., volumes], gtab, order)


@pytest.mark.parametrize("command", SHELLS)
def test_shells_and_their_fits(command, fit):
    case, *flags = command.split()
    fit(scan_of(case), *flags).succeeded()
    found = {}
    for path in Path().glob("*.json"):
        parameters = json.loads(path.read_text())["Model"]["Parameters"]
        b, volumes, order = (parameters[key] for key in ("Shell", "Volumes", "Order"))
        found[b] = (len(volumes), order)
        assert path.stem == ("sh" if len(SHELLS[command]) == 1 else f"sh_b{b}")
        data, bvec = load(scan_of(case)), STUDIES / case / "dwi.bvec"
        expected = expected_fit(data, bvec, volumes, order)
        assert_close(load(path.with_suffix(".nii.gz")), expected, 1e-5)
    assert found == SHELLS[command]


@pytest.mark.parametrize("case", WARNINGS)
def test_warnings(case, fit):
    run = fit(scan_of(case)).succeeded()
    assert all(words in run.err for words in WARNINGS[case])
    assert bool(run.err) == bool(WARNINGS[case])
    assert "ring" not in run.out


def test_the_suggested_tolerance_parts_the_shells(fit):
    warning = fit(scan_of("two_tight_shells")).err.splitlines()[0]
    gap = warning.split()[-1].rstrip(".")
    assert not fit(scan_of("two_tight_shells"), "--shell_tolerance", gap).err
    assert Path("sh_b2000.nii.gz").exists() and Path("sh_b2100.nii.gz").exists()


@needs_mrtrix
def test_long_vectors_give_the_shells_of_mrtrix(fit):
    folder = STUDIES / "long_vectors_code_b"
    table = ("-fslgrad", folder / "dwi.bvec", folder / "dwi.bval")
    groups = program("mrinfo", folder / "dwi.nii.gz", *table, "-shell_indices").split()
    fit(folder / "dwi.nii.gz").succeeded()
    low, high = (
        json.loads(Path(f"sh_b{b}.json").read_text())["Model"]["Parameters"]
        for b in (1000, 2000)
    )
    ours = (low["B0Volumes"], low["Volumes"], high["Volumes"])
    assert [",".join(map(str, volumes)) for volumes in ours] == groups


@pytest.mark.parametrize("b", [1000, 2000])
def test_shell_takes_either_reading_of_one_length(b, fit):
    scan = ROOT / "tests/user_files/b_in_vector_norm/dwi.nii.gz"
    fit(scan, "--out_dir", "default").succeeded()
    fit(scan, "--shell", b).succeeded()
    assert_close(load("sh.nii.gz"), load("default/sh.nii.gz"))
    fit(scan, "--shell", 1500, "--force").refused("no shell at b = 1500")


@pytest.mark.parametrize(
    "flags",
    [
        ["--bvalue_scaling", "no"],
        ["--shell_tolerance", 90],
        ["--exclude_directionless"],
    ],
)
def test_resuming_notices_the_rules_for_tables(flags, fit, scan):
    fit(scan).succeeded()
    fit(scan, "--skip_existing", *flags).refused(f"another {flags[0]}")


def test_extra_volumes_are_explained(fit):
    for flags in ((), ("--exclude", 32), ("--exclude", 0, 1)):
        fit(scan_of("extra_volumes"), *flags).refused(33, 31, "--exclude 31 32")


@pytest.mark.parametrize(
    "image, bvec",
    [
        ("fsl_folder/data.nii.gz", "fsl_folder/bvecs"),
        ("bad_quaternion_no_sform/dwi.nii", "bad_quaternion_no_sform/dwi.bvec"),
    ],
)
def test_odd_files_are_fitted(image, bvec, fit):
    fit(STUDIES / image).succeeded()
    data = load(STUDIES / "fsl_folder/data.nii.gz")  # both hold these voxels
    assert_close(load("sh.nii.gz"), expected_fit(data, STUDIES / bvec, range(1, 31), 6))
    assert np.linalg.det(nib.load("sh.nii.gz").affine) == pytest.approx(-8)


def test_a_table_with_the_images_stem_comes_before_fsls_names(fit):
    shutil.copytree(STUDIES / "fsl_folder", "in")
    shutil.copy("in/bvals", "in/data.bval")
    fit("in/data.nii.gz").refused("no data.bvec beside")


def test_a_mask_in_another_axis_order(fit):
    folder = STUDIES / "mask_other_axis_order"
    fit(folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz").succeeded()
    inside = load(folder / "mask.nii.gz")[::-1] != 0
    assert np.array_equal(load("sh.nii.gz").any(axis=-1), inside)
