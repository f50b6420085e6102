"""The checker command, and its verdict as text or JSON."""

import logging
import re
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from json import dumps
from pathlib import Path
from typing import Any, NamedTuple

from dipy_antipodal.acquisition.comparison import (
    DesignVerdict,
    compare_with_design,
    design_findings,
)
from dipy_antipodal.acquisition.review import (
    ShellVerdict,
    TableVerdict,
    WholeVerdict,
    judge_table,
    note_on_rings,
    protocol_advice,
)
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.corrections.sequence import facts_in, faults_in
from dipy_antipodal.corrections.state import Records, State
from dipy_antipodal.declarations import NIFTI_SUFFIXES, PathLike, at_least_one, option
from dipy_antipodal.inputs.options import parse_size
from dipy_antipodal.inputs.table_options import TableOptions
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.io.scanner import Console
from dipy_antipodal.io.staging import write_files
from dipy_antipodal.messages import AntipodalError, collect, counted, replay
from dipy_antipodal.workflows.check_inputs import (
    DataCheck,
    TableInput,
    read_input,
    read_whole,
)
from dipy_antipodal.workflows.gen import draw_table, plot_format, plot_option
from dipy_antipodal.workflows.parsers import Command

DATA = "checking the data"
SCANNER = "scanner files"
COMPARING = "comparing protocols"

_WIDTH = 88


class FindingsError(AntipodalError):
    """The table was judged, and has findings that --strict does not allow."""

    exit_code = 4


