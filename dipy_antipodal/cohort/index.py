"""The page that tells a study's lead whom to look at."""

from html import escape
from urllib.parse import quote

import numpy as np

from dipy_antipodal.cohort.harms import (
    FAULT,
    Entry,
    Harm,
    SharedNote,
    harms_of,
    shared_notes,
)
from dipy_antipodal.cohort.measures import ALL_MEASURES, Measure
from dipy_antipodal.messages import counted, listed
from dipy_antipodal.report.html import (
    document,
    folded_list,
    heading,
    paragraph,
    verdict_box,
)

MARKER = '<meta name="generator" content="dipy-antipodal cohort index">'
"""Near the start of every index, so that no other page is mistaken for one."""

_WIDTH, _HEIGHT = 300, 64  # of a plot, in pixels
_MARGIN = 8
_RADIUS = 3.5
_N_BINS = 40


def render_index(entries: list[Entry]) -> str:
    """Return the page, with the scan first in which most harm remains."""
    shared = shared_notes(entries)
    harms = {entry.name: harms_of(entry, shared) for entry in entries}

    def rank(entry: Entry) -> tuple[bool, float, str]:
        own = [harm.weight for harm in harms[entry.name]]
        return not _is_faulty(harms[entry.name]), -sum(own), entry.name

    ranked = sorted((e for e in entries if e.status != "skipped"), key=rank)
    doubtful = [entry for entry in ranked if harms[entry.name]]
    clean = [entry for entry in ranked if not harms[entry.name]]
    skipped = [f"{e.name}: {e.reason}" for e in entries if e.status == "skipped"]

    parts = [_verdict([harms[entry.name] for entry in ranked])]
    parts += _whole_study(list(shared.values()), entries)
    if doubtful:
        rows = "".join(_row(entry, harms[entry.name]) for entry in doubtful)
        parts += [heading("Look at these"), f'<table class="ranking">{rows}</table>']
    parts += _distributions(ranked)
    if clean:
        tiles = "".join(f"<div>{_picture(e)}{_link(e)}</div>" for e in clean)
        parts += [heading("Nothing stands out"), f'<div class="tiles">{tiles}</div>']
    if skipped:
        parts.append(folded_list(f"Not meant for fitting: {len(skipped)}", skipped))
    return document("The study's scans", parts, MARKER)


def _is_faulty(harms: list[Harm]) -> bool:
    return any(harm.weight >= FAULT for harm in harms)


def _verdict(harms: list[list[Harm]]) -> str:
    n_faulty = sum(map(_is_faulty, harms))
    n_clean = harms.count([])
    n_doubtful = len(harms) - n_faulty - n_clean
    lines = [
        f"{what}: {count}"
        for what, count in (
            ("Failed, or with a fault", n_faulty),
            ("Worth a look", n_doubtful),
            ("Nothing stands out", n_clean),
        )
        if count
    ]
    total = counted(len(harms), "scan")
    if n_faulty:
        return verdict_box("bad", f"Faults in {n_faulty} of {total}.", lines)
    if n_doubtful:
        headline = f"Look at {n_doubtful} of {total}."
        return verdict_box("doubtful", headline, lines)
    return verdict_box("good", "No fault was found in any scan.", lines)


def _whole_study(notes: list[SharedNote], entries: list[Entry]) -> list[str]:
    """Say once what several scans share."""
    items = []
    for number, note in enumerate(notes, start=1):
        scans = counted(len(note.scans), "scan")
        example = "" if note.is_same else f", such as {note.scans[0]}"
        names = escape(listed(note.scans, most=50))
        items.append(
            f'<li id="note-{number}"><b title="{names}">In {scans}{escape(example)}:'
            f"</b> {escape(note.text)}</li>"
        )
    parts = [f"<ol>{''.join(items)}</ol>"] if items else []
    advice = [
        a for e in entries for a in e.sidecar.get("Quality", {}).get("Advice", ())
    ]
    if advice:
        parts.append(folded_list("Advice on the protocol", list(dict.fromkeys(advice))))
    return [heading("The study as a whole"), *parts] if parts else []


def _address(entry: Entry) -> str:
    return quote(entry.report or "", errors="surrogateescape")


def _link(entry: Entry) -> str:
    name = escape(entry.name)
    return f'<a href="{_address(entry)}">{name}</a>' if entry.report else name


def _picture(entry: Entry) -> str:
    if entry.icon is None:
        return ""
    return f'<img src="{entry.icon}" alt="Its main fibre directions, in three planes">'


def _row(entry: Entry, harms: list[Harm]) -> str:
    items = []
    for harm in harms:
        see = f' <a href="#note-{harm.note}">Note {harm.note}</a>' if harm.note else ""
        items.append(f"<li>{escape(harm.text)}{see}</li>")
    colour = "bad" if _is_faulty(harms) else "doubtful"
    return (
        f'<tr><td>{_picture(entry)}</td><td class="{colour}"><b>{_link(entry)}</b>'
        f"<ul>{''.join(items)}</ul></td></tr>"
    )


def _distributions(entries: list[Entry]) -> list[str]:
    plots = [_plot(measure, entries) for measure in ALL_MEASURES]
    if not any(plots):
        return []
    key = (
        "Each dot is a scan, and leads to its report. Among five or more scans of one "
        "b-value, those that are unlike the rest are red."
    )
    return [
        heading("Measures"),
        paragraph(key),
        f'<div class="plots">{"".join(plots)}</div>',
    ]


def _plot(measure: Measure, entries: list[Entry]) -> str:
    """Draw a dot for each scan, piled up where their values are alike."""
    known = [(v, e) for e in entries if (v := measure.of(e.sidecar)) is not None]
    if not known:
        return ""
    known.sort(key=lambda pair: pair[0])
    values = np.array([value for value, _ in known])
    # Never so narrow that a trifling difference fills it.
    median = float(np.median(values))
    low = min(values[0], median * max(1 - measure.least_difference / 2, 0))
    high = max(values[-1], median * (1 + measure.least_difference / 2))
    shares = (values - low) / (high - low or 1)
    bins = np.rint(shares * _N_BINS)
    levels = np.arange(len(bins)) - np.searchsorted(bins, bins)
    floor = _HEIGHT - 18
    step = min(2 * _RADIUS, (floor - 2 * _RADIUS) / max(levels.max(), 1))

    dots = []
    for (value, entry), share, level in zip(known, shares, levels, strict=True):
        colour = "#c62828" if measure.name in entry.outliers else "#1565c0"
        x = _MARGIN + share * (_WIDTH - 2 * _MARGIN)
        dots.append(
            f'<a href="{_address(entry)}"><circle cx="{x:.1f}" '
            f'cy="{floor - _RADIUS - level * step:.1f}" r="{_RADIUS}" fill="{colour}" '
            f'opacity="0.7"><title>{escape(entry.name)}: {value:.4g}</title>'
            "</circle></a>"
        )
    return (
        f"<figure><figcaption><b>{escape(measure.heading)}</b>, median {median:.4g}"
        f'</figcaption><svg width="{_WIDTH}" height="{_HEIGHT}">'
        f'<path d="M0 {floor + 1}H{_WIDTH}" stroke="#999"/>{"".join(dots)}'
        f'<text y="{_HEIGHT - 4}">{low:.4g}</text>'
        f'<text x="{_WIDTH}" y="{_HEIGHT - 4}" text-anchor="end">{high:.4g}</text>'
        "</svg></figure>"
    )
