"""Draw gradient tables, and how they compare."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Circle

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.report.figures import PAGE_INCHES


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


def protocols_figure(rows: list[dict[str, Any]]) -> Figure:
    """Draw the errors in the `rows` of a comparison of tables."""
    figure = Figure(figsize=(PAGE_INCHES, 1.6 + 0.6 * len(rows)), layout="constrained")
    signal, fibres = figure.subplots(1, 2, width_ratios=[2, 1], sharey=True)
    places = np.arange(len(rows))
    fits = {
        "plain_error": "plain",
        "dipy_error": "DIPY's default",
        "joint_error": "joint",
    }
    for offset, (key, label) in zip((-0.27, 0, 0.27), fits.items(), strict=True):
        signal.barh(
            places + offset, [100 * row[key] for row in rows], 0.25, label=label
        )
    fibres.barh(places, [row["fibre_degrees"] or 0 for row in rows], 0.5, color="C2")
    labels = [f"{r['table']}\n{r['volumes']} at b = {r['b']}" for r in rows]
    signal.set_yticks(places, labels, parse_math=False)
    signal.set(xlabel="simulated error of the signal, %", ylim=(len(rows) - 0.5, -0.5))
    fibres.set(xlabel="of the fibres' directions, degrees")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
