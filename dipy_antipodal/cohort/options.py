"""The options of ``dipy_fit_antipodal``: those of one scan, and those for many."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from dipy_antipodal.extras import require_extra
from dipy_antipodal.io.names import NIFTI_SUFFIXES
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import PathLike, at_least_one, option
from dipy_antipodal.pipeline.options import ScanOptions

COHORTS = "many scans"


@dataclass(kw_only=True)
class FitOptions(ScanOptions):
    """`inputs` holds the image or a pattern, and optionally the bval and bvec."""

    inputs: Sequence[PathLike] = field(kw_only=False)
    bids: bool = option(
        False, "The input is a BIDS folder. Fit every diffusion scan in it.", COHORTS
    )
    skip_existing: bool = option(
        False,
        "Resume an earlier run: skip scans that have complete results from the same "
        "inputs and options.",
        COHORTS,
    )
    jobs: int = option(
        1,
        "Fit this many scans at a time, each in its own process.",
        COHORTS,
        metavar="N",
        check=at_least_one("jobs"),
    )
    scheduler: str | None = option(
        None,
        "Fit the scans on the Dask cluster whose scheduler has this address.",
        COHORTS,
        metavar="ADDRESS",
    )

    def __post_init__(self) -> None:
        self._check_inputs()
        super().__post_init__()
        if self.scheduler is not None:
            if self.jobs > 1:
                raise AntipodalError("Use either --jobs or --scheduler, not both.")
            require_extra("cluster", "--scheduler")

    def _check_inputs(self) -> None:
        names = [os.fspath(name) for name in self.inputs]
        images = [name for name in names[1:] if name.lower().endswith(NIFTI_SUFFIXES)]
        if len(names) > 3 or images:
            raise AntipodalError(
                f"Expected DWI [BVAL BVEC], but got {len(names)} files. If the shell "
                "expanded a pattern, put it in quotes: 'in/*/dwi.nii.gz'."
            )
        if len(names) not in (1, 3):
            raise AntipodalError(
                "Give the image with both its bval and bvec files, or with neither."
            )
        if len(names) == 3 and self.grad is not None:
            raise AntipodalError("Give either BVAL and BVEC, or --grad, not both.")
        if self.bids and (len(names) == 3 or self.grad is not None):
            raise AntipodalError("--bids finds the gradient files; give none with it.")
