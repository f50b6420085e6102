"""Simulated tissue, shared by the scripts in this folder and by the tests."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from dipy_antipodal.acquisition.simulation import WHITE_MATTER as WHITE_MATTER
from dipy_antipodal.acquisition.simulation import Tissue as Tissue
from dipy_antipodal.acquisition.simulation import add_noise as add_noise
from dipy_antipodal.acquisition.simulation import crossings as crossings
from dipy_antipodal.acquisition.simulation import mixed_brain as mixed_brain
from dipy_antipodal.acquisition.simulation import relative_error as relative_error


def three_fibres(rng: np.random.Generator, count: int) -> Tissue:
    """Three fibres a voxel, in random directions with random fractions."""
    axes = rng.standard_normal((count, 3, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    return Tissue(axes, rng.dirichlet([3, 3, 3], count))


def brain_like_volume(rng: np.random.Generator, shape: tuple[int, ...]) -> Tissue:
    """Two winding bundles, grey matter and CSF, in C order on a grid of `shape`.

    Directions and fractions change over a few voxels, and each voxel also has some
    texture of its own, without which neighbours would help more than in a brain.
    """
    axes = _smooth_field(rng, shape, 12, 0.15).reshape(-1, 4, 3)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    fractions = np.exp(1.5 * _smooth_field(rng, shape, 4, 0.2) + [0.5, 0, 0.5, -2])
    weights = fractions / fractions.sum(axis=1, keepdims=True) * [1, 1, 1.3, 2.5]
    axial, radial = np.array([[1.7, 1.7, 0.95, 3], [0.3, 0.3, 0.75, 3]]) * 1e-3
    return Tissue(axes, weights, axial, radial)


def rare_crossings(rng: np.random.Generator, count: int) -> Tissue:
    """Equal fibres at right angles in the first tenth, and single fibres elsewhere."""
    tissue = crossings(rng, count, (90, 90), (0.5, 0.5))
    tissue.weights[count // 10 :] = (1, 0)
    return tissue


def crossing_volume(rng: np.random.Generator, shape: tuple[int, ...]) -> Tissue:
    """Two winding bundles that cross at 45 to 90 degrees, in C order on a grid.

    The second holds 20 to 50% of a voxel. Along the first axis, the last third of the
    grid has only the first bundle, then grey matter, then CSF.
    """
    first, other = (unit_vectors(_smooth_field(rng, shape, 3, 0.1)) for _ in range(2))
    across = unit_vectors(np.cross(first, other))
    uniform = ndtr(_smooth_field(rng, shape, 2, 0.3) / 1.04)
    angle, second = np.radians(45 + 45 * uniform[:, :1]), 0.2 + 0.3 * uniform[:, 1]
    axes = np.stack([first, np.cos(angle) * first + np.sin(angle) * across], axis=1)
    depth = np.indices(shape)[0].ravel() / shape[0]
    kind = np.searchsorted([0.67, 0.84, 0.92], depth, side="right")
    second[kind > 0] = 0
    weights = np.column_stack([1 - second, second]) * np.c_[[1, 1, 1.3, 2.5]][kind]
    axial, radial = np.array([[1.7, 1.7, 0.8, 3], [0.3, 0.3, 0.8, 3]])[:, kind, None]
    return Tissue(axes, weights, axial * 1e-3, radial * 1e-3)


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors (..., 3) to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _smooth_field(
    rng: np.random.Generator, shape: tuple[int, ...], count: int, texture: float
) -> np.ndarray:
    """Return values (voxels, count) of variance 1 plus each voxel's own `texture`."""
    smooth = gaussian_filter(
        rng.standard_normal((*shape, count)), (2,) * len(shape) + (0,), mode="wrap"
    )
    rough = texture * rng.standard_normal(smooth.shape)
    return (smooth / smooth.std() + rough).reshape(-1, count)
