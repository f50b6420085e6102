"""Find the data that are plainly lost: black, nearly black or not finite.

This comes before all else, since even the brain is looked for in these values. So it
uses no mask, and compares only the means of whole slices. Subtler damage is left to
the check of slices.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.gain.gain_search import SHORTEST_RUN
from dipy_antipodal.corrections.lost_data.overflow import clipped_share
from dipy_antipodal.corrections.lost_data.slice_levels import (
    offsets_of_all,
    offsets_of_b0,
)
from dipy_antipodal.scan.grids import THINNEST
from dipy_antipodal.scan.scan import Scan

_VOXELS_IN_A_SLICE = 4096  # at most so many are looked at
_REFERENCE_VOLUMES = 5
_ABSURD = 100  # times the bright voxels of the weighted volumes

# Shares of the usual signal.
_EMPTY = 0.02
_BLACK = 0.25
_DIM = 0.65
_LEAST_SLICE = 0.15  # of the fullest slice. Emptier ones come and go with motion.
_MOST_MISSING = 0.01  # of a slice's tissue that may be NaN
_MOST_ZEROS = 0.03  # and that may lie in patches of zeros

_SHARED_ZEROS = 0.85  # a quantile over the volumes
_SHORTEST_HOLE = 4  # zeros in a row
_NEAR = 2  # slices that motion may carry the head's edge across
_WIDEST_DIP = 9  # slices
_LEAST_CONTRAST = 1.3  # of the tissue over the whole image, to tell noise from a head
_FLAT = 1e-6  # the contrast of a volume that holds one value
_LEAST_STRUCTURE = 0.4  # of the most in a shell. A volume with less shows no head.
# A volume is not worth keeping if so many of its slices are black. A b0 is worth more.
_MOST_BLACK = 0.5
_MOST_BLACK_IN_B0 = 0.8
_LEAST_B = 500  # from here on, tissue is plainly darker than on a b0
_LEAST_ATTENUATION = 1.05
_MOST_NEGATIVE = 0.3  # of the large values. In a phase image, half are negative.


class _Means(NamedTuple):
    """The means of every slice. Arrays are (slices, volumes)."""

    tissue: np.ndarray  # weighted by how bright a voxel usually is
    plain: np.ndarray
    missing: np.ndarray  # the share of the tissue that is not finite
    zeros: np.ndarray  # and the share that lies in patches of zeros
    shows_head: np.ndarray  # (volumes,), bool: false for one value, or noise alone
    negative: np.ndarray  # (volumes,), the share of the large values
    magnitude: np.ndarray  # (volumes,), the mean absolute value
    weights: np.ndarray  # (slices,), how much tissue each has
    reference: np.ndarray  # (slices, voxels), a weighted image, 1 where it is bright


@dataclass(frozen=True)
class ValueCheck:
    """What the check found. Arrays are (slices, volumes).

    Attributes
    ----------
    lost : ndarray of bool
        The slices that cannot be used as they are, and all those of a lost volume.
    shares : ndarray
        How much of its usual signal a lost slice has outside any holes, and 1 for the
        others.
    lost_volumes : list of int
    slice_gains : ndarray, shape (slices,)
        How bright each slice is in all volumes alike. It is 1 for a sound slice.
    is_phase : bool
        Whether the values are so often negative that they are no magnitudes.
    has_faint_b0 : bool
        Whether the b0s are no brighter than the weighted volumes.
    clipped : float
        The share of a b0's tissue that was cut off at the largest value, if it matters.
    """

    axis: int
    lost: np.ndarray
    shares: np.ndarray
    lost_volumes: list[int]
    slice_gains: np.ndarray
    is_phase: bool = False
    has_faint_b0: bool = False
    clipped: float = 0.0

    @property
    def is_blank(self) -> np.ndarray:
        """What is `lost` with nothing left of it."""
        return self.shares == 0

    @property
    def lost_slices(self) -> np.ndarray:
        """What is `lost` in the volumes that are not lost as a whole."""
        slices = self.lost.copy()
        slices[:, self.lost_volumes] = False
        return slices


class Spoilt(NamedTuple):
    """Measurements that turned out to be of no use only once they were aligned."""

    slices: np.ndarray  # (slices, volumes), bool


def is_mostly_lost(lost: np.ndarray, is_b0: bool) -> np.ndarray:
    """Tell where too little of a group (slices, n) is left to predict the rest."""
    return lost.mean(axis=1) > (0.999 if is_b0 else 0.5)


def check_values(scan: Scan, axis: int, spoilt: np.ndarray | None = None) -> ValueCheck:
    """Look for lost volumes, and for lost slices along `axis`.

    Any `spoilt` slices (slices, volumes) are known already, and count as lost.
    """
    means = _slice_means(scan, axis)
    shares = np.ones(means.plain.shape)
    gains = np.ones(len(shares))
    if (is_phase := _is_phase(scan, means)) or not means.weights.any():
        return ValueCheck(axis, shares == 0, shares, [], gains, is_phase)

    is_black = np.zeros(shares.shape, bool) if spoilt is None else spoilt.copy()
    is_black[:, _lost_volumes(scan, means)] = True
    lost_volumes = np.flatnonzero(is_black.all(axis=0)).tolist()
    in_use = np.setdiff1d(np.concatenate(scan.groups), lost_volumes)
    has_holes = np.zeros_like(is_black)
    if len(in_use):
        has_holes[:, in_use] = _has_holes(means, in_use)
    for group in scan.groups:
        kept = np.setdiff1d(group, lost_volumes)
        if len(kept):
            is_black[:, kept] |= _black_slices(means.plain[:, kept])

    weighted = np.setdiff1d(scan.fullest_design.shell.volumes, lost_volumes)
    b0s = np.setdiff1d(scan.b0_volumes, lost_volumes)
    is_stack = len(shares) >= THINNEST and len(weighted) > 0
    if is_stack:
        is_black |= _black_dips(scan, means, lost_volumes)
    has_faint_b0 = False
    clipped = 0.0
    if len(b0s) and not _is_constant(means, b0s[0]):
        first = b0s[0]
        b0 = _thinned(scan, axis, first)
        if is_stack and len(b0s) == 1:
            is_black[:, first] |= _black_in_lone_b0(means, first, weighted)
            offsets = offsets_of_b0(b0, means.reference, ~is_black[:, first])
            shares[:, first] = np.exp(offsets)
        if is_stack:
            b0 = b0 / shares[:, [first]]
            gains = np.exp(offsets_of_all(b0, means.reference, ~is_black[:, first]))
        has_faint_b0 = _has_faint_b0(scan, means, b0s, lost_volumes)
        clipped = clipped_share(b0, int(np.sum(means.reference > _BLACK)))

    shares[is_black] = 0
    lost = has_holes | (shares != 1)
    return ValueCheck(
        axis, lost, shares, lost_volumes, gains, False, has_faint_b0, clipped
    )


def _thinned(scan: Scan, axis: int, volume: int) -> np.ndarray:
    """Return some voxels of each slice of a volume, (slices, voxels)."""
    image = np.moveaxis(scan.voxels.volume(volume), axis, 0)
    step = math.ceil(math.sqrt(image[0].size / _VOXELS_IN_A_SLICE))
    with np.errstate(over="ignore"):
        thinned = image[:, ::step, ::step].astype(np.float32, order="C")
    return thinned.reshape(len(image), -1)


def _structure(image: np.ndarray) -> float:
    """Return the correlation of voxels that lie two apart. Noise has none."""
    sizes = np.abs(image).ravel()
    sizes[~(sizes < 1e18)] = 0
    values = np.minimum(sizes, np.quantile(sizes[::7], 0.99), dtype=float)
    values -= values.mean()
    power = values @ values
    return float(values[2:] @ values[:-2] / power) if power > 0 else 0.0


def _showing_a_head(scan: Scan, axis: int) -> np.ndarray:
    """Tell which volumes hold more than noise, however few of their shell do."""

    def structure_of(volume: int) -> float:
        return _structure(_thinned(scan, axis, volume))

    shows_head = np.zeros(scan.n_volumes, bool)
    for group in scan.groups:
        measure = scan.mapper(structure_of, group.tolist())
        structure = np.array(list(measure))
        has_any = structure.max() > _LEAST_STRUCTURE
        least = _LEAST_STRUCTURE * structure.max() if has_any else -np.inf
        shows_head[group] = structure > least
    return shows_head


def _slice_means(scan: Scan, axis: int) -> _Means:
    read = partial(_thinned, scan, axis)
    shows_head = _showing_a_head(scan, axis)
    shell = scan.fullest_design.shell.volumes
    shell = shell[shows_head[shell]]
    some = shell[np.linspace(0, len(shell) - 1, _REFERENCE_VOLUMES).astype(int)]
    images = np.nan_to_num([read(volume) for volume in some], posinf=0, neginf=0)
    reference = np.sort(np.abs(images), axis=0)[_REFERENCE_VOLUMES // 2].astype(float)
    bright = np.quantile(reference[reference > 0], 0.99) if reference.any() else 1.0
    squares = np.minimum(reference / bright, 1) ** 2
    weights = squares + 1e-6
    weights /= weights.sum(axis=1, keepdims=True)

    is_tissue = reference > bright / 4
    limit = _ABSURD * bright

    def measure(volume: int) -> tuple[np.ndarray, float, float]:
        image = read(volume)
        is_missing = ~np.isfinite(image)
        is_zero = _in_runs(image == 0) & is_tissue
        image[is_missing] = 0
        image = np.clip(image, -limit, limit, dtype=float)
        rows = [np.einsum("ij,ij->i", weights, image), image.mean(axis=1)]
        rows += [np.sum(weights, 1, where=one) for one in (is_missing, is_zero)]
        sizes = np.abs(image)
        n_large = int(np.count_nonzero(sizes > bright / 2))
        negative = int(np.count_nonzero(image < -bright / 2)) / max(n_large, 1)
        return np.array(rows), negative, float(sizes.mean())

    by_slice = np.zeros((4, len(reference), scan.n_volumes))
    by_volume = np.zeros((2, scan.n_volumes))
    volumes = np.concatenate(scan.groups).tolist()
    for volume, found in zip(volumes, scan.mapper(measure, volumes), strict=True):
        by_slice[..., volume] = found[0]
        by_volume[:, volume] = found[1:]
    tissue, plain, missing, zeros = by_slice
    negative, magnitude = by_volume
    return _Means(
        tissue,
        plain,
        missing,
        zeros,
        shows_head,
        negative,
        magnitude,
        squares.sum(axis=1),
        reference / bright,
    )


def _in_runs(flags: np.ndarray) -> np.ndarray:
    """Keep the flags (slices, voxels) that begin a run, as noise never makes one."""
    shifted = [np.roll(flags, -step, axis=1) for step in range(_SHORTEST_HOLE)]
    return np.all(shifted, axis=0)


def _usual(values: np.ndarray) -> np.ndarray:
    """Return the upper quartile along the last axis, since damage darkens."""
    return np.quantile(values, 0.75, axis=-1, method="higher")


def _far_below(values: np.ndarray, usual: float | np.ndarray) -> np.ndarray:
    """Tell which of a group's `values` (n,) are far darker than direction explains."""
    is_dark = values < _BLACK * usual
    others = values[~is_dark]
    # Where all fibres run one way, the volumes along them are as dark by nature.
    if len(others) and np.quantile(others, 0.1) < _DIM * usual:
        return values < _EMPTY * usual
    return is_dark


