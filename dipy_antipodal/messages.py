"""The package's errors, its warning, signals, and how messages reach the user."""

import logging
import math
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from numbers import Integral, Real
from types import FrameType
from typing import Any

logger = logging.getLogger("dipy_antipodal")

Message = tuple[int, str]
"""A logging level and a line of text."""

# A context variable, because warnings.catch_warnings is not safe on the threads
# of a Dask worker.
_collected: ContextVar[list[Message] | None] = ContextVar("messages", default=None)

_received: list[int] = []


class AntipodalError(ValueError):
    """An input or an option is wrong. The message says what to change."""

    exit_code = 1


class UsageError(AntipodalError):
    """The options are wrong, whatever the files hold."""

    exit_code = 2


class BatchError(AntipodalError):
    """Some scans of a cohort failed. The others have their results."""

    exit_code = 3


class AntipodalWarning(UserWarning):
    """A result was made, but something about it deserves a look."""


def warn(text: str) -> None:
    """Raise an `AntipodalWarning`, or keep it if messages are being collected."""
    if (messages := _collected.get()) is not None:
        messages.append((logging.WARNING, text))
        return
    # Blame the first caller outside this package.
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("dipy_antipodal."):
        frame = frame.f_back
        level += 1
    warnings.warn(text, AntipodalWarning, stacklevel=level)


def warn_once(text: str) -> None:
    """Do as `warn`, unless the same warning has been collected already."""
    if (logging.WARNING, text) not in (_collected.get() or ()):
        warn(text)


def inform(text: str) -> None:
    """Log a line, or keep it if messages are being collected."""
    if (messages := _collected.get()) is not None:
        messages.append((logging.INFO, text))
    else:
        logger.info(text)


@contextmanager
def collect() -> Iterator[list[Message]]:
    """Gather all that `warn` and `inform` are told, in place of showing it."""
    messages: list[Message] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def share_messages() -> Callable[[], object]:
    """Return what a helper thread calls, so that its messages go where ours do."""
    return partial(_collected.set, _collected.get())


def replay(messages: list[Message], prefix: str = "") -> None:
    """Send collected messages to the log."""
    for level, text in messages:
        logger.log(level, "%s%s", prefix, text)


def listed(items: Iterable[object], separator: str = ", ", most: int = 10) -> str:
    """Join items for a message, and cut a long list short.

    >>> listed(range(4), most=3)
    '0, 1, 2, ...'
    """
    words = list(map(str, items))
    if len(words) > most:
        words = [*words[:most], "..."]
    return separator.join(words)


def plural(noun: str, count: int) -> str:
    """Return a regular noun in the form that goes with `count`.

    >>> plural("row", 1), plural("row", 3)
    ('row', 'rows')
    """
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Put a number before a regular noun.

    >>> counted(3, "row")
    '3 rows'
    """
    return f"{count} {plural(noun, count)}"


def named(noun: str, numbers: Collection[int]) -> str:
    """Put a regular noun before the numbers of some things.

    >>> named("slice", [7, 3])
    'slices 3, 7'
    """
    return f"{plural(noun, len(numbers))} {listed(sorted(numbers))}"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option whose value is not one of `choices`."""
    is_plain = isinstance(value, str | Integral) and not isinstance(value, bool)
    if not is_plain or value not in choices:
        raise AntipodalError(
            f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}."
        )


def is_level(value: object) -> bool:
    """Tell whether `value` is a finite number from 0."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and 0 <= value < math.inf  # type: ignore[operator]


def reads_as_number(text: str) -> bool:
    """Tell whether some text is a number, of any sign."""
    try:
        float(text)
    except ValueError:
        return False
    return True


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
