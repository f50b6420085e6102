"""Figures of merit for any gradient table."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.acquisition.grouping import tolerance
from dipy_antipodal.acquisition.orders import DEFAULT_MAX_ORDER, best_order
from dipy_antipodal.acquisition.recognise import match_rings
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.spacing import (
    DUPLICATE_DEGREES,
    duplicates,
    smallest_angle,
)
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.sphere.conditioning import conditioning, gain_after_loss
from dipy_antipodal.sphere.harmonics import highest_order

_HIGHEST_LISTED = 24  # but for ring schemes, which are listed up to their own order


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
    volumes, b0s = len(table.bvals), table.volumes[table.is_b0].tolist()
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
    directions, volumes = shell.directions, shell.volumes.tolist()
    match = match_rings(directions)
    top = highest_order(len(directions))
    top = top if match else min(top, _HIGHEST_LISTED)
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
    figures = (*conditioning(order, directions), gain_after_loss(order, directions))
    return OrderVerdict(order, *(None if np.isinf(f) else f for f in figures))
