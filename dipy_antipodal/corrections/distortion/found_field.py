"""A field that has been found, and what is asked of it whatever it came from."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion.images import ScanImages
from dipy_antipodal.corrections.distortion.scales import Scale
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.state import State
from dipy_antipodal.declarations import Json
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.geometry.poses import identities
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.messages import AntipodalError, listed

_LARGEST_SHIFT = 15  # mm RMS in an adult. Real heads had 2 to 3, and a phantom 6.
_MOST_FOLDED = 0.05  # of the brain
_LEAST_COVERED = 0.4  # of the brain
_WELL_COVERED = 0.95
_SIDES = (("left", "right"), ("rear", "front"), ("lower", "upper"))


class FoundField(NamedTuple):
    """A field, and how it was found."""

    field: Field
    readouts: np.ndarray  # (volumes,), as in `FieldSource`, but as the scan shows them
    warp: Warp  # which does not hold it yet
    images: dict[float, np.ndarray]  # of each direction, by its readout time
    kind: str  # of the source, in a few words
    scales: list[Scale]  # how much of it the scan shows
    doubts: list[str]
    facts: Json
    rigid: np.ndarray = np.eye(4)  # from the scan's voxels to the opposed image's


def warp_so_far(state: State) -> Warp:
    """Return the earlier steps' warp, or one that only lays the runs on each other."""
    if state.warp is not None:
        return state.warp
    volumes = state.whole.table.volumes
    still = identities(len(volumes))
    placements = state.acquisition.placements
    return Warp(still if placements is None else placements[volumes], still[:, :3, :3])


def size_in_mm(shifts: np.ndarray, scan: ScanImages) -> float:
    """Return the RMS over the brain of some `shifts` (a, b, n)."""
    return float(np.sqrt(np.mean(shifts[scan.head] ** 2.0)) * scan.spacing[2])


def is_possible(shifts: np.ndarray, scan: ScanImages, factor: float) -> bool:
    """Tell whether a real field could cause this multiple of some `shifts`."""
    if not abs(factor) * size_in_mm(shifts, scan) < _LARGEST_SHIFT * scan.unit:
        return False
    slopes = factor * np.diff(shifts)[scan.head[..., 1:]]
    return bool(np.mean(np.abs(slopes) > 1) < _MOST_FOLDED)


def coverage_of(source: FieldSource) -> np.ndarray:
    """Tell which voxels of the scan (x, y, z) lie in view of the source's images."""
    views = (
        grid.resampled_on(source.grid, np.ones(grid.shape, np.float32), 0) > 0.5
        for grid in source.views
    )
    return np.asarray(np.any(list(views), axis=0))


def check_coverage(
    is_covered: np.ndarray, scan: ScanImages, source: FieldSource, state: State
) -> list[str]:
    """Say what part of the brain the source leaves out. `is_covered` is (x, y, z)."""
    names = listed(source.names)
    head = scan.as_stored(scan.head)
    share = is_covered[head].mean()
    if share > _WELL_COVERED:
        return []
    if share < _LEAST_COVERED:
        raise AntipodalError(
            f"By its header, {names} covers only {share:.0%} of the brain. It may "
            "belong to another scan."
        )
    missed = np.argwhere(head & ~is_covered)
    offset = (
        missed.mean(axis=0) - np.argwhere(head).mean(axis=0)
    ) * state.whole.spacing
    in_world = state.acquisition.to_world @ offset
    way = int(np.abs(in_world).argmax())
    slices = missed[:, state.acquisition.slice_axis]
    return [
        f"{names} does not cover {1 - share:.0%} of the brain, mostly its "
        f"{_SIDES[way][int(in_world[way] > 0)]} part, in slices {slices.min()} to "
        f"{slices.max()}. That part stays distorted."
    ]
