"""Scans as people bring them: each folder of tests/user_files stands for a kind."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from helpers import INPUTS, assert_close, dipy_fit, files_in, load

CLEAN = dipy_fit(
    load(INPUTS / "clean/dwi.nii.gz"),
    gradient_table(
        np.loadtxt(INPUTS / "clean/dwi.bval"),
        bvecs=np.loadtxt(INPUTS / "clean/dwi.bvec"),
    ),
    4,
)
AS_CLEAN = {
    **dict.fromkeys(["clean", "columns", "eddy_spacing", "tabs_crlf_bom", "utf16"], ()),
    **dict.fromkeys(["commas", "decimal_commas", "title_and_blank_rows", "nifti2"], ()),
    **dict.fromkeys(["nan_b0_vectors", "b0_reported_as_5", "b_jitter"], ()),
    "b0_at_60": ("--b0_threshold", 70),
    "trace_volume": ("--exclude", 17),
}
REFUSED = {
    "b0_at_60": ("b = 60", "--b0_threshold 70"),
    "trace_volume": ("volume 17", "--exclude 17"),
    "nan_bval": ("volume 5",),
    "one_row_short": ("has 16", "has 17"),
    "swapped_files": ("look swapped",),
    "three_dimensions": ("(4, 3, 2)",),
    "truncated_image": ("truncated_image/dwi.nii.gz",),
}


def files(case):
    return [INPUTS / case / f"dwi.{end}" for end in ("nii.gz", "bval", "bvec")]


def parameters():
    with open("sh.json") as file:
        return json.load(file)["Model"]["Parameters"]


@pytest.mark.parametrize("case", AS_CLEAN)
def test_same_as_clean(case, fit):
    assert fit(*files(case), *AS_CLEAN[case]).succeeded().err == ""
    assert_close(load("sh.nii.gz"), CLEAN)
    assert [parameters()[key] for key in ("Method", "Order", "Shell")] == [
        "rings",
        4,
        1000,
    ]


@pytest.mark.parametrize("case", REFUSED)
def test_refused(case, fit, tmp_path):
    fit(*files(case), "--out_dir", "o").refused(*REFUSED[case])
    assert files_in(tmp_path) == [] and not (tmp_path / "o").exists()


def test_three_decimals(fit):
    fit(*files("three_decimals")).succeeded()
    assert_close(load("sh.nii.gz"), CLEAN, 0.01)
    assert parameters()["Method"] == "least_squares"


def test_b_in_vector_norm(fit):
    assert "squared norm to 1000" in fit(*files("b_in_vector_norm")).succeeded().err
    assert_close(load("sh.nii.gz"), CLEAN)
    assert parameters()["Shell"] == 1000


def test_duplicate_direction(fit):
    cause = "14 distinct directions cannot give order 4"
    fit(*files("duplicate_direction"), "--sh_order_max", 4).refused(cause)
    assert cause in fit(*files("duplicate_direction")).succeeded().err
    assert nib.load("sh.nii.gz").shape[3] == 6


def test_int16_scaled(fit):
    fit(*files("int16_scaled")).succeeded()
    assert nib.load("sh.nii.gz").get_data_dtype() == np.float32
    assert_close(load("sh.nii.gz"), CLEAN, 1e-4)


def test_nan_voxel(fit):
    warnings = fit(*files("nan_voxel")).succeeded().err.splitlines()
    assert len(warnings) == 1 and "1 voxel" in warnings[0]
    expected = CLEAN.copy()
    expected[0, 0, 0] = 0
    assert_close(load("sh.nii.gz"), expected)
