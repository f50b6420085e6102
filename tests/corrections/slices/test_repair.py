"""--repair, judged against the noiseless signal and a direct Gaussian solution."""

import json
from pathlib import Path

import numpy as np
import pytest

from anatomy import AFFINE, GRID, SIGMA, dimmed, fibres, head
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.pipeline import budget
from helpers import assert_close, dipy_basis, load, save, table, write_scan
from scoring import rms

GTAB = table(antipodal_gradient_table(4, 1000).bvecs[1:], n_b0=3)
HEAD, INSIDE = head(GTAB), fibres()[1]
PLACES = [(4, 6), (9, 6), (12, 13)]
AUTO = ("--smooth", "auto")


@pytest.fixture
def fitted(fit):
    def run(data, *flags, gtab=GTAB):
        write_scan(Path("dwi.nii"), data, gtab, AFFINE)
        run.done = fit("dwi.nii", "--out_sh", "sh.nii", "--force", *flags).succeeded()
        run.sidecar = json.loads(Path("sh.json").read_text())
        run.parameters = run.sidecar["Model"]["Parameters"]
        return np.array(load("sh.nii"))

    return run


@pytest.mark.parametrize(
    "flags, axis",
    [
        (AUTO, 0),
        ((*AUTO, "--sigma", SIGMA, "--normalize"), 1),
        ((*AUTO, "--sigma", "map.nii", "--mask", "mask.nii"), 2),
    ],
)
def test_most_of_the_damage_goes_and_the_rest_stays(flags, axis, fitted):
    save(Path("map.nii"), np.full(GRID, SIGMA, "f4"), AFFINE)
    save(Path("mask.nii"), INSIDE.astype("u1"), AFFINE)
    Path("dwi.json").write_text(json.dumps({"SliceEncodingDirection": "ijk"[axis]}))
    damaged = dimmed(HEAD, PLACES, 0.4, axis)
    clean, spoilt = fitted(HEAD, *flags), fitted(damaged, *flags)
    repaired = fitted(damaged, *flags, "--repair")
    hit = np.isin(np.indices(GRID)[axis], [6, 13])
    assert rms((repaired - clean)[hit & INSIDE]) < 0.3 * rms(
        (spoilt - clean)[hit & INSIDE]
    )
    assert rms((repaired - clean)[~hit & INSIDE]) < 0.01 * rms(clean[INSIDE])
    outliers = fitted.sidecar["Quality"]["Outliers"]
    assert [(o["Volume"], o["Slice"]) for o in outliers if o["Repaired"]] == PLACES
    assert "Repaired 3 of" in fitted.done.out and fitted.sidecar["Settings"]["repair"]


@pytest.mark.parametrize("flags", [("--sigma", "auto"), ("--spatial",)])
def test_joint_fits_and_the_fitted_scan(flags, fitted):
    whole = HEAD[6:20, 7:21, 5:11]
    damaged = dimmed(whole, [(4, 3)], 0.4)

    def predicted(data, *more):
        fitted(data, *flags, *more, "--out_dwi", "fitted.nii")
        return np.array(load("fitted.nii"))

    repaired = predicted(damaged, "--smooth", "joint", "--repair")
    Path("prior.json").write_text(json.dumps(fitted.sidecar))  # learning is slow
    clean, spoilt = (predicted(d, "--smooth", "prior.json") for d in (whole, damaged))
    assert rms(repaired - clean) < 0.3 * rms(spoilt - clean)
    assert repaired[:, :, 3].mean() == pytest.approx(clean[:, :, 3].mean(), rel=0.002)


def test_it_is_the_posterior_mean_without_the_bad_measurements(fitted, monkeypatch):
    monkeypatch.setattr(
        "dipy_antipodal.pipeline.run.make_budget",
        lambda *_: budget.Budget(999, 2, 10**6),
    )
    fitted(HEAD, *AUTO)
    prior = fitted.parameters["Prior"]
    prior.update(scales=[2.0], weights=[1.0])
    Path("prior.json").write_text(json.dumps(fitted.sidecar))
    flags = ("--smooth", "prior.json", "--sh_basis", "tournier07", "--repair")
    found = fitted(dimmed(HEAD, PLACES, 0.4), *flags)[:, :, 6]

    kept = np.setdiff1d(np.arange(3, 18), [4, 9])
    basis = dipy_basis(4, GTAB.bvecs[kept], "tournier07")
    variances = 2 * prior["variance"] * np.r_[np.inf, [1] * 5, [prior["decay"]] * 9]
    normal = basis.T @ basis + np.diag(prior["noise"] ** 2 / variances)
    assert_close(found, HEAD[:, :, 6, kept] @ np.linalg.solve(normal, basis.T).T, 1e-5)


