"""The axes check, through the checker. The truth is how each scan was made."""

import json
from itertools import permutations
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy.ndimage import gaussian_filter

from anatomy import AFFINE, GRID, dimmed, fsl_to_world, head, stored_as, whole_head
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.corrections.axes import anisotropy as axes_module
from helpers import (
    OUTSIDE,
    SMALL_64D,
    degrees_between,
    fibre_signal,
    needs_outside_data,
    oblique,
    save,
    write_scan,
)

GTAB = antipodal_gradient_table(4, 1000)
HEAD = head(GTAB)
MISTAKES = [
    np.eye(3)[list(order)] * signs
    for order in permutations(range(3))
    for signs in ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1])
]
CYCLE = MISTAKES[13]  # not its own inverse


def write(data, bvecs, affine=AFFINE, bvals=GTAB.bvals):
    gtab = gradient_table(bvals, bvecs=bvecs)
    return write_scan(Path("dwi.nii"), data, gtab, affine)


def verdict(check, *flags):
    return json.loads(check("--dwi", "dwi.nii", "--json", *flags).succeeded().out)


def assert_mends(check, right, mistake):
    np.savetxt("dwi.bvec", (right @ mistake.T).T)
    axes = verdict(check, "--out_bvec", "mended.bvec", "--force")["axes"]
    assert axes["verdict"] == ("agree" if (mistake == np.eye(3)).all() else "disagree")
    assert degrees_between(np.loadtxt("mended.bvec").T[1:], right[1:]).max() < 1e-3


@pytest.mark.slow
def test_all_24_mistakes_are_mended(check):
    write(HEAD, GTAB.bvecs)
    for mistake in MISTAKES:
        assert_mends(check, GTAB.bvecs, mistake)


@pytest.mark.slow
@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("sign", [1, -1])
def test_any_storage(order, sign, check):
    data, affine, bvecs = stored_as(HEAD, AFFINE, GTAB.bvecs, order, [1, sign, 1])
    write(data, bvecs, affine)
    assert_mends(check, bvecs, CYCLE)


def test_thick_slices_and_coarse_cells(check, monkeypatch):
    affine = np.diag([1.0, 1, 4, 1])
    write(head(GTAB, affine, grid=(52, 52, 13)), GTAB.bvecs, affine)
    assert_mends(check, GTAB.bvecs, CYCLE)
    monkeypatch.setattr(axes_module, "MOST_CELLS", 10_000)
    assert_mends(check, GTAB.bvecs, CYCLE)


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_grad_table_is_mended_in_the_worlds_axes(handedness, check):
    affine = oblique(handedness)
    save(Path("dwi.nii"), head(GTAB, affine, grid=(36, 28, 16)), affine)
    world = GTAB.bvecs @ fsl_to_world(affine).T
    np.savetxt("dwi.b", np.c_[world * [1, -1, 1], GTAB.bvals])
    axes = verdict(check, "--grad", "dwi.b", "--out_bvec", "mended.b")["axes"]
    assert axes["change"] == "x, -y, z"
    np.testing.assert_allclose(
        np.loadtxt("mended.b"), np.c_[world, GTAB.bvals], 0, 1e-6
    )
    verdict(check, "dwi.b", "--out_bvec", "mended.bvec")
    np.testing.assert_allclose(np.loadtxt("mended.bvec").T, GTAB.bvecs, 0, 1e-6)


@pytest.mark.slow
def test_the_verdict_the_finding_and_the_file(check):
    write(HEAD, GTAB.bvecs)
    wrong = GTAB.bvecs @ CYCLE.T * 0.995
    np.savetxt("dwi.bvec", wrong.T)
    before = Path("dwi.bvec").read_bytes()
    found = verdict(check, "--exclude", 3, "--out_bvec", "mended.bvec")
    axes, mended = found["axes"], np.loadtxt("mended.bvec").T
    np.testing.assert_allclose(wrong @ np.transpose(axes["matrix"]), mended, 0, 1e-9)
    x, y, z = wrong.T
    spelt = eval(axes["change"], {"x": x, "y": y, "z": z})
    np.testing.assert_allclose(np.transpose(spelt), mended, 0, 1e-9)
    assert 0.03 < axes["margin"] < 1
    assert any(f"should be ({axes['change']})" in text for text in found["findings"])
    strict = check("dwi.bval", "dwi.bvec", "--dwi", "dwi.nii", "--strict")
    assert strict.code == 4 and "Axes: disagree" in strict.out
    check("--dwi", "dwi.nii", "--out_bvec", "dwi.bvec", "--force").refused("dwi.bvec")
    check("--dwi", "dwi.nii", "--out_bvec", "mended.bvec").refused("--force")
    assert Path("dwi.bvec").read_bytes() == before


