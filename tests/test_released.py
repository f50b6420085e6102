"""Open what each release stored, as store_release.py recorded it.

The latest one's commands also give its results again, with the changelog's steps.
"""

import json
import os
import pickle
import pickletools
import re
import shutil
from itertools import takewhile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import dipy_antipodal
from dipy_antipodal import (
    AntipodalScheme,
    JointPrior,
    correct_motion,
    forward_sht,
    read_gradients,
)
from dipy_antipodal.estimators.joint import estimator
from helpers import ROOT, assert_close, files_in, load
from scoring import dice, rms
from store_release import RAW, SCAN

RELEASES = sorted((ROOT / "tests/stored").glob("release-*"))
COMMANDS = {
    f"{release.name}/{name}": (release, name, line.split())
    for release in RELEASES
    for name, line in json.loads((release / "commands.json").read_text()).items()
}
STUDY = "release-0.5.0/derivatives"
LATEST = [name for name in COMMANDS if name.startswith(RELEASES[-1].name)]
# 0.5.0 took some slices at the brain's cap for bad ones, and aligned without them.
MOVING = [name for name in LATEST if f"{RAW}.nii.gz" in COMMANDS[name][-1]]
# A large step of gain is now measured twice, which brings it nearer to the truth.
CHANGED = [STUDY, "release-0.5.0/gain"]
STILL = [name for name in LATEST if name not in [*MOVING, *CHANGED]]
PICKLES = [path for release in RELEASES for path in sorted(release.glob("*.pickle"))]
FOD_FITS = [path for path in PICKLES if path.stem.startswith("fod")]
FITS = [path for path in PICKLES if path.stem in ("plain", "learnt", "joint", "csa")]


# A learnt array is compared by its effect, since its last bits may differ. And 0.5.0
# said "Corrected" of every correction that was asked for.
VARYING = {"Version", "Path", "Outputs", "Warnings", "float32", "Corrected"}
VARYING |= {"fod_version"}


@pytest.fixture(params=COMMANDS)
def released(request, fit, tmp_path):
    """A command line and the folder of its results, with the times that git drops."""
    release, name, arguments = COMMANDS[request.param]
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    for sidecar in Path("results").rglob("*.json"):
        for record in json.loads(sidecar.read_text()).get("Inputs", {}).values():
            if "Modified" in record:
                os.utime(record["Path"], (record["Modified"],) * 2)
    return upgraded(arguments), Path("results", name)


UPGRADES = ("--sh_frame", "--without")


def upgraded(arguments):
    """Take the changelog's steps that keep the defaults from before 0.6.0."""
    if not {"--mrtrix", "--sh_frame"} & set(arguments):
        arguments = [*arguments, "--sh_frame", "bvec"]
    if "--preset" in arguments:
        arguments = [*arguments, "--without", "axes", "repair", "distortion"]
    return arguments


def assert_holds(new, old, where=""):
    """Everything in the old JSON value is in the new one."""
    if isinstance(old, dict):
        for key in old.keys() - VARYING:
            assert_holds(new[key], old[key], f"{where}/{key}")
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item, where)
    else:
        assert new == (pytest.approx(old, 1e-5) if type(old) is float else old), where


def with_record(path):
    """Read a sidecar, with what only its scan's main one holds now."""
    content = json.loads(path.read_text())
    if "Record" not in content:
        return content
    record = json.loads((path.parent / content["Record"]).read_text())
    prior = record["Model"]["Parameters"].get("Prior")
    content["Model"]["Parameters"].setdefault("Prior", prior)
    return record | content


@pytest.mark.parametrize("released", STILL, indirect=True)
def test_command_lines_give_the_same_files(fit, released, monkeypatch):
    arguments, folder = released
    if "joint" in arguments:  # what it learns afresh may change
        stored = json.loads((folder / "sh.json").read_text())["Model"]["Parameters"]
        prior = JointPrior.from_json(stored["Prior"])
        monkeypatch.setattr(estimator, "learn_joint_prior", lambda *_, **__: prior)
    fit(*arguments, "--out_dir", "new").succeeded()
    added = set(files_in(Path("new"))) - set(files_in(folder))
    assert not [file for file in added if ".nii" in file]
    for file in files_in(folder):
        new, old = Path("new", file), folder / file
        if old.suffix == ".json":
            assert_holds(with_record(new), json.loads(old.read_text()))
        elif ".nii" in file:
            assert nib.load(new).header == nib.load(old).header
            if "fod_joint" in folder.name:  # which is held up in fewer directions now
                assert rms(load(new) - load(old)) < 0.08 * rms(load(old)) + 1e-5
            else:
                assert_close(load(new), load(old), 1e-5)
        elif "response" in file:
            assert_close(np.loadtxt(new), np.loadtxt(old))
        elif file != ".bidsignore":  # a summary may have more columns
            lines = old.read_text().replace(f"{folder}/", "new/").splitlines()
            for now, before in zip(new.read_text().splitlines(), lines, strict=True):
                assert f"{now}\t".startswith(f"{before}\t")


@pytest.mark.slow
@pytest.mark.parametrize("released", MOVING, indirect=True)
def test_a_moving_head_gives_files_of_the_same_form(fit, released):
    arguments, folder = released
    if "repair" in arguments:  # 0.5.0 did repair a head that moved
        arguments.remove("repair")
    fit(*arguments, "--out_dir", "new").succeeded()
    added = {"corrected.b", "motion_excitations.tsv"}
    assert set(files_in(Path("new"))) - added == set(files_in(folder))
    inside = load(folder / "mask.nii.gz") > 0
    assert dice(load("new/mask.nii.gz") > 0, inside) > 0.99
    for old in folder.iterdir():
        new = Path("new", old.name)
        if old.suffix == ".json":
            now, before = with_record(new), json.loads(old.read_text())
            assert_holds(now["Settings"] | {"repair": False}, before["Settings"])
            assert_holds(now["Quality"]["Gain"], before["Quality"]["Gain"])
            assert {
                key.split("/")[-1] for key in keys_in(before) - keys_in(now)
            } <= VARYING
        elif ".nii" in old.name:
            assert nib.load(new).header == nib.load(old).header
            if old.name in ("sh.nii.gz", "corrected.nii.gz"):
                now, before = load(new)[inside], load(old)[inside]
                assert rms(now - before) < 0.04 * rms(before), old
        else:
            words = [re.findall("[a-z_]{2,}", path.read_text()) for path in (new, old)]
            assert [word for word in words[0] if "within" not in word] == words[1]
            assert len(np.genfromtxt(new)) == len(np.genfromtxt(old))


def keys_in(value):
    """Name the keys of a JSON object, at any depth."""
    if not isinstance(value, dict):
        return set()
    inner = {f"{key}/{name}" for key in value for name in keys_in(value[key])}
    return set(value) | inner


@pytest.mark.parametrize("released", sorted(COMMANDS.keys() - {STUDY}), indirect=True)
def test_resuming_recognises_the_results(fit, released):
    arguments, folder = released
    before = {path: path.read_bytes() for path in folder.rglob("*.nii*")}
    arguments = [*arguments, "--out_dir", folder, "--skip_existing"]
    assert "Already fitted" in fit(*arguments, "--log_level", "INFO").succeeded().out
    assert {path: path.read_bytes() for path in before} == before
    assert "another --b0_threshold" in fit(*arguments, "--b0_threshold", 9).err


@pytest.mark.parametrize(
    "released, cause",
    [
        ("release-0.5.0/plain", "whose default frame was bvec"),
        ("release-0.1.0/bids", "whose default frame was bvec"),
        ("release-0.5.0/preset", "whose presets neither repaired"),
        (STUDY, "whose presets neither repaired"),
    ],
    indirect=["released"],
)
def test_resuming_does_not_mix_old_defaults_with_new(fit, released, cause):
    arguments, folder = released
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    as_released = takewhile(lambda word: word not in UPGRADES, arguments)
    run = fit(*as_released, "--out_dir", folder, "--skip_existing")
    run.refused(cause, "--force")
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


@pytest.mark.slow
@pytest.mark.parametrize("released", [STUDY], indirect=True)
def test_a_new_participant_does_not_join_an_old_study_until_it_is_redone(fit, released):
    _, folder = released
    for old in Path("heads/sub-01/dwi").iterdir():
        new = Path(str(old).replace("sub-01", "sub-02"))
        new.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(old, new)
    command = ("heads", "--bids", "--preset", "study", "--out_dir", folder)
    only_new = (*command, "--participant_label", "02", "--smooth", 0)
    fit(*only_new, "--skip_existing").refused("cannot be pooled", "sub-01", "--force")
    assert "Fit those again" in fit(*only_new, "--force").succeeded().err


