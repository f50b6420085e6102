"""Make a command-line parser from declared options."""

import argparse
import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NoReturn

from dipy_antipodal.declarations import Option, Options
from dipy_antipodal.messages import reads_as_number
from dipy_antipodal.version import __version__

_EXIT_CODES = (
    "Exit codes: 0 means success, 1 a bad input or a failed write, and 2 bad options. "
    "3 means that some scans of a cohort failed, and 4 that dipy_check_antipodal "
    "--strict had findings. 128 + N means that signal N stopped the command."
)


@dataclass(frozen=True)
class Command:
    """A console script: its options, and what ``--help`` says around them."""

    name: str
    summary: str
    usage: str
    options: type[Options]
    examples: dict[str, str]  # the arguments, by what they do
    inputs: dict[str, Any] | None = None  # argparse's keywords for positional files
    # What to do instead of giving several numbers to a flag that takes one.
    instead_of_lists: dict[str, str] = field(default_factory=dict)
    essentials: dict[str, str] = field(default_factory=dict)  # what -h shows


def explain(option: Option) -> str:
    """Return an option's help, with its choices and its default."""
    text = option.details.help
    default = option.default
    if option.details.choices:
        text += f" Choose from: {', '.join(map(str, option.details.choices))}."
    if default not in (None, "", ()) and not isinstance(default, bool):
        shown = f"{default:g}" if isinstance(default, float) else default
        text += f" Default: {shown}."
    return text


_REPEATS = {"replace": "store", "extend": "extend"}


class _BriefHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> NoReturn:
        print(self.const)
        parser.exit()


class Parser(argparse.ArgumentParser):
    """Parses one command's arguments. Options that are not given stay absent."""

    def __init__(self, command: Command) -> None:
        super().__init__(
            command.name,
            f"%(prog)s {command.usage} [options]",
            textwrap.fill(command.summary, 79),
            epilog=_epilog(command),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # A later flag could make an abbreviation ambiguous, and break scripts.
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            add_help=False,
        )
        self._command = command
        self._words: Sequence[str] = ()
        self._declared = command.options.declared()
        groups: dict[str, Any] = {"options": self}
        if command.inputs:
            groups["inputs"] = self.add_argument_group("inputs")
            groups["inputs"].add_argument("inputs", **command.inputs)
        for option in self._declared:
            heading = option.details.group
            if heading not in groups:
                groups[heading] = self.add_argument_group(heading)
            groups[heading].add_argument(*option.flags, **_keywords(option))
        self._add_console_flags()

    def _add_console_flags(self) -> None:
        self.add_argument(
            "-h",
            action=_BriefHelp,
            nargs=0,
            const=_brief_help(self._command),
            help="Show the main options, on one screen.",
        )
        self.add_argument("--help", action="help", help="Show every option.")
        self.add_argument(
            "--log_level",
            type=str.upper,
            choices=("DEBUG", "INFO", "WARNING", "ERROR"),
            default="INFO",
            metavar="LEVEL",
            help="How much to say: DEBUG, INFO, WARNING or ERROR. Default: INFO.",
        )
        self.add_argument(
            "--log_file", metavar="FILE", help="Also append the log to this file."
        )
        self.add_argument(
            "--version", action="version", version=f"dipy-antipodal {__version__}"
        )

    def parse(self, words: Sequence[str]) -> dict[str, Any]:
        """Return the options given, by name. Files may come anywhere among them."""
        self._refuse_extra_numbers(words)
        self._words = words
        rest = list(words)
        given = {}
        for option in self._declared:
            if word := option.details.keyword:
                for at in reversed(range(len(rest))):
                    if rest[at : at + 2] == [f"--{option.name}", word]:
                        given[option.name] = [word]
                        del rest[at : at + 2]
        parsed = self.parse_intermixed_args(self._number_lists_last(rest))
        return given | vars(parsed)

    def _refuse_extra_numbers(self, words: Sequence[str]) -> None:
        """Catch ``--flag 6 8``, whose second number would be taken for a file."""
        flags = {
            f"--{option.name}"
            for option in self._declared
            if not option.takes_several and option.value_type is not bool
        }
        for position, flag in enumerate(words):
            numbers = list(takewhile(reads_as_number, words[position + 1 :]))
            if flag in flags and len(numbers) > 1 and not os.path.exists(numbers[1]):
                advice = self._command.instead_of_lists.get(flag)
                mistake = f"{flag} takes one value, but got {' '.join(numbers)}"
                self.error(f"{mistake}. {advice}" if advice else mistake)

    def _number_lists_last(self, words: list[str]) -> list[str]:
        """Move each list of numbers to the end, or it would swallow a file after it."""
        flags = {
            f"--{option.name}"
            for option in self._declared
            if option.takes_several and option.value_type in (int, float)
        }
        end = words.index("--") if "--" in words else len(words)
        others: list[str] = []
        lists: list[str] = []
        position = 0
        while position < end:
            stop = position + 1
            while (
                words[position] in flags and stop < end and reads_as_number(words[stop])
            ):
                stop += 1
            if stop > position + 1:
                lists += words[position:stop]
            else:
                others.append(words[position])
            position = stop
        return others + lists + words[end:]

    def error(self, message: str) -> NoReturn:
        """Exit with one line, in place of argparse's whole usage."""
        if message.startswith("the following arguments are required: DWI"):
            for option in self._declared:
                takes_words = option.takes_several and option.value_type is str
                if takes_words and set(option.flags) & set(self._words):
                    message += f". Put it before --{option.name}, which takes a list"
        self.exit(2, f"ERROR: {message}. See {self.prog} --help.\n")


def _keywords(option: Option) -> dict[str, Any]:
    details = option.details
    help = explain(option).replace("%", "%%")
    if option.value_type is bool:
        return {"action": "store_true", "help": help}
    nargs: int | str | None = None
    if isinstance(details.metavar, tuple):
        nargs = len(details.metavar)
    elif option.takes_several:
        nargs = "+"
    return {
        "action": _REPEATS[details.repeated],
        "type": option.value_type,
        "nargs": nargs,
        "metavar": details.metavar,
        "required": details.required,
        "help": help,
    }


def _brief_help(command: Command) -> str:
    first_sentence = command.summary.split(". ")[0].removesuffix(".")
    example = next(iter(command.examples.values()))
    return "\n".join(
        [
            f"usage: {command.name} {command.usage} [options]",
            "",
            textwrap.fill(f"{first_sentence}.", 79),
            "",
            *(f"  {flag:25}{purpose}" for flag, purpose in command.essentials.items()),
            "",
            f"For example: {command.name} {example}",
            f"For every option: {command.name} --help",
        ]
    )


def _epilog(command: Command) -> str:
    examples = (
        f"  # {purpose}\n  {command.name} {arguments}"
        for purpose, arguments in command.examples.items()
    )
    return "examples:\n" + "\n\n".join([*examples, textwrap.fill(_EXIT_CODES, 79)])
