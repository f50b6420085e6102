"""Write a cohort's index page from its sidecars, whichever run made them."""

import os
from pathlib import Path

from dipy_antipodal.cohort.results import Result
from dipy_antipodal.io.staging import write_files
from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.pipeline.plan import Plan
from dipy_antipodal.report.index import MARKER, Entry, QualityFigures, render_index

_HEAD_BYTES = 300


def write_index(path: Path, results: list[Result], plans: list[Plan]) -> None:
    """Write the page, in place of an earlier index but of nothing else.

    Nobody asked for it by name, so failing to write it does not fail the run.
    """
    if not plans:
        return
    reports = {plan.scan.path: plan.outputs()["report"][0] for plan in plans}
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
            raise AntipodalError(f"{path} is another page; move it away.")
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
    # The checks' own findings have columns.
    findings = main.sidecar.get("Quality", {}).get("Findings", ())
    notes = [text for text in dict.fromkeys(notes) if text not in findings]
    return Entry(
        name,
        main.status,
        Path(os.path.relpath(report, folder)).as_posix() if report else None,
        QualityFigures.of(main.sidecar),
        [main.reason] if main.reason else notes,
    )
