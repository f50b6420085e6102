"""Draw how the head moved."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.report.figures import picture, plots
from dipy_antipodal.report.html import heading
from dipy_antipodal.report.outlines import comparison_figure, planes_through
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.scan import Scan

_WORTH_SHOWING = 0.3  # mm


def motion_section(
    motion: Motion,
    before: Scan | None,
    after: Scan,
    slice_axis: int,
    geometry: Geometry,
) -> list[str]:
    """Return the report's part on motion. There is a scan `before` if it was moved."""
    curves = picture(
        motion_figure(motion),
        "How far the brain lies from its place in the first b0, as an RMS over its "
        "voxels, and how the head shifted and turned along the image's axes.",
    )
    parts = [heading(f"Motion: up to {motion.displacements.max():.1f} mm"), curves]
    if before is None:
        return parts

    brain = after.brain_or_all
    middle = np.argwhere(brain).mean(axis=0)
    within = motion.within_displacements
    if within.max() > _WORTH_SHOWING:
        volume = int(motion.volumes[within.argmax()])
        planes = planes_through(geometry, middle, slice_axis)
        which = "The volume within which the head moved most, seen across its slices"
    else:
        volume = int(motion.volumes[motion.displacements.argmax()])
        planes = planes_through(geometry, middle)
        which = "The volume that was displaced most"
    images = {
        f"volume {volume} before": before.voxels.volume(volume),
        f"volume {volume} after": after.voxels.volume(volume),
    }
    comparison = picture(
        comparison_figure(planes, images, brain),
        f"{which}, before and after all resampling, with the outline of the corrected "
        "brain.",
    )
    return [*parts, comparison]


def motion_figure(motion: Motion) -> Figure:
    """Draw the brain's displacement, and the head's shift and rotation, over time."""
    figure, row = plots(3, 3)
    draw_motion(row, motion)
    return figure


def draw_motion(row: list[Axes], motion: Motion) -> None:
    """Draw the same into three axes."""
    overall, shifts, turns = row
    overall.plot(motion.volumes, motion.displacements, "k.-", label="in all")
    overall.plot(motion.volumes, motion.head_displacements, "C4", label="head")
    overall.plot(
        motion.volumes, motion.eddy_displacements, "C7:", label="eddy currents"
    )
    if motion.within is not None:
        within = motion.within_displacements
        overall.plot(motion.volumes, within, "C3", label="within the volume")
    overall.set(ylabel="displacement, mm", ylim=(0, max(1, overall.get_ylim()[1])))
    pose = motion.path_in_axes(np.eye(3))
    count = motion.order.n_excitations
    times = np.add.outer(motion.volumes, (np.arange(count) + 0.5) / count - 0.5).ravel()
    shifts.plot(times, pose[:, :3], label=[f"along {axis}" for axis in "ijk"])
    shifts.set(ylabel="shift, mm")
    degrees = np.degrees(pose[:, 3:])
    turns.plot(times, degrees, label=[f"about {axis}" for axis in "ijk"])
    turns.set(ylabel="rotation, degrees")
    for axes in (shifts, turns):  # so that a still head does not look restless
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, -0.5), max(high, 0.5))
    for axes in row:
        axes.set_xlabel("volume")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.25 * (high - low))  # room for the legend
        axes.legend(
            loc="upper left", ncols=2, frameon=False, fontsize=8, columnspacing=0.8
        )
