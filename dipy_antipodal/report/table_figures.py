"""Draw gradient tables, and how they compare."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Circle

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.report.figures import PAGE_INCHES

Row = dict[str, Any]

# Each panel's title and unit, by its key in a comparison's rows.
_ERRORS = {
    "wm_fa_scatter": ("White matter: scatter of FA", 1),
    "wm_fa_bias": ("bias of FA", 1),
    "wm_md_scatter": ("scatter of MD, %", 100),
    "wm_md_bias": ("bias of MD, %", 100),
    "fibre_degrees": ("Fibres' directions, degrees", 1),
    "gm_fa_scatter": ("Grey matter: scatter of FA", 1),
    "gm_fa_bias": ("bias of FA", 1),
    "gm_md_scatter": ("scatter of MD, %", 100),
    "gm_md_bias": ("bias of MD, %", 100),
    "joint_error": ("Joint fit of the top shell, %", 100),
}


def scheme_figure(
    shells: list[Shell], draw_below: Callable[[list[Axes]], None] | None = None
) -> Figure:
    """Draw acquired directions and their antipodes, and below them any three plots."""
    height = 4.4 + 0.25 * len(shells)
    if draw_below is None:
        figure = Figure(figsize=(8, height), layout="constrained")
        _draw_scheme(figure, shells)
        return figure
    figure = Figure(figsize=(PAGE_INCHES, height + 3), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=[height, 3])
    _draw_scheme(figure.add_subfigure(rows[0]), shells)
    draw_below(list(figure.add_subfigure(rows[1]).subplots(1, 3)))
    return figure


def _draw_scheme(figure: FigureBase, shells: list[Shell]) -> None:
    row = figure.subplots(1, 2)
    for axes, side in zip(row, (1, -1), strict=True):
        _draw_hemisphere(axes, side)
        for i, shell in enumerate(shells):
            for sign, name in ((1, "acquired"), (-1, "antipodes")):
                x, y, z = sign * shell.directions.T
                seen = side * z >= 0
                # Equal areas, so that even coverage looks even.
                scale = 1 / np.sqrt(1 + side * z[seen])
                axes.scatter(
                    side * x[seen] * scale,
                    y[seen] * scale,
                    s=min(34, 6000 / len(x)),
                    edgecolors=f"C{i}",
                    facecolors=f"C{i}" if sign == 1 else "none",
                    label=f"b = {shell.b}, {name}" if side == 1 else None,
                )
    handles, labels = row[0].get_legend_handles_labels()
    figure.legend(
        handles[::2] + handles[1::2],
        labels[::2] + labels[1::2],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )


def _draw_hemisphere(axes: Axes, side: int) -> None:
    for colatitude in (30, 60, 90):
        radius = np.sqrt(1 - np.cos(np.radians(colatitude)))
        axes.add_patch(Circle((0, 0), radius, fill=False, color="0.85", zorder=0))
    for x, y, name in ((1.1 * side, 0, "+x"), (0, 1.09, "+y")):
        axes.text(x, y, name, ha="center", va="center", color="0.4")
    axes.set(xlim=(-1.18, 1.18), ylim=(-1.08, 1.16), aspect="equal")
    axes.set_title(f"From {'+z' if side == 1 else '-z'}")
    axes.axis("off")


def protocols_figure(tables: list[Row], curves: list[list[Row]]) -> Figure:
    """Draw each error against the scan time, for some tables and the curve of each."""
    is_timed = all(row["seconds"] is not None for row in tables)

    def length(row: Row) -> float:
        return float(row["seconds"] / 60 if is_timed else row["total_volumes"])

    figure = Figure(figsize=(12, 6.2 + 0.2 * len(tables)), layout="constrained")
    grid = figure.subplots(2, 5, sharex=True)
    for axes, (key, (title, scale)) in zip(grid.flat, _ERRORS.items(), strict=True):
        for number, (row, curve) in enumerate(zip(tables, curves, strict=True)):
            colour = f"C{number}"
            values = scale * np.array([one[key] for one in (row, *curve)], float)
            line = "0.5" if curves.count(curve) > 1 else colour
            axes.plot(list(map(length, curve)), values[1:], color=line, linewidth=1.2)
            label = f"{row['table']}, SNR {row['snr']:g}"
            axes.plot(length(row), values[0], "o", color=colour, label=label, zorder=3)
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.set_title(title, fontsize=10)
    # A bias matters only beside the scatter, so it must not be magnified.
    for scatter, bias in grid[:, :4].reshape(4, 2):
        reach = scatter.get_ylim()[1] / 4
        low, high = bias.get_ylim()
        bias.set_ylim(min(low, -reach), max(high, reach))
    figure.supxlabel(
        f"{'Scan time in minutes' if is_timed else 'Volumes'}. A line is this "
        "package's design of each length, at a table's b-values and SNR.",
        fontsize=10,
    )
    legend = figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