@pytest.mark.filterwarnings("ignore:The prior does not suit")
@pytest.mark.parametrize("path", FITS, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_pickled_fits_and_models_still_work(path):
    fit, predicted = pickle.loads(path.read_bytes())
    known = np.isfinite(predicted[0, 0, 0])
    assert known.all() == (path.stem == "joint")
    again = fit.model.fit(load(path.parent / f"{SCAN}.nii.gz"))
    for found in (fit, again, pickle.loads(pickle.dumps(fit))):
        assert_close(found.predict()[..., known], predicted[..., known])
        assert_close(found[1].gfa, fit.gfa[1])
        assert_close(found.odf_coeff, again.odf_coeff)
        assert (found.prior is None) == (path.stem in ("plain", "csa"))
    method = {"joint": "joint", "csa": "least_squares"}.get(path.stem, "rings")
    assert (fit.model.method, fit.model.shell) == (method, 1000)
    if path.stem == "joint":
        assert_close(fit.for_shell(3000).shm_coeff, again.for_shell(3000).shm_coeff)


@pytest.mark.filterwarnings("ignore:The prior does not suit")
@pytest.mark.parametrize("path", FOD_FITS, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_pickled_fibre_odfs_and_their_models_still_work(path):
    fit, predicted = pickle.loads(path.read_bytes())
    again = fit.model.fit(load(path.parent / f"{SCAN}.nii.gz"))
    assert_close(fit.response.wm, np.loadtxt(path.parent / "wm.txt"))
    fits = [fit, pickle.loads(pickle.dumps(fit)), again]
    if path.stem == "fod_joint":  # whose model finds today's ODFs
        assert_close(fits.pop().predict(), predicted, 0.05)
    for found in fits:
        assert_close(found.predict(), predicted, 1e-4)
        assert_close(found[1].shm_coeff, fit.shm_coeff[1], 1e-4)
        # In one release's pickle both are nearly 0, and so mostly rounding.
        atol = max(1e-4 * np.max([fit.gm, fit.csf]), 1e-7)
        np.testing.assert_allclose([found.gm, found.csf], [fit.gm, fit.csf], 0, atol)
        assert found.bias is None and "WM, GM, CSF" in repr(found.model)
        assert (found.prior is None) == (path.stem == "fod")


@pytest.mark.filterwarnings("ignore::dipy_antipodal.AntipodalWarning")
@pytest.mark.parametrize("release", RELEASES[3:], ids=lambda release: release.name)
def test_a_pickled_corrected_scan_is_what_is_found_today(release):
    stored = pickle.loads((release / "corrected.pickle").read_bytes())
    gtab = read_gradients(release / f"{RAW}.bval", release / f"{RAW}.bvec")
    today = correct_motion(nib.load(release / f"{RAW}.nii.gz"), gtab)
    for found in (stored, pickle.loads(pickle.dumps(stored))):
        assert found.resampled and found.phase_axis == today.phase_axis
        assert "shape (19, 23, 17, 18)" in repr(found)
        assert rms(found.data - today.data) < 0.07 * rms(found.data)  # it was blurred
        assert_close(found.image.affine, today.image.affine)
        assert_close(found.gtab.bvecs, today.gtab.bvecs, 1e-3)
        assert_close(found.transforms, today.transforms, 0.01)
        assert_close(found.displacements, today.displacements, 0.01)


def test_a_pickled_preprocessed_scan_opens_whole():
    release = ROOT / "tests/stored/release-0.5.0"
    stored = pickle.loads((release / "preprocessed.pickle").read_bytes())
    stem = release / "results/derivatives/sub-01/{}/sub-01_desc-{}"
    scan, mask = (str(stem).format("dwi", end) for end in ("preproc_dwi", "brain_mask"))
    field = str(stem).format("fmap", "preproc_fieldmap.nii.gz")
    for found in (stored, pickle.loads(pickle.dumps(stored))):
        assert_close(found.data, load(f"{scan}.nii.gz"), 1e-4)
        assert_close(found.gtab.bvecs, np.loadtxt(f"{scan}.bvec").T, 1e-4)
        assert np.all(found.mask == load(f"{mask}.nii.gz"))
        assert_close(found.fieldmap.get_fdata(), load(field), 1e-4)
        assert found.steps["distortion"].status == "corrected"
        assert "2 findings" in repr(found)


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda release: release.name)
def test_a_pickled_scheme_still_transforms(release):
    scheme = pickle.loads((release / "scheme.pickle").read_bytes())
    fresh, samples = AntipodalScheme(4, placement="paper"), np.arange(15.0)
    assert repr(scheme) == repr(fresh)
    assert_close(forward_sht(samples, scheme), forward_sht(samples, fresh))


def test_new_pickles_name_only_public_classes():
    named = set()
    for path in FITS + FOD_FITS:
        fit = pickle.loads(path.read_bytes())[0]
        fit.model.label = "a user's own"
        pickled = pickle.dumps((fit, AntipodalScheme(2)))
        assert pickle.loads(pickled)[0].model.label == "a user's own"
        named |= {value for _, value, _ in pickletools.genops(pickled)}
    ours = {name for name in named if str(name).startswith("dipy_antipodal")}
    assert len(ours) == 8
    assert ours <= {f"dipy_antipodal:{name}" for name in dipy_antipodal.__all__}
