"""The one definition of a shell: how b-values are grouped, and when they cannot be.

The volumes are sorted by b, and a new shell starts at each wide gap. That is 15% of b
up to b = 333, 50 up to b = 1000, and 5% of b above. A shell may span three such gaps,
or half of its b-value up to 300, since b varies that much on small-bore scanners.

- Two groups are joined if they fit in one shell and their gap may be due to chance.
  They stay apart if each has evenly spread directions, as a designed shell has.
- Two tight clusters in one shell, such as b = 2000 and 2100, get a warning.
- A long row of tight clusters, such as b = 2000, 2100, ... 2400, is split into shells.

A scan has no shells if its b-values run on for further than one shell may span. Nor
has it if there are over six groups, and those lie on a Cartesian grid, run into each
other, or all have fewer than six directions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Real

import numpy as np

from dipy_antipodal.acquisition.table import LOW_B, Table
from dipy_antipodal.messages import AntipodalError, counted, warn
from dipy_antipodal.sphere.harmonics import conditioning

_MOTION_DEGREES = 10  # motion correction seldom turns a vector further than this

_FEW_SHELLS = 6  # up to this many groups of b-values are always taken as shells
_RICH_SHELL = 28  # directions, enough for order 6
_POINTS_TESTED = 200
_PAIRS_TESTED = 200
_FEWEST_PAIRS = 50
_ON_GRID = 0.5  # the score is near 1 on a grid, and near 0 on shells

DUPLICATE_DEGREES = 0.5
"""Directions this close to each other, or to each other's antipode, are one."""

BUNCHED_SPAN = 1 / 3
"""The b0s are bunched if the first and last are within this part of the scan."""

FEWEST_DIRECTIONS = 6
"""Order 2, the lowest that says anything about direction, needs this many."""

_WIDEST = 300  # on small-bore scanners, b varies by up to 240 within a shell
_MRTRIX_GAP = 80  # MRtrix3 never starts a new shell at a gap up to this
_BY_CHANCE = 0.002  # a gap that is more probable than this proves nothing
_EVEN_GAIN = 1.02  # at order 2, a designed set of directions stays below this


@dataclass(frozen=True)
class Shell:
    """The diffusion-weighted volumes that share a b-value."""

    volumes: np.ndarray  # (n,), positions in the scan, rising
    bvals: np.ndarray  # (n,)
    directions: np.ndarray  # (n, 3)
    given_name: int | None = None

    @cached_property
    def b(self) -> int:
        """The shell's name: the one given, or the roundest number in its jitter."""
        if self.given_name is not None:
            return self.given_name
        mean = self.bvals.mean()
        rounded = (round(mean / step) * step for step in (1000, 500, 100, 50, 10, 1))
        jitter = np.ptp(self.bvals) + 0.5
        slack = min(jitter, max(float(tolerance(mean)) / 2, 0.5))
        return next(b for b in rounded if abs(b - mean) <= slack)

    @cached_property
    def n_distinct(self) -> int:
        """How many directions are left without repeats and antipodes."""
        return len(self.directions) - len(duplicates(self.directions))

    @cached_property
    def has_few_directions(self) -> bool:
        """Whether it has too few for order 2, not counting repeats turned by motion."""
        limit = np.cos(np.radians(_MOTION_DEGREES))
        left = self.directions
        for _ in range(FEWEST_DIRECTIONS - 1):
            if len(left):
                left = left[np.abs(left @ left[0]) < limit]
        return not len(left)

    @property
    def looks_like_b0s(self) -> bool:
        """Whether it is more likely b0s with crusher gradients than a shell."""
        return self.b < LOW_B and self.has_few_directions

    def part(self, rows: np.ndarray) -> "Shell":
        """Return the shell that some of the rows make up."""
        rows = np.sort(rows)
        return Shell(self.volumes[rows], self.bvals[rows], self.directions[rows])

    def covers(self, b: np.ndarray | float) -> np.ndarray:
        """Tell which b-values belong on this shell."""
        return is_within(b, self.bvals.min(), self.bvals.max())

    def __str__(self) -> str:
        return f"b = {self.b} ({counted(len(self.volumes), 'volume')})"


