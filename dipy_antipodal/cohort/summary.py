"""Sum a cohort up: its summary table, its methods, and the index of its reports.

All are read from the sidecars, so they are the same whichever run fitted a scan.
docs/cohorts.md describes the table's columns.
"""

import csv
import io
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path

from dipy_antipodal.declarations import Json
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.sidecar import read_sidecar
from dipy_antipodal.io.staging import check_writable, recover, write_files
from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.pipeline.ledger import Ledger
from dipy_antipodal.pipeline.options import FitOptions
from dipy_antipodal.pipeline.plan import Plan
from dipy_antipodal.report.index import MARKER, Entry, render_index
from dipy_antipodal.report.measures import (
    MEASURES,
    Measure,
    QualityFigures,
    other_faults,
)
from dipy_antipodal.report.methods import HEADING, ScanRecord, methods_text

_HEAD_BYTES = 300
_FORMULA = ("=", "+", "-", "@")  # a spreadsheet would run text that starts with these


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
    outliers: list[str] = field(default_factory=list)  # measures unlike the others'

    @property
    def parameters(self) -> Json:
        """The sidecar's ``Model.Parameters``; empty if it was not fitted."""
        return dict(self.sidecar.get("Model", {}).get("Parameters", {}))


def gather_results(ledger: Ledger) -> list[Result]:
    """List a result for each scan and shell, sorted by scan and then by b."""
    results = [Result(scan, "skipped", why) for scan, why in ledger.skipped.items()]
    results += [Result(scan, "failed", why) for scan, why in ledger.failed.items()]
    for plan in ledger.with_results:
        results += [_fitted(plan, shell) for shell in range(len(plan.inputs.designs))]
        results += [
            Result(plan.inputs.path, "skipped", why, shell.b, len(shell.volumes))
            for shell, why in plan.inputs.left_out
        ]
    _mark_outliers([result for result in results if result.sidecar])
    return sorted(results, key=lambda result: (result.scan, result.b or 0))


def _mark_outliers(results: list[Result]) -> None:
    """Compare each result with the other scans' at about the same b."""
    for b in {round(result.b or 0, -2) for result in results}:
        alike = [result for result in results if round(result.b or 0, -2) == b]
        for measure in MEASURES:
            values = [measure.of(result.sidecar) for result in alike]
            for position in measure.outliers_among(values):
                alike[position].outliers.append(measure.name)


def _fitted(plan: Plan, shell: int) -> Result:
    output = plan.files_of(shell)[0].path
    sidecar = read_sidecar(with_extension(output, ".json"))
    parameters = sidecar["Model"]["Parameters"]
    return Result(
        plan.inputs.path,
        "fitted",
        b=parameters["Shell"],
        count=len(parameters["Volumes"]),
        output=output,
        sidecar=sidecar,
        warnings=list(sidecar.get("Warnings", ())),
    )


Column = tuple[str, Callable[[Result], object]]


def _quality_column(name: str) -> Column:
    return name, lambda result: getattr(QualityFigures.of(result.sidecar), name)


_FIGURES = [figure.name for figure in fields(QualityFigures)]
# These came later, so they stand last, where they shift no other column.
_LATER = [name for name in _FIGURES if name.startswith(("gain", "motion"))]


def _measure_column(measure: Measure) -> Column:
    return measure.name, lambda result: measure.of(result.sidecar)


COLUMNS: list[Column] = [
    ("scan", lambda result: result.scan),
    ("status", lambda result: result.status),
    ("b", lambda result: result.b),
    ("count", lambda result: result.count),
    ("order", lambda result: result.parameters.get("Order")),
    ("noise_gain", lambda result: result.parameters.get("NoiseGain")),
    ("sigma", lambda result: result.parameters.get("Sigma")),
    *(_quality_column(name) for name in _FIGURES if name not in _LATER),
    ("output", lambda result: result.output),
    ("reason", lambda result: result.reason),
    ("warnings", lambda result: " | ".join(result.warnings)),
    *(_quality_column(name) for name in _LATER),
    *map(_measure_column, MEASURES),
    ("outliers", lambda result: " ".join(result.outliers)),
]
"""Each column's name, and how to find its value. None is written as n/a."""

_START = b"scan\tstatus\tb\tcount\t"  # of every summary


def check_summary(path: Path, options: FitOptions) -> None:
    """Refuse, before any work, a place where a summary or the methods may not go."""
    recover([path])
    check_writable([path], force=_may_replace(path, options))


def write_summary(path: Path, results: list[Result], options: FitOptions) -> None:
    """Write a row for each result. Resuming part of a study keeps the other rows."""
    rows = [[_cell(find(result)) for _, find in COLUMNS] for result in results]
    if options.skip_existing:
        rows += _rows_of_other_scans(path, results)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(name for name, _ in COLUMNS)
    writer.writerows(sorted(rows, key=lambda row: Path(row[0])))
    content = text.getvalue().encode(errors="backslashreplace")
    write_files({path: content}, force=_may_replace(path, options))
    logger.info("Wrote %s.", path)


def write_methods(path: Path, plans: list[Plan], options: FitOptions) -> None:
    """Describe what was done to the scans that now have results."""
    if not plans:
        return
    scans = []
    for plan in plans:
        sidecars = [read_sidecar(file.sidecar) for file in reversed(plan.images)]
        scans.append(ScanRecord({sidecar["Quantity"]: sidecar for sidecar in sidecars}))
    write_files({path: methods_text(scans).encode()}, force=_may_replace(path, options))
    logger.info("Wrote %s.", path)


def _rows_of_other_scans(path: Path, results: list[Result]) -> list[list[str]]:
    """Read an earlier summary's rows for scans that still exist but were not named."""
    if not path.is_file():
        return []
    own = {os.path.realpath(result.scan) for result in results}
    rows = []
    with path.open(newline="", encoding="utf-8", errors="replace") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            scan = _path_in(row.get("scan") or "")
            if os.path.isfile(scan) and os.path.realpath(scan) not in own:
                rows.append([row.get(name) or "n/a" for name, _ in COLUMNS])
    return rows


def _may_replace(path: Path, options: FitOptions) -> bool:
    """Tell whether `path` may be replaced. Resuming renews only our own files."""
    if options.force or not options.skip_existing or not path.is_file():
        return options.force
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).startswith((_START, HEADING.encode()))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    text = "" if value is None else str(value)
    if isinstance(value, Path):
        # Escaped and not tidied, so that `_path_in` can find the file again.
        if not text.isprintable():
            text = text.encode("unicode_escape").decode()
        return f"./{text}" if text.startswith(_FORMULA) else text
    text = " ".join(text.replace("\t", " ").splitlines()).strip()
    if text.startswith(_FORMULA):
        return f"'{text}"
    return text or "n/a"


def _path_in(cell: str) -> str:
    """Return the file that a cell names."""
    with suppress(UnicodeError):
        if "\\" in cell and not os.path.isfile(cell):
            return cell.encode("latin-1", "backslashreplace").decode("unicode_escape")
    return cell


def write_index(path: Path, results: list[Result], plans: list[Plan]) -> None:
    """Write the page, in place of an earlier index but of nothing else.

    Nobody asked for it by name, so failing to write it does not fail the run.
    """
    if not plans:
        return
    reports = {plan.inputs.path: plan.outputs()["report"][0] for plan in plans}
    by_scan: dict[Path, list[Result]] = {}
    for result in results:
        by_scan.setdefault(result.scan, []).append(result)
    root = os.path.commonpath([scan.absolute().parent for scan in by_scan])
    entries = [
        _entry(os.path.relpath(scan, root), shells, reports.get(scan), path.parent)
        for scan, shells in by_scan.items()
    ]
    try:
        if path.exists() and not _is_index(path):
            raise AntipodalError(
                f"{path} exists, and is not an index that this program wrote. Move it "
                "away, and run the command again with --skip_existing."
            )
        page = render_index(entries).encode(errors="replace")
        write_files({path: page}, force=True)
    except (AntipodalError, OSError) as error:
        logger.warning("The index of the reports was not written: %s", error)
    else:
        logger.info("Wrote %s.", path)


def _is_index(path: Path) -> bool:
    with path.open("rb") as file:
        return MARKER.encode() in file.read(_HEAD_BYTES)


def _entry(name: str, shells: list[Result], report: Path | None, folder: Path) -> Entry:
    """Describe a scan. The checks cover all its shells, so any sidecar will do."""
    main = next((shell for shell in shells if shell.sidecar), shells[0])
    notes = [text for shell in shells for text in shell.warnings]
    # Most of the checks' own findings have columns.
    findings = set(main.sidecar.get("Quality", {}).get("Findings", ()))
    findings -= set(other_faults(main.sidecar).values())
    notes = [text for text in dict.fromkeys(notes) if text not in findings]
    return Entry(
        name,
        main.status,
        Path(os.path.relpath(report, folder)).as_posix() if report else None,
        QualityFigures.of(main.sidecar),
        [main.reason] if main.reason else notes,
        main.sidecar.get("Quality", {}).get("Advice", []),
        main.sidecar,
        {name for shell in shells for name in shell.outliers},
    )
