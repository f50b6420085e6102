"""Draw a fit: its power and residuals, its maps, its glyphs and its tissues."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from dipy_antipodal.outputs.scan_report.fit_views import PlaneMaps, TissueMaps
from dipy_antipodal.report.figures import (
    add_bar,
    brightest,
    encode,
    frame_around,
    panels,
    plots,
    show_plane,
)
from dipy_antipodal.scan.response import FOD_ORDER, TissueResponse
from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    basis_matrix,
    highest_order,
    legendre,
)
from dipy_antipodal.sphere.odf import fibre_directions

_SHARPNESS = 1.5  # a power; Q-ball ODFs are too round to read at this size
_LEAST_FULL_GFA = 0.1  # or the noise in an isotropic phantom would be drawn as fibres
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_TISSUE_COLOURS = {"wm": "#3d8bff", "gm": "#2ca02c", "csf": "#e62e2e"}
_GLYPH_RADIUS = 0.62  # of a voxel; glyphs are narrow, so they seldom touch


def power_figure(power: np.ndarray, plain: np.ndarray) -> Figure:
    """Draw each degree's power in the fit and in a plain one, which may have fewer."""
    figure, (axes,) = plots(1, 3.4, 5)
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
    figure, (axes,) = plots(1, 3.4, 5)
    axes.bar(volumes, residuals)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="volume", ylabel="RMS residual")
    return figure


def grey_figure(maps: list[PlaneMaps], images: list[np.ndarray], label: str) -> Figure:
    """Draw one image (width, height) for each plane, on one grey scale."""
    figure, row = panels(len(maps), 3.2, has_bar=True)
    pairs = list(zip(maps, images, strict=True))
    top = brightest(np.concatenate([image[found.tissue] for found, image in pairs]))
    for axes, (found, image) in zip(row, pairs, strict=True):
        shown = show_plane(
            axes, found.plane, image, found.tissue, cmap="gray", vmin=0, vmax=top
        )
    add_bar(figure, shown, label)
    return figure


def removed_figure(maps: list[PlaneMaps]) -> Figure:
    """Draw what the fit took out of one volume, on a grey scale about zero."""
    figure, row = panels(len(maps), 3.2, has_bar=True)
    top = brightest(np.abs(np.concatenate([m.removed[m.tissue] for m in maps])))
    for axes, found in zip(row, maps, strict=True):
        style = {"cmap": "gray", "vmin": -top, "vmax": top}
        removed = found.removed * found.tissue
        shown = show_plane(axes, found.plane, removed, found.tissue, **style)
    add_bar(figure, shown, "measured less fitted")
    return figure


def _strengths(maps: list[PlaneMaps]) -> list[np.ndarray]:
    """Return each plane's GFA in the tissue, scaled to run from 0 to 1."""
    top = brightest(np.concatenate([found.gfa[found.tissue] for found in maps]))
    top = max(top, _LEAST_FULL_GFA)
    return [np.minimum(found.gfa / top, 1) * found.tissue for found in maps]


def _colours(degree_two: np.ndarray, frame_to_world: np.ndarray) -> np.ndarray:
    return np.minimum(np.abs(fibre_directions(degree_two) @ frame_to_world.T), 1)


def thumbnail(maps: list[PlaneMaps], frame_to_world: np.ndarray) -> bytes:
    """Return the planes of `direction_figure` as one small JPEG image."""
    figure = Figure(figsize=(1.8, 0.6), facecolor="black")
    for place, (found, strength) in enumerate(zip(maps, _strengths(maps), strict=True)):
        axes = figure.add_axes((place / len(maps), 0, 1 / len(maps), 1))
        colours = _colours(found.degree_two, frame_to_world) * strength[..., None]
        show_plane(axes, found.plane, np.sqrt(colours), found.tissue)
        axes.set_axis_off()
        for text in (axes.title, *axes.texts):
            text.set_visible(False)
    return encode(figure, "jpeg")


def direction_figure(maps: list[PlaneMaps], frame_to_world: np.ndarray) -> Figure:
    """Draw the main direction in colour, as bright as the GFA is high.

    `frame_to_world` (3, 3) takes the fit's axes to those of red, green and blue.
    """
    figure, row = panels(len(maps), 3.45)
    for axes, found, strength in zip(row, maps, _strengths(maps), strict=True):
        colours = _colours(found.degree_two, frame_to_world) * strength[..., None]
        show_plane(axes, found.plane, colours, found.tissue)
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
    figure, row = panels(len(maps), 3.45)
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
    figure, row = panels(len(maps), 3.45)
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
    frame_around(axes, plane, np.zeros(2), np.array(drawn.shape) - 1)


def response_figure(response: TissueResponse) -> Figure:
    """Draw a bundle's signal against the angle to it, and each tissue's against b."""
    figure, (by_angle, by_b) = plots(2, 3.2)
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
    figure, row = panels(len(maps), 3.45)
    for axes, found in zip(row, maps, strict=True):
        density = found.densities[..., 2]
        style = {"cmap": "gray", "vmin": 0, "vmax": 1.5 * brightest(density)}
        show_plane(axes, found.plane, density, found.tissue, **style)
        corner = np.unravel_index(found.plane.voxels[0, 0], grid, order="F")
        for name, positions in sources.items():
            places = np.unravel_index(positions, grid, order="F")
            steps = np.column_stack(places) - corner
            x, y = found.plane.axes @ steps.T
            axes.scatter(x, y, s=5, linewidths=0, c=_TISSUE_COLOURS[name])
    return figure


def tissue_figure(maps: list[TissueMaps]) -> Figure:
    """Draw the tissues' densities in colour, with a full voxel at full brightness."""
    figure, row = panels(len(maps), 3.45)
    full = brightest(np.concatenate([m.densities[m.tissue].sum(axis=1) for m in maps]))
    for axes, found in zip(row, maps, strict=True):
        colours = np.clip(found.densities / (0.8 * full), 0, 1)
        show_plane(axes, found.plane, colours, found.tissue)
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
