"""Read the voxels that are to be fitted, with a halo of neighbours if one is needed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dipy_antipodal.reconst.estimators.joint.neighbours import (
    REACH,
    TILE,
    Neighbourhood,
)
from dipy_antipodal.reconst.voxels import Block, Voxels

Box = tuple[range, range, range]
"""Part of a scan, along its slowest, middle and fastest axis: z, y and x."""

STRIP_VALUES = 2_500_000
"""About how many values of the scan are held at a time, halo included."""

_LARGEST = 1e8  # in the prior's unit. The squares of more would overflow float32.


class Region(NamedTuple):
    """Voxels that can be fitted: inside the mask, not empty, and finite."""

    data: np.ndarray  # (volumes, voxels), in the prior's unit
    neighbourhood: Neighbourhood | None = None  # without one, all voxels are wanted


class Part(NamedTuple):
    """A region, and where it came from."""

    region: Region
    positions: np.ndarray  # (voxels,), in the scan's order of storage
    sigma: np.ndarray | None  # (voxels,), from a noise map
    faulty: np.ndarray  # the positions of wanted voxels with NaN or infinity
    blank: np.ndarray  # the positions of wanted voxels that hold only zeros


class RegionReader:
    """Reads the `volumes` of a scan that an estimator uses, in units of `unit`."""

    def __init__(self, voxels: Voxels, volumes: np.ndarray, unit: float) -> None:
        self._voxels, self._volumes, self._unit = voxels, np.sort(volumes), unit
        self.shape = (*voxels.grid, 1, 1)[2::-1]

    def run(self, start: int, stop: int) -> Part:
        """Read a run of voxels, without neighbours."""
        block, positions = self._voxels.read(start, stop), np.arange(start, stop)
        live, faulty, blank = self._sort_out(block)
        data, sigma = self._scaled(block, live)
        return Part(
            Region(data), positions[live], sigma, positions[faulty], positions[blank]
        )

    def strips(self, start: int, stop: int) -> Iterator[Part]:
        """Read a run of voxels with their neighbours, a strip of rows at a time."""
        _, height, width = self.shape
        planes = range(start // (height * width), (stop - 1) // (height * width) + 1)
        for z in range(planes.start, planes.stop, 2 * TILE):
            depth = range(z, min(z + 2 * TILE, planes.stop))
            per_row = (len(depth) + 2 * REACH) * width * len(self._volumes)
            rows = max(STRIP_VALUES // per_row // TILE - 1, 2) * TILE
            for y in range(0, height, rows):
                box = (depth, range(y, min(y + rows, height)), range(width))
                yield self.box(box, range(start, stop))

    def box(self, box: Box, run: range | None = None) -> Part:
        """Read a box with its halo. Voxels in both the box and `run` are wanted."""
        _, height, width = self.shape
        zs, ys, xs = (
            np.arange(max(side.start - REACH, 0), min(side.stop + REACH, size))
            for side, size in zip(box, self.shape, strict=True)
        )
        positions = (zs[:, None, None] * height + ys[:, None]) * width + xs
        in_z, in_y, in_x = (
            (at >= side.start) & (at < side.stop)
            for at, side in zip((zs, ys, xs), box, strict=True)
        )
        wanted = in_z[:, None, None] & in_y[:, None] & in_x
        if run is not None:
            wanted &= (positions >= run.start) & (positions < run.stop)
        live, faulty, blank = np.zeros((3, *positions.shape), bool)
        planes = []
        for z, plane in enumerate(positions):
            first = int(plane[0, 0])
            block = self._voxels.read(first, int(plane[-1, -1]) + 1)
            if len(xs) < width:
                block = block.take(plane.ravel() - first)
            live[z].flat, faulty[z].flat, blank[z].flat = self._sort_out(block)
            planes.append(self._scaled(block, live[z].ravel()))
        data, maps = zip(*planes, strict=True)
        skipped = positions[faulty & wanted], positions[blank & wanted]
        if not (wanted & live).any():
            return Part(
                Region(data[0][:, :0]), positions[wanted & live], None, *skipped
            )
        spacing = (*self._voxels.spacing, 1.0, 1.0)[2::-1]
        region = Region(np.hstack(data), Neighbourhood(live, wanted & live, spacing))
        sigma = None if maps[0] is None else np.hstack(maps)
        return Part(region, positions[live], sigma, *skipped)

    def _sort_out(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tell which voxels can be fitted, which hold NaN or infinity, and which 0."""
        data = block.data
        if block.mask is not None and not block.mask.any():
            return block.mask, block.mask, block.mask
        if len(self._volumes) < len(data):
            data = data[self._volumes]
        high, low = data.max(axis=0).astype(float), data.min(axis=0).astype(float)
        largest = np.maximum(high, -low)
        inside = np.ones(len(largest), bool) if block.mask is None else block.mask
        sound, blank = largest < _LARGEST * self._unit, largest == 0
        return inside & sound & ~blank, inside & ~sound, inside & blank

    def _scaled(
        self, block: Block, live: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        data = block.data.compress(live, axis=1).astype(self._voxels.dtype, copy=False)
        data *= 1 / self._unit
        return data, None if block.sigma is None else block.sigma[live]
