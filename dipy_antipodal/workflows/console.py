"""What the console scripts share: logging, signals and exit codes. No numpy here."""

import fnmatch
import gc
import importlib.util
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dipy_antipodal.messages import AntipodalError, logger

_DATA_ENDINGS = (
    *(".nii", ".gz", ".bval", ".bvec", ".bvals", ".bvecs", ".b", ".json", ".pam5"),
    *(".html", ".htm", ".png", ".svg", ".pdf", ".dvs", ".dat", "_input.txt"),
)
_received: list[int] = []


class UsageError(AntipodalError):
    """The options are wrong, whatever the files hold."""


class BatchError(AntipodalError):
    """Some scans of a cohort failed. The others have their results."""


class Stopped(KeyboardInterrupt):
    """A signal asked the program to end."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


def exit_code(error: Exception) -> int:
    """Return the documented exit code for an error."""
    return {UsageError: 2, BatchError: 3}.get(type(error), 1)  # type: ignore[arg-type]


def limit_blas() -> None:
    """Keep BLAS from starting threads that would only spin: we bring our own."""
    if "numpy" not in sys.modules:
        for library in ("OPENBLAS_NUM", "MKL_NUM", "OMP_NUM", "VECLIB_MAXIMUM"):
            os.environ[f"{library}_THREADS"] = "1"


@contextmanager
def quick_imports() -> Iterator[None]:
    """Shorten a fresh process's start-up, which is two fifths of a whole-brain fit."""
    fresh = "numpy" not in sys.modules and gc.isenabled()
    if fresh:
        gc.disable()  # modules are not garbage
        _defer("urllib.request")  # nibabel's, for URLs; it brings ssl and email
    try:
        yield
    finally:
        if fresh:
            gc.freeze()
            gc.enable()


def _defer(name: str) -> None:
    """Make a submodule load when it is first used, not when it is imported."""
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        package, _, child = name.rpartition(".")
        setattr(sys.modules[package], child, module)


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


@contextmanager
def console_logging(level: str) -> Iterator[None]:
    """Send progress to stdout, and warnings and errors to stderr."""
    before = (logger.handlers, logger.level, logger.propagate)
    out, err = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    out.addFilter(lambda record: record.levelno < logging.WARNING)
    err.setLevel(logging.WARNING)
    for handler in (out, err):
        handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    logger.handlers, logger.propagate = [out, err], False
    logger.setLevel(level)
    try:
        yield
    finally:
        for added in logger.handlers:
            added.close()
        logger.handlers, logger.propagate = before[0], before[2]
        logger.setLevel(before[1])


def add_log_file(name: str, arguments: list[str]) -> None:
    """Append the log to a file too, unless that could be an input or an output."""
    real = os.path.realpath(name)
    named = any(
        fnmatch.fnmatch(real, os.path.realpath(argument))
        or real == os.path.realpath(argument)
        for argument in arguments
    )
    if named or real.lower().endswith(_DATA_ENDINGS):
        raise UsageError(f"--log_file {name} could be a data file. Use a .log name.")
    try:
        os.makedirs(os.path.dirname(real), exist_ok=True)
        handler = logging.FileHandler(name, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise AntipodalError(f"Cannot write {name}: {error.strerror}.") from None
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))
    logger.addHandler(handler)
