"""The pictures. They use no pyplot, so they need no display and keep no state."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.report.summary import ShellSummary
from dipy_antipodal.sphere.harmonics import basis_matrix

_GLYPHS_ACROSS = 28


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


def power_figure(shell: ShellSummary) -> Figure:
    """Draw the mean power of each degree's coefficients."""
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    degrees = 2 * np.arange(len(shell.power))
    if not np.allclose(shell.power, shell.raw_power, rtol=1e-3, atol=0):
        axes.plot(degrees, shell.raw_power, "o--", color="0.6", label="plain fit")
    axes.plot(degrees, shell.power, "o-", label="this fit")
    if shell.power.max() > 0:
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


def slices_figure(slices: dict[int, np.ndarray], label: str, aspect: float) -> Figure:
    """Draw slices (nx, ny) side by side on one grey scale."""
    figure = Figure(figsize=(1 + 2.8 * len(slices), 3.1), layout="constrained")
    row = figure.subplots(1, len(slices), squeeze=False)[0]
    values = np.concatenate([image[image > 0] for image in slices.values()])
    top = np.percentile(values, 99.5) if len(values) else 1
    for axes, (z, image) in zip(row, slices.items(), strict=True):
        shown = axes.imshow(
            image.T, "gray", origin="lower", vmin=0, vmax=top, aspect=aspect
        )
        axes.set(title=f"slice {z}", xticks=[], yticks=[])
    figure.colorbar(shown, ax=row, label=label)
    return figure


def glyph_figure(
    shell: ShellSummary, voxel_to_frame: np.ndarray, aspect: float
) -> Figure:
    """Draw the ODFs of the slice's centre, as cut by the plane of the slice."""
    anisotropy = shell.gfa[shell.odf_slice]
    x0, y0 = (max(n - _GLYPHS_ACROSS, 0) // 2 for n in anisotropy.shape)
    window = np.s_[x0 : x0 + _GLYPHS_ACROSS, y0 : y0 + _GLYPHS_ACROSS]
    anisotropy = anisotropy[window]
    x, y = np.nonzero(anisotropy > 0)

    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(72)])
    basis = basis_matrix(shell.design.order, circle @ voxel_to_frame.T)
    radii = shell.odf[window][x, y] @ basis.T
    radii -= np.maximum(radii.min(axis=1, keepdims=True), 0)
    radii = np.maximum(radii, 0) / np.maximum(radii.max(axis=1, keepdims=True), 1e-30)
    if len(x):
        radii *= np.minimum(anisotropy / np.percentile(anisotropy[x, y], 75), 1)[
            x, y, None
        ]
    outlines = 0.48 * min(aspect, 1) * radii[..., None] * circle[:, :2] / (1, aspect)
    colours = np.abs(circle[radii.argmax(axis=1)]) * 0.8 + 0.2

    figure = Figure(figsize=(7.5, 7.5), layout="constrained")
    axes = figure.subplots()
    centres = np.column_stack([x + x0, y + y0])[:, None]
    axes.add_collection(PolyCollection(list(centres + outlines), facecolors=colours))
    nx, ny = anisotropy.shape
    axes.set(xlim=(x0 - 0.5, x0 + nx - 0.5), ylim=(y0 - 0.5, y0 + ny - 0.5))
    axes.set(aspect=aspect, facecolor="black", xlabel="voxel i", ylabel="voxel j")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure
