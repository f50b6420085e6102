"""The plots. They use no pyplot, so they need no display and keep no state."""

import io
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import AxesImage
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import MaxNLocator

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.checks.slices import Outlier, SliceCheck
from dipy_antipodal.corrections.motion.poses import Motion
from dipy_antipodal.report.planes import Plane, PlaneMaps, TissueMaps
from dipy_antipodal.scan.response import FOD_ORDER, TissueResponse
from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    basis_matrix,
    highest_order,
    legendre,
)
from dipy_antipodal.sphere.odf import fibre_directions

PAGE_INCHES = 9.6
_MARGIN = 0.08  # of the tissue's extent, on each side; the labels go there
_SHARPNESS = 1.5  # a power; Q-ball ODFs are too round to read at this size
_LEAST_FULL_GFA = 0.1  # or the noise in an isotropic phantom would be drawn as fibres
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_TISSUE_COLOURS = {"wm": "#3d8bff", "gm": "#2ca02c", "csf": "#e62e2e"}
_GLYPH_RADIUS = 0.62  # of a voxel; glyphs are narrow, so they seldom touch

_FULL_SCORE = 10  # standard deviations; sound slices are pale on this scale


def encode(figure: Figure, image_format: str = "png") -> bytes:
    """Return a figure as the bytes of an image file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=image_format, dpi=110)
    return buffer.getvalue()


def scheme_figure(shells: list[Shell], motion: Motion | None = None) -> Figure:
    """Draw acquired directions and their antipodes, and below them any motion."""
    height = 4.4 + 0.25 * len(shells)
    if motion is None:
        figure = Figure(figsize=(8, height), layout="constrained")
        _draw_scheme(figure, shells)
        return figure
    figure = Figure(figsize=(PAGE_INCHES, height + 3), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=[height, 3])
    above = figure.add_subfigure(rows[0])
    below = figure.add_subfigure(rows[1])
    _draw_scheme(above, shells)
    _draw_motion(list(below.subplots(1, 3)), motion)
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


def motion_figure(motion: Motion) -> Figure:
    """Draw the brain's displacement, and the head's shift and rotation, over time."""
    figure, row = _panels(3, 3)
    _draw_motion(row, motion)
    return figure


def _draw_motion(row: list[Axes], motion: Motion) -> None:
    overall, shifts, turns = row
    overall.plot(motion.volumes, motion.displacements, "k.-", label="in all")
    overall.plot(motion.volumes, motion.head_displacements, "C4", label="head")
    overall.plot(
        motion.volumes, motion.eddy_displacements, "C7:", label="eddy currents"
    )
    overall.set(ylabel="displacement, mm", ylim=(0, max(1, overall.get_ylim()[1])))
    pose = motion.in_axes(np.eye(3))
    shifts.plot(motion.volumes, pose[:, :3], label=[f"along {axis}" for axis in "ijk"])
    shifts.set(ylabel="shift, mm")
    degrees = np.degrees(pose[:, 3:])
    turns.plot(motion.volumes, degrees, label=[f"about {axis}" for axis in "ijk"])
    turns.set(ylabel="rotation, degrees")
    for axes in (shifts, turns):  # so that a still head does not look restless
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, -0.5), max(high, 0.5))
    for axes in row:
        axes.set_xlabel("volume")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
        axes.legend(frameon=False, fontsize=8)


def power_figure(power: np.ndarray, plain: np.ndarray) -> Figure:
    """Draw each degree's power in the fit and in a plain one, which may have fewer."""
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    degrees = 2 * np.arange(len(power))
    if len(plain) < len(power) or not np.allclose(power, plain, rtol=1e-3, atol=0):
        axes.plot(degrees[: len(plain)], plain, "o--", color="0.6", label="plain fit")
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


def _panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure as wide as the page, with a row of `count` axes."""
    figure = Figure(figsize=(PAGE_INCHES, height), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def _show_plane(
    axes: Axes, plane: Plane, image: np.ndarray, filled: np.ndarray, **style: Any
) -> AxesImage:
    """Draw an image (width, height[, 3]), cropped to where `filled` is True."""
    shown = axes.imshow(
        image.swapaxes(0, 1), origin="lower", interpolation="nearest", **style
    )
    places = np.argwhere(filled if filled.any() else ~filled)
    _frame(axes, plane, places.min(axis=0), places.max(axis=0))
    return shown


def _frame(axes: Axes, plane: Plane, low: np.ndarray, high: np.ndarray) -> None:
    """Show a square around the voxels from `low` to `high`, and label its edges."""
    half = ((high - low + 1) * plane.spacing).max() * (0.5 + _MARGIN) / plane.spacing
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    axes.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[])
    axes.set(aspect=plane.spacing[1] / plane.spacing[0], facecolor="black")
    axes.set_title(plane.title, fontsize=10)
    edges = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.04), (0.5, 0.96))
    style: dict[str, Any] = {"color": "white", "weight": "bold", "ha": "center"}
    style["bbox"] = {"facecolor": "black", "linewidth": 0, "pad": 1.5}
    for (x, y), label in zip(edges, plane.labels, strict=True):
        axes.text(x, y, label, transform=axes.transAxes, va="center", **style)


def brightest(values: np.ndarray) -> float:
    """Return the value that is drawn as white: a high percentile of `values`."""
    positive = values[np.isfinite(values) & (values > 0)]
    return float(np.percentile(positive, 99)) if len(positive) else 1.0


def grey_figure(maps: list[PlaneMaps], images: list[np.ndarray], label: str) -> Figure:
    """Draw one image (width, height) for each plane, on one grey scale."""
    figure, row = _panels(len(maps), 3.2)
    pairs = list(zip(maps, images, strict=True))
    top = brightest(np.concatenate([image[found.tissue] for found, image in pairs]))
    for axes, (found, image) in zip(row, pairs, strict=True):
        shown = _show_plane(
            axes, found.plane, image, found.tissue, cmap="gray", vmin=0, vmax=top
        )
    figure.colorbar(shown, ax=row, label=label, shrink=0.85)
    return figure


def removed_figure(maps: list[PlaneMaps]) -> Figure:
    """Draw what the fit took out of one volume, on a grey scale about zero."""
    figure, row = _panels(len(maps), 3.2)
    top = brightest(np.abs(np.concatenate([m.removed[m.tissue] for m in maps])))
    for axes, found in zip(row, maps, strict=True):
        style = {"cmap": "gray", "vmin": -top, "vmax": top}
        removed = found.removed * found.tissue
        shown = _show_plane(axes, found.plane, removed, found.tissue, **style)
    figure.colorbar(shown, ax=row, label="measured less fitted", shrink=0.85)
    return figure


def _strengths(maps: list[PlaneMaps]) -> list[np.ndarray]:
    """Return each plane's GFA in the tissue, scaled to run from 0 to 1."""
    top = brightest(np.concatenate([found.gfa[found.tissue] for found in maps]))
    top = max(top, _LEAST_FULL_GFA)
    return [np.minimum(found.gfa / top, 1) * found.tissue for found in maps]


def _colours(degree_two: np.ndarray, frame_to_world: np.ndarray) -> np.ndarray:
    return np.minimum(np.abs(fibre_directions(degree_two) @ frame_to_world.T), 1)


def direction_figure(maps: list[PlaneMaps], frame_to_world: np.ndarray) -> Figure:
    """Draw the main direction in colour, as bright as the GFA is high.

    `frame_to_world` (3, 3) takes the fit's axes to those of red, green and blue.
    """
    figure, row = _panels(len(maps), 3.45)
    for axes, found, strength in zip(row, maps, _strengths(maps), strict=True):
        colours = _colours(found.degree_two, frame_to_world) * strength[..., None]
        _show_plane(axes, found.plane, colours, found.tissue)
        _mark_window(axes, found)
    return figure


def _mark_window(axes: Axes, maps: PlaneMaps) -> None:
    x, y = maps.window
    box = (x.start - 0.5, y.start - 0.5), x.stop - x.start, y.stop - y.start
    axes.add_patch(Rectangle(*box, fill=False, color="white", linewidth=0.7))


def glyph_figure(
    maps: list[PlaneMaps], voxel_to_frame: np.ndarray, frame_to_world: np.ndarray
) -> Figure:
    """Draw the ODFs in each plane's window, as cut by that plane."""
    figure, row = _panels(len(maps), 3.45)
    for axes, found, strength in zip(row, maps, _strengths(maps), strict=True):
        strength = strength[found.window]
        drawn = strength > 0
        degree_two = found.degree_two[found.window][drawn]
        in_plane = _CIRCLE @ found.plane.axes @ voxel_to_frame.T
        radii = _radii(found.odf[drawn], in_plane, fibre_directions(degree_two))
        radii *= np.sqrt(strength[drawn])[:, None]
        _draw_glyphs(axes, found, drawn, radii, frame_to_world)
    return figure


def fod_figure(
    maps: list[TissueMaps], voxel_to_frame: np.ndarray, frame_to_world: np.ndarray
) -> Figure:
    """Draw the fibre ODFs in each plane's window, all on one scale."""
    figure, row = _panels(len(maps), 3.45)
    cuts = [
        found.odf
        @ basis_matrix(FOD_ORDER, _CIRCLE @ found.plane.axes @ voxel_to_frame.T).T
        for found in maps
    ]
    top = 0.8 * brightest(np.concatenate([cut.max(axis=-1).ravel() for cut in cuts]))
    for axes, found, cut in zip(row, maps, cuts, strict=True):
        drawn = found.tissue[found.window]
        _draw_glyphs(
            axes, found, drawn, np.clip(cut[drawn] / top, 0, 1.3), frame_to_world
        )
    return figure


def _draw_glyphs(
    axes: Axes,
    maps: PlaneMaps,
    drawn: np.ndarray,
    radii: np.ndarray,
    frame_to_world: np.ndarray,
) -> None:
    """Draw `radii` (n, points) around the voxels of a window that are `drawn`."""
    plane = maps.plane
    outlines = _GLYPH_RADIUS * radii[..., None] * _CIRCLE
    outlines = outlines * plane.spacing.min() / plane.spacing
    outlines += np.argwhere(drawn)[:, None]
    colours = 0.2 + 0.8 * _colours(maps.degree_two[maps.window][drawn], frame_to_world)
    axes.add_collection(PolyCollection(list(outlines), facecolors=colours))
    _frame(axes, plane, np.zeros(2), np.array(drawn.shape) - 1)


def response_figure(response: TissueResponse) -> Figure:
    """Draw a bundle's signal against the angle to it, and each tissue's against b."""
    figure, (by_angle, by_b) = _panels(2, 3.2)
    degrees = np.linspace(0, 90, 46)
    cosines = np.cos(np.radians(degrees))
    shells = response.shells or ()
    order = 2 * (response.wm.shape[1] - 1)
    zonal = legendre(order, 0, cosines, cosines)[:, ::2]
    for b, row in zip(shells, response.wm, strict=True):
        if b:
            by_angle.plot(degrees, zonal @ row, label=f"b = {b:g}")
    by_angle.set(xlabel="degrees from the bundle", ylabel="white matter's signal")
    for name, values in ({"wm": response.wm[:, 0]} | response.isotropic).items():
        colour = _TISSUE_COLOURS[name]
        by_b.semilogy(shells, values / BASIS_SCALE, "o-", c=colour, label=name.upper())
    by_b.set(xlabel="b", ylabel="mean signal", xticks=shells)
    for axes in (by_angle, by_b):
        axes.legend(frameon=False)
    return figure


