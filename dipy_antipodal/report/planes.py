"""Planes through an image, turned as anatomy is usually shown."""

import math
from dataclasses import dataclass

import numpy as np
from nibabel.orientations import io_orientation

# By the world axis that a plane is normal to: its name, and the world axes that
# run to the right and upwards on the page.
_VIEWS = {2: ("axial", 0, 1), 1: ("coronal", 0, 2), 0: ("sagittal", 1, 2)}
_ANATOMICAL_ENDS = ("LR", "PA", "IS")
_IMAGE_ENDS = (("-i", "+i"), ("-j", "+j"), ("-k", "+k"))


@dataclass(frozen=True)
class Plane:
    """One slice. Its arrays run to the right first, and then upwards."""

    title: str
    voxels: np.ndarray  # (width, height), each voxel's number in the file's order
    axes: np.ndarray  # (2, 3), rightwards and upwards, in the image's axes
    spacing: np.ndarray  # (2,), a voxel's width and height
    labels: tuple[str, ...]  # of the left, right, lower and upper edge

    def cut(self, image: np.ndarray) -> np.ndarray:
        """Return the values (width, height) of a volume (x, y, z) in this plane."""
        return np.asarray(image[np.unravel_index(self.voxels, image.shape, order="F")])

    def within(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the plane's voxels in a run, and their places in the run."""
        inside = (self.voxels >= start) & (self.voxels < stop)
        return inside, self.voxels[inside] - start


class Geometry:
    """How an image lies in the world. Without an `affine`, its own axes serve."""

    def __init__(
        self, grid: tuple[int, ...], spacing: np.ndarray, affine: np.ndarray | None
    ) -> None:
        self.grid = grid
        self._spacing = spacing
        self.is_anatomical = affine is not None
        # For each image axis: the nearest world axis, and whether it runs along it.
        orientation = io_orientation(np.eye(4) if affine is None else affine)
        nearest, self._signs = orientation.T.astype(int)
        self._world_axes = nearest.tolist()

    def axes_in_order(self) -> list[int]:
        """List the image axes that are normal to the axial, coronal, sagittal plane."""
        return [self._world_axes.index(normal) for normal in _VIEWS]

    def planes_upwards(self, axis: int, indices: list[int]) -> list[Plane]:
        """Return slices along an axis, given by rising index, in the world's order."""
        return [self.plane(axis, index) for index in indices[:: self._signs[axis]]]

    def plane(self, axis: int, index: int) -> Plane:
        """Return slice `index` along an image axis."""
        name, *shown = _VIEWS[self._world_axes[axis]]
        across, up = (self._world_axes.index(world_axis) for world_axis in shown)

        def offsets(along: int) -> np.ndarray:
            steps = np.arange(self.grid[along])[:: self._signs[along]]
            return steps * math.prod(self.grid[:along])

        first = index * math.prod(self.grid[:axis])
        ends = _ANATOMICAL_ENDS if self.is_anatomical else _IMAGE_ENDS
        position = f"{'ijk'[axis]} = {index}"
        return Plane(
            title=f"{name}, {position}" if self.is_anatomical else position,
            voxels=first + offsets(across)[:, None] + offsets(up),
            axes=(np.eye(3) * self._signs)[[across, up]],
            spacing=self._spacing[[across, up]],
            labels=(*ends[shown[0]], *ends[shown[1]]),
        )
