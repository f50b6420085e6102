"""A scan on disk with its mask and noise map, served in slabs on threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple, TypeVar

import numpy as np

from dipy_antipodal.io.reader import Reader
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.reconst.arrays import as_mask, as_noise_map
from dipy_antipodal.reconst.sampling import Sample, draw_sample
from dipy_antipodal.workflows.plan import Plan

T = TypeVar("T")


class Slab(NamedTuple):
    """A run of voxels in the file's order."""

    start: int
    data: np.ndarray  # (volumes, voxels)
    mask: np.ndarray | None  # (voxels,)
    sigma: np.ndarray | None  # (voxels,)


class Source:
    """The inputs of a plan. `advance` is called for each volume unpacked."""

    def __init__(
        self,
        plan: Plan,
        spool: Spool,
        pool: Executor,
        slab: int,
        advance: Callable[[], object],
    ) -> None:
        self._pool, self._slab, self._n_voxels = pool, slab, plan.scan.n_voxels
        self._mask = plan.mask and Reader(plan.mask, spool)
        self._noise = plan.noise_map and Reader(plan.noise_map, spool)
        designs = [shell.design for shell in plan.shells]
        wanted = np.concatenate(
            [designs[0].b0_volumes, *(d.shell.volumes for d in designs)]
        )
        self._scan = Reader(plan.scan, spool, wanted.tolist(), advance)

    def read(self, start: int, stop: int) -> Slab:
        """Return the voxels from `start` to `stop`."""
        mask = sigma = None
        if self._mask:
            mask = as_mask(self._mask.read(start, stop)[0])
        if self._noise:
            name = str(self._noise.image.path)
            sigma = as_noise_map(self._noise.read(start, stop)[0], name)
        return Slab(start, self._scan.read(start, stop), mask, sigma)

    def map(self, function: Callable[[Slab], T]) -> Iterator[T]:
        """Apply `function` to every slab, and yield the results in order."""

        def task(start: int) -> T:
            return function(self.read(start, min(start + self._slab, self._n_voxels)))

        return self._pool.map(task, range(0, self._n_voxels, self._slab))

    def sample(self) -> Sample:
        """Draw the voxels to learn from."""

        def every(stride: int) -> list[Sample]:
            def thin(slab: Slab) -> Sample:
                at = slice(-slab.start % stride, None, stride)
                mask, sigma = (
                    a if a is None else a[at] for a in (slab.mask, slab.sigma)
                )
                return Sample.of(slab.data[:, at], mask, sigma)

            return list(self.map(thin))

        return draw_sample(self._n_voxels, every)