def source_figure(
    maps: list[TissueMaps], sources: dict[str, np.ndarray], grid: tuple[int, ...]
) -> Figure:
    """Draw the positions of each tissue's voxels over the white matter's density."""
    figure, row = _panels(len(maps), 3.45)
    for axes, found in zip(row, maps, strict=True):
        density = found.densities[..., 2]
        style = {"cmap": "gray", "vmin": 0, "vmax": 1.5 * brightest(density)}
        _show_plane(axes, found.plane, density, found.tissue, **style)
        corner = np.unravel_index(found.plane.voxels[0, 0], grid, order="F")
        for name, positions in sources.items():
            places = np.unravel_index(positions, grid, order="F")
            steps = np.column_stack(places) - corner
            x, y = found.plane.axes @ steps.T
            axes.scatter(x, y, s=5, linewidths=0, c=_TISSUE_COLOURS[name])
    return figure


def tissue_figure(maps: list[TissueMaps]) -> Figure:
    """Draw the tissues' densities in colour, with a full voxel at full brightness."""
    figure, row = _panels(len(maps), 3.45)
    full = brightest(np.concatenate([m.densities[m.tissue].sum(axis=1) for m in maps]))
    for axes, found in zip(row, maps, strict=True):
        colours = np.clip(found.densities / (0.8 * full), 0, 1)
        _show_plane(axes, found.plane, colours, found.tissue)
        _mark_window(axes, found)
    return figure


def _radii(odf: np.ndarray, in_plane: np.ndarray, fibres: np.ndarray) -> np.ndarray:
    """Scale ODFs (n, K) to run from 0 to 1, and sharpen them, giving (n, points).

    The peak along `fibres` (n, 3) counts too, so a fibre through the plane is small.
    """
    order = highest_order(odf.shape[1])
    values = odf @ basis_matrix(order, in_plane).T
    peaks = np.sum(odf * basis_matrix(order, fibres), axis=1, keepdims=True)
    low = np.maximum(values.min(axis=1, keepdims=True), 0)
    high = np.maximum(values.max(axis=1, keepdims=True), peaks)
    return (np.maximum(values - low, 0) / np.maximum(high - low, 1e-30)) ** _SHARPNESS


class WorstSlice(NamedTuple):
    """The slice that fits least. Images are (width, height)."""

    outlier: Outlier
    plane: Plane
    measured: np.ndarray
    predicted: np.ndarray | None  # None if too few volumes are left to predict it


def score_figure(slices: SliceCheck) -> Figure:
    """Draw the standardised residual of each slice of each volume."""
    figure, (axes,) = _panels(1, 3.8)
    shown = axes.imshow(
        slices.scores,
        colormaps["RdBu"].with_extremes(bad="0.75"),
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        vmin=-_FULL_SCORE,
        vmax=_FULL_SCORE,
    )
    positions, volumes = np.nonzero(slices.flagged)
    axes.scatter(volumes, positions, s=12, c="white", edgecolors="black", lw=0.6)
    axes.set(xlabel="volume", ylabel=f"slice ({'ijk'[slices.axis]})")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label = "too dark  ←  standard deviations  →  too bright"
    figure.colorbar(shown, label=label, extend="both", pad=0.02)
    return figure


def worst_figure(worst: WorstSlice) -> Figure:
    """Draw a slice and its prediction on one grey scale, and their difference."""
    _, plane, measured, predicted = worst
    images = {"measured": measured}
    if predicted is not None:
        images |= {"predicted": predicted, "difference": measured - predicted}
    reference = measured if predicted is None else predicted
    top = brightest(reference)
    filled = reference > 0
    figure, row = _panels(len(images), 3.2)
    figure.set_figwidth(figure.get_figwidth() * (len(images) + 0.5) / 3.5)
    for axes, (name, image) in zip(row, images.items(), strict=True):
        colours, low = ("RdBu", -top) if name == "difference" else ("gray", 0)
        shown = _show_plane(
            axes, plane, image, filled, cmap=colours, vmin=low, vmax=top
        )
        axes.set_title(name, fontsize=10)
    figure.colorbar(shown, ax=row, label="signal", shrink=0.85)
    return figure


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
