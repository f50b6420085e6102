"""The table that --out_summary writes. docs/cohorts.md describes its columns."""

import csv
import io
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.results import Result
from dipy_antipodal.io.destinations import check_writable
from dipy_antipodal.io.staging import recover, write_files
from dipy_antipodal.messages import logger
from dipy_antipodal.report.index import QualityFigures

Column = tuple[str, Callable[[Result], object]]


def _quality_column(name: str) -> Column:
    return name, lambda result: getattr(QualityFigures.of(result.sidecar), name)


COLUMNS: list[Column] = [
    ("scan", lambda result: result.scan),
    ("status", lambda result: result.status),
    ("b", lambda result: result.b),
    ("count", lambda result: result.count),
    ("order", lambda result: result.parameters.get("Order")),
    ("noise_gain", lambda result: result.parameters.get("NoiseGain")),
    ("sigma", lambda result: result.parameters.get("Sigma")),
    *(_quality_column(figure.name) for figure in fields(QualityFigures)),
    ("output", lambda result: result.output),
    ("reason", lambda result: result.reason),
    ("warnings", lambda result: " | ".join(result.warnings)),
]
"""Each column's name, and how to find its value. None is written as n/a."""

_START = b"scan\tstatus\tb\tcount\t"  # of every summary


def check_summary(path: Path, options: FitOptions) -> None:
    """Refuse, before any work, a place where the summary may not be written."""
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


def _rows_of_other_scans(path: Path, results: list[Result]) -> list[list[str]]:
    """Read an earlier summary's rows for scans that still exist but were not named."""
    if not path.is_file():
        return []
    own = {os.path.realpath(result.scan) for result in results}
    with path.open(newline="", encoding="utf-8", errors="replace") as file:
        return [
            [row.get(name) or "n/a" for name, _ in COLUMNS]
            for row in csv.DictReader(file, delimiter="\t")
            if os.path.isfile(scan := row.get("scan") or "")
            and os.path.realpath(scan) not in own
        ]


def _may_replace(path: Path, options: FitOptions) -> bool:
    """Tell whether `path` may be replaced. Resuming renews only a summary."""
    if options.force or not options.skip_existing or not path.is_file():
        return options.force
    with path.open("rb") as file:
        return file.read(len(_START)) == _START


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    text = "" if value is None else str(value)
    return " ".join(text.replace("\t", " ").splitlines()) or "n/a"
