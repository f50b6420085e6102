"""What is still wrong with each scan of a study, and what holds for many of them."""

import re
from collections import defaultdict
from typing import NamedTuple

from dipy_antipodal.cohort.measures import (
    ALL_MEASURES,
    QualityFigures,
    has_unused_field,
    other_faults,
)
from dipy_antipodal.corrections.gain.gain_search import LEAST_DRIFT, LEAST_STEP
from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import counted

FAULT = 100
"""From this weight on, a harm makes a scan's results wrong, and not only doubtful."""

_MANY_REPAIRS = 0.03  # of the slices
# Numbers and names of files, in which one warning differs from scan to scan.
_PARTICULARS = re.compile(r"\S+\.(nii|json|bv)\S*|s? ?[-+]?\d[\d.,% ]*")


class Entry(NamedTuple):
    """One scan of the study."""

    name: str
    status: str  # fitted, skipped or failed
    reason: str | None  # why it was not fitted
    report: str | None  # its page, relative to the index
    icon: str | None  # the address of its small picture
    warnings: list[str]
    sidecar: Json  # of its first shell
    outliers: dict[str, float]  # the other scans' median, where it is unlike them


class Harm(NamedTuple):
    """One reason to look at a scan. Its weight only ranks it."""

    weight: float
    text: str
    note: int | None = None  # the number of the shared note that says more


class SharedNote(NamedTuple):
    """A warning that several scans have, in the first one's words."""

    text: str
    scans: list[str]
    is_usual: bool  # whether most have it, so that it singles none out
    is_same: bool  # whether its figures are the same in all


def shared_notes(entries: list[Entry]) -> dict[str, SharedNote]:
    """Gather those, by their wording, the commonest first."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for entry in entries:
        for text in _notes_of(entry):
            found[_wording(text)].setdefault(entry.name, text)
    n_fitted = sum(bool(entry.sidecar) for entry in entries)
    return {
        wording: SharedNote(
            next(iter(texts.values())),
            list(texts),
            2 * len(texts) > n_fitted,
            len(set(texts.values())) == 1,
        )
        for wording, texts in sorted(found.items(), key=lambda item: -len(item[1]))
        if len(texts) > 1
    }


def harms_of(entry: Entry, shared: dict[str, SharedNote]) -> list[Harm]:
    """List what remains after the corrections, the worst first."""
    if entry.status == "failed":
        return [Harm(100 * FAULT, entry.reason or "It failed.")]
    harms = [*_faults(entry.sidecar), *_outliers(entry)]
    if entry.sidecar and entry.reason:
        harms.append(Harm(FAULT, entry.reason))
    for text in _notes_of(entry):
        note = shared.get(_wording(text))
        if note is None:
            harms.append(Harm(15, text))
        elif not note.is_usual:
            number = list(shared.values()).index(note) + 1
            start = re.split(r"\. |: |\.$", text)[0]
            harms.append(Harm(10, f"{start}.", number))
    return sorted(harms, key=lambda harm: -harm.weight)


def _wording(text: str) -> str:
    return _PARTICULARS.sub("", text)


def _notes_of(entry: Entry) -> list[str]:
    """List its warnings, but for the findings that `_faults` tells of."""
    quality = entry.sidecar.get("Quality", {})
    told = {*quality.get("Findings", ()), *other_faults(entry.sidecar).values()}
    notes = [text for text in entry.warnings if text not in told]
    found = QualityFigures.of(entry.sidecar)
    if quality and not found.checked_slices:
        notes.append("The slices could not be checked.")
    if found.axes == "undecided":
        notes.append("The anatomy could not confirm the axes of the gradient table.")
    return notes


def _faults(sidecar: Json) -> list[Harm]:
    found = QualityFigures.of(sidecar)
    harms = [Harm(2 * FAULT, text) for text in other_faults(sidecar).values()]
    if found.axes == "disagree":
        text = f"The table's axes are wrong: they should be ({found.axes_change})."
        harms.append(Harm(20 * FAULT, text))
    if found.axes == "suspect":
        harms.append(Harm(10 * FAULT, "The table's axes seem to be wrong."))
    if found.lost_slices:
        text = f"Lost beyond repair: {counted(found.lost_slices, 'slice')}."
        harms.append(Harm((4 + found.lost_slices) * FAULT, text))

    change = max(abs(found.gain_step or 0), abs(found.gain_drift or 0))
    changes = abs(found.gain_step or 0) > LEAST_STEP or change > LEAST_DRIFT
    if changes and not found.gain_corrected:
        text = f"The gain changes by {change:.0%}, and that is not corrected."
        harms.append(Harm((1 + 10 * change) * FAULT, text))
    if found.motion_matters and not found.motion_corrected:
        moved = found.motion_mean or 0
        text = f"The head moves by {moved:.1f} mm, and that is not corrected."
        harms.append(Harm((1 + moved / 2) * FAULT, text))
    if has_unused_field(sidecar):
        text = "Its distortion is not corrected, though an image was meant for that."
        harms.append(Harm(60, text))
    return harms + _bad_slices(found)


def _bad_slices(found: QualityFigures) -> list[Harm]:
    total = found.checked_slices or 1
    repaired = found.repaired_slices or 0
    harms = []
    if left := (found.bad_slices or 0) - repaired:
        text = f"Bad, and not repaired: {left} of {total} slices."
        harms.append(Harm((1 + 10 * left / total) * FAULT, text))
    if repaired > _MANY_REPAIRS * total:
        text = f"{repaired / total:.0%} of its slices were bad, and are only predicted."
        harms.append(Harm(min(500 * repaired / total, FAULT - 1), text))
    return harms


def _outliers(entry: Entry) -> list[Harm]:
    harms = []
    for measure in ALL_MEASURES:
        usual, value = entry.outliers.get(measure.name), measure.of(entry.sidecar)
        if usual is None or value is None:
            continue
        cause = measure.if_high if value > usual else measure.if_low
        text = f"{measure.heading}: {value:.4g}, where {usual:.4g} is usual. {cause}"
        excess = abs(value - usual) / (measure.least_difference * usual or 1)
        harms.append(Harm(20 + 5 * min(excess, 8), text))
    return harms
