"""--preset tracking, and the outputs that go beside the fibre ODFs."""

import io
import json
import pickle
import shutil
import warnings
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation

from anatomy import AFFINE, fibres, whole_head
from dipy_antipodal import (
    AntipodalError,
    AntipodalFODModel,
    AntipodalWarning,
    antipodal_gradient_table,
    preprocess,
    read_gradients,
)
from dipy_antipodal.workflows import FitAntipodalFlow
from dipy_antipodal.workflows.cli import fit_main
from dipy_antipodal.workflows.fit import make_options
from helpers import (
    ROOT,
    SMALL_64D,
    assert_close,
    degrees_between,
    files_in,
    load,
    ordinary_table,
    save,
    sidecar,
    unit,
    write_scan,
)
from scoring import rms
from simulate_head import TO_WORLD, pose
from simulated import BRAIN, SHADING, scanned, write_head

GTAB = antipodal_gradient_table(4, 2000, n_b0=2)
PRESET = ("--preset", "tracking")
LONG_FORM = (
    "--mask auto --correct_motion --correct_gain --repair --correct_axes "
    "--correct_distortion --smooth joint --spatial --n_tissues 3 --correct_bias "
    "--out_fod fod.nii.gz --out_mask mask.nii.gz"
)
GIVEN = [ROOT / f"tests/responses/small_two_shells/{t}.txt" for t in ("wm", "csf")]


@cache
def head():
    return whole_head(GTAB)


@pytest.fixture
def slab(fit):
    """Too thin to align, which also makes it quick."""
    return write_scan(Path("in/dwi.nii"), head()[:, :, 7:13], GTAB, AFFINE)


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    """The folder in which the preset has fitted a moving, shaded head, and its log."""
    folder = tmp_path_factory.mktemp("preset")
    scan = write_head(scanned(is_moving=True), name=folder / "dwi.nii")
    flags = ["--mrtrix", "--out_corrected", "c.nii", "--out_motion", "motion.tsv"]
    with redirect_stdout(io.StringIO()) as log, redirect_stderr(log):
        assert fit_main([str(scan), *PRESET, *flags, "--out_dir", str(folder)]) == 0
    return folder, log.getvalue()


@pytest.mark.slow
def test_a_moving_shaded_head_gives_what_the_long_form_gives(fit, tracked):
    folder, log = tracked
    assert f"adds {LONG_FORM}." in log and "beyond repair" not in log
    assert sidecar(folder / "sh.json")["Motion"]["Corrected"]
    long_form = [folder / "dwi.nii", *LONG_FORM.split(), "--mrtrix"]
    long_form.remove("--correct_distortion")  # for which this scan has no means
    fit(*long_form).succeeded()
    for name in ("sh", "mask", "fod", "fod_gm", "fod_csf", "fod_bias"):
        assert np.all(load(f"{name}.nii.gz") == load(folder / f"{name}.nii.gz")), name
    again = fit(*long_form, "--out_dir", folder, "--skip_existing")
    assert "Already fitted" in again.out


@pytest.mark.slow
def test_the_shading_is_taken_out_of_every_slab(tracked):
    folder, _ = tracked
    inside = load(folder / "mask.nii.gz") > 0
    total = sum(
        load(folder / f"fod{tissue}.nii.gz")[inside, 0]
        for tissue in ("", "_gm", "_csf")
    )
    assert np.quantile(total, [0.25, 0.75]) == pytest.approx(0.282, rel=0.15)
    assert np.std(np.log(load(folder / "fod_bias.nii.gz") / SHADING)[inside]) < 0.05


@pytest.mark.slow
def test_the_mask_lies_where_the_first_b0_has_the_brain(tracked):
    found = np.argwhere(load(tracked[0] / "mask.nii.gz")).mean(axis=0)
    # Over the whole scan, the head lies half a voxel from there.
    assert found == pytest.approx(np.argwhere(BRAIN).mean(axis=0), abs=0.15)


@pytest.mark.slow
def test_framewise_displacement_is_powers(tracked):
    table = np.genfromtxt(tracked[0] / "motion.tsv", names=True)
    poses = [pose(time) for time in np.linspace(0, 1, len(table))]
    shifts = np.array([shift for _, shift in poses])
    turns = Rotation.from_matrix([turn for turn, _ in poses]).as_rotvec()
    expected = np.abs(np.diff(np.c_[shifts, 50 * turns], axis=0)).sum(axis=1)
    found = table["framewise_displacement"][1:]
    assert found.argmax() == expected.argmax()
    assert found.max() == pytest.approx(expected.max(), rel=0.25)
    columns = [table[f"trans_{a}"] for a in "xyz"] + [
        50 * table[f"rot_{a}"] for a in "xyz"
    ]
    assert_close(found, np.abs(np.diff(columns)).sum(axis=0), 1e-4)


