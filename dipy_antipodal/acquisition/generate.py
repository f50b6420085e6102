"""Generate a gradient table: its directions, their signs, rotations and sequence.

The first shell's rings lie about the z axis, and each later shell is turned into the
gaps of the earlier ones.

Tables are permanent: nothing here is random, every tie goes to the lowest index,
and no constant may change.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from dipy_antipodal.acquisition.counts import PlannedShell, check_n_b0, plan_shells
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import MAX_VOLUMES, Table
from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.sphere.placement import (
    FREE,
    first_minimum,
    free_directions,
    from_integers,
)
from dipy_antipodal.sphere.rings import AntipodalScheme

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

ORDERINGS = ("scan", "rings")
# The last bit of a rotation depends on the platform, and could tip a printed digit.
# Rounding to 1 / _GRID removes it. Tables of rings alone were released without this.
_GRID = 10**9

RING_TURNS = 200
"""How many rotations are tried for a shell, in a table that is all rings."""
MANY_TURNS = 2000
"""The same in any other table. More directions leave narrower gaps to find."""


def antipodal_gradient_table(
    sh_order_max: int | Sequence[int] | None,
    bvals: float | Sequence[float],
    *,
    n_directions: int | Sequence[int] | None = None,
    n_b0: int = 1,
    placement: str = "optimal",
    ordering: str = "scan",
) -> "GradientTable":
    """Design a scan whose directions give each shell its order with little noise.

    By default each shell has the fewest directions that its order allows. They lie on
    the rings of `AntipodalScheme`, and `OptimalAntipodalSHModel` fits them with the
    exact transform. The same arguments give the same table on every platform and in
    every release.

    Parameters
    ----------
    sh_order_max : int, sequence of int or None
        The even SH order of each shell, or one for all. A shell of order l needs
        (l + 1) (l + 2) / 2 directions. None takes the order that each b-value needs.
    bvals : float or sequence of float
        The b-value of each shell in s/mm^2. Shells after the first are rotated so
        that no two share a direction.
    n_directions : int or sequence of int, optional
        The number of directions on each shell, or one for all: from the order's
        minimum, which is the default, up to 150. A shell with directions to spare
        is off the rings, and keeps its order if any one of them is lost.
    n_b0 : int, optional
        The number of b0 volumes.
    placement : {"optimal", "equiangular", "paper", "free"}, optional
        Where a shell with the minimal count has its directions. The first three are
        the rings of `AntipodalScheme`. ``free`` is off the rings, has a lower noise
        gain, and goes up to order 24.
    ordering : {"scan", "rings"}, optional
        ``scan`` covers the whole sphere, keeps an interrupted scan usable,
        interleaves the shells and spreads the b0s, one first. ``rings`` lists the
        b0s and then each shell ring by ring, as in the paper.

    Returns
    -------
    dipy.core.gradients.GradientTable
        With `n_b0` plus all shells' directions as rows.

    References
    ----------
    A. P. Bates, Z. Khalid and R. A. Kennedy, "An optimal dimensionality sampling scheme
    on the sphere for antipodal signals in diffusion magnetic resonance imaging",
    ICASSP 2015.

    Examples
    --------
    The rings of order 8 hold 45 directions. One b0 comes before them.

    >>> from dipy_antipodal import antipodal_gradient_table
    >>> antipodal_gradient_table(8, 3000).bvecs.shape
    (46, 3)

    Two shells of 15 and 45 directions, with six b0s:

    >>> len(antipodal_gradient_table([4, 8], [1000, 3000], n_b0=6).bvals)
    66

    The same shells with directions to spare, in case a volume is lost:

    >>> gtab = antipodal_gradient_table([4, 8], [1000, 3000], n_directions=[20, 60])
    >>> len(gtab.bvals)
    81
    """
    shells = plan_shells(sh_order_max, bvals, n_directions, placement)
    return design_table(shells, n_b0, placement, ordering).to_gtab()


def design_table(
    shells: list[PlannedShell], n_b0: int, placement: str, ordering: str
) -> Table:
    """Build the table that `antipodal_gradient_table` describes."""
    check_choice("ordering", ordering, ORDERINGS)
    check_n_b0(n_b0)
    counts = [shell.n_directions for shell in shells]
    bvals = [shell.b for shell in shells]
    total = n_b0 + sum(counts)
    if total > MAX_VOLUMES:
        raise AntipodalError(
            f"The table would have {total} volumes, more than the {MAX_VOLUMES} "
            "allowed. Ask for fewer shells, directions or b0s."
        )
    directions = _directions(shells, placement, ordering)
    rows = interleave(counts, n_b0) if ordering == "scan" else list(range(total))
    table = Table.from_values(
        np.repeat([0.0, *bvals], [n_b0, *counts])[rows],
        np.concatenate([np.zeros((n_b0, 3)), *directions])[rows],
    )
    if len(find_shells(table)) != len(shells):
        raise AntipodalError(
            f"The b-values {bvals} are too close to be told apart as shells. Move them "
            "further apart, or ask for one shell with more directions."
        )
    return table


def _directions(
    shells: list[PlannedShell], placement: str, ordering: str
) -> list[np.ndarray]:
    """Return each shell's unit vectors (n, 3), turned into the gaps of the others."""
    if placement in ("equiangular", "paper") and any(s.spare for s in shells):
        raise AntipodalError(
            f"The {placement} placement puts the directions on rings, which have no "
            "room for spare directions. Leave out the placement, or ask for only as "
            "many directions as each order needs."
        )
    is_free = [placement == FREE or shell.spare > 0 for shell in shells]
    directions = []
    for shell, free in zip(shells, is_free, strict=True):
        if free:
            vectors = free_directions(shell.order, shell.n_directions)
        else:
            vectors = AntipodalScheme(shell.order, placement=placement).directions
        directions.append(vectors)
    if ordering == "scan":
        directions = [scan_order(vectors) for vectors in directions]
    if not any(is_free):
        return turn_apart(directions)
    turned = turn_apart(directions, MANY_TURNS)
    return [from_integers(np.rint(vectors * _GRID)) for vectors in turned]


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
        energies = np.array([1, -1]) * (row @ signs)
        signs[i] = 1 if first_minimum(energies) == 0 else -1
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
    by_progress = sorted(range(len(progress)), key=lambda i: progress[i])
    rows = [n_b0 + i for i in by_progress]
    total = len(rows) + n_b0
    for b0 in range(n_b0):
        rows.insert(b0 * total // n_b0, b0)
    return rows
