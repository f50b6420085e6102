"""Draw the slices' scores, and the slice that fits least."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dipy_antipodal.corrections.slices.repair import SliceRepair
from dipy_antipodal.corrections.slices.slice_check import Outlier, SliceCheck
from dipy_antipodal.corrections.slices.slice_model import LEAST_CHANGE, LEAST_SCORE
from dipy_antipodal.report.figures import (
    PAGE_INCHES,
    add_bar,
    brightest,
    panels,
    picture,
    plots,
    show_plane,
)
from dipy_antipodal.report.html import heading
from dipy_antipodal.report.planes import Geometry, Plane
from dipy_antipodal.scan.voxels import Voxels, runs_of

_FULL_SCORE = 10  # standard deviations; sound slices are pale on this scale


class WorstSlice(NamedTuple):
    """The slice that fits least. Images are (width, height)."""

    outlier: Outlier
    plane: Plane
    measured: np.ndarray
    predicted: np.ndarray | None  # None if too few volumes are left to predict it


def slices_section(
    slices: SliceCheck, repair: SliceRepair, is_repaired: bool, geometry: Geometry
) -> list[str]:
    """Return the report's part on slices, if any could be checked."""
    outlier = slices.worst()
    if outlier is None:
        return []
    volume, position, score, change = outlier
    plane = geometry.plane(slices.axis, position)
    predicting = repair.predicting(position, volume)
    measured = _read(repair.scan.voxels, plane, volume)
    predicted = _read(predicting, plane, volume) if predicting else None

    fate = "It is not flagged."
    if slices.lost[position, volume]:
        fate = "Too few volumes are left there to predict it from."
    elif slices.flagged[position, volume]:
        fate = "The fit left it out." if is_repaired else "The fit still used it."
    return [
        heading(f"Slices: {slices.flagged.sum()} of {slices.n_checked} flagged"),
        picture(
            score_figure(slices),
            "Each slice's mean signal against its prediction from the other volumes, "
            "before any alignment. So motion shows here too, at the brain's edges. "
            f"A dot flags one that is off by {LEAST_SCORE:g} standard deviations and "
            f"by about {LEAST_CHANGE:.0%}. Grey was not checked: a lone b0, an "
            "excluded volume, or a slice without tissue. Numbers count from 0.",
        ),
        picture(
            worst_figure(WorstSlice(outlier, plane, measured, predicted)),
            f"The worst slice ({plane.title}, of volume {volume}) is "
            f"{abs(change):.0%} too {'dark' if change < 0 else 'bright'}, which is "
            f"{abs(score):.1f} standard deviations. {fate}",
        ),
    ]


def _read(voxels: Voxels, plane: Plane, volume: int) -> np.ndarray:
    """Read one volume in a plane, a run at a time."""
    image = np.zeros(plane.voxels.shape)
    for run in runs_of(voxels):
        here, at = plane.within(run.start, run.stop)
        if len(at):
            image[here] = voxels.read(run.start, run.stop).data[volume, at]
    return np.nan_to_num(image, posinf=0, neginf=0)


def score_figure(slices: SliceCheck) -> Figure:
    """Draw the standardised residual of each slice of each volume."""
    figure, (axes,) = plots(1, 3.8)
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
    figure.colorbar(shown, label=label, extend="both", pad=0.02, fraction=0.11)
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
    width = PAGE_INCHES * (len(images) + 0.5) / 3.5
    figure, row = panels(len(images), 3.2, width, has_bar=True)
    for axes, (name, image) in zip(row, images.items(), strict=True):
        colours, low = ("RdBu", -top) if name == "difference" else ("gray", 0)
        shown = show_plane(axes, plane, image, filled, cmap=colours, vmin=low, vmax=top)
        axes.set_title(name, fontsize=10)
    add_bar(figure, shown, "signal")
    return figure
