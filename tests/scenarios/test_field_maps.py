"""Fields as real studies hold them: each is mended or left unused, and never wrong."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from dipy_antipodal import AntipodalError, preprocess, read_gradients
from helpers import OUTSIDE, files_in, load, needs_outside_data
from scoring import rms
from simulate_head import AFFINE, READOUT, VOXEL, field_at
from simulated import (
    BRAIN,
    FIELD,
    GTAB,
    MAP_GRID,
    POINTS,
    SHADING,
    distorted,
    gradient_echo,
    noisy,
    still_signal,
)
from study_helpers import put

LINK = {"IntendedFor": "dwi/sub-01_dir-AP_dwi.nii"}
GAP = 0.01  # seconds between the echoes, so far apart that the phase wraps
ECHOES = {"EchoTime1": 0.005, "EchoTime2": 0.015}
NO_POLARITY = {"way": None, "PhaseEncodingAxis": "j"}
FLAGS = ("study", "--bids", "--correct_distortion", "--out_dir", "out")


def scan(values=None, name="dwi/dir-AP_dwi", **keys):
    values = distorted(-1) if values is None else values
    return put(name, noisy(values, 15), GTAB, AFFINE, **keys)


def b0(polarity):
    return noisy(distorted(polarity)[..., 0], 15, seed=5 + polarity)


def epi(values, name="fmap/dir-PA_epi", **keys):
    return put(name, values, None, AFFINE, **{"way": "j"} | LINK | keys)


def phase():
    _, points, magnitude = gradient_echo()
    noise = np.random.default_rng(0).normal(0, 5, (len(points), 2)) @ [1, 1j]
    waves = magnitude * np.exp(2j * np.pi * GAP * field_at(points)) + noise
    return np.angle(waves).reshape(MAP_GRID)


def hertz():
    return phase() / (2 * np.pi * GAP)


def magnitude():
    return np.abs(gradient_echo()[2]).reshape(MAP_GRID)


def field_map(values, name="phasediff", of_magnitude=None, **keys):
    own = {"affine": gradient_echo()[0], "way": None, "TotalReadoutTime": None}
    if of_magnitude is not False:
        put("fmap/magnitude1", magnitude(), **own, **(of_magnitude or {}))
    return put(f"fmap/{name}", values.astype(np.float32), **own, **LINK, **keys)


def results(fit, *flags):
    """Return the warnings, and the error in mm of each field that was applied."""
    said = fit(*FLAGS, "--out_fieldmap", "f.nii", *flags).succeeded()
    errors = []
    for path in sorted(Path("out").rglob("*_fieldmap.nii")):
        keys = json.loads(path.with_suffix(".json").read_text())["Distortion"]
        sign = -1 if "-" in keys["PhaseEncodingDirection"] else 1
        # Whichever of the two was wrong, the field must still be in Hz.
        assert keys["TotalReadoutTime"] == pytest.approx(READOUT, rel=0.15)
        shifts = load(path) * keys["TotalReadoutTime"] * sign
        errors.append(rms((shifts + FIELD * READOUT)[BRAIN]) * VOXEL)
    return said.err, errors


def wrapped_hertz():
    scan()
    field_map(hertz(), "fieldmap", Units="Hz")


def doubled_readout():
    scan(TotalReadoutTime=2 * READOUT)
    field_map(phase(), **ECHOES)
    return f"so {READOUT:.3g} s is used"


def halved_readout():
    scan(TotalReadoutTime=READOUT / 2)
    field_map(phase(), **ECHOES)
    return f"so {READOUT:.3g} s is used"


def tiny_readout():
    scan(TotalReadoutTime=0.0001, EffectiveEchoSpacing=READOUT / 99, ReconMatrixPE=100)
    field_map(phase(), **ECHOES)
    return "by EffectiveEchoSpacing, which disagree"


def no_readout():
    scan(TotalReadoutTime=None)
    field_map(phase(), **ECHOES)


def map_without_polarity():
    scan(TotalReadoutTime=None, EstimatedTotalReadoutTime=READOUT, **NO_POLARITY)
    field_map(phase(), **ECHOES)


def wrong_polarity():
    scan(way="j")
    field_map(phase(), **ECHOES)
    return "corrected as j-"


def one_echo_time():
    scan()
    field_map(phase(), of_magnitude={"EchoTime": 0.005}, EchoTime=0.015)


def map_with_magnitude_inside():
    scan()
    field_map(np.stack([magnitude(), hertz()], -1), "fieldmap", False, Units="Hz")


def radians_without_units():
    scan()
    field_map(2 * np.pi * hertz(), "fieldmap")
    return "is in rad/s"


def difference_of_phases():
    scan()
    first = np.angle(np.exp(0.4j * np.indices(MAP_GRID)[0]))
    field_map(np.angle(np.exp(1j * (first + phase()))) - first, Units="rad", **ECHOES)


def difference_of_integer_phases():
    scan()
    first = np.angle(np.exp(0.4j * np.indices(MAP_GRID)[0]))
    difference = np.angle(np.exp(1j * (first + phase()))) - first
    field_map(np.rint(difference / np.pi * 2048), **ECHOES)


def same_stated_polarity():
    scan()
    epi(b0(1), way="j-")
    return "give j- both for the scan and for sub-01_dir-PA_epi.nii"


def pair_in_one_file():
    scan()
    epi(np.stack([b0(-1), b0(-1), b0(1)], -1))


def two_epis_without_polarity():
    scan(name="dwi/dwi")
    for name, polarity in (("AP", -1), ("PA", 1)):
        keys = NO_POLARITY | {"IntendedFor": "dwi/sub-01_dwi.nii"}
        epi(b0(polarity), f"fmap/dir-{name}_epi", **keys)


def doubled_readout_in_a_pair():
    spacing = {"EffectiveEchoSpacing": READOUT / 99, "ReconMatrixPE": 100}
    scan(TotalReadoutTime=2 * READOUT, **spacing)
    epi(b0(1))
    return f"{READOUT:.3g} s is used"


def map_after_a_false_reverse():
    scan()
    epi(b0(-1))
    field_map(phase(), **ECHOES)
    return "sub-01_dir-PA_epi.nii is distorted just as the scan is"


QUICK = [doubled_readout, two_epis_without_polarity]
SLOW = [
    *(wrapped_hertz, halved_readout, tiny_readout, no_readout, map_without_polarity),
    *(wrong_polarity, one_echo_time, map_with_magnitude_inside, radians_without_units),
    *(difference_of_phases, difference_of_integer_phases, same_stated_polarity),
    *(pair_in_one_file, doubled_readout_in_a_pair, map_after_a_false_reverse),
]


@pytest.mark.parametrize(
    "case", QUICK + [pytest.param(case, marks=pytest.mark.slow) for case in SLOW]
)
def test_the_true_field_is_applied(fit, case):
    warning = case()
    warnings, (error,) = results(fit)
    assert error < 0.5 < rms(FIELD[BRAIN]) * READOUT * VOXEL / 4
    assert warning in warnings if warning else not warnings


def magnitude_as_map():
    scan()
    field_map(magnitude(), "fieldmap", False, Units="Hz")
    return "sub-01_fieldmap.nii would move the brain"


def corrected_already():
    scan(still_signal() * SHADING[..., None])
    field_map(phase(), **ECHOES)
    return "may be corrected already"


def no_echo_times():
    scan()
    field_map(phase())
    return "must give two echo times"


def same_polarity_with_another_shim():
    scan(**NO_POLARITY)
    voxels = np.indices(BRAIN.shape).astype(float)
    voxels[1] += (POINTS @ [0.03, 0, 0.02]).reshape(BRAIN.shape)
    epi(map_coordinates(b0(-1), voxels, mode="nearest"), **NO_POLARITY)
    return "as another shim would"


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        magnitude_as_map,
        corrected_already,
        no_echo_times,
        same_polarity_with_another_shim,
    ],
)
def test_a_false_field_is_left_out_if_found_and_refused_if_named(fit, case):
    cause = case()
    warnings, errors = results(fit, "--out_report", "r.html")
    assert cause in warnings and errors == []
    assert not [name for name in files_in(Path("out")) if "fmap" in name]
    assert "not corrected, though an image" in Path("out/index.html").read_text()
    assert cause in next(Path("out/sub-01").rglob("*.html")).read_text()
    again = ("--out_fieldmap", "f.nii", "--out_report", "r.html", "--skip_existing")
    assert "Already fitted" in fit(*FLAGS, *again).out

    source = next(
        p for p in Path("study/sub-01/fmap").glob("*.nii") if "mag" not in p.name
    )
    flag = "--reverse" if "epi" in source.name else "--fieldmap"
    fit("study/sub-01/dwi/sub-01_dir-AP_dwi.nii", flag, source).refused(cause)


def test_what_the_user_states_is_never_overruled(fit):
    path = scan()
    flags = ("--fieldmap", field_map(phase(), **ECHOES), "--readout_time", 2 * READOUT)
    fit(path, *flags).refused("0.5 times", "--readout_time")


def test_the_part_that_a_reverse_image_misses_is_named(fit):
    scan()
    path = epi(b0(1))
    nib.save(nib.Nifti1Image(b0(1), AFFINE).slicer[:, :, 14:], path)
    warnings, _ = results(fit)
    assert "mostly its lower part" in warnings and "to 13. That part stays" in warnings


@pytest.mark.slow
def test_so_is_the_part_that_an_opposed_run_misses(fit):
    scan()
    upper = nib.Nifti1Image(noisy(distorted(1), 15), AFFINE).slicer[:, :, 12:]
    put("dwi/dir-PA_dwi", upper.get_fdata(dtype="f4"), GTAB, upper.affine, way="j")
    assert "mostly its lower part" in results(fit)[0]


@pytest.mark.slow
def test_what_a_map_misses_is_not_moved(fit):
    scan()
    upper = nib.Nifti1Image(FIELD.astype("f4") + 10, AFFINE).slicer[:, :, 12:]
    put("fmap/fieldmap", upper.get_fdata(), None, upper.affine, Units="Hz", **LINK)
    assert "mostly its lower part" in results(fit)[0]
    assert np.abs(load(next(Path("out").rglob("*_fieldmap.nii")))[:, :, :6]).max() < 1


@pytest.mark.slow
def test_runs_that_are_falsely_stated_to_be_opposed_get_a_result_each(fit):
    scan()
    put("dwi/dir-PA_dwi", noisy(distorted(-1), 15, seed=3), GTAB, AFFINE, way="j")
    warnings, errors = results(fit)
    assert errors == [] and "failed as one scan" in warnings
    assert len(list(Path("out").rglob("*param-sh_dwimap.nii.gz"))) == 2
    again = fit(*FLAGS, "--out_fieldmap", "f.nii", "--skip_existing").succeeded()
    assert "0 fitted, 2 skipped" in again.out


@pytest.mark.slow
def test_a_repeat_of_unknown_polarity_leaves_a_still_scan_untouched(fit):
    first = scan(name="dwi/run-1_dwi", **NO_POLARITY)
    put("dwi/run-2_dwi", noisy(distorted(-1), 15, 3), GTAB, AFFINE, **NO_POLARITY)
    fit(*FLAGS, "--correct_motion", "--out_corrected", "c.nii").succeeded()
    corrected = load("out/sub-01/dwi/sub-01_run-1_desc-preproc_dwi.nii")
    assert np.all(corrected == load(first))


@pytest.mark.slow
def test_a_maps_metadata_are_an_input_to_resuming(fit):
    scan()
    sidecar = field_map(phase(), **ECHOES).with_suffix(".json")
    keys = json.loads(sidecar.read_text())
    results(fit)
    again = (*FLAGS, "--out_fieldmap", "f.nii", "--skip_existing")
    sidecar.write_text(json.dumps(keys | {"Comment": "This shapes nothing."}))
    assert "Already fitted" in fit(*again).out
    sidecar.write_text(json.dumps(keys | {"EchoTime2": 0.016}))
    assert "other JSON metadata" in fit(*again).err
    assert "1 fitted" in fit(*again, "--force").out


def real(stem, **options):
    gtab = read_gradients(OUTSIDE / f"{stem}.bval", OUTSIDE / f"{stem}.bvec")
    image = nib.load(OUTSIDE / f"{stem}.nii.gz")
    return preprocess(image, gtab, without=["motion", "axes"], **options)


@needs_outside_data
def test_a_real_map_is_confirmed_by_both_measures():
    path = OUTSIDE / "raw_heads/siemens_xa30/fieldmap/phasediff.nii.gz"
    found = real("raw_heads/siemens_xa30/dwi", fieldmap=path)
    shown = found.steps["distortion"].facts["Distortion"]["Shown"]
    assert shown == pytest.approx({"magnitude": 1, "pile-ups": 1}, abs=0.2)
    with pytest.raises(AntipodalError, match="another head"):
        real("raw_heads/dark_centre/dwi", fieldmap=path)


@needs_outside_data
def test_a_scan_is_not_corrected_twice():
    other = nib.load(OUTSIDE / "raw_heads/siemens_xa30/reverse.nii.gz")
    reverse = nib.Nifti1Image(other.dataobj[..., 0], other.affine)
    once = real("raw_heads/siemens_xa30/dwi", reverse=reverse)
    with pytest.raises(AntipodalError, match="corrected already"):
        preprocess(once.image, once.gtab, reverse=reverse, without=["motion", "axes"])


@needs_outside_data
def test_a_repeat_with_tilted_slices_is_no_reverse_image():
    other = nib.load(OUTSIDE / "raw_repeats/yaw.nii.gz")
    reverse = nib.Nifti1Image(other.dataobj[..., 0], other.affine)
    with pytest.raises(AntipodalError, match="same phase encoding"):
        real("raw_heads/dark_centre/dwi", reverse=reverse)
