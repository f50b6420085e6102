"""The fit command."""

from typing import Any

from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.run import run_fit
from dipy_antipodal.messages import AntipodalError, UsageError, collect, replay
from dipy_antipodal.workflows.parsers import Command

COMMAND = Command(
    "dipy_fit_antipodal",
    "Fit spherical harmonics (SH) to each shell of a diffusion scan, or of many scans.",
    "DWI [BVAL BVEC]",
    FitOptions,
    examples={
        "Fit a scan. dwi.bval and dwi.bvec are found beside it.": "dwi.nii.gz",
        "Suppress noise, and write coefficients that MRtrix3 reads.": (
            "dwi.nii.gz --mask mask.nii.gz --smooth auto --mrtrix"
        ),
        "Fit many scans. The same command resumes an interrupted run.": (
            "'in/*/dwi.nii.gz' --out_dir out --skip_existing"
        ),
        "Fit a BIDS study, and list every scan's result in one table.": (
            "study --bids --join_runs --out_summary summary.tsv"
        ),
    },
    inputs={
        "nargs": "+",
        "metavar": "DWI [BVAL BVEC]",
        "help": "A 4D NIfTI image and its FSL gradient files. If you give the image "
        "alone, the files with the same name beside it are used. For many scans, give "
        "a pattern in quotes. With --bids, give the dataset's folder.",
    },
    instead_of_lists={
        "--sh_order_max": "It is a cap for all shells, and each gets the highest order "
        "up to it that its directions allow. To set each order, run once for each "
        "--shell"
    },
)


def run(**arguments: Any) -> None:
    """Fit what the parsed command line asks for."""
    try:
        with collect() as messages:
            options = FitOptions(**arguments)
    except AntipodalError as error:
        raise UsageError(str(error)) from None
    replay(messages)
    run_fit(options)
