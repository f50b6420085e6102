"""Motion and eddy currents, planted with scipy in a simulated head."""

import csv
import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage
from scipy.spatial.transform import Rotation

from anatomy import fsl_to_world, stored_as
from dipy_antipodal import (
    AntipodalError,
    AntipodalWarning,
    OptimalAntipodalSHModel,
    antipodal_gradient_table,
    correct_motion,
    read_gradients,
)
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.geometry.warp import Warp
from helpers import (
    OUTSIDE,
    assert_close,
    degrees_between,
    load,
    needs_outside_data,
    oblique,
    unit,
    write_scan,
)
from motion import prediction_error, sharpness
from moving_head import left_over, plant_motion
from scoring import rms
from study_helpers import read_summary

# The planted motion has jumps, which test_damage.py expects to be named.
pytestmark = pytest.mark.filterwarnings("ignore:The head jumps")

GRID, SPACING = (34, 38, 28), np.array([4.5, 4.5, 5])
AFFINE = np.diag([*SPACING * [-1, 1, 1], 1])
RINGS = antipodal_gradient_table(6, 2000, n_b0=3)
SIGMA = 15


def _texture(seed, blur):
    noise = np.random.default_rng(seed).standard_normal(GRID)
    field = ndimage.gaussian_filter(noise, blur)
    return field / field.std()


# The top of the brain lies at the edge of the image, and moves out of view.
_POINTS = (np.indices(GRID).T - [16.5, 18.5, 16]).T * SPACING[:, None, None, None]
_DEPTH = np.linalg.norm(_POINTS.T / [58, 70, 60], axis=-1).T
BRAIN = _DEPTH < 1
_B0 = ndimage.gaussian_filter(BRAIN * (1000 + 150 * _texture(0, 1)), 0.6)
_FIBRES = unit(np.stack([_texture(seed, 2.5) for seed in (1, 2, 3)], axis=-1))
_DIFFUSIVITY = 0.6e-3 * np.exp(0.2 * _texture(4, 1.3))


def signal(b, direction):
    return _B0 * np.exp(-b * _DIFFUSIVITY * (0.7 + 0.9 * (_FIBRES @ direction) ** 2))


def scanned(gtab=RINGS, millimetres=3, sigma=SIGMA, **options):
    return plant_motion(signal, BRAIN, SPACING, gtab, millimetres, sigma, **options)


@cache
def moved():
    return scanned()


def error_of(corrected, truth, affine=AFFINE):
    found = np.linalg.inv(affine) @ corrected.transforms @ affine
    return left_over(found, truth.transforms, BRAIN, SPACING)


def still(gtab):
    """What a still head gives on a table, without noise."""
    pairs = zip(gtab.bvals, gtab.bvecs, strict=True)
    return np.stack([signal(*pair) for pair in pairs], axis=-1)


def test_the_splines_agree_with_scipys():
    turn = Rotation.from_rotvec([0.06, -0.08, 0.1]).as_matrix()
    transform = nib.affines.from_matvec(turn @ np.diag([1, 1.04, 1]), [1.3, -2.2, 0.4])
    found = resample(_B0 - 2000, transform)
    expected = 1.04 * ndimage.affine_transform(_B0 - 2000, transform, mode="mirror")
    places = nib.affines.apply_affine(transform, np.indices(GRID).T).T
    in_view = np.all(
        np.abs(places.T - np.subtract(GRID, 1) / 2) <= np.divide(GRID, 2), -1
    ).T
    assert np.mean(np.isfinite(found) != in_view) < 1e-4
    assert rms((found - expected)[np.isfinite(found)]) < 2


@pytest.mark.parametrize(
    "gtab",
    [
        RINGS,
        antipodal_gradient_table(2, 1000, n_directions=12),
        antipodal_gradient_table(4, [1000, 2500], n_b0=3),
    ],
    ids=["rings", "12 directions and one b0", "two shells"],
)
def test_planted_motion_is_found_and_undone(gtab):
    truth = scanned(gtab, 2)
    corrected = correct_motion(nib.Nifti1Image(truth.data, AFFINE), gtab)
    assert corrected.resampled and corrected.phase_axis == "j"
    assert error_of(corrected, truth) < 0.4
    weighted = ~gtab.b0s_mask
    turned = corrected.gtab.bvecs[weighted]
    assert rms(degrees_between(turned, truth.directions[weighted])) < 0.3
    assert rms((corrected.data - still(corrected.gtab))[BRAIN]) < 1.2 * SIGMA
    assert np.all(corrected.data[..., 0][BRAIN] == truth.data[..., 0][BRAIN])


