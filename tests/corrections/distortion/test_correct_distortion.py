"""Susceptibility distortion, against a field that is known in closed form."""

import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy import ndimage

from anatomy import raw_head
from dipy_antipodal import AntipodalError, AntipodalWarning, preprocess
from dipy_antipodal.geometry.field import Field, inverse, stretches
from dipy_antipodal.geometry.splines import resample
from helpers import degrees_between, files_in, load, save, write_scan
from scoring import dice, rms
from simulate_head import AFFINE, GRID, READOUT, TO_WORLD, VOXEL, field_at
from simulated import (
    BRAIN,
    FIELD,
    GTAB,
    MAP_GRID,
    SHADING,
    TURN,
    distorted,
    gradient_echo,
    noisy,
    still_signal,
    write_head,
)

N = len(GTAB.bvals)
STATED = {"phase_direction": "j-", "readout_time": READOUT}
STILL = {"without": ["motion", "gain"]}


def scan(polarity=-1, turned=False):
    return noisy(distorted(polarity, turned), 15, seed=polarity + 1)


def image(data, affine=AFFINE):
    return nib.Nifti1Image(data, affine)


def millimetres_left(hertz):
    return rms((hertz - FIELD)[BRAIN]) * READOUT * VOXEL


def error_of(data):
    true = (still_signal() * SHADING[..., None])[BRAIN]
    return rms(data[BRAIN] - true) / rms(true)


def with_keys(path, direction=None, **keys):
    if direction:
        keys = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT} | keys
    Path(str(path).removesuffix(".nii") + ".json").write_text(json.dumps(keys))
    return path


@pytest.fixture
def dwi(fit):
    return with_keys(write_head(scan()), "j-")


@pytest.fixture
def reverse(fit):
    return with_keys(save(Path("in/reverse.nii"), scan(1)[..., 0], AFFINE), "j")


def test_one_resampling_is_the_field_and_then_the_affine(rng):
    smooth = ndimage.gaussian_filter(rng.standard_normal((20, 22, 18)), 2) + 1
    transform = np.eye(4)
    transform[:3] += rng.normal(0, 0.02, (3, 4)) * [1, 1, 1, 20]
    for axis in range(3):
        voxels = np.indices(smooth.shape).astype(float)
        hertz = 30 * np.sin(voxels[axis] / 5 + voxels[axis - 1] / 9)
        jacobian = 1 + 0.3 * np.cos(voxels[axis] / 5 + voxels[axis - 1] / 9)
        voxels[axis] += 0.05 * hertz
        places = nib.affines.apply_affine(transform, voxels.T).T
        expected = ndimage.map_coordinates(smooth, places) * jacobian
        found = resample(smooth, transform, Field(hertz, axis).shifts(0.05))
        errors = found - expected * np.linalg.det(transform)
        assert np.abs(errors[4:-4, 4:-4, 4:-4]).max() < 0.01


def test_no_field_folds_an_image_and_shifts_can_be_undone(rng):
    wild = Field(rng.normal(0, 100, (3, 20, 4)), 1)
    assert min(stretches(wild.shifts(time)).min() for time in (0.05, -0.05)) > 0.04
    shifts = Field(FIELD, 1).shifts(-READOUT)
    again = resample(still_signal()[..., 0] * SHADING, np.eye(4), inverse(shifts))
    assert rms((again - distorted(-1)[..., 0])[BRAIN]) < 0.04 * rms(again[BRAIN])


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_reverse_b0_of_a_head_that_moved_gives_the_field(polarity):
    other = 0.6 * scan(-polarity, turned=True)[..., 0]
    stated = STATED | {"phase_direction": "j" if polarity > 0 else "j-"}
    found = preprocess(image(scan(polarity)), GTAB, reverse=other, **stated, **STILL)
    assert millimetres_left(found.fieldmap.get_fdata()) < 0.4 < millimetres_left(0) / 4
    assert error_of(found.data) < 0.05 < error_of(scan(polarity)) / 1.5
    assert dice(found.mask, BRAIN) > 0.93 and found.findings == []


