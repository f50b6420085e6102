"""Print what a command would do, from its plans alone."""

import logging
from pathlib import Path

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.messages import counted, listed
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.pipeline.ledger import Ledger


def print_plans(ledger: Ledger, due: list[Plan], serving: dict[Path, Path]) -> None:
    """Print a paragraph for each series. Those that are `serving` go to their scans."""
    paragraphs = {plan.inputs.path: _describe(plan) for plan in due}
    for plan in ledger.resumed:
        paragraphs[plan.inputs.path] = ["would be skipped, since it is fitted already."]
    for path, reason in ledger.skipped.items():
        paragraphs[path] = [f"would be skipped, since {reason}."]
    for path, reason in ledger.failed.items():
        paragraphs[path] = ["would be refused.", reason]
    for path, scan in serving.items():
        paragraphs[path] = [f"goes with {scan.name}, and gets no result of its own."]
    for path, lines in sorted(paragraphs.items()):
        print(_printable(f"{path} {lines[0]}"))
        for line in lines[1:]:
            print(_printable(f"    {line}"))
    n_skipped = len(ledger.resumed) + len(ledger.skipped)
    print(
        f"{counted(len(due), 'scan')} would be fitted, {n_skipped} skipped and "
        f"{len(ledger.failed)} refused. Nothing was written."
    )


def _describe(plan: Plan) -> list[str]:
    inputs = plan.inputs
    request = inputs.request
    lines = ["would be fitted."]
    for level, text in plan.messages:
        if level >= logging.INFO:
            lines.append(f"Warning: {text}" if level >= logging.WARNING else text)

    corrections, checks = [], []
    shells = find_shells(inputs.table)
    for step in inputs.steps:
        if reason := step.why_not(inputs.image.grid, shells) or step.why_idle(request):
            lines.append(f"Left out: {step.name}. {reason}")
        elif step.name in request.corrections:
            corrections.append(step.name)
        elif step.can_only_look:
            checks.append(step.name)
    for title, names in (("Corrections", corrections), ("Checks", checks)):
        lines.append(f"{title}: {', '.join(dict.fromkeys(names)) or 'none'}.")
    signals = listed(file.path for file in plan.files if file.kind == "sh")
    lines.append(f"Writes {counted(len(plan.paths()), 'file')}, such as {signals}.")
    return lines


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
