"""3D images that lie in a world of their own, such as a T1 or a template.

Points are (4, n), in homogeneous millimetres of that world.
"""

from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes

from dipy_antipodal.scan.grids import cell_means, half_length


class Picture(NamedTuple):
    """A 3D image and where it lies."""

    values: np.ndarray  # (x, y, z)
    affine: np.ndarray  # (4, 4)

    @property
    def spacing(self) -> np.ndarray:
        """The size of a voxel, (3,)."""
        return np.asarray(voxel_sizes(self.affine))

    @property
    def middle(self) -> np.ndarray:
        """The centre of its field of view, (3,)."""
        return self.affine[:3] @ [*(np.array(self.values.shape) - 1) / 2, 1]

    @property
    def size(self) -> float:
        """The half length of what it shows, in mm."""
        return half_length(self.values > self.values.mean(), self.spacing)

    @property
    def upward_axis(self) -> int:
        """The image axis that is nearest to the world's z."""
        return int(np.argmax(np.abs(self.affine[2, :3]) / self.spacing))

    def points(self, voxels: np.ndarray | None = None) -> np.ndarray:
        """Return where some `voxels` (n, 3) lie, or else all of them in C order."""
        if voxels is None:
            voxels = np.indices(self.values.shape).reshape(3, -1).T
        return self.affine[:, :3] @ voxels.T + self.affine[:, 3:]

    def at(
        self, points: np.ndarray, outside: float = np.nan, order: int = 1
    ) -> np.ndarray:
        """Interpolate at some points. An `order` of 0 takes the nearest voxel."""
        from scipy.ndimage import map_coordinates

        places = np.linalg.inv(self.affine)[:3] @ points
        values = map_coordinates(self.values, places, order=order, mode="nearest")
        middle = (np.array(self.values.shape)[:, None] - 1) / 2
        values[np.any(np.abs(places - middle) > middle + 0.5, axis=0)] = outside
        return np.asarray(values)

    def shrunk(self, size: float) -> "Picture":
        """Average it over cells of at most `size` mm."""
        cell = np.maximum(size / self.spacing + 0.01, 1).astype(int)
        to_voxels = from_matvec(np.diag(cell * 1.0), (cell - 1) / 2)
        return Picture(cell_means(self.values, cell), self.affine @ to_voxels)

    def blurred(self, width: float) -> "Picture":
        """Smooth it with a Gaussian of this standard deviation in mm."""
        from scipy.ndimage import gaussian_filter

        widths = width / self.spacing
        values = gaussian_filter(self.values, widths, mode="nearest", truncate=3)
        return Picture(values, self.affine)

    def tamed(self) -> "Picture":
        """Scale it so that tissue is near 0.5, and cut off what is twice as bright."""
        values = np.maximum(self.values - max(self.values.min(), 0), 0)
        top = 2 * np.median(values[values >= min(values.mean(), values.max())])
        return Picture(np.minimum(values / (top or 1), 1).astype("f4"), self.affine)
