"""The HTML that all pages share, and the index that ranks a cohort's scans."""

from dataclasses import dataclass, replace
from html import escape
from typing import NamedTuple, Self
from urllib.parse import quote

from dipy_antipodal.checks.gain import LEAST_DRIFT, LEAST_STEP
from dipy_antipodal.declarations import Json
from dipy_antipodal.version import __version__

_OPENING = '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; }
h1, .path, td, li { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ddd; margin-top: 2rem; }
th { text-align: left; vertical-align: top; padding-right: 1.5rem;
     white-space: nowrap; }
figure { margin: 1rem 0; }
.pair { display: flex; flex-wrap: wrap; gap: 1rem; }
.pair > * { flex: 1 1 22rem; }
img { max-width: 100%; }
.path, figcaption, footer { color: #555; font-size: 0.9em; }
footer { margin-top: 2rem; }
.verdict { border-left: 6px solid var(--edge); padding: 0.7rem 1.2rem; }
.verdict strong { font-size: 1.25rem; }
.verdict ul { margin: 0.4rem 0 0; padding-left: 1.2rem; }
.good { background: #e6f4e6; --edge: #2e7d32; }
.doubtful { background: #fff4d6; --edge: #d99a00; }
.bad { background: #fde7e7; --edge: #c62828; }
.ranking, .steps { border-collapse: collapse; width: 100%; margin-top: 1rem; }
:is(.ranking, .steps) :is(th, td) { padding: 0.3rem 0.6rem; vertical-align: top;
                                    border-bottom: 1px solid #ddd; }
.ranking td:first-child { min-width: 12rem; }
.short { white-space: nowrap; }
"""

MARKER = '<meta name="generator" content="dipy-antipodal cohort index">'
"""Near the start of every index, so that no other page is mistaken for one."""

_HEADINGS = ("scan", "verdict", "axes", "bad slices", "worst", "notes")


def document(title: str, parts: list[str], head: str = "") -> str:
    """Return a whole page. `title` is text, and the rest is HTML."""
    return "\n".join(
        [
            _OPENING + head,
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{escape(title)}</h1>",
            *parts,
            f"<footer>dipy-antipodal {__version__}</footer></body></html>\n",
        ]
    )


def verdict_box(level: str, headline: str, lines: list[str]) -> str:
    """Return a coloured box. `level` is "good", "doubtful" or "bad"."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return (
        f'<div class="verdict {level}"><strong>{escape(headline)}</strong>'
        f"<ul>{items}</ul></div>"
    )


def steps_table(rows: list[tuple[str, str, str]]) -> str:
    """Return a table of each step's name, its outcome and its summary."""
    colours = {"found a fault": "bad", "left out": "doubtful", "corrected": "good"}
    cells = (
        f'<tr><th>{escape(name)}</th><td class="short {colours.get(outcome, "")}">'
        f"{escape(outcome)}</td><td>{escape(summary)}</td></tr>"
        for name, outcome, summary in rows
    )
    return f'<table class="steps">{"".join(cells)}</table>'


def folded_list(title: str, lines: list[str]) -> str:
    """Return a list that opens at a click."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<details><summary>{escape(title)}</summary><ul>{items}</ul></details>"


def facts_table(facts: dict[str, str]) -> str:
    """Return a table with a row for each name and its value."""
    rows = (
        f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items()
    )
    return f"<table>{''.join(rows)}</table>"


@dataclass(frozen=True)
class QualityFigures:
    """What a sidecar's ``Quality`` and ``Motion`` come to. None is not checked."""

    axes: str | None = None  # the verdict, or "suspect"
    axes_change: str | None = None
    checked_slices: int | None = None
    bad_slices: int | None = None
    repaired_slices: int | None = None
    worst_change: float | None = None  # of the bad slices' signal, as a share
    bad_volumes: int | None = None
    lost_slices: int | None = None
    gain_step: float | None = None  # the largest, as a share
    gain_drift: float | None = None
    gain_corrected: bool | None = None
    motion_mean: float | None = None  # the brain's displacement, in mm
    motion_largest: float | None = None
    motion_matters: bool | None = None
    motion_corrected: bool | None = None

    @classmethod
    def of(cls, sidecar: Json) -> Self:
        """Read the figures from a sidecar, which may have none."""
        motion = sidecar.get("Motion", {})
        found = cls(
            motion_mean=motion.get("Mean"),
            motion_largest=motion.get("Largest"),
            motion_matters=motion.get("Matters"),
            motion_corrected=motion.get("Corrected"),
        )
        if not (quality := sidecar.get("Quality")):
            return found
        axes = quality["Axes"] or {}
        outliers = quality["Outliers"]
        is_suspect = axes.get("Suspect") and not axes["Change"]
        gain = quality.get("Gain")
        steps = [step["Factor"] - 1 for step in gain["Steps"]] if gain else []
        return replace(
            found,
            gain_step=None if gain is None else max(steps, key=abs, default=0.0),
            gain_drift=None if gain is None else gain["Drift"],
            gain_corrected=None if gain is None else gain["Corrected"],
            axes="suspect" if is_suspect else axes.get("Verdict"),
            axes_change=axes.get("Change"),
            checked_slices=quality["CheckedSlices"],
            bad_slices=len(outliers),
            repaired_slices=sum(outlier["Repaired"] for outlier in outliers),
            worst_change=max((o["Change"] for o in outliers), key=abs, default=None),
            bad_volumes=len(quality["BadVolumes"]),
            lost_slices=len(quality["LostSlices"]),
        )


class Entry(NamedTuple):
    """One scan of the cohort."""

    name: str
    status: str  # fitted, skipped or failed
    report: str | None  # its page, relative to the index
    figures: QualityFigures
    notes: list[str]
    advice: list[str]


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
    ]
    return document("Scans, ranked by what looks wrong", parts, MARKER)


def _row(entry: Entry) -> str:
    found = entry.figures
    _, colour, verdict = _judge(entry)
    name = escape(entry.name)
    if entry.report:
        link = quote(entry.report, errors="surrogateescape")
        name = f'<a href="{link}">{name}</a>'
    axes = f"should be ({found.axes_change})" if found.axes_change else found.axes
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
