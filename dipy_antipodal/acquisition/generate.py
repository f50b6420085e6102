"""Gradient tables made of ring schemes."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from dipy_antipodal.acquisition.ordering import interleave, scan_order, turn_apart
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import B0_THRESHOLD, MAX_VOLUMES, Table
from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.sphere.scheme import AntipodalScheme

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

ORDERINGS = ("scan", "rings")


def antipodal_gradient_table(
    sh_order_max: int | Sequence[int],
    bvals: float | Sequence[float],
    *,
    n_b0: int = 1,
    placement: str = "optimal",
    ordering: str = "scan",
) -> "GradientTable":
    """Design a scan with the fewest directions that give each shell its order.

    The same arguments give the same table on every platform and in every release.

    Parameters
    ----------
    sh_order_max : int or sequence of int
        The even SH order of each shell, or one for all. A shell of order l has
        (l + 1) (l + 2) / 2 directions.
    bvals : float or sequence of float
        The b-value of each shell in s/mm^2. Shells after the first are rotated so
        that no two share a direction.
    n_b0 : int, optional
        The number of b0 volumes.
    placement : {"optimal", "equiangular", "paper"}, optional
        See `AntipodalScheme`.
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
    """
    return design_table(sh_order_max, bvals, n_b0, placement, ordering).to_gtab()


def design_table(
    sh_order_max: int | Sequence[int],
    bvals: float | Sequence[float],
    n_b0: int,
    placement: str,
    ordering: str,
) -> Table:
    """Build the table that `antipodal_gradient_table` describes."""
    check_choice("ordering", ordering, ORDERINGS)
    orders, shell_bvals = _one_order_a_shell(sh_order_max, bvals)
    if isinstance(n_b0, bool) or not isinstance(n_b0, Integral) or n_b0 < 0:
        raise AntipodalError(f"n_b0 must be a whole number from 0; got {n_b0!r}.")
    shells = [AntipodalScheme(n, placement=placement).directions for n in orders]
    counts = [len(shell) for shell in shells]
    if (total := n_b0 + sum(counts)) > MAX_VOLUMES:
        raise AntipodalError(
            f"{total} volumes are more than the {MAX_VOLUMES} allowed."
        )
    rows = list(range(total))
    if ordering == "scan":
        shells = [scan_order(shell) for shell in shells]
        rows = interleave(counts, n_b0)
    table = Table.from_values(
        np.repeat([0.0, *shell_bvals], [n_b0, *counts])[rows],
        np.concatenate([np.zeros((n_b0, 3)), *turn_apart(shells)])[rows],
    )
    if len(find_shells(table)) != len(shells):
        raise AntipodalError(
            f"The b-values {shell_bvals} are too close to be told apart as shells."
        )
    return table


def _one_order_a_shell(
    sh_order_max: int | Sequence[int], bvals: float | Sequence[float]
) -> tuple[list[int], list[float]]:
    orders = np.ravel(np.array(sh_order_max, dtype=object)).tolist()
    shell_bvals = np.ravel(np.array(bvals, dtype=object)).tolist()
    if len(orders) == 1:
        orders *= len(shell_bvals)
    if not orders or len(orders) != len(shell_bvals):
        raise AntipodalError(
            f"Give one order for each b-value, or one for all; got {len(orders)} "
            f"orders and {len(shell_bvals)} b-values."
        )
    for b in shell_bvals:
        if not isinstance(b, Real) or not B0_THRESHOLD < float(b) < 1e7:
            raise AntipodalError(
                f"A shell's b-value must be above {B0_THRESHOLD:g} s/mm^2; got {b!r}. "
                "Ask for b0s with n_b0."
            )
    return orders, shell_bvals
