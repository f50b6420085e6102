"""Warn of scans whose results are not like the others', and say how to mend that."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar

from dipy_antipodal.acquisition.shells import is_within
from dipy_antipodal.cohort.output_folder import FITTED, Result
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.io import bids
from dipy_antipodal.messages import counted, listed, logger

Value = TypeVar("Value", bound=Hashable)
CohortShell = dict[Path, Result]  # one shell, in each scan that has it


class _Difference(NamedTuple):
    text: str
    odd: list[Result]


def warn_of_differences(results: list[Result], options: FitOptions) -> None:
    """Log each way in which scans differ, and add it to the odd ones' warnings."""
    fitted = [result for result in results if _is_wanted(result, options)]
    for series in _series(fitted):
        shells = _match_shells(series, options)
        for difference in (
            *_different_shells(shells),
            *_different_names(shells),
            *_different_forms_of_name(shells),
            *_different_orders(shells),
        ):
            logger.warning("%s", difference.text)
            for result in difference.odd:
                result.warnings.append(difference.text)


def _is_wanted(result: Result, options: FitOptions) -> bool:
    """Pass over the shells that an earlier run fitted, and that --shell leaves out."""
    if result.status != FITTED:
        return False
    wanted = options.shell_values
    return not wanted or any(_answers_to(result, round(b)) for b in wanted)


def _series(results: list[Result]) -> list[list[Result]]:
    """Part the kinds of series that one session holds, such as acq-low and acq-high.

    Those are meant to differ. All other scans are compared with each other.
    """
    kinds = {result.scan: _kind(result.scan) for result in results}
    protocols = defaultdict(list)
    for result in results:
        protocols[result.scan].append((round(_name(result), -2), result.count))
    sessions = defaultdict(list)
    for scan in kinds:
        sessions[scan.parent, bids.label(scan, "sub"), bids.label(scan, "ses")].append(
            scan
        )
    apart = set()
    for scans in sessions.values():
        found = {kinds[scan] for scan in scans}
        # Opposed runs often repeat one protocol, and are then no two kinds.
        is_repeat = len({tuple(protocols[scan]) for scan in scans}) == 1
        others = {
            frozenset(e for e in kind if not e.startswith("dir-")) for kind in found
        }
        if len(others if is_repeat else found) > 1:
            apart |= found
    series = defaultdict(list)
    for result in results:
        kind = kinds[result.scan]
        series[kind if kind in apart else frozenset()].append(result)
    return list(series.values())


def _kind(scan: Path) -> frozenset[str]:
    telling = ("acq-", "dir-", "rec-", "space-", "res-")
    return frozenset(e for e in bids.entities(scan) if e.startswith(telling))


def _match_shells(results: list[Result], options: FitOptions) -> list[CohortShell]:
    """Find which shells of different scans are the same one, lowest first."""
    by_scan = defaultdict(list)
    for result in results:
        by_scan[result.scan].append(result)
    counts = {len(own) for own in by_scan.values()}
    if counts == {len(options.shell_values)}:  # every scan has them all, in this order
        columns = zip(*by_scan.values(), strict=True)
        return [dict(zip(by_scan, column, strict=True)) for column in columns]
    shells: list[CohortShell] = []
    for result in chain.from_iterable(by_scan.values()):
        firsts = [next(iter(shell.values())) for shell in shells]
        near = [
            (abs(_name(first) - _name(result)), position)
            for position, first in enumerate(firsts)
            if _overlap(first, result) and result.scan not in shells[position]
        ]
        if near:
            _, nearest = min(near)
            shells[nearest][result.scan] = result
        else:
            shells.append({result.scan: result})
    return sorted(shells, key=_usual_name)


def _overlap(one: Result, other: Result) -> bool:
    return _answers_to(one, _name(other)) or _answers_to(other, _name(one))


def _answers_to(result: Result, b: int) -> bool:
    """Tell whether ``--shell b`` would find a result's shell."""
    return bool(is_within(b, *result.parameters["BValueRange"]))


def _name(result: Result) -> int:
    return int(result.parameters["Shell"])


def _usual_name(shell: CohortShell) -> int:
    """Return the name that finds a shell in most scans: the commonest, or roundest."""
    counts = Counter(map(_name, shell.values()))

    def merit(b: int) -> tuple[int, int, int]:
        found = sum(_answers_to(result, b) for result in shell.values())
        n_digits = len(str(b).rstrip("0"))  # fewer make a rounder number
        return found, counts[b], -n_digits

    return max(counts, key=merit)


