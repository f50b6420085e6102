"""Evaluate fitted shells on a gradient table."""

from collections.abc import Sequence

import numpy as np

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.sphere.harmonics import basis_matrix


class Predictor:
    """Predicts the volumes of `table` from the fits of some shells.

    Attributes
    ----------
    unknown : ndarray of bool, shape (n,)
        The volumes that lie on none of the shells, and b0s if none was measured.
    """

    def __init__(self, designs: Sequence[Design], table: Table, sh_basis: str) -> None:
        self._is_b0 = table.is_b0
        gaps = np.array(
            [
                np.where(s.covers(table.bvals), np.abs(table.bvals - s.b), np.inf)
                for s in (design.shell for design in designs)
            ]
        )
        on_a_shell = np.isfinite(gaps).any(axis=0) & ~table.is_b0
        self.unknown = ~on_a_shell & ~(table.is_b0 & (len(designs[0].b0_volumes) > 0))
        self._volumes = [
            np.flatnonzero(on_a_shell & (gaps.argmin(axis=0) == i))
            for i in range(len(designs))
        ]
        self._bases = [
            basis_matrix(design.order, table.bvecs[volumes], sh_basis)
            for design, volumes in zip(designs, self._volumes, strict=True)
        ]

    def __call__(
        self,
        coeffs: Sequence[np.ndarray],
        b0: np.ndarray | None,
        fitted_b0: np.ndarray | None,
        normalized: bool,
    ) -> np.ndarray:
        """Return the signal (..., n) in the data's units, and NaN where unknown.

        `coeffs` holds each shell's (..., K), and `b0` (...) is the measured mean. The
        b0s are predicted as `fitted_b0` (...) if there is one, and else as that mean.
        """
        dtype = coeffs[0].dtype
        signal = np.full((*coeffs[0].shape[:-1], len(self.unknown)), np.nan, dtype)
        for shell, volumes, basis in zip(
            coeffs, self._volumes, self._bases, strict=True
        ):
            signal[..., volumes] = shell @ basis.T.astype(dtype)
        if b0 is not None:
            if normalized:
                signal *= b0[..., None]
            signal[..., self._is_b0] = (b0 if fitted_b0 is None else fitted_b0)[
                ..., None
            ]
        return signal
