"""The generator command, and the picture of a table that the checker draws too."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.counts import (
    VOLUMES_PER_B0,
    PlannedShell,
    b0s_for,
    check_tr,
    duration_text,
    fill_time,
    plan_shells,
)
from dipy_antipodal.acquisition.generate import ORDERINGS, design_table
from dipy_antipodal.acquisition.orders import DEFAULT_MAX_ORDER
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.declarations import OUTPUTS, Options, PathLike, option
from dipy_antipodal.io.scanner import FORMATS
from dipy_antipodal.io.staging import write_files
from dipy_antipodal.messages import (
    AntipodalError,
    UsageError,
    collect,
    inform,
    replay,
)
from dipy_antipodal.sphere.placement import (
    FREE,
    MAX_DIRECTIONS,
    PLACEMENTS,
)
from dipy_antipodal.workflows.parsers import Command

TABLE = "table"
TIME = "scan time"


def plot_option(what: str = "the directions") -> Any:
    """Declare ``--out_plot``."""
    help = f"Also draw {what}. The name ends in .png, .svg or .pdf."
    return option(None, help, "outputs", metavar="FILE")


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
        "The spherical harmonic order that each shell must support, or one order for "
        "all shells. It is an even number, and a higher one holds finer angular "
        "detail: orders 4, 6 and 8 need 15, 28 and 45 directions. If you give "
        "--minutes or --n_directions, you may leave it out, and the order is then "
        "chosen to suit each b-value.",
        TABLE,
        metavar="ORDER",
    )
    bvals: float | Sequence[float] = option(
        (),
        "The b-value of each shell, in s/mm^2. A shell is a set of directions that are "
        "measured at one b-value.",
        TABLE,
        metavar="B",
        required=True,
    )
    _: KW_ONLY
    n_directions: int | Sequence[int] | None = option(
        None,
        "The number of directions on each shell, or one number for all shells, up to "
        f"{MAX_DIRECTIONS}. Without this option, each shell gets the fewest directions "
        "that its order needs. With more, it keeps that order even if one volume is "
        "lost.",
        TABLE,
        metavar="N",
    )
    n_b0: int | None = option(
        None,
        "The number of b0 volumes, which have no diffusion weighting. Without this "
        f"option, one volume in {VOLUMES_PER_B0} is a b0.",
        TABLE,
        metavar="N",
    )
    placement: str = option(
        "optimal",
        "How to place the directions of a shell that has only as many as its order "
        "needs. 'optimal', 'equiangular' and 'paper' put them on rings, which have an "
        "exact transform. Of these, 'optimal' gives the least noisy fit. 'free' does "
        "without rings, and its fit is a little less noisy still.",
        TABLE,
        metavar="NAME",
        choices=PLACEMENTS,
    )
    ordering: str = option(
        "scan",
        "The sequence in which the volumes are acquired. 'scan' mixes the shells and "
        "spreads the b0s, so that a scan that is stopped early is still usable. "
        "'rings' lists the b0s first, and then each shell ring by ring.",
        TABLE,
        metavar="NAME",
        choices=ORDERINGS,
    )
    tr: float | None = option(
        None,
        "The repetition time (TR), which is the number of seconds that one volume "
        "takes. If you give it, the scan's duration is printed.",
        TIME,
        metavar="SECONDS",
        check=check_tr,
    )
    minutes: float | None = option(
        None,
        "The scan time that you have, in minutes. The table gets as many directions as "
        "fit into it. This option needs --tr.",
        TIME,
        metavar="M",
    )
    format: str | Sequence[str] = option(
        "fsl",
        "The file formats to write. 'fsl' is a bval and a bvec file, and 'mrtrix' is "
        "one table for MRtrix3. The others are files to load on that maker's scanners.",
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.minutes is not None and self.tr is None:
            raise UsageError("--minutes needs --tr, the seconds that one volume takes.")
        if self.minutes is not None and self.n_directions is not None:
            raise UsageError(
                "--minutes chooses the numbers of directions. Give either it or "
                "--n_directions."
            )
        if self.orders is None and self.minutes is None and self.n_directions is None:
            raise UsageError(
                "Say how long the scan is, with --sh_order_max, --n_directions, or "
                "--minutes and --tr."
            )

    @property
    def orders(self) -> int | Sequence[int] | None:
        """The orders that were given, if any."""
        is_default = isinstance(self.sh_order_max, tuple) and not self.sh_order_max
        return None if is_default else self.sh_order_max


COMMAND = Command(
    "dipy_gen_antipodal",
    "Design a gradient table: the b-value and the direction of each volume of a "
    "diffusion scan. Give the b-values, and then say how long the scan is to be: in "
    "minutes, in directions, or by the spherical harmonic order that you want to fit.",
    "--bvals B [B ...]\n         "
    "(--minutes M --tr SECONDS | --n_directions N ... | --sh_order_max ORDER ...)",
    GenOptions,
    examples={
        "Two shells in five minutes, at 3.5 s a volume.": (
            "--bvals 1000 3000 --minutes 5 --tr 3.5"
        ),
        "60 directions, so that order 8 can be fitted even if a volume is lost.": (
            "--sh_order_max 8 --bvals 3000 --n_directions 60"
        ),
        "45 directions at b = 3000, as antipodal.bval and antipodal.bvec.": (
            "--sh_order_max 8 --bvals 3000"
        ),
        "Two shells on the rings, for a Siemens scanner too.": (
            "--sh_order_max 4 8 --bvals 1000 3000 --format fsl siemens"
        ),
    },
    essentials={
        "--bvals B ...": "The b-value of each shell.",
        "--sh_order_max ORDER ...": "Put each shell on the rings of this order.",
        "--minutes M --tr SECONDS": "Or fill this scan time.",
        "--n_directions N ...": "Or give each shell so many directions.",
        "--n_b0 N": f"How many b0s. By default, one volume in {VOLUMES_PER_B0}.",
        "--format NAME ...": "fsl, mrtrix, siemens, ge or philips.",
        "--out_prefix NAME": "The start of each file's name.",
    },
)


def run(**arguments: Any) -> None:
    """Write what the parsed command line asks for."""
    run_gen(GenOptions(**arguments))


def run_gen(options: GenOptions) -> list[Path]:
    """Write a table in each format, and print what to set on the console."""
    with collect() as messages:
        shells, n_b0 = _plan(options)
    replay(messages)
    table = design_table(shells, n_b0, options.placement, options.ordering)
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
    for line in _summary(shells, n_b0, options):
        print(line)

    advice = [f"{name}: {one.console}" for name, one in rendered.items() if one.console]
    if advice:
        print(*advice, sep="\n")
        print(
            "Vendor files have not been tried on a scanner. Scan a phantom first and "
            "convert its images. Then run dipy_check_antipodal on the bval and bvec "
            "files, with --design and the file that you loaded, to see whether the "
            "scanner played it."
        )
    return list(files)


def _plan(options: GenOptions) -> tuple[list[PlannedShell], int]:
    """Return the shells, and the number of b0s."""
    shells = plan_shells(
        options.orders, options.bvals, options.n_directions, options.placement
    )
    if options.minutes is not None and options.tr is not None:
        return fill_time(shells, options.minutes, options.tr, options.n_b0)
    if options.n_b0 is None:
        return shells, b0s_for(sum(shell.n_directions for shell in shells))
    return shells, options.n_b0


def _summary(shells: list[PlannedShell], n_b0: int, options: GenOptions) -> list[str]:
    """Say what was chosen. Minimal rings hold no choice, so they need no lines."""
    lines = []
    if options.tr or options.n_directions is not None or options.placement == FREE:
        for shell in shells:
            line = (
                f"b = {shell.b:g}: {shell.n_directions} directions for order "
                f"{shell.order}, with {shell.spare or 'none'} to spare."
            )
            on_rings = not shell.spare and options.placement != FREE
            if not on_rings:
                line += " They are not on the rings, and are fitted by least squares."
            if shell.order > DEFAULT_MAX_ORDER and not on_rings:
                line += f" Fit it with --sh_order_max {shell.order}."
            lines.append(line)
    if options.tr:
        volumes = n_b0 + sum(shell.n_directions for shell in shells)
        lines.append(
            f"Duration: {duration_text(volumes, options.tr)} for {volumes} volumes, "
            f"with {n_b0} at b = 0. The scanner's preparation comes on top."
        )
    return lines


def plot_format(name: Path) -> str:
    """Return the format that ``--out_plot`` asks for, if it can be drawn."""
    if name.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise AntipodalError(f"--out_plot must end in .png, .svg or .pdf; got {name}.")
    return name.suffix[1:].lower()


def draw_table(table: Table, name: Path, motion: Motion | None = None) -> bytes:
    """Return a picture of a table and any motion, in the format that `name` ends in."""
    image_format = plot_format(name)
    from dipy_antipodal.corrections.motion.motion_figures import draw_motion
    from dipy_antipodal.report.figures import encode
    from dipy_antipodal.report.table_figures import scheme_figure

    try:
        shells = find_shells(table)
    except AntipodalError:
        raise AntipodalError(
            "--out_plot draws shells, and this table has none. Leave it out."
        ) from None
    below = None if motion is None else partial(draw_motion, motion=motion)
    return encode(scheme_figure(shells, below), image_format)
