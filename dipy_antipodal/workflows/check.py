"""The checker command."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from json import dumps
from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.judge import ShellVerdict, TableVerdict, judge_table
from dipy_antipodal.io.staging import write_files
from dipy_antipodal.messages import AntipodalError, collect, replay
from dipy_antipodal.options import PathLike, option
from dipy_antipodal.pipeline.inputs import TableOptions
from dipy_antipodal.workflows.parsers import Command
from dipy_antipodal.workflows.plotting import draw_table, plot_option


@dataclass(kw_only=True)
class CheckOptions(TableOptions):
    """The options of ``dipy_check_antipodal``. `inputs` holds the bval and bvec."""

    inputs: Sequence[PathLike] = field(kw_only=False)
    json: bool = option(False, "Print JSON in place of text.", "outputs")
    out_plot: PathLike | None = plot_option()


COMMAND = Command(
    "dipy_check_antipodal",
    "Judge how well each shell of a gradient table suits spherical harmonics.",
    "BVAL BVEC | --grad TABLE",
    CheckOptions,
    examples={
        "Judge a scan's table.": "dwi.bval dwi.bvec",
        "Judge an MRtrix3 table, and draw it.": "--grad dwi.b --out_plot table.png",
    },
    inputs={
        "nargs": "*",
        "default": [],
        "metavar": "BVAL BVEC",
        "help": "The FSL gradient files.",
    },
)


def run(**arguments: Any) -> None:
    """Judge what the parsed command line asks for."""
    run_check(CheckOptions(**arguments))


def run_check(options: CheckOptions) -> None:
    """Print a verdict on a gradient table."""
    if len(options.inputs) not in (0, 2):
        raise AntipodalError("Give either a bval and a bvec file, or a grad table.")
    bval, bvec = options.inputs or (None, None)
    with collect() as messages:
        table = options.read_table(bval, bvec, options.grad)
    replay(messages)
    verdict = judge_table(table)
    if options.out_plot is not None:
        plot = Path(options.out_plot)
        read = [Path(name) for name in (bval, bvec, options.grad) if name is not None]
        write_files({plot: draw_table(table, plot)}, force=options.force, inputs=read)
    print(dumps(asdict(verdict), indent=2) if options.json else _as_text(verdict))


def _as_text(verdict: TableVerdict) -> str:
    counts = (
        f"Volumes: {verdict.volumes}   b0s: {len(verdict.b0_volumes)}   "
        f"shells: {len(verdict.shells)}"
    )
    return "\n\n".join([counts, *map(_shell_as_text, verdict.shells)])


def _shell_as_text(shell: ShellVerdict) -> str:
    rings = "no"
    if shell.exact_rings:
        rings = "yes, exact: the ring transform applies"
    elif shell.ring_scheme:
        rings = f"yes, {shell.degrees_off_rings:.2g} degrees off: least squares applies"
    repeats = ", ".join(f"{j} repeats {i}" for i, j in shell.duplicates[:6])
    angle = shell.smallest_angle
    facts = {
        "directions": f"{shell.count}, of which {shell.distinct} distinct",
        "ring scheme": rings,
        "highest order": f"{shell.highest_order} (default {shell.default_order})",
        "smallest angle": "none" if angle is None else f"{angle:.2f} degrees",
        "sign balance": f"{shell.sign_balance:.3f} (0 whole sphere, 0.5 half)",
        "duplicates": repeats + ", ..." * (len(shell.duplicates) > 6) or "none",
    }
    low, high = shell.b_range
    lines = [f"Shell b = {shell.b}" + f" ({low:.0f} to {high:.0f})" * (high > low)]
    lines += [f"  {name:<16}{value}" for name, value in facts.items()]
    lines += ["  order  noise gain  condition number"] * bool(shell.orders)
    for row in shell.orders:
        gain, condition = (
            "singular" if figure is None else f"{figure:.3f}"
            for figure in (row.noise_gain, row.condition_number)
        )
        lines.append(f"  {row.order:5}  {gain:>10}  {condition:>16}")
    return "\n".join(lines)