def find_shells(table: Table) -> list[Shell]:
    """Group the weighted volumes by b, lowest first. Refuse data without shells."""
    rows = np.flatnonzero(~table.is_b0)
    if not len(rows):
        raise AntipodalError(
            f"No volume is diffusion-weighted: the largest b-value, "
            f"{table.bvals.max():g}, is not above the b0 threshold, "
            f"{table.b0_threshold:g}. b-values must be in s/mm^2."
        )
    weighted = Shell(table.volumes[rows], table.bvals[rows], table.bvecs[rows])
    if table.shell_tolerance is not None:
        groups = split_at_gaps(weighted.bvals, table.shell_tolerance)
    else:
        groups = group_into_shells(weighted.bvals, weighted.directions)
    shells = [weighted.part(group) for group in groups]
    ramps = [shell.bvals for shell in shells if is_too_wide(shell.bvals)]
    if ramps and table.shell_tolerance is None:
        raise _not_shells(
            f"b runs from {ramps[0].min():.0f} to {ramps[0].max():.0f} without a gap",
            " If they are shells, give the gap that parts them with --shell_tolerance.",
        )
    if reason := _why_not_shells(shells):
        raise _not_shells(reason)
    return shells


def _not_shells(reason: str, remedy: str = "") -> AntipodalError:
    return AntipodalError(
        f"The data are not on shells: {reason}, as on a q-space grid (DSI). "
        f"Spherical harmonics need many directions at one b-value.{remedy}"
    )


def why_maybe_several(shell: Shell, table: Table) -> str | None:
    """Say so if a shell holds tight clusters of b that may be shells of their own."""
    if table.shell_tolerance is not None:
        return None
    parts = [shell.part(rows) for rows in tight_clusters(shell.bvals)]
    if not parts:
        return None
    gap = min(high.bvals.min() - low.bvals.max() for low, high in pairwise(parts))
    return (
        f"{' and '.join(map(str, parts))} are so close that they are taken as one "
        f"shell, b = {shell.b}. To fit them apart, use --shell_tolerance "
        f"{0.8 * gap:.0f}."
    )


