"""Under the defaults, a faulty scan is mended or refused, and a sound one is kept."""

import json
import warnings
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.io.peaks import load_pam
from dipy.reconst.dti import TensorModel

import anatomy
from dipy_antipodal import (
    AntipodalError,
    AntipodalWarning,
    antipodal_gradient_table,
    preprocess,
    read_gradients,
)
from helpers import (
    OUTSIDE,
    assert_close,
    degrees_between,
    dipy_basis,
    dipy_fit,
    load,
    needs_outside_data,
    sidecar,
    write_scan,
)
from scoring import rms
from simulate_head import AFFINE, READOUT, SIGMA
from simulated import BRAIN, GTAB, SHADING, distorted, noisy, scanned, still_signal

pytestmark = pytest.mark.slow

# Leaving out the learnt smoothing and the alignment changes no decision tested here.
PRESET = ("--preset", "tracking", "--smooth", 0)
QUICK = (*PRESET, "--without", "motion")
LONE_B0 = antipodal_gradient_table(6, 1500)


@cache
def hoops():
    """A head whose curved bundles show which way its table's axes lie."""
    return anatomy.whole_head(LONE_B0)


def write_hoops(bvecs=LONE_B0.bvecs):
    gtab = gradient_table(LONE_B0.bvals, bvecs=bvecs)
    return write_scan(Path("in/dwi.nii"), hoops(), gtab, anatomy.AFFINE)


def prepared(data, gtab=GTAB, without="motion"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AntipodalWarning)
        return preprocess(nib.Nifti1Image(data, AFFINE), gtab, without=without)


@pytest.mark.parametrize(
    "harm, mend",
    [(np.diag([1, -1, 1]), "x, -y, z"), (np.eye(3)[[2, 1, 0]], "z, y, x")],
)
def test_a_flipped_or_swapped_table_is_mended_everywhere(fit, harm, mend):
    outputs = ("--out_corrected=c.nii", "--out_methods=m.md", "--out_dwi=fitted.nii")
    fit(write_hoops(), *QUICK, "--out_dir", "sound", *outputs).succeeded()
    scan = write_hoops(LONE_B0.bvecs @ harm)
    assert f"became ({mend})" in fit(scan, *QUICK, *outputs).succeeded().err
    for name in ("sh.nii.gz", "fitted.nii"):
        assert_close(load(name), load(f"sound/{name}"), 1e-4)
    assert_close(load("fod.nii.gz"), load("sound/fod.nii.gz"), 0.01)
    for name in ("c.bvec", "fitted.bvec"):
        assert_close(np.loadtxt(name).T, LONE_B0.bvecs, 1e-5)
    assert sidecar()["Quality"]["Axes"]["Corrected"]
    assert f"replaced by ({mend})" in " ".join(Path("m.md").read_text().split())


def test_without_axes_the_table_is_kept_as_given(fit):
    flipped = LONE_B0.bvecs * [1, -1, 1]
    run = fit(write_hoops(flipped), *QUICK, "axes", "--out_corrected", "c.nii")
    assert "should be (x, -y, z)" in run.succeeded().err
    assert_close(np.loadtxt("c.bvec").T, flipped, 1e-5)


@pytest.mark.parametrize("kind", ["off by one", "shuffled"])
def test_a_table_that_explains_nothing_is_refused(fit, rng, kind):
    rows = np.arange(1, len(LONE_B0.bvals))
    rows = np.roll(rows, 1) if kind == "off by one" else rng.permutation(rows)
    scan = write_hoops(LONE_B0.bvecs[np.r_[0, rows]])
    fit(scan, *QUICK).refused("than a shuffled", "--without axes")
    assert not Path("sh.nii.gz").exists()
    assert "than a shuffled" in fit(scan, *QUICK, "axes").succeeded().err


def write_right_handed(convention):
    """Store the head from left to right. Return it, and its fibres in its own axes."""
    stored = (hoops(), anatomy.AFFINE, LONE_B0.bvecs, [0, 1, 2], [-1, 1, 1])
    data, affine, bvecs = anatomy.stored_as(*stored)
    if convention == "voxel":
        bvecs = bvecs * [-1, 1, 1]
    gtab = gradient_table(LONE_B0.bvals, bvecs=bvecs)
    # The image's axes are now the scanner's.
    return write_scan(Path("in/dwi.nii"), data, gtab, affine), anatomy.fibres()[0][::-1]


def degrees_off(name, fibres, sh_basis="descoteaux07_legacy", sign=1):
    """Hold the highest value of degree 2, or the lowest, against the fibres."""
    in_bundle = fibres.any(axis=-1)
    coefficients = load(name)[in_bundle, :6]
    values = coefficients @ dipy_basis(2, default_sphere.vertices, sh_basis).T
    found = default_sphere.vertices[np.argmax(sign * values, axis=1)]
    return np.median(degrees_between(found, fibres[in_bundle]))


