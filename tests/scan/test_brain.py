"""The brain mask, against a simulated head's true brain and against dwi2mask."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy import ndimage

import simulated
from anatomy import RAW_GRID, raw_head
from dipy_antipodal import (
    AntipodalError,
    antipodal_gradient_table,
    brain_mask,
    read_gradients,
)
from dipy_antipodal.scan import brain, grids
from dipy_antipodal.scan.brain import without_rim
from helpers import (
    OUTSIDE,
    load,
    needs_mrtrix,
    needs_outside_data,
    program,
    write_scan,
)
from scoring import dice
from simulated import noisy, still_signal

GTAB = antipodal_gradient_table(4, 1000)
DATA, PARTS = raw_head(GTAB)
BRAIN = PARTS["brain"]
AFFINE = np.diag([-4.0, 4, 4, 1])


def shaded(data, inside, axis):
    """Brighten one side of the brain ten times against the other."""
    filled = np.flatnonzero(inside.any(axis=tuple({0, 1, 2} - {axis})))
    across = (np.arange(data.shape[axis]) - filled.mean()) / np.ptp(filled)
    return data * np.expand_dims(10**across, tuple({0, 1, 2, 3} - {axis}))


def test_it_has_the_ventricles_but_neither_scalp_nor_eyes():
    mask = brain_mask(nib.Nifti1Image(DATA, AFFINE), GTAB)
    assert mask.dtype == bool and dice(mask, BRAIN) > 0.99
    assert mask[PARTS["ventricles"]].all()
    assert not mask[PARTS["scalp"] | PARTS["eyes"]].any()


@pytest.mark.parametrize("axis", range(3))
def test_shading_changes_nothing(axis):
    assert dice(brain_mask(shaded(DATA, BRAIN, axis), GTAB), BRAIN) > 0.99


@pytest.mark.parametrize("b0, weighted", [(1.5, 0.4), (2.2, 0.1), (1.2, 3)])
def test_a_lesion_at_the_surface_stays_in(b0, weighted):
    distance = np.linalg.norm(np.indices(RAW_GRID).T - [34, 27, 24], axis=-1).T
    lesion = BRAIN & (distance < 6.5)
    data = DATA.copy()
    data[lesion] *= np.where(GTAB.b0s_mask, b0, weighted)
    mask = brain_mask(data, GTAB)
    assert mask[lesion].mean() > 0.95 and dice(mask, BRAIN) > 0.99


def test_a_newborn_with_a_watery_brain_and_a_thin_skull():
    gtab = antipodal_gradient_table(4, 750)
    watery = (1900, 1.5e-3)
    tissues = {"brain": watery, "bridge": watery, "scalp": (500, 1.2e-3)}
    data, parts = raw_head(gtab, skull=0.08, **tissues)
    mask = brain_mask(data, gtab, voxel_size=[2.4] * 3)
    assert dice(mask, BRAIN) > 0.98 and mask[parts["scalp"]].mean() < 0.01


def test_a_mouses_fixed_brain_with_its_olfactory_bulb():
    """It lies in oil, which gives no signal, and water diffuses slowly in it."""
    gtab = antipodal_gradient_table(4, 4000)
    size = np.array([0.25, 0.3, 0.25])
    points = (np.moveaxis(np.indices((48, 64, 32)), 0, -1) - [24, 28, 16]) * size
    inside = np.linalg.norm(points / [5, 6.5, 3], axis=-1) < 1
    bulb = np.linalg.norm((points - [0, 7, 0]) / [2, 2, 1.5], axis=-1) < 1
    signal = (inside | bulb)[..., None] * 900 * np.exp(-0.25e-3 * gtab.bvals)
    mask = brain_mask(noisy(signal, 30), gtab, voxel_size=size)
    assert dice(mask, inside | bulb) > 0.98 and mask[bulb].mean() > 0.9


@pytest.mark.parametrize("cut", [np.s_[17:22], np.s_[19:20], 19, np.s_[8:12]])
def test_a_slab_or_a_slice(cut):
    mask = brain_mask(DATA[:, :, cut], GTAB)
    assert mask.shape == BRAIN[:, :, cut].shape
    assert dice(mask, BRAIN[:, :, cut]) > 0.97


def test_a_stripped_scan_and_a_crop_keep_all_that_they_have():
    assert dice(brain_mask(DATA * BRAIN[..., None], GTAB), BRAIN) > 0.99
    assert brain_mask(DATA[16:28, 20:34, 14:24], GTAB).all()


def test_a_weighted_image_near_the_noise_floor():
    gtab = antipodal_gradient_table(8, 3000)
    data = raw_head(gtab, sigma=60)[0]
    skull = ndimage.binary_dilation(BRAIN, iterations=3) & ~BRAIN
    data[skull, 0] = 400  # blurred over, so that only weighting parts it from the brain
    assert dice(brain_mask(data, gtab), BRAIN) > 0.97


def test_a_shell_at_which_only_the_white_matter_is_left_is_not_used():
    gtab = antipodal_gradient_table(4, [1000, 10_000])
    assert dice(brain_mask(noisy(still_signal(gtab), 10), gtab), simulated.BRAIN) > 0.95


def test_voxels_that_are_not_finite_and_a_missing_b0():
    data = DATA.copy()
    data[22, 27, 25, 3], data[0, 0, 0], data[20, 20, 20] = np.nan, np.inf, 1e30
    assert dice(brain_mask(data, GTAB), BRAIN) > 0.99
    weighted = gradient_table(GTAB.bvals[1:], bvecs=GTAB.bvecs[1:])
    solid = BRAIN & ~PARTS["fluid"]
    assert dice(brain_mask(DATA[..., 1:], weighted), solid) > 0.98


def test_a_large_image_keeps_its_own_resolution(monkeypatch):
    monkeypatch.setattr(brain, "_MOST_CELLS", 25_000)  # cells of 2 x 2 x 1 voxels
    assert dice(brain_mask(DATA, GTAB), BRAIN) > 0.99


@pytest.mark.parametrize("level", [0, 1])
def test_without_a_brain_the_message_names_the_option(fit, rng, level):
    noise = level * np.hypot(*rng.standard_normal((2, 20, 20, 12, 16)))
    with pytest.raises(AntipodalError, match="No brain was found"):
        brain_mask(noise, GTAB)
    scan = write_scan(Path("noise.nii"), noise, GTAB)
    fit(scan, "--mask", "auto").refused("No brain", "--mask")
    assert not Path("sh.nii.gz").exists()


def test_what_is_not_an_image_is_refused():
    with pytest.raises(AntipodalError, match="got str"):
        brain_mask("dwi.nii.gz", GTAB)
    with pytest.raises(AntipodalError, match="has 16 volumes"):
        brain_mask(DATA[..., 1:], GTAB)


def test_shapes_agree_with_scipy(rng):
    mask = ndimage.gaussian_filter(rng.standard_normal((14, 12, 10)), 1) > -0.1
    ones = np.ones(3)
    assert np.all(grids.grown(mask, 1, ones) == ndimage.binary_dilation(mask))
    eroded = ndimage.binary_erosion(mask, border_value=1)
    assert np.all(grids.shrunk(mask, 1, ones) == eroded)
    assert np.all(grids.without_holes(mask) == ndimage.binary_fill_holes(mask))
    planes = [ndimage.binary_fill_holes(plane) for plane in mask]
    assert np.all(grids.without_holes(mask, 0) == planes)
    assert grids.half_length(BRAIN, 4 * ones) == pytest.approx(78, 0.01)


def test_the_command_fits_as_if_it_were_given_the_mask(fit):
    scan = write_scan(Path("dwi.nii.gz"), DATA, GTAB, AFFINE)
    options = [scan, "--smooth", "auto", "--out_dwi", "fitted.nii", "--out_dir"]
    done = fit(*options, "a", "--mask", "auto", "--out_mask", "mask.nii.gz")
    assert "Found the brain" in done.succeeded().out
    fit(*options, "b", "--mask", "a/mask.nii.gz", "--out_mask", "mask.nii").succeeded()
    assert np.all(load("a/mask.nii.gz") == brain_mask(nib.load(scan), GTAB))
    assert np.all(load("a/mask.nii.gz") == load("b/mask.nii"))
    assert np.all(load("a/sh.nii.gz") == load("b/sh.nii.gz"))
    assert np.all(load("a/sh.nii.gz").any(axis=-1) == load("a/mask.nii.gz"))
    assert json.loads(Path("a/fitted.json").read_text())["SkullStripped"]

    again = [*options, "a", "--skip_existing"]
    assert "Already fitted" in fit(*again, "--mask", "auto").succeeded().out
    fit(*again).refused("another --mask")
    fit(scan, "--out_mask", "mask.nii").refused("--mask auto", code=2)


@pytest.mark.slow
def test_each_scan_of_a_study_gets_its_own_mask_and_outline(fit):
    truths = {"01": BRAIN[:, :, 15:21], "02": BRAIN[::-1, 4:, 22:28]}
    for subject, data in (("01", DATA[:, :, 15:21]), ("02", DATA[::-1, 4:, 22:28])):
        name = f"study/sub-{subject}/dwi/sub-{subject}_dwi.nii"
        write_scan(Path(name), data, GTAB, AFFINE)
    options = ["--mask", "auto", "--out_mask", "m.nii.gz", "--out_dir"]
    fit("study", "--bids", *options, "b").succeeded()
    fit("study/*1/dwi/*.nii", *options, "p", "--out_report", "r.html").succeeded()
    for subject, truth in truths.items():
        name = f"b/sub-{subject}/dwi/sub-{subject}_desc-brain_mask.nii.gz"
        assert dice(load(name) > 0, truth) > 0.98
    count = np.count_nonzero(load("p/sub-01/dwi/m.nii.gz"))
    assert f"Mask: {count:,} voxels" in Path("p/sub-01/dwi/r.html").read_text()


@needs_outside_data
@needs_mrtrix
@pytest.mark.parametrize("name", ["philips_achieva", "thick_slices", "toshiba"])
def test_real_heads_agree_with_dwi2mask_however_they_are_shaded(name, tmp_path):
    scan = OUTSIDE / "raw_heads" / name / "dwi.nii.gz"
    bval, bvec = (scan.with_name(f"dwi.{kind}") for kind in ("bval", "bvec"))
    program("dwi2mask", scan, "-fslgrad", bvec, bval, tmp_path / "mask.nii")
    image, gtab = nib.load(scan), read_gradients(bval, bvec)
    mask = brain_mask(image, gtab)
    assert dice(mask, load(tmp_path / "mask.nii") > 0) > 0.96
    data = shaded(image.get_fdata(dtype="f4"), mask, 0)
    assert dice(brain_mask(data, gtab, image.header.get_zooms()[:3]), mask) > 0.99


def test_the_rim_is_not_taken_from_around_a_hole():
    radius = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
    inner = without_rim((radius < 18) & (radius > 5), np.full(3, 4.0))
    assert inner[(radius > 5) & (radius < 15)].all()
    assert not inner[(radius < 5) | (radius > 17.5)].any()
