"""Find head motion and eddy currents, and add them to the warp."""

import hashlib
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.motion.motion_tables import MOTION_FILES
from dipy_antipodal.corrections.motion.movement import (
    LEAST_DIRECTIONS,
    Motion,
    joined_motion,
    why_motion_cannot_be_found,
)
from dipy_antipodal.corrections.resampling.resample_scan import Resampling
from dipy_antipodal.corrections.slices.slice_check import SliceCheck
from dipy_antipodal.corrections.state import (
    CHECKED,
    CORRECTED,
    LEFT_OUT,
    Request,
    State,
    StepRecord,
)
from dipy_antipodal.corrections.step import CORRECTIONS, Cost, Step, StepFile
from dipy_antipodal.declarations import Json, PathLike, option, option_group, output
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.metadata import AXES, phase_axis, slice_timing
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import AntipodalError, counted, named
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.brain import NO_BRAIN
from dipy_antipodal.scan.scan import AS_GIVEN, LEAST_BRAIN, Acquisition, Scan

_CORRECTED = (
    "Head motion and linear eddy-current distortion were corrected by aligning each "
    "volume with its prediction from the others (Andersson and Sotiropoulos, 2016), "
    "and the gradient directions were rotated to match"
)
_BY_SLICES = (
    "Motion within volumes was corrected too: each excitation was given a pose on one "
    "continuous path, and each volume was rebuilt from its slices (Andersson et al., "
    "2017)"
)
_UNSETTLED = (
    "Motion could not be measured, since the alignment did not settle. The figures "
    "that it gave are not to be trusted."
)


