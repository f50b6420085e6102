"""Whether a shell is a ring scheme, about any axis, and which orders it supports."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.messages import counted
from dipy_antipodal.sphere.harmonics import (
    MAX_ORDER,
    conditioning,
    highest_order,
    n_coefficients,
)
from dipy_antipodal.sphere.rings import Rings

EXACT_DEGREES = 1e-3
"""Directions are on their rings with the 6 decimals of a scanner's file, not with 4."""
NEAR_DEGREES = 5.0
"""Further off than this, a table is not called a ring scheme at all."""

DEFAULT_MAX_ORDER = 8
HIGH_GAIN = 2.0
"""A noise gain above this earns a warning."""
WELL_CONDITIONED_GAIN = 3.0
"""An ordinary table's default order stays within this."""
_SINGULAR_GAIN = 1e4  # beyond it, float32 data leave no correct digits to speak of
# Up to each b, the order misses under 3% of a single fibre's signal.
_ORDER_BELOW_B = {2: 600, 4: 1500, 6: 2500, 8: 5500, 10: float("inf")}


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
    rows = [groups[0]]  # the pole
    ring_colatitudes = [0.0]
    first_longitudes = [0.0]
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


def order_for_b(b: float) -> int:
    """Return the lowest order that holds the detail of white matter at `b`."""
    return next(order for order, limit in _ORDER_BELOW_B.items() if b < limit)


def why_unsupported(shell: Shell, order: int) -> str | None:
    """Say why `shell` cannot give `order`, or return None if it can."""
    needed = n_coefficients(order)
    distinct = shell.n_distinct
    if distinct < needed:
        cause = f"which needs {needed}"
    elif conditioning(order, shell.directions).noise_gain > _SINGULAR_GAIN:
        cause = f"since they leave some of its {needed} coefficients undetermined"
    else:
        return None
    return (
        f"Shell {shell}: {counted(distinct, 'distinct direction')} cannot "
        f"give order {order}, {cause}."
    )


def joint_order(shell: Shell) -> int:
    """Return the joint estimator's default: 8, or a ring scheme's own if higher."""
    if shell.n_distinct <= n_coefficients(DEFAULT_MAX_ORDER):
        return DEFAULT_MAX_ORDER
    order = best_order(shell, match_rings(shell.directions), DEFAULT_MAX_ORDER)
    return max(order, DEFAULT_MAX_ORDER)


def best_order(shell: Shell, match: RingMatch | None, limit: int) -> int:
    """Return a ring scheme's own order, else the highest good one up to `limit`."""
    if match and not why_unsupported(shell, match.rings.sh_order_max):
        return match.rings.sh_order_max
    for order in range(min(highest_order(shell.n_distinct), limit), 0, -2):
        if conditioning(order, shell.directions).noise_gain <= WELL_CONDITIONED_GAIN:
            return order
    return 0
