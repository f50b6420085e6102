"""Rebuild a volume whose slices have each moved by themselves.

A *column* is a line of voxels across the slices. It meets each measured slice at some
*height*, so the volume is rebuilt by one scattered interpolation for each column. The
signal between voxels is a cosine series, which blurs neither its detail nor its noise.

Here the slice axis is the last of a transform's axes, and the first of an array's:
arrays are (slices, columns).
"""

from functools import lru_cache

import numpy as np

from dipy_antipodal.geometry.splines import cosine_series

_FINE = 4  # points to a voxel, between which the series is interpolated linearly
_NEAR_SLICES = 4  # a slice may have moved onto any so near
_PLANE_FINE = 3


def slices_last(transforms: np.ndarray, slice_axis: int) -> np.ndarray:
    """Reorder the axes of transforms (..., 4, 4) as this module has them."""
    order = [*np.delete(range(3), slice_axis), slice_axis, 3]
    return transforms[..., order, :][..., order]


def crossings(
    transforms: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where columns meet each slice: the height, and the place in that slice.

    `transforms` (slices, 4, 4) take a voxel of the result to its place at the time of
    each slice. `columns` are their two coordinates, (2, m) or (slices, 2, m).
    """
    across = transforms[:, 2, [0, 1, 3]].copy()
    across[:, 2] -= np.arange(len(transforms))
    height = -across / transforms[:, 2, 2:3]
    within = transforms[:, :2, [0, 1, 3]] + transforms[:, :2, 2:3] * height[:, None]
    rows = np.concatenate([height[:, None], within], axis=1).astype(np.float32)
    found = rows[..., :2] @ columns + rows[..., 2:]
    return found[:, 0], found[:, 1], found[:, 2]


def sample_planes(
    planes: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Interpolate each of `planes` (slices, a, b) linearly, at its own places.

    Returns the values, and their slopes along both axes.
    """
    n_slices, n_a, n_b = planes.shape
    first = np.clip(first, 0, n_a - 1.001)
    second = np.clip(second, 0, n_b - 1.001)
    a, b = first.astype(np.intp), second.astype(np.intp)
    at = a * n_b + b + np.arange(n_slices)[:, None] * (n_a * n_b)
    first -= np.floor(first)
    second -= np.floor(second)
    flat = planes.ravel()
    near, far = flat.take(at), flat[n_b:].take(at)
    near_slope, far_slope = flat[1:].take(at) - near, flat[n_b + 1 :].take(at) - far
    near += second * near_slope
    along_first = far + second * far_slope - near
    along_second = near_slope + first * (far_slope - near_slope)
    return near + first * along_first, along_first, along_second


def sample_planes_sharply(
    planes: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Return those values without the blur of linear interpolation."""
    one, other = (_finer(size, _PLANE_FINE) for size in planes.shape[1:])
    fine = one @ (planes @ other.T)
    places = (_PLANE_FINE * (place + 0.5) for place in (first, second))
    return sample_planes(fine, *places)[0]


@lru_cache(maxsize=8)
def _finer(size: int, factor: int) -> np.ndarray:
    """Return the matrix from voxels to a fine grid that runs from face to face.

    It sharpens by as much as linear interpolation then blurs on average.
    """
    places = np.arange(factor * size + 1) / factor - 0.5
    blur = np.sinc(np.arange(size) / (2 * size * factor)) ** 2
    return cosine_series(size, places, 1 / blur).astype(np.float32)


class Columns:
    """The `heights` at which one volume was measured, and how far each is `trusted`."""

    def __init__(self, heights: np.ndarray, trusted: np.ndarray) -> None:
        size, count = heights.shape
        self._finer = _finer(size, _FINE)
        places = _FINE * (heights + 0.5)
        self.trusted = trusted & (places >= 0) & (places <= _FINE * size)
        places = np.clip(places, 0, _FINE * size - 0.001)
        below = np.floor(places)
        self._share = places - below
        self._below = below.astype(np.intp) * count + np.arange(count)
        self._nearest = (self._below + count * (self._share > 0.5)).ravel()

        # Slices that fell on each other share their say.
        crowding = np.ones_like(heights)
        for step in range(1, _NEAR_SLICES + 1):
            overlap = np.maximum(1 - np.abs(heights[step:] - heights[:-step]), 0)
            crowding[step:] += overlap * self.trusted[:-step]
            crowding[:-step] += overlap * self.trusted[step:]
        self._weights = self.trusted / crowding

    def sample(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an image's values at the heights, and its slopes along the columns."""
        fine = (self._finer @ image).ravel()
        below = fine.take(self._below)
        rise = fine[image.shape[1] :].take(self._below) - below
        return below + self._share * rise, _FINE * rise

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return roughly the image that has these values, and zero in the gaps."""
        fine = np.zeros((len(self._finer), values.shape[1]), np.float32)
        np.add.at(fine.ravel(), self._nearest, (self._weights * values).ravel())
        return self._finer.T @ fine

    def rebuild(
        self, values: np.ndarray, start: np.ndarray, steps: tuple[float, ...]
    ) -> np.ndarray:
        """Bring an image nearer to measured `values`. In the gaps its `start` stays.

        Each round spreads the residuals, times its own of the `steps`. A step of 1
        settles evenly spaced slices, and longer ones hasten the rest.
        """
        image = start
        for step in steps:
            image = image + self.spread(step * (values - self.sample(image)[0]))
        return image
