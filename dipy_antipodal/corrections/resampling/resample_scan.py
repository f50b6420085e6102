"""Apply the warp that the earlier steps have built, in one interpolation."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.lost_data.values import ValueCheck
from dipy_antipodal.corrections.motion.movement import (
    Motion,
    why_motion_cannot_be_found,
)
from dipy_antipodal.corrections.slices.slice_check import (
    SliceCheck,
    check_slices,
    is_mostly_bad,
)
from dipy_antipodal.corrections.slices.slice_model import LEAST_CHANGE
from dipy_antipodal.corrections.state import CORRECTED, Request, State, StepRecord
from dipy_antipodal.corrections.step import Cost, Headers, Step
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.messages import AntipodalError, counted
from dipy_antipodal.scan.scan import Scan

_MOST_SHIFT = 3  # slices
_THICK = 2  # times as thick as a voxel is wide


class Resampling(NamedTuple):
    """What shows that a scan has been resampled."""

    before: Scan  # with all its shells


def lost_in(state: State) -> np.ndarray:
    """Tell which slices (slices, volumes) the first step has found to be lost."""
    values = state.get(ValueCheck)
    return np.zeros_like(state.need(SliceCheck).lost) if values is None else values.lost


class ResampleScan(Step):
    """Moves every volume into the space of the first b0, and turns its direction."""

    name = "resampling"
    sentence = (
        "The geometric corrections were applied in one sinc resampling, with Jacobian "
        "modulation"
    )
    outdates = ("SliceTiming", "SliceEncodingDirection")

    def open(self, headers: Headers, options: Any, request: Request) -> Request:
        """Refuse runs on different grids, unless a correction will align them."""
        image = headers.image
        moved = [run for run in image.runs if run.placement]
        if not moved:
            return request
        source = request.given(FieldSource)
        if source is not None and source.is_opposed.any() and len(image.runs) == 2:
            return request  # finding their field aligns them
        cannot_align = why_motion_cannot_be_found(
            image.grid, find_shells(headers.table)
        )
        if cannot_align or "motion" not in request.corrections:
            raise AntipodalError(
                f"Runs on different grids are joined only by --correct_motion: "
                f"{moved[0].path} has {moved[0].voxel_grid},\nbut {image.path} has "
                f"{image.voxel_grid}. Add that option, or leave --join_runs out."
            )
        return request

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices found, since they must not leak into their neighbours."""
        return {"comparison"}

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what a volume's splines take, and the scan with its brain's slices."""
        return Cost(
            thread_memory=40_000_000 + 64 * n_voxels,
            spool=11 * n_voxels * n_volumes,
            ticks=n_volumes,
        )

    def run(self, state: State) -> State:
        """Resample the scan, unless no step wants its voxels moved."""
        from dipy_antipodal.corrections.resampling.resampler import Resampler

        if state.warp is None:
            return state
        slices = state.need(SliceCheck)
        unmoved = state.whole
        acquisition = state.acquisition
        suspects = slices.repairable
        lost = lost_in(state)
        is_declined = "slices" in state.request.declined
        due = suspects & lost if is_declined else suspects
        resampler = Resampler(unmoved, state.warp, acquisition, due, state.spool)
        found = resampler.run(lost, _slice_changes(state), state.advance)
        vectors = state.warp.turned(unmoved.table.bvecs, acquisition.to_voxel)
        scan = state.scan.realigned(found.voxels, vectors)
        is_unseen = lost & ~acquisition.without_unseen(lost)
        is_edge = _at_moving_edge(unmoved, state.warp, acquisition.slice_axis) & ~lost
        is_bad = suspects if is_declined else found.replaced
        # Motion is no excuse for a volume that is bad away from the edges too.
        is_telling = np.isfinite(slices.scores) & ~is_edge
        is_edge[:, is_mostly_bad(is_bad, is_telling)] = False
        slices = _still_bad(slices, scan, is_bad & ~is_unseen & ~is_edge)
        doubts = []
        if found.n_unseen:
            doubts.append(
                f"{counted(found.n_unseen, 'voxel')} of the brain moved out of view "
                "for a whole shell, and came out as zero."
            )
        spacing = scan.spacing
        if spacing.max() > _THICK * spacing.min() and state.warp.moves_along(
            int(spacing.argmax()), scan.voxels.grid
        ):
            doubts.append(
                f"The head moved across slices that are {spacing.max():.2g} mm thick. "
                "Detail that is finer than that differs from volume to volume, and "
                "can pass for fibres."
            )
        summary = "Each volume was resampled once, without blurring."
        if count := int(np.sum(found.replaced & is_edge)):
            summary += (
                f" In {counted(count, 'slice')} that the brain's edge had moved "
                "across, the signal was predicted from the other volumes."
            )
        if state.warp.has_opposed_runs:
            summary += " Where one run was piled up, the opposed run stands in for it."
        record = StepRecord(CORRECTED, summary, doubts=doubts)
        state = replace(state, scan=scan, measured=state.as_measured)
        return state.after(self.name, record, Resampling(unmoved), slices)


def _slice_changes(state: State) -> np.ndarray | None:
    """Return how much brighter each slice is than expected, (slices, volumes)."""
    motion = state.get(Motion)
    if motion is None or motion.slice_changes is None:
        return None
    changes = np.full(state.need(SliceCheck).flagged.shape, np.nan)
    changes[:, motion.volumes] = motion.slice_changes.T
    return changes


def _at_moving_edge(scan: Scan, warp: Warp, axis: int) -> np.ndarray:
    """Tell where motion alone changes a slice's mean much, (slices, volumes)."""
    brain = np.argwhere(scan.brain_or_all)
    n_slices = scan.voxels.grid[axis]
    areas = np.bincount(brain[:, axis], minlength=n_slices)
    middles = np.c_[np.tile(brain.mean(axis=0), (n_slices, 1)), np.ones(n_slices)]
    middles[:, axis] = np.arange(n_slices)
    places = middles @ warp.transforms[:, axis].T
    shifts = np.abs(places - np.median(places, axis=1, keepdims=True))
    steepness = np.abs(np.gradient(areas)) / np.maximum(areas, 1)
    is_edge = np.zeros((n_slices, scan.n_volumes), bool)
    is_edge[:, scan.table.volumes] = steepness[:, None] * shifts > LEAST_CHANGE / 2
    return is_edge


def _still_bad(slices: SliceCheck, aligned: Scan, is_bad: np.ndarray) -> SliceCheck:
    """Keep only the flags that alignment did not explain.

    `is_bad` (slices, volumes) are those that were found to be truly bad.
    """
    lost = slices.lost.copy()
    if lost.any():
        # A head that leaves a slice darkens it too. Real damage outlasts alignment,
        # though it may then lie in the slices nearby.
        n_flagged = check_slices(aligned, slices.axis)[0].flagged.sum(axis=1)
        for at in slices.lost_slices:
            nearby = n_flagged[max(at - _MOST_SHIFT, 0) : at + _MOST_SHIFT + 1]
            if nearby.max() < lost[at].sum() / 2:
                lost[at] = False
    return replace(slices, flagged=is_bad | lost, lost=lost)
