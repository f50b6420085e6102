"""Read a scan in blocks of voxels, whether it is an array or a file."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dipy_antipodal.messages import AntipodalError

BLOCK = 2000
"""Voxels fitted at a time: few enough that the work stays in the CPU's cache."""

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""The built-in `map`, or a thread pool's. Results never depend on which."""

Conversion = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_MILLIMETRES = {1: 1000, 3: 0.001}  # in a metre and a micron, by their NIfTI codes
_SMALLEST_VOXEL = 0.01  # mm
_LARGEST_VOXEL = 50
_VALUES_IN_A_RUN = 1_000_000
_MOST_VOXELS_IN_A_RUN = 30_000

Box = tuple[range, range, range]
"""Part of a scan, along its slowest, middle and fastest axis: z, y and x."""


class Block(NamedTuple):
    """Some voxels of a scan."""

    data: np.ndarray  # (volumes, voxels), of any real dtype
    mask: np.ndarray | None  # (voxels,)
    sigma: np.ndarray | None  # (voxels,), from a noise map

    def take(self, at: slice | np.ndarray) -> "Block":
        """Return some of the voxels."""
        mask = None if self.mask is None else self.mask[at]
        sigma = None if self.sigma is None else self.sigma[at]
        return Block(self.data[:, at], mask, sigma)


class Voxels(Protocol):
    """A scan with its mask and noise map. Any part may be read, from any thread."""

    shape: tuple[int, ...]
    """The spatial shape, as `pick` counts it."""
    grid: tuple[int, ...]
    """The spatial shape in the order of storage, the fastest axis first."""
    spacing: tuple[float, ...]
    """The voxel sizes along the axes of `grid`. Empty unless it is an image."""
    n_volumes: int
    """How many values each voxel has."""
    has_mask: bool
    """Whether its blocks have a mask."""
    is_brain: bool
    """Whether that mask is the brain as it was found, and not a user's own."""
    dtype: np.dtype
    """The floating-point type to fit in."""
    noise_kept: float
    """The share of the noise's standard deviation that interpolation has left."""
    is_interpolated: bool
    """Whether a correction has interpolated it."""

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels, counted in the order of storage."""

    def pick(self, positions: np.ndarray) -> Block:
        """Return voxels to learn from, at rising `positions` in Fortran order."""

    def mask_image(self) -> np.ndarray:
        """Return the whole mask (x, y, z) of an image that has one."""

    def maps(
        self, start: int, stop: int
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return only the mask and the sigma of what `read` returns."""

    def volume(self, index: int) -> np.ndarray:
        """Return one whole volume (x, y, z) of an image. It must not be changed."""


class VoxelLayer:
    """Serves other `Voxels` as they are. A subclass changes what it has to."""

    def __init__(self, source: Voxels) -> None:
        self.source = source
        self.shape = source.shape
        self.grid = source.grid
        self.spacing = source.spacing
        self.n_volumes = source.n_volumes
        self.has_mask = source.has_mask
        self.is_brain = source.is_brain
        self.dtype = source.dtype
        self.noise_kept = source.noise_kept
        self.is_interpolated = source.is_interpolated

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels."""
        return self.source.read(start, stop)

    def pick(self, positions: np.ndarray) -> Block:
        """Return some voxels to learn from."""
        return self.source.pick(positions)

    def mask_image(self) -> np.ndarray:
        """Return the whole mask."""
        return self.source.mask_image()

    def maps(
        self, start: int, stop: int
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the mask and the sigma of a run of voxels."""
        return self.source.maps(start, stop)

    def volume(self, index: int) -> np.ndarray:
        """Return one whole volume."""
        return self.source.volume(index)


