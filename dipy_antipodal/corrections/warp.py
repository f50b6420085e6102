"""Where each volume measured the voxels of the result."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.corrections.splines import resample

# Halfway between two voxels, a cubic spline takes this share off the noise's variance.
_VARIANCE_LOST = 0.244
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
    """

    transforms: np.ndarray
    rotations: np.ndarray

    def apply(self, row: int, image: np.ndarray) -> np.ndarray:
        """Resample one volume (x, y, z). What it does not show is NaN."""
        return resample(image, self.transforms[row])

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

    def noise_kept(self, rows: np.ndarray, voxels: np.ndarray) -> float:
        """Return the share of the noise that some volumes keep at `voxels` (m, 3)."""
        places = self.transforms[rows, :3] @ np.c_[voxels, np.ones(len(voxels))].T
        variances = 1 - _VARIANCE_LOST * np.sin(np.pi * places) ** 2
        return float(np.sqrt(variances.prod(axis=1).mean()))
