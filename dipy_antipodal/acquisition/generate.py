"""Gradient tables made of ring schemes, and of directions off the rings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dipy_antipodal.acquisition.counts import PlannedShell, check_n_b0, plan_shells
from dipy_antipodal.acquisition.ordering import (
    MANY_TURNS,
    interleave,
    scan_order,
    turn_apart,
)
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import MAX_VOLUMES, Table
from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.sphere.free import free_directions, from_integers
from dipy_antipodal.sphere.placement import FREE
from dipy_antipodal.sphere.scheme import AntipodalScheme

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

ORDERINGS = ("scan", "rings")
# The last bit of a rotation depends on the platform, and could tip a printed digit.
# Rounding to 1 / _GRID removes it. Tables of rings alone were released without this.
_GRID = 10**9


def antipodal_gradient_table(
    sh_order_max: int | Sequence[int] | None,
    bvals: float | Sequence[float],
    *,
    n_directions: int | Sequence[int] | None = None,
    n_b0: int = 1,
    placement: str = "optimal",
    ordering: str = "scan",
) -> "GradientTable":
    """Design a scan whose directions give each shell its order with little noise.

    The same arguments give the same table on every platform and in every release.

    Parameters
    ----------
    sh_order_max : int, sequence of int or None
        The even SH order of each shell, or one for all. A shell of order l needs
        (l + 1) (l + 2) / 2 directions. None takes the order that each b-value needs.
    bvals : float or sequence of float
        The b-value of each shell in s/mm^2. Shells after the first are rotated so
        that no two share a direction.
    n_directions : int or sequence of int, optional
        The number of directions on each shell, or one for all: from the order's
        minimum, which is the default, up to 150. A shell with directions to spare
        is off the rings, and keeps its order if any one of them is lost.
    n_b0 : int, optional
        The number of b0 volumes.
    placement : {"optimal", "equiangular", "paper", "free"}, optional
        Where a shell with the minimal count has its directions. The first three are
        the rings of `AntipodalScheme`. ``free`` is off the rings, has a lower noise
        gain, and goes up to order 24.
    ordering : {"scan", "rings"}, optional
        ``scan`` covers the whole sphere, keeps an interrupted scan usable,
        interleaves the shells and spreads the b0s, one first. ``rings`` lists the
        b0s and then each shell ring by ring, as in the paper.

    Returns
    -------
    dipy.core.gradients.GradientTable
        With `n_b0` plus all shells' directions as rows.

    Examples
    --------
    >>> len(antipodal_gradient_table([4, 8], [1000, 3000], n_b0=6).bvals)
    66
    >>> gtab = antipodal_gradient_table([4, 8], [1000, 3000], n_directions=[20, 60])
    >>> len(gtab.bvals)
    81
    """
    shells = plan_shells(sh_order_max, bvals, n_directions, placement)
    return design_table(shells, n_b0, placement, ordering).to_gtab()


def design_table(
    shells: list[PlannedShell], n_b0: int, placement: str, ordering: str
) -> Table:
    """Build the table that `antipodal_gradient_table` describes."""
    check_choice("ordering", ordering, ORDERINGS)
    check_n_b0(n_b0)
    counts, bvals = (
        [shell.n_directions for shell in shells],
        [shell.b for shell in shells],
    )
    if (total := n_b0 + sum(counts)) > MAX_VOLUMES:
        raise AntipodalError(
            f"{total} volumes are more than the {MAX_VOLUMES} allowed."
        )
    directions = _directions(shells, placement, ordering)
    rows = interleave(counts, n_b0) if ordering == "scan" else list(range(total))
    table = Table.from_values(
        np.repeat([0.0, *bvals], [n_b0, *counts])[rows],
        np.concatenate([np.zeros((n_b0, 3)), *directions])[rows],
    )
    if len(find_shells(table)) != len(shells):
        raise AntipodalError(
            f"The b-values {bvals} are too close to be told apart as shells."
        )
    return table


def _directions(
    shells: list[PlannedShell], placement: str, ordering: str
) -> list[np.ndarray]:
    """Return each shell's unit vectors (n, 3), turned into the gaps of the others."""
    if placement in ("equiangular", "paper") and any(s.spare for s in shells):
        raise AntipodalError(
            f"The {placement} placement is of rings, which have no room for spare "
            "directions. Leave out the placement, or keep to the minimal counts."
        )
    is_free = [placement == FREE or shell.spare > 0 for shell in shells]
    directions = [
        free_directions(shell.order, shell.n_directions)
        if free
        else AntipodalScheme(shell.order, placement=placement).directions
        for shell, free in zip(shells, is_free, strict=True)
    ]
    if ordering == "scan":
        directions = [scan_order(vectors) for vectors in directions]
    if not any(is_free):
        return turn_apart(directions)
    turned = turn_apart(directions, MANY_TURNS)
    return [from_integers(np.rint(vectors * _GRID)) for vectors in turned]
