"""The verdict that opens a scan's report."""

from dipy_antipodal.quality.inspection import Inspection
from dipy_antipodal.report.markup import verdict_box


def render_verdict(inspection: Inspection, warnings: list[str], repaired: bool) -> str:
    """Say in plain words what the checks found. `warnings` are the fit's others."""
    level, headline = _headline(inspection, bool(warnings), repaired)
    lines = [_on_axes(inspection), *_on_slices(inspection, repaired)]
    return verdict_box(level, headline, lines + [f"Warning: {w}" for w in warnings])


def _headline(inspection: Inspection, warned: bool, repaired: bool) -> tuple[str, str]:
    axes, slices = inspection.axes, inspection.slices
    faults = {
        "the gradient axes are wrong": axes.change,
        "the gradient axes may be wrong": axes.is_suspect and not axes.change,
        "some slices are bad": slices.repairable.any() and not repaired,
        "some slices are beyond repair": slices.lost.any(),
    }
    if found := [fault for fault, present in faults.items() if present]:
        return "bad", f"{', and '.join(found).capitalize()}."
    if slices.flagged.any():
        return "doubtful", "Some slices were bad, and have been repaired."
    if axes.verdict == "undecided" or not slices.n_checked:
        return "doubtful", "No fault was found, but not everything could be checked."
    if warned:
        return "doubtful", "Both checks passed, but the fit gave warnings."
    return "good", "No fault was found."


def _on_axes(inspection: Inspection) -> str:
    if findings := inspection.axes_findings():
        return findings[0]
    if inspection.axes.verdict == "agree":
        return "The gradient table's axes agree with the anatomy."
    return "The anatomy cannot show whether the gradient table's axes are right."


def _on_slices(inspection: Inspection, repaired: bool) -> list[str]:
    slices = inspection.slices
    if not slices.n_checked:
        return ["No slice has enough tissue to be checked."]
    if not slices.flagged.any():
        line = f"All {slices.n_checked} checked slices agree with the other volumes."
        if len(inspection.scan.b0_volumes) == 1:
            line += " The only b0 has nothing to be checked against."
        return [line]
    lines = inspection.slice_findings(repaired=repaired)
    if repaired and slices.repairable.any():
        lines.append(f"The fit left out {inspection.describe_repairable()}.")
    return lines
