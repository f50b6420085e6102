"""The three commands as DIPY workflows."""

import inspect
import os
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dipy.workflows.workflow import Workflow

from dipy_antipodal.declarations import Option, Options, PathLike
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.workflows.check import CheckOptions, run_check
from dipy_antipodal.workflows.fit import make_options, run_fit
from dipy_antipodal.workflows.gen import GenOptions, run_gen
from dipy_antipodal.workflows.parsers import explain

Method = TypeVar("Method", bound=Callable[..., None])


def _takes(options: type[Options]) -> Callable[[Method], Method]:
    """Spell a `run` method's options out in its signature and its docstring.

    DIPY's parser reads both. It matches docstring entries to parameters by position.
    """
    # DIPY gives `force` to the constructor.
    declared = [option for option in options.declared() if option.name != "force"]
    declared.sort(key=lambda option: not option.by_position)

    def describe(run: Method) -> Method:
        signature = inspect.signature(run)
        own = [
            p
            for p in signature.parameters.values()
            if p.kind is p.POSITIONAL_OR_KEYWORD
        ]
        parameters = [*own, *map(_parameter, declared)]
        run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        run.__doc__ = "\n".join([inspect.getdoc(run) or "", *map(_entry, declared)])
        return run

    return describe


def _parameter(option: Option) -> inspect.Parameter:
    kinds = inspect.Parameter
    kind = kinds.POSITIONAL_OR_KEYWORD if option.by_position else kinds.KEYWORD_ONLY
    return inspect.Parameter(
        option.name, kind, default=option.default, annotation=option.annotation
    )


def _entry(option: Option) -> str:
    """Write a numpydoc entry whose type DIPY's parser recognises."""
    kind = "string" if option.value_type is str else option.value_type.__name__
    if option.takes_several:
        kind = f"variable {kind}"
    if not option.details.required:
        kind += ", optional"
    text = textwrap.indent(textwrap.fill(explain(option), 76), "    ")
    return f"{option.name} : {kind}\n{text}"


def _files(*arguments: PathLike | Sequence[PathLike] | None) -> list[PathLike]:
    """Join positional files, which ``run_flow`` delivers as one list."""
    files: list[PathLike] = []
    for value in arguments:
        if isinstance(value, str | os.PathLike):
            files.append(value)
        elif value:
            files += value
    return files


def _without_unset_switches(options: dict[str, Any]) -> dict[str, Any]:
    """Drop the False that ``run_flow`` passes for each switch that was not given.

    It would pass for the user's own choice, and so undo a preset.
    """
    declared = FitOptions.declared()
    switches = {option.name for option in declared if option.value_type is bool}
    if not switches - {"force"} <= options.keys():
        return options
    return {name: value for name, value in options.items() if value is not False}


class FitAntipodalFlow(Workflow):
    """``dipy_fit_antipodal``. Construct it with ``force=True`` to replace outputs.

    After `run`, ``last_generated_outputs`` maps ``out_sh``, ``out_sh_sidecar`` and
    so on to a path, or to a list of paths if there are several shells or scans.
    """

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name used in combined workflows."""
        return "fit_antipodal"

    @_takes(FitOptions)
    def run(
        self,
        input_files: PathLike | Sequence[PathLike],
        bvalues_files: PathLike | None = None,
        bvectors_files: PathLike | None = None,
        **options: Any,
    ) -> None:
        """Fit spherical harmonics to each shell of a scan, or of a cohort.

        Bad input, and any failed scan of a cohort, raises AntipodalError.

        Parameters
        ----------
        input_files : variable string
            A 4D NIfTI image or a pattern, optionally followed by BVAL and BVEC.
        bvalues_files : string, optional
            The bval file. By default the one beside the image.
        bvectors_files : string, optional
            The bvec file. By default the one beside the image.
        """
        inputs = _files(input_files, bvalues_files, bvectors_files)
        options = _without_unset_switches(options)
        outputs = run_fit(make_options(inputs, force=self._force_overwrite, **options))
        self.last_generated_outputs = {
            f"out_{kind}": paths[0] if len(paths) == 1 else paths
            for kind, paths in outputs.items()
        }


class GenAntipodalFlow(Workflow):
    """``dipy_gen_antipodal``. ``last_generated_outputs`` lists the files written."""

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name used in combined workflows."""
        return "gen_antipodal"

    @_takes(GenOptions)
    def run(self, *values: Any, **options: Any) -> None:
        """Design a gradient table, and write it for analysis software or a scanner.

        Parameters
        ----------
        """  # noqa: D414
        chosen = GenOptions(*values, force=self._force_overwrite, **options)
        self.last_generated_outputs = list(map(str, run_gen(chosen)))


class CheckAntipodalFlow(Workflow):
    """``dipy_check_antipodal``. It prints its verdict."""

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name used in combined workflows."""
        return "check_antipodal"

    @_takes(CheckOptions)
    def run(
        self,
        bvalues_files: PathLike | Sequence[PathLike],
        bvectors_files: PathLike | None = None,
        **options: Any,
    ) -> None:
        """Judge how well each shell of a gradient table suits spherical harmonics.

        Parameters
        ----------
        bvalues_files : variable string
            The bval file, optionally followed by the bvec file.
        bvectors_files : string, optional
            The bvec file.
        """
        inputs = _files(bvalues_files, bvectors_files)
        run_check(CheckOptions(inputs, force=self._force_overwrite, **options))
