"""The console entry points.

They call the same functions as the Workflow classes, but leave out DIPY's
``run_flow``: it is slow to import, ignores --log_level and reports DIPY's version.
Nothing here may import numpy, since BLAS has to be set up first.
"""

import fnmatch
import gc
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from dipy_antipodal.declarations import ONE_BLAS_THREAD
from dipy_antipodal.messages import (
    AntipodalError,
    Stopped,
    UsageError,
    logger,
    stoppable,
)
from dipy_antipodal.workflows.parsers import Parser

_DATA_ENDINGS = (
    ".nii",
    ".gz",
    ".bval",
    ".bvec",
    ".bvals",
    ".bvecs",
    ".b",
    ".json",
    ".pam5",
    ".html",
    ".htm",
    ".png",
    ".svg",
    ".pdf",
    ".dvs",
    ".dat",
    "_input.txt",
)


def fit_main(argv: Sequence[str] | None = None) -> int:
    """Run ``dipy_fit_antipodal`` and return its exit code."""
    return _main("fit", argv)


def gen_main(argv: Sequence[str] | None = None) -> int:
    """Run ``dipy_gen_antipodal`` and return its exit code."""
    return _main("gen", argv)


def check_main(argv: Sequence[str] | None = None) -> int:
    """Run ``dipy_check_antipodal`` and return its exit code."""
    return _main("check", argv)


def _main(name: str, argv: Sequence[str] | None) -> int:
    with _console_logging():
        try:
            with stoppable():
                _run(name, sys.argv[1:] if argv is None else argv)
        except SystemExit as stop:  # from the parser
            return int(stop.code or 0)
        except BrokenPipeError:  # as under `| head`
            return 141
        except (AntipodalError, OSError) as error:
            logger.error("%s", error)
            return getattr(error, "exit_code", 1)
        except Stopped as stop:
            logger.error("Interrupted. Unfinished outputs were removed.")
            return stop.exit_code
    return 0


def _run(name: str, words: Sequence[str]) -> None:
    """Run the command in the module `name`, which has a COMMAND and a run."""
    _limit_blas()
    with _quick_imports():
        module = import_module(f"dipy_antipodal.workflows.{name}")
    arguments = Parser(module.COMMAND).parse(words)
    logger.setLevel(arguments.pop("log_level"))
    if log_file := arguments.pop("log_file", None):
        _add_log_file(log_file, arguments)
    module.run(**arguments)


def _limit_blas() -> None:
    """Keep BLAS from starting threads that would only spin: we bring our own."""
    if "numpy" not in sys.modules:
        os.environ.update(ONE_BLAS_THREAD)


@contextmanager
def _quick_imports() -> Iterator[None]:
    """Keep the garbage collector off the imports, which saves a tenth of a fit."""
    fresh = "numpy" not in sys.modules and gc.isenabled()
    if fresh:
        gc.disable()  # modules are not garbage
    try:
        yield
    finally:
        if fresh:
            gc.freeze()
            gc.enable()


@contextmanager
def _console_logging() -> Iterator[None]:
    """Send progress to stdout, and warnings and errors to stderr."""
    old_handlers = logger.handlers
    old_level = logger.level
    old_propagate = logger.propagate
    out = logging.StreamHandler(sys.stdout)
    err = logging.StreamHandler(sys.stderr)
    out.addFilter(lambda record: record.levelno < logging.WARNING)
    err.setLevel(logging.WARNING)
    for handler in (out, err):
        handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    logger.handlers = [out, err]
    logger.propagate = False
    try:
        yield
    finally:
        for added in logger.handlers:
            added.close()
        logger.handlers = old_handlers
        logger.propagate = old_propagate
        logger.setLevel(old_level)


class _LogFile(logging.FileHandler):
    """A log that says once if it cannot be written, and lets the run go on."""

    _has_failed = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self._has_failed:
            super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        self._has_failed = True
        error = sys.exception()
        cause = getattr(error, "strerror", error)
        logger.warning(
            "Cannot write %s: %s. Nothing more is logged to that file.",
            self.baseFilename,
            cause,
        )

    def close(self) -> None:
        with suppress(OSError):
            super().close()


def _add_log_file(name: str, arguments: dict[str, Any]) -> None:
    """Append the log to a file too, unless that could be an input or an output."""
    words = []
    for value in arguments.values():
        items = value if isinstance(value, list) else [value]
        words += [item for item in items if isinstance(item, str)]
    real = os.path.realpath(name)
    named = any(
        fnmatch.fnmatch(real, os.path.realpath(argument))
        or real == os.path.realpath(argument)
        for argument in words
    )
    if named or real.lower().endswith(_DATA_ENDINGS):
        raise UsageError(
            f"--log_file {name} could be a data file, which the log would damage. Use "
            "a name that ends in .log."
        )
    try:
        os.makedirs(os.path.dirname(real), exist_ok=True)
        handler = _LogFile(name, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise AntipodalError(f"Cannot write {name}: {error.strerror}.") from None
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))
    logger.addHandler(handler)
