"""Ask each measured slice how it would have to move to match its prediction.

Only some columns of the brain are looked at. Each volume is rebuilt along them from its
slices, as far as their poses are known, and is predicted from the rest of its group.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.motion.alignment import BrainImages, Group
from dipy_antipodal.corrections.prediction import Predictor
from dipy_antipodal.geometry.columns import (
    Columns,
    crossings,
    sample_planes,
    slices_last,
)
from dipy_antipodal.io.spool import Spool, VolumeStore
from dipy_antipodal.scan.grids import bounding_box, grown
from dipy_antipodal.scan.scan import Scan

N_FREEDOMS = 9
"""A shift, a turn, and three shears along the phase axis, all in mm at the `ARM`."""

ARM = 0.6
"""The radius at which a turn counts as a shift, over the brain's half length."""

# As shares of the brain's half length, which is about 85 mm in adults.
_PIXEL = 0.035  # finer slices are averaged down to this
_AROUND = 0.04
_ROOM = 0.2
_BLUR = 0.5  # in those pixels
_OUTLIER = 3.0  # RMS residuals, at which a point counts a half
_LEAST_NOISE = 1e-4  # of the signal, since a simulation may have none
_GAIN = 0.05  # by which a sound slice's brightness may differ from its prediction
_STEPS = (1.0, 1.3)  # of rebuilding
_VOLUMES_AT_A_TIME = 8


class Equations(NamedTuple):
    """The normal equations of each row's slices, in units of the noise."""

    curvatures: np.ndarray  # (rows, slices, 9, 9)
    pulls: np.ndarray  # (rows, slices, 9)
    changes: np.ndarray  # (rows, slices), of the brightness from the prediction's


