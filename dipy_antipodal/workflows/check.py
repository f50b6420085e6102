"""The checker command."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from json import dumps
from pathlib import Path
from typing import Any, NamedTuple

from dipy_antipodal.acquisition.findings import (
    design_findings,
    grouping_findings,
    table_findings,
)
from dipy_antipodal.acquisition.judge import judge_table
from dipy_antipodal.acquisition.played import compare_with_design
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.names import NIFTI_SUFFIXES
from dipy_antipodal.io.scanner_table import Console
from dipy_antipodal.io.staging import write_files
from dipy_antipodal.messages import AntipodalError, collect, replay
from dipy_antipodal.options import PathLike, at_least_one, option
from dipy_antipodal.pipeline.inputs import TableOptions
from dipy_antipodal.workflows.check_inputs import TableInput, read_input, read_whole
from dipy_antipodal.workflows.check_scan import (
    DataCheck,
    DataOptions,
    data_as_json,
    data_as_text,
)
from dipy_antipodal.workflows.check_text import (
    design_as_text,
    findings_as_text,
    table_as_text,
)
from dipy_antipodal.workflows.parsers import Command
from dipy_antipodal.workflows.plotting import draw_table, plot_option

SCANNER = "scanner files"


class FindingsError(AntipodalError):
    """The table was judged, and has findings that --strict does not allow."""

    exit_code = 4


@dataclass(kw_only=True)
class CheckOptions(DataOptions):
    """The options of ``dipy_check_antipodal``. `inputs` holds the table's files."""

    inputs: Sequence[PathLike] = field(kw_only=False)
    design: PathLike | None = option(
        None,
        "Say whether the scanner played this table, which may be in any format.",
        "inputs",
        metavar="TABLE",
    )
    console_b: float | None = option(
        None,
        "The b-value set on the console, if a Siemens or GE file does not state it.",
        SCANNER,
        metavar="B",
    )
    n_directions: int | None = option(
        None,
        "The number of directions set on the console. It chooses a block of a "
        "Siemens or GE file that has several.",
        SCANNER,
        metavar="N",
        check=at_least_one("n_directions"),
    )
    json: bool = option(False, "Print JSON in place of text.", "outputs")
    strict: bool = option(False, "Exit with code 4 if there is any finding.", "outputs")
    out_plot: PathLike | None = plot_option()


COMMAND = Command(
    "dipy_check_antipodal",
    "Judge how well a gradient table suits spherical harmonics, and what to change.",
    "BVAL BVEC | TABLE | --dwi IMAGE",
    CheckOptions,
    examples={
        "Judge a scan's table.": "dwi.bval dwi.bvec",
        "Judge an MRtrix3 table, and draw it.": "dwi.b --out_plot table.png",
        "Judge a Siemens file before scanning.": "vectors.dvs --console_b 3000",
        "Test the axes and the slices against the scan, and mend the table.": (
            "--dwi dwi.nii.gz --out_bvec mended.bvec"
        ),
        "Fail unless the scanner played a design that has no faults.": (
            "dwi.bval dwi.bvec --design antipodal.dvs --strict"
        ),
    },
    inputs={
        "nargs": "*",
        "default": [],
        "metavar": "BVAL BVEC | TABLE",
        "help": "The FSL gradient files, or one MRtrix3, Siemens, GE or Philips file.",
    },
)


class Section(NamedTuple):
    """One part of the verdict."""

    keys: dict[str, Any]  # what it adds to the JSON
    text: str
    findings: list[str]


def run(**arguments: Any) -> None:
    """Judge what the parsed command line asks for."""
    run_check(CheckOptions(**arguments))


def run_check(options: CheckOptions) -> None:
    """Print a verdict on a gradient table."""
    with collect() as messages:
        data = None if options.dwi is None else DataCheck(options, options.inputs)
        given = data.given if data else _read_table(options)
        design = _read_design(options, given.table)
    # Information goes to standard output, where it would spoil the JSON.
    replay([m for m in messages if m[0] > logging.INFO or not options.json])
    _refuse_unused_console(options, given, design)
    sections = [_table_section(given)]
    if design:
        sections.append(_design_section(given.table, design.table))
    files: dict[Path, bytes] = {}
    if options.out_plot is not None:
        plot = Path(options.out_plot)
        files[plot] = draw_table(given.table, plot)
    if data:
        sections.append(_data_section(data, files))
    if files:
        read = given.paths + (design or given).paths
        write_files(files, force=options.force, inputs=read)
    _report(sections, options)


def _read_table(options: CheckOptions) -> TableInput:
    for name in map(str, options.inputs):
        if name.lower().endswith(NIFTI_SUFFIXES):
            raise AntipodalError(f"{name} is an image. Give it as --dwi {name}.")
    console = Console(options.console_b, options.n_directions)
    if options.grad is not None and not options.inputs:
        return read_whole(Path(options.grad), options, console)
    if options.grad is None and len(options.inputs) in (1, 2):
        return read_input(options.inputs, options, console)
    raise AntipodalError(
        "Give either a bval and a bvec file, or one file with the whole table."
    )


def _read_design(options: CheckOptions, scan: Table) -> TableInput | None:
    if options.design is None:
        return None
    # The options that mend the scan's table say nothing about the design's.
    plain = TableOptions(b0_threshold=options.b0_threshold)
    console = Console(options.console_b, options.n_directions, scan)
    return read_input([options.design], plain, console)


def _refuse_unused_console(options: CheckOptions, *tables: TableInput | None) -> None:
    if not any(table and table.kind == "scanner" for table in tables):
        for name in ("console_b", "n_directions"):
            if getattr(options, name) is not None:
                raise AntipodalError(
                    f"--{name} is only for a Siemens or GE file. Leave it out."
                )


def _table_section(given: TableInput) -> Section:
    verdict = judge_table(given.table)
    keys = asdict(verdict) | {"b_is_known": given.b_is_known}
    findings = table_findings(verdict, given.b_is_known)
    if verdict.shells:
        findings += grouping_findings(given.table)
    return Section(keys, table_as_text(verdict), findings)


def _design_section(scan: Table, design: Table) -> Section:
    verdict = compare_with_design(scan, design)
    findings = design_findings(verdict, len(scan.bvals))
    return Section({"design": asdict(verdict)}, design_as_text(verdict), findings)


def _data_section(data: DataCheck, files: dict[Path, bytes]) -> Section:
    """Run the checks on the scan, and add any mended table to `files`."""
    with collect() as messages:
        axes, slices, findings = data.run()
        files |= data.mended_file(axes)
    replay(messages)
    return Section(data_as_json(axes, slices), data_as_text(axes, slices), findings)


def _report(sections: list[Section], options: CheckOptions) -> None:
    findings = [finding for section in sections for finding in section.findings]
    if options.json:
        keys = {key: value for s in sections for key, value in s.keys.items()}
        print(dumps(keys | {"findings": findings}, indent=2))
    else:
        print(*(s.text for s in sections), findings_as_text(findings), sep="\n\n")
    if options.strict and findings:
        count = f"{len(findings)} finding{'s' * (len(findings) > 1)}"
        raise FindingsError(f"The table has {count}, and --strict allows none.")
