"""Which runs --join_runs takes for one scan."""

import numpy as np
import pytest

from study_helpers import dry_run, images_in, put


def test_runs_of_one_protocol_need_no_id(fit):
    for name in ("acq-low_run-1", "acq-high_run-2"):
        put(f"dwi/{name}_dwi", EchoTime=0.08)
    assert "goes with" not in "".join(dry_run(fit).values())
    fit("study", "--bids", "--join_runs").succeeded()
    assert images_in() == ["sub-01_model-antipodal"]


@pytest.mark.parametrize(
    "name, other",
    [
        ("run-2", {"EchoTime": 0.1}),
        ("run-2", {"way": "i"}),
        ("run-2", {"affine": np.diag([-3, 3, 3, 1])}),
        ("run-2", {"MultipartID": "another"}),
        ("rec-again_run-1", {}),
    ],
)
def test_other_protocols_stay_apart(fit, name, other):
    put("dwi/run-1_dwi", EchoTime=0.08)
    put(f"dwi/{name}_dwi", **{"EchoTime": 0.08} | other)
    said = dry_run(fit, "--join_runs")
    assert ["would be fitted" in text for text in said.values()] == [True, True]


def test_opposed_parts_are_joined_only_if_their_distortion_is_corrected(fit):
    for run in (1, 2):
        put(f"dwi/dir-AP_run-{run}_dwi")
        put(f"dwi/dir-PA_run-{run}_dwi", way="j")
    together = dry_run(fit, "--join_runs")
    assert sum("would be fitted." in text for text in together.values()) == 1
    apart = dry_run(fit, "--join_runs", "--without", "distortion")
    assert "goes with dir-PA_run-1" in apart["dir-PA_run-2_dwi"]


def test_an_id_joins_only_runs_whose_timing_agrees(fit):
    for run, time in enumerate([0.08, 0.08, 0.11, 0.11], 1):
        put(f"dwi/run-{run}_dwi", EchoTime=time, MultipartID="a")
    assert "110 ms" in fit("study", "--bids", "--join_runs").succeeded().err
    assert images_in() == [f"sub-01_acq-Run{n}_model-antipodal" for n in (1, 3)]
