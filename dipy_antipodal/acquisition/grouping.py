"""Group b-values into shells. docs/fitting.md gives these rules in words."""

from itertools import pairwise

import numpy as np

from dipy_antipodal.sphere.conditioning import conditioning

FEWEST_DIRECTIONS = 6
"""Order 2, the lowest that says anything about direction, needs this many."""

_WIDEST = 300  # on small-bore scanners, b varies by up to 240 within a shell
_MRTRIX_GAP = 80  # MRtrix3 never starts a new shell at a gap up to this
_BY_CHANCE = 0.002  # a gap that is more probable than this proves nothing
_EVEN_GAIN = 1.02  # at order 2, a designed set of directions stays below this


def tolerance(b: np.ndarray | float) -> np.ndarray:
    """Return the gap in b up to which two volumes share a shell.

    Some scanners round b to 50, and cross terms add a few per cent at high b.
    """
    return np.maximum(np.minimum(0.15 * b, 50), 0.05 * b)


def is_within(b: np.ndarray | float, low: float, high: float) -> np.ndarray:
    """Tell which b-values belong on a shell that runs from `low` to `high`."""
    return (b >= low - tolerance(b)) & (b <= high + tolerance(high))


def is_too_wide(bvals: np.ndarray) -> bool:
    """Tell whether b-values (n,) spread further than those of one shell can."""
    b = bvals.mean()
    return bool(np.ptp(bvals) > max(3 * float(tolerance(b)), min(b / 2, _WIDEST)))


def split_at_gaps(bvals: np.ndarray, gap: float | None = None) -> list[np.ndarray]:
    """Return the positions in `bvals` (n,) of each group, lowest b first.

    A group ends at each gap wider than `gap`, or without it, than `tolerance`.
    """
    rows = np.argsort(bvals, kind="stable")
    b = bvals[rows]
    widest = tolerance(b[:-1]) if gap is None else gap
    return np.split(rows, np.flatnonzero(np.diff(b) > widest) + 1)


def group_into_shells(bvals: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each shell's volumes, given b (n,) and vectors (n, 3)."""
    groups = [
        rows[part] for rows in split_at_gaps(bvals) for part in _unchain(bvals[rows])
    ]
    while True:
        for first, (low, high) in enumerate(pairwise(groups)):
            if _is_chance_gap(bvals[low], bvals[high]) and not (
                _is_designed(directions[low]) and _is_designed(directions[high])
            ):
                groups[first : first + 2] = [np.concatenate([low, high])]
                break
        else:
            return groups


def tight_clusters(bvals: np.ndarray) -> list[np.ndarray]:
    """Return the positions of the clusters in b (n,) that could each be a shell.

    The list is empty unless there are several, and all are narrow beside their gaps.
    """
    # Smaller steps than this come from a scanner's rounding of b.
    clusters = split_at_gaps(bvals, float(np.clip(0.02 * bvals.mean(), 20, 60)))
    values = [bvals[rows] for rows in clusters]
    if len(clusters) == 1 or min(map(len, clusters)) < FEWEST_DIRECTIONS:
        return []
    gap = min(high.min() - low.max() for low, high in pairwise(values))
    return clusters if max(map(np.ptp, values)) <= 2 / 3 * gap else []


def _unchain(bvals: np.ndarray) -> list[np.ndarray]:
    """Part a long row of true shells, each within the tolerance of the next."""
    is_long = np.ptp(bvals) > 3 * tolerance(bvals.mean())
    return (tight_clusters(bvals) if is_long else []) or [np.arange(len(bvals))]


def _is_chance_gap(low: np.ndarray, high: np.ndarray) -> bool:
    """Tell whether two groups of b-values are better taken as one wide shell."""
    both = np.concatenate([low, high])
    gap, spread = high.min() - low.max(), np.ptp(low) + np.ptp(high)
    if is_too_wide(both) or gap > 4 * spread:
        return False
    # The chance of so wide a gap among values that are scattered evenly.
    chance = (len(both) - 1) * (spread / (gap + spread)) ** (len(both) - 2)
    return bool(gap <= min(spread, _MRTRIX_GAP) or chance > _BY_CHANCE)


def _is_designed(directions: np.ndarray) -> bool:
    """Tell whether directions are as even as a whole shell's, and not a part's."""
    enough = len(directions) >= FEWEST_DIRECTIONS
    return enough and conditioning(2, directions).noise_gain < _EVEN_GAIN
