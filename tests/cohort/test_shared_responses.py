"""One set of responses for a study, however its scans arrive."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from anatomy import AFFINE, whole_head
from dipy_antipodal import TissueResponse, antipodal_gradient_table
from dipy_antipodal.cohort import batch
from dipy_antipodal.cohort.shared_responses import mean_response
from dipy_antipodal.corrections.motion import align_volumes
from helpers import assert_close, load, sidecar, write_scan
from scoring import rms

GTAB = antipodal_gradient_table(4, 1500, n_b0=2)
SHARING = ("--out_fod", "fod.nii", "--share_responses", "--out_dir", "o")
COMMAND = ("in/*/dwi.nii", *SHARING, "--out_corrected", "c.nii", "--correct_motion")


def add(name, power, **keys):
    """Write a head whose diffusivities are `power` times the usual."""
    data = np.abs(whole_head(GTAB))
    b0 = data[..., GTAB.b0s_mask].mean(axis=-1, keepdims=True)
    data = b0 * np.minimum(data / b0, 2) ** power
    write_scan(Path("in", name, "dwi.nii"), data.astype("f4"), GTAB, AFFINE)
    Path("in", name, "dwi.json").write_text(json.dumps(keys))


def response(folder):
    return np.loadtxt(f"{folder}/fod_response_wm.txt")


def test_a_bright_scan_counts_no_more_than_a_dim_one():
    one = TissueResponse([[4.0, 0], [1, -0.2]], csf=[8, 0.1])
    other = TissueResponse([[400.0, 0], [100, -40]], csf=[1200, 10])
    mean = mean_response([one, other])
    assert_close(mean.wm, [[40, 0], [10, -3]])
    assert_close(mean.csf, [100, 1])


@pytest.mark.slow
def test_scans_share_the_mean_and_later_ones_change_nothing(fit, monkeypatch):
    add("a", 0.9, EchoTime=0.08)
    add("b", 1.1, EchoTime=0.081)
    add("other", 1.0, EchoTime=0.12)
    found = []
    find = align_volumes._find_in_each_direction
    monkeypatch.setattr(
        align_volumes, "_find_in_each_direction", lambda *a: found.append(1) or find(*a)
    )
    fit(*COMMAND).succeeded()
    assert len(found) == 3
    stored = np.loadtxt("o/response_b1500_wm.txt")
    assert np.all(response("o/a") == stored) and np.all(response("o/b") == stored)
    assert np.all(response("o/other") == np.loadtxt("o/response_b1500_2_wm.txt"))

    own = ("--out_fod", "fod.nii", "--correct_motion")
    for name in "ab":
        fit(f"in/{name}/dwi.nii", *own, "--out_dir", name).succeeded()
    assert response("a")[1, 0] > stored[1, 0] > response("b")[1, 0]
    assert_close(stored, (response("a") + response("b")) / 2, 0.01)
    given = ("--response", "o/response_b1500_wm.txt", "o/response_b1500_csf.txt")
    fit("in/a/dwi.nii", *own, *given).succeeded()
    assert_close(load("o/a/fod.nii"), load("fod.nii"), 1e-3)

    before = {path: path.read_bytes() for path in Path("o").glob("[abr]*/*.*")}
    add("c", 1.2, EchoTime=0.08)
    said = fit(*COMMAND, "--skip_existing").succeeded().out
    assert "1 fitted, 3 skipped" in said and "Deconvolving it" not in said
    assert np.all(response("o/c") == stored)
    assert {path: path.read_bytes() for path in before} == before
    fit(*COMMAND, "--force").succeeded()
    assert response("o/a")[1, 0] < 0.97 * stored[1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), ("--sh_frame", "bvec"), ("--mrtrix",)])
def test_a_joint_fit_is_deconvolved_again_as_it_would_have_been_at_once(fit, more):
    add("a", 0.9)
    add("b", 1.1)
    more = ("--smooth", "joint", "--mask", "auto", "--out_mask", "m.nii", *more)
    more += ("--correct_bias", "--out_peaks", "p.nii")
    fit(*COMMAND, *more).succeeded()
    shutil.move("o/a", "again")
    fit(*COMMAND, *more, "--skip_existing").succeeded()
    for name in ("fod.nii", "fod_csf.nii", "fod_bias.nii"):
        expected = load(f"o/a/{name}")
        assert rms(load(f"again/{name}") - expected) < 0.002 * rms(expected)


@pytest.mark.slow
def test_a_run_that_was_killed_before_the_second_round_is_resumed(fit, monkeypatch):
    add("a", 0.9)
    add("b", 1.1)
    with monkeypatch.context() as killed:
        killed.setattr(batch, "share_responses", lambda *_: [])
        fit(*COMMAND).succeeded()
    corrected = Path("o/a/c.nii").stat().st_mtime_ns
    assert "Deconvolving it" in fit(*COMMAND, "--skip_existing", "--jobs", 2).out
    assert np.all(response("o/a") == response("o/b"))
    assert Path("o/a/c.nii").stat().st_mtime_ns == corrected
    assert sidecar("o/a/sh.json")["Steps"]["motion"]["Status"] == "checked"
    assert "Deconvolving it" not in fit(*COMMAND, "--skip_existing").succeeded().out


@pytest.mark.slow
def test_it_works_on_a_cluster(fit):
    distributed = pytest.importorskip("distributed")
    add("a", 0.9)
    add("b", 1.1)
    with distributed.LocalCluster(n_workers=1, dashboard_address=None) as cluster:
        fit(*COMMAND, "--scheduler", cluster.scheduler_address).succeeded()
    assert np.all(response("o/a") == response("o/b"))


def test_it_says_what_it_needs(fit):
    fit("dwi.nii", *SHARING).refused("needs many scans", code=2)
    fit("in/*.nii", *SHARING, "--repair").refused("Add --out_corrected", code=2)
