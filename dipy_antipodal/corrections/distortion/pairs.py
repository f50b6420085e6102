"""Find a field from opposed images, and judge whether they are such."""

import numpy as np

from dipy_antipodal.corrections.distortion import images
from dipy_antipodal.corrections.distortion.found_field import (
    FoundField,
    check_coverage,
    coverage_of,
    is_possible,
    size_in_mm,
    warp_so_far,
)
from dipy_antipodal.corrections.distortion.images import ScanImages
from dipy_antipodal.corrections.distortion.opposed import (
    Distortion,
    find_distortion,
    likeliest_axis,
)
from dipy_antipodal.corrections.distortion.pile_ups import scale_of_pile_ups
from dipy_antipodal.corrections.distortion.scales import (
    CLEAR,
    REFUTED,
    Scale,
    describe,
    gain_of,
)
from dipy_antipodal.corrections.distortion.shift_solver import Pair
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.state import State
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.messages import AntipodalError, listed, named
from dipy_antipodal.scan.grids import polynomial_terms

_MOST_B0S = 4
_MOST_DIRECTIONS = 8  # that are averaged to show the pile-ups
# The correlation of the columns' totals was 0.93 to 1 for four real pairs, and 0.70 and
# 0.81 for two pairs of different heads.
_LEAST_LIKENESS = 0.88
_OTHER_HEAD = 0.85
_POOR_MATCH = 0.1  # the share by which the corrected images still differ
_LEAST_SPREAD = 0.15  # voxels
# In mm RMS, for an adult. Of one polarity, images with another shim gave 0.22 beyond
# that, and images with another tilt up to 0.8 in all. Opposed ones gave 1.2 and 1.8.
_LEAST_BEYOND_SHIM = 0.35
_LEAST_UNSTATED = 1.0
_TILT = np.radians(3)
_SHIM_POINTS = 5000


def from_pair(state: State, source: FieldSource) -> FoundField:
    """Find the field that makes two opposed images equal."""
    # Without motion correction, later b0s may lie elsewhere.
    n_b0s = _MOST_B0S if state.warp else 1
    first, *others = images.opposed_pairs(
        state.whole, warp_so_far(state), source, n_b0s
    )
    try:
        return _field_of(first, state, source)
    except AntipodalError:
        if not others:
            raise
        return _field_of(others[0], state, source)


