"""``--preset``: one word for the options that a task needs."""

import os
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from dipy_antipodal.corrections.anatomy.findings import T1_NAME
from dipy_antipodal.corrections.sequence import STEPS

AUTO = "auto"

TRACKING: dict[str, Any] = {
    "mask": AUTO,
    "correct_motion": True,
    "correct_gain": True,
    "repair": True,
    "correct_axes": True,
    "correct_distortion": True,
    "smooth": "joint",
    "spatial": True,
    "n_tissues": 3,
    "correct_bias": True,
    "out_fod": "fod.nii.gz",
    "out_mask": "mask.nii.gz",
}
"""What ``--preset tracking`` is short for."""
STUDY: dict[str, Any] = TRACKING | {
    "share_responses": True,
    "out_corrected": "corrected.nii.gz",
    "out_fieldmap": "fieldmap.nii.gz",
    "out_motion": "motion.tsv",
    "out_tensor": "tensor.nii.gz",
    "out_noise": "noise.nii.gz",
    "out_t1": T1_NAME,
    "out_report": "report.html",
    "out_summary": "summary.tsv",
    "out_methods": "methods.md",
}
"""What ``--preset study`` is short for."""
PRESET_OPTIONS = {"tracking": TRACKING, "study": STUDY}

STEP_WORDS = {step.word: step for step in STEPS if step.word}
"""The steps that ``--without`` can leave out, by what it calls them."""
_OTHER_WORDS = {
    "spatial": "spatial",
    "bias": "correct_bias",
    "sharing": "share_responses",
    "t1": "out_t1",
}
WITHOUT_WORDS = (*STEP_WORDS, *_OTHER_WORDS)


def as_flags(options: dict[str, object]) -> str:
    """Write options as on a command line."""
    return " ".join(
        f"--{name}" if value is True else f"--{name} {value}"
        for name, value in options.items()
    )


def added_by_preset(
    preset: str, given: dict[str, Any], without: Iterable[str]
) -> dict[str, Any]:
    """Return the options that a preset would add to those `given`.

    Any that the others do not allow are dropped later, as the options are checked.
    """
    left_out = set(given) | {_OTHER_WORDS.get(word) for word in without}
    for word, step in STEP_WORDS.items():
        if word in without or given.get(step.switch or "") is False:
            left_out |= {step.switch, *(own.name for own in fields(step.Options))}
    if _is_written_already(given):
        left_out.add("out_mask")
    options = PRESET_OPTIONS[preset]
    return {name: value for name, value in options.items() if name not in left_out}


def _is_written_already(given: dict[str, Any]) -> bool:
    """Tell whether the user's own mask is the file that the preset would write."""
    mask = given.get("mask")
    if not isinstance(mask, str | os.PathLike):
        return False
    written = Path(given.get("out_dir", ""), TRACKING["out_mask"])
    return os.path.realpath(mask) == os.path.realpath(written)
