"""Resample a volume under an affine transform, with cubic splines.

scipy's ``affine_transform`` weighs 64 coefficients for each voxel, and would take most
of a correction's time. A transform that is near the identity is a product of three that
each move voxels along one axis only. So three passes of four coefficients do the same,
and each axis is still interpolated once (Catmull and Smith, SIGGRAPH 1980).
"""

from functools import lru_cache

import numpy as np

_VOXELS_AT_A_TIME = 40_000  # so that the work stays in the CPU's cache
_FAINTEST = 1e-6  # of the bright voxels. Less is only the spline's ringing.


def resample(image: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Return a volume (x, y, z) at its transformed voxels, and NaN beyond its view.

    Stretching a voxel dims it, so the values are multiplied by the Jacobian.
    """
    is_finite = np.isfinite(image)
    if np.allclose(transform, np.eye(4), rtol=0, atol=1e-9):
        return np.where(is_finite, image, np.nan)
    # From here on the axes are reversed, since our images are in Fortran order.
    reverse = [2, 1, 0, 3]
    matrix = transform[np.ix_(reverse, reverse)]
    values = np.ascontiguousarray(np.where(is_finite, image, 0).T, np.float32)
    moved = values
    for axis, row in _passes(matrix):
        moved = _along_axis(moved, axis, row)
    moved *= np.linalg.det(matrix)
    # A magnitude stays one, and an empty background stays empty.
    if values.min() >= 0:
        moved[moved < _FAINTEST * np.quantile(values[::2, ::3, ::3], 0.999)] = 0
    if not is_finite.all():
        moved[_nearest(~is_finite.T, matrix)] = np.nan
    for row, size in zip(matrix[:3], values.shape, strict=True):
        from_middle = _linear(row - [0, 0, 0, (size - 1) / 2], values.shape)
        moved[np.abs(from_middle, out=from_middle) > size / 2] = np.nan
    return moved.T


def _nearest(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    from scipy.ndimage import affine_transform

    return affine_transform(values, matrix, order=0, mode="nearest")


def _linear(row: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return ``row @ (i, j, k, 1)`` for every voxel."""
    i, j, k = (step * np.arange(size) for step, size in zip(row, shape, strict=False))
    plane = np.add.outer(j, k + row[3]).astype(np.float32)
    return np.add.outer(i.astype(np.float32), plane)


def _passes(matrix: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Factor a transform (4, 4) into a row for each axis, in the order of use."""
    passes = []
    for axis in range(3):
        factor = np.eye(4)
        factor[axis] = matrix[axis]
        passes.append((axis, factor[axis]))
        matrix = matrix @ np.linalg.inv(factor)
    return passes[::-1]


@lru_cache(maxsize=8)
def _prefilter(size: int) -> np.ndarray:
    """Return the matrix from values to coefficients, with two more at each end."""
    from scipy.ndimage import spline_filter1d

    matrix = spline_filter1d(np.eye(size), axis=0, mode="mirror")
    matrix[np.abs(matrix) < 1e-9] = 0  # subnormal numbers are very slow
    return np.pad(matrix, ((2, 2), (0, 0)), "reflect").astype(np.float32)


def _along_axis(values: np.ndarray, axis: int, row: np.ndarray) -> np.ndarray:
    """Give each voxel the value from ``row @ (i, j, k, 1)`` along one axis."""
    size = values.shape[axis]
    prefilter = _prefilter(size) / 6
    if axis == 2:
        coeffs = values @ prefilter.T
    else:
        lines = values.reshape(values.shape[0] if axis else 1, size, -1)
        coeffs = (prefilter @ lines).reshape(
            np.add(values.shape, 4 * (np.arange(3) == axis))
        )
    strides = np.array(coeffs.strides) // coeffs.itemsize
    stride = int(strides[axis])
    strides[axis] = 0
    in_plane = np.add.outer(*(np.arange(values.shape[a]) * strides[a] for a in (1, 2)))
    flat = coeffs.ravel()

    moved = np.empty_like(values)
    depth = max(_VOXELS_AT_A_TIME // in_plane.size, 1)
    for first in range(0, len(values), depth):
        out = moved[first : first + depth]
        places = _linear(row + np.array([0, 0, 0, first * row[0]]), out.shape)
        np.clip(places, -0.5, size - 0.5, out=places)
        before = np.floor(places)
        t = places - before
        at = (before.astype(np.intp) + 1) * stride + in_plane
        at += np.arange(first, first + len(out))[:, None, None] * strides[0]
        a, b, c, d = (flat[tap * stride :].take(at) for tap in range(4))
        # The cubic B-spline, by Horner's rule. The prefilter has divided by 6.
        ends = a + c
        cubic = d - a + 3 * (b - c)
        out[:] = ((cubic * t + 3 * (ends - 2 * b)) * t + 3 * (c - a)) * t + ends + 4 * b
    return moved
