"""Pictures of the slice check: every residual, and the worst slice."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dipy_antipodal.quality.outliers import Outlier, SliceCheck
from dipy_antipodal.report.maps import brightest, panels, show_plane
from dipy_antipodal.report.planes import Plane

_FULL_SCORE = 10  # standard deviations; sound slices are pale on this scale


class WorstSlice(NamedTuple):
    """The slice that fits least. Images are (width, height)."""

    outlier: Outlier
    plane: Plane
    measured: np.ndarray
    predicted: np.ndarray | None  # None if too few volumes are left to predict it


def score_figure(slices: SliceCheck) -> Figure:
    """Draw the standardised residual of each slice of each volume."""
    figure, (axes,) = panels(1, 3.8)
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
    plane, measured, predicted = worst.plane, worst.measured, worst.predicted
    images = {"measured": measured}
    if predicted is not None:
        images |= {"predicted": predicted, "difference": measured - predicted}
    reference = measured if predicted is None else predicted
    top, filled = brightest(reference), reference > 0
    figure, row = panels(len(images), 3.2)
    figure.set_figwidth(figure.get_figwidth() * (len(images) + 0.5) / 3.5)
    for axes, (name, image) in zip(row, images.items(), strict=True):
        colours, low = ("RdBu", -top) if name == "difference" else ("gray", 0)
        # Empty voxels are black in all three, so that the labels can be read.
        image = np.where(filled | (measured != 0), image, np.nan)
        shown = show_plane(axes, plane, image, filled, cmap=colours, vmin=low, vmax=top)
        axes.set_title(name, fontsize=10)
    figure.colorbar(shown, ax=row, label="signal", shrink=0.85)
    return figure