@pytest.mark.parametrize("convention", ["bvec", "voxel"])
@pytest.mark.parametrize("preset", [(), QUICK])
def test_dipy_gets_the_fibres_of_a_right_handed_image(fit, convention, preset):
    scan, fibres = write_right_handed(convention)
    run = fit(scan, "--out_fod", "fod.nii.gz", "--out_pam", "p.pam5", *preset)
    assert "as the anatomy shows" in run.succeeded().out and not run.err
    assert sidecar()["Convention"] == {"Frame": convention, "FromAnatomy": True}
    assert degrees_off("fod.nii.gz", fibres) < 8
    assert degrees_off("sh.nii.gz", fibres, sign=-1) < 8
    in_bundle = fibres.any(axis=-1)
    peaks = load_pam("p.pam5").peak_dirs[in_bundle, 0]
    assert np.nanmedian(degrees_between(peaks + 1e-9, fibres[in_bundle])) < 8


@pytest.mark.parametrize("convention", ["bvec", "voxel"])
def test_so_does_mrtrix_and_the_frame_bvec_takes_them_as_written(fit, convention):
    scan, fibres = write_right_handed(convention)
    fit(scan, "--mrtrix").succeeded()
    assert degrees_off("sh.nii.gz", fibres, "tournier07", sign=-1) < 8
    fit(scan, "--sh_frame", "bvec", "--force").succeeded()
    written = gradient_table(LONE_B0.bvals, bvecs=np.loadtxt("in/dwi.bvec").T)
    assert_close(load("sh.nii.gz"), dipy_fit(load(scan), written, 6), 1e-5)


def test_dropouts_are_repaired_in_a_still_head_unless_that_is_turned_off(fit):
    places = [(3, 14), (9, 18), (15, 22)]
    data = anatomy.dimmed(scanned(), places, 0.5)
    scan = write_scan(Path("in/dwi.nii"), data, GTAB, AFFINE)
    run = fit(scan, *PRESET, "--out_corrected", "c.nii").succeeded()
    assert "Repaired 3 of" in run.out and not sidecar()["Motion"]["Corrected"]
    is_changed = np.any(load("c.nii") != data, axis=(0, 1))
    assert np.argwhere(is_changed.T).tolist() == list(map(list, places))
    true = still_signal() * SHADING[..., None]
    for volume, z in places:
        errors = (load("c.nii") - true)[:, :, z, volume][BRAIN[:, :, z]]
        assert rms(errors) < 1.5 * SIGMA
    run = fit(scan, *QUICK, "repair", "--out_corrected", "c.nii", "--force")
    assert "--repair" in run.succeeded().err and np.all(load("c.nii") == data)


def test_a_moving_head_is_not_repaired_either_if_that_is_turned_off():
    data = anatomy.dimmed(scanned(is_moving=True), [(4, 17)], 0.5)
    scan = prepared(data, without="repair")
    assert scan.steps["motion"].status == "corrected"
    (outlier,) = scan.steps["slices"].facts["Quality"]["Outliers"]
    assert not outlier["Repaired"]
    means = scan.data[..., 4].sum(axis=(0, 1)) / scan.data[..., 5].sum(axis=(0, 1))
    assert means[15:20].min() < 0.8


@pytest.mark.parametrize("n_left", [7, 22])
@pytest.mark.parametrize("is_noise", [False, True])
def test_what_is_left_of_an_aborted_scan_is_fitted(n_left, is_noise):
    data = hoops().copy()
    data[..., n_left:] = noisy(0 * data[..., n_left:]) if is_noise else 0
    scan = prepared(data, LONE_B0, ["motion", "axes"])
    assert np.all(scan.data == data[..., :n_left])
    found = TensorModel(scan.gtab).fit(scan.data[10:16, 10:16, 2:5]).md
    expected = TensorModel(LONE_B0).fit(hoops()[10:16, 10:16, 2:5]).md
    assert np.median(found / expected) == pytest.approx(1, abs=0.05)


def test_too_little_of_an_aborted_scan_is_refused():
    data = hoops().copy()
    data[..., 5:] = 0
    with pytest.raises(AntipodalError, match="too few even for a tensor"):
        prepared(data, LONE_B0)


@pytest.mark.parametrize("top", [65000, 40000])
def test_values_that_overflowed_are_unwrapped(fit, top):
    unsigned = (scanned() * top / scanned().max()).astype("u2")
    scan = write_scan(Path("in/dwi.nii"), unsigned.view("i2"), GTAB, AFFINE)
    said = fit(scan, *QUICK, "--out_corrected", "c.nii").succeeded().err
    assert "unwrapped" in said and np.all(load("c.nii") == unsigned)


