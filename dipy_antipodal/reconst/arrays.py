"""Hand an array in memory to the kernel, block by block, without copying it."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.kernel import BLOCK
from dipy_antipodal.reconst.sampling import Sample


def as_mask(values: np.ndarray) -> np.ndarray:
    """Return True where `values` is neither zero nor NaN."""
    return (values > 0) | (values < 0)


def as_noise_map(values: np.ndarray, name: str = "The noise map") -> np.ndarray:
    """Check a noise map. Denoisers leave 0 or NaN outside their mask: both are 0."""
    noise = np.where(np.isfinite(values), values, 0).astype(float)
    if (noise < 0).any():
        raise AntipodalError(f"{name} holds negative values, such as {noise.min():g}.")
    return noise


class VoxelArray:
    """Data (..., volumes) with its mask and noise map, both (...)."""

    def __init__(
        self,
        data: ArrayLike,
        n_volumes: int,
        mask: ArrayLike | None,
        noise_map: ArrayLike | None,
    ) -> None:
        array = np.asarray(data)
        if array.dtype.kind not in "buif":
            raise AntipodalError(f"data must be real numbers; got {array.dtype}.")
        if array.shape[-1:] != (n_volumes,):
            raise AntipodalError(
                f"The table has {n_volumes} volumes, so data must have shape "
                f"(..., {n_volumes}); got {array.shape}."
            )
        self.shape = array.shape[:-1]
        self._data = np.atleast_2d(array)
        self.n_voxels = self._data.size // n_volumes
        single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        self.dtype = np.dtype(np.float32 if single else np.float64)
        strides = np.abs(self._data.strides)
        self.order: Literal["C", "F"] = "F" if strides[0] < strides[-1] else "C"
        self.mask = None if mask is None else as_mask(self._on_grid(mask, "mask"))
        self.noise_map = None
        if noise_map is not None:
            self.noise_map = as_noise_map(self._on_grid(noise_map, "sigma"))

    def _on_grid(self, values: ArrayLike, name: str) -> np.ndarray:
        array = np.asarray(values)
        if array.shape != self.shape or array.dtype.kind not in "buif":
            raise AntipodalError(
                f"{name} must be real with the data's shape, {self.shape}; got "
                f"{array.dtype} with shape {array.shape}."
            )
        return array

    def blocks(
        self,
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None, np.ndarray | None]]:
        """Yield each run of voxels in memory order, with its data, mask and noise."""
        mask, noise = (
            None if a is None else np.ravel(a, self.order)
            for a in (self.mask, self.noise_map)
        )
        if self._data.flags[f"{self.order}_CONTIGUOUS"]:  # type: ignore[index]
            flat = self._data.reshape(-1, self._data.shape[-1], order=self.order)
            yield slice(None), flat.T, mask, noise
            return
        for start in range(0, self.n_voxels, BLOCK):
            at = slice(start, min(start + BLOCK, self.n_voxels))
            voxels = self._positions(np.arange(at.start, at.stop), self.order)
            yield (
                at,
                self._data[voxels].T,
                None if mask is None else mask[at],
                None if noise is None else noise[at],
            )

    def fetch(self, runs: list[range]) -> Iterator[Sample]:
        """Yield the voxels of each run, in Fortran order, for `draw_sample`."""
        for run in runs:
            voxels = self._positions(np.arange(run.start, run.stop, run.step), "F")
            mask, noise = (
                None if a is None else np.atleast_1d(a)[voxels]
                for a in (self.mask, self.noise_map)
            )
            yield Sample.of(self._data[voxels].T, mask, noise)

    def _positions(
        self, flat: np.ndarray, order: Literal["C", "F"]
    ) -> tuple[np.ndarray, ...]:
        return np.unravel_index(flat, self._data.shape[:-1], order=order)

    def reshape(self, values: np.ndarray) -> np.ndarray:
        """View values (voxels,) or (K, voxels) as (...) or (..., K)."""
        return values.T.reshape(self.shape + values.shape[:-1], order=self.order)
