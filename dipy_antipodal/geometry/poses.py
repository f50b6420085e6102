"""Where the head was in each volume, and how eddy currents distorted its image.

Points are in millimetres along the image's axes, from the middle of the brain. A point
p of the reference is carried by the head to q = R p + t. Eddy currents then move its
image along the phase-encoding axis, by an amount that is linear in q.
"""

from typing import NamedTuple

import numpy as np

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
