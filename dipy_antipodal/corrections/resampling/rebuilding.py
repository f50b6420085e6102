"""Rebuild the volumes within which the head moved, from their measured slices.

Only the columns that pass through the brain are rebuilt. Elsewhere a volume stays as it
was resampled as a whole. Arrays are (slices, columns), as in `geometry/columns.py`.
"""

from functools import partial

import numpy as np

from dipy_antipodal.corrections.motion.alignment import Group
from dipy_antipodal.corrections.prediction import Predictor
from dipy_antipodal.geometry.columns import (
    Columns,
    crossings,
    sample_planes_sharply,
    slices_last,
)
from dipy_antipodal.geometry.field import at_middles, stretches
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.io.spool import Spool, VolumeStore
from dipy_antipodal.scan.grids import grown, half_length
from dipy_antipodal.scan.scan import Scan

_AROUND = 0.1  # of the brain's half length
_VALUES_AT_A_TIME = 2_500_000  # over all volumes
_MARGIN = 5  # voxels that are interpolated beyond those that are needed
_BOLDNESS = 0.03  # a prediction that is shrunk would lower FA where it fills a gap
_FIRST_STEPS = (1.0,)  # which only have to serve the other volumes' predictions
_STEPS = (1.0, 2.1, 1.3)  # shorter ones leave less noise and detail than was measured


