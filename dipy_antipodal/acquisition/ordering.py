"""Signs, sequence and rotations for scanning.

Tables are permanent: nothing here is random, every tie goes to the lowest index,
and no constant may change.
"""

from fractions import Fraction

import numpy as np

from dipy_antipodal.sphere.placement import first_minimum

RING_TURNS = 200
"""How many rotations are tried for a shell, in a table that is all rings."""
MANY_TURNS = 2000
"""The same in any other table. More directions leave narrower gaps to find."""


def _repulsion(directions: np.ndarray, sign: int) -> np.ndarray:
    """Return 1 / |u - sign * v| for all pairs, (n, n), with a zero diagonal."""
    squared = 2 - 2 * sign * (directions @ directions.T)
    np.fill_diagonal(squared, np.inf)
    return squared**-0.5


def scan_order(directions: np.ndarray) -> np.ndarray:
    """Reorder and flip unit vectors (n, 3) so that every prefix is well spread."""
    ordered = directions[_spread_sequence(directions)]
    return ordered * _balanced_signs(ordered)[:, None]


def _spread_sequence(directions: np.ndarray) -> list[int]:
    """Start at the pole; add the axis least repelled by those already taken."""
    pairs = _repulsion(directions, 1) + _repulsion(directions, -1)
    energy = np.zeros(len(directions))
    sequence = []
    for _ in directions:
        sequence.append(first_minimum(energy))
        energy += pairs[sequence[-1]]
        energy[sequence[-1]] = np.inf
    return sequence


def _balanced_signs(directions: np.ndarray) -> np.ndarray:
    """Choose signs that cover the whole sphere and keep the mean vector short."""
    # The energy is signs @ coupling @ signs: repulsion, plus the squared sum.
    coupling = _repulsion(directions, 1) - _repulsion(directions, -1)
    coupling += directions @ directions.T
    np.fill_diagonal(coupling, 0)
    signs = np.zeros(len(directions))
    for i, row in enumerate(coupling):
        signs[i] = (1, -1)[first_minimum(np.array([1, -1]) * (row @ signs))]
    while True:
        # Staying put comes first, so that it wins ties and the descent ends.
        best = first_minimum(np.r_[0, -signs * (coupling @ signs)])
        if best == 0:
            return signs
        signs[best - 1] *= -1


def turn_apart(shells: list[np.ndarray], turns: int = RING_TURNS) -> list[np.ndarray]:
    """Rotate each shell (n, 3) but the first as far as it gets from earlier ones."""
    turned = shells[:1]
    for shell in shells[1:]:
        earlier = np.concatenate(turned)
        tried = [shell @ _rotation(k).T for k in range(1, turns + 1)]
        closeness = [np.abs(candidate @ earlier.T).max() for candidate in tried]
        turned.append(tried[first_minimum(np.array(closeness))])
    return turned


def _rotation(k: int) -> np.ndarray:
    """Return the k-th of a fixed sequence of rotations (3, 3) that fills SO(3)."""
    first, tilt, last = (k * np.sqrt([2.0, 3.0, 5.0])) % 1
    cos, sin = tilt, np.sqrt(1 - tilt**2)
    about_y = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
    return _about_z(2 * np.pi * last) @ about_y @ _about_z(2 * np.pi * first)


def _about_z(angle: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def interleave(counts: list[int], n_b0: int) -> list[int]:
    """Return the rows of [b0s, shell, shell, ...] in the order they are scanned."""
    progress = [Fraction(2 * i + 1, 2 * n) for n in counts for i in range(n)]
    rows = [n_b0 + i for i in sorted(range(len(progress)), key=progress.__getitem__)]
    total = len(rows) + n_b0
    for b0 in range(n_b0):
        rows.insert(b0 * total // n_b0, b0)
    return rows
