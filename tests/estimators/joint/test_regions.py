"""One head gives one joint fit, however it is stored, masked or shared out."""

from itertools import permutations, product
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from anatomy import AFFINE, whole_head
from dipy_antipodal import (
    AntipodalWarning,
    OptimalAntipodalSHModel,
    antipodal_gradient_table,
)
from dipy_antipodal.estimators.joint import shapes, tuning
from dipy_antipodal.scan.sampling import lottery
from helpers import OUTSIDE, load, needs_outside_data, write_scan

GTAB = antipodal_gradient_table(4, 2000)
HEAD = whole_head(GTAB)[2:23, 3:23, 1:19].astype(np.float32)
MASK = HEAD[..., 0] > 0.3 * np.median(HEAD[8:12, 8:12, 8:12, 0])
SIZES = np.array([2.0, 2.2, 3.0])
ORIENTATIONS = [
    (list(axes), np.flatnonzero(flips))
    for axes in permutations(range(3))
    for flips in product((0, 1), repeat=3)
]


def fitted(axes=(0, 1, 2), flipped=(), mask=MASK):
    """Store the head in another way, fit it, and turn the fit back."""
    vectors = np.where(np.isin(range(3), flipped), -GTAB.bvecs, GTAB.bvecs)[:, axes]
    model = OptimalAntipodalSHModel(
        gradient_table(GTAB.bvals, bvecs=vectors), smooth="joint", spatial=True
    )
    data = np.flip(HEAD, flipped).transpose(*axes, 3)
    mask = np.flip(mask, flipped).transpose(axes)
    fit = model.fit(data, mask, voxel_size=SIZES[list(axes)])
    assert fit.prior.neighbours
    return np.flip(fit.predict().transpose(*np.argsort(axes), 3), flipped)


def change(first, second, mask=MASK):
    return np.linalg.norm((first - second)[mask]) / np.linalg.norm((first - HEAD)[mask])


@pytest.fixture(autouse=True)
def choose_as_in_a_large_scan(monkeypatch):
    for name, value in (("SAMPLE_VOXELS", 3000), ("MIXTURE_VOXELS", 1500)):
        monkeypatch.setattr(tuning, name, value)
    monkeypatch.setattr(tuning, "EXAMPLES", 25_000)
    monkeypatch.setattr(tuning, "BOX_VOXELS", 400)


def test_a_voxel_keeps_its_lottery_number_in_all_48_orientations():
    def numbers(shape):
        return lottery(np.arange(np.prod(shape)), shape).reshape(shape, order="F")

    expected = numbers((7, 10, 12))
    assert len(np.unique(expected)) == 4 * 5 * 6  # only mirror images share one
    for axes, flipped in ORIENTATIONS:
        stored = np.flip(expected, flipped).transpose(axes)
        np.testing.assert_array_equal(numbers(stored.shape), stored)


@pytest.mark.slow
def test_flipped_and_swapped_axes_change_nothing():
    expected = fitted()
    for axes, flipped in ORIENTATIONS[7::13]:
        assert change(expected, fitted(axes, flipped)) < 0.005


def test_another_voxel_in_the_mask_changes_little():
    smaller = MASK.copy()
    smaller[tuple(np.argwhere(MASK)[0])] = False
    assert change(fitted(), fitted(mask=smaller), smaller) < 0.02


@pytest.mark.slow
def test_threads_change_no_byte_and_fit_each_voxel_once(fit, monkeypatch):
    scan = write_scan(Path("dwi.nii"), HEAD, GTAB, AFFINE)
    for threads in (1, 3):
        flags = ("--spatial", "--num_threads", threads, "--out_sh", f"{threads}.nii")
        fit(scan, "--smooth", "joint", *flags).succeeded()
    assert Path("1.nii").read_bytes() == Path("3.nii").read_bytes()

    counts, real = [], shapes.VoxelFitter.fit
    monkeypatch.setattr(
        shapes.VoxelFitter, "fit", lambda s, d: counts.append(d.shape[1]) or real(s, d)
    )
    fit(scan, "--smooth", "1.json", "--spatial", "--num_threads", 3).succeeded()
    assert sum(counts) == np.count_nonzero(nib.load(scan).get_fdata().any(axis=-1))


@needs_outside_data
def test_a_real_brain_suits_its_own_prior_and_not_a_brighter_one():
    folder = OUTSIDE / "whole_brain"
    gtab = gradient_table(str(folder / "dwi.bval"), bvecs=str(folder / "dwi.bvec"))
    data = load(folder / "dwi.nii.gz")
    prior = OptimalAntipodalSHModel(gtab, smooth="joint").fit(data).prior
    model = OptimalAntipodalSHModel(gtab, smooth=prior)
    model.fit(data)  # a warning would be an error
    with pytest.warns(AntipodalWarning, match=r"about 1\.[67]\d* times"):
        model.fit(1.7 * data)
