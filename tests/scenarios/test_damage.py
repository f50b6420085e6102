"""A damaged head gives the right result, or a warning that names the cause."""

import json
import re
import warnings
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy import ndimage

from campaign import one_run, run_preset
from dipy_antipodal import (
    AntipodalError,
    AntipodalFODModel,
    AntipodalWarning,
    antipodal_gradient_table,
    preprocess,
)
from harms import Head
from helpers import load, save
from scoring import dice, rms
from simulate_head import AFFINE, GRID, SIGMA
from simulated import (
    BRAIN,
    GTAB,
    POINTS,
    SHADING,
    anatomy,
    noisy,
    scanned,
    still_signal,
    write_head,
)

pytestmark = pytest.mark.slow

B0S = np.flatnonzero(GTAB.b0s_mask)
ONE_B0 = np.setdiff1d(np.arange(len(GTAB.bvals)), B0S[1:])
WHITE = anatomy().bundles.sum(axis=0).reshape(GRID) > 0.8
QUICK = ("--smooth", 0, "--without", "motion")


def part(volumes):
    return gradient_table(GTAB.bvals[volumes], bvecs=GTAB.bvecs[volumes])


def prepared(data, gtab=GTAB, without="motion", **options):
    """Return what `preprocess` gives, and its findings as one text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AntipodalWarning)
        image = nib.Nifti1Image(data, AFFINE)
        scan = preprocess(image, gtab, without=without, **options)
    return scan, " ".join(scan.findings)


@cache
def sound():
    return prepared(scanned())[0]


def test_a_sound_head_has_no_finding():
    assert sound().findings == [] and dice(sound().mask, BRAIN) > 0.9
    assert prepared(scanned()[..., ONE_B0], part(ONE_B0))[1] == ""


@pytest.mark.parametrize(
    "slices, volume, factor, named",
    [
        ([20], 0, 0.1, "slice 20 of volume 0"),
        ([20], 5, np.nan, "slice 20 of volume 5"),
        ([9, 10], 5, 0, "slices 9, 10 of volume 5"),
        ([14, 16, 18], 0, 0.4, "slices 14, 16, 18 of volume 0"),
    ],
)
def test_lost_slices_are_named_and_predicted(slices, volume, factor, named):
    whole = scanned()[..., ONE_B0]
    data = whole.copy()
    data[:, :, slices, volume] *= factor
    scan, said = prepared(data, part(ONE_B0))
    assert named in said and dice(scan.mask, sound().mask) > 0.99
    inside = BRAIN[:, :, slices]
    found, true = (one[:, :, slices, volume][inside] for one in (scan.data, whole))
    assert np.median(found / true) == pytest.approx(1, abs=0.05)
    assert rms(found - true) < 0.15 * rms(true)


@pytest.mark.parametrize("volume", [5, int(B0S[1])])
@pytest.mark.parametrize("factor", [0, 0.01, np.nan])
def test_a_lost_volume_is_named_and_dropped(volume, factor):
    data = scanned()
    data[..., volume] *= factor
    scan, said = prepared(data)
    assert f"Volume {volume} is black" in said and f"--exclude {volume}" in said
    assert np.all(scan.data == np.delete(scanned(), volume, axis=-1))
    assert np.all(scan.gtab.bvals == np.delete(GTAB.bvals, volume))
    assert dice(scan.mask, sound().mask) > 0.99


def test_the_fit_is_that_without_the_lost_volume(fit):
    data = scanned()[8:30, 10:36, 14:20]
    data[..., 5] = 0
    joint = (write_head(data), "--smooth", "joint")
    assert "Volume 5 is black" in fit(*joint).succeeded().err
    fit(*joint, "--exclude", 5, "--out_dir", "without").succeeded()
    expected = load("without/sh.nii.gz")
    assert rms(load("sh.nii.gz") - expected) < 1e-3 * rms(expected)
    assert "Already fitted" in fit(*joint, "--skip_existing").out


def test_a_scan_whose_only_b0_is_black_is_refused():
    data = scanned()[..., ONE_B0]
    data[..., 0] = 0
    with pytest.raises(AntipodalError, match="The only b0"):
        prepared(data, part(ONE_B0))


def test_a_phase_image_is_refused_but_a_real_valued_scan_is_not(rng):
    phases = rng.uniform(-4096, 4096, scanned().shape)
    with pytest.raises(AntipodalError, match="no magnitude image"):
        prepared(phases)
    real = still_signal() + rng.normal(0, 3 * SIGMA, phases.shape)
    scan, said = prepared(real)
    assert said == "" and dice(scan.mask, BRAIN) > 0.9


@pytest.mark.parametrize("cause", ["clipped", "overflowed"])
def test_values_beyond_the_files_range_are_named(cause):
    data = scanned()
    top = np.quantile(data[BRAIN, 0], 0.9)
    beyond = top if cause == "clipped" else data - 2 * top
    assert cause in prepared(np.where(data > top, beyond, data))[1]


def test_a_hole_in_the_only_b0_is_named():
    data = scanned()[..., ONE_B0]
    data[5:20, 10:25, 15:18, 0] = 0
    scan, said = prepared(data, part(ONE_B0))
    assert "slices 15, 16, 17 of volume 0" in said
    assert dice(scan.mask, sound().mask) > 0.99


def test_a_noisy_volume_is_named_unless_it_was_aligned_and_can_be_dropped(rng):
    data = scanned()
    data[..., 4] += rng.normal(0, 4 * SIGMA, GRID)
    assert re.search("predict volume 4 up to .* --exclude 4", prepared(data)[1])
    scan, said = prepared(data, without=())
    assert "Volume 4 is unlike all the others" in said
    assert np.all(scan.data == np.delete(data, 4, axis=3))


def test_a_jump_and_motion_across_thick_slices_are_named():
    data = scanned()
    data[..., 9:] = np.abs(ndimage.shift(data[..., 9:], (0, 0, 1.5, 0), order=1))
    with pytest.warns(AntipodalWarning) as said:
        preprocess(data[:, :, ::2], GTAB, voxel_size=(4, 4, 8.1))
    said = " ".join(str(one.message) for one in said)
    assert re.search(r"jumps by up to [56](\.\d)? mm at volume 9", said)
    assert "8.1 mm thick" in said


def test_slices_that_are_dim_in_every_volume_are_named():
    data = scanned()
    data[:, :, 12] *= 0.75
    data[:, :, 20] *= 0.5
    assert "In slices 12, 20, every volume is far darker" in prepared(data)[1]


def test_a_b0_that_is_too_dark_for_a_living_brain_is_named():
    data = scanned()[..., ONE_B0]
    data[..., 0] *= 0.6
    assert "b0s of a living brain would be" in prepared(data, part(ONE_B0))[1]


def test_a_mask_that_ends_in_a_flat_cut_is_doubted():
    data = scanned()
    data[:, :, 21:] = noisy(0.05 * data[:, :, 21:])
    assert re.search("flat cut .* k = 2[01]", prepared(data)[1])


def test_the_brain_around_a_large_cavity_stays():
    cavity = BRAIN & (np.linalg.norm(POINTS - [35, 15, 15], axis=1) < 38).reshape(GRID)
    signal = still_signal()
    signal[cavity] = 2400 * np.exp(-3e-3 * GTAB.bvals)
    mask = prepared(noisy(signal * SHADING[..., None]))[0].mask
    assert mask[sound().mask & ~cavity].mean() > 0.98


def test_a_drift_is_not_extended_beyond_b0s_that_were_stored_first():
    gtab = antipodal_gradient_table(4, 1500, n_b0=5)
    true = noisy(still_signal(gtab), 10)
    order = np.argsort(gtab.bvals, kind="stable")
    drifted = true * np.linspace(1, 0.94, len(order))
    by_b = gradient_table(gtab.bvals[order], bvecs=gtab.bvecs[order])
    scan, said = prepared(drifted[..., order], by_b)
    levels = scan.data[BRAIN].mean(axis=0) / true[BRAIN].mean(axis=0)[order]
    assert np.abs(levels - 1).max() < 0.02 and "sorted by b" in said


def density(mask):
    options = {"n_tissues": 2, "correct_bias": True}
    image = nib.Nifti1Image(scanned(), AFFINE)
    return AntipodalFODModel(GTAB, **options).fit(image, mask).shm_coeff[..., 0]


def test_the_density_does_not_depend_on_how_wide_the_mask_is():
    expected = density(sound().mask)[WHITE]
    found = density(ndimage.binary_dilation(BRAIN, iterations=4))[WHITE]
    assert np.abs(found / expected - 1).max() < 0.1


def test_a_bias_field_that_no_coil_explains_is_doubted():
    image = nib.Nifti1Image(scanned() * SHADING[..., None] ** 4, AFFINE)
    with pytest.warns(AntipodalWarning, match="few coils can explain"):
        AntipodalFODModel(GTAB, correct_bias=True).fit(image, sound().mask)


def test_water_has_no_single_fibres(fit):
    water = 2000 * (BRAIN * SHADING**2)[..., None] * np.exp(-1.3e-3 * GTAB.bvals)
    said = fit(write_head(noisy(water)), "--preset", "tracking", *QUICK).err
    assert "no single fibres" in said


def test_a_small_mask_does_not_stop_the_alignment(fit):
    mask = np.zeros(GRID, "u1")
    mask[15:22, 20:27, 15:22] = 1
    scan = write_head(scanned(is_moving=True))
    flags = ("--correct_motion", "--mask", save(Path("box.nii"), mask, AFFINE))
    assert "That is corrected" in fit(scan, *flags).succeeded().out
    assert np.count_nonzero(load("sh.nii.gz").any(axis=-1)) == 343


@pytest.mark.parametrize("stated, source", [("i", "JSON file"), ("k", "header")])
def test_a_phase_axis_that_the_data_contradict_is_not_used(fit, stated, source):
    scan = write_head(scanned(is_moving=True))
    if source == "header":
        image = nib.Nifti1Image(scanned(is_moving=True), AFFINE)
        image.header.set_dim_info(phase="ijk".index(stated))
        nib.save(image, scan)
    else:
        Path("in/dwi.json").write_text(json.dumps({"PhaseEncodingDirection": stated}))
    said = fit(scan, "--correct_motion").succeeded().err
    assert f"contradict the phase-encoding axis {stated} (from the {source})" in said
    assert "--phase_axis" in said
    assert json.loads(Path("sh.json").read_text())["Motion"]["PhaseAxis"] == "j"


def test_a_header_in_microns_gives_millimetres(fit):
    image = nib.Nifti1Image(scanned(is_moving=True), np.diag([1e3] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units("micron")
    scan = write_head(scanned(is_moving=True))
    flags = ("--mask", "auto", "--out_motion", "motion.tsv", "--force")
    logs, tables = [], []
    for _ in range(2):
        logs.append(fit(scan, *flags).succeeded().out)
        tables.append(np.genfromtxt("motion.tsv", skip_header=2))
        nib.save(image, scan)
    assert logs[0] == logs[1] and " ml" in logs[0]
    assert tables[1] == pytest.approx(tables[0], abs=1e-3, nan_ok=True)


def test_b0s_with_unlike_distortions_are_named(fit):
    data = scanned()
    y = np.arange(GRID[1])
    later = int(B0S[1])
    bent = np.indices(GRID).astype(float)
    bent[1] += 3 * np.sin(y / 4)[:, None]
    for volume in range(later, data.shape[-1]):
        data[..., volume] = ndimage.map_coordinates(data[..., volume], bent, order=1)
    said = fit(write_head(data), "--correct_motion").succeeded().err
    assert "b0s are distorted differently" in said


@cache
def campaign_head():
    gtab = part(ONE_B0)
    keys = {"PhaseEncodingDirection": "j"}
    data = scanned()[..., ONE_B0]
    head = Head(data, AFFINE, gtab.bvals, gtab.bvecs, keys, sound().mask, SIGMA)
    return head, run_preset(head, "--smooth", 0)


@pytest.mark.parametrize("seed", range(1, 4))
def test_some_runs_of_the_campaign(seed):
    outcome, harms, details = one_run(*campaign_head(), seed, "--smooth", 0)
    assert outcome != "silently wrong", (harms, details)


def test_an_edge_that_moves_across_a_slice_is_no_bad_slice():
    data = scanned(is_moving=True)
    data[:, :, 17, 4] *= 0.5
    outliers = (
        prepared(data, without=())[0].steps["slices"].facts["Quality"]["Outliers"]
    )
    assert [(one["Volume"], one["Slice"]) for one in outliers] == [(4, 17)]
