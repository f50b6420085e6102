"""The fit command, and what it says of a command line meant for another program."""

import os
from collections.abc import Sequence
from typing import Any

from dipy_antipodal.declarations import PathLike
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.presets import added_by_preset, as_flags
from dipy_antipodal.io.names import is_pattern
from dipy_antipodal.messages import AntipodalError, UsageError, collect, inform, replay
from dipy_antipodal.pipeline.run import fit_scan
from dipy_antipodal.workflows.parsers import Command

COMMAND = Command(
    "dipy_fit_antipodal",
    "Fit spherical harmonics (SH) to each shell of a diffusion scan, or of many scans.",
    "(DWI [BVAL BVEC] | BIDS_DIR OUT_DIR LEVEL)",
    FitOptions,
    examples={
        "Fit a scan. dwi.bval and dwi.bvec are found beside it.": "dwi.nii.gz",
        "Take a raw head to fibre ODFs and a mask for MRtrix3's tckgen.": (
            "dwi.nii.gz --preset tracking --mrtrix"
        ),
        "Take a BIDS study to a table of FA, MD and density by region.": (
            "study --bids --preset study --atlas brain.nii.gz labels.nii.gz names.txt"
        ),
        "Do one participant's share of that, as a BIDS App.": (
            "study results participant --participant_label 01"
        ),
        "Fit many scans. The same command resumes an interrupted run.": (
            "'in/*/dwi.nii.gz' --out_dir out --skip_existing"
        ),
    },
    inputs={
        "nargs": "+",
        "metavar": "DWI [BVAL BVEC]",
        "help": "A 4D NIfTI image and its FSL gradient files. If you give the image "
        "alone, the files with the same name beside it are used. For many scans, give "
        "a pattern in quotes. With --bids, give the dataset's folder. BIDS_DIR OUT_DIR "
        "participant does each scan's work of --bids --preset study, and BIDS_DIR "
        "OUT_DIR group then does the rest.",
    },
    essentials={
        "--preset tracking": "Take a raw head to fibre ODFs.",
        "--preset study": "Also write FA, MD, reports and a methods paragraph.",
        "--atlas TEMPLATE LABELS": "Measure FA, MD and density in its regions.",
        "--reverse IMAGE": "Correct distortion from an opposed b0 or run.",
        "--bids": "Fit every scan of a BIDS folder.",
        "LEVEL": "participant or group, as for any BIDS App.",
        "--smooth joint": "Suppress noise. Both presets do.",
        "--mrtrix": "Write for MRtrix3, and not for DIPY.",
        "--out_dir FOLDER": "Put the results there.",
        "--skip_existing": "Resume a run. --force replaces results.",
    },
    instead_of_lists={
        "--sh_order_max": (
            "That value is the highest order for all shells, and each shell gets the "
            "highest order up to it that its directions allow. To set each order, run "
            "once for each --shell"
        )
    },
)

_LEVELS = ("participant", "group")
_IMAGE_ENDINGS = (".nii", ".nii.gz", ".mif", ".mif.gz")


def run(**arguments: Any) -> None:
    """Fit what the parsed command line asks for."""
    try:
        with collect() as messages:
            options = make_options(**arguments)
    except AntipodalError as error:
        raise UsageError(str(error)) from None
    replay(messages)
    run_fit(options)


