"""Sum a cohort up: its summary table, its methods, and the index of its reports.

Each covers the whole output folder. docs/outputs.md describes the table's columns.
"""

import csv
import os
from collections.abc import Callable
from dataclasses import fields
from itertools import dropwhile
from pathlib import Path

from dipy_antipodal.cohort.harms import Entry
from dipy_antipodal.cohort.index import MARKER, render_index
from dipy_antipodal.cohort.measures import (
    ANATOMY_MEASURES,
    MEASURES,
    Measure,
    QualityFigures,
)
from dipy_antipodal.cohort.output_folder import FITTED, Result, read_result
from dipy_antipodal.declarations import NIFTI_SUFFIXES
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.io.staging import check_writable, recover, write_files
from dipy_antipodal.io.tsv import path_in, tsv_bytes
from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.outputs.methods import HEADING, methods_text
from dipy_antipodal.pipeline.resuming import sidecar_or_none
from dipy_antipodal.report.html import icon_in

_HEAD_BYTES = 300
_ICON_CHARACTERS = 40_000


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
    ("motion_within", lambda r: r.sidecar.get("Motion", {}).get("WithinVolumes")),
    ("slice_order", lambda r: r.sidecar.get("Motion", {}).get("SliceOrder")),
    *map(_measure_column, ANATOMY_MEASURES),
]
"""Each column's name, and how to find its value. None is written as n/a."""

# How every summary, table of regions and page of methods starts.
_STARTS = (b"scan\tstatus\tb\tcount\t", b"scan\tparticipant_id\t", HEADING.encode())


def check_summary(path: Path, options: FitOptions) -> None:
    """Refuse, before any work, a place where a summary or the methods may not go."""
    recover([path])
    can_resume = not options.skip_existing
    check_writable([path], force=may_replace(path, options), can_resume=can_resume)


def write_summary(path: Path, results: list[Result], options: FitOptions) -> None:
    """Write a row for each result."""
    rows = [[find(result) for _, find in COLUMNS] for result in results]
    content = tsv_bytes([name for name, _ in COLUMNS], rows)
    write_files({path: content}, force=may_replace(path, options))
    logger.info("Wrote %s.", path)


def read_summary(path: Path, source: Path) -> list[Result]:
    """Return the results that an earlier summary lists, as far as they still exist.

    It may have been written from another folder, so its paths are also looked for
    around the `source` of the scans, and around the summary itself.
    """
    if not path.is_file():
        return []
    results = []
    with path.open(newline="", encoding="utf-8", errors="replace") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            scan = _located(row.get("scan"), source)
            if row.get("status") == FITTED:
                output = _located(row.get("output"), path)
                results.append(output and read_result(output, scan))
            elif scan and row.get("status") in ("skipped", "failed"):
                b, count = (_whole_number(row.get(name)) for name in ("b", "count"))
                results.append(Result(scan, row["status"], row.get("reason"), b, count))
    return [result for result in results if result]


def _whole_number(cell: str | None) -> int | None:
    return int(cell) if cell and cell.isdecimal() else None


def _located(cell: str | None, near: Path) -> Path | None:
    """Find the file that a cell names, from this folder or from one above `near`."""
    named = Path(path_in(cell or ""))
    if os.path.isfile(named):
        return named
    tail = Path(*dropwhile(lambda part: part == os.pardir, named.parts))
    folders = [near.absolute(), *near.absolute().parents]
    found = (folder / tail for folder in folders if os.path.isfile(folder / tail))
    return next(found, None)


def write_methods(path: Path, results: list[Result], options: FitOptions) -> None:
    """Describe what was done to the scans that have results."""
    first_shells = {r.scan: r for r in reversed(results) if r.status == FITTED}
    if not first_shells:
        return
    scans = []
    for result in reversed(first_shells.values()):
        images = result.files(NIFTI_SUFFIXES)
        found = (sidecar_or_none(with_extension(image, ".json")) for image in images)
        sidecars = {one["Quantity"]: one for one in found if one and "Quantity" in one}
        scans.append(ScanRecord(sidecars | {"signal": result.sidecar}))
    write_files({path: methods_text(scans).encode()}, force=may_replace(path, options))
    logger.info("Wrote %s.", path)


def may_replace(path: Path, options: FitOptions) -> bool:
    """Tell whether `path` may be replaced. Resuming renews only our own files."""
    if options.force or not options.skip_existing or not path.is_file():
        return options.force
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).startswith(_STARTS)


def write_index(path: Path, results: list[Result]) -> None:
    """Write the page, in place of an earlier index but of nothing else.

    Nobody asked for it by name, so failing to write it does not fail the run.
    """
    if not any(result.status == FITTED for result in results):
        return
    by_scan: dict[Path, list[Result]] = {}
    for result in results:
        by_scan.setdefault(result.scan, []).append(result)
    root = os.path.commonpath([Path(os.path.abspath(scan)).parent for scan in by_scan])
    names = [os.path.relpath(scan, root) for scan in by_scan]
    if len({scan.name for scan in by_scan}) == len(by_scan) > 1:
        names = [scan.name for scan in by_scan]
    entries = [
        _entry(name, shells, path.parent)
        for name, shells in zip(names, by_scan.values(), strict=True)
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


def _entry(name: str, shells: list[Result], folder: Path) -> Entry:
    """Describe a scan. The checks cover all its shells, so any sidecar will do."""
    main = next((shell for shell in shells if shell.sidecar), shells[0])
    report = next(iter(main.files((".html", ".htm"))), None)
    warnings = [text for shell in shells for text in shell.warnings]
    icon = None
    if report:
        with report.open(errors="replace") as page:
            icon = icon_in(page.read(_ICON_CHARACTERS))
    return Entry(
        name,
        main.status,
        main.reason,
        Path(os.path.relpath(report, folder)).as_posix() if report else None,
        icon,
        list(dict.fromkeys(warnings)),
        main.sidecar,
        {name: usual for shell in shells for name, usual in shell.outliers.items()},
    )
