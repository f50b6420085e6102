"""A refusal names its cause, and the cure that it names works."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from dipy_antipodal import (
    AntipodalError,
    OptimalAntipodalSHModel,
    antipodal_gradient_table,
)
from dipy_antipodal.io.metadata import phase_axis
from dipy_antipodal.io.sidecar import read_json
from helpers import write_scan
from scoring import scan as measure
from simulate import brain_like_volume

SHAPE = (7, 6, 6)
GTAB = antipodal_gradient_table(4, 1000)
WITH_STRAY = gradient_table(
    np.r_[GTAB.bvals, 2000], bvecs=np.r_[GTAB.bvecs, [[1, 0, 0]]]
)


def brain(name, gtab):
    tissue = brain_like_volume(np.random.default_rng(0), SHAPE)
    data = measure(tissue, gtab, 15).reshape(*SHAPE, -1).astype(np.float32)
    return write_scan(Path(name), data, gtab)


def odf_flags(header=""):
    Path("wm.txt").write_text(f"{header}3.5 0 0\n1.9 -0.7 0.1\n")
    Path("csf.txt").write_text(f"{header}3.5\n0.2\n")
    return "--out_fod", "fod.nii", "--response", "wm.txt", "csf.txt"


@pytest.mark.parametrize("kind", ["auto", "joint"])
def test_no_number_of_a_stored_prior_may_be_nan_or_infinite(fit, kind):
    scan = brain("dwi.nii", GTAB)
    fit(scan, "--smooth", kind).succeeded()
    sound = read_json(Path("sh.json"))
    prior = sound["Model"]["Parameters"]["Prior"]
    names = {name for name, value in prior.items() if type(value) in (int, float)}
    assert {"noise", "n_voxels"} <= names
    for name in names - {"version"}:
        for value in (np.nan, np.inf):
            edited = copy.deepcopy(sound)
            edited["Model"]["Parameters"]["Prior"][name] = value
            Path("edited.json").write_text(json.dumps(edited))
            run = fit(scan, "--smooth", "edited.json", "--out_dir", "again")
            run.refused("edited.json: The prior is damaged", "learn", code=2)


@pytest.mark.parametrize("name", ["fod.json", "fod_csf.json"])
def test_a_sidecar_of_all_shells_points_to_the_one_with_the_prior(fit, name):
    scan = brain("dwi.nii", GTAB)
    fit(scan, "--smooth", "joint", *odf_flags(), "--out_dir", "a").succeeded()
    fit(scan, "--smooth", f"a/{name}").refused("fibre ODF", "Give a/sh.json", code=2)
    fit(scan, "--smooth", "a/sh.json").succeeded()
    Path("a/sh.json").unlink()
    fit(scan, "--smooth", f"a/{name}").refused("fibre ODF", "such as sh.json", code=2)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_json_file_is_read_however_it_was_saved(tmp_path, encoding):
    content = {"InstitutionName": "Hôpital [Nord]", "PhaseEncodingDirection": "i-"}
    path = tmp_path / "dwi.json"
    path.write_text(json.dumps(content, ensure_ascii=False), encoding)
    if encoding == "cp1252":  # which is no valid JSON, so the accent is marked as lost
        content["InstitutionName"] = "H\ufffdpital [Nord]"
    assert read_json(path) == content
    assert phase_axis(tmp_path / "dwi.nii", None)[0] == 0


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"\x1f\x8b\x08\x00 compressed", "not a text file"),
        (b"[1, 2]", "named values"),
        (b"[" * 200_000, "not valid JSON"),
        (b"{}" + b" " * 10**7, "larger than 10 MB"),
    ],
    ids=["binary", "list", "deep", "large"],
)
def test_a_json_file_is_refused_for_its_own_fault(tmp_path, raw, cause):
    path = tmp_path / "dwi.json"
    path.write_bytes(raw)
    with pytest.raises(AntipodalError, match=f"dwi.json.*{cause}"):
        read_json(path)


@pytest.mark.parametrize("header", ["", "# Shells: 0,1000\n"])
def test_responses_that_lack_a_stray_volume_are_refused_with_the_cure(fit, header):
    scan = brain("dwi.nii", WITH_STRAY)
    flags = ("--smooth", "joint", *odf_flags(header))
    fit(scan, *flags).refused("b = 2000 (1 volume)", "use --shell 1000.")
    fit(scan, *flags, "--shell", 1000).succeeded()


def test_a_prior_that_lacks_a_stray_volume_is_refused_with_the_cure(fit):
    fit(brain("dwi.nii", GTAB), "--smooth", "joint", "--out_dir", "a").succeeded()
    scan = brain("stray.nii", WITH_STRAY)
    fit(scan, "--smooth", "a/sh.json").refused("even with --shell", "--exclude 16,")
    fit(scan, "--smooth", "a/sh.json", "--exclude", 16).succeeded()


def test_the_model_leaves_a_stray_volume_out_as_the_command_does():
    with pytest.warns(UserWarning, match="1 volume.*left out"):
        assert OptimalAntipodalSHModel(WITH_STRAY).shell == 1000