def test_the_first_b0_stays_where_it_is_even_if_it_is_not_first():
    order = np.r_[1:6, 0, 6 : len(RINGS.bvals)]
    gtab = gradient_table(RINGS.bvals[order], bvecs=RINGS.bvecs[order])
    data = scanned(gtab).data
    corrected = correct_motion(nib.Nifti1Image(data, AFFINE), gtab)
    assert corrected.displacements[0] > 0.5
    assert np.all(corrected.data[..., 5][BRAIN] == data[..., 5][BRAIN])


def jumped(truth, first):
    """Add a shift and a turn from one volume on, which together are about 2 mm."""
    turn = Rotation.from_rotvec([0.02, 0, -0.015]).as_matrix()
    middle = np.argwhere(BRAIN).mean(axis=0)
    turn = turn * SPACING / SPACING[:, None]
    jump = nib.affines.from_matvec(turn, middle - turn @ middle + [0.3, 0, -0.2])
    data, transforms = truth.data.copy(), truth.transforms.copy()
    for i in range(first, data.shape[3]):
        data[..., i] = ndimage.affine_transform(
            data[..., i], np.linalg.inv(jump), mode="nearest"
        )
    transforms[first:] = jump @ transforms[first:]
    return truth._replace(data=data, transforms=transforms)


@pytest.mark.slow
@pytest.mark.parametrize(
    "first, is_reversed",
    [(1, False), (1, True), (16, False)],
    ids=["after the b0", "after a b0 of reversed contrast", "between shells"],
)
def test_a_jump_where_two_groups_meet_is_found_from_the_images(first, is_reversed):
    directions = antipodal_gradient_table(4, 1000).bvecs[1:]
    gtab = gradient_table(
        np.repeat([0, 1000, 2000], [1, 15, 15]),
        bvecs=np.vstack([np.zeros(3), directions, directions]),
    )
    truth = jumped(scanned(gtab, 0.5), first)
    if is_reversed:  # as CSF is bright on a b0, and dark on the other volumes
        truth.data[_DEPTH < 0.9, 0] = 2000 - truth.data[_DEPTH < 0.9, 0]
    corrected = correct_motion(nib.Nifti1Image(truth.data, AFFINE), gtab)
    assert error_of(corrected, truth) < (0.8 if is_reversed else 0.6)


def test_a_lone_b0_with_a_contrast_of_its_own_is_not_taken_for_motion():
    gtab = antipodal_gradient_table(6, 2000, n_b0=1)
    data = scanned(gtab, 0.1, eddy=0.1).data
    data[..., 0] *= np.exp(0.2 * _texture(9, 1.5))
    assert not correct_motion(nib.Nifti1Image(data, AFFINE), gtab).resampled


def test_it_warns_of_a_lone_b0_that_matches_nothing():
    gtab = antipodal_gradient_table(6, 2000, n_b0=1)
    data = scanned(gtab).data
    data[..., 0] = 1000
    with pytest.warns(AntipodalWarning, match="b = 0 could not be matched"):
        correct_motion(data, gtab, BRAIN, "j", voxel_size=SPACING)


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, 2])
def test_the_phase_axis_is_found_from_the_data(axis):
    truth = scanned(phase_axis=axis, eddy=1.5)
    corrected = correct_motion(truth.data, RINGS, BRAIN, voxel_size=SPACING)
    assert corrected.phase_axis == "ijk"[axis]
    assert error_of(corrected, truth, np.diag([*SPACING, 1])) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("handedness", [1, -1])
