"""Follow the head from slice to slice, starting from each whole volume's pose."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.motion.alignment import BrainImages, Group
from dipy_antipodal.corrections.motion.path_solver import (
    Path,
    Schedule,
    evidence_for,
    improved,
    softened,
)
from dipy_antipodal.corrections.motion.slice_equations import (
    N_FREEDOMS,
    BrainSlices,
    Equations,
    GroupColumns,
)
from dipy_antipodal.corrections.motion.slice_order import SliceOrder, usual_orders
from dipy_antipodal.geometry.poses import (
    Poses,
    identities,
    rigid_parameters,
    rigid_transforms,
    rms_distances,
)
from dipy_antipodal.scan.grids import ADULT

_TRIAL_SAMPLES = 20_000  # in each volume, to see whether the head moves within any
_SAMPLES = 55_000
# Each round's step is lengthened by so much. From far off, it falls short.
_REACHES = (1.4, 1.3, 1.2, 1.0, 1.0, 1.0, 1.0)
_SETTLED = 0.1  # mm in an adult. A volume that moves less is not sampled again.

_LEAST_EVIDENCE = 3  # for each volume
# For a sequential order that is not stated. Any smooth misfit looks like its motion.
_LEAST_SEQUENTIAL_EVIDENCE = 20
_AS_LIKELY = 0.85  # of the best order's evidence
_CLEARLY_BEST = 1.2  # times the evidence of the middling order


class FoundPath(NamedTuple):
    """Where the head was at each excitation."""

    head: np.ndarray  # (n, excitations, 4, 4)
    eddy: np.ndarray  # (n, 4, 4)
    changes: np.ndarray  # (n, slices), as in `Equations`
    last_step: np.ndarray  # (n,), how far each volume's slices still moved, in mm


class Choice(NamedTuple):
    """The order of the slices, as far as it is known."""

    order: SliceOrder | None
    has_motion: bool  # whether the head plainly moves within some volumes
    doubts: list[str]


def schedule_of(
    groups: list[Group],
    gradients: np.ndarray,
    is_after_pause: np.ndarray,
    phase_axis: int,
    size: float,
) -> Schedule:
    """Gather what the path must know. `size` is the brain's half length."""
    numbers = np.zeros(len(gradients), int)
    for number, group in enumerate(groups):
        numbers[group.rows] = number
    return Schedule(numbers, gradients, is_after_pause, phase_axis, size / ADULT)


