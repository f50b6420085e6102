"""Multiply functions on the sphere, exactly, by way of a quadrature grid."""

from functools import cache

import numpy as np

from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    basis_matrix,
    degree_slices,
    quadrature,
)

PRODUCT_ORDER = 8
"""The highest degree that a product may have."""

DEGREE = dict(zip(range(0, 9, 2), degree_slices(PRODUCT_ORDER), strict=True))
"""Where each degree lies among the coefficients."""


@cache
def _operators(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    directions, weights = quadrature(PRODUCT_ORDER)
    basis = BASIS_SCALE * basis_matrix(PRODUCT_ORDER, directions)
    return basis.astype(dtype), np.ascontiguousarray(basis.T * weights, dtype)


def on_grid(coeffs: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate one degree's coefficients (2l + 1, voxels), giving (points, voxels)."""
    to_grid, _ = _operators(coeffs.dtype)
    return to_grid[:, DEGREE[degree]] @ coeffs


def parts(values: np.ndarray, lowest: int, highest: int) -> list[np.ndarray]:
    """Return `part` for each of a range of degrees. One product for all is faster."""
    first = DEGREE[lowest].start
    _, from_grid = _operators(values.dtype)
    found = from_grid[first : DEGREE[highest].stop] @ values
    places = (DEGREE[degree] for degree in range(lowest, highest + 1, 2))
    return [found[at.start - first : at.stop - first] for at in places]


def part(values: np.ndarray, degree: int) -> np.ndarray:
    """Return one degree's coefficients (2l + 1, voxels) of values on the grid."""
    _, from_grid = _operators(values.dtype)
    return from_grid[DEGREE[degree]] @ values
