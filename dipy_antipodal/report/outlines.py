"""Pictures of whole volumes, with the brain's outline on them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dipy_antipodal.report.figures import PAGE_INCHES, brightest
from dipy_antipodal.report.planes import Geometry, Plane
from dipy_antipodal.scan.grids import bounding_box

_OUTLINE = "#ff5252"
_MARGIN = 0.05  # of the image
_N_SLICES = 18  # in the mosaic
_N_COLUMNS = 6


def _cut(image: np.ndarray, plane: Plane) -> np.ndarray:
    """Return a volume (x, y, z) in a plane, as rows from the bottom up."""
    return np.nan_to_num(plane.cut(image).T.astype(np.float32), posinf=0, neginf=0)


def _around(brain: np.ndarray, plane: Plane) -> tuple[slice, ...]:
    """Return the part of a plane's `_cut` that holds the brain in any slice."""
    normal = int(np.argmin(np.abs(plane.axes).sum(axis=0)))
    shadow = np.broadcast_to(brain.any(axis=normal, keepdims=True), brain.shape)
    inside = _cut(shadow, plane) > 0
    if not inside.any():
        return np.s_[:, :]
    margin = int(np.ceil(_MARGIN * max(inside.shape)))
    return bounding_box(inside[..., None], margin)[:2]


def _draw(
    axes: Axes, image: np.ndarray, inside: np.ndarray, plane: Plane, **style: object
) -> None:
    aspect = plane.spacing[1] / plane.spacing[0]
    axes.imshow(image, origin="lower", aspect=aspect, **style)  # type: ignore[arg-type]
    if inside.any():
        # With a border, so that the outline closes where the image's edge cuts it.
        rows, columns = (np.arange(-1, size + 1) for size in inside.shape)
        axes.contour(
            columns, rows, np.pad(inside, 1), [0.5], colors=_OUTLINE, linewidths=0.8
        )
    axes.set(xlim=(-0.5, image.shape[1] - 0.5), ylim=(-0.5, image.shape[0] - 0.5))
    axes.set_axis_off()


def mosaic_figure(geometry: Geometry, image: np.ndarray, mask: np.ndarray) -> Figure:
    """Draw a mask's outline on axial slices from bottom to top, and on one midline."""
    axial, _, sagittal = geometry.axes_in_order()
    filled = np.argwhere(mask if mask.any() else ~mask)
    heights = np.linspace(filled[:, axial].min(), filled[:, axial].max(), _N_SLICES)
    planes = geometry.planes_upwards(axial, sorted(set(np.rint(heights).astype(int))))
    box = _around(mask, planes[0])
    n_columns = min(_N_COLUMNS, len(planes))
    # The square root shows the scalp and the brain on one grey scale.
    grey = np.sqrt(np.maximum(np.nan_to_num(image, posinf=0), 0))

    def tiled(volume: np.ndarray) -> np.ndarray:
        tiles = [_cut(volume, plane)[box] for plane in planes]
        tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % n_columns)
        rows = [tiles[at : at + n_columns] for at in range(0, len(tiles), n_columns)]
        return np.block(rows[::-1])

    figure = Figure(figsize=(PAGE_INCHES, 4.8), facecolor="black")
    left, right = figure.add_axes((0, 0, 0.74, 1)), figure.add_axes((0.75, 0, 0.25, 1))
    style = {"cmap": "gray", "vmin": 0, "vmax": brightest(grey[::2, ::2])}
    _draw(left, tiled(grey), tiled(mask), planes[0], **style)
    midline = geometry.plane(sagittal, int(np.median(filled[:, sagittal])))
    _draw(right, _cut(grey, midline), _cut(mask, midline), midline, **style)
    return figure


def comparison_figure(
    planes: list[Plane],
    images: dict[str, np.ndarray],
    brain: np.ndarray,
    signed: dict[str, np.ndarray] | None = None,
    same_scale: bool = True,
) -> Figure:
    """Draw a column for each volume and a row for each plane, all with one outline.

    The `signed` volumes come last, in colour.
    """
    columns = images | (signed or {})
    width = min(PAGE_INCHES / len(columns), 2.4)
    figure = Figure(figsize=(PAGE_INCHES, width * len(planes) + 0.3), facecolor="black")
    layout = {
        "left": 0,
        "right": 1,
        "bottom": 0,
        "top": 0.93,
        "wspace": 0.02,
        "hspace": 0.02,
    }
    grid = figure.subplots(len(planes), len(columns), squeeze=False, gridspec_kw=layout)
    first = next(iter(images.values()))
    for column, (title, image) in zip(grid.T, columns.items(), strict=True):
        is_grey = title in images
        top = brightest(np.abs((first if is_grey and same_scale else image)[brain]))
        style = {"cmap": "gray", "vmin": 0, "vmax": top}
        if not is_grey:
            style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
            title += f" (red is +{top:.0f})"
        for axes, plane in zip(column, planes, strict=True):
            box = _around(brain, plane)
            _draw(
                axes, _cut(image, plane)[box], _cut(brain, plane)[box], plane, **style
            )
        column[0].set_title(title, color="white", fontsize=10)
    return figure


def planes_through(
    geometry: Geometry, voxel: np.ndarray, skipped: int = -1
) -> list[Plane]:
    """Return two planes through a voxel, but none across the axis `skipped`."""
    axial, coronal, sagittal = geometry.axes_in_order()
    axes = [axis for axis in (axial, sagittal, coronal) if axis != skipped]
    return [geometry.plane(axis, int(voxel[axis])) for axis in axes[:2]]
