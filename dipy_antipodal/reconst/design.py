"""The linear operators of one shell."""

from functools import cached_property

import numpy as np

from dipy_antipodal.acquisition.orders import (
    DEFAULT_MAX_ORDER,
    HIGH_GAIN,
    best_order,
    why_unsupported,
)
from dipy_antipodal.acquisition.recognise import match_rings
from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.sphere.conditioning import conditioning
from dipy_antipodal.sphere.harmonics import (
    WORKING_BASIS,
    basis_matrix,
    check_order,
    highest_order,
    indices,
    n_coefficients,
    rotation_matrix,
)
from dipy_antipodal.sphere.transform import forward_sht


class Design:
    """A shell of n directions, the order it is fitted at, and how.

    Matrices are in the working basis.
    """

    def __init__(self, table: Table, shell: Shell, order: int | None) -> None:
        self._table, self.shell = table, shell
        self.b0_volumes = table.volumes[table.is_b0]
        self._match = match = match_rings(shell.directions)
        self._order_was_given = order is not None
        if order is None:
            order = best_order(shell, match, DEFAULT_MAX_ORDER)
        elif reason := why_unsupported(shell, check_order(order)):
            usable = best_order(shell, match, order)
            raise AntipodalError(f"{reason} Use sh_order_max {usable} or lower.")
        self.order = int(order)
        self.n_coefficients = n_coefficients(self.order)
        self.n_spare = len(shell.directions) - self.n_coefficients
        on_rings = match is not None and match.exact and self.n_spare == 0
        self.method = "rings" if on_rings else "least_squares"
        self.noise_gain = conditioning(self.order, shell.directions).noise_gain

    def at_least_default_order(self) -> "Design":
        """Return this design, or the shell's default one if that has a higher order."""
        default = best_order(self.shell, self._match, DEFAULT_MAX_ORDER)
        return Design(self._table, self.shell, None) if default > self.order else self

    def announce(self) -> None:
        """Log what was chosen, and warn of what is weak about it."""
        shell = self.shell
        on_rings = self.method == "rings"
        how = "exact ring transform" if on_rings else "on the measured directions"
        inform(
            f"Shell {shell}: order {self.order}, {self.n_coefficients} coefficients, "
            f"method {self.method} ({how}), noise gain {self.noise_gain:.2f}."
        )
        count = len(shell.directions)
        if shell.n_distinct == 1:
            warn(
                f"Shell {shell}: one direction gives no spherical mean. The result "
                "holds only the signal along that direction."
            )
        hoped = min(highest_order(count), DEFAULT_MAX_ORDER) or (2 if count > 1 else 0)
        if not self._order_was_given and self.order < hoped:
            reason = why_unsupported(shell, hoped) or (
                f"Shell {shell}: the directions are too uneven for order {hoped}."
            )
            warn(f"{reason} Using order {self.order}.")
        if self.noise_gain > HIGH_GAIN:
            warn(
                f"Shell {shell}: the noise gain at order {self.order} is "
                f"{self.noise_gain:.2f}, where 1 is ideal. Consider smoothing or a "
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
            return np.linalg.pinv(self.basis)
        identity = np.eye(self.n_coefficients)
        on_rings = forward_sht(
            identity[:, match.rows], match.rings, sh_basis=WORKING_BASIS
        )
        operator = rotation_matrix(self.order, match.rotation) @ on_rings.T
        # A file holds the rings to its last decimal; answer for what it holds.
        return operator + operator @ (identity - self.basis @ operator)

    @cached_property
    def anisotropy(self) -> tuple[np.ndarray, np.ndarray]:
        """The harmonics above degree 0, less their means, as Q (n, K - 1) and R."""
        q, r = np.linalg.qr(self.basis[:, 1:] - self.basis[:, 1:].mean(axis=0))
        return q, r

    def smoothed(self, weight: float) -> np.ndarray:
        """Return the operator (K, n) with the penalty ``weight l^2 (l + 1)^2``."""
        if weight == 0:
            return self.exact
        degree, _ = indices(self.order)
        gram = self.basis.T @ self.basis
        penalty = np.diag(weight * (degree * (degree + 1.0)) ** 2)
        return np.linalg.solve(gram + penalty, gram @ self.exact)
