"""Move every volume into the space of the first b0, in one interpolation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion.blending import Blender
from dipy_antipodal.corrections.motion.alignment import Group
from dipy_antipodal.corrections.motion.estimation import groups_of
from dipy_antipodal.corrections.prediction import Predictor
from dipy_antipodal.corrections.resampling.rebuilding import Rebuilder
from dipy_antipodal.corrections.slices.slice_model import LEAST_CHANGE
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.io.spool import Spool, StoredVoxels, VolumeStore
from dipy_antipodal.scan.grids import grown
from dipy_antipodal.scan.scan import Acquisition, Scan
from dipy_antipodal.scan.voxels import (
    Voxels,
    runs_of,
)

_NEAREST_DIRECTIONS = 24  # a bad slice is predicted from at most so many volumes
_NEAR_SLICES = 2  # a volume that is bad so near does not help to predict another
_FILLING_ROUNDS = 3
_FLOOR = 0.0003  # the quantile of a volume's brain, below which no value may fall
_SPLINE_MARGIN = 3  # slices


class Resampled(NamedTuple):
    """A scan in the space of its first b0."""

    voxels: Voxels
    replaced: np.ndarray  # (slices, volumes), bool: the bad slices that were predicted
    n_unseen: int  # voxels of the brain that no volume of some shell shows


class Resampler:
    """Resamples a scan, all of whose shells are in use, from its measured volumes.

    `bad_slices` (slices, volumes) are suspects. Each is compared with its prediction
    from the aligned volumes, and replaced by that if it is indeed wrong.
    """

    def __init__(
        self,
        scan: Scan,
        warp: Warp,
        acquisition: Acquisition,
        bad_slices: np.ndarray,
        spool: Spool,
    ) -> None:
        self._scan = scan
        self._volumes = scan.table.volumes
        self._warp = warp
        self._slice_axis = acquisition.slice_axis
        self._bad_slices = bad_slices
        self._spool = spool
        self._floors = np.zeros(scan.n_volumes, np.float32)
        self._is_empty = np.ones(scan.voxels.grid, bool, "F")
        self._store = VolumeStore(spool, scan.voxels.grid, scan.n_volumes)
        turned = warp.turned(scan.table.bvecs, acquisition.to_voxel)
        shells = scan.realigned(scan.voxels, turned).shells
        self._groups = groups_of(scan.table, shells, acquisition.to_voxel)

    def run(
        self,
        lost: np.ndarray,
        changes: np.ndarray | None,
        advance: Callable[[], object],
    ) -> Resampled:
        """Resample, and call `advance` after each volume.

        The suspects among the `lost` slices (slices, volumes) are replaced in any case.
        `changes`, of that shape, are as in `Motion`, if the head's path is known.
        """
        scan = self._scan
        for _ in scan.mapper(self._move_measured, range(len(self._volumes))):
            advance()
        brain = scan.brain_or_all.ravel("F")
        predictors = [self._learn(group, brain) for group in self._groups]
        if changes is None or not self._can_rebuild:
            replaced = self._mend_slices(predictors, lost)
        else:
            replaced = self._rebuild(predictors, lost, changes)
        weights = [None if p is None else p.from_all_others() for p in predictors]

        def fill(run: range) -> int:
            is_unseen = self._fill_gaps(run, weights)
            return int(np.count_nonzero(is_unseen & brain[run.start : run.stop]))

        n_unseen = sum(scan.mapper(fill, runs_of(scan.voxels)))
        if self._warp.has_opposed_runs:
            self._blend(predictors)
        self._keep_plausible(brain)
        voxels = StoredVoxels(scan.voxels, self._store, 1)
        return Resampled(voxels, replaced, n_unseen)

    def _blend(self, predictors: list[Predictor | None]) -> None:
        pairs = zip(self._groups, predictors, strict=True)
        blender = Blender(self._warp, [(g.rows, p) for g, p in pairs if p is not None])

        def blend(run: range) -> None:
            data = self._store.read(run.start, run.stop)
            data[self._volumes] = blender.blend(data[self._volumes], run.start)
            self._store.write(run.start, data)

        list(self._scan.mapper(blend, runs_of(self._scan.voxels)))

    @property
    def _can_rebuild(self) -> bool:
        """Whether the field leaves each slice in its own plane."""
        return self._warp.field is None or self._warp.field.axis != self._slice_axis

    def _rebuild(
        self, predictors: list[Predictor | None], lost: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        """Rebuild the volumes that moved or have bad slices, and tell those slices."""
        is_sound = np.abs(changes) <= LEAST_CHANGE / 2  # and not NaN
        left_out = self._bad_slices & (lost | ~is_sound)
        pairs = zip(self._groups, predictors, strict=True)
        groups = [(group, one) for group, one in pairs if one is not None]
        for group, predictor in zip(self._groups, predictors, strict=True):
            if predictor is None:
                left_out[:, self._volumes[group.rows]] = False
        is_due = self._warp.moves_within(self._scan.voxels.grid)
        is_due |= left_out[:, self._volumes].any(axis=0)
        Rebuilder(
            self._scan, self._warp, self._slice_axis, left_out, self._store, self._spool
        ).run(groups, is_due)
        return left_out

    def _measured(self, row: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._scan.voxels.volume(self._volumes[row]).astype(np.float32)

    def _move_measured(self, row: int) -> None:
        image = self._measured(row)
        if not self._scan.table.is_b0[row]:
            values = np.nan_to_num(image[self._scan.brain_or_all][::3])
            self._floors[self._volumes[row]] = np.quantile(values, _FLOOR)
        self._is_empty[image != 0] = False
        self._move(row, image)

    def _keep_plausible(self, brain: np.ndarray) -> None:
        """Undo the ringing that no measured magnitude could show.

        The brain's values hardly ever come near zero, where a logarithm would magnify
        them. And a background that was empty in every volume stays so.
        """
        scan = self._scan
        reach = self._warp.largest_move(scan.voxels.grid) + 1
        is_empty = ~grown(~self._is_empty, reach, np.ones(3)).ravel("F")
        floors = self._floors[:, None]

        def keep(run: range) -> None:
            own = slice(run.start, run.stop)
            data = self._store.read(run.start, run.stop)
            is_seen = brain[own] & data.any(axis=0)
            np.maximum(data, floors, out=data, where=is_seen & (floors > 0))
            data[:, is_empty[own]] = 0
            self._store.write(run.start, data)

        list(scan.mapper(keep, runs_of(scan.voxels)))

    def _move(self, row: int, image: np.ndarray) -> None:
        self._store.put(self._volumes[row], self._warp.apply(row, image))

    def _learn(self, group: Group, brain: np.ndarray) -> Predictor | None:
        if len(group.rows) == 1:
            return None
        inside = np.flatnonzero(brain)
        inside = inside[:: len(inside) // 5000 | 1]
        values = np.array(
            [self._store.get(v).ravel("F")[inside] for v in self._volumes[group.rows]]
        )
        is_usual = np.abs(values) < 20 * np.nanmedian(np.abs(values))
        return Predictor.learn(group.gradients, values[:, is_usual.all(axis=0)])

    def _mend_slices(
        self, predictors: list[Predictor | None], lost: np.ndarray
    ) -> np.ndarray:
        """Resample the volumes with bad slices again, and tell which were replaced."""
        suspects = [
            (group, predictor, member, lost[:, volume])
            for group, predictor in zip(self._groups, predictors, strict=True)
            for member, volume in enumerate(self._volumes[group.rows])
            if predictor is not None and self._bad_slices[:, volume].any()
        ]
        # All are predicted before any is changed, so that threads do not matter.
        found = list(self._scan.mapper(lambda one: self._replacements(*one), suspects))

        def mend(replacements: tuple[int, dict[int, np.ndarray]]) -> None:
            row, slices = replacements
            image = self._measured(row)
            for at, values in slices.items():
                np.moveaxis(image, self._slice_axis, 0)[at] = values
                replaced[at, self._volumes[row]] = True
            self._move(row, image)

        replaced = np.zeros_like(self._bad_slices)
        list(self._scan.mapper(mend, [one for one in found if one[1]]))
        return replaced

    def _replacements(
        self, group: Group, predictor: Predictor, member: int, is_lost: np.ndarray
    ) -> tuple[int, dict[int, np.ndarray]]:
        """Return a volume's row, and the prediction of each truly bad slice."""
        row = group.rows[member]
        axis = self._slice_axis
        suspects = np.flatnonzero(self._bad_slices[:, self._volumes[row]])
        back = np.linalg.inv(self._warp.transforms[row])
        grid = self._scan.voxels.grid
        # Only a slab around them is predicted, as thick as the motion needs.
        largest_shift = np.abs(back - np.eye(4))[axis] @ [*grid, 1]
        reach = int(largest_shift) + _SPLINE_MARGIN
        slab = slice(max(suspects[0] - reach, 0), suspects[-1] + reach + 1)
        if self._warp.field is not None and self._warp.field.axis == axis:
            slab = slice(0, None)
        part = tuple(slab if one == axis else slice(None) for one in range(3))
        aligned = self._predict(group, predictor, member, part)
        predicted = self._warp.undo(row, aligned, part)

        measured = self._measured(row)
        usual = np.median(np.nan_to_num(measured[self._scan.brain_or_all]))
        replacements = {}
        for at in suspects.tolist():
            # Motion alone changes a slice's mean, most of all near the brain's edge.
            expected = predicted.take(at - slab.start, axis)
            compared = self._scan.brain_or_all.take(at, axis) & np.isfinite(expected)
            total = expected[compared].sum()
            change = abs(measured.take(at, axis)[compared].sum() - total)
            # Where the brain has nearly left a slice, a small error is a large share.
            full = max(abs(total), usual * np.count_nonzero(compared))
            is_near = change <= LEAST_CHANGE / 2 * full  # and not NaN
            if is_lost[at] or not is_near:
                replacements[at] = expected
        return row, replacements

    def _predict(
        self, group: Group, predictor: Predictor, member: int, part: tuple[slice, ...]
    ) -> np.ndarray:
        """Predict part of an aligned volume from those that are sound there."""
        volumes = self._volumes[group.rows]
        bad = self._bad_slices[:, volumes]
        window = np.ones(2 * _NEAR_SLICES + 1)
        is_near = np.convolve(bad[:, member], window, "same") > 0
        n_shared = bad[is_near].sum(axis=0)
        others = np.delete(np.arange(len(volumes)), member)
        known = others[n_shared[others] <= np.median(n_shared[others])]
        closeness = np.abs(group.gradients[known] @ group.gradients[member])
        known = known[np.argsort(-closeness, kind="stable")[:_NEAREST_DIRECTIONS]]
        weights = predictor.from_some(member, known).astype(np.float32)

        # Where some of them are out of view, the mean of the rest stands in for those.
        blank = np.zeros_like(self._store.get(volumes[member])[part])
        total, missing, plain, count = (blank.copy("K") for _ in range(4))
        for weight, volume in zip(weights, volumes[known], strict=True):
            image = self._store.get(volume)[part]
            is_seen = np.isfinite(image)
            image = np.where(is_seen, image, 0)
            total += weight * image
            np.add(missing, weight, out=missing, where=~is_seen)
            plain += image
            count += is_seen
        with np.errstate(invalid="ignore"):
            return total + missing * plain / count

    def _fill_gaps(self, run: range, weights: list[np.ndarray | None]) -> np.ndarray:
        """Predict what was out of view. Empty the voxels where that cannot be done."""
        data = self._store.read(run.start, run.stop)
        gaps = np.flatnonzero(np.isnan(data).any(axis=0))
        is_unseen = np.zeros(len(run), bool)
        if not len(gaps):
            return is_unseen
        for group, from_others in zip(self._groups, weights, strict=True):
            at = np.ix_(self._volumes[group.rows], gaps)
            values = data[at]
            is_lost = np.isnan(values)
            n_seen = np.count_nonzero(~is_lost, axis=0)
            is_unseen[gaps[n_seen == 0]] = True
            values = np.where(
                is_lost, np.nansum(values, 0) / np.maximum(n_seen, 1), values
            )
            if from_others is not None:
                lowest = np.minimum(values.min(axis=0), 0)
                for _ in range(_FILLING_ROUNDS):
                    values = np.where(
                        is_lost, (values + from_others @ values) / 2, values
                    )
                values = np.maximum(values, lowest)
            data[at] = values
        data[:, is_unseen] = 0
        self._store.write(run.start, data)
        return is_unseen