class ConvertedVoxels(VoxelLayer):
    """An image whose values are each changed by a function, in floating point.

    `convert` takes values (volumes, voxels), the numbers of those volumes, and the
    positions of those voxels. It returns a new array.
    """

    def __init__(self, source: Voxels, convert: Conversion) -> None:
        super().__init__(source)
        self._convert = convert

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels."""
        return self._converted(self.source.read(start, stop), np.arange(start, stop))

    def pick(self, positions: np.ndarray) -> Block:
        """Return some voxels to learn from."""
        return self._converted(self.source.pick(positions), positions)

    def volume(self, index: int) -> np.ndarray:
        """Return one whole volume."""
        image = self.source.volume(index)
        values = image.astype(self.dtype).reshape(1, -1, order="F")
        values = self._convert(values, np.array([index]), np.arange(image.size))
        return values.astype(self.dtype, copy=False).reshape(image.shape, order="F")

    def _converted(self, block: Block, positions: np.ndarray) -> Block:
        values = block.data.astype(self.dtype, copy=False)
        values = self._convert(values, np.arange(self.n_volumes), positions)
        return block._replace(data=values.astype(self.dtype, copy=False))


class MaskedVoxels(VoxelLayer):
    """An image with a mask (x, y, z) in place of any that it had."""

    def __init__(self, source: Voxels, mask: np.ndarray, is_brain: bool) -> None:
        super().__init__(source)
        self.is_brain = is_brain
        self.has_mask = True
        self._mask = np.asfortranarray(mask)

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels."""
        mask = self._mask.ravel("F")[start:stop]
        return self.source.read(start, stop)._replace(mask=mask)

    def pick(self, positions: np.ndarray) -> Block:
        """Return some voxels to learn from."""
        mask = self._mask.ravel("F")[positions]
        return self.source.pick(positions)._replace(mask=mask)

    def mask_image(self) -> np.ndarray:
        """Return the whole mask."""
        return self._mask

    def maps(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the mask and the sigma of a run of voxels."""
        return self._mask.ravel("F")[start:stop], self.source.maps(start, stop)[1]


class Slab:
    """The voxels from `start` to `stop`, which several estimators may have to fit."""

    def __init__(self, voxels: Voxels, start: int, stop: int) -> None:
        self.voxels = voxels
        self.start = start
        self.stop = stop
        self._block: Block | None = None
        self._shared: dict[object, Any] = {}

    def __len__(self) -> int:
        return self.stop - self.start

    def read(self) -> Block:
        """Return the voxels. They are read only once."""
        if self._block is None:
            self._block = self.voxels.read(self.start, self.stop)
        return self._block

    def once(self, work: Callable[..., Any], *arguments: object) -> Any:
        """Return ``work(slab, *arguments)``, which several outputs may ask for."""
        if work not in self._shared:
            self._shared[work] = work(self, *arguments)
        return self._shared[work]


def pick_by_reading(voxels: Voxels, positions: np.ndarray) -> Block:
    """Pick voxels of an image that is stored in Fortran order, from one run of it."""
    start, last = positions[[0, -1]].tolist() if len(positions) else (0, 0)
    return voxels.read(start, last + 1).take(positions - start)


def slabs_of(voxels: Voxels, size: int) -> Iterator[Slab]:
    """Cut a scan into slabs of so many voxels. None is read until it is used."""
    n_voxels = math.prod(voxels.grid)
    for start in range(0, n_voxels, size):
        yield Slab(voxels, start, min(start + size, n_voxels))


def runs_of(voxels: Voxels) -> list[range]:
    """Cut a scan into runs of voxels that are small enough to read at a time."""
    n_voxels = math.prod(voxels.grid)
    length = min(_VALUES_IN_A_RUN // voxels.n_volumes, _MOST_VOXELS_IN_A_RUN)
    return [range(at, min(at + length, n_voxels)) for at in range(0, n_voxels, length)]


def spacing_of(voxels: Voxels) -> np.ndarray:
    """Return the size of a voxel (3,). Without a third, the first is repeated."""
    return np.resize(voxels.spacing or (1.0,), 3)


def box_around(box: Box, margin: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return the positions (z, y, x) of the voxels in a box or within `margin` of it.

    `shape` is the scan's, in the order of a `Box`.
    """
    sides = (
        range(max(side.start - margin, 0), min(side.stop + margin, size))
        for side, size in zip(box, shape, strict=True)
    )
    return np.ravel_multi_index(np.ix_(*sides), shape)


def read_planes(
    read: Callable[[int, int], Block], positions: np.ndarray
) -> Iterator[Block]:
    """Yield the voxels at `positions` (z, y, x), a plane at a time."""
    for plane in positions:
        first = int(plane[0, 0])
        block = read(first, int(plane[-1, -1]) + 1)
        has_whole_rows = block.data.shape[1] == plane.size
        yield block if has_whole_rows else block.take(plane.ravel() - first)


def position_along(axis: int, voxels: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return where `voxels`, counted in the order of storage, lie along an axis."""
    return voxels // math.prod(grid[:axis]) % grid[axis]


def nonzero(data: np.ndarray) -> np.ndarray:
    """Tell which voxels of data (volumes, voxels) hold anything but zeros."""
    if data.itemsize > 8:
        return np.count_nonzero(data, axis=0) > 0
    # Twice as fast as comparing floats. The shift drops the sign of a negative zero.
    unsigned = f"{data.dtype.str[0]}u{data.itemsize}"
    bits = np.bitwise_or.reduce(data.view(unsigned), axis=0)
    if data.dtype.kind == "f":
        bits = bits << 1
    return bits != 0


def voxel_sizes(affine: np.ndarray, header: Any = None) -> tuple[float, ...]:
    """Return the lengths of an affine's three axes in mm, or ones if any is unusable.

    A NIfTI `header` says what the affine's unit is.
    """
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    if not (np.isfinite(lengths).all() and lengths.all()):
        return (1.0, 1.0, 1.0)
    code = int(header["xyzt_units"]) % 8 if hasattr(header, "get_xyzt_units") else 0
    converted = lengths * _MILLIMETRES.get(code, 1)
    # A header with a unit that no scan can have was mislabelled.
    is_possible = converted.min() > _SMALLEST_VOXEL and converted.max() < _LARGEST_VOXEL
    return tuple((converted if is_possible else lengths).tolist())


def as_mask(values: np.ndarray) -> np.ndarray:
    """Return True where `values` is neither zero nor NaN."""
    return (values > 0) | (values < 0)


def as_noise_map(values: np.ndarray, name: str = "The noise map") -> np.ndarray:
    """Check a noise map. Denoisers leave 0 or NaN outside their mask: both are 0."""
    noise = np.where(np.isfinite(values), values, 0).astype(float)
    if (noise < 0).any():
        raise AntipodalError(
            f"{name} holds negative values, such as {noise.min():g}. A noise map must "
            "hold the noise's standard deviation in each voxel."
        )
    return noise