def test_directions_turn_with_the_head_however_it_is_stored(fit, handedness):
    truth = moved()
    affine = oblique(-1)
    affine[:3, :3] = unit(affine[:3, :3].T).T * SPACING
    data, stored, bvecs = stored_as(
        truth.data, affine, RINGS.bvecs, (1, 2, 0), (1, -handedness, 1)
    )
    assert np.sign(np.linalg.det(stored)) == handedness
    scan = write_scan(
        Path("dwi.nii"), data, gradient_table(RINGS.bvals, bvecs=bvecs), stored
    )
    flags = ["--correct_motion", "--mrtrix", "--out_corrected", "c.nii", "--out_motion"]
    done = fit(scan, *flags, "motion.tsv").succeeded()
    assert "axis is k (found from" in done.out
    weighted = ~RINGS.b0s_mask
    expected = truth.directions[weighted] @ fsl_to_world(affine).T
    found = np.loadtxt("c.bvec").T[weighted] @ fsl_to_world(stored).T
    assert rms(degrees_between(found, expected)) < 0.3
    assert rms(degrees_between(RINGS.bvecs[weighted], truth.directions[weighted])) > 1
    in_python = correct_motion(nib.load(scan), read_gradients("dwi.bval", "dwi.bvec"))
    assert_close(in_python.gtab.bvecs, np.loadtxt("c.bvec").T, 1e-4)
    assert_close(in_python.data, load("c.nii"), 1e-3)

    # The table's rotations, in the scanner's axes, undo the turn of the directions.
    rows = list(
        csv.DictReader(Path("motion.tsv").read_text().splitlines(), delimiter="\t")
    )
    turns = Rotation.from_rotvec([[float(r[f"rot_{a}"]) for a in "xyz"] for r in rows])
    nominal = RINGS.bvecs[weighted] @ fsl_to_world(affine).T
    assert rms(degrees_between(turns[weighted].apply(expected), nominal)) < 0.3
    assert rows[0]["framewise_displacement"] == "n/a" and rows[0]["trans_x"] == "0"
    largest = max(float(row["displacement"]) for row in rows)
    assert f"by {largest:.2f} mm" in done.out

    # The rings keep their order, and the fit is that of the corrected scan.
    fit("c.nii", "--mrtrix", "--out_sh", "again.nii").succeeded()
    assert_close(load("sh.nii.gz"), load("again.nii"), 1e-4)
    parameters = json.loads(Path("sh.json").read_text())["Model"]["Parameters"]
    assert (parameters["Order"], parameters["Method"]) == (6, "least_squares")


@pytest.mark.slow
def test_the_result_goes_into_dipy_and_threads_do_not_change_it():
    image = nib.Nifti1Image(moved().data, AFFINE)
    one, three = (correct_motion(image, RINGS, num_threads=n) for n in (1, 3))
    assert np.all(one.data == three.data) and np.all(one.transforms == three.transforms)
    expected, found, before = (
        TensorModel(gtab, fit_method="LS").fit(data[BRAIN][::9]).fa
        for gtab, data in (
            (RINGS, still(RINGS)),
            (one.gtab, one.data),
            (RINGS, moved().data),
        )
    )
    assert rms(found - expected) < 0.5 * rms(before - expected)
    assert OptimalAntipodalSHModel(one.gtab).fit(one.image).shm_coeff.shape[3] == 28


@pytest.mark.slow
def test_a_scan_that_hardly_moved_is_not_resampled(fit, check):
    data = scanned(millimetres=0.1, eddy=0.1).data
    scan = write_scan(Path("dwi.nii"), data, RINGS, AFFINE)
    done = fit(scan, "--correct_motion", "--out_corrected", "c.nii").succeeded()
    assert "not resampled" in done.out and "assumed" in done.out
    assert np.all(load("c.nii") == data)
    assert not correct_motion(nib.load(scan), RINGS).resampled
    assert "--correct_motion" not in check(scan).succeeded().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The signal is lost or wrong in slices 8, 22 of")
def test_a_bad_slice_neither_pulls_nor_leaks():
    truth = moved()
    data = truth.data.copy()
    data[:, :, [8, 22], 7] *= 0.1
    data[..., 17] *= 0.3
    sound, damaged = (
        correct_motion(nib.Nifti1Image(values, AFFINE), RINGS, phase_axis="j")
        for values in (truth.data, data)
    )
    assert abs(damaged.displacements - sound.displacements)[7] < 0.2
    errors = (damaged.data - still(damaged.gtab))[..., [7, 17]]
    for z in range(7, 25):
        assert rms(errors[:, :, z][BRAIN[:, :, z]]) < 1.6 * SIGMA


def test_a_slice_that_is_truly_lost_is_still_reported(fit):
    data = moved().data.copy()
    weighted = np.flatnonzero(~RINGS.b0s_mask)
    data[:, :, 14, weighted[:18]] *= np.linspace(0.1, 0.5, 18, dtype=np.float32)
    write_scan(Path("dwi.nii"), data, RINGS, AFFINE)
    assert "beyond repair" in fit("dwi.nii", "--correct_motion").succeeded().err


