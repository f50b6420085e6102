"""The options of ``dipy_fit_antipodal``: those of one scan, and those for many."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from dipy_antipodal.cohort.misuse import check_file_arguments
from dipy_antipodal.cohort.participants import labels_of
from dipy_antipodal.extras import require_extra
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import PathLike, at_least_one, option
from dipy_antipodal.pipeline.options import ScanOptions

COHORTS = "many scans"


def _checked_summary(name: PathLike) -> PathLike:
    if not str(name).endswith(".tsv"):
        raise AntipodalError(f"--out_summary must end in .tsv; got {name}.")
    return name


@dataclass(kw_only=True)
class FitOptions(ScanOptions):
    """`inputs` holds the image or a pattern, and optionally the bval and bvec."""

    inputs: Sequence[PathLike] = field(kw_only=False)
    bids: bool = option(
        False, "The input is a BIDS folder. Fit every diffusion scan in it.", COHORTS
    )
    participant_label: Sequence[str] | None = option(
        None,
        "With --bids, fit only these participants. The sub- may be left out.",
        COHORTS,
        metavar="LABEL",
        check=labels_of("sub"),
        repeated="extend",
    )
    session_id: Sequence[str] | None = option(
        None,
        "With --bids, fit only these sessions. The ses- may be left out.",
        COHORTS,
        metavar="LABEL",
        check=labels_of("ses"),
        repeated="extend",
    )
    join_runs: bool = option(
        False,
        "With --bids, fit the runs of a session that share a MultipartID as one scan.",
        COHORTS,
    )
    out_summary: PathLike | None = option(
        None,
        "Also write a table with a row for each scan and shell: its status, order, "
        "noise and warnings. The name ends in .tsv.",
        COHORTS,
        metavar="FILE",
        check=_checked_summary,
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
        names = [os.fspath(name) for name in self.inputs]
        check_file_arguments(names, bids=self.bids, grad=self.grad is not None)
        super().__post_init__()
        for name in ("participant_label", "session_id", "join_runs"):
            if getattr(self, name) and not self.bids:
                raise AntipodalError(f"--{name} needs --bids, and a BIDS folder.")
        if self.scheduler is not None:
            if self.jobs > 1:
                raise AntipodalError("Use either --jobs or --scheduler, not both.")
            require_extra("cluster", "--scheduler")
