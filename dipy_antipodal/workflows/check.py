"""The checker command."""

from collections.abc import Sequence
from dataclasses import asdict
from json import dumps
from pathlib import Path

from dipy_antipodal.acquisition.judge import ShellVerdict, TableVerdict, judge_table
from dipy_antipodal.acquisition.table import B0_THRESHOLD
from dipy_antipodal.io.atomic import write_files
from dipy_antipodal.io.gradients import PathLike, read_table
from dipy_antipodal.messages import AntipodalError, collect, replay
from dipy_antipodal.workflows.plotting import draw_table


def run_check(
    inputs: Sequence[PathLike],
    *,
    grad: PathLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
    exclude: Sequence[int] | None = None,
    json: bool = False,
    out_plot: PathLike | None = None,
    force: bool = False,
) -> None:
    """Print a verdict on a gradient table."""
    if len(inputs) not in (0, 2):
        raise AntipodalError("Give either a bval and a bvec file, or a grad table.")
    bval, bvec = inputs or (None, None)
    with collect() as messages:
        table = read_table(bval, bvec, grad, b0_threshold, exclude)
    replay(messages)
    verdict = judge_table(table)
    if out_plot is not None:
        picture = {Path(out_plot): draw_table(table, Path(out_plot))}
        read = [Path(name) for name in (bval, bvec, grad) if name is not None]
        write_files(picture, force=force, inputs=read)
    print(dumps(asdict(verdict), indent=2) if json else _as_text(verdict))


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
