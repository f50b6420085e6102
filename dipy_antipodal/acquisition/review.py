"""Review any gradient table: figures of merit, and findings that each give a remedy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dipy_antipodal.acquisition.counts import SPARE_ADVISED, b0s_for
from dipy_antipodal.acquisition.orders import (
    DEFAULT_MAX_ORDER,
    HIGH_GAIN,
    WELL_CONDITIONED_GAIN,
    best_order,
    match_rings,
    order_for_b,
)
from dipy_antipodal.acquisition.shells import (
    BUNCHED_SPAN,
    DUPLICATE_DEGREES,
    FEWEST_DIRECTIONS,
    Shell,
    duplicates,
    find_shells,
    smallest_angle,
    tolerance,
    why_maybe_several,
)
from dipy_antipodal.acquisition.table import LOW_B, Table
from dipy_antipodal.messages import AntipodalError, plural
from dipy_antipodal.sphere.harmonics import (
    conditioning,
    gain_after_loss,
    highest_order,
    n_coefficients,
)
from dipy_antipodal.sphere.placement import MAX_DIRECTIONS

_HIGHEST_LISTED = 24  # but for ring schemes, which are listed up to their own order

LOPSIDED = 0.35
"""A mean vector longer than this is nearer to half a sphere, 0.5, than to a whole."""
MOST_DIRECTIONS_PER_B0 = 25

_FEWEST_TO_BALANCE = 6  # fewer directions are lopsided whatever their signs
_MOST_LISTED = 12


@dataclass(frozen=True)
class OrderVerdict:
    """A shell's conditioning at one order. None stands for a singular design."""

    order: int
    noise_gain: float | None
    condition_number: float | None
    gain_after_loss: float | None


@dataclass(frozen=True)
class ShellVerdict:
    """What `dipy_check_antipodal` says of a shell. Field names are its JSON keys."""

    b: int
    b_range: tuple[float, float]
    count: int
    distinct: int
    ring_scheme: bool
    exact_rings: bool
    degrees_off_rings: float | None
    highest_order: int
    default_order: int
    orders: list[OrderVerdict]
    smallest_angle: float | None
    sign_balance: float
    duplicates: list[tuple[int, int]]


@dataclass(frozen=True)
class WholeVerdict:
    """What can be said of the weighted volumes together, where there are no shells."""

    b_range: tuple[float, float]
    count: int
    distinct: int  # axes, at whatever b
    tensor_noise_gain: float | None
    sign_balance: float
    duplicates: list[tuple[int, int]]  # the same b, axis and sign


@dataclass(frozen=True)
class TableVerdict:
    """What `dipy_check_antipodal` says of a table."""

    volumes: int
    b0_volumes: list[int]
    shells: list[ShellVerdict]
    without_shells: WholeVerdict | None = None


def judge_table(table: Table) -> TableVerdict:
    """Judge each shell of `table`, or the whole of it if it has no shells."""
    volumes = len(table.bvals)
    b0s = table.b0_volumes.tolist()
    try:
        shells = find_shells(table)
    except AntipodalError:
        if table.is_b0.all():
            raise
        return TableVerdict(volumes, b0s, [], _judge_whole(table))
    return TableVerdict(volumes, b0s, [_judge_shell(shell) for shell in shells])


def _judge_whole(table: Table) -> WholeVerdict:
    weighted = ~table.is_b0
    bvals, directions = table.bvals[weighted], table.bvecs[weighted]
    volumes = table.volumes[weighted].tolist()
    repeats = []
    for i in range(1, len(bvals)):
        # A grid holds opposite points on purpose, so here the sign counts.
        same = directions[:i] @ directions[i] > np.cos(np.radians(DUPLICATE_DEGREES))
        same &= np.abs(bvals[:i] - bvals[i]) <= tolerance(bvals[i])
        if same.any():
            repeats.append((volumes[same.argmax()], volumes[i]))
    return WholeVerdict(
        b_range=(float(bvals.min()), float(bvals.max())),
        count=len(bvals),
        distinct=len(bvals) - len(duplicates(directions)),
        tensor_noise_gain=_judge_order(directions, 2).noise_gain,
        sign_balance=float(np.linalg.norm(directions.mean(axis=0))),
        duplicates=repeats,
    )


