"""The one definition of a shell."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Real

import numpy as np

from dipy_antipodal.acquisition.grids import why_not_shells
from dipy_antipodal.acquisition.grouping import (
    FEWEST_DIRECTIONS,
    group_into_shells,
    is_too_wide,
    is_within,
    split_at_gaps,
    tight_clusters,
    tolerance,
)
from dipy_antipodal.acquisition.spacing import duplicates
from dipy_antipodal.acquisition.table import LOW_B, Table
from dipy_antipodal.messages import AntipodalError, warn

_MOTION_DEGREES = 10  # motion correction seldom turns a vector further than this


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
        mean, slack = self.bvals.mean(), np.ptp(self.bvals) + 0.5
        rounded = (round(mean / step) * step for step in (1000, 500, 100, 50, 10, 1))
        slack = min(slack, max(float(tolerance(mean)) / 2, 0.5))
        return next(b for b in rounded if abs(b - mean) <= slack)

    @cached_property
    def n_distinct(self) -> int:
        """How many directions are left without repeats and antipodes."""
        return len(self.directions) - len(duplicates(self.directions))

    @cached_property
    def has_few_directions(self) -> bool:
        """Whether it has too few for order 2, not counting repeats turned by motion."""
        left = self.directions
        for _ in range(FEWEST_DIRECTIONS - 1):
            if len(left):
                left = left[
                    np.abs(left @ left[0]) < np.cos(np.radians(_MOTION_DEGREES))
                ]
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
        count = len(self.volumes)
        return f"b = {self.b} ({count} volume{'s' * (count != 1)})"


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
    if reason := why_not_shells(shells):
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
        raise AntipodalError(
            f"The table has {len(shells)} shells: {', '.join(map(str, shells))}. "
            f"Choose one with shell=, such as shell={shells[-1].b}."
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
