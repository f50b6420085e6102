"""The page that ranks a cohort's scans."""

from html import escape
from typing import NamedTuple
from urllib.parse import quote

from dipy_antipodal.cohort.measures import (
    MEASURES,
    QualityFigures,
    has_unused_field,
    other_faults,
)
from dipy_antipodal.corrections.gain.gain_search import LEAST_DRIFT, LEAST_STEP
from dipy_antipodal.declarations import Json
from dipy_antipodal.report.html import document, verdict_box

MARKER = '<meta name="generator" content="dipy-antipodal cohort index">'
"""Near the start of every index, so that no other page is mistaken for one."""

_HEADINGS = ("scan", "verdict", "axes", "bad slices", "worst", "notes")


class Entry(NamedTuple):
    """One scan of the cohort."""

    name: str
    status: str  # fitted, skipped or failed
    report: str | None  # its page, relative to the index
    figures: QualityFigures
    notes: list[str]
    advice: list[str]
    sidecar: Json  # of its first shell
    outliers: set[str]  # the measures in which it is unlike the other scans


def _judge(entry: Entry) -> tuple[int, str, str]:
    """Return a scan's rank (0 is the worst), its colour, and its verdict."""
    found = entry.figures
    is_fitted = entry.status == "fitted"
    step = abs(found.gain_step or 0)
    drift = abs(found.gain_drift or 0)
    gain_changes = step > LEAST_STEP or drift > LEAST_DRIFT
    cases = [
        (entry.status == "failed", "bad", "failed"),
        (found.axes == "disagree", "bad", "wrong axes"),
        (found.axes == "suspect", "bad", "suspect axes"),
        (found.lost_slices, "bad", "beyond repair"),
        (gain_changes and not found.gain_corrected, "bad", "gain changes"),
        (found.motion_matters and not found.motion_corrected, "bad", "head moves"),
        (found.bad_slices != found.repaired_slices, "bad", "bad slices"),
        (other_faults(entry.sidecar), "bad", "damaged data"),
        (has_unused_field(entry.sidecar), "doubtful", "distortion not corrected"),
        (found.axes == "mended", "doubtful", "axes mended"),
        (entry.outliers, "doubtful", "unlike the others"),
        (found.bad_slices, "doubtful", "repaired"),
        (is_fitted and not found.checked_slices, "doubtful", "unchecked"),
        (found.axes == "undecided", "doubtful", "axes undecided"),
        (is_fitted and entry.notes, "doubtful", "warnings"),
        (entry.advice, "good", "advice on the protocol"),
        (is_fitted, "good", "no fault found"),
        (True, "", "skipped"),
    ]
    rank = next(i for i, case in enumerate(cases) if case[0])
    _, colour, verdict = cases[rank]
    return rank, colour, verdict


def _rank(entry: Entry) -> tuple[int, float, str]:
    found = entry.figures
    share = (found.bad_slices or 0) / (found.checked_slices or 1)
    return _judge(entry)[0], -share, entry.name


def render_index(entries: list[Entry]) -> str:
    """Return the page, with the worst scan first."""
    entries = sorted(entries, key=_rank)
    _, colours, verdicts = zip(*map(_judge, entries), strict=True)
    counts = [f"{v}: {verdicts.count(v)}" for v in dict.fromkeys(verdicts)]
    if n_bad := colours.count("bad"):
        level = "bad"
        headline = f"Faults in {n_bad} of {len(entries)} scans."
    elif "doubtful" in colours:
        level = "doubtful"
        headline = "No fault remains, but some scans need a look."
    elif any(entry.advice for entry in entries):
        level = "good"
        headline = "The data show no fault. The reports have advice on the protocol."
    else:
        level = "good"
        headline = "No fault was found in any scan."
    headings = "".join(f"<th>{heading}</th>" for heading in _HEADINGS)
    parts = [
        verdict_box(level, headline, counts),
        f'<table class="ranking"><tr>{headings}</tr>',
        *map(_row, entries),
        "</table><p>The worst scan is first, and each name leads to its report. "
        "<i>Worst</i> is the largest change of signal in a bad slice.</p>",
        *_measures_table(entries),
    ]
    return document("Scans, ranked by what looks wrong", parts, MARKER)


def _measures_table(entries: list[Entry]) -> list[str]:
    """Show the figures that any scan has, and mark the outliers."""
    fitted = [entry for entry in entries if entry.sidecar]
    shown = [m for m in MEASURES if any(m.of(e.sidecar) is not None for e in fitted)]
    if not shown:
        return []
    headings = "".join(f"<th>{escape(measure.heading)}</th>" for measure in shown)
    rows = []
    for entry in fitted:
        cells = [f"<td>{escape(entry.name)}</td>"]
        for measure in shown:
            value = measure.of(entry.sidecar)
            text = "" if value is None else f"{value:.{3 if value < 1000 else 4}g}"
            if measure.name in entry.outliers:
                cells.append(f'<td class="short doubtful"><mark>{text}</mark></td>')
            else:
                cells.append(f'<td class="short">{text}</td>')
        rows.append(f"<tr>{''.join(cells)}</tr>")
    return [
        "<h2>Measures</h2>",
        f'<table class="steps"><tr><th>scan</th>{headings}</tr>{"".join(rows)}</table>',
        "<p>FD is the mean framewise displacement, SNR the b0's signal-to-noise ratio, "
        "and CNR the contrast to noise of the lowest shell. WM is white matter, and MD "
        "is in mm²/s. Among five or more scans, outliers are marked.</p>",
    ]


def _row(entry: Entry) -> str:
    found = entry.figures
    _, colour, verdict = _judge(entry)
    name = escape(entry.name)
    if entry.report:
        link = quote(entry.report, errors="surrogateescape")
        name = f'<a href="{link}">{name}</a>'
    axes = found.axes
    if found.axes_change:
        verb = "mended to" if axes == "mended" else "should be"
        axes = f"{verb} ({found.axes_change})"
    slices = []
    if found.checked_slices:
        extras = {
            "repaired": found.repaired_slices,
            "bad volumes": found.bad_volumes,
            "positions lost": found.lost_slices,
        }
        slices = [f"{found.bad_slices} of {found.checked_slices}"]
        slices += [f"{what}: {count}" for what, count in extras.items() if count]
    worst = "" if found.worst_change is None else f"{found.worst_change:+.0%}"
    short = "".join(
        f'<td class="short">{cell}</td>'
        for cell in (escape(axes or ""), "<br>".join(slices), worst)
    )
    notes = "<br>".join(map(escape, entry.notes))
    return (
        f'<tr><td>{name}</td><td class="short {colour}">{verdict}</td>{short}'
        f"<td>{notes}</td></tr>"
    )
