"""What the console scripts share: logging and a quick start. No numpy here."""

import fnmatch
import gc
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dipy_antipodal.messages import AntipodalError, UsageError, logger

_DATA_ENDINGS = (
    *(".nii", ".gz", ".bval", ".bvec", ".bvals", ".bvecs", ".b", ".json", ".pam5"),
    *(".html", ".htm", ".png", ".svg", ".pdf", ".dvs", ".dat", "_input.txt"),
)


def limit_blas() -> None:
    """Keep BLAS from starting threads that would only spin: we bring our own."""
    if "numpy" not in sys.modules:
        for library in ("OPENBLAS_NUM", "MKL_NUM", "OMP_NUM", "VECLIB_MAXIMUM"):
            os.environ[f"{library}_THREADS"] = "1"


@contextmanager
def quick_imports() -> Iterator[None]:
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
def console_logging() -> Iterator[None]:
    """Send progress to stdout, and warnings and errors to stderr."""
    before = (logger.handlers, logger.level, logger.propagate)
    out, err = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    out.addFilter(lambda record: record.levelno < logging.WARNING)
    err.setLevel(logging.WARNING)
    for handler in (out, err):
        handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    logger.handlers, logger.propagate = [out, err], False
    try:
        yield
    finally:
        for added in logger.handlers:
            added.close()
        logger.handlers, logger.propagate = before[0], before[2]
        logger.setLevel(before[1])


def add_log_file(name: str, arguments: dict[str, Any]) -> None:
    """Append the log to a file too, unless that could be an input or an output."""
    lists = (v if isinstance(v, list) else [v] for v in arguments.values())
    words = [word for values in lists for word in values if isinstance(word, str)]
    real = os.path.realpath(name)
    named = any(
        fnmatch.fnmatch(real, os.path.realpath(argument))
        or real == os.path.realpath(argument)
        for argument in words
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