@pytest.mark.parametrize(
    "places", [[(5, z) for z in range(GRID[2])], [(v, 10) for v in range(1, 11)]]
)
def test_a_dark_volume_or_a_lost_slice_does_not_sway_the_verdict(places, check):
    write(HEAD, GTAB.bvecs)
    clean = verdict(check)["axes"]
    write(dimmed(HEAD, places, 0.1), GTAB.bvecs)
    damaged = verdict(check)["axes"]
    assert damaged["verdict"] == "agree"
    assert damaged["margin"] == pytest.approx(clean["margin"], rel=0.15)


def test_swapped_axes_that_a_slab_cannot_settle_are_still_a_finding(check, rng):
    x, y = np.indices((54, 54)) % 18 - 8.5
    angle, in_hoop = np.arctan2(x, y), np.abs(np.hypot(x, y) - 6.5) < 1.2
    circling = np.stack([np.cos(angle), -np.sin(angle), 0 * angle], axis=-1)
    along = np.where(in_hoop[..., None], (circling @ GTAB.bvecs.T) ** 2, 0.4)
    data = 1000 * np.exp(-GTAB.bvals * 1.5e-3 * along)
    data += 30 * rng.standard_normal(data.shape)
    for depth, order, suspect in ((3, [0, 1, 2], False), (1, [1, 0, 2], True)):
        write(np.stack([data] * depth, axis=2), GTAB.bvecs[:, order])
        found = verdict(check)
        assert found["axes"]["verdict"] == "undecided"
        assert any("may not belong" in text for text in found["findings"]) == suspect


def uninformative_scans():
    noise = np.random.default_rng(0).standard_normal(HEAD.shape)
    isotropic = np.where(GTAB.b0s_mask, 1000, 400)
    return {
        "noise": np.abs(noise),
        "isotropic": isotropic + 30 * noise,
        "smooth along y": isotropic + 60 * gaussian_filter(noise, (0, 1.5, 0, 0)),
        "without noise": isotropic + 0 * noise,
        "one straight bundle": fibre_signal(GTAB, [1, 2, 3], 1000) + 30 * noise,
        "one slice": HEAD[:, :, 10:11],
        "one sagittal slice": HEAD[13:14],
        "empty": 0 * noise,
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", uninformative_scans())
def test_undecided_for_what_the_data_cannot_show(name, check):
    write(uninformative_scans()[name], GTAB.bvecs * [1, 1, -1])
    done = check("--dwi", "dwi.nii", "--json", "--out_bvec", "m.bvec").succeeded()
    found = json.loads(done.out)
    assert found["axes"]["verdict"] == "undecided" and found["axes"]["change"] is None
    assert found["outliers"] == []
    assert "not written" in done.err and not Path("m.bvec").exists()


def test_a_mask_limits_the_checks(check):
    write(dimmed(HEAD, [(3, 10), (3, 12)]), GTAB.bvecs)
    mask = np.zeros(GRID, "u1")
    mask[:, :, 10] = 1
    found = verdict(check, "--mask", save(Path("mask.nii"), mask, AFFINE))
    assert found["axes"]["verdict"] == "undecided"
    assert [(o["volume"], o["slice"]) for o in found["outliers"]] == [(3, 10)]


def test_bad_input(check):
    write(HEAD[..., 1:], GTAB.bvecs)
    check("--dwi", "dwi.nii").refused("15 volumes", "16")
    check("dwi.nii").refused("15 volumes", "16")
    check("--dwi", "absent.nii").refused("absent.nii")
    check("dwi.bval", "dwi.bvec", "--out_bvec", "m.bvec").refused("--dwi")
    check("dwi.bval", "dwi.bvec", "--mask", "dwi.nii").refused("--dwi")


@pytest.mark.slow
def test_a_small_real_crop_is_not_called_wrong(check):
    found = json.loads(check(*SMALL_64D[1:], "--dwi", SMALL_64D[0], "--json").out)
    assert "x, y, z" in found["axes"]["candidates"]


@needs_outside_data
@pytest.mark.parametrize("order, sign", [((0, 1, 2), 1), ((1, 2, 0), -1)])
def test_a_real_brain(order, sign, check):
    folder = OUTSIDE / "whole_brain"
    image, bvecs = nib.load(folder / "dwi.nii.gz"), np.loadtxt(folder / "dwi.bvec").T
    data, affine, bvecs = stored_as(
        np.asarray(image.dataobj), image.affine, bvecs, order, [sign, 1, 1]
    )
    write(data, bvecs, affine, np.loadtxt(folder / "dwi.bval"))
    for mistake in (MISTAKES[0], CYCLE):
        assert_mends(check, bvecs, mistake)


def test_scalp_and_neck_do_not_drown_the_brain(check):
    gtab, grid = antipodal_gradient_table(4, 1000), (44, 44, 48)
    data = whole_head(gtab, grid=grid)
    # A neck, bright without weighting and mostly noise with it.
    neck = np.abs(np.random.default_rng(0).normal(0, 60, data[:, :, :9].shape))
    data[:, :, :9] = neck + 900 * gtab.b0s_mask
    run = check(write_scan(Path("dwi.nii"), data, gtab, AFFINE), "--json").succeeded()
    assert json.loads(run.out)["axes"]["verdict"] == "agree"