@pytest.mark.slow
def test_python_gives_the_presets_scan_mask_and_odfs(tracked):
    folder, log = tracked
    image = nib.load(folder / "dwi.nii")
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        scan = preprocess(image, gtab)
    assert [str(one.message) for one in said] == scan.findings
    assert all(finding in log for finding in scan.findings)
    ran = [step for step in scan.steps.values() if step.status != "left out"]
    assert all(step.summary.splitlines()[-1] in log for step in ran)
    assert_close(scan.data, load(folder / "c.nii"), 1e-5)
    assert_close(scan.gtab.bvecs, np.loadtxt(folder / "c.bvec").T, 1e-5)
    assert scan.mask.dtype == bool and np.all(scan.mask == load(folder / "mask.nii.gz"))

    in_world = gradient_table(scan.gtab.bvals, bvecs=scan.gtab.bvecs @ TO_WORLD)
    options = {"n_tissues": 3, "correct_bias": True, "smooth": "joint", "spatial": True}
    model = AntipodalFODModel(in_world, sh_basis="tournier07", **options)
    expected = load(folder / "fod.nii.gz")
    found = model.fit(scan.image, scan.mask).shm_coeff
    assert rms(found - expected) < 1e-3 * rms(expected)
    assert pickle.loads(pickle.dumps(scan)).steps == scan.steps


def test_python_takes_a_mask_leaves_steps_out_and_checks_the_axes():
    flipped = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs * [1, -1, 1])
    mine = fibres()[1]
    with pytest.warns(AntipodalWarning, match="the table was mended"):
        scan = preprocess(
            nib.Nifti1Image(head(), AFFINE), flipped, without="motion", mask=mine
        )
    assert {"mask", "motion"}.isdisjoint(scan.steps) and np.all(scan.mask == mine)
    assert_close(np.abs(np.sum(scan.gtab.bvecs * GTAB.bvecs, 1)), GTAB.bvals > 0)
    assert np.all(scan.data == head()) and not np.shares_memory(scan.data, head())
    with pytest.raises(AntipodalError, match="without must be one of mask, gain"):
        preprocess(head(), GTAB, without=["bias"])


@pytest.mark.slow
@pytest.mark.parametrize("output", [(), ("--out_motion", "motion.tsv")])
def test_an_alignment_that_does_not_settle_is_left_out(fit, output):
    quick = (SMALL_64D[0], *PRESET, "--smooth", 0, "--out_corrected", "c.nii", *output)
    said = fit(*quick).succeeded().err
    assert "leaves out --correct_motion" in said and "did not settle" in said
    assert_close(np.loadtxt("c.bvec")[:, 1:].T, ordinary_table().bvecs[1:], 1e-4)
    assert not sidecar("sh.json")["Settings"]["correct_motion"]
    assert "Already fitted" in fit(*quick, "--skip_existing").out
    insisting = (*quick, "--correct_motion", "--skip_existing")
    fit(*insisting).refused("another --correct_motion", "--force")
    fit(*insisting, "--force").succeeded()
    assert sidecar("sh.json")["Motion"]["Corrected"]


@pytest.mark.slow
def test_a_sidecar_of_0_4_0_that_claims_a_motion_it_left_out_is_seen_through(fit):
    quick = (SMALL_64D[0], *PRESET, "--smooth", 0, "--skip_existing")
    quick += ("--without", "distortion")
    fit(*quick).succeeded()
    old = sidecar("sh.json")
    del old["Steps"]
    old["Settings"]["correct_motion"] = True
    Path("sh.json").write_text(json.dumps(old))
    assert "Already fitted" in fit(*quick).out
    fit(*quick, "--correct_motion").refused("another --correct_motion")


def test_it_mends_a_flipped_table(fit):
    flipped = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs * [1, -1, 1])
    write_scan(Path("dwi.nii"), head(), flipped, AFFINE)
    run = fit("dwi.nii", *PRESET, "--smooth", 0, "--without", "motion", "gain")
    assert "became (x, -y, z)" in run.succeeded().err
    assert "leaves out --spatial" in run.out and "add --mrtrix" in run.out


def test_the_help_spells_it_out(fit):
    assert LONG_FORM in " ".join(fit("--help").out.split())


