"""What an output folder holds: the results of this run, and those of earlier ones.

All is read from the sidecars, so it is the same whichever run fitted a scan.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from dipy_antipodal.cohort.measures import ALL_MEASURES
from dipy_antipodal.declarations import NIFTI_SUFFIXES, Json
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.io.names import split_name, with_extension
from dipy_antipodal.messages import AntipodalError, counted, listed, logger
from dipy_antipodal.pipeline.ledger import Ledger
from dipy_antipodal.pipeline.resuming import changed_default, sidecar_or_none

FITTED = "fitted"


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
    # The other scans' median, for each measure in which it is unlike them.
    outliers: dict[str, float] = field(default_factory=dict)

    @property
    def parameters(self) -> Json:
        """The sidecar's ``Model.Parameters``; empty if it was not fitted."""
        return dict(self.sidecar.get("Model", {}).get("Parameters", {}))

    def files(self, endings: tuple[str, ...]) -> list[Path]:
        """List those of its files that have one of some endings, and still exist."""
        if self.output is None:
            return []
        names = (name for name in self.sidecar["Outputs"] if name.endswith(endings))
        paths = (Path(os.path.normpath(self.output.parent / name)) for name in names)
        return [path for path in paths if path.is_file()]


def read_result(output: Path, scan: Path | None = None) -> Result | None:
    """Read what is known of an image, if it holds a signal's coefficients."""
    sidecar = sidecar_or_none(with_extension(output, ".json"))
    if sidecar is None or sidecar.get("Quantity") != "signal":
        return None
    parameters = sidecar["Model"]["Parameters"]
    return Result(
        scan or Path(sidecar["Inputs"].get("dwi", {}).get("Path", output)),
        FITTED,
        b=parameters["Shell"],
        count=len(parameters["Volumes"]),
        output=output,
        sidecar=sidecar,
        warnings=list(sidecar["Warnings"]),
    )


def results_in(folder: Path, patterns: Iterable[str]) -> list[Result]:
    """Read the results in a folder whose images match some glob `patterns`."""
    paths = sorted({path for pattern in patterns for path in folder.glob(pattern)})
    images = [path for path in paths if split_name(path)[1] in NIFTI_SUFFIXES]
    return [result for image in images if (result := read_result(image))]


def refuse_old_defaults(stored: list[Result], options: FitOptions) -> None:
    """Refuse to add to a study whose results were made under other defaults."""
    if old := _made_under_old_defaults(stored, options):
        raise AntipodalError(
            f"{old} Add --force to fit the whole study again, or use another --out_dir."
        )


def warn_of_old_defaults(results: list[Result], options: FitOptions) -> None:
    """Say so if such results are left, because only part of a study was fitted."""
    if old := _made_under_old_defaults(results, options):
        logger.warning("%s Fit those again with --force too, or remove them.", old)


def _made_under_old_defaults(results: list[Result], options: FitOptions) -> str | None:
    reasons = {
        result.output: reason
        for result in results
        if result.output
        and (reason := changed_default(result.output, result.sidecar, options))
    }
    if not reasons:
        return None
    return (
        f"The study has {counted(len(reasons), 'result')} that cannot be pooled with "
        f"new ones ({listed(reasons, most=2)}), made with "
        f"{next(iter(reasons.values()))}."
    )


def gather_results(ledger: Ledger, earlier: list[Result]) -> list[Result]:
    """List a result for each scan and shell, sorted by scan and then by b.

    `earlier` ones stay, unless this run has something newer to say of their scans.
    """
    results: list[Result] = []
    for plan in ledger.with_results:
        scan = plan.inputs.path
        signals = [file.path for file in plan.files if file.kind == "sh"]
        results += filter(None, (read_result(path, scan) for path in signals))
        results += [
            Result(scan, "skipped", why, shell.b, len(shell.volumes))
            for shell, why in plan.inputs.left_out
        ]
    results += _still_holding(earlier, results)

    # A scan that could not be fitted again keeps the results that it had.
    by_scan = _by_real_path(results)
    for status, reasons in (("skipped", ledger.skipped), ("failed", ledger.failed)):
        for scan, why in reasons.items():
            known = by_scan.get(os.path.realpath(scan), [])
            if not any(result.status == FITTED for result in known):
                results = [result for result in results if result not in known]
                results.append(Result(scan, status, why))
            elif status == "failed" and scan not in ledger.refused:
                for result in known:
                    result.reason = f"A later run failed, and left this result: {why}"

    _mark_outliers([result for result in results if result.sidecar])
    return sorted(
        results, key=lambda one: (Path(os.path.abspath(one.scan)), one.b or 0)
    )


def _by_real_path(results: list[Result]) -> dict[str, list[Result]]:
    by_scan: dict[str, list[Result]] = {}
    for result in results:
        by_scan.setdefault(os.path.realpath(result.scan), []).append(result)
    return by_scan


def _still_holding(earlier: list[Result], own: list[Result]) -> list[Result]:
    """Keep the `earlier` results that nothing replaces, and each only once."""
    by_scan = _by_real_path(own)
    outputs = {os.path.realpath(result.output) for result in own if result.output}
    kept = []
    for result in sorted(earlier, key=lambda result: result.status != FITTED):
        if result.output and os.path.realpath(result.output) in outputs:
            continue
        newer = by_scan.setdefault(os.path.realpath(result.scan), [])
        if not any(_replaces(other, result) for other in newer):
            newer.append(result)
            kept.append(result)
    return kept


def _replaces(newer: Result, older: Result) -> bool:
    """Tell whether two results of one scan are for the same volumes."""
    if newer.b is None or older.b is None or newer.b == older.b:
        return True
    volumes = set(newer.parameters.get("Volumes", ()))
    return not volumes.isdisjoint(older.parameters.get("Volumes", ()))


def _mark_outliers(results: list[Result]) -> None:
    """Compare each result with the other scans' at about the same b."""
    for b in {round(result.b or 0, -2) for result in results}:
        alike = [result for result in results if round(result.b or 0, -2) == b]
        for measure in ALL_MEASURES:
            values = [measure.of(result.sidecar) for result in alike]
            for position, median in measure.outliers_among(values).items():
                alike[position].outliers[measure.name] = median