@dataclass(kw_only=True)
class CheckOptions(TableOptions):
    """The options of ``dipy_check_antipodal``. `inputs` holds the table's files."""

    inputs: Sequence[PathLike] = field(kw_only=False)
    dwi: PathLike | None = option(
        None,
        "Also check this scan's images. The anatomy shows whether the table's axes are "
        "flipped or swapped. The scan is also searched for bad slices, head motion and "
        "changes of gain (overall brightness). If you give no table, the bval and bvec "
        "files beside the image are read.",
        DATA,
        metavar="IMAGE",
    )
    mask: PathLike | None = option(
        None,
        "Check only the voxels where this image is not zero. The checks also work "
        "without a mask.",
        DATA,
        metavar="IMAGE",
    )
    out_bvec: PathLike | None = option(
        None,
        "Write the table's vectors to this file, with any flipped or swapped axes put "
        "right. Nothing is written if the check cannot decide which axes are right. If "
        "the name ends in .b, a whole MRtrix3 table is written.",
        DATA,
        metavar="FILE",
    )
    max_memory: str | int = option(
        "1G",
        "The most memory to use, such as 500M or 2G. Data that do not fit are kept in "
        "a temporary file.",
        DATA,
        metavar="SIZE",
        check=parse_size,
    )
    design: PathLike | None = option(
        None,
        "The table that you designed and loaded on the scanner, in any format. The "
        "scan's table is compared with it, to tell whether the scanner acquired those "
        "b-values and directions.",
        "inputs",
        metavar="TABLE",
    )
    against: Sequence[PathLike] | None = option(
        None,
        "Compare the table with these others, in any format: simulate a scan on each, "
        "and print the errors of its signal, its fibres, FA and MD. For a pair of FSL "
        "files, name either one. --out_plot then draws them against the scan time.",
        COMPARING,
        metavar="TABLE",
        check=lambda names: [names] if isinstance(names, str | Path) else names,
        repeated="extend",
    )
    snr: float | Sequence[float] | None = option(
        None,
        "The signal-to-noise ratio of a b0 in that simulation: one for all tables, or "
        "one for each in their order. Without it, 30.",
        COMPARING,
        metavar="N",
        serves=("against",),
    )
    tr: float | Sequence[float] | None = option(
        None,
        "The seconds that one volume takes, for all tables or for each. Without it, "
        "RepetitionTime is read from any JSON file beside a table.",
        COMPARING,
        metavar="SECONDS",
        serves=("against",),
    )
    console_b: float | None = option(
        None,
        "The b-value that is set on the scanner's console. Give it if a Siemens or GE "
        "file does not state its b-value.",
        SCANNER,
        metavar="B",
    )
    n_directions: int | None = option(
        None,
        "The number of directions that is set on the scanner's console. A Siemens or "
        "GE file may hold several tables of different lengths, and this chooses one of "
        "them.",
        SCANNER,
        metavar="N",
        check=at_least_one("n_directions"),
    )
    json: bool = option(False, "Print JSON in place of text.", "outputs")
    strict: bool = option(
        False,
        "Exit with code 4 if there is any finding, whether it is a fault in the data "
        "or advice on the protocol.",
        "outputs",
    )
    out_plot: PathLike | None = plot_option(
        "the directions and, if a scan is given, its head motion"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        images = [n for n in self.inputs if str(n).lower().endswith(NIFTI_SUFFIXES)]
        if len(images) > 1 or (images and self.dwi is not None):
            raise AntipodalError("Give one image to check, and a mask with --mask.")
        if images:
            self.dwi = images[0]
            self.inputs = [n for n in self.inputs if n not in images]
        for name in ("mask", "out_bvec"):
            if self.dwi is None and getattr(self, name) is not None:
                raise AntipodalError(f"--{name} needs the scan. Add --dwi IMAGE.")


COMMAND = Command(
    "dipy_check_antipodal",
    "Check how well a gradient table suits a fit of spherical harmonics, and say what "
    "to change. For each shell and order, it prints the noise gain: the noise in the "
    "fit relative to that of ideally spread directions, so 1 is best. The 'gain after "
    "a loss' is the same figure after the worst loss of one volume. If you give the "
    "scan itself, its images are checked too.",
    "IMAGE | BVAL BVEC | TABLE",
    CheckOptions,
    examples={
        "Judge a scan's table.": "dwi.bval dwi.bvec",
        "Judge an MRtrix3 table, and draw it.": "dwi.b --out_plot table.png",
        "Judge a Siemens file before scanning.": "vectors.dvs --console_b 3000",
        "Test the axes and the slices against the scan, and mend the table.": (
            "dwi.nii.gz --out_bvec mended.bvec"
        ),
        "See what a short protocol loses.": "short.bvec --against long.bvec --tr 4",
        "Fail unless the scanner played a design that has no faults.": (
            "dwi.bval dwi.bvec --design antipodal.dvs --strict"
        ),
    },
    essentials={
        "--against TABLE ...": "Compare it with other tables, in a simulation.",
        "--snr N ... --tr S ...": "Each table's SNR, and its seconds for a volume.",
        "--design TABLE": "Tell whether the scanner played this design.",
        "--out_plot FILE": "Draw the directions, or the comparison.",
        "--out_bvec FILE": "Write the scan's table with its axes mended.",
        "--strict": "Exit with code 4 if there is any finding.",
    },
    inputs={
        "nargs": "*",
        "default": [],
        "metavar": "IMAGE | BVAL BVEC | TABLE",
        "help": (
            "What to check. Give a NIfTI scan (the same as --dwi), or a bval and a "
            "bvec file, or one table in the format of MRtrix3, Siemens, GE or Philips."
        ),
    },
)


class Section(NamedTuple):
    """One part of the verdict."""

    keys: dict[str, Any]  # what it adds to the JSON
    text: str
    findings: list[str]
    is_advice: bool = False  # on the protocol, as opposed to faults in the data


def run(**arguments: Any) -> None:
    """Judge what the parsed command line asks for."""
    run_check(CheckOptions(**arguments))


def run_check(options: CheckOptions) -> None:
    """Print a verdict on a gradient table."""
    with collect() as messages:
        data = None
        if options.dwi is not None:
            data = DataCheck(options.dwi, options.mask, options.inputs, options)
        given = data.given if data else _read_table(options)
        design = _read_design(options, given.table)
        rivals = [_read_other(name, options) for name in options.against or ()]
    if options.json:
        # Information goes to standard output, where it would spoil the JSON.
        messages = [(level, text) for level, text in messages if level > logging.INFO]
    replay(messages)
    _refuse_unused_console(options, given, design, *rivals)
    files: dict[Path, bytes] = {}
    # First, since it may refuse a table that takes long to judge.
    compared = [_comparison_section([given, *rivals], options, files)] if rivals else []
    sections = [_table_section(given)]
    if design:
        sections.append(_design_section(given.table, design.table))
    motion = None
    if data:
        found = _check_data(data, options, files)
        sections.append(_data_section(found.records))
        motion = found.get(Motion)
    sections += compared
    if options.out_plot is not None and not rivals:
        plot = Path(options.out_plot)
        files[plot] = draw_table(given.table, plot, motion)
    if files:
        read = [path for one in (given, design, *rivals) if one for path in one.paths]
        write_files(files, force=options.force, inputs=read)
    _report(sections, options)


def _read_table(options: CheckOptions) -> TableInput:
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
    return _read_other(options.design, options, scan)


def _read_other(
    name: PathLike, options: CheckOptions, scan: Table | None = None
) -> TableInput:
    # The options that mend the scan's table say nothing about another.
    plain = TableOptions(b0_threshold=options.b0_threshold)
    console = Console(options.console_b, options.n_directions, scan)
    return read_input([name], plain, console)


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
    advice = protocol_advice(given.table, given.b_is_known)
    text = _table_as_text(verdict)
    if note := note_on_rings(verdict):
        text += f"\n\n{textwrap.fill(note, _WIDTH, break_on_hyphens=False)}"
    return Section(keys, text, advice, is_advice=True)


def _design_section(scan: Table, design: Table) -> Section:
    verdict = compare_with_design(scan, design)
    findings = design_findings(verdict, len(scan.bvals))
    return Section({"design": asdict(verdict)}, _design_as_text(verdict), findings)


def _comparison_section(
    tables: list[TableInput], options: CheckOptions, files: dict[Path, bytes]
) -> Section:
    """Simulate a scan on each table, and add any picture to `files`."""
    from dipy_antipodal.reconst.protocols import compare_tables, highest_shells

    plot = None if options.out_plot is None else Path(options.out_plot)
    image_format = plot and plot_format(plot)
    for one in tables:
        if not one.b_is_known:
            raise AntipodalError(
                f"{one.paths[0]} does not state its b-value. Give it with --console_b."
            )
    stated = [one.repetition_time for one in tables]
    comparison = compare_tables(
        [one.table.to_gtab() for one in tables],
        30 if options.snr is None else options.snr,
        tr=stated if options.tr is None else options.tr,
        curves=plot is not None,
        names=[str(one.paths[one.kind == "fsl"]) for one in tables],
    )
    if plot and image_format:
        from dipy_antipodal.report.figures import encode
        from dipy_antipodal.report.table_figures import protocols_figure

        figure = protocols_figure(highest_shells(comparison.rows), comparison.curves)
        files[plot] = encode(figure, image_format)
    text = f"{comparison}\n\nThe findings concern only the first table."
    return Section({"comparison": asdict(comparison)}, text, [])


def _check_data(
    data: DataCheck, options: CheckOptions, files: dict[Path, bytes]
) -> State:
    """Run the checks on the scan, and add any mended table to `files`."""
    with collect() as messages:
        found = data.run(options.max_memory)
        if options.out_bvec is not None:
            axes = facts_in(found.records)["Quality"]["Axes"]
            files |= data.mended_file(Path(options.out_bvec), axes)
    replay(messages)
    return found


def _report(sections: list[Section], options: CheckOptions) -> None:
    findings = [finding for section in sections for finding in section.findings]
    advice = [text for s in sections if s.is_advice for text in s.findings]
    faults = [text for s in sections if not s.is_advice for text in s.findings]
    if options.json:
        keys = {key: value for s in sections for key, value in s.keys.items()}
        keys |= {"findings": findings, "faults": faults, "advice": advice}
        print(dumps(keys, indent=2))
    else:
        texts = [section.text for section in sections]
        if faults:
            texts.append(_findings_as_text("faults in the data", faults))
        if advice:
            texts.append(_findings_as_text("advice on the protocol", advice))
        if not findings:
            texts.append("Findings: none.")
        print(*texts, sep="\n\n")
    if options.strict and findings:
        count = counted(len(findings), "finding")
        raise FindingsError(f"The table has {count}, and --strict allows none.")


def _table_as_text(verdict: TableVerdict) -> str:
    """Give the counts of volumes, and each shell's figures."""
    counts = (
        f"Volumes: {verdict.volumes}   b0s: {len(verdict.b0_volumes)}   "
        f"shells: {len(verdict.shells)}"
    )
    parts = [counts, *map(_shell_as_text, verdict.shells)]
    if verdict.without_shells:
        parts.append(_whole_as_text(verdict.without_shells))
    return "\n\n".join(parts)


def _design_as_text(verdict: DesignVerdict) -> str:
    """Say whether the scanner played the design."""
    facts = {}
    if not verdict.matches:
        facts["differing"] = f"{len(verdict.differing_volumes)} of the scan's volumes"
        facts["missing"] = f"{len(verdict.missing_volumes)} of the design's volumes"
    if verdict.added_b0s:
        facts["added b0s"] = f"{verdict.added_b0s}, before the design starts"
    if verdict.degrees_off is not None:
        facts["largest turn"] = (
            f"{verdict.degrees_off:.2f} degrees, in volumes that match"
        )
    played = "played" if verdict.matches else "did not play"
    return "\n".join([f"The scanner {played} the design.", *_aligned(facts)])


def _findings_as_text(kind: str, findings: list[str]) -> str:
    items = (
        textwrap.fill(
            finding,
            _WIDTH,
            initial_indent="  - ",
            subsequent_indent="    ",
            break_on_hyphens=False,
        )
        for finding in findings
    )
    return "\n".join([f"Findings: {kind}", *items])


def _aligned(facts: dict[str, str]) -> list[str]:
    return [f"  {name:<16}{value}" for name, value in facts.items()]


def _figure(value: float | None) -> str:
    return "singular" if value is None else f"{value:.3f}"


def _coverage(part: ShellVerdict | WholeVerdict) -> dict[str, str]:
    repeats = ", ".join(f"{j} repeats {i}" for i, j in part.duplicates[:6])
    if len(part.duplicates) > 6:
        repeats += ", ..."
    return {
        "sign balance": f"{part.sign_balance:.3f} (0 whole sphere, 0.5 half)",
        "duplicates": repeats or "none",
    }


def _whole_as_text(whole: WholeVerdict) -> str:
    facts = {
        "directions": f"{whole.count}, of which {whole.distinct} distinct",
        "noise gain": f"{_figure(whole.tensor_noise_gain)} for a tensor",
        **_coverage(whole),
    }
    low, high = whole.b_range
    return "\n".join([f"No shells: b = {low:.0f} to {high:.0f}", *_aligned(facts)])


def _shell_as_text(shell: ShellVerdict) -> str:
    rings = "no"
    if shell.exact_rings:
        rings = "yes, exact: the ring transform applies"
    elif shell.ring_scheme:
        rings = f"yes, {shell.degrees_off_rings:.2g} degrees off: least squares applies"
    angle = shell.smallest_angle
    facts = {
        "directions": f"{shell.count}, of which {shell.distinct} distinct",
        "ring scheme": rings,
        "highest order": f"{shell.highest_order} (default {shell.default_order})",
        "smallest angle": "none" if angle is None else f"{angle:.2f} degrees",
        **_coverage(shell),
    }
    low, high = shell.b_range
    heading = f"Shell b = {shell.b}"
    if round(high) > round(low):
        heading += f" ({low:.0f} to {high:.0f})"
    lines = [heading, *_aligned(facts)]
    if shell.orders:
        lines.append("  order  noise gain  condition number  gain after a loss")
    for row in shell.orders:
        lines.append(
            f"  {row.order:5}  {_figure(row.noise_gain):>10}  "
            f"{_figure(row.condition_number):>16}  {_figure(row.gain_after_loss):>17}"
        )
    return "\n".join(lines)


def _data_section(records: Records) -> Section:
    """Give what the checks found. The JSON holds the sidecar's facts, in lower case."""
    facts = facts_in(records)
    quality = facts.pop("Quality")
    keys = _in_lower_case(quality | {"Motion": None} | facts)
    slices = (
        f"Bad slices: {len(quality['Outliers'])} of {quality['CheckedSlices']} "
        f"checked, along image axis {AXES[quality['SliceAxis']]}."
    )
    lines = {name: record.summary for name, record in records.items()}
    text = "\n".join((lines | {"slices": slices}).values())
    return Section(keys, text, list(faults_in(records).values()))


def _in_lower_case(value: Any) -> Any:
    """Write every key of a JSON value as ``slice_axis``, and not as ``SliceAxis``."""
    if isinstance(value, list):
        return list(map(_in_lower_case, value))
    if not isinstance(value, dict):
        return value
    return {
        re.sub("(?<!^)(?=[A-Z])", "_", key).lower(): _in_lower_case(inner)
        for key, inner in value.items()
    }
