"""Where the head was in each volume, and how eddy currents distorted its image.

Points are in millimetres along the image's axes, from the middle of the brain. A point
p of the reference is carried by the head to q = R p + t. Eddy currents then move its
image along the phase-encoding axis, by an amount that is linear in q.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dipy_antipodal.declarations import Json

# Displacements, in voxels. Below both, resampling would blur more than it mends.
_LEAST_RMS = 0.15
_LEAST_LARGEST = 0.4
_HEAD_RADIUS = 50  # mm, at which framewise displacement counts a turn

RIGID_CHANGES = np.array(
    [np.outer(axis, [0, 0, 0, 1]) for axis in np.eye(3)]
    + [np.c_[np.cross(np.eye(3), axis), np.zeros(3)] for axis in np.eye(3)]
)
"""How each of the six `rigid_parameters` changes the identity, (6, 3, 4)."""


class Poses(NamedTuple):
    """The two parts of each volume's transform. Both are affine matrices (n, 4, 4)."""

    head: np.ndarray  # rigid
    eddy: np.ndarray  # the identity, but for the row of the phase-encoding axis

    @property
    def transforms(self) -> np.ndarray:
        """What takes a point of the reference to its place in each volume."""
        return self.eddy @ self.head

    def within(self, placements: np.ndarray, first: np.ndarray) -> "Poses":
        """Return what is left once the headers' `placements` (n, 4, 4) are taken off.

        `first` is the reference's own placement.
        """
        back = np.linalg.inv(placements)
        return Poses(back @ self.head @ first, back @ self.eddy @ placements)

    @classmethod
    def of(cls, transforms: np.ndarray, phase_axis: int) -> "Poses":
        """Part transforms (n, 4, 4), and count any shift as the head's."""
        first, second = (phase_axis + 1) % 3, (phase_axis + 2) % 3
        # Eddy currents leave the two other rows alone, so those give the rotation.
        left, _, right = np.linalg.svd(transforms[:, [first, second], :3], False)
        rows = left @ right
        head = transforms.copy()
        head[:, [first, second], :3] = rows
        head[:, phase_axis, :3] = np.cross(rows[:, 0], rows[:, 1])
        eddy = identities(len(transforms))
        eddy[:, phase_axis] = (transforms @ np.linalg.inv(head))[:, phase_axis]
        return cls(head, eddy)


def identities(count: int) -> np.ndarray:
    """Return so many transforms that change nothing, (count, 4, 4)."""
    return np.tile(np.eye(4), (count, 1, 1))


def rigid_parameters(head: np.ndarray) -> np.ndarray:
    """Return the shift and the rotation vector (n, 6) of rigid transforms (n, 4, 4)."""
    from scipy.spatial.transform import Rotation

    turns = Rotation.from_matrix(head[:, :3, :3]).as_rotvec()
    return np.hstack([head[:, :3, 3], turns])


def rigid_transforms(parameters: np.ndarray) -> np.ndarray:
    """Undo `rigid_parameters`."""
    from scipy.spatial.transform import Rotation

    head = identities(len(parameters))
    head[:, :3, :3] = Rotation.from_rotvec(parameters[:, 3:]).as_matrix()
    head[:, :3, 3] = parameters[:, :3]
    return head


def framewise_displacements(parameters: np.ndarray) -> np.ndarray:
    """Return Power's measure (n - 1,) of `rigid_parameters` (n, 6), in mm."""
    changes = np.abs(np.diff(parameters, axis=0))
    return changes[:, :3].sum(axis=1) + _HEAD_RADIUS * changes[:, 3:].sum(axis=1)


def rms_distances(differences: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return how far apart pairs of transforms put the brain, as an RMS in mm, (n,).

    `differences` (n, 4, 4) are between the two of each pair, and `moments` (4, 4) is
    the mean of p p' over the brain.
    """
    return np.sqrt(np.einsum("nij,jk,nik->n", differences, moments, differences))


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

    def in_axes(self, turn: np.ndarray) -> np.ndarray:
        """Return the head's shift and rotation (n, 6), in axes turned by (3, 3)."""
        change = np.eye(4)
        change[:3, :3] = turn
        return rigid_parameters(change @ self.poses.head @ change.T)

    @property
    def matters(self) -> bool:
        """Whether the volumes are so far apart that resampling is worth its blur."""
        transforms = self.poses.transforms
        apart = rms_distances(transforms - transforms.mean(axis=0), self.moments)
        apart /= np.linalg.det(self.from_voxels) ** (1 / 3)
        return bool(
            np.sqrt(np.mean(apart**2)) > _LEAST_RMS or apart.max() > _LEAST_LARGEST
        )

    def figures(self, to_world: np.ndarray) -> Json:
        """Return the displacements, under the keys that a sidecar gives them."""
        found = self.displacements
        framewise = framewise_displacements(self.in_axes(to_world))
        return {
            "MeanFramewise": float(framewise.mean()),
            "Mean": float(found.mean()),
            "Largest": float(found.max()),
            "Displacements": found.tolist(),
        }

    def after(self, rows: np.ndarray, rigid: np.ndarray) -> "Motion":
        """Add a movement that some `rows` share, given as a transform of voxels."""
        head = self.poses.head.copy()
        head[rows] @= self.from_voxels @ rigid @ np.linalg.inv(self.from_voxels)
        return replace(self, poses=self.poses._replace(head=head))

    def describe(self) -> str:
        """Say in a sentence how far the volumes are displaced."""
        found = self.displacements
        return (
            f"Motion and eddy currents displace the brain by {found.mean():.2f} mm on "
            f"average, and by {found.max():.2f} mm in volume "
            f"{self.volumes[found.argmax()]}."
        )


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
    for part in parts:
        rows = np.searchsorted(volumes, part.volumes)
        head[rows], eddy[rows] = part.poses
    return replace(
        first,
        volumes=volumes,
        poses=Poses(head, eddy),
        placements=placed,
        doubts=list(dict.fromkeys(doubt for part in parts for doubt in part.doubts)),
        has_settled=all(part.has_settled for part in parts),
        unlike_b0s=[volume for part in parts for volume in part.unlike_b0s],
        has_unlike_runs=any(part.has_unlike_runs for part in parts),
        jumps={volume: mm for part in parts for volume, mm in part.jumps.items()},
    )
