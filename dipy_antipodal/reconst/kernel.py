"""Fit one shell: a block of voxels in, a block of coefficients out."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.reconst.background import nonzero, runs
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.estimators.single_shell import make_estimator, widen
from dipy_antipodal.reconst.odf import (
    CSA_MEAN,
    csa_factors,
    log_log,
    qball,
    reciprocal,
)
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.rician import CORRECTION_STEPS, rician_excess
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.sphere.harmonics import basis_matrix

BLOCK = 2000
"""Voxels fitted at a time: few enough that the work stays in the CPU's cache."""

NOT_FINITE, NO_B0 = 1, 2
"""Why a voxel could not be fitted."""


@dataclass
class Fitted:
    """The fit of some voxels. Skipped ones are zero throughout."""

    coeffs: np.ndarray  # (K, voxels)
    b0: np.ndarray | None  # (voxels,), the mean b0 if the table has any
    csa: np.ndarray | None  # (K, voxels), if that is the ODF asked for
    fitted_b0: np.ndarray | None = None  # (voxels,), the joint estimator's own b0

    @classmethod
    def allocate(
        cls,
        design: Design,
        settings: Settings,
        dtype: np.dtype,
        n_voxels: int,
        *,
        voxel_major: bool = False,
    ) -> "Fitted":
        """Make room for a fit, with each voxel's or each coefficient's together."""

        def coefficients() -> np.ndarray:
            shape = (design.n_coefficients, n_voxels)
            return np.empty(shape, dtype, order="F" if voxel_major else "C")

        b0 = np.empty(n_voxels, dtype) if len(design.b0_volumes) else None
        csa = coefficients() if settings.odf_type == "csa" else None
        fitted_b0 = np.empty_like(b0) if settings.is_joint and b0 is not None else None
        return cls(coefficients(), b0, csa, fitted_b0)

    def __getitem__(self, voxels: slice) -> "Fitted":
        b0, csa, fitted_b0 = (
            None if array is None else array[..., voxels]
            for array in (self.b0, self.csa, self.fitted_b0)
        )
        return Fitted(self.coeffs[:, voxels], b0, csa, fitted_b0)

    def arrays(self) -> list[np.ndarray]:
        """Return the arrays that are present."""
        return [array for array in vars(self).values() if array is not None]

    def clear(self) -> None:
        """Set everything to zero."""
        for array in self.arrays():
            array.fill(0)

    def odf(self, normalized: bool) -> np.ndarray:
        """Return the ODF's coefficients, (K, voxels)."""
        if self.csa is not None:
            return self.csa
        return qball(self.coeffs.T, None if normalized else self.b0).T


