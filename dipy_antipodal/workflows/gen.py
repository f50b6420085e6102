"""The generator command."""

from collections.abc import Sequence
from pathlib import Path

from dipy_antipodal.acquisition.generate import design_table
from dipy_antipodal.io.atomic import write_files
from dipy_antipodal.io.gradients import PathLike
from dipy_antipodal.io.scanner import FORMATS
from dipy_antipodal.messages import AntipodalError, check_choice, inform
from dipy_antipodal.workflows.plotting import draw_table


def run_gen(
    sh_order_max: int | Sequence[int],
    bvals: float | Sequence[float],
    *,
    n_b0: int = 1,
    placement: str = "optimal",
    ordering: str = "scan",
    format: str | Sequence[str] = "fsl",
    out_dir: PathLike = "",
    out_prefix: str = "antipodal",
    out_plot: PathLike | None = None,
    force: bool = False,
) -> list[Path]:
    """Write a table in each format, and print what to set on the console."""
    names = list(dict.fromkeys([format] if isinstance(format, str) else format))
    for name in names or [""]:
        check_choice("format", name, FORMATS)
    if not out_prefix:
        raise AntipodalError("--out_prefix must not be empty.")
    table = design_table(sh_order_max, bvals, n_b0, placement, ordering)
    rendered = {name: FORMATS[name](table) for name in names}
    files = {
        Path(out_dir, f"{out_prefix}{ending}"): text.encode("ascii")
        for one in rendered.values()
        for ending, text in one.files.items()
    }
    if out_plot is not None:
        files[Path(out_dir, out_plot)] = draw_table(table, Path(out_plot))
    write_files(files, force=force)
    inform(f"Wrote {len(table.bvals)} volumes to {', '.join(map(str, files))}.")

    advice = [f"{name}: {one.console}" for name, one in rendered.items() if one.console]
    if advice:
        print(*advice, sep="\n")
        print(
            "Vendor files have not been tried on a scanner. Scan a phantom, and run "
            "dipy_check_antipodal on its converted bval and bvec files."
        )
    return list(files)
