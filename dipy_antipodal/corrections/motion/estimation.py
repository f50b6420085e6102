"""Find how a scan moved: align whole volumes, tie their groups, follow the slices."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.motion.alignment import (
    STAGES,
    Alignment,
    BrainImages,
    Group,
    Stage,
)
from dipy_antipodal.corrections.motion.anchoring import anchor, likeliest_phase_axis
from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.corrections.motion.path import PathFinder, schedule_of
from dipy_antipodal.corrections.motion.slice_equations import BrainSlices
from dipy_antipodal.corrections.motion.slice_order import SliceOrder, stated_order
from dipy_antipodal.declarations import Json
from dipy_antipodal.geometry.poses import (
    Poses,
    identities,
    rigid_parameters,
    rigid_transforms,
    rms_distances,
)
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.messages import listed, named
from dipy_antipodal.scan.scan import AS_GIVEN, Acquisition, Scan

N_STEPS = len(STAGES) + 1
"""How often `find_motion` reports progress."""

# As shares of the brain's half length, which is about 85 mm in adults.
_MOST_DISPLACEMENT = 0.18
_MOST_JUMP = 0.035
_MOST_USUAL_JUMP = 0.005
_MOST_UNCERTAINTY = 0.001
_MOST_LAST_STEP = 0.005
_MOST_LAST_PATH_STEP = 0.012  # of any one slice

_MOST_MISFIT = 0.12  # between two aligned b0s, as a share of their signal
_FROM_DATA = "found from the eddy currents in the data"


class _PhaseAxis(NamedTuple):
    number: int | None  # None until it is known
    source: str
    doubts: list[str]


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
    table = scan.table.only(np.concatenate(scan.groups))
    images = BrainImages(scan, table.volumes, bad_slices, acquisition.slice_axis, spool)
    placements = _placements(acquisition, table, images)
    # In each volume's own image, which may be tilted against the first one's.
    directions = (table.bvecs * ~table.is_b0[:, None]) @ acquisition.to_voxel.T
    directions = np.einsum("nij,nj->ni", placements[:, :3, :3], directions)
    groups = [
        Group(rows, directions[rows])
        for rows, _ in groups_of(table, scan.shells, acquisition.to_voxel)
    ]

    def begin() -> list[Alignment]:
        return [Alignment(scan, images, g, placements[g.rows]) for g in groups]

    axis = _PhaseAxis(acquisition.phase_axis, acquisition.phase_axis_source, [])
    alignments = begin()
    _refine(alignments, images, STAGES[:2], axis.number, advance)
    checked = _checked_axis(axis, alignments[0], acquisition.slice_axis)
    if checked.number != axis.number:
        alignments = begin()
        _refine(alignments, images, STAGES[:2], checked.number)
    axis = checked
    unlike_b0s = _unlike_b0s(alignments[-1], table)
    _refine(alignments, images, STAGES[2:-1], axis.number, advance)
    if axis.number is None:
        axis = _axis_from_data(alignments[0], acquisition.slice_axis, axis.doubts)
    assert axis.number is not None
    _refine(alignments, images, STAGES[-1:], axis.number, advance)

    gradients = directions * np.sqrt(table.bvals / table.bvals.max())[:, None]
    run_starts = np.searchsorted(table.volumes, list(acquisition.run_starts)).tolist()
    reference = int(np.argmax(table.is_b0))
    poses, untied = anchor(
        alignments, images, gradients, axis.number, run_starts, reference
    )
    poses = poses.within(placements, placements[reference])
    motion = Motion(
        table.volumes,
        poses,
        placements,
        images.from_voxels,
        images.moments,
        axis.number,
        axis.source,
        axis.doubts + _doubts(alignments, images, table, placements),
        all(_unsettled(one, images).mean() <= 0.5 for one in alignments),
        unlike_b0s,
        _are_of_another_run(unlike_b0s, table),
        {},
        SliceOrder.of_whole_volumes(len(bad_slices)),
    )
    # Runs that lie apart have had their slices shifted or flipped.
    if motion.has_settled and acquisition.placements is None:
        is_after_pause = np.isin(np.arange(len(gradients)), run_starts)
        is_after_pause[1:] |= np.diff(table.volumes) > 1
        finder = PathFinder(
            BrainSlices(scan, table.volumes, images, acquisition.slice_axis, spool),
            images,
            groups,
            schedule_of(groups, gradients, is_after_pause, axis.number, images.size),
            ~bad_slices[:, table.volumes].T,
            poses,
        )
        motion = _with_path(motion, finder, acquisition.slice_timing, reference)
    advance()
    doubts = _doubts_of_ties(motion, table, images.size)
    if motion.within is None:
        doubts += _doubts_of_steps(alignments, images, table)
        doubts += _untied([_b_of(groups[number], table) for number in untied])
    jumps = _jumps(motion, images.size, run_starts)
    return replace(motion, doubts=motion.doubts + doubts, jumps=jumps)


def _with_path(
    motion: Motion, finder: PathFinder, timing: Json, reference: int
) -> Motion:
    """Give each excitation its own pose, if their order is known and that is of use."""
    stated = stated_order(timing, len(motion.order.excitations))
    order, has_motion, doubts = finder.choose_order(stated)
    motion = replace(motion, doubts=motion.doubts + doubts)
    if order is None:
        return motion
    if not (has_motion or motion.matters):
        return replace(motion, order=order)

    path = finder.follow(order)
    parameters = rigid_parameters(path.head.reshape(-1, 4, 4))
    head = rigid_transforms(parameters.reshape(-1, order.n_excitations, 6).mean(axis=1))
    within = (path.head @ np.linalg.inv(head)[:, None])[:, order.excitations]
    poses = Poses(head @ np.linalg.inv(head[reference]), path.eddy)
    unsettled = motion.volumes[path.last_step > _MOST_LAST_PATH_STEP * finder.size]
    return replace(
        motion,
        poses=poses,
        order=order,
        within=within,
        slice_changes=path.changes,
        doubts=motion.doubts + _not_settled(unsettled.tolist()),
    )


def _placements(
    acquisition: Acquisition, table: Table, images: BrainImages
) -> np.ndarray:
    """Return where the headers put each volume, as the poses count it, (n, 4, 4)."""
    if acquisition.placements is None:
        return identities(len(table.volumes))
    in_voxels = acquisition.placements[table.volumes]
    return images.from_voxels @ in_voxels @ np.linalg.inv(images.from_voxels)


def _refine(
    alignments: list[Alignment],
    images: BrainImages,
    stages: Sequence[Stage],
    phase_axis: int | None,
    advance: Callable[[], object] = lambda: None,
) -> None:
    for stage in stages:
        images.blur(stage.blur)
        for alignment in alignments:
            alignment.refine(stage, phase_axis)
        advance()


def _checked_axis(
    stated: _PhaseAxis, alignment: Alignment, slice_axis: int
) -> _PhaseAxis:
    """Hold a stated axis against the data. Only a user's choice overrules them."""
    if stated.number is None:
        return stated
    free = copy(alignment)
    free.refine(STAGES[1], None)
    shown = likeliest_phase_axis(free)
    if shown is None and stated.number == slice_axis:
        cause = "that is the axis along which the slices are stacked"
    elif shown is not None and shown != stated.number:
        cause = f"the eddy currents in the data run along {AXES[shown]}"
    else:
        return stated
    doubt = (
        f"The data contradict the phase-encoding axis {AXES[stated.number]} "
        f"({stated.source}): {cause}."
    )
    if stated.source == AS_GIVEN:
        return stated._replace(doubts=[f"{doubt} Check --phase_axis."])
    doubt += " So that axis is not used. To choose one yourself, give --phase_axis."
    return _PhaseAxis(shown, _FROM_DATA, [doubt])


