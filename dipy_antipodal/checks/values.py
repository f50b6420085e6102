"""Find the data that are plainly lost: black, nearly black or not finite.

This comes before all else, since even the brain is looked for in these values. So it
uses no mask, and compares only the means of whole slices. Subtler damage is left to
`slices.py`.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from dipy_antipodal.checks.gain import SHORTEST_RUN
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
_MOST_MISSING = 0.1  # of a slice's tissue that may be NaN

_NEAR = 2  # slices that motion may carry the head's edge across
_WIDEST_DIP = 9  # slices
_LEAST_CONTRAST = 1.3  # of the tissue over the whole image, to tell noise from a head
_FLAT = 1e-6  # the contrast of a volume that holds one value
_LEAST_JUMP = 0.15  # in the logarithm of a lone b0, from one slice to the next
_LEAST_AGREEING = 0.7  # of the voxels, on the sign of such a jump
_NEARLY_ALL = 0.85  # the same, for a jump in every volume
_LEAST_PAIRS = 200  # of voxels in two slices
_LEAST_B = 500  # from here on, tissue is plainly darker than on a b0
_LEAST_ATTENUATION = 1.05
_MOST_NEGATIVE = 0.3  # of the large values. In a phase image, half are negative.
_MOST_CLIPPED = 0.02  # of a b0's tissue
_MOST_WRAPPED = 0.002
_NEAR_TOP = 0.8  # of the largest value


class _Means(NamedTuple):
    """The means of every slice. Arrays are (slices, volumes)."""

    tissue: np.ndarray  # weighted by how bright a voxel usually is
    plain: np.ndarray
    missing: np.ndarray  # the share of the tissue that is not finite, or black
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
        How much of its usual signal a lost slice has, and 1 for the others.
    lost_volumes : list of int
    dim_slices : list of int
        Slices that are dark in every volume, though not black.
    is_phase : bool
        Whether the values are so often negative that they are no magnitudes.
    has_faint_b0 : bool
        Whether the b0s are no brighter than the weighted volumes.
    clipped, wrapped : float
        The share of a b0's tissue that was cut off at the largest value, or has
        overflowed to negative values. Both are 0 unless they matter.
    """

    axis: int
    lost: np.ndarray
    shares: np.ndarray
    lost_volumes: list[int]
    dim_slices: list[int]
    is_phase: bool = False
    has_faint_b0: bool = False
    clipped: float = 0.0
    wrapped: float = 0.0

    @property
    def lost_slices(self) -> np.ndarray:
        """What is `lost` in the volumes that are not lost as a whole."""
        slices = self.lost.copy()
        slices[:, self.lost_volumes] = False
        return slices


def is_mostly_lost(lost: np.ndarray, is_b0: bool) -> np.ndarray:
    """Tell where too little of a group (slices, n) is left to predict the rest."""
    return lost.mean(axis=1) > (0.999 if is_b0 else 0.5)


def check_values(scan: Scan, axis: int) -> ValueCheck:
    """Look for lost volumes, and for lost slices along `axis`."""
    means = _slice_means(scan, axis)
    lost = np.zeros(means.plain.shape, bool)
    shares = np.ones(lost.shape)
    is_phase = _is_phase(scan, means)
    if is_phase or not means.weights.any():
        return ValueCheck(axis, lost, shares, [], [], is_phase)

    lost_volumes = _lost_volumes(scan, means)
    lost[:, lost_volumes] = True
    for group in scan.groups:
        kept = np.setdiff1d(group, lost_volumes)
        if len(kept):
            lost[:, kept] = _black_slices(means.plain[:, kept], means.missing[:, kept])
    shares[lost] = 0

    weighted = np.setdiff1d(scan.fullest_design.shell.volumes, lost_volumes)
    b0s = np.setdiff1d(scan.b0_volumes, lost_volumes)
    dim_slices = []
    if len(lost) >= THINNEST and len(weighted):
        dim_slices = _judge_dips(scan, means, lost)
        shares[lost] = 0
        if len(b0s) == 1 and not _is_constant(means, b0s[0]):
            b0 = b0s[0]
            lost[:, b0] |= _black_in_lone_b0(means, b0, weighted)
            offsets = _offsets(_thinned(scan, axis, b0), means, ~lost[:, b0])
            is_off = np.abs(offsets) > _LEAST_JUMP
            shares[:, b0] = np.where(is_off, np.exp(offsets), ~lost[:, b0])
            lost[:, b0] |= is_off
    if not len(b0s) or _is_constant(means, b0s[0]):
        return ValueCheck(axis, lost, shares, lost_volumes, dim_slices)

    first_b0 = _thinned(scan, axis, b0s[0])
    if len(lost) >= THINNEST:
        dim_slices = sorted({*dim_slices, *_below_steps(first_b0, means.reference)})
    return ValueCheck(
        axis,
        lost,
        shares,
        lost_volumes,
        dim_slices,
        is_phase,
        _has_faint_b0(scan, means, b0s),
        *_out_of_range(first_b0, means.reference),
    )