@pytest.mark.parametrize(
    "given, changed",
    [
        ({"smooth": "0"}, {"smooth": 0, "spatial": False}),
        ({"n_tissues": 1}, {"n_tissues": 1, "correct_bias": False}),
        ({"correct_motion": False}, {"correct_motion": False}),
        ({"without": ["gain", "mask"]}, {"correct_gain": False, "mask": None}),
        ({"response": GIVEN}, {"n_tissues": None}),
        ({"response": GIVEN[:1]}, {"n_tissues": None, "correct_bias": False}),
    ],
)
def test_the_users_own_options_win(given, changed):
    usual = make_options(["dwi.nii"], preset="tracking").record()
    found = make_options(["dwi.nii"], preset="tracking", **given).record()
    assert found | {"response": None} == usual | changed


def test_a_step_that_the_scan_cannot_support_is_left_out(fit, slab):
    said = fit(slab, *PRESET, "--without", "spatial").succeeded().err
    assert "leaves out --correct_motion" in said
    settings = sidecar("fod.json")["Settings"]
    assert not settings["correct_motion"] and settings["correct_bias"]
    fit(slab, *PRESET, "--correct_motion", "--force").refused("cannot be found")
    fit(slab, "--without", "bias").refused("--preset", code=2)


def test_the_users_own_mask_is_kept(fit, slab):
    save(Path("mask.nii.gz"), 7 * fibres()[1][:, :, 7:13].astype("u1"), AFFINE)
    fit(slab, *PRESET, "--mask", "mask.nii.gz", "--smooth", 0).succeeded()
    assert load("mask.nii.gz").max() == 7


def test_dipys_command_line_does_not_undo_it(slab):
    switches = make_options([slab]).declared()
    unset = {
        o.name: False for o in switches if o.default is False and o.name != "force"
    }
    FitAntipodalFlow().run(slab, preset="tracking", smooth=0, **unset)
    assert sidecar("fod.json")["Settings"]["correct_bias"]


def test_bids_names_and_keys(fit, slab):
    folder = Path("study/sub-01/dwi")
    folder.mkdir(parents=True)
    for file in slab.parent.iterdir():
        shutil.copy(file, folder / f"sub-01_{file.name}")
    flags = ("--smooth", 0, "--out_peaks", "peaks.nii.gz", "--out_dir", "out")
    fit("study", "--bids", *PRESET, *flags).succeeded()
    stem = "out/sub-01/dwi/sub-01_model-antipodal_param-{}_dwimap.json"
    assert any(name.endswith("_mask.nii.gz") for name in files_in(Path("out")))
    assert sidecar(stem.format("bias"))["Quantity"] == "bias"
    assert sidecar(stem.format("peaks"))["OrientationEncoding"]["Type"] == "3vector"
    for tissue, degree in (("fod", 8), ("gm", 0), ("csf", 0)):
        keys = sidecar(stem.format(tissue))
        assert keys["OrientationEncoding"]["SphericalHarmonicDegree"] == degree
        assert keys["NonNegativity"] == "constrained"
        shape = np.shape(keys["ResponseFunction"]["Coefficients"])
        assert shape == (2, degree // 2 + 1)


@pytest.mark.parametrize("frame", ["world", "voxel"])
def test_peaks_are_in_the_chosen_frame(fit, slab, frame):
    flags = ("--sh_frame", frame, "--mask", "auto", "--out_peaks", "peaks.nii")
    fit(slab, *flags).succeeded()
    assert not Path("fod.nii.gz").exists()
    true = fibres()[0][:, :, 7:13]
    bundles = true.any(axis=-1)
    peaks = load("peaks.nii")
    found = unit(peaks[bundles, :3])
    if frame == "voxel":
        found = found @ unit(AFFINE[:3, :3].T)
    assert np.nanmedian(degrees_between(found, true[bundles])) < 5
    assert peaks.shape[3] == 9 and np.isnan(peaks[0, 0, 0]).all()
    assert_close(nib.load("peaks.nii").affine, AFFINE)


@pytest.mark.slow
def test_the_report_shows_one_tissue(fit, slab):
    flags = ("--n_tissues", 1, "--out_fod", "fod.nii", "--out_report", "r.html")
    fit(slab, *flags).succeeded()
    assert np.loadtxt("fod_response_wm.txt").shape == (6,)
    assert "Fibre ODFs" in Path("r.html").read_text()


def test_without_a_brain_the_whole_image_is_fitted(fit, scan):
    Path("wm.txt").write_text("1.7e-3 3e-4 3e-4 100")
    Path("csf.txt").write_text("3e-3 3e-3 3e-3 300")
    said = fit(scan, *PRESET, "--response", "wm.txt", "csf.txt").succeeded()
    assert "fits the whole image" in said.err and "Found the brain" not in said.out
    assert "bias field cannot be found" in said.err
    assert load("mask.nii.gz").all() and (load("fod_bias.nii.gz") == 1).all()
    fit(scan, *PRESET, "--mask", "auto", "--force").refused("No brain")
