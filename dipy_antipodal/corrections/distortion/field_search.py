"""Find a field from opposed images or from a map, and judge whether it fits."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion import images
from dipy_antipodal.corrections.distortion.field_maps import place_field_map
from dipy_antipodal.corrections.distortion.opposed import (
    Distortion,
    find_distortion,
    likeliest_axis,
)
from dipy_antipodal.corrections.distortion.shift_solver import Pair
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.state import State
from dipy_antipodal.declarations import Json
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.geometry.poses import identities
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.messages import AntipodalError, listed, named

_MOST_B0S = 4
# The correlation of the columns' totals was 0.93 to 1 for four real pairs, and 0.70 and
# 0.81 for two pairs of different heads.
_LEAST_LIKENESS = 0.88
_OTHER_HEAD = 0.85
_POOR_MATCH = 0.1  # the share by which the corrected images still differ
_LEAST_SPREAD = 0.15  # voxels
_WRONG_SIGN = -0.1


class FoundField(NamedTuple):
    """A field, and how it was found."""

    field: Field
    warp: Warp  # which does not hold it yet
    images: dict[float, np.ndarray]  # of each direction, by its readout time
    kind: str  # of the source, in a few words
    doubts: list[str]
    facts: Json
    rigid: np.ndarray = np.eye(4)  # from the scan's voxels to the opposed image's


def _warp_so_far(state: State) -> Warp:
    if state.warp is not None:
        return state.warp
    volumes = state.whole.table.volumes
    still = identities(len(volumes))
    placements = state.acquisition.placements
    return Warp(still if placements is None else placements[volumes], still[:, :3, :3])


def from_pair(state: State, source: FieldSource) -> FoundField:
    """Find the field that makes two opposed images equal."""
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
    return FoundField(field, warp, shown, kind, doubts, facts, found.transform)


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


def from_field_map(state: State, source: FieldSource) -> FoundField:
    """Lay a measured field on the scan."""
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
    return FoundField(placed.field, warp, shown, "field map", doubts, facts)
