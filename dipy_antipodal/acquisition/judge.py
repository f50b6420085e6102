"""Figures of merit for any gradient table."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.acquisition.orders import DEFAULT_MAX_ORDER, best_order
from dipy_antipodal.acquisition.recognise import match_rings
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.spacing import duplicates, smallest_angle
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.sphere.conditioning import conditioning
from dipy_antipodal.sphere.harmonics import highest_order

_HIGHEST_LISTED = 24  # but for ring schemes, which are listed up to their own order


@dataclass(frozen=True)
class OrderVerdict:
    """A shell's conditioning at one order. None stands for a singular design."""

    order: int
    noise_gain: float | None
    condition_number: float | None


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
class TableVerdict:
    """What `dipy_check_antipodal` says of a table."""

    volumes: int
    b0_volumes: list[int]
    shells: list[ShellVerdict]


def judge_table(table: Table) -> TableVerdict:
    """Judge each shell of `table`."""
    shells = [_judge_shell(shell) for shell in find_shells(table)]
    return TableVerdict(len(table.bvals), table.volumes[table.is_b0].tolist(), shells)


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
    figures = conditioning(order, directions)
    if np.isinf(figures.noise_gain):
        return OrderVerdict(order, None, None)
    return OrderVerdict(order, *figures)