def _judge_shell(shell: Shell) -> ShellVerdict:
    directions = shell.directions
    volumes = shell.volumes.tolist()
    match = match_rings(directions)
    top = highest_order(len(directions))
    if match is None:
        top = min(top, _HIGHEST_LISTED)
    return ShellVerdict(
        b=shell.b,
        b_range=(float(shell.bvals.min()), float(shell.bvals.max())),
        count=len(directions),
        distinct=shell.n_distinct,
        ring_scheme=match is not None,
        exact_rings=match is not None and match.exact,
        degrees_off_rings=match.degrees_off if match else None,
        highest_order=best_order(shell, match, top),
        default_order=best_order(shell, match, DEFAULT_MAX_ORDER),
        orders=[_judge_order(directions, order) for order in range(2, top + 1, 2)],
        smallest_angle=smallest_angle(directions),
        sign_balance=float(np.linalg.norm(directions.mean(axis=0))),
        duplicates=[(volumes[i], volumes[j]) for i, j in duplicates(directions)],
    )


def _judge_order(directions: np.ndarray, order: int) -> OrderVerdict:
    noise_gain, condition_number = conditioning(order, directions)
    return OrderVerdict(
        order,
        _none_if_infinite(noise_gain),
        _none_if_infinite(condition_number),
        _none_if_infinite(gain_after_loss(order, directions)),
    )


def _none_if_infinite(figure: float) -> float | None:
    return None if np.isinf(figure) else figure


def protocol_advice(
    table: Table,
    b_is_known: bool = True,
    is_joint: bool = False,
    has_runs: bool = False,
) -> list[str]:
    """List what could be better about a table, for the checker and the report alike.

    With `is_joint`, what limits only the order of a plain fit is left out. A scan that
    `has_runs` may repeat its directions, as an opposed run does by design.
    """
    verdict = judge_table(table)
    if has_runs:
        unrepeated = [replace(shell, duplicates=[]) for shell in verdict.shells]
        verdict = replace(verdict, shells=unrepeated)
    shells = find_shells(table) if verdict.shells else []
    doubts = (why_maybe_several(shell, table) for shell in shells)
    findings = table_findings(verdict, b_is_known, is_joint)
    return findings + [doubt for doubt in doubts if doubt]


def table_findings(
    verdict: TableVerdict, b_is_known: bool = True, is_joint: bool = False
) -> list[str]:
    """List the faults of a table. Without `b_is_known`, only ratios of b are used."""
    # Without other b0s, a low shell is more likely them even if it has directions.
    lowest = verdict.shells[0] if len(verdict.shells) > 1 and b_is_known else None
    disguised = []
    for shell in verdict.shells:
        has_few_directions = shell.distinct < FEWEST_DIRECTIONS
        stands_in_for_b0s = shell is lowest and not verdict.b0_volumes
        if shell.b < LOW_B and (has_few_directions or stands_in_for_b0s):
            disguised.append(shell)
    findings: list[str] = []
    if verdict.b0_volumes or not disguised:
        findings += _b0_findings(verdict)
    if verdict.without_shells:
        findings += _findings_without_shells(verdict.without_shells)
    for shell in verdict.shells:
        if shell in disguised:
            findings.append(
                f"The {shell.count} volumes at b = {shell.b} look like b0s. If they "
                f"are, use --b0_threshold {shell.b_range[1] + 10:.0f}."
            )
            continue
        name = f"Shell b = {shell.b}"
        findings += _coverage_findings(name, shell)
        if not is_joint:
            findings += _order_findings(name, shell, b_is_known)
    return findings


def note_on_rings(verdict: TableVerdict) -> str | None:
    """Say what losing a volume costs, if any shell lies on the rings."""
    if not any(shell.ring_scheme for shell in verdict.shells):
        return None
    return (
        "The rings have no direction to spare, by design. If a volume is lost, a plain "
        "fit of its shell drops by one even order. A preset or --smooth joint keeps "
        "the order, and loses only that volume's share of the data."
    )


def name_volumes(volumes: Sequence[int]) -> str:
    """Name volumes in a sentence, and cut a long list short."""
    listed = ", ".join(map(str, volumes[:_MOST_LISTED]))
    if len(volumes) > _MOST_LISTED:
        listed += f" and {len(volumes) - _MOST_LISTED} more"
    return f"{plural('volume', len(volumes))} {listed}"


