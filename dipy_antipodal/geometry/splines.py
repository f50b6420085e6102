"""Resample a volume under an affine transform, with cubic splines.

scipy's ``affine_transform`` weighs 64 coefficients for each voxel, and would take most
of a correction's time. A transform that is near the identity is a product of three that
each move voxels along one axis only. So three passes of four coefficients do the same,
and each axis is still interpolated once (Catmull and Smith, SIGGRAPH 1980).

A cubic spline blurs what lies between voxels, and takes up to a quarter off the noise's
variance along each axis. So a *sharp* pass lays its spline on a grid that a cosine
series has made twice as fine.

Susceptibility distortion moves voxels along one axis too, so it joins the last pass.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

_VOXELS_AT_A_TIME = 40_000  # so that the work stays in the CPU's cache
_FAINTEST = 1e-6  # of the bright voxels. Less is only the spline's ringing.
_FAINTEST_OF_SUMS = 1e-4  # which are rounded more coarsely
_PADDING = 14  # voxels, over which a spline forgets where its data end


class Shifts(NamedTuple):
    """How far the faces between voxels are displaced along one axis, in voxels."""

    axis: int
    faces: np.ndarray  # like the image, but with that axis last, and one longer


class RunningSum:
    """The signal of each column (..., n) up to any place, by a cubic spline.

    The signal between two places is the difference of two such sums. So moving the
    faces of the voxels keeps a column's total, however much it is squeezed.
    """

    def __init__(self, columns: np.ndarray, fine: int = 1) -> None:
        size = columns.shape[-1]
        self._fine = fine
        self._size = fine * size
        coeffs = columns.reshape(-1, size).astype(np.float32) @ _summing(size, fine).T
        self._coeffs = coeffs.ravel()
        self._starts = np.arange(1, coeffs.size, coeffs.shape[1])[:, None]

    def at(
        self, faces: np.ndarray, columns: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums and their slopes at `faces` (columns, m), from 0 to n."""
        faces = self._fine * faces
        places = np.clip(faces, 0, self._size)
        before = np.floor(places)
        t = places - before
        at = before.astype(np.intp) + self._starts[columns]
        a, b, c, d = (self._coeffs[tap:].take(at) for tap in range(4))
        cubic = (d - a + 3 * (b - c)) * t
        square = 3 * (a + c - 2 * b)
        line = 3 * (c - a)
        sums = ((cubic + square) * t + line) * t + a + c + 4 * b
        slopes = (3 * cubic + 2 * square) * t + line
        return sums, self._fine * slopes * (places == faces)

    def between(self, faces: np.ndarray) -> np.ndarray:
        """Return the signal (..., n) between successive `faces` (..., n + 1)."""
        rows = faces.reshape(-1, faces.shape[-1])
        signal = np.empty((len(rows), rows.shape[1] - 1), np.float32)
        for columns in blocks_of_columns(rows.shape):
            signal[columns] = np.diff(self.at(rows[columns], columns)[0])
        return signal.reshape(*faces.shape[:-1], -1)


