"""The one definition of a shell."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from dipy_antipodal.acquisition.spacing import duplicates
from dipy_antipodal.acquisition.table import LOW_B, Table
from dipy_antipodal.messages import AntipodalError


def tolerance(b: np.ndarray | float) -> np.ndarray:
    """Return the gap in b up to which two volumes share a shell.

    Some scanners round b to 50, and cross terms add a few per cent at high b.
    """
    return np.maximum(np.minimum(0.15 * b, 50), 0.05 * b)


@dataclass(frozen=True)
class Shell:
    """The diffusion-weighted volumes that share a b-value."""

    volumes: np.ndarray  # (n,), positions in the scan, rising
    bvals: np.ndarray  # (n,)
    directions: np.ndarray  # (n, 3)

    @cached_property
    def b(self) -> int:
        """The shell's name: the roundest number within its jitter."""
        mean, slack = self.bvals.mean(), np.ptp(self.bvals) + 0.5
        rounded = (round(mean / step) * step for step in (1000, 500, 100, 50, 10, 1))
        slack = min(slack, max(float(tolerance(mean)) / 2, 0.5))
        return next(b for b in rounded if abs(b - mean) <= slack)

    @cached_property
    def n_distinct(self) -> int:
        """How many directions are left without repeats and antipodes."""
        return len(self.directions) - len(duplicates(self.directions))

    def covers(self, b: np.ndarray | float) -> np.ndarray:
        """Tell which b-values belong on this shell."""
        low, high = self.bvals.min(), self.bvals.max()
        return (b >= low - tolerance(b)) & (b <= high + tolerance(high))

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
    rows = rows[np.argsort(table.bvals[rows], kind="stable")]
    b = table.bvals[rows]
    groups = np.split(rows, np.flatnonzero(np.diff(b) > tolerance(b[:-1])) + 1)
    shells = [
        Shell(table.volumes[group], table.bvals[group], table.bvecs[group])
        for group in map(np.sort, groups)
    ]
    if reason := _why_not_shells(shells):
        raise AntipodalError(
            f"The data are not on shells: {reason}, as on a q-space grid (DSI). "
            "Spherical harmonics need many directions at one b-value."
        )
    return shells


def _why_not_shells(shells: list[Shell]) -> str | None:
    for shell in shells:
        if np.ptp(shell.bvals) > 3 * tolerance(shell.bvals.mean()):
            low, high = shell.bvals.min(), shell.bvals.max()
            return f"b runs from {low:.0f} to {high:.0f} without a gap"
    if len(shells) > 6:
        counts = [shell.n_distinct for shell in shells]
        if np.median(counts) < 15 and max(counts) < 28:
            return (
                f"{len(shells)} groups of b-values from {shells[0].b} to "
                f"{shells[-1].b} have at most {max(counts)} distinct directions each"
            )
    return None


def refuse_disguised_b0(shells: list[Shell], table: Table) -> None:
    """Refuse a lowest shell that is more likely the b0s, above the threshold."""
    low = shells[0]
    if len(shells) == 1 or low.b >= LOW_B:
        return
    if low.n_distinct == 1 or (low.n_distinct < 6 and not table.is_b0.any()):
        threshold = int(low.bvals.max() // 10 + 1) * 10
        raise AntipodalError(
            f"The shell at {low} looks like b0s above the threshold of "
            f"{table.b0_threshold:g}. If so, use --b0_threshold {threshold}; if not, "
            "choose a shell with --shell."
        )


def select_shell(table: Table, b: float | None) -> Shell:
    """Return the shell at `b`, or the only one if `b` is None."""
    shells = find_shells(table)
    listing = ", ".join(map(str, shells))
    if b is None:
        refuse_disguised_b0(shells, table)
        if len(shells) > 1:
            raise AntipodalError(
                f"The table has {len(shells)} shells: {listing}. Choose one with "
                f"shell=, such as shell={shells[-1].b}."
            )
        return shells[0]
    if not isinstance(b, Real):
        raise AntipodalError(f"shell must be a b-value; got {b!r}.")
    nearest = min(shells, key=lambda shell: abs(shell.bvals.mean() - b))
    if not nearest.covers(float(b)):
        raise AntipodalError(f"There is no shell at b = {b:g}; found {listing}.")
    return nearest
