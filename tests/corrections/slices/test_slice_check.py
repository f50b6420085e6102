"""The slice check, against planted damage and against a direct Gaussian solution."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.special import eval_legendre

from anatomy import AFFINE, GRID, dimmed, head
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.corrections.slices import slice_check as slices
from dipy_antipodal.corrections.slices import slice_model
from helpers import OUTSIDE, fibre_signal, needs_outside_data, table, write_scan

GTAB = table(antipodal_gradient_table(4, 1000).bvecs[1:], n_b0=3)
HEAD = head(GTAB)


@pytest.fixture
def flagged(check):
    def run(data, gtab=GTAB, *flags):
        write_scan(Path("dwi.nii"), data, gtab, AFFINE)
        run.verdict = json.loads(check("--dwi", "dwi.nii", "--json", *flags).out)
        return {(o["volume"], o["slice"]) for o in run.verdict["outliers"]}

    return run


@pytest.mark.slow
@pytest.mark.parametrize("order, b", [(2, 1000), (4, 1000), (8, 3000)])
def test_ring_scans_without_a_volume_to_spare(order, b, flagged):
    gtab = antipodal_gradient_table(order, b)
    data, places = head(gtab), {(1, 4), (2, 9), (5, 9), (6, 10), (6, 11), (6, 15)}
    assert flagged(data, gtab) == set()
    assert flagged(dimmed(data, places), gtab) == places
    for outlier in flagged.verdict["outliers"]:
        assert outlier["score"] < -4
        assert outlier["change"] == pytest.approx(-0.25, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "places, factor",
    [
        ({(volume, 8) for volume in (3, 4, 5, 9, 12)}, 0.75),
        ({(7, z) for z in range(0, 20, 2)}, 0.75),
        ({(1, 6), (0, 12)}, 0.75),  # b0s
        ({(4, 6)}, 1.35),
        ({(4, 6), (5, 6)}, 0),
        ({(4, 6)}, np.nan),
    ],
)
def test_kinds_of_damage(places, factor, flagged):
    assert flagged(dimmed(HEAD, places, factor)) == places


@pytest.mark.parametrize("factor", [0.4, 0.75, 1.4])
def test_a_whole_volume(factor, flagged):
    places = {(7, z) for z in range(GRID[2])}
    assert flagged(dimmed(HEAD, places, factor)) == places
    assert "most of volume 7" in flagged.verdict["findings"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("count, factor", [(9, 0.4), (14, 0.6), (14, 0), (15, 0)])
def test_a_slice_that_lost_most_volumes(count, factor, flagged):
    places = {(3 + volume, 8) for volume in range(count)}
    assert flagged(dimmed(HEAD, places, factor)) == places
    assert "slice 8. That is beyond repair" in flagged.verdict["findings"][-1]


@pytest.mark.slow
def test_drift_and_coherent_fibres_are_not_damage(flagged, rng):
    assert flagged(HEAD * np.linspace(1, 0.93, 18, dtype="f4")) == set()
    gtab = antipodal_gradient_table(4, 3000)
    signal = fibre_signal(gtab, [1, 0, 0], 500) + fibre_signal(gtab, [0, 1, 0], 500)
    phantom = signal + 20 * rng.standard_normal((30, 30, 8, 16))
    assert flagged(phantom[:, :, :3], gtab) == flagged(phantom, gtab) == set()
    assert flagged(dimmed(phantom, [(4, 2)]), gtab) == {(4, 2)}


def test_shells_and_excluded_volumes_keep_their_numbers(flagged):
    gtab = antipodal_gradient_table([2, 4], [700, 2000])
    places = {(np.flatnonzero(gtab.bvals == b)[-1], 9) for b in (700, 2000)}
    data = dimmed(head(gtab), {*places, (2, 5)}, 0.6)
    assert flagged(data, gtab, "--exclude", 2) == places


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_thinning_and_short_runs_reach_every_slice(axis, flagged, monkeypatch):
    monkeypatch.setattr(slices, "_ENOUGH_IN_A_SLICE", 250)
    monkeypatch.setattr("dipy_antipodal.scan.voxels._MOST_VOXELS_IN_A_RUN", 1001)
    Path("dwi.json").write_text(json.dumps({"SliceEncodingDirection": "ijk"[axis]}))
    places = {(5, 8), (6, 9), (7, 10)}
    assert flagged(dimmed(HEAD, places, axis=axis)) == places


def test_the_slice_axis_comes_from_the_json_then_the_header(check):
    def axis():
        done = check("--dwi", "dwi.nii", "--json").succeeded()
        return json.loads(done.out)["slice_axis"], done.err

    write_scan(Path("dwi.nii"), HEAD[:8, :8, :8], GTAB)
    assert axis() == (2, "")
    image = nib.Nifti1Image(HEAD[:8, :8, :8], AFFINE)
    image.header.set_dim_info(slice=0)
    nib.save(image, "dwi.nii")
    assert axis() == (0, "")
    Path("dwi.json").write_text('{"SliceEncodingDirection": "j-"}')
    assert axis() == (1, "")
    for text in ('{"SliceEncodingDirection": "z"}', "not JSON"):
        Path("dwi.json").write_text(text)
        assert axis()[0] == 0 and "JSON" in axis()[1]


def test_residuals_are_those_of_leaving_each_volume_out(rng, monkeypatch):
    monkeypatch.setattr(slice_model, "_SCALES", np.array([0.04]))
    directions, values = GTAB.bvecs[3:], rng.normal(3, 0.1, 15)
    kept = ~np.isin(np.arange(15), [2, 11])
    prior = slice_model._SlicePrior(slice_model._Patterns(directions), 0, 0.3, 0.02)
    found = prior.predict(values, 1e-4, kept)

    cosines = directions @ directions.T
    signal = sum(0.3**i * eval_legendre(2 * i + 2, cosines) for i in range(4))
    covariance = 1e5 + 0.04 * signal + 5e-4 * np.eye(15)  # the mean is nearly free
    for i in range(15):
        others = kept & (np.arange(15) != i)
        weights = np.linalg.solve(covariance[others][:, others], covariance[others, i])
        variance = covariance[i, i] - weights @ covariance[others, i]
        residual = values[i] - weights @ values[others]
        assert found.residual[i] == pytest.approx(residual, abs=1e-5)
        assert found.deviation[i] == pytest.approx(np.sqrt(variance), rel=1e-4)


@needs_outside_data
def test_a_real_brain(check, rng):
    folder = OUTSIDE / "whole_brain"
    image = nib.load(folder / "dwi.nii.gz")
    places = {(v, z) for z in range(48) for v in 1 + rng.permutation(20)[: z % 4]}
    counts = []
    for planted in (set(), places):
        data = dimmed(image.get_fdata(), planted)
        nib.save(nib.Nifti1Image(data, image.affine), "dwi.nii")
        done = check(folder / "dwi.bval", "--dwi", "dwi.nii", "--json")
        found = {(o["volume"], o["slice"]) for o in json.loads(done.out)["outliers"]}
        counts.append(len(found & places))
        assert len(found - planted) <= 0.01 * (960 - len(planted))
    assert counts[1] >= 0.95 * len(places)
