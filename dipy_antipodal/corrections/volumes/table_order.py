"""Check that the rows of a table belong to the volumes of its scan, in their order.

What nearby voxels have in common is anatomy, and not noise. Under the right table, most
of that is a function of direction of degree 2.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dipy_antipodal.sphere.harmonics import basis_matrix

_LEAST_COHERENCE = 0.05  # the correlation of nearby voxels. Below it, all is noise.
_POOR = 0.35  # on a scale from a shuffled table, 0, to pure degree 2, 1
_GOOD = 0.6
_CLEAR_LEAD = 0.15
_LARGEST_VOLUME = 1.5  # times the usual one, so that no spoilt volume decides
_SHUFFLES = 200
_MOST_SLIPS = 30  # places at which a row may have been lost or added


class OrderCheck(NamedTuple):
    """How much of a shell's anisotropy its table explains, from 0 to 1."""

    given: float
    shuffled: float  # the best of many
    has_slipped: bool  # whether it is far better with its rows shifted or reversed

    @property
    def is_poor(self) -> bool:
        """Whether the table explains less than a sound one should."""
        return self.given < _POOR

    @property
    def explains_nothing(self) -> bool:
        """Whether a shuffled table does as well."""
        return self.is_poor and self.given <= self.shuffled


def check_order(
    values: np.ndarray, directions: np.ndarray, is_sound: np.ndarray
) -> OrderCheck | None:
    """Judge `directions` (n, 3) by the `values` (n, 2, pairs) of pairs of voxels.

    `is_sound` (n,) is false for any volumes that are unlike the rest. None means that
    the values show no anisotropy.
    """
    basis = basis_matrix(2, directions)
    sound = _shared(values[is_sound])
    # Under a table that has slipped, the odd volumes are the very ones that show it.
    whole = _shared(values)
    if sound is None or whole is None:
        return None
    rows = np.arange(len(directions))
    slipped = max(_explained(whole, basis[order]) for order in _slips(rows))
    rng = np.random.default_rng(0)
    shuffles = (rng.permutation(basis[is_sound]) for _ in range(_SHUFFLES))
    return OrderCheck(
        given=_explained(sound, basis[is_sound]),
        shuffled=max(_explained(sound, shuffled) for shuffled in shuffles),
        has_slipped=slipped > max(_explained(whole, basis) + _CLEAR_LEAD, _GOOD),
    )


def _shared(values: np.ndarray) -> np.ndarray | None:
    """Return the covariance (n, n) of the volumes, as far as nearby voxels share it."""
    centred = values - np.median(values, axis=0)
    centred -= centred.mean(axis=2, keepdims=True)
    sizes = np.linalg.norm(centred, axis=(1, 2), keepdims=True)
    limit = _LARGEST_VOLUME * np.median(sizes)
    centred *= np.divide(limit, sizes, out=np.ones_like(sizes), where=sizes > limit)
    centred -= centred.mean(axis=0)
    shared = centred[:, 0] @ centred[:, 1].T
    is_coherent = np.trace(shared) > _LEAST_COHERENCE * np.sum(centred[:, 0] ** 2)
    return shared if is_coherent else None


def _explained(shared: np.ndarray, basis: np.ndarray) -> float:
    """Return the share that a `basis` (n, 6) explains, beyond what chance would."""
    span = np.linalg.qr(basis)[0]
    share = np.sum(span * (shared @ span)) / np.trace(shared)
    by_chance = (basis.shape[1] - 1) / (len(basis) - 1)
    return float((share - by_chance) / (1 - by_chance))


def _slips(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the orders that a table gets into by a slip of the hand."""
    yield rows[::-1]
    for first in rows[: -1 : len(rows) // _MOST_SLIPS + 1]:
        for shift in (-2, -1, 1, 2):
            yield np.r_[rows[:first], np.roll(rows[first:], shift)]