class Rebuilder:
    """Replaces the brain in a `store` of resampled volumes.

    `left_out` (slices, volumes) are the measured slices that must not be used.
    """

    def __init__(
        self,
        scan: Scan,
        warp: Warp,
        slice_axis: int,
        left_out: np.ndarray,
        store: VolumeStore,
        spool: Spool,
    ) -> None:
        self._scan = scan
        self._volumes = scan.table.volumes
        self._warp = warp
        self._axis = slice_axis
        self._left_out = left_out[:, self._volumes].T
        self._store = store
        brain = scan.brain_or_all
        reach = _AROUND * half_length(brain, scan.spacing)
        columns = np.argwhere(grown(brain, reach, scan.spacing).any(axis=slice_axis))

        # The columns are cut into equal parts, and the last is filled up with repeats.
        n_slices = brain.shape[slice_axis]
        n_values = len(columns) * n_slices * len(self._volumes)
        self._n_parts = -(-n_values // _VALUES_AT_A_TIME)
        width = -(-len(columns) // self._n_parts)
        self._columns = np.resize(columns, (self._n_parts * width, 2)).T
        self._images, self._values, self._heights = (
            VolumeStore(spool, (width, n_slices), 0) for _ in range(3)
        )

    def run(self, groups: list[tuple[Group, Predictor]], is_due: np.ndarray) -> None:
        """Rebuild the rows that are due, (rows,), in the groups that have any."""
        mapper = self._scan.mapper
        groups = [(group, one) for group, one in groups if is_due[group.rows].any()]
        rows = [row for group, _ in groups for row in group.rows.tolist()]
        due = [row for row in rows if is_due[row]]
        list(mapper(self._cut_out, rows))
        list(mapper(self._measure, due))
        for group, predictor in groups:
            weights = predictor.bolder(_BOLDNESS).from_all_others().astype(np.float32)
            members = np.flatnonzero(is_due[group.rows])
            rebuild = partial(self._rebuild, group.rows, weights, members)
            list(mapper(rebuild, range(self._n_parts)))
        list(mapper(self._put_back, due))

    def _in_columns(self, image: np.ndarray) -> np.ndarray:
        return np.moveaxis(image, self._axis, 0)[:, *self._columns]

    def _put(self, store: VolumeStore, row: int, values: np.ndarray) -> None:
        for part, own in enumerate(np.split(values, self._n_parts, axis=1)):
            store.put(row * self._n_parts + part, own.T)

    def _get(self, store: VolumeStore, row: int, part: int) -> np.ndarray:
        return store.get(row * self._n_parts + part).T

    def _cut_out(self, row: int) -> None:
        image = self._store.get(self._volumes[row])
        self._put(self._images, row, self._in_columns(image))

    def _measure(self, row: int) -> None:
        """Store what each slice measured in each column, and at which height."""
        heights, places, jacobian = self._crossings(row)
        with np.errstate(over="ignore"):
            volume = self._scan.voxels.volume(self._volumes[row]).astype(np.float32)
        planes = np.moveaxis(volume, self._axis, 0)
        is_seen = np.broadcast_to(~self._left_out[row][:, None], heights.shape)
        sides = []
        for place, size in zip(places, planes.shape[1:], strict=True):
            is_seen = is_seen & (np.abs(place - (size - 1) / 2) <= size / 2)
            first = int(np.clip(place.min() - _MARGIN, 0, size - 2))
            sides.append(slice(first, max(int(place.max()) + _MARGIN, first + 2)))
            place -= first
        planes = np.nan_to_num(planes[:, *sides], posinf=0, neginf=0)
        values = sample_planes_sharply(np.ascontiguousarray(planes), *places) * jacobian
        self._put(self._values, row, np.where(is_seen, values, np.nan))
        self._put(self._heights, row, heights)

    def _crossings(self, row: int) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Return the heights, the places in the slices, and the Jacobian there."""
        transforms = slices_last(self._warp.of_slices(row), self._axis)
        jacobian = np.float32(np.linalg.det(transforms[0]))
        columns = self._columns.astype(np.float32)
        heights, *places = crossings(transforms, columns)
        if (shifts := self._warp.shifts[row]) is None:
            return heights, places, np.asarray(jacobian)

        # The field moves with the head, so it is read where the slices met the head.
        middles = np.moveaxis(at_middles(shifts.faces), 2, shifts.axis)
        moves, lengths = (
            _at_heights(self._in_columns(image), heights)
            for image in (middles, stretches(shifts))
        )
        displaced = np.tile(columns, (len(heights), 1, 1))
        displaced[:, shifts.axis - (shifts.axis > self._axis)] += moves
        heights, *places = crossings(transforms, displaced)
        return heights, places, jacobian * lengths

    def _rebuild(
        self, rows: np.ndarray, weights: np.ndarray, members: np.ndarray, part: int
    ) -> None:
        """Rebuild one part of some `members` of a group."""
        images = np.array([self._get(self._images, row, part) for row in rows.tolist()])
        is_unseen = np.isnan(images)
        images[is_unseen] = 0
        mean = images.sum(axis=0) / np.maximum(len(rows) - is_unseen.sum(axis=0), 1)
        mean = mean.astype(np.float32)
        np.copyto(images, mean, where=is_unseen)

        def rebuilt(member: int, start: np.ndarray, steps: tuple) -> np.ndarray:
            row = int(rows[member])
            values = self._get(self._values, row, part)
            columns = Columns(self._get(self._heights, row, part), np.isfinite(values))
            return columns.rebuild(np.nan_to_num(values), start, steps)

        for member in members.tolist():
            images[member] = rebuilt(member, mean, _FIRST_STEPS)
        predictions = np.tensordot(weights[members], images, 1)
        for member, predicted in zip(members.tolist(), predictions, strict=True):
            image = rebuilt(member, predicted, _STEPS)
            image[is_unseen[member]] = np.nan
            self._images.put(int(rows[member]) * self._n_parts + part, image.T)

    def _put_back(self, row: int) -> None:
        image = self._store.get(self._volumes[row]).copy("F")
        parts = [self._get(self._images, row, part) for part in range(self._n_parts)]
        lowest = min(np.nanmin(image), 0)  # so that a magnitude stays one
        rebuilt = np.maximum(np.hstack(parts), lowest)
        np.moveaxis(image, self._axis, 0)[:, *self._columns] = rebuilt
        self._store.put(self._volumes[row], image)


def _at_heights(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Interpolate along the columns, linearly."""
    heights = np.clip(heights, 0, len(values) - 1.001)
    below = heights.astype(np.intp)
    low, high = (np.take_along_axis(values, below + step, axis=0) for step in (0, 1))
    return low + (heights - np.floor(heights)) * (high - low)