def test_tissue_that_left_the_view_is_predicted():
    data = scanned(millimetres=0.1, eddy=0).data
    data[:, :, 1:, 12:20] = data[:, :, :-1, 12:20].copy()
    corrected = correct_motion(nib.Nifti1Image(data, AFFINE), RINGS)
    top = BRAIN[:, :, -1]
    errors = (corrected.data - still(RINGS))[:, :, -1, 12:20][top]
    assert top.sum() > 50 and rms(errors) < 2 * SIGMA


def test_it_works_with_the_other_corrections_and_resumes(fit):
    data = moved().data * np.where(np.arange(len(RINGS.bvals)) < 20, 1, 1.3)
    data[:, :, 15, 5] *= 0.3
    data[17, 19, 14, 9] = np.nan
    scan = write_scan(Path("dwi.nii.gz"), data.astype("f4"), RINGS, AFFINE)
    Path("dwi.json").write_text('{"PhaseEncodingAxis": "j"}')
    flags = "--correct_motion --correct_gain --repair --smooth auto --sigma auto"
    flags += " --mask auto"
    flags += " --exclude 3 --out_mask m.nii --out_corrected c.nii.gz --skip_existing"
    done = fit(scan, *flags.split(), "--max_memory", "100M").succeeded()
    assert "axis is j (from the JSON file)" in done.out
    sidecar = json.loads(Path("sh.json").read_text())
    assert sidecar["Model"]["Parameters"]["Sigma"] == pytest.approx(SIGMA, rel=0.15)
    repaired = {
        (o["Volume"], o["Slice"]): o["Repaired"] for o in sidecar["Quality"]["Outliers"]
    }
    assert repaired[5, 15] and sidecar["Motion"]["Corrected"]
    errors = load("c.nii.gz") - still(read_gradients("c.bval", "c.bvec"))
    assert errors.shape[3] == 30 and rms(errors[BRAIN]) < 1.3 * SIGMA
    assert np.mean((load("m.nii") > 0) != BRAIN) < 0.015

    assert "Already fitted" in fit(scan, *flags.split()).succeeded().out
    Path("dwi.json").write_text('{"PhaseEncodingDirection": "i-"}')
    fit(scan, *flags.split()).refused("another phase-encoding axis")


@pytest.mark.slow
def test_python_warns_of_what_the_command_does_and_turns_the_b_tensors(fit):
    data = moved().data * np.where(np.arange(len(RINGS.bvals)) < 20, 1, 1.3)
    weighted = np.flatnonzero(~RINGS.b0s_mask)
    data[:, :, 14, weighted[:18]] *= np.linspace(0.3, 0.6, 18)
    scan = write_scan(Path("dwi.nii"), data.astype("f4"), RINGS, AFFINE)
    logged = fit(scan, "--correct_motion").succeeded().err
    assert "gain steps" in logged and "beyond repair" in logged
    gtab = gradient_table(RINGS.bvals, bvecs=RINGS.bvecs, btens="LTE")
    with pytest.warns(AntipodalWarning) as said:
        turned = correct_motion(nib.load(scan), gtab).gtab
    assert logged.splitlines() == [f"WARNING: {one.message}" for one in said]
    linear = np.einsum("n,ni,nj->nij", turned.bvals, turned.bvecs, turned.bvecs)
    assert_close(turned.btens, linear)


@pytest.mark.parametrize("has_field", [False, True])
def test_a_warp_shifts_noise_as_exactly_as_a_phase_ramp(rng, has_field):
    noise = rng.standard_normal((40, 40, 40))
    shift = np.array([0.5, 0.3, -1.3])
    expected = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(noise), -shift)).real
    warp = Warp(nib.affines.from_matvec(np.eye(3), shift)[None], np.eye(3)[None])
    if has_field:  # which takes over the shift along its axis
        warp.transforms[0, 1, 3] = 0
        field = Field(np.full(noise.shape, 6.0), 1)
        warp = replace(warp, field=field, readouts=np.array([0.05]))
    inner = np.s_[8:-8, 8:-8, 8:-8]
    found = warp.apply(0, noise)[inner]
    # A cubic spline would keep 0.75 of it.
    assert found.std() == pytest.approx(noise[inner].std(), rel=0.05)
    assert np.corrcoef(found.ravel(), expected[inner].ravel())[0, 1] > 0.98


