"""Run plans in local processes, for ``--jobs``.

The pool is loky's, which does not make the caller's script guard its main block.
"""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from loky import ProcessPoolExecutor

from dipy_antipodal.io.staging import recover
from dipy_antipodal.pipeline.execute import Outcome, Supervisor, execute
from dipy_antipodal.pipeline.plan import Plan

_WATCH_SECONDS = 0.05


class _Parent(Supervisor):
    """The process that started a worker. The worker does not outlive it."""

    def __init__(self) -> None:
        self._pid = os.getpid()

    def check(self) -> None:
        """End this worker if its parent was killed. The next run clears up."""
        if os.getppid() != self._pid:
            os._exit(1)

    def watch(self) -> None:
        """Keep checking, also while the worker is idle or deep in a slab."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent

        def keep_checking() -> None:
            while True:
                self.check()
                time.sleep(_WATCH_SECONDS)

        threading.Thread(target=keep_checking, daemon=True).start()


def run_in_processes(
    plans: list[Plan], jobs: int, threads: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Fit `jobs` scans at a time, each with `threads` threads."""
    parent, waiting = _Parent(), deque(range(len(plans)))
    # A pool for each job, since a pool fails as a whole if one worker is killed.
    idle: list[ProcessPoolExecutor] = []
    busy: dict[Future[Outcome], tuple[int, ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                if not idle:
                    idle.append(ProcessPoolExecutor(1, initializer=parent.watch))
                index = waiting.popleft()
                future = idle[-1].submit(execute, plans[index], threads, parent)
                busy[future] = index, idle.pop()
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                index, pool = busy.pop(future)
                if future.exception() is None:
                    idle.append(pool)
                    yield index, future.result()
                else:
                    _abandon(pool, plans[index])
                    yield index, Outcome([], _why_lost(future.exception()))
    finally:
        for index, pool in busy.values():
            _abandon(pool, plans[index])
        for pool in idle:
            pool.shutdown(kill_workers=True)


def _abandon(pool: ProcessPoolExecutor, plan: Plan) -> None:
    pool.shutdown(kill_workers=True)
    recover(plan.paths())


def _why_lost(error: BaseException | None) -> str:
    return (
        f"Its process ended early ({type(error).__name__}). If the system killed it "
        "for lack of memory, lower --jobs or --max_memory."
    )