def test_so_they_are_if_the_brightest_have_wrapped_past_zero():
    data = scanned()
    top = data.max() / 3.8
    scan = prepared(np.where(data > top, data - 2 * top, data))
    is_known = data < 2 * top
    assert_close(scan.data[is_known], data[is_known], 0.01)


def test_a_volume_that_has_lost_most_of_its_slices_is_dropped():
    data = scanned()
    data[:, :, 13:, 7] = 0
    assert np.all(prepared(data).data == np.delete(data, 7, axis=3))


def test_the_tracking_preset_corrects_a_scan_of_both_polarities(fit):
    data = np.concatenate([noisy(distorted(sign), 15, sign + 1) for sign in (-1, 1)], 3)
    twice = gradient_table(np.tile(GTAB.bvals, 2), bvecs=np.tile(GTAB.bvecs, (2, 1)))
    scan = write_scan(Path("in/dwi.nii"), data, twice, AFFINE)
    rows = np.repeat([[0, -1, 0, READOUT], [0, 1, 0, READOUT]], len(GTAB.bvals), axis=0)
    Path("in/dwi.json").write_text(json.dumps({"pe_scheme": rows.tolist()}))
    fit(scan, *QUICK, "--out_corrected", "c.nii").succeeded()
    true = np.tile(still_signal() * SHADING[..., None], 2)[BRAIN]
    assert rms(load("c.nii")[BRAIN] - true) < 0.5 * rms(data[BRAIN] - true)


def with_fluid_at_the_vertex():
    """The top slices hold only fluid, which is bright on the b0 alone."""
    signal = still_signal(LONE_B0)
    top = np.flatnonzero(BRAIN.any(axis=(0, 1)))[-3:]
    is_fluid = BRAIN & np.isin(np.arange(BRAIN.shape[2]), top)
    signal[is_fluid] = 2400 * np.exp(-1.2e-3 * LONE_B0.bvals)
    return noisy(signal)


def test_fluid_at_the_vertex_is_sound():
    data = with_fluid_at_the_vertex()
    scan = prepared(data, LONE_B0)
    assert scan.findings == [] and np.all(scan.data == data)


def test_a_brains_cap_that_comes_and_goes_is_no_bad_slice(rng):
    signal = still_signal()
    top = np.flatnonzero(BRAIN.any(axis=(0, 1)))[-1]
    signal[:, :, top, 7] *= 0.75  # as if the head had sunk by a fraction of a slice
    scan = prepared(noisy(signal, 5))
    assert scan.steps["slices"].facts["Quality"]["Outliers"] == []


@pytest.mark.parametrize(
    "flags",
    [("--out_tensor", "t.nii"), ("--mask", "auto"), ("--out_report", "r.html")],
)
def test_without_a_preset_no_value_is_changed(fit, flags):
    data = scanned()[:, :, 8:24]
    data[:, :, 8, 5] = 0
    data[:, :, 4, 0] *= 0.5
    scan = write_scan(Path("in/dwi.nii"), data, GTAB, AFFINE)
    assert "slice 8 of volume 5" in fit(scan, *flags).succeeded().err
    inside = load("sh.nii.gz").any(axis=-1)
    assert_close(load("sh.nii.gz")[inside], dipy_fit(data, GTAB, 4)[inside], 1e-5)


@pytest.mark.parametrize("content", ["{", '{"TotalReadoutTime": 50}'])
def test_faulty_metadata_that_nothing_needs_do_not_stop_a_preset(fit, content):
    scan = write_hoops()
    Path("in/dwi.json").write_text(content)
    fit(scan, *QUICK).succeeded()


STILL_HEADS = ["raw_heads/dark_centre/dwi", "raw_heads/thick_slices/dwi"]
STILL_HEADS += ["raw_heads/toshiba/dwi", "tilted_head/dwi", "raw_repeats/two_axes"]


@needs_outside_data
@pytest.mark.parametrize("name", STILL_HEADS)
def test_a_real_still_head_comes_out_as_it_went_in(name):
    image = nib.load(OUTSIDE / f"{name}.nii.gz")
    gtab = read_gradients(OUTSIDE / f"{name}.bval", OUTSIDE / f"{name}.bvec")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AntipodalWarning)
        scan = preprocess(image, gtab)
    assert scan.steps["values"].summary == "No volume or slice is lost."
    assert scan.steps["slices"].facts["Quality"]["Outliers"] == []
    assert np.all(scan.data == image.get_fdata(dtype=np.float32))
