"""How a scan moved, and what it must have for that to be found."""

from dataclasses import dataclass, replace

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.motion.slice_order import SliceOrder
from dipy_antipodal.declarations import Json
from dipy_antipodal.geometry.poses import (
    Poses,
    framewise_displacements,
    identities,
    rigid_parameters,
    rms_distances,
)
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.scan.grids import THINNEST

LEAST_DIRECTIONS = 9
"""With fewer, a volume's prediction misses so much anatomy that it misleads."""

# Displacements, in voxels. Below both, a scan is left as it was measured.
_LEAST_RMS = 0.15
_LEAST_LARGEST = 0.4
_WITHIN_WEIGHT = 2  # since neighbouring slices lie twice as far from each other


@dataclass(frozen=True)
class Motion:
    """How a scan moved. Arrays have a row for each of the n rows of its table.

    Attributes
    ----------
    volumes : ndarray of int, shape (n,)
        Each row's position in the scan.
    poses : Poses
        Relative to the first b0, or to the first volume if there is none.
    placements : ndarray, shape (n, 4, 4)
        What follows the poses in a run whose field of view lay elsewhere.
    from_voxels : ndarray, shape (4, 4)
        Takes a voxel's indices to the points that the poses act on.
    moments : ndarray, shape (4, 4)
        The mean of p p' over those points of the brain.
    phase_axis : int
        The image axis along which eddy currents displace the image.
    phase_axis_source : str
        How that is known, in a few words.
    doubts : list of str
        Reasons to distrust the result, in sentences.
    has_settled : bool
        False if the alignment of most volumes of a shell never came to rest.
    unlike_b0s : list of int
        The b0s that still differ from the first in shape, once they are aligned.
    has_unlike_runs : bool
        Whether the scan ends in weighted volumes that follow such a b0, or most b0s are
        such.
    jumps : dict of int to float
        By the volume at which the head suddenly moved far, how far in mm.
    order : SliceOrder
        That of the slices. If it is not known, a volume is one excitation.
    within : ndarray, shape (n, slices, 4, 4), or None
        How the head had moved at each slice's time, after its volume's mean pose. It is
        None if the volumes were only aligned as wholes.
    slice_changes : ndarray, shape (n, slices), or None
        With that, by what share each slice is brighter than its prediction.
    """

    volumes: np.ndarray
    poses: Poses
    placements: np.ndarray
    from_voxels: np.ndarray
    moments: np.ndarray
    phase_axis: int
    phase_axis_source: str
    doubts: list[str]
    has_settled: bool
    unlike_b0s: list[int]
    has_unlike_runs: bool
    jumps: dict[int, float]
    order: SliceOrder
    within: np.ndarray | None = None
    slice_changes: np.ndarray | None = None

    @property
    def stray_b0s(self) -> list[int]:
        """The `unlike_b0s`, if they are mishaps, and not the start of another run."""
        return [] if self.has_unlike_runs else self.unlike_b0s

    @property
    def voxel_transforms(self) -> np.ndarray:
        """What takes a voxel of the reference to its place in each volume."""
        to_voxels = np.linalg.inv(self.from_voxels)
        return to_voxels @ self.placements @ self.poses.transforms @ self.from_voxels

    @property
    def warp(self) -> Warp:
        """What undoes this motion."""
        within = None
        if self.within is not None:
            to_volume = np.linalg.inv(self.from_voxels) @ self.poses.eddy[:, None]
            within = to_volume @ self.within @ np.linalg.inv(to_volume)
        return Warp(self.voxel_transforms, self.poses.head[:, :3, :3], within=within)

    @property
    def is_timed(self) -> bool:
        """Whether the slices' order is known, so that motion within volumes shows."""
        return self.order.n_excitations > 1

    @property
    def path(self) -> np.ndarray:
        """The head's pose at each excitation, (n, excitations, 4, 4)."""
        head = self.poses.head[:, None]
        if self.within is None:
            return head.repeat(self.order.n_excitations, axis=1)
        return self.within[:, self.order.first_slices] @ head

    @property
    def within_displacements(self) -> np.ndarray:
        """How far each volume's excitations lie from its mean pose, as an RMS in mm."""
        apart = (self.path - self.poses.head[:, None]).reshape(-1, 4, 4)
        squares = rms_distances(apart, self.moments).reshape(len(self.volumes), -1) ** 2
        return np.sqrt(squares.mean(axis=1))

    @property
    def displacements(self) -> np.ndarray:
        """How far each volume's brain is from the reference's, as an RMS in mm."""
        return rms_distances(self.poses.transforms - np.eye(4), self.moments)

    @property
    def head_displacements(self) -> np.ndarray:
        """The same, without the eddy currents."""
        return rms_distances(self.poses.head - np.eye(4), self.moments)

    @property
    def eddy_displacements(self) -> np.ndarray:
        """How far the eddy currents alone displace each volume."""
        return rms_distances(self.poses.transforms - self.poses.head, self.moments)

    def stillest(self, volumes: np.ndarray) -> np.ndarray:
        """Drop up to half of some `volumes`, if the head moved much within them."""
        within = self.within_displacements[np.searchsorted(self.volumes, volumes)]
        limit = max(np.median(within), _LEAST_RMS * self._voxel_size)
        is_still = within <= limit
        return volumes[is_still] if is_still.sum() >= LEAST_DIRECTIONS else volumes

    @property
    def _voxel_size(self) -> float:
        return float(np.linalg.det(self.from_voxels) ** (1 / 3))

    def in_axes(self, turn: np.ndarray) -> np.ndarray:
        """Return the head's shift and rotation (n, 6), in axes turned by (3, 3)."""
        return _parameters_in(turn, self.poses.head)

    def path_in_axes(self, turn: np.ndarray) -> np.ndarray:
        """Return the same for every excitation in turn, (n * excitations, 6)."""
        return _parameters_in(turn, self.path.reshape(-1, 4, 4))

    @property
    def matters(self) -> bool:
        """Whether the volumes are so far apart that they are worth resampling."""
        transforms = self.poses.transforms
        apart = rms_distances(transforms - transforms.mean(axis=0), self.moments)
        apart = np.hypot(apart, _WITHIN_WEIGHT * self.within_displacements)
        apart /= self._voxel_size
        return bool(
            np.sqrt(np.mean(apart**2)) > _LEAST_RMS or apart.max() > _LEAST_LARGEST
        )

    def figures(self, to_world: np.ndarray) -> Json:
        """Return the displacements, under the keys that a sidecar gives them."""
        found = self.displacements
        within = self.within_displacements
        framewise = framewise_displacements(self.in_axes(to_world))
        return {
            "MeanFramewise": float(framewise.mean()),
            "Mean": float(found.mean()),
            "Largest": float(found.max()),
            "Displacements": found.tolist(),
            "SliceOrder": self.order.source if self.is_timed else None,
            "BySlices": self.within is not None,
            "WithinVolumes": float(within.mean()) if self.is_timed else None,
        }

    def after(self, rows: np.ndarray, rigid: np.ndarray) -> "Motion":
        """Add a movement that some `rows` share, given as a transform of voxels."""
        head = self.poses.head.copy()
        head[rows] @= self.from_voxels @ rigid @ np.linalg.inv(self.from_voxels)
        return replace(self, poses=self.poses._replace(head=head))

    def describe(self) -> str:
        """Say in a sentence how far the volumes are displaced."""
        found = self.displacements
        text = (
            f"Motion and eddy currents displace the brain by {found.mean():.2f} mm on "
            f"average, and by {found.max():.2f} mm in volume "
            f"{self.volumes[found.argmax()]}."
        )
        if self.within is None:
            return text
        within = self.within_displacements
        return (
            f"{text} Within a volume, the head moves by {within.mean():.2f} mm on "
            f"average, and by {within.max():.2f} mm in volume "
            f"{self.volumes[within.argmax()]}."
        )


