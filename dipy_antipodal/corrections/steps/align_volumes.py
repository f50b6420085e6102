"""Find head motion and eddy currents, and add them to the warp."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.motion.estimation import (
    LEAST_DIRECTIONS,
    N_STEPS,
    find_motion,
    why_motion_cannot_be_found,
)
from dipy_antipodal.corrections.motion.poses import Motion, joined_motion
from dipy_antipodal.corrections.step import (
    CHECKED,
    CORRECTED,
    LEFT_OUT,
    Cost,
    Request,
    State,
    Step,
    StepRecord,
)
from dipy_antipodal.corrections.warp import Warp
from dipy_antipodal.declarations import Json
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.messages import AntipodalError, counted, named
from dipy_antipodal.scan.brain import NO_BRAIN
from dipy_antipodal.scan.scan import LEAST_BRAIN, Scan

_UNSETTLED = (
    "Motion could not be measured, since the alignment did not settle. The figures "
    "that it gave are not to be trusted."
)


class AlignVolumes(Step):
    """What ``--correct_motion`` does, short of the resampling."""

    name = "motion"
    option = "correct_motion"

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices found, since they must not pull the alignment."""
        if self.name in request.corrections:
            return {"gain", "resampling"}
        return {"gain"}

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the samples take, and a sharp and a blurred copy of the scan."""
        return Cost(
            memory=900_000 * n_volumes,
            thread_memory=20_000_000 + 8 * n_voxels,
            spool=8 * n_voxels * n_volumes,
            ticks=N_STEPS,
        )

    def why_not(self, grid: tuple[int, ...], shells: list[Shell]) -> str | None:
        """Say whether the scan has too few directions or slices."""
        reason = why_motion_cannot_be_found(grid, shells)
        return reason and f"Motion cannot be found. {reason}"

    def run(self, state: State) -> State:
        """Find the motion, and have it corrected if that is asked and worth it."""
        request = state.request
        runs_lie_apart = state.acquisition.placements is not None
        scan = state.whole
        if not scan.has_brain:
            scan = scan.in_whole_brain()
        if not scan.has_brain:
            reason = f"Motion cannot be found. {_too_little(scan)}"
            if runs_lie_apart:
                raise AntipodalError(f"{reason} So the runs cannot be joined.")
            return self.leave_out(state, reason)
        motion = _find_in_each_direction(scan, state)
        state = replace(state, motion=motion)
        if self.name not in request.corrections:
            return state.after(self, _uncorrected(motion, _facts(state, False)))
        if self.name in request.optional and not (motion.has_settled or runs_lie_apart):
            return state.after(self, self._unsettled())
        if motion.has_unlike_runs and "distortion" in request.optional:
            raise AntipodalError(
                f"{_describe_unlike_b0s(motion)} To fit it as it is, use --without "
                "distortion."
            )
        warp = None
        if motion.matters or runs_lie_apart or request.field_source is not None:
            warp = Warp(motion.voxel_transforms, motion.poses.head[:, :3, :3])
        is_resampled = warp is not None
        record = _corrected(motion, is_resampled, _facts(state, is_resampled))
        # A preset promises a sound result. The option alone promises only to align.
        if motion.jumps and self.name in request.optional:
            record = replace(record, doubts=[*record.doubts, _jumps(motion)])
        return state.after(self, record, warp=warp)

    def _unsettled(self) -> StepRecord:
        advice = (
            f"{_UNSETTLED} The scan may be a small crop, or very noisy. To correct it "
            "all the same, add that option, and --force to replace this result."
        )
        return StepRecord(LEFT_OUT, _UNSETTLED, doubts=[self.warning(advice)])


def _find_in_each_direction(scan: Scan, state: State) -> Motion:
    """Align opposed runs apart, since they differ in shape and in their eddy currents.

    How the head moved between them is left to the step that finds their field.
    """
    assert state.slices is not None
    source = state.request.field_source
    acquisition = state.acquisition
    bad_slices = state.slices.repairable
    if source is None or not source.is_opposed.any():
        return find_motion(scan, acquisition, bad_slices, state.spool, state.advance)

    found: list[Motion] = []
    for is_other in (source.is_opposed, ~source.is_opposed):
        others = np.flatnonzero(is_other).tolist()
        counts = [np.isin(s.volumes, others, invert=True).sum() for s in scan.shells]
        if max(counts) >= LEAST_DIRECTIONS:
            part = scan.without(others, keep_brain=True)
            advance = state.advance if not found else lambda: None
            found.append(
                find_motion(part, acquisition, bad_slices, state.spool, advance)
            )
    if not found:
        raise AntipodalError(
            f"Motion cannot be found, since neither of the opposed runs has "
            f"{LEAST_DIRECTIONS} directions on a shell. Leave that correction out."
        )
    return joined_motion(found, scan.table.volumes, acquisition.placements)


def _too_little(scan: Scan) -> str:
    """Say why a scan has no brain to align."""
    if scan.brain is None:
        return NO_BRAIN
    count = counted(int(scan.brain.sum()), "voxel")
    needed = f"Aligning the volumes takes {LEAST_BRAIN} voxels"
    if scan.voxels.has_mask and not scan.voxels.is_brain:
        return f"{needed}. The mask has {count}, and no larger brain lies around it."
    return f"{needed} of brain, and only {count} were found."


def _uncorrected(motion: Motion, facts: Json) -> StepRecord:
    if motion.unlike_b0s and motion.has_settled:
        return StepRecord(CHECKED, motion.describe(), _unlike_b0s(motion), facts=facts)
    if not motion.has_settled:
        return StepRecord(CHECKED, _UNSETTLED, facts=facts)
    if not motion.matters:
        summary = f"{motion.describe()} That is too little to matter."
        return StepRecord(CHECKED, summary, facts=facts)
    fault = (
        f"{motion.describe()} A fit takes that for anisotropy: use --correct_motion."
    )
    faults = {"the head moves during the scan": fault}
    return StepRecord(CHECKED, motion.describe(), faults, facts=facts)


def _corrected(motion: Motion, is_resampled: bool, facts: Json) -> StepRecord:
    axis = AXES[motion.phase_axis]
    summary = f"The phase-encoding axis is {axis} ({motion.phase_axis_source}).\n"
    summary += motion.describe()
    if is_resampled:
        status = CORRECTED
        summary += " That is corrected."
    else:
        status = CHECKED
        summary += " That is so little that the scan is not resampled."
    if motion.unlike_b0s:  # which explains whatever else looks wrong
        return StepRecord(status, summary, _unlike_b0s(motion), facts=facts)
    return StepRecord(status, summary, doubts=motion.doubts, facts=facts)


def _jumps(motion: Motion) -> str:
    return (
        f"The head jumps by up to {max(motion.jumps.values()):.2g} mm at "
        f"{named('volume', list(motion.jumps))}. Aligning undoes that, but not what "
        "the jump did within a volume, and interpolation costs detail. Look at the "
        "corrected scan."
    )


def _unlike_b0s(motion: Motion) -> dict[str, str]:
    return {"the b0s are distorted differently": _describe_unlike_b0s(motion)}


def _describe_unlike_b0s(motion: Motion) -> str:
    return (
        "The b0s are distorted differently: no movement of the head makes "
        f"{named('volume', motion.unlike_b0s)} like the first. The scan may hold runs "
        "with opposite phase encodings. State them under pe_scheme in its JSON file, "
        "and a preset or --correct_distortion will correct them."
    )


def _facts(state: State, is_corrected: bool) -> Json:
    motion = state.motion
    assert motion is not None
    keys = motion.figures(state.acquisition.to_world) | {
        "PhaseAxis": AXES[motion.phase_axis],
        "Matters": motion.matters,
        "Settled": motion.has_settled,
        "Corrected": is_corrected,
    }
    return {"Motion": keys}