@pytest.mark.parametrize("order", [(1, 0, 2), (0, 2, 1)])
def test_the_axis_is_found_and_the_reverse_may_be_stored_otherwise(order):
    back = np.argsort(order)
    forward = image(scan().transpose(*order, 3), AFFINE[:, [*order, 3]])
    flipped = image(scan(1)[..., [0, 3]]).as_reoriented([[2, -1], [0, -1], [1, 1]])
    gtab = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs[:, order])
    found = preprocess(forward, gtab, reverse=flipped, frame="voxel", **STILL)
    assert error_of(found.data.transpose(*back, 3)) < 0.06
    assert "assumes a positive polarity" in found.steps["distortion"].summary
    assert millimetres_left(-found.fieldmap.get_fdata().transpose(back)) < 0.4


def test_another_echo_time_and_a_dark_slice_do_not_pass_for_distortion():
    other = scan(1)[..., 0]
    other *= (still_signal()[..., 0].max() ** -0.3) * other**0.3
    other[:, :, 20] *= 0.3
    with pytest.warns(AntipodalWarning, match="brightness in slice 20"):
        found = preprocess(image(scan()), GTAB, reverse=other, **STATED, **STILL)
    assert millimetres_left(found.fieldmap.get_fdata()) < 0.6


def test_the_command_equals_python_and_its_field_serves_as_a_map(fit, dwi, reverse):
    outputs = ("--out_corrected", "c.nii", "--out_fieldmap", "f.nii")
    command = (dwi, "--reverse", reverse, *outputs)
    assert "reverse.nii" in fit(*command, "--num_threads", 2).succeeded().out
    found = preprocess(
        nib.load(dwi), GTAB, reverse=nib.load(reverse), num_threads=1, **STILL
    )
    assert np.all(found.data == load("c.nii"))
    assert np.all(found.fieldmap.get_fdata() == load("f.nii"))
    keys = json.loads(Path("f.json").read_text())
    assert keys["Units"] == "Hz" and keys["Distortion"]["Assumed"] == []
    assert millimetres_left(load("f.nii")) < 0.4
    true = rms(FIELD[BRAIN]) * READOUT * VOXEL
    assert keys["Distortion"]["RMS"] == pytest.approx(true, rel=0.15)

    fit(dwi, "--fieldmap", "f.nii", *outputs, "--out_dir", "b").succeeded()
    assert rms((load("b/c.nii") - load("c.nii"))[BRAIN]) < 0.1
    assert "Already fitted" in fit(*command, "--skip_existing").out
    with_keys(reverse, "j", TotalReadoutTime=0.04)
    fit(*command, "--skip_existing").refused("--force")
    fit(dwi, "--reverse", reverse, "--out_sh", reverse, "--force").refused("input")


def test_a_shorter_readout_of_the_reverse_is_allowed_for(fit, dwi):
    still = still_signal()[..., 0] * SHADING
    half = resample(still, np.eye(4), inverse(Field(FIELD, 1).shifts(READOUT / 2)))
    other = save(Path("half.nii"), noisy(np.nan_to_num(half), 15), AFFINE)
    with_keys(other, "j", TotalReadoutTime=READOUT / 2)
    fit(dwi, "--reverse", other, "--out_fieldmap", "f.nii").succeeded()
    assert millimetres_left(load("f.nii")) < 0.4


@pytest.mark.slow
def test_a_whole_run_joins_the_scan_and_stands_in_for_its_pile_ups(fit, dwi):
    other = write_head(scan(1, turned=True), name="in/pa.nii")
    flags = ("--correct_motion", "--out_corrected", "c.nii", "--out_motion", "m.tsv")
    flags += ("--out_fieldmap", "f.nii")
    said = fit(dwi, "--reverse", other, *flags, "--out_report", "r.html").succeeded()
    assert "joins the scan" in said.out and "distorted differently" not in said.err
    data = load("c.nii")
    assert error_of(data[..., :N]) < 0.05 and error_of(data[..., N:]) < 0.07
    felt = GTAB.bvecs @ TO_WORLD @ TURN @ TO_WORLD
    weighted = ~GTAB.b0s_mask
    errors = degrees_between(np.loadtxt("c.bvec").T[N:][weighted], felt[weighted])
    assert errors.max() < 0.7  # of a turn by 2.8 degrees
    moved = np.genfromtxt("m.tsv", names=True)["head_displacement"]
    assert moved[:N].max() < 0.7 and moved[N:].min() > 2.3
    page = Path("r.html").read_text()
    assert "Susceptibility distortion: up to" in page and "duplicate" not in page
    again = fit(dwi, "--reverse", other, *flags, "--skip_existing").succeeded()
    assert "Wrote" not in again.out