def _unlike_b0s(alignment: Alignment, table: Table) -> list[int]:
    """List the b0s that no rigid move makes like the first."""
    if len(table.b0_volumes) < 2:
        return []
    return table.b0_volumes[alignment.misfits(STAGES[1]) > _MOST_MISFIT].tolist()


def _are_of_another_run(unlike_b0s: list[int], table: Table) -> bool:
    """Tell whether more than these b0s may be distorted unlike the first."""
    b0s = table.b0_volumes
    leads_the_end = b0s[-1] in unlike_b0s and b0s[-1] < table.volumes[-1]
    return bool(leads_the_end or 2 * len(unlike_b0s) > len(b0s))


def _untied(bvals: list[int]) -> list[str]:
    if not bvals:
        return []
    return [
        f"The images at b = {listed(sorted(bvals))} could not be matched with the "
        "others, so they are placed only by their neighbours in time. If the head "
        "moved at just that moment, they stay apart. Look at the corrected scan."
    ]


def _steps_between_volumes(motion: Motion) -> np.ndarray:
    """Return how far the head moved from the end of each volume to the next, in mm."""
    path = motion.path
    return rms_distances(path[1:, 0] - path[:-1, -1], motion.moments)


def _doubts_of_ties(motion: Motion, table: Table, size: float) -> list[str]:
    """Say so if time cannot hold the groups together."""
    jump = np.median(_steps_between_volumes(motion))
    has_groups = table.is_b0.any() or len(find_shells(table)) > 1
    if jump <= _MOST_USUAL_JUMP * size or not has_groups:
        return []
    return [
        f"The head typically moves by {jump:.2g} mm from one volume to the next. The "
        "b0s and the shells are placed mainly by each other's neighbours in time, so "
        "they may stay about that far apart."
    ]


