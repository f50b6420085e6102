"""Reduce a scan to the mean signal of each slice in each volume."""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from dipy_antipodal.quality.scan import Scan, position_along
from dipy_antipodal.reconst.voxels import Block

_ENOUGH_IN_A_SLICE = 4096  # voxels; of larger slices only some are used
# Voxels that vary by less than this share of their mean all get about one weight.
_LEAST_SPREAD = 0.15
_CORRELATED = 3  # about this many neighbouring voxels vary as one
_DARKEST = 0.02  # of a slice's mean; it keeps the logarithm of a blank slice finite


class SliceMeans(NamedTuple):
    """The means of one group of volumes: a shell, or the b0s."""

    log_signal: np.ndarray  # (slices, n), relative to each slice's own mean
    variance: np.ndarray  # (slices,), that averaging over so few voxels leaves in it
    level: np.ndarray  # (slices, n), the plain mean in the data's units
    n_voxels: np.ndarray  # (slices,)


def slice_means(scan: Scan, groups: list[np.ndarray], axis: int) -> list[SliceMeans]:
    """Average the tissue of every slice along `axis`, for each group of volumes.

    A voxel has one weight in all volumes of a group, so the mean is still a smooth
    function of direction. Isotropic voxels weigh most, as they are best predicted.
    """
    grid = scan.voxels.grid
    least = max(math.prod(grid) // grid[axis] // _ENOUGH_IN_A_SLICE, 1)
    # A step that shares a factor with the grid would skip whole slices.
    step = next(n for n in count(least) if math.gcd(n, grid[0] * grid[1]) == 1)

    def sum_run(start: int, block: Block) -> tuple[np.ndarray, list[np.ndarray]]:
        first = -start % step
        block = block.take(slice(first, None, step))
        tissue = np.flatnonzero(scan.is_tissue(block))
        slices = position_along(axis, start + first + step * tissue, grid)
        order = np.argsort(slices, kind="stable")
        present, starts = np.unique(slices[order], return_index=True)
        data = block.data.take(tissue[order], axis=1).astype(float)
        data[~np.isfinite(data)] = 0  # so that a slice of NaN counts as lost
        return present, [
            np.add.reduceat(_terms(data[group]), starts, axis=1) for group in groups
        ]

    totals = [np.zeros((2 * len(group) + 2, grid[axis])) for group in groups]
    for present, sums in scan.map_runs(sum_run):
        for total, part in zip(totals, sums, strict=True):
            total[:, present] += part
    return [_from_sums(total) for total in totals]


def _terms(data: np.ndarray) -> np.ndarray:
    """Return what is summed over the voxels of data (n, voxels), (2 n + 2, voxels)."""
    mean, variance = data.mean(axis=0), data.var(axis=0)
    spread = variance + (_LEAST_SPREAD * mean) ** 2
    weight = np.divide(mean, spread, out=np.zeros_like(mean), where=mean > 0)
    return np.vstack([weight * data, data, weight**2 * variance, np.ones_like(mean)])


def _from_sums(sums: np.ndarray) -> SliceMeans:
    weighted, plain = np.split(sums[:-2].T, 2, axis=1)
    variance, n_voxels = sums[-2:]
    mean = weighted.mean(axis=1)
    mean[mean <= 0] = 1
    return SliceMeans(
        log_signal=np.log(np.maximum(weighted / mean[:, None], _DARKEST)),
        variance=_CORRELATED * variance / mean**2,
        level=plain / np.maximum(n_voxels, 1)[:, None],
        n_voxels=n_voxels,
    )
