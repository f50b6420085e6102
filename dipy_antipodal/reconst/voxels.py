"""How a fit sees a scan, whether that is an array in memory or a file."""

from typing import NamedTuple, Protocol

import numpy as np

from dipy_antipodal.messages import AntipodalError


class Block(NamedTuple):
    """Some voxels of a scan."""

    data: np.ndarray  # (volumes, voxels), of any real dtype
    mask: np.ndarray | None  # (voxels,)
    sigma: np.ndarray | None  # (voxels,), from a noise map

    def take(self, at: slice | np.ndarray) -> "Block":
        """Return some of the voxels."""
        mask, sigma = (a if a is None else a[at] for a in (self.mask, self.sigma))
        return Block(self.data[:, at], mask, sigma)


class Voxels(Protocol):
    """A scan with its mask and noise map. Any part may be read, from any thread."""

    shape: tuple[int, ...]
    """The spatial shape, as `pick` counts it."""
    grid: tuple[int, ...]
    """The spatial shape in the order of storage, the fastest axis first."""
    spacing: tuple[float, ...]
    """The voxel sizes along the axes of `grid`."""
    dtype: np.dtype
    """The floating-point type to fit in."""

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels, counted in the order of storage."""

    def pick(self, run: range) -> Block:
        """Return spaced voxels, counted in Fortran order however they are stored."""


def voxel_sizes(affine: np.ndarray) -> tuple[float, ...]:
    """Return the lengths of an affine's three axes, or ones if any is unusable."""
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    usable = np.isfinite(lengths).all() and lengths.all()
    return tuple(lengths.tolist()) if usable else (1.0, 1.0, 1.0)


def as_mask(values: np.ndarray) -> np.ndarray:
    """Return True where `values` is neither zero nor NaN."""
    return (values > 0) | (values < 0)


def as_noise_map(values: np.ndarray, name: str = "The noise map") -> np.ndarray:
    """Check a noise map. Denoisers leave 0 or NaN outside their mask: both are 0."""
    noise = np.where(np.isfinite(values), values, 0).astype(float)
    if (noise < 0).any():
        raise AntipodalError(f"{name} holds negative values, such as {noise.min():g}.")
    return noise
