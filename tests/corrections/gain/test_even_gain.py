"""Steps and drift of gain, planted in simulated and real scans."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from anatomy import AFFINE, dimmed, head
from dipy_antipodal import antipodal_gradient_table, read_gradients
from dipy_antipodal.corrections.gain.gain_search import find_gain
from helpers import (
    OUTSIDE,
    assert_close,
    load,
    needs_outside_data,
    table,
    unit,
    write_scan,
)
from study_helpers import place, read_summary

GTAB = antipodal_gradient_table([4, 6], [1000, 2000], n_b0=5)
HEAD = head(GTAB)
TIME = np.linspace(0, 1, len(GTAB.bvals))
CHANGES = {
    "step": np.where(TIME > 0.55, 0.87, 1),
    "drift": 1 - 0.08 * TIME,
    "both": np.where(TIME > 0.3, 1.15, 1) * (1 - 0.1 * TIME + 0.04 * TIME**2),
    "warming up": 1 + 0.3 * TIME * (1 - TIME) + 0.1 * TIME,
    "settling": 0.9 + 0.1 * np.exp(-4 * TIME),
    "wave": 1 + 0.05 * np.sin(2 * np.pi * TIME),
    "three runs": np.select([TIME < 0.3, TIME < 0.7], [1, 1.3], 1.05),
}


def found_by(check, data, gtab=GTAB, affine=AFFINE):
    path = write_scan(Path("dwi.nii"), data.astype("f4"), gtab, affine)
    return json.loads(check(path, "--json").succeeded().out)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_changes_are_found_to_one_percent_and_are_not_bad_slices(name, check):
    found = found_by(check, HEAD * CHANGES[name])
    np.testing.assert_allclose(found["gain"]["factors"], CHANGES[name], 0.01)
    assert found["outliers"] == [] and len(found["faults"]) == 1
    assert "--correct_gain" in found["faults"][0]


def test_bad_slices_and_volumes_are_not_gain(check):
    places = [(9, z) for z in range(20)] + [(20, 7), (21, 7), (0, 11)]
    found = found_by(check, dimmed(HEAD, places, 0.6) * CHANGES["step"])
    np.testing.assert_allclose(found["gain"]["factors"], CHANGES["step"], 0.01)
    assert {o["volume"] for o in found["outliers"]} == {0, 9, 20, 21}


@needs_outside_data
@pytest.mark.parametrize("name", ["five_repeats", "two_shell_brain"])
@pytest.mark.parametrize("curved", [False, True])
def test_changes_planted_in_a_real_scan(name, curved, check):
    image = nib.load(OUTSIDE / name / "dwi.nii.gz")
    gtab = read_gradients(OUTSIDE / name / "dwi.bval", OUTSIDE / name / "dwi.bvec")
    time = np.linspace(0, 1, image.shape[3])
    planted = np.where(np.arange(len(time)) >= 63, 1.12, 1) * (1 - 0.06 * time)
    if curved:
        planted = 1 - 0.1 * np.sin(0.75 * np.pi * time)
    sound, changed = (
        found_by(check, image.get_fdata() * gain, gtab, image.affine)
        for gain in (1, planted)
    )
    assert not [fault for fault in sound["faults"] if "gain" in fault]
    np.testing.assert_allclose(sound["gain"]["factors"], 1, 0.01)
    np.testing.assert_allclose(changed["gain"]["factors"], planted, 0.01)
    edges = {o["slice"] for o in sound["outliers"]}  # registered runs leave the image
    assert sum(o["slice"] not in edges for o in changed["outliers"]) <= 1


def test_it_is_corrected_before_learning_and_leaves_a_sound_scan(fit):
    def fitted(data, *flags):
        write_scan(Path("dwi.nii"), data.astype("f4"), GTAB, AFFINE)
        flags += ("--smooth", "auto", "--shell", 2000, "--force")
        assert fit("dwi.nii", *flags).succeeded().err == ""
        prior = json.loads(Path("sh.json").read_text())["Model"]["Parameters"]["Prior"]
        return load("sh.nii.gz"), prior["noise"]

    sound, noise = fitted(HEAD)
    assert np.array_equal(fitted(HEAD, "--correct_gain")[0], sound)
    corrected, found = fitted(HEAD * CHANGES["both"], "--correct_gain")
    assert_close(corrected, sound, 0.01)
    assert found == pytest.approx(noise, rel=0.02)
    fit("dwi.nii", "--smooth", "auto", "--shell", 2000, "--skip_existing").refused(
        "another --correct_gain"
    )


def test_one_b0_is_too_few_to_tell(fit):
    gtab = table(antipodal_gradient_table(4, 1000).bvecs[1:])
    write_scan(Path("dwi.nii"), head(gtab), gtab, AFFINE)
    assert "too few b0s" in fit("dwi.nii", "--correct_gain").succeeded().out


@pytest.mark.slow
def test_joined_runs_the_report_and_the_summary(fit):
    runs = [antipodal_gradient_table(4, b) for b in (1000, 2000)]
    for number, (gtab, gain) in enumerate(zip(runs, (1, 1.25), strict=True)):
        stem = place(f"sub-01_run-{number + 1}")
        write_scan(
            stem.with_suffix(".nii"), head(gtab) * np.float32(gain), gtab, AFFINE
        )
        stem.with_suffix(".json").write_text('{"MultipartID": "a"}')
    flags = ("study", "--bids", "--join_runs", "--out_summary", "s.tsv", "--out_dir")
    said = fit(*flags, "a", "--out_report", "r.html").succeeded().err
    assert "steps to 1.25 times at volume 16" in said
    assert "gain changes" in Path("a/index.html").read_text()
    assert "steps to 1.25" in next(Path("a/sub-01").rglob("*.html")).read_text()
    assert fit(*flags, "b", "--correct_gain").succeeded().err == ""
    before, after = (read_summary(f"{folder}/s.tsv")[1] for folder in "ab")
    assert float(before["gain_step"]) == pytest.approx(0.25, abs=0.005)
    assert (before["gain_corrected"], after["gain_corrected"]) == ("False", "True")
    assert_close(load(after["output"]) * 1.25, load(before["output"]), 0.005)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_one_b0_and_a_large_drift_that_direction_may_or_may_not_cause(
    is_sorted,
):
    rng = np.random.default_rng(3)
    directions = unit(rng.standard_normal((12, 3)))
    if is_sorted:
        directions = directions[np.argsort(directions[:, 2] ** 2)]
    planted = np.linspace(0, -0.11, 13)
    levels = planted + np.r_[np.nan, 0.026 * (-1) ** np.arange(12)]
    gain = find_gain(levels, [(np.arange(1, 13), directions)], np.array([0]), ())
    if is_sorted:
        assert np.all(gain.factors == 1) and gain.unproven_drift < -0.06
    else:
        assert np.log(gain.factors) == pytest.approx(planted, abs=0.03)
