"""Find the field that distorts the scan, and add it to the warp."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.distortion import images
from dipy_antipodal.corrections.distortion.field import DistortionViews, Field
from dipy_antipodal.corrections.distortion.field_maps import place_field_map
from dipy_antipodal.corrections.distortion.opposed import (
    N_LEVELS,
    Distortion,
    find_distortion,
    likeliest_axis,
)
from dipy_antipodal.corrections.distortion.shift_solver import Pair
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.motion.poses import identities
from dipy_antipodal.corrections.splines import resample
from dipy_antipodal.corrections.step import (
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
from dipy_antipodal.io.companions import Encoding
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.messages import AntipodalError, listed, named

NO_SOURCE = (
    "Susceptibility distortion is not corrected, since the scan has neither an image "
    "with the opposite phase encoding nor a field map."
)

_FEWEST_VOXELS = 4  # along each axis
_MOST_B0S = 4
# The correlation of the columns' totals was 0.93 to 1 for four real pairs, and 0.70 and
# 0.81 for two pairs of different heads.
_LEAST_LIKENESS = 0.88
_OTHER_HEAD = 0.85
_POOR_MATCH = 0.1  # the share by which the corrected images still differ
_LEAST_SPREAD = 0.15  # voxels
_WRONG_SIGN = -0.1
_LARGEST = 0.999  # the quantile of the brain's shifts that is called the largest


class _Found(NamedTuple):
    """A field, and how it was found."""

    field: Field
    warp: Warp  # which does not hold it yet
    images: dict[float, np.ndarray]  # of each direction, by its readout time
    kind: str  # of the source, in a few words
    doubts: list[str]
    facts: Json
    rigid: np.ndarray = np.eye(4)  # from the scan's voxels to the opposed image's


class CorrectDistortion(Step):
    """What ``--correct_distortion`` does, short of the resampling."""

    name = "distortion"
    option = "correct_distortion"
    can_only_look = False

    def needs(self, request: Request) -> set[str]:
        """Have the scan resampled, if there is anything to correct it from."""
        return {"values", "resampling"} if request.field_source else set()

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the field takes, and the solver while it looks for that."""
        return Cost(memory=20 * n_voxels, working_memory=130 * n_voxels, ticks=N_LEVELS)

    def why_not(self, grid: tuple[int, ...], shells: list[Shell]) -> str | None:
        """Say whether the image is too thin."""
        if len(grid) < 3 or min(grid) < _FEWEST_VOXELS:
            return (
                f"Correcting distortion takes {_FEWEST_VOXELS} voxels along each axis."
            )
        return None

    def leave_out(self, state: State, reason: str) -> State:
        """Go on in any case if there is nothing to correct from, as for most scans."""
        if state.request.field_source is not None:
            return super().leave_out(state, reason)
        doubts = [NO_SOURCE] if state.request.insists_on(self.name) else []
        return state.after(self, StepRecord(LEFT_OUT, NO_SOURCE, doubts=doubts))

    def run(self, state: State) -> State:
        """Find the field, unless the images that should show it contradict the scan."""
        source = state.request.field_source
        if source is None:
            return self.leave_out(state, NO_SOURCE)
        try:
            find = _from_field_map if source.field_map else _from_pair
            found = find(state, source)
        except AntipodalError as error:
            if source.is_opposed.any():  # such runs cannot be fitted as they are
                raise
            return self.leave_out(state, str(error))

        volumes = state.whole.table.volumes
        warp = replace(found.warp, field=found.field, readouts=source.readouts[volumes])
        facts = {"Distortion": _facts(found, source, state)}
        motion = state.motion
        if source.is_opposed.any():
            warp = _with_motion_between(warp, found.rigid, source, state)
            if motion is not None:
                motion = motion.after(source.is_opposed[motion.volumes], found.rigid)
                facts["Motion"] = motion.figures(state.acquisition.to_world)
        summary = _summary(facts["Distortion"], source)
        record = StepRecord(CORRECTED, summary, {}, source.doubts + found.doubts, facts)
        return state.after(
            self, record, warp=warp, motion=motion, distortion=_views(found)
        )


def _warp_so_far(state: State) -> Warp:
    if state.warp is not None:
        return state.warp
    volumes = state.whole.table.volumes
    still = identities(len(volumes))
    placements = state.acquisition.placements
    return Warp(still if placements is None else placements[volumes], still[:, :3, :3])


def _from_pair(state: State, source: FieldSource) -> _Found:
    scan = state.whole
    warp = _warp_so_far(state)
    names = listed(source.names)
    # Without motion correction, later b0s may lie elsewhere.
    pair = images.opposed_pair(scan, warp, source, _MOST_B0S if state.warp else 1)
    slice_axis = state.acquisition.slice_axis
    doubts = []
    if source.axis != slice_axis:
        pair, bad = images.without_bad_slices(pair, slice_axis)
        if bad:
            doubts.append(
                f"The opposed images differ in brightness in {named('slice', bad)}, so "
                "the field there is taken from the slices around."
            )
    axis, found = _along_best_axis(pair, source.axis, state)
    if found.spread < _LEAST_SPREAD:
        raise AntipodalError(
            f"{names} is distorted just as the scan is, so it cannot show the field. "
            "It seems to have the same phase encoding."
        )
    if found.likeness < _OTHER_HEAD and found.after > _POOR_MATCH:
        raise AntipodalError(
            f"No distortion makes {names} like the scan: their details correlate at "
            f"only {found.likeness:.2f}. It may show another head."
        )
    if found.likeness < _LEAST_LIKENESS:
        doubts.append(
            f"{names} matches the scan only loosely, so it may show another head, or "
            "be damaged. Look at the corrected scan."
        )
    if source.axis not in (None, axis):
        doubts.append(
            f"The opposed images are distorted along {AXES[axis]}, and not along the "
            "stated phase-encoding axis. They are corrected along the former."
        )

    readout = float(source.readouts[~source.is_opposed].mean())
    field = Field(found.shifts / np.float32(readout), axis)
    shown = {readout: pair.forward[0], -pair.ratio * readout: pair.reverse[0]}
    kind = "opposed runs" if source.is_opposed.any() else "reverse b0"
    facts = {
        "DifferenceBefore": found.before,
        "DifferenceAfter": found.after,
        "MotionBetween": found.motion,
    }
    return _Found(field, warp, shown, kind, doubts, facts, found.transform)


