"""The spatial step: move a voxel's fit towards those of similar voxels nearby."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dipy_antipodal.reconst.estimators.joint.first_fit import LEAST_MEAN, VoxelFit
from dipy_antipodal.reconst.estimators.joint.layout import Layout, sum_of_squares
from dipy_antipodal.reconst.estimators.joint.products import DEGREE
from dipy_antipodal.reconst.estimators.joint.shapes import LEAST_MISFIT, LEAST_POWER
from dipy_antipodal.reconst.estimators.joint.terms import Terms, by_degree

REACH = 2
"""How many voxels away, along each axis, a neighbour may be."""

TILE = 4
"""The depth of a tile: the voxels whose neighbours are summed by one matrix product."""

_TILE_SHAPE = (TILE, 2, 2)  # a wider tile weighs more voxels that are out of reach
_TILES_AT_ONCE = 16  # so that their weights stay in the CPU's cache
_TILES_PER_BLOCK = 128
_N_COMPARED, _N_AVERAGED = DEGREE[4].stop, DEGREE[8].stop
_LEAST_WEIGHT = 0.01  # with neighbours that weigh less in all, their mean fades out


class _Average(NamedTuple):
    """One weighted mean of the neighbours.

    A neighbour weighs ``(1 + d / tolerance)^-4 / distance^falloff``, where d is the
    sum over volumes of the squared difference between the two voxels' fits, in noise
    variances. The network chooses among these means, voxel by voxel.
    """

    tolerance: float
    falloff: float


_AVERAGES = (_Average(600, 6), _Average(45, 2))


class Nearby(NamedTuple):
    """What surrounds some voxels, for each kind of average."""

    pulls: np.ndarray  # (averages, weighted shells, 45, voxels): mean less own fit
    weights: np.ndarray  # (averages, voxels), in all


class Neighbourhood:
    """Who is next to whom in a box of voxels.

    Parameters
    ----------
    live : ndarray of bool, shape (z, y, x)
        The voxels that have data. They are numbered in this order.
    wanted : ndarray of bool, shape (z, y, x)
        Those of them to fit. The rest only serve as neighbours.
    spacing : sequence of float
        The voxel sizes along z, y and x.
    """

    def __init__(
        self, live: np.ndarray, wanted: np.ndarray, spacing: Sequence[float]
    ) -> None:
        self._absent = absent = np.count_nonzero(live)
        numbers = np.full(live.shape, absent, np.int32)
        numbers[live] = np.arange(absent)
        spans = [(int(at.min()), int(at.max()) + 1) for at in np.nonzero(wanted)]
        tile = tuple(
            min(stop - start, side)
            for (start, stop), side in zip(spans, _TILE_SHAPE, strict=True)
        )
        reach = tuple(min(size - 1, REACH) for size in live.shape)
        self._geometry = (tile, reach, tuple(spacing))

        def tiles(values: np.ndarray, margins: Sequence[int]) -> np.ndarray:
            padded = np.pad(
                values, [(m, m + TILE) for m in margins], constant_values=absent
            )
            windows = sliding_window_view(padded, np.add(tile, np.multiply(2, margins)))
            return windows[
                tuple(slice(*s, t) for s, t in zip(spans, tile, strict=True))
            ]

        centres = tiles(np.where(wanted, numbers, absent), (0, 0, 0))
        used = (centres != absent).any(axis=(3, 4, 5))
        self._centres = centres[used].reshape(np.count_nonzero(used), -1)
        self._around = tiles(numbers, reach)[used].reshape(len(self._centres), -1)

    def __len__(self) -> int:
        """Count the wanted voxels."""
        return int(np.count_nonzero(self._centres != self._absent))

    def survey(
        self, fit: VoxelFit, layout: Layout
    ) -> Iterator[tuple[np.ndarray, Nearby]]:
        """Yield the numbers of the wanted voxels, in blocks, with what surrounds them.

        `fit` is that of all live voxels.
        """
        dtype = fit.coeffs.dtype
        closeness = _closeness(*self._geometry, dtype)
        # The last column sums the weights. The last row stands for absent voxels.
        values = np.zeros(
            (self._absent + 1, len(layout.weighted) * _N_AVERAGED + 1), dtype
        )
        values[:-1, -1] = 1
        for i, shell in enumerate(layout.weighted):
            columns = slice(i * _N_AVERAGED, (i + 1) * _N_AVERAGED)
            values[:-1, columns] = fit.coeffs[shell, :_N_AVERAGED].T
        asking, answering = _comparison(fit, layout)
        for first in range(0, len(self._centres), _TILES_PER_BLOCK):
            centres = self._centres[first : first + _TILES_PER_BLOCK]
            around = self._around[first : first + _TILES_PER_BLOCK]
            sums = np.empty((len(_AVERAGES), *centres.shape, values.shape[1]), dtype)
            for start in range(0, len(centres), _TILES_AT_ONCE):
                at = slice(start, start + _TILES_AT_ONCE)
                others = answering.take(around[at], axis=0).swapaxes(1, 2)
                unlike = (asking.take(centres[at], axis=0) @ others).astype(dtype)
                theirs = values.take(around[at], axis=0)
                for i, average in enumerate(_AVERAGES):
                    weights = _likeness(unlike, average.tolerance)
                    weights *= closeness[i]
                    np.matmul(weights, theirs, out=sums[i, at])
            present = centres != self._absent
            voxels = centres[present]
            yield voxels, _nearby(sums[:, present], values[voxels])


def _comparison(fit: VoxelFit, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return two tables whose rows multiply to give `_Average`'s d for two voxels.

    They are float64, since d is a small difference between large squares.
    """
    parts = [
        fit.coeffs[shell, : _N_COMPARED if b else 1] * count**0.5
        for shell, (b, count) in enumerate(
            zip(layout.shells, layout.counts, strict=True)
        )
    ]
    guide = np.vstack(parts).T
    asking, answering = np.zeros((2, len(guide) + 1, guide.shape[1] + 2))
    answering[:-1, :-2] = guide
    squares = sum_of_squares(answering[:-1, :-2].T)
    answering[:-1, -2], answering[:-1, -1] = squares, 1
    asking[:-1, :-2], asking[:-1, -2], asking[:-1, -1] = -2 * guide, 1, squares
    asking[:-1] /= fit.noise[:, None]
    return asking, answering


