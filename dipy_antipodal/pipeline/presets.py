"""``--preset``: one word for the options that a task needs."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dipy_antipodal.io.responses import read_response
from dipy_antipodal.messages import inform
from dipy_antipodal.pipeline.option_files import read_smoothing
from dipy_antipodal.scan.given_responses import count_tissues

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
    "out_corrected": "corrected.nii.gz",
    "out_fieldmap": "fieldmap.nii.gz",
    "out_motion": "motion.tsv",
    "out_tensor": "tensor.nii.gz",
    "out_noise": "noise.nii.gz",
    "out_report": "report.html",
    "out_summary": "summary.tsv",
    "out_methods": "methods.md",
}
"""What ``--preset study`` is short for."""
PRESET_OPTIONS = {"tracking": TRACKING, "study": STUDY}
PRESET_STEPS = {
    "mask": "mask",
    "motion": "correct_motion",
    "gain": "correct_gain",
    "repair": "repair",
    "axes": "correct_axes",
    "distortion": "correct_distortion",
    "spatial": "spatial",
    "bias": "correct_bias",
}
"""The option that each word of ``--without`` leaves out."""


def as_flags(options: dict[str, object]) -> str:
    """Write options as on a command line."""
    return " ".join(
        f"--{name}" if value is True else f"--{name} {value}"
        for name, value in options.items()
    )


def added_by_preset(
    preset: str, given: dict[str, Any], without: Iterable[str]
) -> dict[str, Any]:
    """Return the options that the preset adds to those `given`, and log them."""
    left_out = {PRESET_STEPS[step] for step in without}
    ruled_out = _ruled_out(given, left_out) - left_out - given.keys()
    left_out |= given.keys() | ruled_out
    options = PRESET_OPTIONS[preset]
    added = {name: value for name, value in options.items() if name not in left_out}
    inform(f"--preset {preset} adds {as_flags(added)}.")
    for name in sorted(ruled_out & {"spatial", "correct_bias"}):
        inform(f"It leaves out --{name}, which your other options do not allow.")
    if not any(map(given.get, ("mrtrix", "sh_basis", "sh_frame"))):
        inform(
            "The fibre ODFs will be in DIPY's basis, which MRtrix3 would misread. For "
            "tckgen, add --mrtrix."
        )
    return added


def _ruled_out(given: dict[str, Any], left_out: set[str]) -> set[str]:
    """Name the preset's options that the user's own choices do not allow."""
    ruled_out = set()
    smooth = read_smoothing(given.get("smooth", "joint"))
    if smooth != "joint" and not getattr(smooth, "spatial", False):
        ruled_out.add("spatial")

    n_tissues = given.get("n_tissues", 3)
    if "response" in given:
        n_given = count_tissues(read_response(given["response"]))
        if n_given < 3:
            ruled_out.add("n_tissues")
        if n_given == 1:
            n_tissues = 1
    if n_tissues == 1:
        ruled_out.add("correct_bias")

    def is_off(name: str) -> bool:
        return name in left_out or given.get(name) is False

    has_source = given.get("reverse") or given.get("fieldmap")
    if is_off("correct_distortion") and not has_source:
        ruled_out.add("out_fieldmap")
        corrections = ("correct_motion", "correct_gain", "repair", "correct_axes")
        if all(map(is_off, corrections)):
            ruled_out.add("out_corrected")
    if has_source:  # which the user gave, so it may not be left out in silence
        ruled_out.add("correct_distortion")
    if is_off("correct_motion"):
        ruled_out.add("out_motion")

    if "mask" in given:
        written = Path(given.get("out_dir", ""), str(TRACKING["out_mask"]))
        if os.path.realpath(given["mask"]) == os.path.realpath(written):
            ruled_out.add("out_mask")  # it is there already
    elif "mask" in left_out:
        ruled_out.add("out_mask")
    return ruled_out