def b0_threshold_above(shell: Shell) -> int:
    """Return a round b0 threshold that makes b0s of a shell."""
    return int(shell.bvals.max() // 10 + 1) * 10


def refuse_disguised_b0(shells: list[Shell], table: Table) -> None:
    """Refuse a table without b0s if its lowest shell is more likely the b0s."""
    low = shells[0]
    if len(shells) > 1 and low.looks_like_b0s and not table.is_b0.any():
        raise AntipodalError(
            f"The shell at {low} looks like b0s above the threshold of "
            f"{table.b0_threshold:g}. If so, use --b0_threshold "
            f"{b0_threshold_above(low)}; if not, choose a shell with --shell."
        )
    if len(shells) > 1 and low.b < LOW_B and not table.is_b0.any():
        warn(
            f"There is no b0, and the volumes at {low} are fitted as a shell. If they "
            f"are b0s, use --b0_threshold {b0_threshold_above(low)}."
        )


def select_shell(table: Table, b: float | None) -> Shell:
    """Return the shell at `b`, or the only one if `b` is None."""
    shells = find_shells(table)
    shell = _only_shell(shells, table) if b is None else _shell_at(b, shells, table)
    if doubt := why_maybe_several(shell, table):
        warn(doubt)
    return shell


def _only_shell(shells: list[Shell], table: Table) -> Shell:
    refuse_disguised_b0(shells, table)
    if len(shells) > 1:
        fullest = max(reversed(shells), key=lambda shell: shell.n_distinct)
        raise AntipodalError(
            f"The table has {len(shells)} shells: {', '.join(map(str, shells))}. "
            f"Choose one with shell=, such as shell={fullest.b}."
        )
    return shells[0]


def _shell_at(b: float, shells: list[Shell], table: Table) -> Shell:
    if not isinstance(b, Real):
        raise AntipodalError(f"shell must be a b-value; got {b!r}.")
    readings = list(shells)
    if scale := table.other_scale:
        readings += [replace(shell, bvals=shell.bvals * scale) for shell in shells]
    covering = [shell for shell in readings if shell.covers(float(b))]
    if not covering:
        raise AntipodalError(
            f"There is no shell at b = {b:g}; found {', '.join(map(str, shells))}."
        )
    return min(covering, key=lambda shell: abs(shell.bvals.mean() - b))


def _why_not_shells(shells: list[Shell]) -> str | None:
    """Say why groups of b-values are not shells, or return None if they are."""
    if len(shells) <= _FEW_SHELLS:
        return None
    groups = f"{len(shells)} groups of b-values from {shells[0].b} to {shells[-1].b}"
    if _grid_score(shells) > _ON_GRID:
        return f"{groups} lie on a Cartesian lattice"
    most = max(shell.n_distinct for shell in shells)
    if most < FEWEST_DIRECTIONS or (most < _RICH_SHELL and _run_together(shells)):
        return f"{groups} have at most {most} distinct directions each"
    return None


def _grid_score(shells: list[Shell]) -> float:
    """Measure how well the points q = sqrt(b) g fit a lattice, however it is turned.

    On a lattice, every b and every product of two points is a whole multiple of one
    step. The innermost points are used, since motion correction moves them least.
    """
    bvals = np.concatenate([shell.bvals for shell in shells])[:_POINTS_TESTED]
    directions = np.concatenate([shell.directions for shell in shells])
    first, second = np.triu_indices(len(bvals), 1)
    cosines = np.abs(np.sum(directions[first] * directions[second], axis=1))
    sizes = np.sqrt(bvals[first] * bvals[second])
    # Parallel and perpendicular pairs are as common on shells as on a grid.
    oblique = np.flatnonzero((cosines > 0.1) & (cosines < 0.95))
    pairs = oblique[np.argsort(sizes[oblique])[:_PAIRS_TESTED]]
    if len(pairs) < _FEWEST_PAIRS:
        return 0.0
    products = sizes[pairs] * cosines[pairs]
    lowest_b = shells[0].bvals.mean()
    # The lowest b is one step, or several if the grid's centre was not sampled.
    steps = np.geomspace(lowest_b / 6.5, 1.2 * lowest_b, 400)
    scores = [
        np.cos(2 * np.pi * values / steps[:, None]).mean(axis=1)
        for values in (products, bvals[first[pairs]])
    ]
    return float(np.minimum(*scores).max())


def _run_together(shells: list[Shell]) -> bool:
    """Tell whether several groups are wider than the gap to their neighbour."""
    blurred = [
        max(np.ptp(low.bvals), np.ptp(high.bvals)) > high.bvals.min() - low.bvals.max()
        for low, high in pairwise(shells)
    ]
    return sum(blurred) > 1


def _earlier_cosines(directions: np.ndarray) -> Iterator[np.ndarray]:
    """Yield |cos| between each direction from the second and those before it."""
    for i in range(1, len(directions)):
        yield np.abs(directions[:i] @ directions[i])


def duplicates(directions: np.ndarray) -> list[tuple[int, int]]:
    """Pair each repeat among unit vectors (n, 3) with its first occurrence."""
    limit = np.cos(np.radians(DUPLICATE_DEGREES))
    return [
        (int(np.argmax(cosines > limit)), i)
        for i, cosines in enumerate(_earlier_cosines(directions), start=1)
        if cosines.max() > limit
    ]


def smallest_angle(directions: np.ndarray) -> float | None:
    """Return the degrees between the two closest axes, or None if there is one."""
    largest = max((c.max() for c in _earlier_cosines(directions)), default=None)
    return None if largest is None else float(np.degrees(np.arccos(min(largest, 1))))


def tolerance(b: np.ndarray | float) -> np.ndarray:
    """Return the gap in b up to which two volumes share a shell.

    Some scanners round b to 50, and cross terms add a few per cent at high b.
    """
    return np.maximum(np.minimum(0.15 * b, 50), 0.05 * b)


def is_within(b: np.ndarray | float, low: float, high: float) -> np.ndarray:
    """Tell which b-values belong on a shell that runs from `low` to `high`."""
    return (b >= low - tolerance(b)) & (b <= high + tolerance(high))


def is_too_wide(bvals: np.ndarray) -> bool:
    """Tell whether b-values (n,) spread further than those of one shell can."""
    b = bvals.mean()
    return bool(np.ptp(bvals) > max(3 * float(tolerance(b)), min(b / 2, _WIDEST)))


def split_at_gaps(bvals: np.ndarray, gap: float | None = None) -> list[np.ndarray]:
    """Return the positions in `bvals` (n,) of each group, lowest b first.

    A group ends at each gap wider than `gap`, or without it, than `tolerance`.
    """
    rows = np.argsort(bvals, kind="stable")
    b = bvals[rows]
    widest = tolerance(b[:-1]) if gap is None else gap
    return np.split(rows, np.flatnonzero(np.diff(b) > widest) + 1)


def group_into_shells(bvals: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each shell's volumes, given b (n,) and vectors (n, 3)."""
    groups = [
        rows[part] for rows in split_at_gaps(bvals) for part in _unchain(bvals[rows])
    ]
    while True:
        for first, (low, high) in enumerate(pairwise(groups)):
            if not _is_chance_gap(bvals[low], bvals[high]):
                continue
            if _is_designed(directions[low]) and _is_designed(directions[high]):
                continue
            groups[first : first + 2] = [np.concatenate([low, high])]
            break
        else:
            return groups


def tight_clusters(bvals: np.ndarray) -> list[np.ndarray]:
    """Return the positions of the clusters in b (n,) that could each be a shell.

    The list is empty unless there are several, and all are narrow beside their gaps.
    """
    # Smaller steps than this come from a scanner's rounding of b.
    clusters = split_at_gaps(bvals, float(np.clip(0.02 * bvals.mean(), 20, 60)))
    values = [bvals[rows] for rows in clusters]
    if len(clusters) == 1 or min(map(len, clusters)) < FEWEST_DIRECTIONS:
        return []
    gap = min(high.min() - low.max() for low, high in pairwise(values))
    return clusters if max(map(np.ptp, values)) <= 2 / 3 * gap else []


def _unchain(bvals: np.ndarray) -> list[np.ndarray]:
    """Part a long row of true shells, each within the tolerance of the next."""
    is_long = np.ptp(bvals) > 3 * tolerance(bvals.mean())
    if is_long and (clusters := tight_clusters(bvals)):
        return clusters
    return [np.arange(len(bvals))]


def _is_chance_gap(low: np.ndarray, high: np.ndarray) -> bool:
    """Tell whether two groups of b-values are better taken as one wide shell."""
    both = np.concatenate([low, high])
    gap = high.min() - low.max()
    spread = np.ptp(low) + np.ptp(high)
    if is_too_wide(both) or gap > 4 * spread:
        return False
    # The chance of so wide a gap among values that are scattered evenly.
    chance = (len(both) - 1) * (spread / (gap + spread)) ** (len(both) - 2)
    return bool(gap <= min(spread, _MRTRIX_GAP) or chance > _BY_CHANCE)


def _is_designed(directions: np.ndarray) -> bool:
    """Tell whether directions are as even as a whole shell's, and not a part's."""
    enough = len(directions) >= FEWEST_DIRECTIONS
    return enough and conditioning(2, directions).noise_gain < _EVEN_GAIN
