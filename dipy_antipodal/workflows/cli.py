"""The console entry points.

They call the same functions as the Workflow classes, but leave out DIPY's
``run_flow``: it is slow to import, ignores --log_level and reports DIPY's version.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.workflows import console
from dipy_antipodal.workflows.parsers import check_parser, fit_parser, gen_parser


def fit_main(argv: Sequence[str] | None = None) -> int:
    """Run ``dipy_fit_antipodal`` and return its exit code."""

    def run(arguments: dict[str, Any]) -> None:
        with console.quick_imports():
            from dipy_antipodal.workflows.fit import run_fit
            from dipy_antipodal.workflows.options import FitOptions

        try:
            options = FitOptions(**arguments)
        except AntipodalError as error:
            raise console.UsageError(str(error)) from None
        run_fit(options)

    return _main(fit_parser(), argv, run)


def gen_main(argv: Sequence[str] | None = None) -> int:
    """Run ``dipy_gen_antipodal`` and return its exit code."""

    def run(arguments: dict[str, Any]) -> None:
        from dipy_antipodal.workflows.gen import run_gen

        run_gen(**arguments)

    return _main(gen_parser(), argv, run)


def check_main(argv: Sequence[str] | None = None) -> int:
    """Run ``dipy_check_antipodal`` and return its exit code."""

    def run(arguments: dict[str, Any]) -> None:
        from dipy_antipodal.workflows.check import run_check

        run_check(**arguments)

    return _main(check_parser(), argv, run)


def _main(
    parser: argparse.ArgumentParser,
    argv: Sequence[str] | None,
    run: Callable[[dict[str, Any]], None],
) -> int:
    try:
        arguments = vars(parser.parse_intermixed_args(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    console.limit_blas()
    log_file = arguments.pop("log_file", None)
    with console.console_logging(arguments.pop("log_level")):
        try:
            with console.stoppable():
                if log_file:
                    files = [arguments.get(k) for k in ("grad", "mask", "sigma")]
                    files += arguments.get("inputs", [])
                    console.add_log_file(log_file, [name for name in files if name])
                run(arguments)
        except BrokenPipeError:  # as under `| head`
            return 141
        except (AntipodalError, OSError) as error:
            logger.error("%s", error)
            return console.exit_code(error)
        except console.Stopped as stop:
            logger.error("Interrupted. Unfinished outputs were removed.")
            return stop.exit_code
    return 0
