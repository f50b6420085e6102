"""Advisory locks, which the system releases even when their owner is killed.

Where the system or the file system has none, work goes on without them.
"""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_ABANDONED_SECONDS = 24 * 3600


def lock(descriptor: int, *, wait: bool = True) -> bool:
    """Lock an open file until it is closed. Return False if locks do not work here.

    Without `wait`, raise BlockingIOError if someone else has the lock.
    """
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def is_abandoned(path: Path) -> bool:
    """Tell whether the owner of a lock file has ended. If in doubt, it has not."""
    try:
        with path.open("r+b") as file:
            age = time.time() - path.stat().st_mtime
            return lock(file.fileno(), wait=False) or age > _ABANDONED_SECONDS
    except OSError:
        return False


@contextmanager
def folders_locked(folders: Iterable[Path]) -> Iterator[None]:
    """Make other runs wait before they rename anything in these folders."""
    with ExitStack() as stack:
        # Each once, and in an order that all runs agree on, so that none deadlocks.
        for folder in sorted(set(map(os.path.realpath, folders))):
            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                lock(descriptor)
        yield
