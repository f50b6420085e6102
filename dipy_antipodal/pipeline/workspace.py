"""The threads, the memory and the progress bar with which one scan is fitted."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.corrections.sequence import run_steps
from dipy_antipodal.corrections.state import State
from dipy_antipodal.declarations import ONE_BLAS_THREAD
from dipy_antipodal.inputs.loader import LoadedScan
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.io.streams import VoxelFile
from dipy_antipodal.messages import raise_if_stopped, share_messages
from dipy_antipodal.pipeline.budget import Budget
from dipy_antipodal.scan.scan import Scan

_ITEMS_AT_A_TIME = 16


class Supervisor:
    """Whoever is waiting for a fit. Either method may raise to abandon it."""

    def check(self) -> None:
        """Look for a reason to stop. This is called often, so it must be quick."""
        raise_if_stopped()

    def confirm(self) -> None:
        """Make sure, just before the commit, that the result is still wanted."""
        self.check()


class Workspace(ExitStack):
    """Holds what a fit needs until its ``with`` block ends.

    Parameters
    ----------
    budget : Budget
        The threads and the memory that may be used.
    folder : Path
        Where a scratch file may go.
    supervisor : Supervisor, optional
        Is asked, as the work goes on, whether to stop.
    """

    def __init__(
        self, budget: Budget, folder: Path, supervisor: Supervisor | None = None
    ) -> None:
        super().__init__()
        self.budget = budget
        self._supervisor = supervisor or Supervisor()
        self._bar: Any = None
        # Each thread takes a slab from start to end, so BLAS gets one apiece.
        if not os.environ.items() >= ONE_BLAS_THREAD.items():
            from threadpoolctl import threadpool_limits

            self.enter_context(threadpool_limits(1))
        self.spool = self.enter_context(Spool(budget.spool, folder))
        # Files are closed only once the threads have stopped writing to them.
        self.open_files = self.enter_context(ExitStack())
        self.pool = ThreadPoolExecutor(budget.threads, initializer=share_messages())
        self.callback(self.pool.shutdown, cancel_futures=True)

    def show_progress(self, name: str, steps: int) -> None:
        """Draw a bar, which is full after so many calls of `advance`."""
        from tqdm import tqdm

        bar = tqdm(total=steps, desc=name, leave=False, bar_format="{l_bar}{bar}|")
        self._bar = self.enter_context(bar)

    def advance(self) -> None:
        """Note that a step has been done, and look for a reason to stop."""
        self._supervisor.check()
        if self._bar is not None:
            self._bar.update()

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Do as the built-in `map` does, on all threads."""
        # In batches, so that results cannot pile up faster than they are taken.
        for first in range(0, len(items), _ITEMS_AT_A_TIME):
            self._supervisor.check()
            yield from self.pool.map(work, items[first : first + _ITEMS_AT_A_TIME])

    def start(self, scan: Scan, loaded: LoadedScan) -> State:
        """Return the state with which a scan enters the steps."""
        return State(scan, loaded.acquisition, loaded.request, self.spool, self.advance)

    def read(
        self, loaded: LoadedScan, volumes: list[int], noise_map: Image | None = None
    ) -> VoxelFile:
        """Open some volumes of a scan, and unpack them if they are compressed."""
        helper = self.pool if self.budget.threads > 1 else None
        return VoxelFile(
            loaded.image,
            loaded.mask,
            noise_map,
            self.spool,
            volumes,
            helper,
            self.advance,
        )

    def correct(self, loaded: LoadedScan) -> State:
        """Take a scan that is not to be fitted through its steps."""
        table = loaded.table
        voxels = self.read(loaded, table.volumes.tolist())
        scan = Scan.of_shells(voxels, table, find_shells(table), self.map)
        return run_steps(self.start(scan, loaded))