def test_under_joint_it_is_the_fit_without_the_bad_measurements(fitted):
    gtab = antipodal_gradient_table([2, 4], [1000, 2000])
    volume = int(np.flatnonzero(gtab.bvals == 1000)[3])  # its shell has none to spare
    damaged = dimmed(head(gtab)[6:20, 7:21, 7:13], [(volume, 3)], 0.3)
    flags = ("--out_dwi", "fitted.nii", "--shell", 1000)
    fitted(damaged, "--smooth", "joint", "--repair", *flags, gtab=gtab)
    assert fitted.sidecar["Quality"]["Outliers"][0]["Repaired"]
    Path("prior.json").write_text(json.dumps(fitted.sidecar))
    repaired = np.array(load("sh.nii"))[:, :, 3]
    flags = ("--smooth", "prior.json", "--exclude", volume, "--shell", 1000)
    without = fitted(damaged, *flags, gtab=gtab)[:, :, 3]
    assert rms(repaired - without) < 0.1 * SIGMA


def test_in_a_mixture_each_voxel_is_predicted_at_its_own_scale(fitted):
    clean = fitted(HEAD, *AUTO)
    error = (fitted(dimmed(HEAD, PLACES, 0.4), *AUTO, "--repair") - clean)[:, :, 6]
    in_bundle = fibres()[0].any(axis=-1)[:, :, 6]
    assert rms(error[INSIDE[:, :, 6] & ~in_bundle]) < 0.15 * SIGMA
    assert rms(error[in_bundle]) < 0.7 * SIGMA


def test_bad_volumes_spoil_neither_the_prior_nor_sigma(fitted):
    flags = (*AUTO, "--sigma", "auto")
    fitted(HEAD, *flags)
    clean = fitted.parameters
    places = [(volume, z) for volume in (1, 5, 11) for z in range(GRID[2])]
    fitted(dimmed(HEAD, places, 0.3), *flags, "--repair")
    assert fitted.sidecar["Quality"]["BadVolumes"] == [1, 5, 11]
    noise = fitted.parameters["Prior"]["noise"]
    assert noise == pytest.approx(clean["Prior"]["noise"], rel=0.05)
    assert fitted.parameters["Sigma"] == pytest.approx(SIGMA, rel=0.15)


def test_a_sound_scan_is_left_exactly_as_it_is(fitted):
    plain = fitted(HEAD, *AUTO)
    assert "Quality" not in fitted.sidecar
    np.testing.assert_array_equal(fitted(HEAD, *AUTO, "--repair"), plain)
    assert fitted.sidecar["Quality"]["Outliers"] == [] and fitted.done.err == ""


def test_a_slice_that_lost_most_volumes_is_not_invented(fitted):
    fitted(HEAD, *AUTO)
    noise = fitted.parameters["Prior"]["noise"]
    Path("prior.json").write_text(json.dumps(fitted.sidecar))
    damaged = dimmed(HEAD, [(volume, 8) for volume in range(3, 13)] + PLACES, 0.3)
    as_measured = fitted(damaged, "--smooth", "prior.json")
    repaired = fitted(damaged, "--smooth", "prior.json", "--repair")
    assert_close(repaired[:, :, 8], as_measured[:, :, 8])
    assert "slice 8. That is beyond repair" in fitted.done.err
    quality = fitted.sidecar["Quality"]
    assert quality["LostSlices"] == [8]
    assert {o["Slice"] for o in quality["Outliers"] if o["Repaired"]} == {6, 13}
    fitted(damaged, *AUTO, "--repair")
    assert fitted.parameters["Prior"]["noise"] == pytest.approx(noise, rel=0.05)


def test_joint_repairs_a_shell_that_gets_no_output(fitted):
    gtab = antipodal_gradient_table([4, 4], [1000, 2000])
    volume = int(np.flatnonzero(gtab.bvals == 1000)[3])
    damaged = dimmed(head(gtab)[9:17, 9:17, 8:11], [(volume, 1)], 0.4)
    fitted(damaged, "--smooth", "joint", "--shell", 2000, "--repair", gtab=gtab)
    assert [o["Volume"] for o in fitted.sidecar["Quality"]["Outliers"]] == [volume]


def test_it_needs_enough_tissue(fit, scan):
    assert "--repair does nothing" in fit(scan, "--repair", *AUTO).succeeded().err
    fit(scan, *AUTO, "--skip_existing").refused("another --repair")