def _is_phase(scan: Scan, means: _Means) -> bool:
    weighted = scan.main_design.shell.volumes
    if np.median(means.negative[weighted]) < _MOST_NEGATIVE:
        return False
    # A real-valued scan may be mostly noise too, but its b0s are far larger.
    b0 = means.magnitude[scan.b0_volumes].max(initial=0)
    return bool(b0 < _LEAST_CONTRAST * np.median(means.magnitude[weighted]))


def _is_constant(means: _Means, volume: int) -> bool:
    """Tell whether a volume is like the b0 of a scan that was divided by its b0."""
    tissue = means.tissue[means.weights > _LEAST_SLICE * means.weights.max(), volume]
    return bool(np.ptp(tissue) < 1e-3 * tissue.max())


def _lost_volumes(scan: Scan, means: _Means) -> list[int]:
    """List the volumes that are black, or that show no head where the others do."""
    levels = means.weights @ means.tissue
    contrasts = levels / np.maximum(means.weights @ means.plain, 1e-30)
    is_full = means.weights > _LEAST_SLICE * means.weights.max()
    most_black = np.full(scan.n_volumes, _MOST_BLACK)
    most_black[scan.b0_volumes] = _MOST_BLACK_IN_B0
    is_blank = np.mean(means.tissue[is_full] == 0, axis=0) > most_black
    is_faint = np.zeros(scan.n_volumes, bool)
    for group in scan.groups:
        sound = group[means.shows_head[group]]
        is_faint[group] = _far_below(levels[group], _usual(levels[sound]))
        is_blank[group] |= is_faint[group] & ~means.shows_head[group]
        usual = _usual(contrasts[sound])
        if usual > _LEAST_CONTRAST:
            own = np.abs(contrasts[group] - 1)
            is_dim = levels[group] < np.median(levels[sound]) / 2
            is_empty = _far_below(own, usual - 1) & (is_dim | ~means.shows_head[group])
            is_blank[group] |= is_empty | (own < _FLAT)
    weighted = np.median(levels[scan.highest_design.shell.volumes])
    for b0 in scan.b0_volumes:
        is_faint[b0] |= levels[b0] < weighted / 2 and not _is_constant(means, b0)

    lost = []
    in_use = np.sort(np.concatenate(scan.groups)).tolist()
    for faint, volumes in groupby(in_use, lambda volume: is_faint[volume]):
        run = list(volumes)
        is_step_of_gain = len(run) >= SHORTEST_RUN
        lost += [v for v in run if is_blank[v] or (faint and not is_step_of_gain)]
    return lost


