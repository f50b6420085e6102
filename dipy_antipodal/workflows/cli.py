"""The console entry points.

They call the same functions as the Workflow classes, but leave out DIPY's
``run_flow``: it is slow to import, ignores --log_level and reports DIPY's version.
"""

import sys
from collections.abc import Sequence
from importlib import import_module

from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.pipeline.stopping import Stopped, stoppable
from dipy_antipodal.workflows import console
from dipy_antipodal.workflows.parsers import Parser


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
    with console.console_logging():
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
    console.limit_blas()
    with console.quick_imports():
        module = import_module(f"dipy_antipodal.workflows.{name}")
    arguments = Parser(module.COMMAND).parse(words)
    logger.setLevel(arguments.pop("log_level"))
    if log_file := arguments.pop("log_file", None):
        console.add_log_file(log_file, arguments)
    module.run(**arguments)