@pytest.mark.slow
def test_joined_runs_are_tied_by_their_b0s_and_inherit_their_axis(fit):
    truth = scanned(millimetres=0.3, eddy=0.5)
    data = truth.data.copy()
    data[..., 20:] = np.roll(data[..., 20:], 1, axis=0)  # between the runs
    for run, at in enumerate((slice(20), slice(20, None))):
        gtab = gradient_table(RINGS.bvals[at], bvecs=RINGS.bvecs[at])
        name = Path(f"study/sub-01/dwi/sub-01_run-{run}_dwi.nii")
        write_scan(name, data[..., at], gtab, AFFINE)
    Path("study/dwi.json").write_text(
        '{"MultipartID": "a", "PhaseEncodingDirection": "j-"}'
    )
    flags = (
        "--bids --join_runs --correct_motion --out_corrected c.nii --out_motion m.tsv"
    )
    done = fit("study", *flags.split(), "--out_dir", "o").succeeded()
    assert "from the JSON file" in done.out
    found = load("o/sub-01/dwi/sub-01_desc-preproc_dwi.nii")
    assert rms((found - still(RINGS))[BRAIN]) < 1.2 * SIGMA
    assert Path(
        "o/sub-01/dwi/sub-01_model-antipodal_desc-motion_timeseries.tsv"
    ).exists()


@pytest.mark.slow
def test_users_who_did_not_ask_are_told(fit, check):
    truth = moved()
    scan = write_scan(Path("in/a/dwi.nii"), truth.data, RINGS, AFFINE)
    expected = [
        left_over(np.eye(4)[None], t[None], BRAIN, SPACING) for t in truth.transforms
    ]
    found = json.loads(check(scan, "--json", "--out_plot", "p.svg").succeeded().out)
    np.testing.assert_allclose(found["motion"]["displacements"], expected, atol=0.5)
    assert any("--correct_motion" in fault for fault in found["faults"])
    assert "displacement, mm" in Path("p.svg").read_text()

    fit("in/*/dwi.nii", "--out_summary", "s.tsv").succeeded()
    (row,) = read_summary("s.tsv")
    assert float(row["motion_mean"]) == pytest.approx(np.mean(expected), abs=0.3)
    assert float(row["motion_largest"]) == pytest.approx(np.max(expected), abs=0.4)
    done = fit("in/*/dwi.nii", "--out_report", "r.html", "--out_dir", "o").succeeded()
    assert "--correct_motion" in done.err
    assert "<h2>Motion: up to" in Path("o/a/r.html").read_text()
    assert "head moves" in Path("o/index.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, words",
    [
        ({"sigma": 130}, "too noisy"),
        ({"millimetres": 12}, "from one volume to the next"),
    ],
)
def test_it_warns_where_it_breaks(options, words):
    with pytest.warns(AntipodalWarning) as said:
        correct_motion(scanned(**options).data, RINGS, BRAIN, "j", voxel_size=SPACING)
    assert any(words in str(warning.message) for warning in said)


def test_what_cannot_be_corrected_is_refused(fit, scan, rng):
    six = antipodal_gradient_table(2, 1000)
    with pytest.raises(AntipodalError, match=r"9 directions on one shell.* has 6"):
        correct_motion(still(six), six)
    with pytest.raises(AntipodalError, match="b0s are no brighter"):
        correct_motion(rng.uniform(1, 2, moved().data.shape), RINGS)
    with pytest.raises(AntipodalError, match="phase_axis must be one of"):
        correct_motion(moved().data, RINGS, phase_axis="y")
    fit(scan, "--correct_motion").refused("8 voxels along each")
    fit(scan, "--out_corrected", "c.nii").refused("--correct_motion", code=2)
    fit(scan, "--phase_axis", "j").refused("--correct_motion", code=2)
    flags = ["--repair", "--smooth", "auto", "--out_dir", "in", "--out_corrected"]
    fit(scan, *flags, "dwi.nii", "--force").refused("would overwrite the input")


@needs_outside_data
def test_a_real_head_is_predicted_better_and_stays_sharp():
    folder = OUTSIDE / "raw_heads" / "siemens_xa30"
    image = nib.load(folder / "dwi.nii.gz")
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    corrected = correct_motion(image, gtab)
    before = image.get_fdata()
    inside = ndimage.binary_fill_holes(before[..., 1:].mean(axis=-1) > 35)
    errors = [
        prediction_error(data, table, inside)
        for data, table in ((before, gtab), (corrected.data, corrected.gtab))
    ]
    assert errors[1] < 0.68 * errors[0]
    assert sharpness(corrected.data, gtab, inside) > sharpness(before, gtab, inside)