def _likeness(unlike: np.ndarray, tolerance: float) -> np.ndarray:
    # The upper limit keeps subnormal numbers, which are very slow, out of BLAS.
    weights = np.clip(unlike, 0, 1e5 * tolerance)
    weights += tolerance
    np.divide(tolerance, weights, out=weights)
    weights *= weights
    weights *= weights
    return weights


@lru_cache(maxsize=32)
def _closeness(
    tile: tuple[int, ...],
    reach: tuple[int, ...],
    spacing: tuple[float, ...],
    dtype: np.dtype,
) -> np.ndarray:
    """Weigh each voxel around a tile for each voxel in it, (averages, in, around)."""
    inside = np.indices(tile).reshape(3, -1, 1)
    around = np.indices([t + 2 * r for t, r in zip(tile, reach, strict=True)]).reshape(
        3, 1, -1
    )
    steps = around - np.reshape(reach, (3, 1, 1)) - inside
    shortest = min((s for s, r in zip(spacing, reach, strict=True) if r), default=1)
    distance = np.linalg.norm(steps * np.reshape(spacing, (3, 1, 1)), axis=0) / shortest
    distance[(distance == 0) | (np.abs(steps) > REACH).any(axis=0)] = np.inf
    return np.array([distance**-average.falloff for average in _AVERAGES], dtype)


def _nearby(sums: np.ndarray, own: np.ndarray) -> Nearby:
    """Turn weighted sums (averages, voxels, values + 1) into pulls on `own`."""
    weights = sums[..., -1] + _LEAST_WEIGHT
    pulls = (sums - sums[..., -1:] * own)[..., :-1] / weights[..., None]
    pulls = np.ascontiguousarray(pulls.swapaxes(1, 2))
    return Nearby(pulls.reshape(len(sums), -1, _N_AVERAGED, len(own)), weights)


def neighbour_terms(fit: VoxelFit, nearby: Nearby, shell: int, layout: Layout) -> Terms:
    """Return the terms that may move one shell's fit towards its neighbours'."""
    own = by_degree(fit.coeffs[shell])
    sizes = [
        np.maximum(fit.coeffs[:, 0], LEAST_MEAN),
        sum_of_squares(own[1]) + LEAST_POWER,
        fit.misfit[shell] + LEAST_MISFIT,
        fit.noise + LEAST_MISFIT,
        nearby.weights,
    ]
    # The variance that noise alone gives a coefficient.
    uncertainty = fit.noise / max(int(layout.counts[shell]), 1)
    # A mean of shrunken fits is shrunken too much. These terms can undo that, and
    # they vanish where the noise does.
    terms = [d / (1 + sum_of_squares(d) / (len(d) * uncertainty)) for d in own[1:3]]
    for pull in nearby.pulls[:, layout.weighted.index(shell)]:
        degrees = by_degree(pull)
        terms += degrees
        sizes += [sum_of_squares(d) / uncertainty + 0.3 for d in degrees[:3]]
    return Terms(terms, np.log(np.vstack(sizes)))
