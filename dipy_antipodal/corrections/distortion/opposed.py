"""Find the distortion of two opposed scans, and how the head moved between them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion.rigid import (
    from_voxels,
    linear_ramp,
    rigid_step,
)
from dipy_antipodal.corrections.distortion.shift_solver import Pair, ShiftSolver
from dipy_antipodal.corrections.distortion.totals import (
    contrast_power,
    likeness_of_totals,
    with_same_totals,
)
from dipy_antipodal.geometry.field import at_middles
from dipy_antipodal.geometry.poses import rms_distances
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.scan.grids import ADULT, half_length
from dipy_antipodal.scan.voxels import Mapper


class _Level(NamedTuple):
    voxel: float  # mm in an adult. An image with larger voxels keeps them.
    n_rounds: int  # of aligning the two scans, each followed by steps
    n_steps: int
    stiffness: float = 1  # a stiff field hides less of a movement, or of a wrong axis
    matches_contrast: bool = False  # for the levels that follow


_LEVELS = (
    _Level(16, 1, 4, 10),
    _Level(10, 3, 2, 10, matches_contrast=True),
    _Level(6, 10, 2, 8, matches_contrast=True),
    _Level(4.2, 2, 2),
    _Level(0, 0, 3),
)
_TRIAL = (_Level(16, 1, 3, 30), _Level(0, 3, 2, 30))  # of an axis, on coarse images
N_LEVELS = len(_LEVELS)
"""How often `find_distortion` reports progress."""

_BRIGHT = 0.9  # the quantile of the head that is scaled to 1
_HEAD = 0.15  # of that
_BLUR = 0.4  # in voxels of a coarse level
_COARSE = 28  # voxels along the longest side, on which an axis is tried
_FAR_BETTER = 0.6  # the misfit along one axis, over that along another
_REACH = 1.7  # the field has absorbed part of any movement, so a step sees too little
_FEWEST_VOXELS = 6  # along an axis of a coarse level
_LEAST_MOTION = 0.25  # voxels. Less is more often the field's effect on the slices.


class Distortion(NamedTuple):
    """What two opposed scans show."""

    shifts: np.ndarray  # (x, y, z), of the forward scan, in voxels
    transform: np.ndarray  # (4, 4), takes its voxels to those of the reverse scan
    motion: float  # how far that moves the head, as an RMS in mm
    before: float  # how much the first images differ, as a share of their RMS
    after: float
    likeness: float  # that of their columns' totals, as a correlation
    spread: float  # the standard deviation of the head's shifts, in voxels


def find_distortion(
    pair: Pair,
    axis: int,
    spacing: np.ndarray,
    mapper: Mapper = map,
    advance: Callable[[], object] = lambda: None,
    levels: tuple[_Level, ...] = _LEVELS,
) -> Distortion:
    """Compare images (k, x, y, z) whose phase is encoded along `axis`."""
    order = [*np.delete(range(3), axis), axis]
    pair = _scaled(pair, order)
    head = pair.forward[0] > _HEAD
    unit = half_length(head, spacing[order]) / ADULT
    spacing = spacing[order] / unit
    points = from_voxels(head.shape, spacing)
    inside = points @ np.c_[np.argwhere(head), np.ones(head.sum())].T
    moments = inside @ inside.T / inside.shape[1]

    def distance(rigid: np.ndarray) -> float:
        return float(rms_distances(rigid[None] - np.eye(4), moments)[0])

    least_motion = _LEAST_MOTION * np.cbrt(spacing.prod())
    rigid = np.eye(4)
    shifts = np.zeros((2, 2, 3), np.float32)
    for level in levels:
        grid = _Grid(pair, spacing, level, mapper)
        if not level.n_rounds and distance(rigid) < least_motion:
            rigid = np.eye(4)
        solver = grid.solver(rigid)
        shifts = solver.improve(_refined(shifts, grid.shape), level.n_steps)
        for _ in range(level.n_rounds):
            rigid, shifts = grid.aligned(solver.corrected(shifts), rigid, shifts)
            solver = grid.solver(rigid)
            shifts = solver.improve(shifts, 1)
        if level.matches_contrast:
            pair = _in_other_contrast(pair, *contrast_power(grid.moved(rigid)))
        advance()

    to_image = np.eye(4)[:, [*order, 3]]
    transform = to_image @ np.linalg.inv(points) @ rigid @ points @ to_image.T
    corrected = solver.corrected(shifts)
    middles = at_middles(shifts)
    return Distortion(
        np.moveaxis(middles, 2, axis),
        transform,
        unit * distance(rigid),
        _difference(solver.corrected(np.zeros_like(shifts))),
        _difference(corrected),
        likeness_of_totals(grid.moved(rigid), grid.spacing),
        float(middles[head].std()),
    )


def likeliest_axis(
    pair: Pair, slice_axis: int, spacing: np.ndarray, mapper: Mapper
) -> int:
    """Return the axis along which a coarse field explains the most.

    Phase is seldom encoded across the slices, so that axis must be far better.
    """
    full = pair.forward.shape[1:]
    shape = _coarse_shape(full, spacing, (spacing * full).max() / _COARSE)
    small = pair._replace(
        forward=_coarser(pair.forward[:1], shape),
        reverse=_coarser(pair.reverse[:1], shape),
    )
    spacing = spacing * full / shape

    def misfit(axis: int) -> float:
        return find_distortion(small, axis, spacing, levels=_TRIAL).after

    misfits = np.array(list(mapper(misfit, range(3))))
    misfits[slice_axis] /= _FAR_BETTER
    return int(np.argmin(misfits))


def _coarse_shape(
    shape: tuple[int, ...], spacing: np.ndarray, voxel: float
) -> tuple[int, ...]:
    counts = np.rint(shape * spacing / np.maximum(spacing, voxel)).astype(int)
    return tuple(np.clip(counts, np.minimum(_FEWEST_VOXELS, shape), shape).tolist())


def _scaled(pair: Pair, order: list[int]) -> Pair:
    """Put the phase axis last, make bright voxels 1, and match the two totals."""
    forward, reverse = [], []
    for one, other in zip(pair.forward, pair.reverse, strict=True):
        one, other = one.transpose(order), other.transpose(order)
        one = np.nan_to_num(one, posinf=0, neginf=0)
        bright = np.quantile(one[one >= one.mean()], _BRIGHT)
        is_head = (one > _HEAD * bright).any(axis=2) & np.isfinite(other).any(axis=2)
        gain = np.nansum(other[is_head]) / one[is_head].sum()
        forward.append(one / bright)
        reverse.append(other / (gain * bright))
    forward_images = np.ascontiguousarray(forward, np.float32)
    return Pair(forward_images, np.ascontiguousarray(reverse, np.float32), pair.ratio)


def _in_other_contrast(pair: Pair, power: float, factor: float) -> Pair:
    if power == 1:
        return pair
    reverse = pair.reverse.copy()
    reverse[0] = factor * np.maximum(reverse[0], 0) ** power
    return pair._replace(reverse=reverse)


def _difference(pair: Pair) -> float:
    one, other = pair.forward[0], pair.reverse[0]
    is_head = one + other > 2 * _HEAD
    total = np.sum((one + other)[is_head] ** 2) / 4
    return float(np.sqrt(np.sum((one - other)[is_head] ** 2) / max(total, 1e-12)))


class _Grid:
    """A pair, averaged over voxels of at least some size."""

    def __init__(
        self, pair: Pair, spacing: np.ndarray, level: _Level, mapper: Mapper
    ) -> None:
        full = pair.forward.shape[1:]
        self.shape = _coarse_shape(full, spacing, level.voxel)
        self._stiffness = level.stiffness
        self.spacing = spacing * full / self.shape
        self._mapper = mapper
        self._pair = pair._replace(
            forward=_coarser(pair.forward, self.shape),
            reverse=_coarser(pair.reverse, self.shape),
        )

    def moved(self, rigid: np.ndarray) -> Pair:
        """Return the pair, with the reverse scan moved back."""
        points = from_voxels(self.shape, self.spacing)
        transform = np.linalg.inv(points) @ rigid @ points
        images = [resample(image, transform) for image in self._pair.reverse]
        return self._pair._replace(reverse=np.array(images))

    def solver(self, rigid: np.ndarray) -> ShiftSolver:
        """Return a solver for that pair."""
        pair = self.moved(rigid)
        if self._stiffness == 1:  # before that, the totals help to align the two
            pair = with_same_totals(pair, self.spacing)
        return ShiftSolver(pair, self.spacing, self._stiffness, self._mapper)

    def aligned(
        self, corrected: Pair, rigid: np.ndarray, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a better rigid transform, and the shifts that go with it."""
        if min(self.shape) < _FEWEST_VOXELS:
            return rigid, shifts
        forward, reverse, ratio = corrected
        change, along = rigid_step(
            forward, reverse, self.spacing, forward[0] > _HEAD / 2, _REACH
        )
        ramp = linear_ramp(along, shifts.shape, self.spacing)
        return rigid @ change, shifts - ramp / np.float32(1 + ratio)