def _black_slices(plain: np.ndarray) -> np.ndarray:
    """Compare the slices of one group's volumes, (slices, n), with each other."""
    levels = _usual(plain.T)
    plain = plain / np.where(levels > 0, levels, np.inf)
    # Slices of zeros are no measure of the rest, however many they are.
    usual = np.array([_usual(row[row != 0]) if row.any() else 0 for row in plain])
    is_full = usual > _LEAST_SLICE * usual.max()
    least = _windows(usual, 2 * _NEAR + 1).min(axis=1)
    is_black = np.array(list(map(_far_below, plain, least))) | (plain == 0)
    return is_black & is_full[:, None]


def _windows(profile: np.ndarray, width: int) -> np.ndarray:
    """Return the values around each (n, width). Importing SciPy's filters is slow."""
    padded = np.pad(profile, width // 2, "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, width)


def _has_holes(means: _Means, volumes: np.ndarray) -> np.ndarray:
    """Tell which slices (slices, n) of some volumes lack voxels that others have."""
    missing, zeros = means.missing[:, volumes], means.zeros[:, volumes]
    is_missing = missing - missing.min(axis=1, keepdims=True) > _MOST_MISSING
    # Zeros that many volumes share were put there by a mask, or by a resampling.
    shared = np.quantile(zeros, _SHARED_ZEROS, axis=1, method="lower", keepdims=True)
    return is_missing | ((zeros > _MOST_ZEROS) & (shared == 0))


def _black_dips(scan: Scan, means: _Means, lost_volumes: list[int]) -> np.ndarray:
    """Tell which slices a whole group of volumes lacks, (slices, volumes)."""
    lost = np.zeros(means.plain.shape, bool)
    is_dark = np.ones(len(lost), bool)
    for group in scan.groups:
        kept = np.setdiff1d(group, lost_volumes)
        if not len(kept):
            continue
        plain = means.plain[:, kept]
        usual = _usual(plain)
        around = _around(usual)
        is_dark &= np.abs(usual) < _BLACK * around
        is_black = np.abs(usual) < _EMPTY * around
        lost[:, kept] = is_black[:, None] & (plain < _EMPTY * around[:, None])
    lost[np.ix_(is_dark, np.concatenate(scan.groups))] = True
    return lost


def _around(profile: np.ndarray) -> np.ndarray:
    """Return how bright the slices are on both sides of each, or 0 near the ends."""
    padded = np.pad(profile, _WIDEST_DIP)
    highest = _windows(padded, _WIDEST_DIP).max(axis=1)
    envelope = _windows(highest, _WIDEST_DIP).min(axis=1)[_WIDEST_DIP:-_WIDEST_DIP]
    return np.where(envelope > 2 * _LEAST_SLICE * envelope.max(), envelope, 0)


def _black_in_lone_b0(means: _Means, b0: int, weighted: np.ndarray) -> np.ndarray:
    """Tell in which slices a b0 is far darker than the `weighted` volumes."""
    plain = np.median(means.plain[:, weighted], axis=1)
    is_empty = np.abs(means.plain[:, b0]) < _EMPTY * plain
    is_empty &= plain > _LEAST_SLICE * plain.max()

    tissue = np.median(means.tissue[:, weighted], axis=1)
    above_air = means.weights - means.weights.min()
    is_black = means.tissue[:, b0] < _BLACK * tissue
    is_black &= above_air > _LEAST_SLICE / 2 * above_air.max()
    return is_empty | is_black


def _has_faint_b0(
    scan: Scan, means: _Means, b0s: np.ndarray, lost_volumes: list[int]
) -> bool:
    shell = scan.highest_design.shell
    weighted = np.setdiff1d(shell.volumes, lost_volumes)
    if shell.b < _LEAST_B or not len(weighted):
        return False
    levels = means.weights @ means.tissue
    least = _LEAST_ATTENUATION * np.median(levels[weighted])
    return bool(np.median(levels[b0s]) < least)
