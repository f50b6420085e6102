"""Find how a scan moved: align each group of volumes, and then tie the groups."""

from collections.abc import Callable

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.motion.alignment import (
    STAGES,
    Alignment,
    BrainImages,
    Group,
)
from dipy_antipodal.corrections.motion.anchoring import anchor, likeliest_phase_axis
from dipy_antipodal.corrections.motion.poses import Motion, rms_distances
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.messages import listed, named
from dipy_antipodal.scan.grids import THINNEST
from dipy_antipodal.scan.scan import Acquisition, Scan

LEAST_DIRECTIONS = 9
"""With fewer, a volume's prediction misses so much anatomy that it misleads."""

N_STEPS = len(STAGES)
"""How often `find_motion` reports progress."""

# As shares of the brain's half length, which is about 85 mm in adults.
_MOST_DISPLACEMENT = 0.18
_MOST_USUAL_JUMP = 0.005
_MOST_UNCERTAINTY = 0.001
_MOST_LAST_STEP = 0.005


def why_motion_cannot_be_found(
    grid: tuple[int, ...], shells: list[Shell]
) -> str | None:
    """Say why a scan's motion cannot be found, or return None if it can."""
    most = max(shell.n_distinct for shell in shells)
    if most < LEAST_DIRECTIONS:
        return (
            f"Each volume is aligned to its prediction from the others, which takes "
            f"{LEAST_DIRECTIONS} directions on one shell, and this scan has {most}."
        )
    if len(grid) < 3 or min(grid) < THINNEST:
        return (
            f"Aligning the volumes takes {THINNEST} voxels along each of three axes, "
            f"and this image has {' x '.join(map(str, grid))}."
        )
    return None


def groups_of(table: Table, shells: list[Shell], to_voxel: np.ndarray) -> list[Group]:
    """Return each shell, the fullest first, and then the b0s if there are any."""
    groups = [
        Group(
            np.searchsorted(table.volumes, shell.volumes), shell.directions @ to_voxel.T
        )
        for shell in sorted(shells, key=lambda shell: -shell.n_distinct)
    ]
    b0s = np.flatnonzero(table.is_b0)
    if len(b0s):
        groups.append(Group(b0s, np.zeros((len(b0s), 3))))
    return groups


def find_motion(
    scan: Scan,
    acquisition: Acquisition,
    bad_slices: np.ndarray,
    spool: Spool,
    advance: Callable[[], object] = lambda: None,
) -> Motion:
    """Find the motion of a scan that has a brain, in its b0s and its shells in use.

    `bad_slices` (slices, volumes) are left out. `advance` is called `N_STEPS` times.
    """
    in_use = np.concatenate([scan.b0_volumes, *(s.volumes for s in scan.shells)])
    table = scan.table.only(in_use)
    images = BrainImages(scan, table.volumes, bad_slices, acquisition.slice_axis, spool)
    groups = groups_of(table, scan.shells, acquisition.to_voxel)
    alignments = [Alignment(scan, images, group) for group in groups]
    axis = acquisition.phase_axis
    source = acquisition.phase_axis_source
    for number, stage in enumerate(STAGES):
        images.blur(stage.blur)
        is_last = number == len(STAGES) - 1
        if axis is None and is_last:
            axis, source = _axis_from_data(alignments[0], acquisition.slice_axis)
        for alignment in alignments:
            alignment.refine(stage, axis)
        advance()
    assert axis is not None

    gradients = table.bvecs @ acquisition.to_voxel.T
    gradients *= np.sqrt(np.where(table.is_b0, 0, table.bvals) / table.bvals.max())[
        :, None
    ]
    run_starts = np.searchsorted(table.volumes, list(acquisition.run_starts)).tolist()
    reference = int(np.argmax(table.is_b0))
    poses, untied = anchor(alignments, images, gradients, axis, run_starts, reference)
    doubts = _doubts(alignments, images, table)
    if untied:
        bvals = [_b_of(groups[number], table) for number in untied]
        doubts.append(
            f"The images at b = {listed(sorted(bvals))} could not be matched with the "
            "others, so they are placed only by their neighbours in time. If the head "
            "moved at just that moment, they stay apart. Look at the corrected scan."
        )
    jump = np.median(rms_distances(np.diff(poses.head, axis=0), images.moments))
    if jump > _MOST_USUAL_JUMP * images.size and len(groups) > 1:
        doubts.append(
            f"The head typically moves by {jump:.2g} mm from one volume to the next. "
            "The b0s and the shells are placed mainly by each other's neighbours in "
            "time, so they may stay about that far apart."
        )
    has_settled = all(_unsettled(one, images).mean() <= 0.5 for one in alignments)
    return Motion(
        table.volumes,
        poses,
        images.from_voxels,
        images.moments,
        axis,
        source,
        doubts,
        has_settled,
    )


def _unsettled(alignment: Alignment, images: BrainImages) -> np.ndarray:
    """Tell which of a group's volumes were still moving at the last step."""
    return alignment.is_aligned & (alignment.last_step > _MOST_LAST_STEP * images.size)


def _axis_from_data(alignment: Alignment, slice_axis: int) -> tuple[int, str]:
    axis = likeliest_phase_axis(alignment)
    if axis is not None:
        return axis, "found from the eddy currents in the data"
    usual = 0 if slice_axis == 1 else 1
    return usual, "assumed, since the eddy currents are too weak to show it"


def _doubts(
    alignments: list[Alignment], images: BrainImages, table: Table
) -> list[str]:
    """Say where the scan is beyond what the alignment was found to cope with."""
    far = []
    noisy = []
    unsettled = []
    for alignment in alignments:
        volumes = table.volumes[alignment.group.rows]
        distances = rms_distances(alignment.transforms - np.eye(4), images.moments)
        far += volumes[distances > _MOST_DISPLACEMENT * images.size].tolist()
        unsettled += volumes[_unsettled(alignment, images)].tolist()
        if np.median(alignment.uncertainty) > _MOST_UNCERTAINTY * images.size:
            noisy.append(_b_of(alignment.group, table))

    doubts = []
    if far:
        doubts.append(
            f"The head is over {_MOST_DISPLACEMENT * images.size:.2g} mm from its mean "
            f"position in {named('volume', far)}, which is further than the alignment "
            "reliably reaches. Look at the corrected scan."
        )
    if unsettled:
        doubts.append(
            f"The alignment of {named('volume', unsettled)} did not settle. Look at "
            "the corrected scan, and use --exclude for any volume that is spoilt."
        )
    if noisy:
        doubts.append(
            f"The volumes at b = {listed(noisy)} are too noisy to be aligned "
            "precisely, so some of the motion that was found there is noise."
        )
    return doubts


def _b_of(group: Group, table: Table) -> int:
    return round(table.bvals[group.rows].mean())
