"""The one list of steps, and its records."""

import json
from pathlib import Path

import numpy as np
import pytest

from anatomy import AFFINE, dimmed, head
from dipy_antipodal import StepRecord, antipodal_gradient_table
from dipy_antipodal.corrections import sequence
from dipy_antipodal.corrections.state import CHECKED
from dipy_antipodal.corrections.step import Step
from helpers import load, write_scan
from study_helpers import read_summary

GTAB = antipodal_gradient_table(4, [1000, 2500], n_b0=3)


class Grumble(Step):
    name = "grumble"
    switch = "normalize"

    def run(self, state):
        faults = {"the scan is dull": "Nothing happens in this scan."}
        facts = {"Dullness": {"Mean": 0.12345}}
        record = StepRecord(CHECKED, "It looked.", faults, facts=facts)
        return state.after(self.name, record)


def test_a_new_step_reaches_the_log_the_sidecar_and_the_summary(fit, scan, request):
    sequence.STEPS.append(Grumble())
    request.addfinalizer(sequence.STEPS.pop)
    done = fit(scan, "--normalize", "--out_summary", "s.tsv").succeeded()
    assert "It looked." in done.out and "Nothing happens" in done.err
    sidecar = json.loads(Path("sh.json").read_text())
    assert sidecar["Steps"]["grumble"]["Summary"] == "It looked."
    assert sidecar["Dullness"] == {"Mean": 0.123}
    assert "Nothing happens" in read_summary("s.tsv")[0]["warnings"]


@pytest.mark.parametrize(
    "output",
    [
        ("--out_corrected", "c.nii"),
        ("--out_motion", "m.tsv"),
        ("--out_summary", "s.tsv"),
    ],
)
def test_an_output_never_changes_what_is_fitted(fit, output):
    gains = np.linspace(1, 1.1, len(GTAB.bvals), dtype="f4")
    data = dimmed(head(GTAB), [(4, 9), (5, 9)], 0.4) * gains
    write_scan(Path("dwi.nii"), data, GTAB, AFFINE)
    flags = ("--shell", 1000, "--correct_gain", "--repair", "--smooth", "auto")
    fit("dwi.nii", *flags, "--out_sh", "alone.nii").succeeded()
    fit("dwi.nii", *flags, *output).succeeded()
    assert np.all(load("alone.nii") == load("sh.nii.gz"))
    if "c.nii" in output:  # which has the other shell too, evened out as well
        left = load("c.nii").mean(axis=(0, 1, 2)) / head(GTAB).mean(axis=(0, 1, 2))
        assert left == pytest.approx(1, abs=0.015)
