"""Which image a study offers for a scan's field, from names and metadata alone."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from study_helpers import dry_run, put

SCAN = "dwi/sub-01_dir-AP_dwi.nii"
SHORT = gradient_table([0, 1000, 1000, 1000], bvecs=np.eye(4)[:, 1:])
SHIM = [2027, -5895, -1760, 478]


def put_short(name, **keys):
    return put(name, np.ones((8, 8, 8, 4), np.float32), SHORT, **keys)


@pytest.mark.parametrize(
    "link",
    [
        SCAN,
        f"sub-01/{SCAN}",
        f"bids::sub-01/{SCAN}",
        f"/data/study/sub-01/{SCAN}.gz",
        SCAN.replace("/", "\\"),
        ["func/sub-01_bold.nii", "sub-01_dir-AP_dwi"],
    ],
)
@pytest.mark.parametrize("name", ["fmap/dir-PA_epi", "fmap/dir-PA_dwi"])
def test_a_link_may_have_any_usual_spelling(fit, link, name):
    put("dwi/dir-AP_dwi")
    put(name, way="j", IntendedFor=link)
    assert f"taking {name[5:]}.nii. It names the scan" in dry_run(fit)["dir-AP_dwi"]


@pytest.mark.parametrize("link", ["main", None, "func/sub-01_bold.nii"])
def test_an_unlinked_image_is_named_with_the_link_that_it_needs(fit, link):
    put("dwi/dir-AP_dwi")
    put("fmap/dir-PA_epi", way="j", IntendedFor=link)
    said = dry_run(fit)["dir-AP_dwi"]
    assert "passing over dir-PA_epi.nii" in said and "Left out: distortion" in said
    assert 'add "dwi/dir-AP_dwi.nii" to its IntendedFor' in said


def test_an_identifier_leads_to_sbrefs_and_beats_an_opposed_run(fit):
    put("dwi/dir-AP_dwi", B0FieldSource="pair")
    put("dwi/dir-AP_sbref", B0FieldIdentifier="pair")
    put("dwi/dir-PA_sbref", way="j", B0FieldIdentifier=["other", "pair"])
    put("dwi/dir-PA_dwi", way="j")
    said = dry_run(fit)["dir-AP_dwi"]
    assert "taking dir-PA_sbref.nii" in said and "has a stronger link" in said


def test_an_identifier_may_lie_in_another_session_but_its_own_comes_first(fit):
    for session in "abc":
        put(f"ses-{session}/dwi/dir-AP_dwi", B0FieldSource="pair")
    for session in "ac":
        put(f"ses-{session}/fmap/dir-PA_epi", way="j", B0FieldIdentifier="pair")
    said = dry_run(fit)
    assert "taking ses-c_dir-PA_epi" in said["ses-c_dir-AP_dwi"]
    assert "taking ses-a_dir-PA_epi" in said["ses-b_dir-AP_dwi"]
    assert [n[4] for n in said if "Warning: ses-" in said[n]] == ["b"]


def test_a_repeated_b0_goes_by_its_time_and_not_by_its_number(fit):
    put("dwi/dir-AP_run-1_dwi", AcquisitionTime="10:00:00")
    for run, time in enumerate(["09:00:00", "10:02:00"], 1):
        keys = {"AcquisitionTime": time, "IntendedFor": "sub-01_dir-AP_run-1_dwi.nii"}
        put(f"fmap/dir-PA_run-{run}_epi", way="j", **keys)
    assert "taking dir-PA_run-2_epi" in dry_run(fit)["dir-AP_run-1_dwi"]


def test_any_image_of_a_map_may_hold_its_link(fit):
    put("dwi/dir-AP_dwi")
    put("fmap/phase1", EchoTime=0.005)
    put("fmap/phase2", EchoTime=0.007, IntendedFor=SCAN)
    assert "taking phase1.nii" in dry_run(fit)["dir-AP_dwi"]


def test_a_pattern_of_reverse_images_may_have_another_direction(fit):
    put("dwi/dir-AP_dwi")
    put("fmap/dir-PA_epi", way="j")
    said = dry_run(fit, "--reverse", "study/sub-*/fmap/*_epi.nii")["dir-AP_dwi"]
    assert "taking dir-PA_epi.nii, as named" in said


def test_an_unlinked_run_of_another_session_is_not_taken(fit):
    put("ses-a/dwi/dir-AP_dwi")
    put("ses-b/dwi/dir-PA_dwi", way="j")
    said = dry_run(fit)["ses-a_dir-AP_dwi"]
    assert "taking" not in said and "belongs to another session" in said


def test_runs_that_are_numbered_through_pair_off_in_order(fit):
    for run, (name, way) in enumerate([("AP", "j-"), ("PA", "j")] * 3, 8):
        put(f"dwi/dir-{name}_run-{run}_dwi", way=way)
    said = dry_run(fit)
    for run in (8, 10, 12):
        assert f"goes with dir-AP_run-{run}_dwi" in said[f"dir-PA_run-{run + 1}_dwi"]


def test_each_block_takes_its_own_b0(fit):
    for number in (113, 216):
        put_short(f"dwi/acq-rev_run-{number}_dwi", way="j")
        put(f"dwi/acq-main_run-{number + 1}_dwi")
    said = dry_run(fit)
    assert "taking acq-rev_run-113" in said["acq-main_run-114_dwi"]
    assert "taking acq-rev_run-216" in said["acq-main_run-217_dwi"]
    assert "nearer in the order of the runs" in said["acq-main_run-217_dwi"]


@pytest.mark.parametrize(
    "own, better, worse, reason",
    [
        (
            {"AcquisitionTime": "10:00:00.5"},
            {"AcquisitionTime": "10:03:00"},
            {"AcquisitionTime": "9:20:00"},
            "nearer in time",
        ),
        (
            {"ShimSetting": SHIM},
            {"ShimSetting": [*SHIM[:3], SHIM[3] + 1]},
            {"ShimSetting": [*SHIM[:3], 0]},
            "has the scan's shim",
        ),
        ({"EchoTime": 0.07}, {"EchoTime": 0.07}, {"EchoTime": 0.1}, "echo time"),
        ({"SeriesNumber": 9}, {"SeriesNumber": 8}, {"SeriesNumber": 2}, "order of"),
    ],
)
def test_the_evidence_decides_between_two_b0s(fit, own, better, worse, reason):
    put("dwi/dir-AP_dwi", **own)
    put("fmap/acq-a_dir-PA_epi", way="j", IntendedFor=SCAN, **worse)
    put("fmap/acq-b_dir-PA_epi", way="j", IntendedFor=SCAN, **better)
    said = dry_run(fit)["dir-AP_dwi"]
    assert "taking acq-b" in said and reason in said.split("falling back on acq-a")[1]


@pytest.mark.parametrize("steps, is_warned", [(1, False), (46, True)])
def test_runs_with_other_shims_are_still_joined(fit, steps, is_warned):
    put("dwi/dir-AP_dwi", ShimSetting=[*SHIM[:3], SHIM[3] + steps])
    put("dwi/dir-PA_dwi", way="j", ShimSetting=SHIM)
    said = dry_run(fit)["dir-AP_dwi"]
    assert "joins the scan" in said and ("with another shim" in said) == is_warned


def test_a_short_series_does_not_keep_two_whole_runs_apart(fit):
    put_short("dwi/dir-PA_run-1_dwi", way="j")
    put("dwi/dir-AP_run-2_dwi")
    put("dwi/dir-PA_run-3_dwi", way="j")
    assert "goes with dir-AP_run-2" in dry_run(fit)["dir-PA_run-3_dwi"]


def test_runs_with_other_echo_times_stay_apart_and_serve_each_other(fit):
    put("dwi/dir-AP_dwi", EchoTime=0.068)
    put("dwi/dir-PA_dwi", way="j", EchoTime=0.11)
    said = dry_run(fit)
    for own, other in (("AP", "PA"), ("PA", "AP")):
        text = said[f"dir-{own}_dwi"]
        assert f"taking dir-{other}_dwi" in text and "110 ms" in text
        assert "would be fitted" in text and "joins the scan" not in text


def test_a_partner_on_another_axis_is_named_with_both_axes(fit):
    put("dwi/dir-AP_dwi")
    put_short("dwi/dir-PA_dwi", way="i")
    said = dry_run(fit)["dir-AP_dwi"]
    assert "dir-PA_dwi.nii. It is phase-encoded along i, and the scan along j" in said


@pytest.mark.parametrize("ending", [".json", ".nii", ".bval"])
def test_a_damaged_partner_costs_the_scan_only_its_correction(fit, ending):
    put("dwi/dir-AP_dwi")
    put("dwi/dir-PA_dwi", way="j").with_suffix(ending).write_text("{oops")
    said = dry_run(fit)
    assert "would be fitted" in said["dir-AP_dwi"]
    assert "passing over dir-PA_dwi" in said["dir-AP_dwi"]
    assert "would be refused" in said["dir-PA_dwi"]


def test_runs_that_cannot_be_joined_are_planned_apart(fit):
    put("dwi/dir-AP_dwi")
    put("dwi/dir-PA_dwi", way="j", affine=np.diag([-3, 3, 3, 1]))
    said = dry_run(fit)
    assert "failed as one scan" in said["dir-AP_dwi"]
    assert "taking dir-AP_dwi" in said["dir-PA_dwi"]
