"""What there is to say of each scan and shell, once a run is over.

It is read from the sidecars, so it is the same whichever run fitted a scan.
"""

from dataclasses import dataclass, field
from pathlib import Path

from dipy_antipodal.cohort.ledger import Ledger
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.sidecar import Json, read_sidecar
from dipy_antipodal.pipeline.plan import Plan


@dataclass
class Result:
    """One shell of one scan, or a whole scan if that was not fitted."""

    scan: Path
    status: str  # fitted, skipped or failed
    reason: str | None = None  # why it was not fitted
    b: int | None = None
    count: int | None = None  # of the shell's volumes
    output: Path | None = None  # the signal's coefficients
    sidecar: Json = field(default_factory=dict)  # that output's
    warnings: list[str] = field(default_factory=list)

    @property
    def parameters(self) -> Json:
        """The sidecar's ``Model.Parameters``; empty if it was not fitted."""
        return dict(self.sidecar.get("Model", {}).get("Parameters", {}))


def gather_results(ledger: Ledger) -> list[Result]:
    """List a result for each scan and shell, sorted by scan and then by b."""
    results = [Result(scan, "skipped", why) for scan, why in ledger.unfit.items()]
    results += [Result(scan, "failed", why) for scan, why in ledger.failed.items()]
    for plan in ledger.with_results:
        results += [_fitted(plan, shell) for shell in range(len(plan.designs))]
        results += [
            Result(plan.scan.path, "skipped", why, shell.b, len(shell.volumes))
            for shell, why in plan.left_out
        ]
    return sorted(results, key=lambda result: (result.scan, result.b or 0))


def _fitted(plan: Plan, shell: int) -> Result:
    output = plan.files_of(shell)[0].path
    sidecar = read_sidecar(with_extension(output, ".json"))
    parameters = sidecar["Model"]["Parameters"]
    return Result(
        plan.scan.path,
        "fitted",
        b=parameters["Shell"],
        count=len(parameters["Volumes"]),
        output=output,
        sidecar=sidecar,
        warnings=list(sidecar.get("Warnings", ())),
    )
