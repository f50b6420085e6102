"""Tell a table with many shells from one that fills q-space, as DSI does."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dipy_antipodal.acquisition.grouping import FEWEST_DIRECTIONS

if TYPE_CHECKING:
    from dipy_antipodal.acquisition.shells import Shell

_FEW_SHELLS = 6  # up to this many groups of b-values are always taken as shells
_RICH_SHELL = 28  # directions, enough for order 6
_POINTS_TESTED = 200
_PAIRS_TESTED = 200
_FEWEST_PAIRS = 50
_ON_GRID = 0.5  # the score is near 1 on a grid, and near 0 on shells


def why_not_shells(shells: list["Shell"]) -> str | None:
    """Say why groups of b-values are not shells, or return None if they are."""
    if len(shells) <= _FEW_SHELLS:
        return None
    groups = f"{len(shells)} groups of b-values from {shells[0].b} to {shells[-1].b}"
    if _grid_score(shells) > _ON_GRID:
        return f"{groups} lie on a Cartesian lattice"
    most = max(shell.n_distinct for shell in shells)
    if most < FEWEST_DIRECTIONS or (most < _RICH_SHELL and _run_together(shells)):
        return f"{groups} have at most {most} distinct directions each"
    return None


def _grid_score(shells: list["Shell"]) -> float:
    """Measure how well the points q = sqrt(b) g fit a lattice, however it is turned.

    On a lattice, every b and every product of two points is a whole multiple of one
    step. The innermost points are used, since motion correction moves them least.
    """
    bvals = np.concatenate([shell.bvals for shell in shells])[:_POINTS_TESTED]
    directions = np.concatenate([shell.directions for shell in shells])
    first, second = np.triu_indices(len(bvals), 1)
    cosines = np.abs(np.sum(directions[first] * directions[second], axis=1))
    sizes = np.sqrt(bvals[first] * bvals[second])
    # Parallel and perpendicular pairs are as common on shells as on a grid.
    oblique = np.flatnonzero((cosines > 0.1) & (cosines < 0.95))
    pairs = oblique[np.argsort(sizes[oblique])[:_PAIRS_TESTED]]
    if len(pairs) < _FEWEST_PAIRS:
        return 0.0
    products, lowest_b = sizes[pairs] * cosines[pairs], shells[0].bvals.mean()
    # The lowest b is one step, or several if the grid's centre was not sampled.
    steps = np.geomspace(lowest_b / 6.5, 1.2 * lowest_b, 400)
    scores = [
        np.cos(2 * np.pi * values / steps[:, None]).mean(axis=1)
        for values in (products, bvals[first[pairs]])
    ]
    return float(np.minimum(*scores).max())


def _run_together(shells: list["Shell"]) -> bool:
    """Tell whether several groups are wider than the gap to their neighbour."""
    blurred = [
        max(np.ptp(low.bvals), np.ptp(high.bvals)) > high.bvals.min() - low.bvals.max()
        for low, high in pairwise(shells)
    ]
    return sum(blurred) > 1
