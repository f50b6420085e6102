"""Pictures of a fit in three planes: grey maps, colour-coded directions and glyphs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from dipy_antipodal.quality.anisotropy import fibre_directions
from dipy_antipodal.report.planes import Plane
from dipy_antipodal.report.summary import PlaneMaps
from dipy_antipodal.sphere.harmonics import basis_matrix, highest_order

_PAGE_INCHES = 9.6
_MARGIN = 0.08  # of the tissue's extent, on each side; the labels go there
_SHARPNESS = 1.5  # a power; Q-ball ODFs are too round to read at this size
_LEAST_FULL_GFA = 0.1  # or the noise in an isotropic phantom would be drawn as fibres
_OUTLINE_POINTS = 48
_GLYPH_RADIUS = 0.62  # of a voxel; glyphs are narrow, so they seldom touch


def panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure as wide as the page, with a row of `count` axes."""
    figure = Figure(figsize=(_PAGE_INCHES, height), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def show_plane(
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
    figure, row = panels(len(maps), 3.2)
    pairs = list(zip(maps, images, strict=True))
    top = brightest(np.concatenate([image[found.tissue] for found, image in pairs]))
    for axes, (found, image) in zip(row, pairs, strict=True):
        shown = show_plane(
            axes, found.plane, image, found.tissue, cmap="gray", vmin=0, vmax=top
        )
    figure.colorbar(shown, ax=row, label=label, shrink=0.85)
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
    figure, row = panels(len(maps), 3.45)
    for axes, found, strength in zip(row, maps, _strengths(maps), strict=True):
        colours = _colours(found.degree_two, frame_to_world) * strength[..., None]
        show_plane(axes, found.plane, colours, found.tissue)
        x, y = found.window
        box = (x.start - 0.5, y.start - 0.5), x.stop - x.start, y.stop - y.start
        axes.add_patch(Rectangle(*box, fill=False, color="white", linewidth=0.7))
    return figure


def glyph_figure(
    maps: list[PlaneMaps], voxel_to_frame: np.ndarray, frame_to_world: np.ndarray
) -> Figure:
    """Draw the ODFs in each plane's window, as cut by that plane."""
    figure, row = panels(len(maps), 3.45)
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for axes, found, strength in zip(row, maps, _strengths(maps), strict=True):
        plane, strength = found.plane, strength[found.window]
        drawn = strength > 0
        degree_two = found.degree_two[found.window][drawn]
        in_plane = circle @ plane.axes @ voxel_to_frame.T
        radii = _radii(found.odf[drawn], in_plane, fibre_directions(degree_two))
        radii *= _GLYPH_RADIUS * np.sqrt(strength[drawn])[:, None]
        outlines = radii[..., None] * circle * plane.spacing.min() / plane.spacing
        outlines += np.argwhere(drawn)[:, None]
        colours = 0.2 + 0.8 * _colours(degree_two, frame_to_world)
        axes.add_collection(PolyCollection(list(outlines), facecolors=colours))
        _frame(axes, plane, np.zeros(2), np.array(drawn.shape) - 1)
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
