"""Recognise a ring scheme in a set of directions, about any axis."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.sphere.harmonics import MAX_ORDER, highest_order, n_coefficients
from dipy_antipodal.sphere.rings import Rings

EXACT_DEGREES = 5e-6
"""Directions written with 8 decimals are on their rings; with 6 they are not."""
NEAR_DEGREES = 5.0
"""Further off than this, a table is not called a ring scheme at all."""


@dataclass(frozen=True)
class RingMatch:
    """The ring scheme nearest to some measured directions."""

    rings: Rings
    rotation: np.ndarray  # (3, 3), from the table's axes to the rings'
    rows: np.ndarray  # (N,), the measured direction at each point of the rings
    degrees_off: float  # the furthest that one lies from its point

    @property
    def exact(self) -> bool:
        """Whether the ring transform applies."""
        return self.degrees_off < EXACT_DEGREES


def match_rings(directions: np.ndarray) -> RingMatch | None:
    """Find rings in unit vectors (n, 3) given in any order and with any signs."""
    order = highest_order(len(directions))
    if n_coefficients(order) != len(directions) or not 0 < order <= MAX_ORDER:
        return None
    best = None
    # The pole is one of the directions. If that one is itself displaced, the mean
    # of the hemisphere around it points closer to the axis.
    for pole in directions:
        centre = np.where(directions @ pole < 0, -1, 1) @ directions
        for axis in (pole, centre / np.linalg.norm(centre)):
            match = _match_about(directions, axis, order)
            if match and match.exact:
                return match
            if match and (best is None or match.degrees_off < best.degrees_off):
                best = match
    return best if best and best.degrees_off <= NEAR_DEGREES else None


def _match_about(
    directions: np.ndarray, axis: np.ndarray, order: int
) -> RingMatch | None:
    heights = directions @ axis
    colatitudes = np.arccos(np.minimum(np.abs(heights), 1))
    by_colatitude = np.argsort(colatitudes)
    widest_gaps = np.argsort(-np.diff(colatitudes[by_colatitude]))[: order // 2]
    groups = sorted(np.split(by_colatitude, np.sort(widest_gaps) + 1), key=len)
    if any(len(group) != 4 * i + 1 for i, group in enumerate(groups)):
        return None

    rotation = _frame_about(axis)
    local = (directions * np.where(heights < 0, -1, 1)[:, None]) @ rotation.T
    rows, ring_colatitudes, first_longitudes = [groups[0]], [0.0], [0.0]
    for group in groups[1:]:
        x, y, z = local[group].T
        longitudes = np.arctan2(y, x)
        around = np.argsort(longitudes)
        steps = 2 * np.pi * np.arange(len(group)) / len(group)
        rows.append(group[around])
        ring_colatitudes.append(np.arctan2(np.hypot(x, y), z).mean())
        offsets = np.exp(1j * (longitudes[around] - steps))
        first_longitudes.append(np.angle(offsets.sum()))
    rings = Rings(np.array(ring_colatitudes), np.array(first_longitudes))
    ordered = np.concatenate(rows)
    chord = np.linalg.norm(local[ordered] - rings.directions, axis=1).max()
    degrees_off = float(np.degrees(2 * np.arcsin(min(chord / 2, 1))))
    return RingMatch(rings, rotation, ordered, degrees_off)


def _frame_about(axis: np.ndarray) -> np.ndarray:
    """Return a rotation (3, 3) that takes `axis` to z."""
    x = np.cross(np.eye(3)[np.argmin(np.abs(axis))], axis)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(axis, x), axis])
