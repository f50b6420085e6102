"""The plots. They use no pyplot, so they need no display and keep no state."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from dipy_antipodal.acquisition.shells import Shell


def encode(figure: Figure, image_format: str = "png") -> bytes:
    """Return a figure as the bytes of an image file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=image_format, dpi=110)
    return buffer.getvalue()


def scheme_figure(shells: list[Shell]) -> Figure:
    """Draw acquired directions and their antipodes, seen from both poles."""
    figure = Figure(figsize=(8, 4.4 + 0.25 * len(shells)), layout="constrained")
    for axes, side in zip(figure.subplots(1, 2), (1, -1), strict=True):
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
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles[::2] + handles[1::2],
        labels[::2] + labels[1::2],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    return figure


def _draw_hemisphere(axes: Axes, side: int) -> None:
    for colatitude in (30, 60, 90):
        radius = np.sqrt(1 - np.cos(np.radians(colatitude)))
        axes.add_patch(Circle((0, 0), radius, fill=False, color="0.85", zorder=0))
    for x, y, name in ((1.1 * side, 0, "+x"), (0, 1.09, "+y")):
        axes.text(x, y, name, ha="center", va="center", color="0.4")
    axes.set(xlim=(-1.18, 1.18), ylim=(-1.08, 1.16), aspect="equal")
    axes.set_title(f"From {'+z' if side == 1 else '-z'}")
    axes.axis("off")


def power_figure(power: np.ndarray, plain: np.ndarray) -> Figure:
    """Draw each degree's power in the fit and in a plain one, both (degrees,)."""
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    degrees = 2 * np.arange(len(power))
    if not np.allclose(power, plain, rtol=1e-3, atol=0):
        axes.plot(degrees, plain, "o--", color="0.6", label="plain fit")
    axes.plot(degrees, power, "o-", label="this fit")
    if power.max() > 0:
        axes.set_yscale("log")
    axes.set(xticks=degrees, xlabel="degree l", ylabel="mean square coefficient")
    axes.legend(frameon=False)
    return figure


def residual_figure(volumes: np.ndarray, residuals: np.ndarray) -> Figure:
    """Draw each volume's RMS residual; both arguments are (n,)."""
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.bar(volumes, residuals)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="volume", ylabel="RMS residual")
    return figure
