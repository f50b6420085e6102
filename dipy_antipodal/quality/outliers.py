"""Find the slices of single volumes that the other volumes contradict."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dipy_antipodal.quality.scan import Scan
from dipy_antipodal.quality.slice_means import SliceMeans, slice_means
from dipy_antipodal.quality.slice_search import judge_group

LEAST_VOXELS = 20
"""A slice with less tissue is not checked."""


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
        checked = np.isfinite(self.scores).sum(axis=0)
        return np.flatnonzero(2 * self.flagged.sum(axis=0) > checked).tolist()

    @property
    def lost_slices(self) -> list[int]:
        """The slice positions that have lost most volumes of a shell."""
        return np.flatnonzero(self.lost.any(axis=1)).tolist()


def check_slices(scan: Scan, axis: int) -> SliceCheck:
    """Score every slice along `axis` of every volume, against its shell's others."""
    groups = [(d.shell.volumes, d.shell.directions) for d in scan.designs]
    groups.append((scan.b0_volumes, np.zeros((len(scan.b0_volumes), 3))))
    groups = [group for group in groups if len(group[0]) > 1]
    shape = (scan.voxels.grid[axis], scan.n_volumes)
    scores, changes = np.full((2, *shape), np.nan)
    flagged, lost = np.zeros((2, *shape), bool)
    all_means = slice_means(scan, [volumes for volumes, _ in groups], axis)
    for (volumes, directions), means in zip(groups, all_means, strict=True):
        checked = np.flatnonzero(means.n_voxels >= LEAST_VOXELS)
        if not len(checked):
            continue
        means = SliceMeans(*(array[checked] for array in means))
        residual, deviation, bad = judge_group(means, directions)
        at = np.ix_(checked, volumes)
        scores[at], changes[at] = residual / deviation, np.expm1(residual)
        flagged[at], lost[at] = bad, bad & (bad.mean(axis=1, keepdims=True) > 0.5)
    return SliceCheck(axis, scores, changes, flagged, lost)