class AlignVolumes(Step):
    """What ``--correct_motion`` does, short of the resampling."""

    name = "motion"
    switch = "correct_motion"
    word = "motion"
    can_only_look = True
    looks_for = ("out_summary",)
    needed_for = ("out_motion",)
    references: ClassVar = {
        "Andersson and Sotiropoulos, 2016": (
            "Andersson JLR, Sotiropoulos SN. An integrated approach to correction for "
            "off-resonance effects and subject movement in diffusion MR imaging. "
            "NeuroImage 125, 1063-1078 (2016)."
        ),
        "Andersson et al., 2017": (
            "Andersson JLR, Graham MS, Drobnjak I, Zhang H, Filippini N, Bastiani M. "
            "Towards a comprehensive framework for movement and distortion correction "
            "of diffusion MR images: within volume movement. NeuroImage 152, 450-466 "
            "(2017)."
        ),
    }

    @option_group
    class Options:
        """Its options."""

        correct_motion: bool = option(
            False,
            "Correct head motion, also within a volume, and eddy currents. The volumes "
            "are moved into the space of the first b0, their directions turn with the "
            "head, and slices that motion has spoilt are replaced. A scan that hardly "
            "moved is left as it is.",
            CORRECTIONS,
            recorded=True,
        )
        out_motion: PathLike | None = output(
            None,
            "Also write a table of the head's position in each volume, and beside it "
            "one for each excitation.",
            (".tsv",),
            CORRECTIONS,
        )

    def describe(self, found: Acquisition, image: Image, options: Any) -> Acquisition:
        """Add the phase-encoding axis and the slices' times, if they are stated."""
        axis, source = options.encoding.axis, AS_GIVEN
        if axis is None:
            axis, source = phase_axis(image.file, image.header)
        return found._replace(
            phase_axis=axis, phase_axis_source=source, slice_timing=slice_timing(image)
        )

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices found, since they must not pull the alignment."""
        if self.name in request.corrections:
            return {"comparison", "resampling"}
        return {"comparison"}

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the samples take, and a sharp and a blurred copy of the scan."""
        from dipy_antipodal.corrections.motion.estimation import N_STEPS

        return Cost(
            working_memory=1_200_000 * n_volumes,
            thread_memory=25_000_000 + 8 * n_voxels,
            spool=10 * n_voxels * n_volumes,
            ticks=N_STEPS,
        )

    def why_not(self, grid: tuple[int, ...], shells: list[Shell]) -> str | None:
        """Say whether the scan has too few directions or slices."""
        reason = why_motion_cannot_be_found(grid, shells)
        return reason and f"Motion cannot be found. {reason}"

    def files(self, request: Request) -> list[StepFile]:
        """List the tables of the head's positions."""
        return MOTION_FILES

    def what_changed(
        self, sidecar: Json, acquisition: Acquisition, request: Request
    ) -> str | None:
        """Compare the slices' times and any stated axis, if they shape the result."""
        if self.name not in request.corrections:
            return None
        timing = _timing_digest(acquisition)
        if sidecar.get("Motion", {}).get("TimingDigest", timing) != timing:
            return "another SliceTiming"
        if acquisition.phase_axis is None:
            return None
        stored = sidecar.get("Motion", {}).get("PhaseAxis")
        is_same = stored in (None, AXES[acquisition.phase_axis])
        return None if is_same else "another phase-encoding axis"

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
        state = state.having(motion)
        if self.name not in request.corrections:
            return state.after(self.name, _uncorrected(motion, _facts(state, False)))
        if self.name in request.optional and not (motion.has_settled or runs_lie_apart):
            return state.after(self.name, self._unsettled())
        if motion.has_unlike_runs and "distortion" in request.corrections:
            raise AntipodalError(
                f"{_describe_unlike_b0s(motion)} To fit it as it is, use --without "
                "distortion."
            )
        warp = None
        if motion.matters or runs_lie_apart or request.given(FieldSource) is not None:
            warp = motion.warp
        is_resampled = warp is not None
        record = _corrected(motion, is_resampled, _facts(state, is_resampled))
        if motion.jumps:
            record = replace(record, doubts=[*record.doubts, _jumps(motion)])
        return state.after(self.name, record, warp=warp)

    def methods(self, scan: ScanRecord) -> list[str]:
        """Say whether the motion was corrected. A paper must say so if it was not."""
        found = scan.signal.get("Motion", {})
        if found.get("Corrected"):
            return [_CORRECTED, _BY_SLICES] if found.get("BySlices") else [_CORRECTED]
        if found and scan.signal["Settings"].get(self.switch):
            return [
                "Head motion was measured, and was too small to be worth resampling"
            ]
        return [] if scan.preprocessed_by else ["Head motion was not corrected"]

    def in_some_scans(self, sentence: str) -> str | None:
        """Say that motion was corrected where there was any."""
        if "too small" in sentence:
            return None
        if "not corrected" in sentence:
            return f"In some scans, {sentence}"
        if "within volumes" in sentence:
            return f"Where the order of the slices was known, {sentence}"
        return f"Unless the head lay still, {sentence}"

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Draw the motion, and what correcting it did to one volume."""
        from dipy_antipodal.corrections.motion.motion_figures import motion_section

        motion = state.get(Motion)
        if motion is None:
            return []
        is_corrected = state.records[self.name].status == CORRECTED
        before = state.need(Resampling).before if is_corrected else None
        axis = state.acquisition.slice_axis
        return motion_section(motion, before, state.scan, axis, geometry)

    def _unsettled(self) -> StepRecord:
        advice = (
            f"{_UNSETTLED} The scan may be a small crop, or very noisy. To correct it "
            "all the same, add that option, and --force to replace this result."
        )
        return StepRecord(LEFT_OUT, _UNSETTLED, doubts=[self.warning(advice)])


def without_needless_warp(state: State) -> State:
    """Take back the correction of a slight motion, if no field is to join it."""
    motion = state.get(Motion)
    if state.warp is None or motion is None:
        return state
    if motion.matters or state.acquisition.placements is not None:
        return state
    record = _corrected(motion, False, _facts(state, False))
    return state.after(AlignVolumes.name, record, warp=None)


def _find_in_each_direction(scan: Scan, state: State) -> Motion:
    """Align opposed runs apart, since they differ in shape and in their eddy currents.

    How the head moved between them is left to the step that finds their field.
    """
    from dipy_antipodal.corrections.motion.estimation import find_motion

    source = state.request.given(FieldSource)
    acquisition = state.acquisition
    bad_slices = state.need(SliceCheck).repairable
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
    if motion.is_timed:
        summary += f"The slices' order is {motion.order.source}.\n"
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
        f"{named('volume', list(motion.jumps))}. Aligning undoes that, but the "
        "volumes around it may be spoilt. Look at the corrected scan."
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


def _timing_digest(acquisition: Acquisition) -> str:
    return hashlib.sha256(repr(acquisition.slice_timing).encode()).hexdigest()[:16]


def _facts(state: State, is_corrected: bool) -> Json:
    motion = state.need(Motion)
    keys = motion.figures(state.acquisition.to_world) | {
        "PhaseAxis": AXES[motion.phase_axis],
        "TimingDigest": _timing_digest(state.acquisition),
        "Matters": motion.matters,
        "Settled": motion.has_settled,
        "Corrected": is_corrected,
    }
    return {"Motion": keys}
