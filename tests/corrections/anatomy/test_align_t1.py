"""--t1, on a simulated head whose T1 has been moved by a known amount."""

import shutil
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dipy_antipodal import preprocess, read_gradients
from helpers import (
    OUTSIDE,
    load,
    needs_mrtrix,
    needs_outside_data,
    program,
    sidecar,
    write_scan,
)
from simulate_head import AFFINE, GRID
from simulate_study import GTAB, T1_AFFINE, Participant

TURN = Rotation.from_rotvec([12, -10, 12], degrees=True).as_matrix()
MOVED = nib.affines.from_matvec(TURN, [12, -10, 12])
CORNERS = np.c_[40 * (2 * np.array(list(np.ndindex(2, 2, 2))) - 1), np.ones(8)].T


@cache
def head():
    person = Participant(1, False)
    t1 = person.t1().get_fdata()
    shading = np.linspace(0.6, 1.4, t1.shape[1])[:, None]
    return person.scan().reshape(*GRID, -1), (t1 * shading / 2).astype("i2")


def write(t1=None):
    image = nib.Nifti1Image(head()[1] if t1 is None else t1, MOVED @ T1_AFFINE)
    image.header.set_slope_inter(2, 0)
    nib.save(image, "t1.nii.gz")
    return write_scan(Path("dwi.nii"), head()[0].astype("f4"), GTAB, AFFINE)


def error_of(affine, true=T1_AFFINE):
    return np.linalg.norm(
        (affine @ np.linalg.inv(true) - np.eye(4)) @ CORNERS, axis=0
    ).max()


@needs_mrtrix
def test_a_t1_is_moved_back_with_its_voxels_untouched(fit):
    assert not fit(write(), "--t1", "t1.nii.gz").succeeded().err
    aligned = nib.load("t1_aligned.nii.gz")
    assert error_of(aligned.affine) < 0.5 and error_of(aligned.get_qform()) < 0.5
    assert aligned.get_data_dtype() == "i2"
    assert np.array_equal(aligned.get_fdata(), load("t1.nii.gz"))
    assert sidecar()["T1"]["Likeness"] > 0.7

    program("transformconvert", "t1_aligned_xfm.txt", "itk_import", "m.txt")
    program("mrtransform", "t1.nii.gz", "-linear", "m.txt", "by_mrtrix.nii")
    assert error_of(nib.load("by_mrtrix.nii").affine, aligned.affine) < 0.01
    assert "Already" in fit("dwi.nii", "--t1", "t1.nii.gz", "--skip_existing").out


@pytest.mark.slow
def test_a_t1_of_another_head_is_named_and_not_used(fit):
    said = fit(write(head()[1][:, ::-1, ::-1]), "--t1", "t1.nii.gz").succeeded().err
    assert "The T1 is not used. t1.nii.gz does not fit the scan" in said
    assert Path("sh.nii.gz").exists() and not list(Path().glob("t1_aligned*"))
    assert "Already" in fit("dwi.nii", "--t1", "t1.nii.gz", "--skip_existing").out


def test_what_is_no_t1_is_refused(fit):
    scan = write()
    fit(scan, "--t1", scan).refused("expected one 3D image")
    fit(scan, "--out_t1", "t.nii").refused("Add --t1")
    fit(scan, "--t1", "t1.nii.gz", "--out_t1", "t1.nii.gz").refused(
        "overwrite the input"
    )


@pytest.mark.slow
def test_a_damaged_t1_that_was_only_found_does_not_fail_its_scan(fit):
    Participant(1, False).write(Path("study"), "sub-01")
    t1 = Path("study/sub-01/anat/sub-01_T1w.nii.gz")
    t1.write_bytes(t1.read_bytes()[:5000])
    said = fit("study", "--bids", "--out_t1", "t.nii").succeeded().err
    assert "The T1 is not used" in said and "truncated" in said


@pytest.mark.slow
def test_python_gets_the_same(fit):
    scan = write()
    found = preprocess(nib.load(scan), GTAB, t1=nib.load("t1.nii.gz"), without="motion")
    assert error_of(found.t1.affine) < 0.5
    assert np.array_equal(found.t1.get_fdata(), load("t1.nii.gz"))


@needs_outside_data
def test_a_real_t1_ends_where_its_scanner_put_it(fit):
    folder = OUTSIDE / "raw_heads/siemens_xa30"
    t1 = nib.load(folder / "t1.nii.gz")
    moved = nib.Nifti1Image(np.asarray(t1.dataobj), MOVED @ t1.affine)
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    shutil.copy(folder / "reverse.json", "b0.json")
    nib.save(nib.load(folder / "reverse.nii.gz").slicer[..., 0], "b0.nii")
    found = preprocess(
        nib.load(folder / "dwi.nii.gz"), gtab, reverse="b0.nii", t1=moved
    )
    assert error_of(found.t1.affine, t1.affine) < 2
