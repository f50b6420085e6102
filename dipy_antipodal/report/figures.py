"""What all plots share. None uses pyplot, so none needs a display or keeps state."""

import io
from base64 import b64encode
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from dipy_antipodal.report.planes import Plane

PAGE_INCHES = 9.6
_DPI = 110
_MARGIN = 0.08  # of the tissue's extent, on each side; the labels go there


def encode(figure: Figure, image_format: str = "png") -> bytes:
    """Return a figure as the bytes of an image file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=image_format, dpi=_DPI)
    return buffer.getvalue()


def picture(figure: Figure, caption: str) -> str:
    """Return a figure and its caption as HTML that needs no other file."""
    # Unlike `savefig`, this draws the figure only once.
    buffer = io.BytesIO()
    figure.set_dpi(_DPI)
    FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    source = f"data:image/png;base64,{b64encode(buffer.getvalue()).decode()}"
    figure.clear()  # its memory would otherwise wait for the garbage collector
    text = escape(caption)
    image = f'<img src="{source}" alt="{text}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"


def panels(
    count: int, height: float, width: float = PAGE_INCHES, *, has_bar: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of `count` axes for images, which have only titles.

    One that `has_bar` keeps room for the labels of a colour bar.
    """
    return _row_of(
        count, width, height, (0.05, 0.5 if has_bar else 0.05, 0.05, 0.3), 0.1
    )


def plots(
    count: int, height: float, width: float = PAGE_INCHES
) -> tuple[Figure, list[Axes]]:
    """Return the same for axes that have ticks and labels."""
    return _row_of(count, width, height, (0.85, 0.15, 0.55, 0.25), 0.8)


def _row_of(
    count: int, width: float, height: float, margins: tuple[float, ...], gap: float
) -> tuple[Figure, list[Axes]]:
    """Lay axes out in inches. Having matplotlib measure them is most of its time."""
    left, right, bottom, top = margins
    each = (width - left - right - gap * (count - 1)) / count
    layout = {
        "left": left / width,
        "right": 1 - right / width,
        "bottom": bottom / height,
        "top": 1 - top / height,
        "wspace": gap / each,
    }
    figure = Figure(figsize=(width, height))
    return figure, list(figure.subplots(1, count, squeeze=False, gridspec_kw=layout)[0])


def add_bar(figure: Figure, shown: AxesImage, label: str) -> None:
    """Give a row of `panels` one colour bar."""
    figure.colorbar(
        shown, ax=figure.axes, label=label, shrink=0.85, fraction=0.05, pad=0.02
    )


def show_plane(
    axes: Axes, plane: Plane, image: np.ndarray, filled: np.ndarray, **style: Any
) -> AxesImage:
    """Draw an image (width, height[, 3]), cropped to where `filled` is True."""
    shown = axes.imshow(
        image.swapaxes(0, 1), origin="lower", interpolation="nearest", **style
    )
    places = np.argwhere(filled if filled.any() else ~filled)
    frame_around(axes, plane, places.min(axis=0), places.max(axis=0))
    return shown


def frame_around(axes: Axes, plane: Plane, low: np.ndarray, high: np.ndarray) -> None:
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