def test_where_one_run_is_piled_up_the_other_decides():
    piled = BRAIN & (stretches(Field(FIELD, 1).shifts(-READOUT)) < 0.7)
    plain = image(scan())
    other = (image(scan(1)), GTAB)
    alone = preprocess(plain, GTAB, reverse=scan(1)[..., 0], **STATED, **STILL)
    both = preprocess(plain, GTAB, reverse=other, **STATED, **STILL)
    true = (still_signal() * SHADING[..., None])[piled]
    errors = [rms(one.data[piled, :N] - true) for one in (both, alone)]
    assert len(both.gtab.bvals) == 2 * N and errors[0] < 0.9 * errors[1]


def test_opposed_volumes_in_one_file(fit):
    bvals, bvecs = np.r_[GTAB.bvals, 0], np.r_[GTAB.bvecs, np.zeros((1, 3))]
    data = np.concatenate([scan(), scan(1)[..., :1]], axis=-1)
    path = write_head(data, gradient_table(bvals, bvecs=bvecs))
    rows = [[0, -1, 0, READOUT]] * N + [[0, 1, 0, READOUT]]
    with_keys(path, pe_scheme=rows)
    assert "pe_scheme" in fit(path, "--out_dir", "plain").succeeded().err
    flags = ("--correct_distortion", "--correct_motion", "--out_fieldmap", "f.nii")
    fit(path, *flags).succeeded()
    assert millimetres_left(load("f.nii")) < 0.4
    with_keys(path, pe_scheme=rows[1:])
    fit(path, *flags, "--force").refused("pe_scheme", f"{N + 1} volumes")


def test_a_bad_slice_is_replaced_through_the_field():
    data = scan()
    data[:, :, 11, 4] *= 0.4
    options = {"reverse": scan(1)[..., 0], **STATED, **STILL}
    found, sound = (preprocess(image(d), GTAB, **options).data for d in (data, scan()))
    at = np.s_[:, :, 11, 4]
    assert rms((found - sound)[at][BRAIN[:, :, 11]]) < 0.1 * rms(
        sound[at][BRAIN[:, :, 11]]
    )


def write_phases(folder, prefix="", two=False, **keys):
    affine, points, magnitude = gradient_echo()
    grid = MAP_GRID
    rng = np.random.default_rng(0)
    times = (0.005, 0.015)  # so far apart that the phase wraps
    waves = [
        magnitude * np.exp(1j * (1 + 2 * np.pi * time * field_at(points)))
        + rng.normal(0, 5, (len(points), 2)) @ [1, 1j]
        for time in times
    ]

    def write(name, values, **own):
        path = save(folder / f"{prefix}{name}.nii", values.reshape(grid), affine)
        return with_keys(path, **own, **keys)

    write("magnitude1", np.abs(waves[0]))
    if two:
        write("phase2", np.angle(waves[1]), EchoTime=times[1])
        return write("phase1", np.angle(waves[0]), EchoTime=times[0])
    phase = np.angle(waves[1] / waves[0]) / np.pi * 4096
    return write("phasediff", phase.round(), EchoTime1=times[0], EchoTime2=times[1])


@pytest.mark.parametrize("two", [False, True])
def test_phases_on_another_grid_are_unwrapped_and_aligned(fit, dwi, two):
    flags = (
        "--fieldmap",
        write_phases(Path("fmap"), two=two),
        "--out_fieldmap",
        "f.nii",
    )
    assert not fit(dwi, *flags).succeeded().err
    assert millimetres_left(load("f.nii")) < 0.45
    fit(dwi, *flags, "--phase_direction", "j", "--force").refused("sign", "worse")


