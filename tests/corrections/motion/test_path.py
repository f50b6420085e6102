"""A head that nods while its slices are taken, against the same head at rest."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from dipy.reconst.dti import TensorModel
from scipy import ndimage

from dipy_antipodal import antipodal_gradient_table, read_gradients
from helpers import load, unit, write_scan
from moving_head import nodding_path, pose_error, scan_restless, with_noise
from scoring import rms
from study_helpers import read_summary

GRID, SPACING = (36, 40, 32), np.full(3, 4.0)
AFFINE = np.diag([-4.0, 4, 4, 1])
GTAB = antipodal_gradient_table(6, 1500, n_b0=3)
SIGMA = 15
SINGLE = np.argsort(np.r_[0:32:2, 1:32:2])
MULTIBAND = np.tile(np.argsort(np.r_[0:16:2, 1:16:2]), 2)
FLAGS = ("--correct_motion", "--mask", "auto", "--out_mask", "mask.nii")
FLAGS += ("--out_corrected", "c.nii", "--out_motion", "m.tsv")


def _texture(seed, blur):
    noise = np.random.default_rng(seed).standard_normal(GRID)
    field = ndimage.gaussian_filter(noise, blur)
    return field / field.std()


_POINTS = (np.moveaxis(np.indices(GRID), 0, -1) - np.subtract(GRID, 1) / 2) * SPACING
BRAIN = np.linalg.norm(_POINTS / [58, 68, 52], axis=-1) < 1
INNER = ndimage.binary_erosion(BRAIN, iterations=2)
_B0 = ndimage.gaussian_filter(BRAIN * (1000 + 200 * _texture(0, 0.8)), 0.5)
_FIBRES = unit(np.stack([_texture(seed, 1.5) for seed in (1, 2, 3)], axis=-1))


def signal(b, direction):
    return _B0 * np.exp(-b * (4e-4 + 9e-4 * (_FIBRES @ direction) ** 2))


@cache
def scanned(size, is_multiband=False, eddy=0):
    order = MULTIBAND if is_multiband else SINGLE
    poses = nodding_path(len(GTAB.bvals), order.max() + 1, size, 12, seed=2)
    data = scan_restless(signal, BRAIN, SPACING, GTAB, poses, order, eddy)
    return with_noise(data, SIGMA), poses


def write(data, order=None, gtab=GTAB, affine=AFFINE, **keys):
    if order is not None:
        keys["SliceTiming"] = (0.1 * order).tolist()
    Path("dwi.json").write_text(json.dumps(keys))
    return write_scan(Path("dwi.nii"), data, gtab, affine)


def fa_of(data, gtab=GTAB):
    return TensorModel(gtab).fit(data[INNER]).fa.mean()


def assert_as_if_still(poses):
    still = scanned(0)[0]
    error = pose_error("m_excitations.tsv", poses, AFFINE, BRAIN, load("mask.nii") > 0)
    assert error < 0.3
    corrected = fa_of(load("c.nii"), read_gradients("c.bval", "c.bvec"))
    assert corrected == pytest.approx(fa_of(still), rel=0.01)


def motion():
    return json.loads(Path("sh.json").read_text())["Motion"]


def test_a_restless_head_gives_a_still_heads_fa_and_noise(fit):
    data, poses = scanned(2)
    assert fa_of(data) < 0.97 * fa_of(scanned(0)[0])
    outputs = ("--out_methods", "m.md", "--out_summary", "s.tsv", "--sigma", "auto")
    outputs += ("--smooth", "joint")
    assert not fit(write(data, SINGLE), *FLAGS, *outputs).succeeded().err
    assert_as_if_still(poses)
    (row,) = read_summary("s.tsv")
    assert float(row["sigma"]) == pytest.approx(SIGMA, rel=0.1)
    # The measured slices show over twice the noise, at so high an SNR.
    mapped = json.loads(Path("sh.json").read_text())["Measures"]["Sigma"]
    assert mapped == pytest.approx(SIGMA, rel=0.3)
    assert row["slice_order"] == "as SliceTiming states"
    assert "within volumes was corrected" in Path("m.md").read_text()

    points = _POINTS[BRAIN][::50]
    moves = poses[..., None, :3] + np.cross(poses[..., None, 3:], points)
    true = np.sqrt(3 * np.mean(moves.var(axis=1), axis=(1, 2)))
    found = np.genfromtxt("m.tsv", names=True)["within_displacement"]
    assert np.abs(found - true).max() < 0.2 < true.max() / 5
    write(data, SINGLE[::-1])
    fit("dwi.nii", *FLAGS, *outputs, "--skip_existing").refused()


def test_a_still_head_is_left_untouched(fit):
    data, _ = scanned(0)
    fit(write(data, SINGLE), *FLAGS).succeeded()
    assert np.all(load("c.nii") == data) and not motion()["BySlices"]


@pytest.mark.slow
def test_an_order_that_is_not_stated_is_found_beside_eddy_currents(fit):
    data, poses = scanned(2, is_multiband=True, eddy=1)
    fit(write(data), *FLAGS).succeeded()
    assert motion()["SliceOrder"].startswith("ascending and interleaved, 2 at a time")
    assert_as_if_still(poses)


@pytest.mark.slow
def test_a_stated_order_that_the_data_contradict_is_not_used(fit):
    data, poses = scanned(2)
    assert "contradicts the SliceTiming" in fit(write(data, np.arange(32)), *FLAGS).err
    assert_as_if_still(poses)


@pytest.mark.slow
def test_the_slices_may_lie_along_any_axis(fit):
    data, _ = scanned(2)
    fit(write(data, SINGLE), *FLAGS, "--out_dir", "axial").succeeded()
    order = [2, 1, 0]
    turned = data.transpose(*order, 3)[::-1]
    vectors = GTAB.bvecs[:, order] * [-1, 1, 1]
    gtab = type(GTAB)(vectors * GTAB.bvals[:, None])
    keys = {"SliceEncodingDirection": "i-", "PhaseEncodingAxis": "j"}
    fit(write(turned, SINGLE, gtab, **keys), *FLAGS).succeeded()
    assert motion()["SliceOrder"] == "as SliceTiming states"
    back = load("c.nii")[::-1].transpose(*order, 3)
    assert rms((back - load("axial/c.nii"))[INNER]) < 0.6 * SIGMA


@pytest.mark.slow
def test_dropouts_and_a_field_are_undone_in_the_same_rebuilding(fit):
    _, poses = scanned(2)
    shifts = 1.5 * np.exp(-np.sum((_POINTS - [0, 30, -10]) ** 2, axis=-1) / 900)
    data = scan_restless(signal, BRAIN, SPACING, GTAB, poses, SINGLE, shifts=shifts)
    nodding = int(np.argmax(poses[..., :3].std(axis=1).sum(axis=1) * ~GTAB.b0s_mask))
    data[:, :, 15, nodding] *= 0.3
    write_scan(Path("field.nii"), (shifts / 0.05).astype("f4"), GTAB, AFFINE)
    keys = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}
    scan = write(with_noise(data, SIGMA), SINGLE, **keys)
    assert "slice 15" in fit(scan, *FLAGS, "--fieldmap", "field.nii").succeeded().out
    gtab = read_gradients("c.bval", "c.bvec")
    true = signal(gtab.bvals[nodding], gtab.bvecs[nodding])
    assert rms((load("c.nii")[..., nodding] - true)[INNER]) < 1.6 * SIGMA
    assert fa_of(load("c.nii"), gtab) == pytest.approx(fa_of(scanned(0)[0]), rel=0.015)
