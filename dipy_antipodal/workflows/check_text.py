"""The checker's verdict as text."""

import textwrap

from dipy_antipodal.acquisition.judge import ShellVerdict, TableVerdict, WholeVerdict
from dipy_antipodal.acquisition.played import DesignVerdict

_WIDTH = 88


def table_as_text(verdict: TableVerdict) -> str:
    """Give the counts of volumes, and each shell's figures."""
    counts = (
        f"Volumes: {verdict.volumes}   b0s: {len(verdict.b0_volumes)}   "
        f"shells: {len(verdict.shells)}"
    )
    parts = [counts, *map(_shell_as_text, verdict.shells)]
    if verdict.without_shells:
        parts.append(_whole_as_text(verdict.without_shells))
    return "\n\n".join(parts)


def design_as_text(verdict: DesignVerdict) -> str:
    """Say whether the scanner played the design."""
    facts = {
        "differing": f"{len(verdict.differing_volumes)} of the scan's volumes",
        "missing": f"{len(verdict.missing_volumes)} of the design's volumes",
    }
    if verdict.matches:
        facts = {}
    if verdict.added_b0s:
        facts["added b0s"] = f"{verdict.added_b0s}, before the design starts"
    if verdict.degrees_off is not None:
        facts["largest turn"] = (
            f"{verdict.degrees_off:.2f} degrees, in volumes that match"
        )
    played = "played" if verdict.matches else "did not play"
    return "\n".join([f"The scanner {played} the design.", *_aligned(facts)])


def findings_as_text(findings: list[str]) -> str:
    """List the findings, or say that there are none."""
    items = (
        textwrap.fill(
            finding,
            _WIDTH,
            initial_indent="  - ",
            subsequent_indent="    ",
            break_on_hyphens=False,
        )
        for finding in findings
    )
    return "\n".join(["Findings", *items]) if findings else "Findings: none."


def _aligned(facts: dict[str, str]) -> list[str]:
    return [f"  {name:<16}{value}" for name, value in facts.items()]


def _figure(value: float | None) -> str:
    return "singular" if value is None else f"{value:.3f}"


def _coverage(part: ShellVerdict | WholeVerdict) -> dict[str, str]:
    repeats = ", ".join(f"{j} repeats {i}" for i, j in part.duplicates[:6])
    return {
        "sign balance": f"{part.sign_balance:.3f} (0 whole sphere, 0.5 half)",
        "duplicates": repeats + ", ..." * (len(part.duplicates) > 6) or "none",
    }


def _whole_as_text(whole: WholeVerdict) -> str:
    facts = {
        "directions": f"{whole.count}, of which {whole.distinct} distinct",
        "noise gain": f"{_figure(whole.tensor_noise_gain)} for a tensor",
        **_coverage(whole),
    }
    low, high = whole.b_range
    return "\n".join([f"No shells: b = {low:.0f} to {high:.0f}", *_aligned(facts)])


def _shell_as_text(shell: ShellVerdict) -> str:
    rings = "no"
    if shell.exact_rings:
        rings = "yes, exact: the ring transform applies"
    elif shell.ring_scheme:
        rings = f"yes, {shell.degrees_off_rings:.2g} degrees off: least squares applies"
    angle = shell.smallest_angle
    facts = {
        "directions": f"{shell.count}, of which {shell.distinct} distinct",
        "ring scheme": rings,
        "highest order": f"{shell.highest_order} (default {shell.default_order})",
        "smallest angle": "none" if angle is None else f"{angle:.2f} degrees",
        **_coverage(shell),
    }
    low, high = shell.b_range
    lines = [f"Shell b = {shell.b}" + f" ({low:.0f} to {high:.0f})" * (high > low)]
    lines += _aligned(facts)
    if shell.orders:
        lines.append("  order  noise gain  condition number  gain after a loss")
    for row in shell.orders:
        lines.append(
            f"  {row.order:5}  {_figure(row.noise_gain):>10}  "
            f"{_figure(row.condition_number):>16}  {_figure(row.gain_after_loss):>17}"
        )
    return "\n".join(lines)
