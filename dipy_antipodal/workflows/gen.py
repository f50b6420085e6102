"""The generator command."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.generate import ORDERINGS, design_table
from dipy_antipodal.io.scanner import FORMATS
from dipy_antipodal.io.staging import write_files
from dipy_antipodal.messages import AntipodalError, inform
from dipy_antipodal.options import Options, PathLike, option
from dipy_antipodal.sphere.placement import PLACEMENTS
from dipy_antipodal.workflows.parsers import Command
from dipy_antipodal.workflows.plotting import draw_table, plot_option

TABLE = "table"
OUTPUTS = "outputs"


def _format_list(names: str | Sequence[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def _prefix(text: str) -> str:
    if not text:
        raise AntipodalError("--out_prefix must not be empty.")
    return text


@dataclass
class GenOptions(Options):
    """The options of ``dipy_gen_antipodal``."""

    sh_order_max: int | Sequence[int] = option(
        (),
        "The even SH order of each shell, or one order for all shells.",
        TABLE,
        metavar="ORDER",
        required=True,
    )
    bvals: float | Sequence[float] = option(
        (), "The b-value of each shell, in s/mm^2.", TABLE, metavar="B", required=True
    )
    _: KW_ONLY
    n_b0: int = option(1, "The number of b0 volumes.", TABLE, metavar="N")
    placement: str = option(
        "optimal",
        "Where the rings of directions lie. 'optimal' lets the least noise through.",
        TABLE,
        metavar="NAME",
        choices=PLACEMENTS,
    )
    ordering: str = option(
        "scan",
        "The order of the volumes. 'scan' keeps an interrupted scan usable, and "
        "'rings' lists each shell ring by ring.",
        TABLE,
        metavar="NAME",
        choices=ORDERINGS,
    )
    format: str | Sequence[str] = option(
        "fsl",
        "The file formats to write.",
        OUTPUTS,
        metavar="NAME",
        choices=FORMATS,
        check=_format_list,
        repeated="extend",
    )
    out_dir: PathLike = option(
        "",
        "The folder for all outputs. Without it, they go to the current folder.",
        OUTPUTS,
        metavar="FOLDER",
    )
    out_prefix: str = option(
        "antipodal",
        "The start of each file's name.",
        OUTPUTS,
        metavar="NAME",
        check=_prefix,
    )
    out_plot: PathLike | None = plot_option()


COMMAND = Command(
    "dipy_gen_antipodal",
    "Write the gradient table with the fewest directions for each shell's order.",
    "--sh_order_max ORDER [ORDER ...] --bvals B [B ...]",
    GenOptions,
    examples={
        "45 directions at b = 3000, as antipodal.bval and antipodal.bvec.": (
            "--sh_order_max 8 --bvals 3000"
        ),
        "Two shells and six b0s, for a Siemens scanner too.": (
            "--sh_order_max 4 8 --bvals 1000 3000 --n_b0 6 --format fsl siemens"
        ),
    },
)


def run(**arguments: Any) -> None:
    """Write what the parsed command line asks for."""
    run_gen(GenOptions(**arguments))


def run_gen(options: GenOptions) -> list[Path]:
    """Write a table in each format, and print what to set on the console."""
    table = design_table(
        options.sh_order_max,
        options.bvals,
        options.n_b0,
        options.placement,
        options.ordering,
    )
    rendered = {name: FORMATS[name](table) for name in options.format}
    files = {
        Path(options.out_dir, f"{options.out_prefix}{ending}"): text.encode("ascii")
        for one in rendered.values()
        for ending, text in one.files.items()
    }
    if options.out_plot is not None:
        plot = Path(options.out_dir, options.out_plot)
        files[plot] = draw_table(table, plot)
    write_files(files, force=options.force)
    inform(f"Wrote {len(table.bvals)} volumes to {', '.join(map(str, files))}.")

    advice = [f"{name}: {one.console}" for name, one in rendered.items() if one.console]
    if advice:
        print(*advice, sep="\n")
        print(
            "Vendor files have not been tried on a scanner. Scan a phantom, and run "
            "dipy_check_antipodal on its converted bval and bvec files."
        )
    return list(files)