def _b0_findings(verdict: TableVerdict) -> Iterator[str]:
    b0s = verdict.b0_volumes
    weighted = verdict.volumes - len(b0s)
    remedy = f"Spread {b0s_for(weighted)} through the scan (--n_b0)."
    if not b0s:
        yield (
            "There is no b0, so the signal cannot be normalised or corrected for "
            f"motion. {remedy}"
        )
    elif weighted > MOST_DIRECTIONS_PER_B0 * len(b0s):
        yield (
            f"There are too few b0s: {len(b0s)} for {weighted} weighted volumes. Their "
            f"noise enters every normalised value. {remedy}"
        )
    is_long = weighted > 2 * _FEWEST_TO_BALANCE
    if len(b0s) > 1 and is_long and b0s[-1] - b0s[0] < BUNCHED_SPAN * verdict.volumes:
        yield (
            f"The b0s are bunched in volumes {b0s[0]} to {b0s[-1]}, so they cannot "
            "follow drift or motion. Spread them through the scan, as "
            "dipy_gen_antipodal does."
        )


def _coverage_findings(name: str, part: ShellVerdict | WholeVerdict) -> Iterator[str]:
    if part.count >= _FEWEST_TO_BALANCE and part.sign_balance > LOPSIDED:
        yield (
            f"{name} covers about half a sphere (sign balance "
            f"{part.sign_balance:.2f}), which hampers eddy-current correction. Reverse "
            "about half of the directions before scanning, as dipy_gen_antipodal does."
        )
    if part.duplicates:
        first, repeat = part.duplicates[0]
        repeats = [volume for _, volume in part.duplicates]
        yield (
            f"{name} has duplicate directions in {name_volumes(repeats)} ({repeat} "
            f"repeats {first}). A repeat adds no angular detail: scan a new direction "
            "instead."
        )


def _order_findings(name: str, shell: ShellVerdict, b_is_known: bool) -> Iterator[str]:
    rows = {row.order: row for row in shell.orders}
    hoped = min(highest_order(shell.distinct), DEFAULT_MAX_ORDER)
    hoped = max(hoped, shell.default_order)
    if hoped in rows and (gain := rows[hoped].noise_gain or np.inf) > HIGH_GAIN:
        result = "no fit" if np.isinf(gain) else f"a noise gain of {gain:.1f}"
        yield (
            f"{name} is unevenly spread: its {shell.distinct} directions give {result} "
            f"at order {hoped}. Fit it with --smooth auto, and design the next scan "
            f"with --n_directions {min(shell.distinct, MAX_DIRECTIONS)}."
        )
    needed = order_for_b(shell.b) if b_is_known else 2
    if shell.highest_order < needed:
        yield (
            f"{name} supports order {shell.highest_order}, which is too low for its "
            f"b-value: finer detail folds into the fit. Order {needed} needs "
            f"{n_coefficients(needed)} well-spread directions; use that many or more, "
            "or a lower b-value."
        )
    order = shell.default_order
    row = rows.get(order)
    if row is None or shell.ring_scheme:  # `note_on_rings` speaks of those
        return
    if (row.gain_after_loss or np.inf) > WELL_CONDITIONED_GAIN:
        count = max(shell.distinct, n_coefficients(order) + SPARE_ADVISED)
        remedy = f"Add spare directions (--n_directions {min(count, MAX_DIRECTIONS)})."
        yield (
            f"{name} has nothing to spare at order {order}: if one volume is lost, the "
            f"fit may drop to order {order - 2}. {remedy}"
        )


def _findings_without_shells(whole: WholeVerdict) -> Iterator[str]:
    low, high = whole.b_range
    yield (
        f"The table is not on shells: b runs from {low:.0f} to {high:.0f}, with few "
        "directions at each value. Spherical harmonics cannot be fitted to it: use a "
        "q-space model such as DIPY's GQI or MAP-MRI. If it does have shells, give "
        "the gap that parts them with --shell_tolerance."
    )
    yield from _coverage_findings("The table", whole)
    if (whole.tensor_noise_gain or np.inf) > HIGH_GAIN:
        yield (
            "The directions are too few or too uneven even for a tensor. Use at "
            "least 6 that are spread over the sphere."
        )
