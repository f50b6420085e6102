"""Find the slices of single volumes that the other volumes contradict."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.gain.gain_search import Gain, find_gain
from dipy_antipodal.corrections.slices.slice_model import SliceMeans, judge_group
from dipy_antipodal.scan.grids import THINNEST
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Block, position_along

LEAST_VOXELS = 20
"""A slice with less tissue is not checked."""

_ODD_SLICE = 0.1  # in the logarithm, from the same volume's median slice
_ENOUGH_IN_A_SLICE = 4096  # voxels; of larger slices only some are used
# Voxels that vary by less than this share of their mean all get about one weight.
_LEAST_SPREAD = 0.15
_CORRELATED = 3  # about this many neighbouring voxels vary as one
_JITTER = 0.1  # slices, by which the edge of even a still brain comes and goes
_DARKEST = 0.02  # of a slice's mean; it keeps the logarithm of a blank slice finite


class Outlier(NamedTuple):
    """One slice of one volume. Both count from 0."""

    volume: int
    slice: int
    score: float  # the residual in standard deviations; negative if too dark
    change: float  # measured over predicted, less 1


@dataclass(frozen=True)
class SliceCheck:
    """What the check found. Arrays are (slices, volumes), and NaN if not checked."""

    axis: int
    scores: np.ndarray
    changes: np.ndarray
    flagged: np.ndarray  # bool
    lost: np.ndarray  # bool: flagged along with most of its shell in that slice

    @property
    def n_checked(self) -> int:
        """How many slices of single volumes could be checked."""
        return int(np.isfinite(self.scores).sum())

    @property
    def repairable(self) -> np.ndarray:
        """What is flagged, and leaves enough volumes to predict it from."""
        return self.flagged & ~self.lost

    def at(self, slice_: int, volume: int) -> Outlier:
        """Return the figures of one slice of one volume."""
        score, change = self.scores[slice_, volume], self.changes[slice_, volume]
        return Outlier(int(volume), int(slice_), float(score), float(change))

    def outliers(self) -> list[Outlier]:
        """List what is flagged, by volume and then by slice."""
        return [self.at(z, volume) for volume, z in np.argwhere(self.flagged.T)]

    def worst(self) -> Outlier | None:
        """Return the slice with the largest score, among the flagged if any are."""
        if not self.n_checked:
            return None
        sizes = np.abs(self.scores)
        if self.flagged.any():
            sizes[~self.flagged] = np.nan
        return self.at(*divmod(int(np.nanargmax(sizes)), sizes.shape[1]))

    @property
    def bad_volumes(self) -> list[int]:
        """The volumes in which most of the checked slices are flagged."""
        is_bad = is_mostly_bad(self.flagged, np.isfinite(self.scores))
        return np.flatnonzero(is_bad).tolist()

    @property
    def lost_slices(self) -> list[int]:
        """The slice positions that have lost most volumes of a shell."""
        return np.flatnonzero(self.lost.any(axis=1)).tolist()


def is_mostly_bad(is_bad: np.ndarray, is_judged: np.ndarray) -> np.ndarray:
    """Tell which volumes are bad in most of their judged slices (slices, volumes)."""
    return 2 * np.sum(is_bad & is_judged, axis=0) > np.sum(is_judged, axis=0)


def check_slices(
    scan: Scan,
    axis: int,
    run_starts: Collection[int] = (),
    blank: np.ndarray | None = None,
) -> tuple[SliceCheck, Gain]:
    """Score every slice along `axis` of every volume, against its shell's others.

    The gain is found from the same means, and taken out of them first. `run_starts` are
    the volumes at which joined runs begin. In the `blank` (slices, volumes), a
    prediction stands in for a lost slice, which is judged as the blank that it was.
    """
    groups = [(d.shell.volumes, d.shell.directions) for d in scan.designs]
    groups.append((scan.b0_volumes, np.zeros((len(scan.b0_volumes), 3))))
    groups = [group for group in groups if len(group[0]) > 1]
    gain = Gain(np.ones(scan.n_volumes), {}, 0.0, False)
    # A large step changes each voxel's weight in the means, so they are taken again.
    for _ in range(2):
        all_means = _slice_means(scan, [v for v, _ in groups], axis, gain.factors)
        taken_out = gain.factors
        levels = np.full(scan.n_volumes, np.nan)
        for (volumes, _), means in zip(groups, all_means, strict=True):
            levels[volumes] = _volume_levels(means) + np.log(taken_out[volumes])
        gain = find_gain(levels, groups, scan.b0_volumes, run_starts)
        if np.ptp(np.log(gain.factors)) < _LEAST_SPREAD:
            break

    shape = (scan.voxels.grid[axis], scan.n_volumes)
    scores, changes = np.full((2, *shape), np.nan)
    flagged, lost = np.zeros((2, *shape), bool)
    is_blank = np.zeros(shape, bool) if blank is None else blank
    for (volumes, directions), means in zip(groups, all_means, strict=True):
        checked = np.flatnonzero(means.n_voxels >= LEAST_VOXELS)
        if not len(checked):
            continue
        log_signal, variance, level, n_voxels = (array[checked] for array in means)
        at = np.ix_(checked, volumes)
        factors = (gain.factors / taken_out)[volumes]
        factors = factors / np.where(is_blank[at], _DARKEST, 1)
        means = SliceMeans(
            log_signal - np.log(factors), variance, level / factors, n_voxels
        )
        residual, deviation, bad = judge_group(means, directions)
        scores[at] = residual / deviation
        changes[at] = np.expm1(residual)
        flagged[at] = bad
        lost[at] = bad & (bad.mean(axis=1, keepdims=True) > 0.5)
    return SliceCheck(axis, scores, changes, flagged, lost), gain


def _volume_levels(means: SliceMeans) -> np.ndarray:
    """Average the slices' log signal, giving (n,), without those that stand out."""
    enough = means.n_voxels >= LEAST_VOXELS
    if not enough.any():
        return np.full(means.log_signal.shape[1], np.nan)
    values = means.log_signal[enough]
    # A bad volume lowers its slice's mean, and so raises all the others.
    common = np.median(values, axis=0)
    values = values - np.median(values - common, axis=1, keepdims=True)
    distance = np.abs(values - np.quantile(values, 0.5, axis=0, method="higher"))
    weights = np.where(distance <= _ODD_SLICE, means.n_voxels[enough, None], 0)
    return np.average(values, axis=0, weights=weights)


def _slice_means(
    scan: Scan, groups: list[np.ndarray], axis: int, gains: np.ndarray
) -> list[SliceMeans]:
    """Average the tissue of every slice along `axis`, for each group of volumes.

    The volumes are first divided by their `gains` (volumes,). A voxel has one weight in
    all volumes of a group, so the mean is still a smooth function of direction.
    Isotropic voxels weigh most, as they are best predicted.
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
        data = block.data.take(tissue[order], axis=1) / gains[:, None]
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
    # Where the brain's outline changes fast, as at its cap, so does a slice's mean.
    steepness = np.zeros(len(mean))
    if len(mean) >= THINNEST:
        steepness = np.abs(np.gradient(n_voxels)) / np.maximum(n_voxels, 1)
    return SliceMeans(
        log_signal=np.log(np.maximum(weighted / mean[:, None], _DARKEST)),
        variance=_CORRELATED * variance / mean**2 + (_JITTER * steepness) ** 2,
        level=plain / np.maximum(n_voxels, 1)[:, None],
        n_voxels=n_voxels,
    )
