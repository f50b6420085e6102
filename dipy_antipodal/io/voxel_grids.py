"""Compare the voxel grids of images."""

from typing import NamedTuple

import numpy as np
from nibabel.orientations import inv_ornt_aff, io_orientation

_DRIFT = 0.01  # of a voxel: headers round their affines


class VoxelGrid(NamedTuple):
    """Where an image's voxels lie."""

    shape: tuple[int, ...]  # (3,)
    affine: np.ndarray  # (4, 4)

    def equals(self, other: "VoxelGrid") -> bool:
        """Tell whether both have the same voxels in the same order."""
        corners = np.c_[np.array(list(np.ndindex(2, 2, 2))) * other.shape, np.ones(8)]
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
        shape = tuple(self.shape[axis] for axis in np.argsort(orientation[:, 0]))
        turned = VoxelGrid(shape, self.affine @ inv_ornt_aff(orientation, self.shape))
        return orientation if turned.equals(other) else None

    def __str__(self) -> str:
        rows = (" ".join(f"{x + 0:.5g}" for x in r) for r in self.affine[:3].round(4))
        return f"shape {self.shape}, affine [{'; '.join(rows)}]"
