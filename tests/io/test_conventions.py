"""QSIPrep's tables, and MRtrix3's table beside a bvec file."""

import json
from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from helpers import assert_close, dipy_fit, load, random_data, table, write_scan

GTAB = antipodal_gradient_table(4, 1000)
DATA = random_data(GTAB)
LPS = np.diag([-2.0, -2, 2, 1])
# QSIPrep's vectors are in the array's axes, so the world's follow from the affine.
IN_WORLD = GTAB.bvecs * [-1, -1, 1]
QSIPREP = "sub-01_space-ACPC_desc-preproc_dwi"


def write(stem, twin=None, **description):
    scan = write_scan(Path(f"study/sub-01/dwi/{stem}.nii"), DATA, GTAB, LPS)
    if twin is not None:
        np.savetxt(scan.with_suffix(".b"), np.c_[twin, GTAB.bvals])
    if description:
        Path("study/dataset_description.json").write_text(json.dumps(description))
    return scan


def assert_fitted_on(vectors):
    expected = dipy_fit(DATA, table(vectors[1:]), 4, "tournier07")
    assert_close(load("sh.nii.gz"), expected, 1e-5)


@pytest.mark.parametrize(
    "twin, description",
    [
        (None, {"GeneratedBy": [{"Name": "qsiprep"}]}),
        (IN_WORLD, {"PipelineDescription": {"Name": "QSIPrep"}}),
        (IN_WORLD, {}),
    ],
)
def test_qsipreps_vectors_are_in_the_images_axes(fit, twin, description):
    run = fit(write(QSIPREP, twin, **description), "--mrtrix").succeeded()
    assert "QSIPrep" in run.out and not run.err
    assert_fitted_on(IN_WORLD)


def test_a_name_alone_is_followed_with_a_warning(fit):
    assert "named like QSIPrep's" in fit(write(QSIPREP), "--mrtrix").succeeded().err
    assert_fitted_on(IN_WORLD)


def test_a_later_tool_that_keeps_the_name_is_read_as_fsls(fit):
    makers = [{"Name": "other"}, {"Name": "qsiprep"}]
    assert not fit(write(QSIPREP, GeneratedBy=makers), "--mrtrix").succeeded().err
    assert_fitted_on(IN_WORLD * [-1, 1, 1])


@pytest.mark.parametrize(
    "twin, words",
    [(IN_WORLD, "x is mirrored"), (IN_WORLD[:, ::-1], "rows differ")],
)
def test_a_table_beside_the_scan_that_disagrees_is_named(fit, twin, words):
    said = fit(write("dwi", twin), "--mrtrix").succeeded().err
    assert "dwi.b disagrees with dwi.bvec" in said and words in said
    assert_fitted_on(IN_WORLD * [-1, 1, 1])


@pytest.mark.parametrize("makers", [[], "qsiprep", [None], {"Name": 3}])
def test_an_odd_description_is_no_error(fit, makers):
    twin = IN_WORLD * [-1, 1, 1]
    assert not fit(write("dwi", twin, GeneratedBy=makers)).succeeded().err
