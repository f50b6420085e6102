"""Serve an array in memory as `Voxels`, without copying it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from nibabel.orientations import io_orientation, ornt_transform
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.messages import AntipodalError, is_level
from dipy_antipodal.scan.noise import Sigma
from dipy_antipodal.scan.voxels import Block, as_mask, as_noise_map, voxel_sizes


class VoxelArray:
    """Data (..., volumes) with its mask and noise map, both (...).

    With a `spacing` it is an image, whose voxels are served in Fortran order.
    """

    def __init__(
        self,
        data: ArrayLike,
        n_volumes: int,
        mask: ArrayLike | None,
        noise_map: ArrayLike | None,
        spacing: tuple[float, ...] = (),
    ) -> None:
        array = np.asarray(data)
        if array.dtype.kind not in "buif":
            raise AntipodalError(
                "data must be real numbers, in an array or a nibabel image; got "
                f"{array.dtype}. If it is a file's name, open it with nibabel.load "
                "first."
            )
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
        self.n_volumes = n_volumes
        self.has_mask = mask is not None
        self.spacing = spacing
        self.is_brain = False
        self.noise_kept = 1.0
        self.is_interpolated = False
        strides = np.abs(self._data.strides)
        self.order: Literal["C", "F"] = "F"
        self.grid = self._data.shape[:-1]
        if not spacing and strides[0] >= strides[-1]:
            self.order = "C"
            self.grid = self.grid[::-1]
        self.is_contiguous = self._data.flags[f"{self.order}_CONTIGUOUS"]  # type: ignore[index]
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

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels in memory order, without a copy if possible."""
        if not self.is_contiguous:
            return self._gather(np.arange(start, stop), self.order)
        flat = self._data.reshape(-1, self._data.shape[-1], order=self.order)
        return Block(flat.T, *self._flat_maps).take(slice(start, stop))

    def pick(self, positions: np.ndarray) -> Block:
        """Return some voxels, counted in Fortran order."""
        return self._gather(positions, "F")

    def mask_image(self) -> np.ndarray:
        """Return the whole mask, (x, y, z)."""
        assert self.mask is not None
        return np.atleast_3d(self.mask)

    def maps(
        self, start: int, stop: int
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the mask and the sigma of a run of voxels."""
        mask, sigma = (a if a is None else a[start:stop] for a in self._flat_maps)
        return mask, sigma

    def volume(self, index: int) -> np.ndarray:
        """Return one whole volume, (x, y, z)."""
        return np.atleast_3d(self._data[..., index])

    @cached_property
    def _flat_maps(self) -> list[np.ndarray | None]:
        maps = (self.mask, self.noise_map)
        return [None if a is None else np.ravel(a, self.order) for a in maps]

    def _gather(self, flat: np.ndarray, order: Literal["C", "F"]) -> Block:
        voxels = np.unravel_index(flat, self._data.shape[:-1], order=order)
        mask = sigma = None
        if self.mask is not None:
            mask = np.atleast_1d(self.mask)[voxels]
        if self.noise_map is not None:
            sigma = np.atleast_1d(self.noise_map)[voxels]
        return Block(self._data[voxels].T, mask, sigma)

    def reshape(self, values: np.ndarray) -> np.ndarray:
        """View values (voxels,) or (K, voxels) as (...) or (..., K)."""
        return values.T.reshape(self.shape + values.shape[:-1], order=self.order)


def serve_array(
    data: Any,
    n_volumes: int,
    mask: Any,
    sigma: Any,
    is_image: bool,
    voxel_size: Sequence[float] | None,
) -> tuple[VoxelArray, Sigma]:
    """Check the arguments of a model's ``fit``, which may be arrays or images."""
    sigma = _on_grid_of(data, sigma, "sigma")
    mask = _on_grid_of(data, mask, "mask")
    noise_map = sigma if np.ndim(sigma) > 0 else None
    noise = Sigma.of(sigma) if noise_map is None else Sigma("map")
    spacing = _spacing_of(data, voxel_size) if is_image else ()
    return VoxelArray(_values_of(data), n_volumes, mask, noise_map, spacing), noise


def serve_image(
    image: Any, n_volumes: int, mask: Any, voxel_size: Sequence[float] | None
) -> VoxelArray:
    """Check the arguments of a function that takes only a whole slice or volume."""
    spacing_of_image(image, voxel_size)
    return serve_array(image, n_volumes, mask, None, True, voxel_size)[0]


def spacing_of_image(
    image: Any, voxel_size: Sequence[float] | None
) -> tuple[float, ...]:
    """Return the voxel sizes of a whole slice or volume, and refuse anything else."""
    if np.ndim(image) not in (3, 4):
        raise AntipodalError(
            "image must be a nibabel image or an array, of shape (x, y, z, n) or "
            f"(x, y, n); got {type(image).__name__} with shape {np.shape(image)}."
        )
    return _spacing_of(image, voxel_size)


def _values_of(data: Any) -> Any:
    """Return a nibabel image's array, and anything else as it is."""
    return np.asanyarray(data.dataobj) if isinstance(data, SpatialImage) else data


def _on_grid_of(data: Any, values: Any, name: str) -> Any:
    """Return `_values_of` a mask or a map. As an image, it must lie where `data` do."""
    affines = [getattr(image, "affine", None) for image in (values, data)]
    if all(affine is not None for affine in affines):
        turn = ornt_transform(
            io_orientation(values.affine), io_orientation(data.affine)
        )
        values = values.as_reoriented(turn)
        if not np.allclose(data.affine, values.affine, atol=0.01):
            raise AntipodalError(
                f"{name} has another affine than the data. Resample it to their grid."
            )
    return _values_of(values)


def _spacing_of(data: Any, voxel_size: Sequence[float] | None) -> tuple[float, ...]:
    """Return the voxel sizes of a slice (x, y, n) or a volume (x, y, z, n)."""
    shape = np.shape(data)
    if len(shape) not in (3, 4):
        raise AntipodalError(
            "spatial needs an image, of shape (x, y, z, n) or (x, y, n); got "
            f"{shape}. Pass the whole image with its mask, or leave spatial out."
        )
    n_axes = len(shape) - 1
    if voxel_size is None:
        affine = getattr(data, "affine", None)
        header = getattr(data, "header", None)
        return voxel_sizes(np.eye(4) if affine is None else affine, header)[:n_axes]
    sizes = np.ravel(voxel_size).tolist()
    if len(sizes) != n_axes or not all(is_level(s) and s > 0 for s in sizes):
        raise AntipodalError(
            f"voxel_size must be {n_axes} positive numbers; got {voxel_size!r}."
        )
    return tuple(map(float, sizes))


def pick_voxels(values: Any, index: Any, *last_axis: slice) -> Any:
    """Index an array of a fit by its voxels. Anything else is returned as it is."""
    if not isinstance(values, np.ndarray):
        return values
    if not isinstance(index, tuple):
        index = (index,)
    return np.asarray(values[index + last_axis])