def _coarser(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Average images (k, a, b, n) over larger voxels. Mostly unseen ones are NaN."""
    if images.shape[1:] == shape:
        return images
    matrices = list(map(_averaging, images.shape[1:], shape))
    is_seen = np.isfinite(images)
    means = _along_each_axis(np.where(is_seen, images, 0), matrices)
    if is_seen.all():
        return means
    shares = _along_each_axis(is_seen.astype(np.float32), matrices)
    return means / np.where(shares > 0.5, shares, np.nan)


def _averaging(size: int, count: int) -> np.ndarray:
    """Return the weights (count, size) of a blur that suits so many voxels."""
    if size == count:
        return np.eye(size, dtype=np.float32)
    places = (np.arange(size) + 0.5) * count / size - 0.5
    weights = np.exp(-0.5 * ((places - np.arange(count)[:, None]) / _BLUR) ** 2)
    weights[weights < 1e-6] = 0
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _refined(shifts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate shifts on the faces of a finer grid of voxels."""
    n_before = shifts.shape[2] - 1
    places = [
        (np.arange(count) + 0.5) * size / count - 0.5
        for size, count in zip(shifts.shape[:2], shape, strict=False)
    ]
    places.append(np.linspace(0, n_before, shape[2] + 1))
    matrices = [
        np.maximum(1 - np.abs(np.clip(at, 0, size - 1)[:, None] - np.arange(size)), 0)
        for at, size in zip(places, shifts.shape, strict=True)
    ]
    finer = _along_each_axis(shifts, [m.astype(np.float32) for m in matrices])
    return finer * np.float32(shape[2] / n_before)


def _along_each_axis(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    first, second, third = matrices
    planes = second @ (values @ third.T)
    stacked = first @ planes.reshape(*planes.shape[:-2], -1)
    return stacked.reshape(*stacked.shape[:-1], *planes.shape[-2:])