@pytest.mark.parametrize(
    "units, per_hertz", [("rad/s", 2 * np.pi), ("T", 1 / 42.577e6)]
)
def test_a_field_in_other_units_is_converted(fit, dwi, units, per_hertz):
    field = save(Path("in/field.nii"), (FIELD * per_hertz).astype("f4"), AFFINE)
    with_keys(field, Units=units)
    fit(dwi, "--fieldmap", field, "--out_fieldmap", "f.nii").succeeded()
    assert millimetres_left(load("f.nii")) < 0.2


@pytest.mark.slow
def test_what_cannot_show_the_field_is_named(fit, dwi, reverse):
    def refused(other, words):
        with pytest.raises(AntipodalError, match=words), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            preprocess(image(scan()), GTAB, reverse=other, **STATED, **STILL)

    refused(noisy(distorted(-1)[..., 0], 15, seed=9), "same phase encoding")
    refused(raw_head(GTAB)[0][3:41, 4:50, 2:36, 0], "another head")
    refused(np.zeros(GRID), "black")
    refused(np.ones((5, 5, 5)), "NiBabel image")
    with pytest.raises(AntipodalError, match="--phase_direction and --readout_time"):
        preprocess(image(scan()), GTAB, fieldmap=FIELD)

    with_keys(reverse, "i")
    fit(dwi, "--reverse", reverse).refused("one axis", "reverse.nii has i")
    fit(dwi, "--reverse", reverse, "--readout_time", 50).refused("seconds", code=2)
    fit(dwi, "--out_fieldmap", "f.nii").refused("--reverse", code=2)
    with_keys(dwi, "j-", ShimSetting=[1, 2])
    with_keys(reverse, "j", ShimSetting=[1, 30])
    assert "another shim" in fit(dwi, "--reverse", reverse).succeeded().err


@pytest.mark.slow
def test_a_study_finds_each_scans_own_source(fit):
    def run(name, polarity, **keys):
        path = Path(f"study/{name[:6]}/dwi/{name}_dwi.nii")
        write_scan(path, scan(polarity), GTAB, AFFINE)
        with_keys(path, "j" if polarity > 0 else "j-", **keys)

    def epi(name, polarity, **keys):
        path = Path(f"study/{name[:6]}/fmap/{name}_epi.nii")
        save(path, scan(polarity)[..., 0], AFFINE)
        with_keys(path, "j" if polarity > 0 else "j-", **keys)

    run("sub-01", -1, B0FieldSource="a")
    epi("sub-01_dir-AP", -1, B0FieldIdentifier=["a"])
    epi("sub-01_dir-PA", 1, B0FieldIdentifier=["b", "a"])
    run("sub-02", -1)
    epi("sub-02_dir-PA", 1, IntendedFor="dwi/sub-02_dwi.nii")
    run("sub-03", -1)
    meant = ["bids::sub-03/dwi/sub-03_dwi.nii"]
    write_phases(Path("study/sub-03/fmap"), "sub-03_", IntendedFor=meant)
    run("sub-04_dir-AP", -1)
    run("sub-04_dir-PA", 1)
    run("sub-05", -1)
    epi("sub-05_dir-PA", 1)

    plain = fit("study", "--bids", "--out_dir", "plain").succeeded()
    assert "Add --correct_distortion" in plain.out and "sub-05_dwi" not in plain.err
    flags = ("--bids", "--correct_distortion", "--out_fieldmap", "f.nii")
    said = fit("study", *flags, "--out_dir", "out").succeeded()
    assert "taking sub-01_dir-PA_epi.nii" in said.out and "5 fitted" in said.out
    assert "sub-05_dwi.nii: Susceptibility distortion is not corrected" in said.err
    fields = [name for name in files_in(Path("out")) if name.endswith("fieldmap.nii")]
    assert [name[:6] for name in fields] == ["sub-01", "sub-02", "sub-03", "sub-04"]
    assert "dir-" not in fields[3]
    assert max(millimetres_left(load(f"out/{name}")) for name in fields) < 0.45