def _field_of(pair: Pair, state: State, source: FieldSource) -> FoundField:
    warp = warp_so_far(state)
    names = listed(source.names)
    slice_axis = state.acquisition.slice_axis
    is_covered = np.isfinite(pair.reverse[0])
    if source.is_opposed.any():  # what such a run did not reach has been filled in
        is_covered &= coverage_of(source)
        pair = pair._replace(reverse=np.where(is_covered, pair.reverse, np.nan))
    doubts = []
    if source.axis != slice_axis:
        pair, bad = images.without_bad_slices(pair, slice_axis)
        if bad:
            doubts.append(
                f"The opposed images differ in brightness in {named('slice', bad)}, so "
                "the field there is taken from the slices around."
            )
    axis, found = _along_best_axis(pair, source.axis, state)
    _refuse_unlike_images(found, names)
    scan = images.images_of_scan(
        state.whole, warp, ~source.is_opposed, axis, _MOST_DIRECTIONS
    )
    doubts += check_coverage(is_covered, scan, source, state)
    covered = scan._replace(head=scan.head & scan.by_columns(is_covered))
    reverse = scan.by_columns(np.nan_to_num(pair.reverse[0]))
    scales = _hold_against_scan(scan.by_columns(found.shifts), covered, reverse, source)

    if source.agreement > 0:
        doubts.append(
            f"The JSON files give {source.direction} both for the scan and for "
            f"{names}. But the images are opposed, and are used so. One of the two "
            "files is wrong, and the field's sign in Hz may be too."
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
    return FoundField(
        Field(found.shifts / np.float32(readout), axis),
        source.readouts,
        warp,
        {readout: pair.forward[0], -pair.ratio * readout: pair.reverse[0]},
        "opposed runs" if source.is_opposed.any() else "reverse b0",
        scales,
        doubts,
        {
            "DifferenceBefore": found.before,
            "DifferenceAfter": found.after,
            "MotionBetween": found.motion,
        },
        found.transform,
    )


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


def _refuse_unlike_images(found: Distortion, names: str) -> None:
    if found.spread < _LEAST_SPREAD:
        raise AntipodalError(
            f"{names} is distorted just as the scan is, so it cannot show the field. "
            "It seems to have the same phase encoding."
        )
    if found.likeness < _OTHER_HEAD and found.after > _POOR_MATCH:
        raise AntipodalError(
            f"No distortion makes {names} like the scan: their details correlate at "
            f"only {found.likeness:.2f}. It may show another head, or be no b0."
        )


def _hold_against_scan(
    shifts: np.ndarray, scan: ScanImages, reverse: np.ndarray, source: FieldSource
) -> list[Scale]:
    """Refuse `shifts` (a, b, n) that are not the scan's. Return what it shows."""
    names = listed(source.names)
    size = size_in_mm(shifts, scan)
    if not is_possible(shifts, scan, 1):
        raise AntipodalError(
            f"To match {names}, the brain would have to move by {size:.0f} mm RMS, "
            "which no real field does."
        )
    if not source.has_same_shim and _beyond_shim(shifts, scan) < _LEAST_BEYOND_SHIM:
        raise AntipodalError(
            f"{names} differs from the scan only as another shim would make it, so it "
            "cannot show the field. It seems to have the same phase encoding."
        )
    is_faint = source.agreement >= 0 and size < _LEAST_UNSTATED * scan.unit
    if is_faint and (source.is_guess or _is_tilted(source)):
        raise AntipodalError(
            f"{names} differs from the scan by a field of only {size:.1f} mm RMS, so "
            "it seems to have the same phase encoding. If it is opposed, state both "
            "images' PhaseEncodingDirection."
        )
    scale = scale_of_pile_ups(scan, shifts)
    scales = [] if scale is None else [scale]
    # The images must prove what the metadata deny, or what nothing even suggests.
    needs_proof = source.is_guess or source.agreement > 0
    if gain_of(scales, 1) < (CLEAR if needs_proof else -REFUTED):
        if not needs_proof and _shows_its_half(reverse, shifts, scan):
            return []
        shown = f"is {describe(scales)}" if scales else "cannot be seen"
        raise AntipodalError(
            f"The field from {names} would not make the scan better. As a multiple of "
            f"that field's, the scan's own distortion should be 1, but {shown}. "
            "The two may have the same "
            "phase encoding, or the scan may be corrected already."
        )
    return scales


def _shows_its_half(reverse: np.ndarray, shifts: np.ndarray, scan: ScanImages) -> bool:
    """Tell whether the opposed b0 shows the field once, and not twice or not at all.

    A phantom's shading can hide the pile-ups of one polarity. But beside a scan that
    is corrected already, the opposed image alone would hold both halves.
    """
    scale = scale_of_pile_ups(scan._replace(weighted=reverse, b0=reverse), -shifts)
    if scale is None:
        return False
    return scale.misfit(1) + CLEAR < min(scale.misfit(0), scale.misfit(2))


def _is_tilted(source: FieldSource) -> bool:
    """Tell whether the images' axes differ, which alone changes their distortion."""
    steps = np.linalg.solve(source.grid.affine, source.views[0].affine)[:3, :3]
    cosines = np.abs(steps).max(axis=0) / np.linalg.norm(steps, axis=0)
    return bool(cosines.min() < np.cos(_TILT))


def _beyond_shim(shifts: np.ndarray, scan: ScanImages) -> float:
    """Return the RMS of what no shim could cause, in mm for an adult.

    Shim coils make linear and quadratic fields. Air and bone make sharper ones.
    """
    voxels = np.argwhere(scan.head)
    voxels = voxels[:: len(voxels) // _SHIM_POINTS | 1].T
    values = shifts[*voxels] * scan.spacing[2] / scan.unit
    terms = polynomial_terms(voxels / np.max(shifts.shape), 2).T
    return float(np.std(values - terms @ np.linalg.lstsq(terms, values)[0]))