def _parameters_in(turn: np.ndarray, head: np.ndarray) -> np.ndarray:
    change = np.eye(4)
    change[:3, :3] = turn
    return rigid_parameters(change @ head @ change.T)


def joined_motion(
    parts: list[Motion], volumes: np.ndarray, placements: np.ndarray | None
) -> Motion:
    """Gather the motion of some parts of a scan. Its other `volumes` stay in place.

    `placements` are the scan's own, from its voxels to those of each volume.
    """
    first = parts[0]
    head, eddy, placed = (identities(len(volumes)) for _ in range(3))
    if placements is not None:
        to_voxels = np.linalg.inv(first.from_voxels)
        placed = first.from_voxels @ placements[volumes] @ to_voxels
    n_slices = len(first.order.excitations)
    within = np.tile(np.eye(4), (len(volumes), n_slices, 1, 1))
    changes = np.full((len(volumes), n_slices), np.nan)
    followed = [part for part in parts if part.within is not None]
    for part in parts:
        rows = np.searchsorted(volumes, part.volumes)
        head[rows], eddy[rows] = part.poses
        if part.within is not None:
            within[rows], changes[rows] = part.within, part.slice_changes
    return replace(
        first,
        order=(followed or parts)[0].order,
        within=within if followed else None,
        slice_changes=changes if followed else None,
        volumes=volumes,
        poses=Poses(head, eddy),
        placements=placed,
        doubts=list(dict.fromkeys(doubt for part in parts for doubt in part.doubts)),
        has_settled=all(part.has_settled for part in parts),
        unlike_b0s=[volume for part in parts for volume in part.unlike_b0s],
        has_unlike_runs=any(part.has_unlike_runs for part in parts),
        jumps={volume: mm for part in parts for volume, mm in part.jumps.items()},
    )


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
