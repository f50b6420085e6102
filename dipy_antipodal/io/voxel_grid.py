"""Where an image's voxels lie, and how to lay one image on another's without loss."""

from typing import NamedTuple

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

_DRIFT = 0.01  # of a voxel: headers round their affines
_SAME_SIZE = 0.01


class Placement(NamedTuple):
    """Lays an image on another grid by flips, swaps and a shift of whole voxels."""

    shape: tuple[int, ...]  # of that grid
    orientation: np.ndarray  # (3, 2), as in `nibabel.orientations`
    shift: np.ndarray  # (3,), of the grid's first voxel in the turned image
    remainder: np.ndarray  # (4, 4), from a voxel of the grid to its place in the result

    def apply(self, image: np.ndarray) -> np.ndarray:
        """Return an image (x, y, z) on the grid, with NaN where it does not reach."""
        turned = apply_orientation(image, self.orientation)
        first = np.maximum(self.shift, 0)
        stop = np.minimum(self.shift + self.shape, turned.shape)
        source = tuple(map(slice, first, stop))
        target = tuple(map(slice, first - self.shift, stop - self.shift))
        placed = np.full(self.shape, np.nan, np.float32, "F")
        placed[target] = turned[source]
        return placed


class VoxelGrid(NamedTuple):
    """Where an image's voxels lie."""

    shape: tuple[int, ...]  # (3,)
    affine: np.ndarray  # (4, 4)

    def equals(self, other: "VoxelGrid") -> bool:
        """Tell whether both have the same voxels in the same order."""
        unit_cube = np.array(list(np.ndindex(2, 2, 2)))
        corners = np.c_[unit_cube * other.shape, np.ones(8)]
        drift = np.abs(corners @ (self.affine - other.affine).T).max()
        voxel = np.linalg.norm(other.affine[:3, :3], axis=0).min()
        return self.shape == other.shape and bool(drift <= _DRIFT * voxel)

    def orientation_to(self, other: "VoxelGrid") -> np.ndarray | None:
        """Return the flips and swaps of axes that give `other`, or None if none do.

        They are a (3, 2) orientation, as in `nibabel.orientations`.
        """
        orientation = io_orientation(np.linalg.pinv(other.affine) @ self.affine)
        if np.isnan(orientation).any():
            return None
        return orientation if self._turned(orientation).equals(other) else None

    def placement_on(self, other: "VoxelGrid") -> Placement | None:
        """Return None if the voxels differ in size, or the grids hardly overlap."""
        orientation = io_orientation(np.linalg.pinv(other.affine) @ self.affine)
        if np.isnan(orientation).any():
            return None
        turned = self._turned(orientation)
        own, others = (
            np.linalg.norm(g.affine[:3, :3], axis=0) for g in (turned, other)
        )
        to_turned = np.linalg.inv(turned.affine) @ other.affine
        middle = (np.array(other.shape) - 1) / 2
        place = to_turned[:3] @ [*middle, 1]
        is_in_view = np.all((place > -0.5) & (place < turned.shape))
        if not (is_in_view and np.allclose(own, others, _SAME_SIZE, 0)):
            return None
        shift = np.rint(place - middle).astype(int)
        to_turned[:3, 3] -= shift
        return Placement(other.shape, orientation, shift, to_turned)

    def resampled_on(
        self, other: "VoxelGrid", image: np.ndarray, outside: float | None = np.nan
    ) -> np.ndarray:
        """Return an image (x, y, z) of this grid at the voxels of any `other`.

        Beyond its view it is `outside`, or for None as at its edge.
        """
        from scipy.ndimage import affine_transform

        if (orientation := self.orientation_to(other)) is not None:
            return apply_orientation(image, orientation)
        matrix = (np.linalg.pinv(self.affine) @ other.affine)[:3]
        is_known = np.isfinite(image)
        values = np.where(is_known, image, 0)
        moved = affine_transform(values, matrix, 0, other.shape, mode="nearest")
        if outside is None:
            return moved
        seen = affine_transform(
            is_known, matrix, 0, other.shape, None, 0, "grid-constant"
        )
        return np.where(seen, moved, outside)

    def _turned(self, orientation: np.ndarray) -> "VoxelGrid":
        shape = tuple(self.shape[axis] for axis in np.argsort(orientation[:, 0]))
        return VoxelGrid(shape, self.affine @ inv_ornt_aff(orientation, self.shape))

    def __str__(self) -> str:
        affine = self.affine[:3].round(4) + 0  # adding 0 turns -0 into 0
        rows = [" ".join(f"{x:.5g}" for x in row) for row in affine]
        return f"shape {self.shape}, affine [{'; '.join(rows)}]"
