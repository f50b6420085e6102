"""Where each volume measured the voxels of the result."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dipy_antipodal.geometry.field import Field, inverse
from dipy_antipodal.geometry.splines import Shifts, resample

_SMALL_SHIFT = 0.1  # voxels


@dataclass(frozen=True)
class Warp:
    """All that moves voxels. Arrays have a row for each of the n rows of the table.

    Attributes
    ----------
    transforms : ndarray, shape (n, 4, 4)
        Take a voxel of the result to its place in each volume.
    rotations : ndarray, shape (n, 3, 3)
        How the head had turned in each volume, in the image's axes.
    field : Field or None
        Displaces each voxel along the phase-encoding axis, before those transforms.
    readouts : ndarray, shape (n,), or None
        How far one Hz of that displaces each volume, in voxels.
    within : ndarray, shape (n, slices, 4, 4), or None
        Follows the transforms, at the time of each slice.
    """

    transforms: np.ndarray
    rotations: np.ndarray
    field: Field | None = None
    readouts: np.ndarray | None = None
    within: np.ndarray | None = None

    @property
    def has_opposed_runs(self) -> bool:
        """Whether the field moves some volumes one way, and some the other."""
        return (
            self.readouts is not None and self.readouts.min() < 0 < self.readouts.max()
        )

    @cached_property
    def shifts(self) -> list[Shifts | None]:
        """What the field does to each volume."""
        if self.field is None or self.readouts is None:
            return [None] * len(self.transforms)
        each = {time: self.field.shifts(time) for time in set(self.readouts.tolist())}
        return [each[time] for time in self.readouts.tolist()]

    def after_motion(
        self, rows: np.ndarray, rigid: np.ndarray, turn: np.ndarray
    ) -> "Warp":
        """Add a `rigid` movement (4, 4) that some `rows` share, and its `turn`."""
        transforms, rotations = self.transforms.copy(), self.rotations.copy()
        transforms[rows] @= rigid
        rotations[rows] @= turn
        return replace(self, transforms=transforms, rotations=rotations)

    def apply(self, row: int, image: np.ndarray) -> np.ndarray:
        """Resample one volume (x, y, z) as a whole. What it does not show is NaN."""
        return resample(image, self.transforms[row], self.shifts[row], is_sharp=True)

    def of_slices(self, row: int) -> np.ndarray:
        """Return a volume's transform at the time of each slice, (slices, 4, 4)."""
        assert self.within is not None
        return self.within[row] @ self.transforms[row]

    def moves_within(self, grid: tuple[int, ...]) -> np.ndarray:
        """Tell which volumes' slices lie apart by a part of a voxel that matters."""
        if self.within is None:
            return np.zeros(len(self.transforms), bool)
        corners = np.array(list(np.ndindex(2, 2, 2)))
        points = np.c_[(0.3 + 0.4 * corners) * grid, np.ones(8)]
        moves = (self.within - np.eye(4)) @ points.T
        return np.asarray(np.abs(moves).max(axis=(1, 2, 3)) > _SMALL_SHIFT)

    def undo(self, row: int, image: np.ndarray, slab: tuple[slice, ...]) -> np.ndarray:
        """Return a `slab` of the result as one volume would have measured it."""
        if (shifts := self.shifts[row]) is not None:
            across = [side for axis, side in enumerate(slab) if axis != shifts.axis]
            own = shifts._replace(faces=shifts.faces[tuple(across)])
            image = resample(image, np.eye(4), inverse(own))
        to_slab = np.eye(4)
        to_slab[:3, 3] = [-(side.start or 0) for side in slab]
        back = np.linalg.inv(self.transforms[row])
        return resample(image, to_slab @ back @ np.linalg.inv(to_slab))

    def largest_move(self, grid: tuple[int, ...]) -> float:
        """Return how many voxels any point of the image moves, at most."""
        corners = np.c_[np.array(list(np.ndindex(2, 2, 2))) * grid, np.ones(8)]
        largest = np.abs((self.transforms - np.eye(4)) @ corners.T).max()
        fields = {id(one): one for one in self.shifts if one is not None}.values()
        return float(largest + max((np.abs(f.faces).max() for f in fields), default=0))

    def moves_along(self, axis: int, grid: tuple[int, ...]) -> bool:
        """Tell whether the middle of any volume moves by much of a voxel that way."""
        middle = np.r_[np.divide(grid, 2), 1]
        shifts = self.transforms[:, axis] @ middle - middle[axis]
        return bool(np.abs(shifts - np.rint(shifts)).max() > _SMALL_SHIFT)

    def turns(self, to_voxel: np.ndarray) -> np.ndarray:
        """Return the `rotations` in the axes that `to_voxel` (3, 3) starts from."""
        return to_voxel.T @ self.rotations @ to_voxel

    def turned(self, vectors: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
        """Return gradient vectors (n, 3), in those axes, as the head felt them."""
        return np.einsum("nij,ni->nj", self.turns(to_voxel), vectors)