def make_options(inputs: Sequence[PathLike], **given: Any) -> FitOptions:
    """Check the files and the options, without touching a scan."""
    names = [os.fspath(name) for name in inputs]
    if len(names) == 3 and names[2] in _LEVELS:
        return make_options(names[:1], **_as_bids_app(names[1], names[2], given))
    has_grad = given.get("grad") is not None
    _check_file_arguments(names, bids=bool(given.get("bids")), grad=has_grad)
    if given.get("preset") is None:
        return FitOptions(inputs, **given)
    # This checks the two, before they are used.
    preset = FitOptions(preset=given["preset"], without=given.get("without"))
    given = {name: value for name, value in given.items() if value is not None}
    added = added_by_preset(given["preset"], given, preset.without or ())
    if not (given.get("bids") or is_pattern(names[0])):
        added.pop("share_responses", None)
    options = FitOptions(inputs, **given, **added, from_preset=frozenset(added))

    kept = {name: value for name, value in added.items() if name in options.from_preset}
    inform(f"--preset {options.preset} adds {as_flags(kept)}.")
    for name in sorted(added.keys() - kept.keys()):
        inform(f"It leaves out --{name}, which your other options do not allow.")
    if not (options.mrtrix or options.sh_basis or options.sh_frame):
        inform(
            "The fibre ODFs will be in DIPY's basis, which MRtrix3 would misread. For "
            "tckgen, add --mrtrix."
        )
    return options


def _as_bids_app(folder: str, level: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that ``BIDS_DIR OUT_DIR LEVEL`` stands for."""
    if given.get("out_dir"):
        raise AntipodalError("Give the output folder once: leave --out_dir out.")
    options = given | {"bids": True, "out_dir": folder, "level": level}
    options["preset"] = given.get("preset") or "study"
    if level == "group":  # which goes on from the results, and renews its own files
        options |= {"skip_existing": True, "force": False}
    return options


def run_fit(options: FitOptions) -> dict[str, list[str]]:
    """Fit every scan, and list the outputs that now exist, by their kind."""
    names = [options.inputs[0], *options.scan_files.values()]
    sums_up = options.out_summary or options.out_methods or options.out_regions
    is_study = options.bids or options.dry_run or options.scheduler is not None
    if not (is_study or sums_up or any(map(is_pattern, names))):
        return fit_scan(options)
    from dipy_antipodal.cohort.batch import fit_cohort

    return fit_cohort(options)


def _check_file_arguments(names: Sequence[str], *, bids: bool, grad: bool) -> None:
    """Refuse positional arguments that are not ``DWI [BVAL BVEC]`` or a BIDS folder."""
    if len(names) > 1 and names[-1] in _LEVELS:
        raise AntipodalError(
            f"As a BIDS App, it takes two folders: BIDS_DIR OUT_DIR {names[-1]}."
        )
    if bids and (len(names) > 1 or grad):
        raise AntipodalError(
            "--bids takes one folder and finds the gradient files; give none with it. "
            "An output folder goes after --out_dir."
        )
    images = [name.lower().endswith(_IMAGE_ENDINGS) for name in names]
    # DWI IMAGE, or DWI BVAL BVEC IMAGE.
    if images in ([True, True], [True, False, False, True]):
        raise AntipodalError(_about_last_image(names))
    if len(names) > 3 or any(images[1:]):
        raise AntipodalError(
            f"Expected DWI [BVAL BVEC], but got {len(names)} files. If the shell "
            "expanded a pattern, put it in quotes: 'in/*/dwi.nii.gz'."
        )
    if len(names) not in (1, 3):
        raise AntipodalError(
            "Give the image with both its bval and bvec files, or with neither."
        )
    if len(names) == 3 and grad:
        raise AntipodalError("Give either BVAL and BVEC, or --grad, not both.")


def _about_last_image(names: Sequence[str]) -> str:
    """Explain ``DWI BVAL BVEC MASK``, as in DIPY, and ``DWI OUT``, as in MRtrix3."""
    last = names[-1]
    as_mask = f"--mask {last}"
    as_output = f"--out_sh {last}"
    if "mask" in os.path.basename(last).lower():
        return f"A mask needs its flag: use {as_mask}."
    if len(names) == 4:
        return (
            f"{last} needs a flag: use {as_mask} if it is a mask, or {as_output} if it "
            "is the output."
        )
    if not os.path.exists(last):
        return f"An output needs its flag: use {as_output}."
    return (
        f"Got two images. If {last} is the output, use {as_output}; if a mask, "
        "--mask. If the shell expanded a pattern, put it in quotes: 'in/*/dwi.nii.gz'."
    )