def _along_best_axis(
    pair: Pair, stated: int | None, state: State
) -> tuple[int, Distortion]:
    """Use the `stated` axis, unless the images cannot be matched along it."""
    scan = state.whole

    def along(axis: int) -> tuple[int, Distortion]:
        return axis, find_distortion(
            pair, axis, scan.spacing, scan.mapper, state.advance
        )

    first = None if stated is None else along(stated)
    if first and first[1].likeness > _LEAST_LIKENESS:
        return first
    axis = likeliest_axis(pair, state.acquisition.slice_axis, scan.spacing, scan.mapper)
    if first and (axis == stated or first[1].spread < _LEAST_SPREAD):
        return first
    return along(axis)


def _from_field_map(state: State, source: FieldSource) -> _Found:
    scan = state.whole
    warp = _warp_so_far(state)
    names = listed(source.names)
    volumes = np.intersect1d(np.flatnonzero(~source.is_opposed), scan.table.volumes)
    image = images.image_of_scan(scan, warp, volumes)
    placed = place_field_map(source, image, scan.spacing)
    if placed.explained is not None and placed.explained < _WRONG_SIGN:
        raise AntipodalError(
            f"With this sign, {names} makes the distortion worse: the scan is piled up "
            "where the map says that it is stretched. Check --phase_direction, or the "
            "scan's PhaseEncodingDirection, and that the map is this head's."
        )
    doubts = []
    if source.field_map and source.field_map.magnitude and not placed.is_aligned:
        doubts.append(
            f"The magnitude image of {names} cannot be laid on the scan, so it may "
            "show another head. Look at the corrected scan."
        )
    elif placed.explained is not None and placed.explained < -_WRONG_SIGN:
        doubts.append(
            f"The scan does not show the pile-ups that {names} would cause. The map "
            "may belong to another head, or the scan may be corrected already."
        )
    if source.is_opposed.any():
        doubts.append(
            "A field map does not show how the head moved between opposed runs. Leave "
            "it out, and the field is found from those runs themselves."
        )
    facts = {"Aligned": placed.is_aligned}
    shown = {float(source.readouts[0]): image}
    return _Found(placed.field, warp, shown, "field map", doubts, facts)


def _with_motion_between(
    warp: Warp, rigid: np.ndarray, source: FieldSource, state: State
) -> Warp:
    spacing = state.whole.spacing
    turn = spacing[:, None] * rigid[:3, :3] / spacing
    return warp.after_motion(source.is_opposed[state.whole.table.volumes], rigid, turn)


def _direction(field: Field, readout: float) -> str:
    return Encoding(field.axis, 1 if readout > 0 else -1).direction


def _views(found: _Found) -> DistortionViews:
    before, after = {}, {}
    transforms = (np.eye(4), found.rigid)
    for (readout, image), rigid in zip(found.images.items(), transforms, strict=False):
        name = _direction(found.field, readout)
        before[name] = image
        after[name] = resample(image, rigid, found.field.shifts(readout))
    return DistortionViews(found.field, before, after)


def _facts(found: _Found, source: FieldSource, state: State) -> Json:
    scan = state.whole
    readout = float(source.readouts[0])
    per_hertz = abs(readout) * scan.spacing[found.field.axis]
    shifts = np.abs(found.field.hertz[scan.brain_or_all]) * per_hertz
    return {
        "Source": found.kind,
        "Files": source.names,
        "PhaseEncodingDirection": _direction(found.field, readout),
        "TotalReadoutTime": abs(readout),
        "Assumed": source.assumed,
        "RMS": float(np.sqrt(np.mean(shifts**2))),
        "Largest": float(np.quantile(shifts, _LARGEST)),
        **found.facts,
    }


def _summary(facts: Json, source: FieldSource) -> str:
    summary = (
        f"Susceptibility distortion displaces the brain along "
        f"{facts['PhaseEncodingDirection'][0]} by {facts['RMS']:.2g} mm RMS, and by up "
        f"to {facts['Largest']:.2g} mm. That is corrected, from the {facts['Source']} "
        f"({listed(source.names)})."
    )
    if "DifferenceAfter" in facts:
        summary += (
            f"\nThe two directions differed by {facts['DifferenceBefore']:.0%}, and "
            f"now by {facts['DifferenceAfter']:.0%}."
        )
    if facts.get("Aligned") is False:
        summary += "\nNo magnitude image aligns the map, so its header alone places it."
    if source.assumed:
        summary += f"\nThe field in Hz assumes {' and '.join(source.assumed)}."
    return summary
