"""Declare a command's options, each once, as the fields of a dataclass.

The command-line parser, the DIPY Workflow's signature and docstring, the checks and
the sidecar's record are all made from these declarations.
"""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from numbers import Integral
from types import UnionType
from typing import Any, NamedTuple, TypeVar, dataclass_transform, get_args, get_origin

from dipy_antipodal.messages import AntipodalError, check_choice

PathLike = str | os.PathLike[str]
Json = dict[str, Any]
_Group = TypeVar("_Group")

ONE_BLAS_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OPENBLAS_NUM", "MKL_NUM", "OMP_NUM", "VECLIB_MAXIMUM")
}
"""The environment in which the commands run."""

NIFTI_SUFFIXES = (".nii.gz", ".nii")
OUTPUTS = "outputs"
"""A heading in ``--help``."""


class Details(NamedTuple):
    """What an option has besides its name, type and default.

    Attributes
    ----------
    help : str
        Whole sentences. The default is added to them if there is one.
    group : str
        The heading under which ``--help`` lists it.
    metavar : str or tuple of str, optional
        Stands for the value in ``--help``. A tuple fixes the number of values.
    choices : collection, optional
        The only values allowed.
    check : callable, optional
        Takes a value other than None and returns it in its plain form, or raises
        `AntipodalError`.
    alias : str, optional
        Another spelling of the flag.
    keyword : str, optional
        A word that may stand alone, in place of several values.
    endings : tuple of str, optional
        For the name of an output, what it may end in.
    recorded : bool or callable, optional
        Whether it changes a result, so that sidecars record it and resuming compares
        it. A callable takes all the options and returns the JSON value to record.
    only_for : tuple of str, optional
        It is refused without any of these options.
    serves : tuple of str, optional
        The same, for outputs whose results are all that it changes.
    needs : callable, optional
        Takes all the options, and says why they do not allow this one, or returns None.
    implies : dict, optional
        The values that other options get along with it, unless they have their own.
    is_source : bool, optional
        Whether it names a file that belongs to one scan, or a pattern of such files.
    required : bool, optional
        Whether the command line must give it.
    repeated : {"replace", "extend"}, optional
        What happens if the flag is given twice.
    """

    help: str
    group: str = "options"
    metavar: str | tuple[str, ...] | None = None
    choices: Collection[Any] | None = None
    check: Callable[[Any], Any] | None = None
    alias: str | None = None
    keyword: str | None = None
    endings: tuple[str, ...] = ()
    recorded: bool | Callable[[Any], Any] = False
    only_for: tuple[str, ...] = ()
    serves: tuple[str, ...] = ()
    needs: Callable[[Any], str | None] | None = None
    implies: dict[str, Any] | None = None
    is_source: bool = False
    required: bool = False
    repeated: str = "replace"


def option(default: Any, help: str, group: str = "options", **details: Any) -> Any:
    """Declare a field as an option. `details` are the attributes of `Details`."""
    return field(default=default, metadata={Details: Details(help, group, **details)})


def output(
    default: str | None,
    help: str,
    endings: tuple[str, ...] = NIFTI_SUFFIXES,
    group: str = OUTPUTS,
    **details: Any,
) -> Any:
    """Declare an option that names an output."""
    if endings != NIFTI_SUFFIXES:
        help += f" The name ends in {' or '.join(endings)}."
    return option(default, help, group, metavar="FILE", endings=endings, **details)


@dataclass_transform(kw_only_default=True)
def option_group(cls: type[_Group]) -> type[_Group]:
    """Make a dataclass whose options are only inherited by others.

    It gets no methods, since making those would slow every command's start.
    """
    return dataclass(kw_only=True, init=False, repr=False, eq=False)(cls)


def is_set(options: object, name: str) -> bool:
    """Tell whether some options have one of this name, and it is switched on."""
    value = getattr(options, name, None)
    return value is not None and value is not False


class Option(NamedTuple):
    """One declared option."""

    name: str
    annotation: Any
    default: Any
    by_position: bool  # whether Python callers may leave its name out
    details: Details

    @property
    def flags(self) -> list[str]:
        """How it is written on a command line."""
        return [f"--{name}" for name in (self.name, self.details.alias) if name]

    @property
    def takes_several(self) -> bool:
        """Whether the value is a list."""
        return any(get_origin(kind) is Sequence for kind in _members(self.annotation))

    @property
    def value_type(self) -> type:
        """What a word of the command line is converted to: bool, str, float or int."""
        return _plain_type(self.annotation)


@cache
def _plain_type(annotation: Any) -> type:
    kinds = _members(annotation)
    kinds += [get_args(kind)[0] for kind in kinds if get_origin(kind) is Sequence]
    kinds = [member for kind in kinds for member in _members(kind)]
    return next(kind for kind in (bool, str, float, int) if kind in kinds)


def _members(annotation: Any) -> list[Any]:
    is_union = isinstance(annotation, UnionType)
    return list(get_args(annotation)) if is_union else [annotation]


@option_group
class Options:
    """The base of every set of options. Creating one checks its values."""

    force: bool = option(False, "Replace outputs that exist already.")

    @classmethod
    def declared(cls) -> list[Option]:
        """List the options, in the order of their declaration."""
        return [
            Option(f.name, f.type, f.default, not f.kw_only, f.metadata[Details])
            for f in fields(cls)
            if Details in f.metadata
        ]

    def __post_init__(self) -> None:
        for declared in self.declared():
            value = getattr(self, declared.name)
            # An output that is always written cannot be switched off.
            if value is not None or (declared.details.endings and declared.default):
                setattr(self, declared.name, _checked(declared, value))
                for name, implied in (declared.details.implies or {}).items():
                    setattr(self, name, getattr(self, name, None) or implied)
        for declared in self.declared():
            if is_set(self, declared.name) and (reason := self._why_not(declared)):
                self._refuse(declared, reason)

    def _why_not(self, declared: Option) -> str | None:
        details = declared.details
        others = details.only_for or details.serves
        if others and not any(is_set(self, name) for name in others):
            flags = " or ".join(f"--{name}" for name in others)
            return f"--{declared.name} is only for {flags}: give that too."
        return details.needs and details.needs(self)

    def _refuse(self, declared: Option, reason: str) -> None:
        raise AntipodalError(reason)

    def record(self) -> dict[str, Any]:
        """Return, as JSON values, every option that changes a result."""
        record = {}
        for declared in self.declared():
            how = declared.details.recorded
            if callable(how):
                record[declared.name] = how(self)
            elif how:
                record[declared.name] = getattr(self, declared.name)
        return record


def _checked(declared: Option, value: Any) -> Any:
    if declared.value_type is bool:
        return bool(value)
    details = declared.details
    if details.choices is not None:
        several = declared.takes_several and isinstance(value, list | tuple)
        items = value if several and value else [value]
        for item in items:
            check_choice(declared.name, item, details.choices)
    if details.endings and not str(value).endswith(details.endings):
        endings = " or ".join(details.endings)
        raise AntipodalError(f"--{declared.name} must end in {endings}; got {value}.")
    return value if details.check is None else details.check(value)


def at_least_one(name: str) -> Callable[[object], int]:
    """Make the `check` of an option that counts something."""

    def check(count: object) -> int:
        if not isinstance(count, Integral) or int(count) < 1:
            raise AntipodalError(f"--{name} must be 1 or more; got {count!r}.")
        return int(count)

    return check
