"""One shell, the order that it is fitted at, and its linear operators."""

from functools import cached_property

import numpy as np

from dipy_antipodal.acquisition.orders import (
    DEFAULT_MAX_ORDER,
    HIGH_GAIN,
    best_order,
    joint_order,
    match_rings,
    why_unsupported,
)
from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.sphere.harmonics import (
    WORKING_BASIS,
    basis_matrix,
    check_order,
    conditioning,
    highest_order,
    indices,
    n_coefficients,
    rotation_matrix,
)
from dipy_antipodal.sphere.ring_transform import coefficients_of

_LEAST_SINGULAR = 1e-4  # below it, a pattern is only the rounding of the directions
_LEAST_WEIGHT = 1e-8  # picks the smoothest of the fits that pass through all the data


class Design:
    """A shell of n directions, the order it is fitted at, and how.

    `kind` is ``exact``, ``smoothed`` or ``joint``. Only the first needs as many
    directions as coefficients. Matrices are in the working basis.
    """

    def __init__(
        self, table: Table, shell: Shell, order: int | None, kind: str = "exact"
    ) -> None:
        self.table = table
        self.shell = shell
        self.kind = kind
        self._match = match = match_rings(shell.directions)
        self._order_was_given = order is not None
        if order is None and kind == "joint":
            order = joint_order(shell)
        elif order is None:
            order = best_order(shell, match, DEFAULT_MAX_ORDER)
        self.order = check_order(order)
        reason = why_unsupported(shell, self.order)
        if reason and kind == "exact":
            usable = best_order(shell, match, self.order)
            raise AntipodalError(
                f"{reason} Use sh_order_max {usable} or lower. Or use smooth 'joint', "
                "which estimates the rest from what it learns of the whole scan."
            )
        self.determined = not reason
        self.n_coefficients = n_coefficients(self.order)
        rank = self.n_coefficients if self.determined else len(self.anisotropy[1]) + 1
        self.n_spare = len(shell.directions) - rank
        on_rings = match is not None and match.exact and self.n_spare == 0
        if kind == "joint":
            self.method = "joint"
        elif on_rings and self.order > 0 and self.determined:
            self.method = "rings"
        else:
            self.method = "least_squares"
        self.noise_gain = conditioning(self.order, shell.directions).noise_gain

    def at_least_default_order(self) -> "Design":
        """Return this design, or the shell's default one if that has a higher order."""
        default = best_order(self.shell, self._match, DEFAULT_MAX_ORDER)
        return Design(self.table, self.shell, None) if default > self.order else self

    def announce(self) -> None:
        """Log what was chosen, and warn of what is weak about it."""
        shell = self.shell
        if self.kind == "joint":
            inform(
                f"Shell {shell}: order {self.order}, {self.n_coefficients} "
                "coefficients, method joint (from all shells together)."
            )
            return
        on_rings = self.method == "rings"
        how = "exact ring transform" if on_rings else "on the measured directions"
        inform(
            f"Shell {shell}: order {self.order}, {self.n_coefficients} coefficients, "
            f"method {self.method} ({how}), noise gain {self.noise_gain:.2f}."
        )
        count = len(shell.directions)
        if shell.n_distinct == 1:
            warn(
                f"Shell {shell}: one direction gives no spherical mean (the average "
                "over all directions). The result holds only the signal along that "
                "direction."
            )
        hoped = min(highest_order(count), DEFAULT_MAX_ORDER)
        if count > 1:
            hoped = max(hoped, 2)
        if not self._order_was_given and self.order < hoped:
            reason = why_unsupported(shell, hoped) or (
                f"Shell {shell}: the directions are too uneven for order {hoped}."
            )
            warn(f"{reason} Using order {self.order}.")
        if not self.determined:
            warn(
                f"{why_unsupported(shell, self.order)} The fit goes ahead, but part of "
                "its detail comes from the smoothing and not from measurements."
            )
        elif self.noise_gain > HIGH_GAIN:
            warn(
                f"Shell {shell}: the noise gain at order {self.order} is "
                f"{self.noise_gain:.2f}. Without smoothing, the fit is that many times "
                "as noisy as with ideally spread directions. Consider smoothing or a "
                "lower order."
            )

    @cached_property
    def basis(self) -> np.ndarray:
        """The harmonics at the measured directions, (n, K)."""
        return basis_matrix(self.order, self.shell.directions)

    @cached_property
    def exact(self) -> np.ndarray:
        """The operator (K, n) from samples to coefficients, without smoothing."""
        match = self._match
        if match is None or self.method != "rings":
            cutoff = 1e-15 if self.determined else _LEAST_SINGULAR
            return np.linalg.pinv(self.basis, cutoff)
        identity = np.eye(self.n_coefficients)
        on_rings = coefficients_of(identity[:, match.rows], match.rings, WORKING_BASIS)
        operator = rotation_matrix(self.order, match.rotation) @ on_rings.T
        # A file holds the rings to its last decimal; answer for what it holds.
        return operator + operator @ (identity - self.basis @ operator)

    @cached_property
    def anisotropy(self) -> tuple[np.ndarray, np.ndarray]:
        """The harmonics above degree 0, less their means, as Q (n, r) and R.

        r is K - 1 if the directions determine every coefficient, and else the rank.
        """
        centred = self.basis[:, 1:] - self.basis[:, 1:].mean(axis=0)
        if self.determined:
            q, r = np.linalg.qr(centred)
            return q, r
        left, singular, right = np.linalg.svd(centred, full_matrices=False)
        kept = singular > _LEAST_SINGULAR
        return left[:, kept], singular[kept, None] * right[kept]

    def smoothed(self, weight: float) -> np.ndarray:
        """Return the operator (K, n) with the penalty ``weight l^2 (l + 1)^2``."""
        if weight == 0:
            return self.exact if self.determined else self.smoothed(_LEAST_WEIGHT)
        degree, _ = indices(self.order)
        gram = self.basis.T @ self.basis
        penalty = np.diag(weight * (degree * (degree + 1.0)) ** 2)
        moments = gram @ self.exact if self.determined else self.basis.T
        return np.linalg.solve(gram + penalty, moments)