def blocks_of_columns(shape: tuple[int, ...]) -> list[slice]:
    """Cut an array (columns, n) into parts that stay in the CPU's cache."""
    count = max(_VOXELS_AT_A_TIME // shape[1], 1)
    return [slice(first, first + count) for first in range(0, shape[0], count)]


def resample(
    image: np.ndarray,
    transform: np.ndarray,
    shifts: Shifts | None = None,
    *,
    is_sharp: bool = False,
) -> np.ndarray:
    """Return a volume (x, y, z) at its transformed voxels, and NaN beyond its view.

    Any `shifts` come before the transform. Stretching a voxel dims it, so the values
    are multiplied by the Jacobian.
    """
    fine = 2 if is_sharp else 1
    if shifts is not None:
        return _resample_shifted(image, transform, shifts, fine)
    is_finite = np.isfinite(image)
    if np.allclose(transform, np.eye(4), rtol=0, atol=1e-9):
        return np.where(is_finite, image, np.nan)
    # From here on the axes are reversed, since our images are in Fortran order.
    reverse = [2, 1, 0, 3]
    matrix = transform[np.ix_(reverse, reverse)]
    values = np.ascontiguousarray(np.where(is_finite, image, 0).T, np.float32)
    moved = values
    for axis, row in _passes(matrix):
        moved = _along_axis(moved, axis, row, fine)
    moved *= np.linalg.det(matrix)
    _clear_ringing(moved, values, _FAINTEST)
    if not is_finite.all():
        moved[_nearest(~is_finite.T, matrix)] = np.nan
    for row, size in zip(matrix[:3], values.shape, strict=True):
        from_middle = _linear(row - [0, 0, 0, (size - 1) / 2], values.shape)
        moved[np.abs(from_middle, out=from_middle) > size / 2] = np.nan
    return moved.T


def _resample_shifted(
    image: np.ndarray, transform: np.ndarray, shifts: Shifts, fine: int
) -> np.ndarray:
    order = [*np.delete(range(3), shifts.axis), shifts.axis, 3]
    matrix = transform[np.ix_(order, order)]
    image = np.moveaxis(image, shifts.axis, 2)
    is_finite = np.isfinite(image)
    values = np.ascontiguousarray(np.where(is_finite, image, 0), np.float32)

    *across, (_, along) = _passes(matrix, order=(2, 0, 1))
    moved = values
    for axis, row in across:
        if not np.allclose(row, np.eye(4)[axis], rtol=0, atol=1e-9):
            moved = _along_axis(moved, axis, row, fine) * np.float32(row[axis])
    # Face f lies half a voxel before voxel f, and the sums count from there.
    offset = np.array([0, 0, 0, (1 - along[2]) / 2])
    faces = _linear(along + offset, shifts.faces.shape)
    faces += np.float32(along[2]) * shifts.faces
    moved = RunningSum(moved, fine).between(faces)
    _clear_ringing(moved, values, _FAINTEST_OF_SUMS)

    middles = (shifts.faces[..., 1:] + shifts.faces[..., :-1]) / 2
    places = [_linear(r, values.shape) + np.float32(r[2]) * middles for r in matrix[:3]]
    for place, size in zip(places, values.shape, strict=True):
        moved[np.abs(place - (size - 1) / 2) > size / 2] = np.nan
    if not is_finite.all():
        from scipy.ndimage import map_coordinates

        moved[map_coordinates(~is_finite, places, order=0, mode="nearest")] = np.nan
    return np.moveaxis(moved, 2, shifts.axis)


def _clear_ringing(moved: np.ndarray, values: np.ndarray, faintest: float) -> None:
    """Let a magnitude stay one, and an empty background stay empty."""
    if values.min() >= 0:
        moved[moved < faintest * np.quantile(values[::2, ::3, ::3], 0.999)] = 0


def _nearest(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    from scipy.ndimage import affine_transform

    return affine_transform(values, matrix, order=0, mode="nearest")


def _linear(row: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return ``row @ (i, j, k, 1)`` for every voxel."""
    i, j, k = (step * np.arange(size) for step, size in zip(row, shape, strict=False))
    plane = np.add.outer(j, k + row[3]).astype(np.float32)
    return np.add.outer(i.astype(np.float32), plane)


def _passes(
    matrix: np.ndarray, order: tuple[int, ...] = (0, 1, 2)
) -> list[tuple[int, np.ndarray]]:
    """Factor a transform (4, 4) into a row for each axis, to be used in turn.

    The first axis of `order` gets the last pass.
    """
    passes = []
    for axis in order:
        factor = np.eye(4)
        factor[axis] = matrix[axis]
        passes.append((axis, factor[axis]))
        matrix = matrix @ np.linalg.inv(factor)
    return passes[::-1]


def cosine_series(
    size: int, places: np.ndarray, gains: np.ndarray | float = 1
) -> np.ndarray:
    """Return the matrix (places, size) that interpolates voxels without any blur.

    Each of the `size` frequencies is multiplied by its own of the `gains`.
    """
    frequencies = np.pi * np.arange(size) / size
    at_voxels, at_places = (
        np.cos(np.outer(where + 0.5, frequencies))
        for where in (np.arange(size), places)
    )
    norms = np.sum(at_voxels**2, axis=0)
    return (at_places * gains / norms) @ at_voxels.T


@lru_cache(maxsize=8)
def _prefilter(size: int, fine: int) -> np.ndarray:
    """Return the matrix from values to coefficients, with `fine` + 1 more at an end."""
    from scipy.ndimage import spline_filter1d

    if fine == 1:
        matrix = spline_filter1d(np.eye(size), axis=0, mode="mirror")
        matrix = np.pad(matrix, ((2, 2), (0, 0)), "reflect")
    else:
        margin = fine + 1 + _PADDING
        places = np.arange(-margin, fine * (size - 1) + 1 + margin) / fine
        matrix = spline_filter1d(cosine_series(size, places), axis=0)
        matrix = matrix[_PADDING:-_PADDING]
    matrix[np.abs(matrix) < 1e-9] = 0  # subnormal numbers are very slow
    return matrix.astype(np.float32)


@lru_cache(maxsize=16)
def _summing(size: int, fine: int) -> np.ndarray:
    """Return the matrix from values to a sixth of their running sum's coefficients."""
    from scipy.ndimage import spline_filter1d

    # The sum over fine cells. Their series is sharpened, so that they fill each voxel.
    cells = np.arange(-_PADDING, fine * size + _PADDING)
    frequencies = np.arange(size) / (2 * size)
    gains = np.sinc(frequencies / fine) / np.sinc(frequencies) / fine
    sums = np.cumsum(cosine_series(size, (cells + 0.5) / fine - 0.5, gains), axis=0)
    sums -= sums[_PADDING - 1]
    matrix = spline_filter1d(sums, axis=0)[_PADDING - 3 : _PADDING + fine * size + 2]
    matrix[np.abs(matrix) < 1e-9] = 0
    return (matrix / 6).astype(np.float32)


def _along_axis(
    values: np.ndarray, axis: int, row: np.ndarray, fine: int
) -> np.ndarray:
    """Give each voxel the value from ``row @ (i, j, k, 1)`` along one axis."""
    size = values.shape[axis]
    prefilter = _prefilter(size, fine) / 6
    if axis == 2:
        coeffs = values @ prefilter.T
    else:
        lines = values.reshape(values.shape[0] if axis else 1, size, -1)
        shape = np.where(np.arange(3) == axis, len(prefilter), values.shape)
        coeffs = (prefilter @ lines).reshape(shape)
    strides = np.array(coeffs.strides) // coeffs.itemsize
    stride = int(strides[axis])
    strides[axis] = 0
    in_plane = np.add.outer(*(np.arange(values.shape[a]) * strides[a] for a in (1, 2)))
    flat = coeffs.ravel()

    moved = np.empty_like(values)
    depth = max(_VOXELS_AT_A_TIME // in_plane.size, 1)
    for first in range(0, len(values), depth):
        out = moved[first : first + depth]
        places = _linear(fine * (row + np.r_[0, 0, 0, first * row[0]]), out.shape)
        np.clip(places, -0.5 * fine, (size - 0.5) * fine, out=places)
        before = np.floor(places)
        t = places - before
        at = (before.astype(np.intp) + fine) * stride + in_plane
        at += np.arange(first, first + len(out))[:, None, None] * strides[0]
        a, b, c, d = (flat[tap * stride :].take(at) for tap in range(4))
        # The cubic B-spline, by Horner's rule. The prefilter has divided by 6.
        ends = a + c
        cubic = d - a + 3 * (b - c)
        out[:] = ((cubic * t + 3 * (ends - 2 * b)) * t + 3 * (c - a)) * t + ends + 4 * b
    return moved
