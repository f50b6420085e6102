"""Turn signals into an exception, so that clean-up runs."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received: list[int] = []


class Stopped(KeyboardInterrupt):
    """A signal asked the program to end."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


@contextmanager
def stoppable() -> Iterator[None]:
    """Raise `Stopped` on Ctrl-C, SIGTERM or SIGHUP, so that clean-up runs."""
    previous: dict[int, Any] = {}

    def stop(number: int, _: object) -> None:
        for other in previous:  # a second signal must not cut the clean-up short
            signal.signal(other, signal.SIG_IGN)
        _received.append(number)
        raise_if_stopped()

    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
                previous[number] = signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _received.clear()


def raise_if_stopped() -> None:
    """Raise `Stopped` again: the first is lost if it lands in a finaliser."""
    if _received:
        raise Stopped(_received[0])
