"""Simulated tissue, on which a table can be tried before anyone is scanned."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

WHITE_MATTER = (1.7e-3, 0.3e-3)
"""Axial and radial diffusivity, mm^2/s."""
GREY_MATTER = (0.95e-3, 0.75e-3)


@dataclass
class Tissue:
    """Voxels that are each a sum of axially symmetric tensors."""

    axes: np.ndarray  # (voxels, fibres, 3)
    weights: np.ndarray  # (voxels, fibres), summing to the b0 signal
    axial: np.ndarray | float = WHITE_MATTER[0]
    radial: np.ndarray | float = WHITE_MATTER[1]

    def signal(self, b: np.ndarray | float, directions: np.ndarray) -> np.ndarray:
        """Return the noiseless signal, (voxels, n), for b (n,) and vectors (n, 3)."""
        axial, radial = (np.asarray(d)[..., None] for d in (self.axial, self.radial))
        along = (self.axes @ directions.T) ** 2
        decay = np.exp(-b * (radial + (axial - radial) * along))
        return np.sum(self.weights[..., None] * decay, axis=1)


def crossings(
    rng: np.random.Generator,
    count: int,
    degrees: tuple[float, float] = (30, 90),
    first_fraction: tuple[float, float] = (0.5, 1),
    diffusivities: tuple[float, float] = WHITE_MATTER,
) -> Tissue:
    """Two fibres a voxel, with uniform angle and fraction, randomly rotated."""
    angle = np.radians(rng.uniform(*degrees, count))
    first = rng.uniform(*first_fraction, count)
    x, y, _ = Rotation.random(count, rng).as_matrix().transpose(1, 0, 2)
    second = np.cos(angle)[:, None] * x + np.sin(angle)[:, None] * y
    weights = np.column_stack([first, 1 - first])
    return Tissue(np.stack([x, second], axis=1), weights, *diffusivities)


def mixed_brain(rng: np.random.Generator, count: int) -> Tissue:
    """White matter (the first 40%), grey matter (45%) and CSF, brighter in turn."""
    tissue = crossings(rng, count)
    kind = np.searchsorted([0.4, 0.85], np.arange(count) / count, side="right")
    diffusivities = np.array([WHITE_MATTER, GREY_MATTER, (3e-3, 3e-3)])
    tissue.axial, tissue.radial = diffusivities[kind].T[..., None]
    tissue.weights *= np.array([1, 1.3, 2.5])[kind, None]
    return tissue


def add_noise(
    rng: np.random.Generator, signal: np.ndarray, sigma: np.ndarray | float
) -> np.ndarray:
    """Return the magnitude of `signal` plus complex Gaussian noise."""
    real, imaginary = sigma * rng.standard_normal((2, *signal.shape))
    return np.hypot(signal + real, imaginary)


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the RMS error divided by the RMS signal."""
    return float(np.sqrt(np.mean((estimate - truth) ** 2) / np.mean(truth**2)))