class Kernel:
    """Fits blocks (volumes, voxels) that hold every volume of the scan.

    ``settings.smooth`` must be a weight or a prior: see `calibrate`.
    """

    def __init__(self, design: Design, settings: Settings, dtype: np.dtype) -> None:
        self.design, self.settings, self.dtype = design, settings, dtype
        self._rows = np.sort(np.r_[design.b0_volumes, design.shell.volumes])
        self._weighted = np.isin(self._rows, design.shell.volumes)
        self._b0_rows = np.flatnonzero(~self._weighted)
        smooth, sh_basis = settings.smooth, settings.sh_basis
        assert not isinstance(smooth, str | JointPrior)
        layout = (sh_basis, self._weighted, dtype)
        self._estimate = make_estimator(design, smooth, *layout)
        basis = basis_matrix(design.order, design.shell.directions, sh_basis)
        self._basis = widen(basis.T, self._weighted, dtype).T
        self._csa = None
        if settings.odf_type == "csa":
            csa_smooth = (
                (smooth.csa or 0.0) if isinstance(smooth, SignalPrior) else smooth
            )
            self._csa = make_estimator(design, csa_smooth, *layout)
            self._csa_factors = csa_factors(design.order).astype(dtype)[:, None]

    def allocate(self, n_voxels: int) -> Fitted:
        """Make room for a fit."""
        return Fitted.allocate(self.design, self.settings, self.dtype, n_voxels)

    def fit(
        self,
        data: np.ndarray,
        mask: np.ndarray | None,
        sigma: np.ndarray | float | None,
        out: Fitted,
    ) -> np.ndarray:
        """Fill `out` from data (volumes, voxels) of any real dtype.

        `mask` and a `sigma` map are (voxels,). Returns each voxel's fault: 0 for
        none, `NOT_FINITE` or `NO_B0`.
        """
        with np.errstate(all="ignore"):  # such voxels are found and counted
            for run, filled in runs(data, mask):
                if not filled:
                    out[run].clear()
                    continue
                for start in range(run.start, run.stop, BLOCK):
                    at = slice(start, min(start + BLOCK, run.stop))
                    self._fit_block(
                        data[:, at],
                        None if mask is None else mask[at],
                        sigma[at] if isinstance(sigma, np.ndarray) else sigma,
                        out[at],
                    )
            return self._finish(mask, out)

    def _fit_block(
        self,
        block: np.ndarray,
        mask: np.ndarray | None,
        sigma: np.ndarray | float | None,
        out: Fitted,
    ) -> None:
        if len(self._rows) < len(block):
            block = block[self._rows]
        if sigma is None:
            self._solve(block.astype(self.dtype, copy=False), None, out)
            return
        # The Rician steps cost enough to be worth picking the voxels out.
        has_data = nonzero(block)
        live = np.flatnonzero(has_data if mask is None else has_data & mask)
        if isinstance(sigma, np.ndarray):
            sigma = sigma[live].astype(self.dtype)
        out.clear()
        if len(live):
            part = self.allocate(len(live))
            self._solve(block[:, live].astype(self.dtype, copy=False), sigma, part)
            for array, values in zip(out.arrays(), part.arrays(), strict=True):
                array[..., live] = values

    def _solve(
        self, block: np.ndarray, sigma: np.ndarray | float | None, out: Fitted
    ) -> None:
        self._update(block, sigma, out)
        if self._csa is not None and out.csa is not None and out.b0 is not None:
            # On the measured magnitudes even with a sigma: their floor is what keeps
            # the logarithm of a faint signal from blowing up.
            scale = reciprocal(out.b0)
            self._csa(log_log(block * scale), None, out.csa)
            out.csa *= self._csa_factors
            out.csa[0] = CSA_MEAN
            np.copyto(out.csa, 0, where=scale == 0)
        if sigma is not None:
            self._remove_bias(block, sigma, out)

    def _remove_bias(
        self, block: np.ndarray, sigma: np.ndarray | float, out: Fitted
    ) -> None:
        """Refit `out` without the Rician mean's excess over its prediction."""
        least_b0 = None if out.b0 is None else np.minimum(out.b0, sigma)
        for _ in range(CORRECTION_STEPS):
            excess = rician_excess(self._predict(out), sigma)
            self._update(np.subtract(block, excess, out=excess), sigma, out)
        # Magnitudes far below the noise floor: the closest amplitude is none.
        out.coeffs[:, np.isfinite(out.coeffs[0]) & (out.coeffs[0] < 0)] = 0
        if out.b0 is not None and least_b0 is not None:
            # In air the corrected b0 is near zero, and it is about to be a divisor.
            np.maximum(out.b0, least_b0, out=out.b0)

    def _update(
        self, samples: np.ndarray, sigma: np.ndarray | float | None, out: Fitted
    ) -> None:
        self._estimate(samples, sigma, out.coeffs)
        if out.b0 is not None:
            np.add.reduce(samples[self._b0_rows], axis=0, out=out.b0)
            out.b0 /= len(self._b0_rows)

    def _predict(self, fitted: Fitted) -> np.ndarray:
        predicted = self._basis @ fitted.coeffs
        if fitted.b0 is not None:
            predicted[self._b0_rows] = fitted.b0
        return predicted

    def _finish(self, mask: np.ndarray | None, out: Fitted) -> np.ndarray:
        """Normalise, and zero the voxels that are masked out or cannot be fitted."""
        # Every sample reaches the first coefficient or the b0, and so does a NaN.
        finite = np.isfinite(
            out.coeffs[0] if out.b0 is None else out.coeffs[0] + out.b0
        )
        faults = ~finite * np.uint8(NOT_FINITE)
        if self.settings.normalize and out.b0 is not None:
            scale = reciprocal(out.b0)
            out.coeffs *= scale
            faults[finite & (scale == 0)] = NO_B0
        skipped = faults != 0
        if mask is not None:
            faults *= mask
            skipped |= ~mask
        if skipped.any():
            for array in out.arrays():
                np.copyto(array, 0, where=skipped)
        return faults
