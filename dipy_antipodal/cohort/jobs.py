"""Run plans in local processes, for ``--jobs``.

The processes are loky's, which do not make the caller's script guard its main block.
Its pool is not used: that fails as a whole if one worker is killed, and hangs where it
finds neither psutil nor ``pgrep``.
"""

import os
import signal
import threading
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from loky.backend import get_context

from dipy_antipodal.io.staging import recover
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.pipeline.ledger import Outcome
from dipy_antipodal.pipeline.run import execute
from dipy_antipodal.pipeline.workspace import Supervisor

_LOST = (
    "Its process ended early. If the system killed it for lack of memory, lower --jobs "
    "or --max_memory."
)


class _Parent(Supervisor):
    """The process that started a worker, which holds the far end of `lifeline`."""

    def __init__(self, lifeline: Connection) -> None:
        self._lifeline = lifeline

    def check(self, timeout: float | None = 0) -> None:
        """End this worker if its parent has ended. The next run clears up."""
        with suppress(OSError):  # as a closed pipe shows itself on Windows
            if not self._lifeline.poll(timeout):
                return
        os._exit(1)


def _serve(plans: Connection, lifeline: Connection, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    parent = _Parent(lifeline)
    # It keeps watch also while the worker is deep in a slab.
    threading.Thread(target=parent.check, args=(None,), daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            plans.send(execute(plans.recv(), threads, parent))


class _Worker:
    """A process that fits one scan after another."""

    def __init__(self, threads: int) -> None:
        context = get_context("loky")
        self.pipe, theirs = context.Pipe()
        lifeline, self._lifeline = context.Pipe(duplex=False)
        self._process = context.Process(target=_serve, args=(theirs, lifeline, threads))
        self._process.start()
        theirs.close()
        lifeline.close()

    def kill(self) -> None:
        """End it at once, and wait until it has."""
        if self._process.is_alive():
            os.kill(self._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        self._process.join()
        self.pipe.close()
        self._lifeline.close()


def run_in_processes(
    plans: list[Plan], jobs: int, threads: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Fit `jobs` scans at a time, each with `threads` threads."""
    waiting = deque(range(len(plans)))
    idle: list[_Worker] = []
    busy: dict[Any, tuple[int, _Worker]] = {}  # by the worker's pipe

    def abandon(number: int, worker: _Worker) -> None:
        worker.kill()
        recover(plans[number].paths())

    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                number = waiting.popleft()
                worker = idle.pop() if idle else _Worker(threads)
                busy[worker.pipe] = number, worker
                with suppress(OSError):  # it has died, which reading will show
                    worker.pipe.send(plans[number])
            for pipe in wait(list(busy)):
                number, worker = busy[pipe]
                try:
                    outcome = worker.pipe.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    abandon(number, worker)
                    outcome = Outcome([], _LOST)
                del busy[pipe]
                yield number, outcome
    finally:
        for number, worker in busy.values():
            abandon(number, worker)
        for worker in idle:
            worker.kill()