def _thinned(scan: Scan, axis: int, volume: int) -> np.ndarray:
    """Return some voxels of each slice of a volume, (slices, voxels)."""
    image = np.moveaxis(scan.voxels.volume(volume), axis, 0)
    step = math.ceil(math.sqrt(image[0].size / _VOXELS_IN_A_SLICE))
    with np.errstate(over="ignore"):
        return image[:, ::step, ::step].astype(np.float32).reshape(len(image), -1)


def _slice_means(scan: Scan, axis: int) -> _Means:
    read = partial(_thinned, scan, axis)
    shell = scan.fullest_design.shell.volumes
    some = shell[np.linspace(0, len(shell) - 1, _REFERENCE_VOLUMES).astype(int)]
    images = np.nan_to_num([read(volume) for volume in some], posinf=0, neginf=0)
    reference = np.sort(np.abs(images), axis=0)[_REFERENCE_VOLUMES // 2].astype(float)
    bright = np.quantile(reference[reference > 0], 0.99) if reference.any() else 1.0
    squares = np.minimum(reference / bright, 1) ** 2
    weights = squares + 1e-6
    weights /= weights.sum(axis=1, keepdims=True)

    def measure(volume: int) -> tuple[np.ndarray, float, float]:
        image = read(volume)
        is_finite = np.isfinite(image)
        limit = _ABSURD * bright
        image = np.clip(np.where(is_finite, image, 0).astype(float), -limit, limit)
        rows = [np.sum(weights * image, axis=1), image.mean(axis=1)]
        is_missing = ~is_finite
        if [volume] == scan.b0_volumes.tolist():  # no tissue is black on a b0
            is_missing |= (image == 0) & (reference > bright / 4)
        rows.append(np.sum(weights, axis=1, where=is_missing))
        large = image[np.abs(image) > bright / 2]
        negative = np.count_nonzero(large < 0) / max(len(large), 1)
        return np.array(rows), negative, float(np.abs(image).mean())

    by_slice = np.zeros((3, len(reference), scan.n_volumes))
    by_volume = np.zeros((2, scan.n_volumes))
    volumes = np.concatenate(scan.groups).tolist()
    for volume, found in zip(volumes, scan.mapper(measure, volumes), strict=True):
        by_slice[..., volume] = found[0]
        by_volume[:, volume] = found[1:]
    tissue, plain, missing = by_slice
    negative, magnitude = by_volume
    return _Means(
        tissue,
        plain,
        missing,
        negative,
        magnitude,
        squares.sum(axis=1),
        reference / bright,
    )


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
    is_blank = np.median(means.tissue[is_full], axis=0) == 0
    is_faint = np.zeros(scan.n_volumes, bool)
    for group in scan.groups:
        is_faint[group] = _far_below(levels[group], _usual(levels[group]))
        usual = _usual(contrasts[group])
        if usual > _LEAST_CONTRAST:
            own = np.abs(contrasts[group] - 1)
            is_dim = levels[group] < np.median(levels[group]) / 2
            is_blank[group] |= (_far_below(own, usual - 1) & is_dim) | (own < _FLAT)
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


def _black_slices(plain: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Compare the slices of one group's volumes, (slices, n), with each other."""
    from scipy.ndimage import minimum_filter1d

    levels = _usual(plain.T)
    plain = plain / np.where(levels > 0, levels, np.inf)
    usual = _usual(plain)
    is_full = usual > _LEAST_SLICE * usual.max()
    least = minimum_filter1d(usual, 2 * _NEAR + 1, mode="nearest")
    is_black = np.array(list(map(_far_below, plain, least))) & is_full[:, None]
    is_missing = missing - missing.min(axis=1, keepdims=True) > _MOST_MISSING
    return is_black | is_missing


def _judge_dips(scan: Scan, means: _Means, lost: np.ndarray) -> list[int]:
    """Mark as `lost` the slices that a whole shell lacks, and list any dim ones."""
    is_dim = np.ones(len(lost), bool)
    is_dark = np.ones(len(lost), bool)
    for group in scan.groups:
        plain = means.plain[:, group]
        usual = _usual(plain)
        around = _around(usual)
        is_dim &= np.abs(usual) < _DIM * around
        is_dark &= np.abs(usual) < _BLACK * around
        is_black = np.abs(usual) < _EMPTY * around
        lost[:, group] |= is_black[:, None] & (plain < _EMPTY * around[:, None])
    lost[np.ix_(is_dark, np.concatenate(scan.groups))] = True
    return np.flatnonzero(is_dim & ~is_dark).tolist()


def _around(profile: np.ndarray) -> np.ndarray:
    """Return how bright the slices are on both sides of each, or 0 near the ends."""
    from scipy.ndimage import grey_closing

    padded = np.pad(profile, _WIDEST_DIP)
    envelope = grey_closing(padded, _WIDEST_DIP)[_WIDEST_DIP:-_WIDEST_DIP]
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

    missing = means.missing[:, b0] - means.missing[:, weighted].min(axis=1)
    return is_empty | is_black | (missing > _MOST_MISSING)


def _offsets(b0: np.ndarray, means: _Means, is_usable: np.ndarray) -> np.ndarray:
    """Return by how much, in the logarithm, each slice of a `b0` is too bright."""
    offsets = np.zeros(len(b0))
    at = np.flatnonzero(is_usable)
    for before, now in pairwise(at):
        offset = offsets[before] + _jump(
            b0[[before, now]], means.reference[[before, now]]
        )
        # A return to an earlier level is exact, or the errors would add up.
        nearest = offsets[np.argmin(np.abs(offsets[:now] - offset))]
        offsets[now] = nearest if abs(nearest - offset) < _LEAST_JUMP else offset
    if len(at):
        # Where half of the slices differ from the rest, the brighter half is right.
        rising = at[np.argsort(offsets[at])]
        below = np.cumsum(means.weights[rising])
        offsets[at] -= offsets[rising[np.searchsorted(below, _DIM * below[-1])]]
    return offsets


def _jump(b0: np.ndarray, weighted: np.ndarray) -> float:
    """Return the log ratio of two slices (2, voxels) of a b0, if it is sudden, or 0.

    Anatomy changes some voxels from one slice to the next. Damage changes them all, and
    not in the `weighted` image.
    """
    is_tissue = np.all((weighted > _BLACK) & (b0 > 0) & (b0 < np.inf), axis=0)
    if np.count_nonzero(is_tissue) < _LEAST_PAIRS:
        return 0.0
    own = np.diff(np.log(b0[:, is_tissue]), axis=0)
    others = np.diff(np.log(weighted[:, is_tissue]), axis=0)
    jump = float(np.median(own) - np.median(others))
    is_sudden = min(abs(jump), abs(np.median(own))) > _LEAST_JUMP
    is_shared = np.mean(own * jump > 0) > _LEAST_AGREEING
    return jump if is_sudden and is_shared else 0.0


def _below_steps(b0: np.ndarray, weighted: np.ndarray) -> list[int]:
    """List the slices that are darker than the next all over, in both images."""
    is_tissue = (weighted > _BLACK) & (b0 > 0) & (b0 < np.inf)
    shared = is_tissue[1:] & is_tissue[:-1]
    counts = shared.sum(axis=1)
    darker = []
    for at in np.flatnonzero(counts > max(counts.max() / 4, _LEAST_PAIRS)).tolist():
        both = np.array([b0[at : at + 2], weighted[at : at + 2]])[..., shared[at]]
        changes = np.log(both[:, 1] / both[:, 0])
        jumps = np.median(changes, axis=1)
        is_shared = np.mean(changes[1] * jumps[0] > 0) > _NEARLY_ALL
        if is_shared and np.abs(jumps).min() > _LEAST_JUMP:
            darker.append(at + int(jumps[0] < 0))
    return darker


def _has_faint_b0(scan: Scan, means: _Means, b0s: np.ndarray) -> bool:
    shell = scan.highest_design.shell
    if shell.b < _LEAST_B:
        return False
    levels = means.weights @ means.tissue
    weighted = np.median(levels[shell.volumes])
    return bool(np.median(levels[b0s]) < _LEAST_ATTENUATION * weighted)


def _out_of_range(b0: np.ndarray, weighted: np.ndarray) -> tuple[float, float]:
    """Return the shares of a b0's tissue that are clipped, and that have wrapped."""
    b0 = np.nan_to_num(b0, posinf=0, neginf=0)
    top = b0.max()
    n_tissue = np.count_nonzero(weighted > _BLACK)
    if n_tissue < _LEAST_PAIRS:
        return 0.0, 0.0
    n_clipped = np.count_nonzero(b0 == top)
    # A simulation may have one brightest value too, but few values just below it.
    n_below = np.count_nonzero((b0 > _NEAR_TOP * top) & (b0 < 0.95 * top))
    is_clipped = n_clipped > _MOST_CLIPPED * n_tissue and n_below > n_clipped / 10
    tissue = b0[weighted > _BLACK]
    bright = np.quantile(tissue, _NEAR_TOP)
    n_wrapped = np.count_nonzero(tissue < -_NEAR_TOP * bright)
    has_wrapped = bright > 0 and n_wrapped > _MOST_WRAPPED * n_tissue
    return is_clipped * n_clipped / n_tissue, has_wrapped * n_wrapped / n_tissue
