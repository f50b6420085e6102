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
from dipy_antipodal.workflows.resources import Budget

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
        budget: Budget,
        advance: Callable[[], object],
    ) -> None:
        self._pool, self._slab, self._n_voxels = pool, budget.slab, plan.scan.n_voxels
        self._mask = plan.mask and Reader(plan.mask, spool)
        self._noise = plan.noise_map and Reader(plan.noise_map, spool)
        designs = [shell.design for shell in plan.shells]
        wanted = np.concatenate(
            [designs[0].b0_volumes, *(d.shell.volumes for d in designs)]
        )
        helper = pool if budget.threads > 1 else None
        self._scan = Reader(plan.scan, spool, wanted.tolist(), helper, advance)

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
        # Freeing one large block teaches glibc to keep slab-sized ones for reuse,
        # where it would hand each back and have it zeroed again.
        np.empty(30_000_000, np.uint8)

        def task(start: int) -> T:
            return function(self.read(start, min(start + self._slab, self._n_voxels)))

        return self._pool.map(task, range(0, self._n_voxels, self._slab))

    def sample(self) -> Sample:
        """Draw the voxels to learn from."""

        def fetch(run: range) -> Sample:
            slab, at = self.read(run.start, run.stop), slice(None, None, run.step)
            mask, sigma = (a if a is None else a[at] for a in (slab.mask, slab.sigma))
            return Sample.of(slab.data[:, at], mask, sigma)

        return draw_sample(self._n_voxels, lambda runs: map(fetch, runs))