def _usual(values: Mapping[Path, Value]) -> Value:
    """Return the most common value; of equally common ones, the largest."""
    counts = Counter(values.values())
    return max(counts, key=lambda value: (counts[value], value))


def _describe(values: Mapping[Path, str], usual: str) -> str:
    """Say which scans have which value, naming only the odd ones."""
    scans = defaultdict(list)
    for scan, value in values.items():
        scans[value].append(scan)
    n_usual = len(scans.pop(usual))
    odd = "; ".join(f"{value} in {listed(paths)}" for value, paths in scans.items())
    return f"{usual} in {counted(n_usual, 'scan')}, but {odd}"


def _different_shells(shells: list[CohortShell]) -> Iterator[_Difference]:
    names = [_usual_name(shell) for shell in shells]
    scans = sorted({scan for shell in shells for scan in shell})
    held = {}
    for scan in scans:
        own = [str(b) for b, s in zip(names, shells, strict=True) if scan in s]
        held[scan] = "b = " + "/".join(own)
    if len(set(held.values())) < 2:
        return
    common = [b for b, s in zip(names, shells, strict=True) if len(s) == len(scans)]
    if common:
        remedy = (
            f"To fit only the shells that they all have, use {_shell_flag(common)}."
        )
    else:
        remedy = "No shell is in all of them, so do not pool their results."
    usual = _usual(held)
    yield _Difference(
        f"The scans have different shells: {_describe(held, usual)}. {remedy}",
        [r for shell in shells for scan, r in shell.items() if held[scan] != usual],
    )


def _different_names(shells: list[CohortShell]) -> Iterator[_Difference]:
    for shell in shells:
        usual = _usual_name(shell)
        odd = [result for result in shell.values() if _name(result) != usual]
        if odd and any(map(_has_b_in_its_name, shell.values())):
            names = {scan: f"b{_name(result)}" for scan, result in shell.items()}
            shared = [_usual_name(s) for s in shells if s.keys() >= shell.keys()]
            if len(shared) > 1:
                remedy = f"{_shell_flag(shared)} gives them the same names."
            else:
                remedy = (
                    "Files are named after each scan's own b-values, unless --shell "
                    "lists two or more shells."
                )
            yield _Difference(
                f"The scans' shells differ in name: {_describe(names, f'b{usual}')}. "
                f"{remedy}",
                odd,
            )


def _different_forms_of_name(shells: list[CohortShell]) -> Iterator[_Difference]:
    """Find one shell that was fitted both from single-shell scans and from others."""
    if len(shells) != 1:
        return
    forms = {
        scan: "a b-value" if _has_b_in_its_name(result) else "no b-value"
        for scan, result in shells[0].items()
    }
    if len(set(forms.values())) > 1:
        usual = _usual(forms)
        yield _Difference(
            "The output files are not named alike: their names have "
            f"{_describe(forms, usual)}. A name holds the b-value only if the scan has "
            "several shells. --out_summary lists each scan's file.",
            [result for scan, result in shells[0].items() if forms[scan] != usual],
        )


def _has_b_in_its_name(result: Result) -> bool:
    name = result.output.name if result.output else ""
    return bool(re.search(r"_model-antipodalb\d+_|_b\d+\.nii", name))


def _shell_flag(names: list[int]) -> str:
    return f"--shell {' '.join(map(str, names))}"


def _different_orders(shells: list[CohortShell]) -> Iterator[_Difference]:
    for shell in shells:
        orders = {scan: result.parameters["Order"] for scan, result in shell.items()}
        if len(set(orders.values())) < 2:
            continue
        usual = _usual(orders)
        b = _usual_name(shell)
        texts = {scan: f"order {order}" for scan, order in orders.items()}
        remedy = f"--sh_order_max {min(orders.values())} gives them all the same order"
        remedy += (
            ", but limits the other shells to that order too."
            if len(shells) > 1
            else "."
        )
        yield _Difference(
            f"The scans differ in SH order at b = {b}: "
            f"{_describe(texts, f'order {usual}')}. {remedy}",
            [result for scan, result in shell.items() if orders[scan] != usual],
        )