class BrainSlices:
    """The part of each measured slice that holds the brain, small and slightly blurred.

    A *row* is a position among the `volumes`.
    """

    def __init__(
        self,
        scan: Scan,
        volumes: np.ndarray,
        images: BrainImages,
        slice_axis: int,
        spool: Spool,
    ) -> None:
        self.mapper = scan.mapper
        self.axis = slice_axis
        self.arm = ARM * images.size
        self.from_voxels = images.from_voxels
        spacing = scan.spacing
        brain = scan.brain_or_all
        around = grown(brain, _AROUND * images.size, spacing)
        self.region = np.moveaxis(around, slice_axis, 0)
        box = bounding_box(brain, np.ceil(_ROOM * images.size / spacing).astype(int))
        sides = [box[axis] for axis in range(3) if axis != slice_axis]
        self._starts = [side.start for side in sides]
        self.steps = np.maximum(
            _PIXEL * images.size / np.delete(spacing, slice_axis), 1
        )
        one, other = map(_averaging, sides, self.steps)
        shape = (len(other), len(one), len(self.region))
        self._store = VolumeStore(spool, shape, len(volumes))

        def cut_out(row: int) -> None:
            volume = np.moveaxis(scan.voxels.volume(volumes[row]), slice_axis, 0)
            with np.errstate(over="ignore"):
                part = volume[:, *sides].astype(np.float32, order="C")
            part = np.nan_to_num(part, copy=False, posinf=0, neginf=0)
            limit = 5 * np.quantile(np.abs(part[::2, ::3, ::3]), 0.99)
            self._store.put(row, (one @ (np.clip(part, -limit, limit) @ other.T)).T)

        list(self.mapper(cut_out, range(len(volumes))))

    def columns(self, n_samples: int) -> np.ndarray:
        """Return columns (2, m) that are spread evenly over the brain."""
        places = np.argwhere(self.region.any(axis=0))
        count = min(n_samples // len(self.region), int(len(places) / self.steps.prod()))
        rng = np.random.default_rng(0)
        chosen = (np.arange(count) + rng.random(count)) * len(places) / count
        return (places[chosen.astype(int)].T + rng.random((2, count)) - 0.5).astype(
            "f4"
        )

    def sample(
        self, row: int, first: np.ndarray, second: np.ndarray
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Return values and slopes at places in each slice, and which are in view."""
        planes = self._store.get(row).T
        places = [
            (place - start) / np.float32(step)
            for place, start, step in zip(
                (first, second), self._starts, self.steps, strict=True
            )
        ]
        is_seen = np.ones(first.shape, bool)
        for place, size in zip(places, planes.shape[1:], strict=True):
            is_seen &= (place >= 0) & (place <= size - 1)
        return sample_planes(planes, *places), is_seen


def _averaging(side: slice, step: float) -> np.ndarray:
    """Return the matrix that blurs a side's voxels into pixels `step` apart."""
    voxels = np.arange(side.stop - side.start)
    pixels = np.arange(0, len(voxels) - 1 + 1e-6, step)
    weights = np.exp(-0.5 * ((voxels - pixels[:, None]) / (_BLUR * step)) ** 2)
    weights[weights < 1e-6] = 0
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


class GroupColumns:
    """Some `columns` (2, m) of one group's volumes, as they are rebuilt so far.

    `is_sound` (n, slices) tells the slices that count.
    """

    def __init__(
        self,
        slices: BrainSlices,
        group: Group,
        columns: np.ndarray,
        is_sound: np.ndarray,
        phase_axis: int,
    ) -> None:
        self._slices = slices
        self._group = group
        self._columns = columns
        self._is_sound = is_sound
        self._phase_axis = phase_axis
        nearest = np.clip(
            np.rint(columns.T), 0, np.subtract(slices.region.shape[1:], 1)
        )
        self._region = slices.region[:, *nearest.astype(int).T]
        # The rebuilt values, and their slopes within the slices.
        self._images = np.zeros((len(group.rows), 3, *self._region.shape), np.float32)
        self._measured = np.zeros_like(self._images[:, 0])
        self._weights: np.ndarray | None = None

    def equations(self, transforms: np.ndarray, members: np.ndarray) -> Equations:
        """Rebuild some `members` of the group, and return their equations.

        `transforms` (n, slices, 4, 4) take a voxel to its place at each slice's time.
        """
        self._transforms = slices_last(transforms, self._slices.axis)
        self._seen: dict[int, np.ndarray] = {}
        starts = None
        if self._weights is not None:
            starts = np.tensordot(self._weights[members], self._images[:, 0], 1)

        def rebuild(place: int) -> None:
            self._rebuild(members[place], None if starts is None else starts[place])

        list(self._slices.mapper(rebuild, range(len(members))))
        sample = self._images[:, 0, self._region][:, ::7]
        predictor = Predictor.learn(self._group.gradients, sample)
        self._weights = weights = predictor.from_all_others().astype(np.float32)

        def solve(batch: np.ndarray) -> list[tuple[np.ndarray, ...]]:
            predictions = np.tensordot(weights[batch], self._images, 1)
            return list(map(self._equations_of, batch, predictions))

        batches = np.array_split(members, -(-len(members) // _VOLUMES_AT_A_TIME))
        found = [one for batch in self._slices.mapper(solve, batches) for one in batch]
        return Equations(*map(np.array, zip(*found, strict=True)))

    def _rebuild(self, member: int, start: np.ndarray | None) -> None:
        transforms = self._transforms[member]
        heights, *places = crossings(transforms, self._columns)
        row = self._group.rows[member]
        (values, *slopes), is_seen = self._slices.sample(row, *places)
        values *= np.linalg.det(transforms[0])
        self._measured[member] = values
        self._seen[member] = is_seen & self._is_sound[member][:, None]
        columns = Columns(heights, self._seen[member])
        images = self._images[member]
        images[0] = columns.rebuild(values, values if start is None else start, _STEPS)
        images[1:] = list(map(columns.spread, slopes))

    def _equations_of(
        self, member: int, predicted: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        heights = crossings(self._transforms[member], self._columns)[0]
        columns = Columns(heights, self._seen[member])
        expected, across = columns.sample(predicted[0])
        slopes = [columns.sample(image)[0] for image in predicted[1:]]
        residuals = self._measured[member] - expected
        levels = np.clip(np.rint(heights), 0, len(heights) - 1).astype(np.intp)
        is_brain = np.take_along_axis(self._region, levels, axis=0)
        counts = columns.trusted & is_brain

        scale = 1.25 * np.abs(residuals).sum(where=counts) / max(counts.sum(), 1)
        scale += _LEAST_NOISE * np.abs(expected).max()
        roots = counts / np.hypot(np.float32(scale + 1e-20), residuals / _OUTLIER)
        terms = np.empty((len(heights), N_FREEDOMS + 2, heights.shape[1]), np.float32)
        terms[:, :N_FREEDOMS] = np.stack(self._changes([*slopes, across], heights), 1)
        terms[:, -2] = expected
        terms[:, -1] = residuals
        terms *= roots[:, None]
        products = (terms @ terms.swapaxes(1, 2)).astype(float)

        # A slice's own gain is fitted too, and then eliminated.
        gain = products[:, -2]
        products = products - gain[..., None] * gain[:, None] / (
            gain[:, -2, None, None] + _GAIN**-2
        )
        inside = np.where(is_brain, expected, 0)
        change = np.sum(inside * residuals, 1) / (np.sum(inside**2, 1) + 1e-20)
        free = slice(N_FREEDOMS)
        return products[:, free, free], -products[:, free, -1], change

    def _changes(
        self, slopes: list[np.ndarray], heights: np.ndarray
    ) -> list[np.ndarray]:
        """Return how each freedom changes the prediction, given its slopes."""
        slices = self._slices
        axes = [*np.delete(range(3), slices.axis), slices.axis]
        places = [*self._columns, heights]
        gradient, point = [heights] * 3, [heights] * 3
        for axis, slope, step, place in zip(
            axes, slopes, [*slices.steps, 1], places, strict=True
        ):
            spacing, offset = slices.from_voxels[axis, [axis, 3]].tolist()
            gradient[axis] = slope / np.float32(step * spacing)
            point[axis] = (place * spacing + offset) / np.float32(slices.arm)
        turns = [
            point[axis - 2] * gradient[axis - 1] - point[axis - 1] * gradient[axis - 2]
            for axis in range(3)
        ]
        shears = [gradient[self._phase_axis] * coordinate for coordinate in point]
        return [*gradient, *turns, *shears]