def _jumps(motion: Motion, size: float, run_starts: list[int]) -> dict[int, float]:
    """Return how far the head moved where that was far, and not between two runs."""
    jumps = np.r_[0, _steps_between_volumes(motion)]
    jumps[np.isin(np.arange(len(jumps)), run_starts)] = 0
    far = np.flatnonzero(jumps > _MOST_JUMP * size)
    return dict(zip(motion.volumes[far].tolist(), jumps[far].tolist(), strict=True))


def _unsettled(alignment: Alignment, images: BrainImages) -> np.ndarray:
    """Tell which of a group's volumes were still moving at the last step."""
    return alignment.is_aligned & (alignment.last_step > _MOST_LAST_STEP * images.size)


def _axis_from_data(
    alignment: Alignment, slice_axis: int, doubts: list[str]
) -> _PhaseAxis:
    axis = likeliest_phase_axis(alignment)
    if axis is not None:
        return _PhaseAxis(axis, _FROM_DATA, doubts)
    usual = 0 if slice_axis == 1 else 1
    source = "assumed, since the eddy currents are too weak to show it"
    return _PhaseAxis(usual, source, doubts)


def _doubts(
    alignments: list[Alignment],
    images: BrainImages,
    table: Table,
    placements: np.ndarray,
) -> list[str]:
    """Say where the scan is beyond what the alignment was found to cope with."""
    far = []
    noisy = []
    for alignment in alignments:
        volumes = table.volumes[alignment.group.rows]
        moved = alignment.transforms - placements[alignment.group.rows]
        distances = rms_distances(moved, images.moments)
        far += volumes[distances > _MOST_DISPLACEMENT * images.size].tolist()
        if np.median(alignment.uncertainty) > _MOST_UNCERTAINTY * images.size:
            noisy.append(_b_of(alignment.group, table))

    doubts = []
    if far:
        doubts.append(
            f"The head is over {_MOST_DISPLACEMENT * images.size:.2g} mm from its mean "
            f"position in {named('volume', far)}, which is further than the alignment "
            "reliably reaches. Look at the corrected scan."
        )
    if noisy:
        doubts.append(
            f"The volumes at b = {listed(noisy)} are too noisy to be aligned "
            "precisely, so some of the motion that was found there is noise."
        )
    return doubts


def _doubts_of_steps(
    alignments: list[Alignment], images: BrainImages, table: Table
) -> list[str]:
    rows = [one.group.rows[_unsettled(one, images)] for one in alignments]
    return _not_settled(table.volumes[np.concatenate(rows)].tolist())


def _not_settled(volumes: list[int]) -> list[str]:
    if not volumes:
        return []
    return [
        f"The alignment of {named('volume', volumes)} did not settle. Look at the "
        "corrected scan, and use --exclude for any volume that is spoilt."
    ]


def _b_of(group: Group, table: Table) -> int:
    return round(table.bvals[group.rows].mean())