class PathFinder:
    """Fits a path to the `slices` that are sound, (n, slices)."""

    def __init__(
        self,
        slices: BrainSlices,
        images: BrainImages,
        groups: list[Group],
        schedule: Schedule,
        is_sound: np.ndarray,
        poses: Poses,
    ) -> None:
        self.size = images.size
        self._slices = slices
        self._moments = images.moments
        self._groups = [group for group in groups if len(group.rows) > 1]
        self._schedule = schedule
        self._is_sound = is_sound
        self._scales = np.repeat([1, slices.arm], 3)
        axis = schedule.phase_axis
        eddy = (poses.eddy[:, axis] - np.eye(4)[axis]) * [*[slices.arm] * 3, 1]
        self._start = Path((rigid_parameters(poses.head) * self._scales)[:, None], eddy)

    def choose_order(self, stated: SliceOrder | None) -> Choice:
        """Hold any `stated` order, and the usual ones, against the data."""
        n_rows, n_slices = self._is_sound.shape
        orders = [*([stated] if stated else []), *usual_orders(n_slices)]
        evidence = self._evidence(orders)
        best = int(evidence.argmax())
        least = _LEAST_EVIDENCE
        if orders[best].is_sequential and orders[best] is not stated:
            least = _LEAST_SEQUENTIAL_EVIDENCE
        if evidence[best] < least * n_rows:
            return Choice(stated, False, [])
        if stated and evidence[0] > _AS_LIKELY * evidence[best]:
            return Choice(stated, True, [])

        doubts = []
        if stated:
            doubts.append(
                "The head's motion contradicts the SliceTiming in the JSON file, so "
                "that is not used. It may not have been changed along with the image."
            )
        if evidence[best] > _CLEARLY_BEST * np.median(evidence):
            return Choice(orders[best], True, doubts)
        return Choice(None, True, doubts)

    def _evidence(self, orders: list[SliceOrder]) -> np.ndarray:
        whole = SliceOrder.of_whole_volumes(self._is_sound.shape[1])
        equations = self._no_equations()
        is_due = np.ones(len(self._is_sound), bool)
        self._update(
            equations, self._columns(_TRIAL_SAMPLES), self._start, whole, is_due
        )
        return evidence_for(orders, equations, self._start, self._schedule)

    def follow(self, order: SliceOrder) -> FoundPath:
        """Take Gauss-Newton steps, with new predictions for each."""
        start = self._start._replace(
            poses=self._start.poses.repeat(order.n_excitations, 1)
        )
        columns = self._columns(_SAMPLES)
        equations = self._no_equations()
        path = start
        is_due = np.ones(len(start.eddy), bool)
        for reach in _REACHES:
            self._update(equations, columns, path, order, is_due)
            equations.pulls[is_due] *= reach
            before, path = path, improved(path, start, equations, order, self._schedule)
            last_step = self._largest_moves(before, path)
            is_due = last_step > _SETTLED * self._schedule.unit
            if not is_due.any():
                break
            self._carry_over(equations, before, path, order)
        # Nothing shows how the head moved within a volume that has no prediction.
        is_alone = ~equations.curvatures.any(axis=(1, 2, 3))
        path.poses[is_alone] = path.poses[is_alone].mean(axis=1, keepdims=True)
        path.eddy[~self._schedule.gradients.any(axis=1)] = 0
        return FoundPath(*self._matrices(path), equations.changes, last_step)

    def _carry_over(
        self, equations: Equations, before: Path, after: Path, order: SliceOrder
    ) -> None:
        """Take a step off the pulls, for the volumes that are not sampled again."""
        poses = (after.poses - before.poses)[:, order.excitations]
        eddy = (after.eddy - before.eddy)[:, None]
        poses[..., self._schedule.phase_axis] += eddy[..., 3]
        step = np.concatenate([poses, eddy[..., :3] + 0 * poses[..., :3]], axis=-1)
        for group in self._groups:  # whose predictions have moved with it
            step[group.rows] -= step[group.rows].mean(axis=(0, 1))
        equations.pulls[:] -= np.einsum("nsij,nsj->nsi", equations.curvatures, step)

    def _columns(self, n_samples: int) -> list[GroupColumns]:
        columns = self._slices.columns(n_samples)
        axis = self._schedule.phase_axis
        return [
            GroupColumns(self._slices, group, columns, self._is_sound[group.rows], axis)
            for group in self._groups
        ]

    def _no_equations(self) -> Equations:
        shape = self._is_sound.shape
        return Equations(
            np.zeros((*shape, N_FREEDOMS, N_FREEDOMS)),
            np.zeros((*shape, N_FREEDOMS)),
            np.zeros(shape),
        )

    def _update(
        self,
        equations: Equations,
        columns: list[GroupColumns],
        path: Path,
        order: SliceOrder,
        is_due: np.ndarray,
    ) -> None:
        """Work out the `equations` of the rows that are due."""
        head, eddy = self._matrices(path)
        from_voxels = self._slices.from_voxels
        transforms = np.linalg.inv(from_voxels) @ eddy[:, None] @ head @ from_voxels
        for group, own in zip(self._groups, columns, strict=True):
            members = np.flatnonzero(is_due[group.rows])
            if not len(members):
                continue
            found = own.equations(transforms[group.rows][:, order.excitations], members)
            found = softened(found, self._schedule.unit)
            # Its prediction moves too, since the group's other volumes also step.
            found = found._replace(pulls=found.pulls * (1 - 1 / len(group.rows)))
            for whole, part in zip(equations, found, strict=True):
                whole[group.rows[members]] = part

    def _matrices(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        """Return the head (n, excitations, 4, 4) and the eddy currents (n, 4, 4)."""
        head = rigid_transforms(path.poses.reshape(-1, 6) / self._scales)
        eddy = identities(len(path.eddy))
        eddy[:, self._schedule.phase_axis] += path.eddy / [*[self._slices.arm] * 3, 1]
        return head.reshape(*path.poses.shape[:2], 4, 4), eddy

    def _largest_moves(self, before: Path, after: Path) -> np.ndarray:
        """Return how far each volume's excitations moved in a step, at most."""
        moved = (self._matrices(after)[0] - self._matrices(before)[0]).reshape(-1, 4, 4)
        return rms_distances(moved, self._moments).reshape(len(after.eddy), -1).max(1)
