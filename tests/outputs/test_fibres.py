"""--out_fod, proved with the tools that read it."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.direction import DeterministicMaximumDirectionGetter, peaks_from_model
from dipy.reconst.dti import TensorModel
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.utils import seeds_from_mask
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow
from scipy.spatial.transform import Rotation

from anatomy import AFFINE, dimmed, fibres, whole_head
from dipy_antipodal import AntipodalFODModel, antipodal_gradient_table, read_gradients
from helpers import (
    assert_close,
    degrees_between,
    files_in,
    load,
    needs_mrtrix,
    program,
    save,
    write_scan,
)

TWO = antipodal_gradient_table([4, 4], [1000, 3000], n_b0=2)
ONE = antipodal_gradient_table(4, 2000, n_b0=2)
SMALL = np.s_[5:21, 6:22, 6:14]
FOD = ("--out_fod", "fod.nii.gz")
RESPONSES = [f"fod_response_{tissue}.txt" for tissue in ("wm", "gm", "csf")]
GRID = (22, 22, 22)


def oblique_head(handedness):
    turn = Rotation.from_euler("zyx", [35, -25, 20], degrees=True).as_matrix()
    affine = nib.affines.from_matvec(turn * [2.3 * handedness, 2.3, 2.3], [5, -8, 3])
    write_scan(Path("dwi.nii"), whole_head(TWO, affine, GRID), TWO, affine)
    directions, inside = fibres(affine, GRID)
    save(Path("mask.nii"), inside.astype("u1"), affine)
    save(Path("bundles.nii"), directions.any(axis=-1).astype("u1"), affine)
    return affine, directions


def assert_follows(streamlines, affine, directions, most_degrees=15):
    """The steps of long streamlines, in the world, run along the true fibres."""
    long = [line for line in streamlines if len(line) > 15]
    assert len(long) > 50
    steps = np.vstack([np.diff(line, axis=0) for line in long])
    points = np.vstack([line[1:] for line in long])
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(affine), points)).astype(
        int
    )
    true = directions[tuple(np.clip(voxels, 0, GRID[0] - 1).T)]
    known = true.any(axis=1)
    assert np.median(degrees_between(steps[known], true[known])) < most_degrees


@pytest.mark.slow
@needs_mrtrix
@pytest.mark.parametrize(
    "handedness, flags", [(1, ()), (-1, ("--smooth", "joint", "--spatial"))]
)
def test_mrtrix_tracks_normalises_and_sifts(handedness, flags, fit):
    affine, directions = oblique_head(handedness)
    fit("dwi.nii", "--mrtrix", *FOD, *flags).succeeded()
    for line in (
        "tckgen fod.nii.gz t.tck -seed_image bundles.nii -mask mask.nii -select 150",
        "tcksift2 t.tck fod.nii.gz weights.txt",
        "mtnormalise fod.nii.gz wm.nii fod_gm.nii.gz gm.nii fod_csf.nii.gz csf.nii "
        "-mask mask.nii -order 0",
        "fod2fixel fod.nii.gz fixels -mask bundles.nii -maxnum 1",
        "fixel2peaks fixels peaks.nii",
    ):
        program(*line.split(), "-quiet")
    assert_follows(nib.streamlines.load("t.tck").streamlines, affine, directions)
    assert np.loadtxt("weights.txt").mean() > 0.1
    total = load("wm.nii")[..., 0] + load("gm.nii")[..., 0] + load("csf.nii")[..., 0]
    assert np.median(total[load("mask.nii") > 0]) == pytest.approx(0.282, rel=0.15)
    bundles = directions.any(axis=-1)
    found = load("peaks.nii")[bundles]
    found /= np.linalg.norm(found, axis=1, keepdims=True)
    assert degrees_between(found, directions[bundles]).max() < 10


@pytest.mark.parametrize("handedness", [1, -1])
def test_dipy_tracks(handedness, fit):
    affine, directions = oblique_head(handedness)
    fit("dwi.nii", "--sh_frame", "voxel", "--mask", "bundles.nii", *FOD).succeeded()
    bundles = directions.any(axis=-1)
    getter = DeterministicMaximumDirectionGetter.from_shcoeff(
        np.array(load("fod.nii.gz")), max_angle=30, sphere=default_sphere
    )
    seeds, stop = (
        seeds_from_mask(bundles, affine)[::10],
        BinaryStoppingCriterion(bundles),
    )
    assert_follows(LocalTracking(getter, stop, seeds, affine, 1.0), affine, directions)


@pytest.mark.parametrize("handedness, flags", [(1, ()), (-1, ("--mrtrix",))])
def test_dipy_track_takes_the_pam5_file(handedness, flags, fit):
    affine, directions = oblique_head(handedness)
    command = ("dwi.nii", "--mask", "bundles.nii", "--out_fod", "fod.pam5", *flags)
    assert "astray" not in fit(*command).succeeded().err
    bundles = directions.any(axis=-1)
    seeds = bundles & (np.arange(bundles.size).reshape(GRID) % 7 == 0)
    save(Path("seeds.nii"), seeds.astype("u1"), affine)
    for method, most_degrees in (("det", 8), ("prob", 20)):  # which samples the lobe
        LocalFiberTrackingPAMFlow().run(
            *("fod.pam5", "bundles.nii", "seeds.nii"),
            use_binary_mask=True,
            tracking_method=method,
            out_tractogram=f"{method}.trk",
        )
        assert_follows(
            nib.streamlines.load(f"{method}.trk").streamlines,
            affine,
            directions,
            most_degrees,
        )
    assert "Already fitted" in fit(*command, "--skip_existing").out


def test_a_fits_own_peaks_are_those_of_peaks_from_model():
    data = whole_head(ONE)[8:14, 8:14, 9:11]
    model = AntipodalFODModel(ONE, ([1.7e-3, 3e-4, 3e-4], 1000))
    ours = model.fit(data).peaks(default_sphere, 0.4, 20)
    theirs = peaks_from_model(model, data, default_sphere, 0.4, 20)
    assert type(ours) is type(theirs)
    assert np.mean(ours.peak_indices == theirs.peak_indices) > 0.98
    assert_close(ours.peak_values[..., 0], theirs.peak_values[..., 0], 0.02)
    assert_close(ours.qa[..., 0], theirs.qa[..., 0], 0.02)


@pytest.fixture
def small(fit):
    return write_scan(Path("dwi.nii"), whole_head(TWO)[SMALL], TWO, AFFINE)


def test_the_files_hold_what_the_model_gives_and_can_be_given_back(fit, small):
    assert fit(small, *FOD, "--out_dir", "a", "--normalize").succeeded().err == ""
    images = ["fod", "fod_csf", "fod_gm", "sh_b1000", "sh_b3000"]
    expected = [name + ending for name in images for ending in (".json", ".nii.gz")]
    assert files_in(Path("a")) == sorted(expected + RESPONSES)
    given = [f"a/{name}" for name in RESPONSES]
    found = AntipodalFODModel(TWO, given).fit(nib.load(small))
    assert_close(load("a/fod.nii.gz"), found.shm_coeff, 1e-3)
    assert_close(load("a/fod_gm.nii.gz")[..., 0], found.gm, 1e-3)
    assert_close(load("a/fod_csf.nii.gz")[..., 0], found.csf, 1e-3)
    sidecar = json.loads(Path("a/fod.json").read_text())
    assert (sidecar["Quantity"], sidecar["Basis"]) == ("fod", "descoteaux07_legacy")
    assert (
        sidecar["Model"]["Parameters"]["Response"]["wm"]
        == np.loadtxt(given[0])[:, :5].tolist()
    )

    again = (small, *FOD, "--out_dir", "b", "--skip_existing")
    fit(*again, "--num_threads", 1, "--response", *given).succeeded()
    assert_close(load("b/fod.nii.gz"), load("a/fod.nii.gz"), 1e-3)
    assert "Already fitted" in fit(*again, "--response", *given).out
    fit(*again, "--response", given[0], given[2]).refused("another --response")
    fit(small, *FOD, "--out_dir", "a", "--force", "--response", *given).refused("input")
    fit(small, *FOD, "--response", *given[::-1]).refused(given[2], "order", code=2)
    fit(small, "--response", *given).refused("--out_fod", code=2)


@pytest.mark.slow
def test_a_bids_study_with_one_shell(fit):
    for subject in ("01", "02"):
        path = Path(f"study/sub-{subject}/dwi/sub-{subject}_dwi.nii")
        write_scan(path, whole_head(ONE, seed=int(subject))[SMALL], ONE, AFFINE)
    fit("study", "--bids", *FOD, "--out_dir", "o", "--out_report", "r.html").succeeded()
    names = {name.split("antipodal_")[1] for name in files_in(Path("o/sub-02"))}
    assert {n for n in names if "json" not in n and "-sh_" not in n} == {
        "param-fod_dwimap.nii.gz",
        "param-csf_dwimap.nii.gz",
        "param-responsewm_dwimap.txt",
        "param-responsecsf_dwimap.txt",
        "report.html",
    }
    page = next(Path("o/sub-02").rglob("*.html")).read_text()
    assert all(
        words in page for words in ("The responses", "voxels that gave", "densities")
    )


def test_repair_reaches_the_odfs(fit, small):
    shutil.copy(small, "sound.nii")
    save(small, dimmed(load("sound.nii"), [(5, 4)], 0.2), AFFINE)

    def odf(name, *flags):
        flags += ("--smooth", "auto", "--force")
        fit(name, "dwi.bval", "dwi.bvec", *FOD, *flags).succeeded()
        return load("fod.nii.gz")[:, :, 4]

    sound = odf("sound.nii")
    assert np.std(odf(small, "--repair") - sound) < 0.5 * np.std(odf(small) - sound)


def test_a_dense_table_gives_the_same_tensor(fit, small):
    fit("--dwi_table", "dense", small, "--mrtrix", "--out_dwi", "dense.nii").succeeded()
    dense = read_gradients("dense.bval", "dense.bvec")
    assert np.unique(dense.bvals, return_counts=True)[1].tolist() == [1, 60, 60]
    bundles = fibres()[0][SMALL].any(axis=-1)
    ours, theirs = (
        TensorModel(gtab).fit(load(name)[bundles]).evecs[..., 0]
        for gtab, name in ((dense, "dense.nii"), (TWO, small))
    )
    assert np.median(degrees_between(ours, theirs)) < 3
