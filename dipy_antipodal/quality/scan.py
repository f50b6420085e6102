"""A scan as the checks see it: its shells, its tissue, and its voxels in runs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.sampling import Sample, draw_sample, foreground
from dipy_antipodal.reconst.voxels import Block, Voxels

Result = TypeVar("Result")
Mapper = Callable[[Callable[[int], Any], range], Iterator[Any]]
"""The built-in `map`, or a thread pool's."""

_VALUES_IN_A_RUN = 1_000_000
_MOST_VOXELS_IN_A_RUN = 30_000
# Of the typical tissue's brightness. Air is darker, even at a b0 SNR of 6.
_DARKEST_TISSUE = 0.3


@dataclass(frozen=True)
class Scan:
    """What the checks read. Axes are those of storage, the fastest first.

    Attributes
    ----------
    voxels : Voxels
        The data, on a grid of three axes.
    designs : list of Design
        One for each shell to check, at the shell's default order.
    sample : Sample
        An even sample of its voxels.
    threshold : float
        The brightness above which a voxel is taken for tissue.
    mapper : callable
        Applies a function to the start of every run, and yields results in order.
    """

    voxels: Voxels
    designs: list[Design]
    sample: Sample
    threshold: float
    mapper: Mapper = map

    @classmethod
    def of(
        cls,
        voxels: Voxels,
        table: Table,
        shells: list[Shell],
        mapper: Mapper = map,
    ) -> Self:
        """Find the brightness of tissue from a sample of `voxels`."""
        designs = [Design(table, shell, None) for shell in shells]
        largest = max(designs, key=lambda design: len(design.shell.volumes))
        sample = draw_sample(voxels)
        tissue = foreground(largest, sample)
        brightness = _brightness(tissue.data, designs)
        typical = float(np.median(brightness)) if len(tissue) else 0.0
        return cls(voxels, designs, sample, max(_DARKEST_TISSUE * typical, 0), mapper)

    @property
    def spacing(self) -> np.ndarray:
        """The size of a voxel, (3,)."""
        return np.array(self.voxels.spacing)

    @property
    def b0_volumes(self) -> np.ndarray:
        """The positions of the b0s in the scan."""
        return self.designs[0].b0_volumes

    @property
    def n_volumes(self) -> int:
        """The volumes in the scan, also those that are not checked."""
        return len(self.voxels.read(0, 1).data)

    @property
    def run_length(self) -> int:
        """How many voxels to read at a time."""
        return min(_VALUES_IN_A_RUN // self.n_volumes, _MOST_VOXELS_IN_A_RUN)

    def is_tissue(self, block: Block) -> np.ndarray:
        """Tell which voxels are bright enough to check, and inside any mask."""
        with np.errstate(all="ignore"):
            bright = _brightness(block.data, self.designs) > self.threshold
        return bright if block.mask is None else bright & block.mask

    def map_runs(self, work: Callable[[int, Block], Result]) -> Iterator[Result]:
        """Read the scan a run at a time, and yield ``work(start, block)`` of each."""
        n_voxels, length = math.prod(self.voxels.grid), self.run_length

        def read_and_work(start: int) -> Result:
            return work(start, self.voxels.read(start, min(start + length, n_voxels)))

        return self.mapper(read_and_work, range(0, n_voxels, length))


def _brightness(data: np.ndarray, designs: list[Design]) -> np.ndarray:
    """Return the mean b0 of data (volumes, voxels), or else the lowest shell's mean."""
    b0s = designs[0].b0_volumes
    return data[b0s if len(b0s) else designs[0].shell.volumes].mean(axis=0)


def position_along(axis: int, voxels: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return where `voxels`, counted in the order of storage, lie along an axis."""
    return voxels // math.prod(grid[:axis]) % grid[axis]
