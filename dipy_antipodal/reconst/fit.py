"""The result of fitting the model."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.shm import SphHarmFit
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.odf import gfa, qball, reciprocal
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.sphere.harmonics import basis_matrix

if TYPE_CHECKING:
    from dipy_antipodal.reconst.model import OptimalAntipodalSHModel


class OptimalAntipodalSHFit(SphHarmFit):
    """What `OptimalAntipodalSHModel.fit` returns. Index it like the voxels.

    Attributes
    ----------
    shm_coeff : ndarray, shape (..., K)
        The **signal's** coefficients, as ``sf_to_sh`` and ``amp2sh`` give them.
        DIPY's own fits keep an ODF under this name; ours is in `odf_coeff`.
    b0 : ndarray of shape (...), or None
        The mean b0, if the table has any.
    prior : SignalPrior or None
        The prior that was learnt or given.
    sigma : float, ndarray of shape (...), or None
        The noise level of the Rician correction, estimated or given.
    """

    def __init__(
        self,
        model: "OptimalAntipodalSHModel",
        shm_coef: np.ndarray,
        mask: np.ndarray | None,
        *,
        b0: np.ndarray | None = None,
        csa: np.ndarray | None = None,
        prior: SignalPrior | None = None,
        sigma: np.ndarray | float | None = None,
    ) -> None:
        super().__init__(model, shm_coef, mask)
        self.b0, self._csa, self.prior, self.sigma = b0, csa, prior, sigma

    def __getitem__(self, index: Any) -> "OptimalAntipodalSHFit":
        voxels = index if isinstance(index, tuple) else (index,)

        def pick(values: Any, *rest: slice) -> Any:
            if not isinstance(values, np.ndarray):
                return values
            return np.asarray(values[(*voxels, *rest)])

        return type(self)(
            self.model,
            pick(self.shm_coeff, slice(None)),
            pick(self.mask),
            b0=pick(self.b0),
            csa=pick(self._csa, slice(None)),
            prior=self.prior,
            sigma=pick(self.sigma),
        )

    @cached_property
    def odf_coeff(self) -> np.ndarray:
        """The ODF's coefficients, shape (..., K): this is what tracking takes.

        As in DIPY, it is the ODF of the signal over its mean b0, whatever
        ``normalize`` is. Only a table without b0s leaves it in the data's units.
        """
        if self._csa is not None:
            return self._csa
        return qball(self.shm_coeff, None if self.model.normalize else self.b0)

    @cached_property
    def gfa(self) -> np.ndarray:
        """The ODF's generalised fractional anisotropy, shape (...)."""
        return gfa(self.odf_coeff, self.model.sh_basis)

    def odf(self, sphere: Sphere) -> np.ndarray:
        """Evaluate the ODF.

        Parameters
        ----------
        sphere : Sphere
            With V vertices.

        Returns
        -------
        ndarray, shape (..., V)
        """
        return self.odf_coeff @ self.model.sampling_matrix(sphere).T

    def predict(
        self, gtab: GradientTable | None = None, *, S0: ArrayLike | None = None
    ) -> np.ndarray:
        """Predict the signal.

        Parameters
        ----------
        gtab : GradientTable, optional
            With n volumes; the model's by default.
        S0 : float or array_like of shape (...), optional
            Scale the prediction to this b0 signal. By default it is in the data's
            own units, also under ``normalize``.

        Returns
        -------
        ndarray, shape (..., n)
            NaN at volumes that the fit knows nothing of: those on other shells, and
            b0s if none was measured.
        """
        model = self.model
        if np.shape(S0) not in ((), self.shape):  # type: ignore[arg-type]
            raise AntipodalError(f"S0 must be a number or have shape {self.shape}.")
        table = Table.from_gtab(model.gtab if gtab is None else gtab)
        known = ~table.is_b0 & model._design.shell.covers(table.bvals)
        if not known.any() and not table.is_b0.all():
            raise AntipodalError(
                f"The fit describes b = {model.shell} only, and the table has no "
                "volume on that shell."
            )
        basis = np.full((len(known), self.shm_coeff.shape[-1]), np.nan)
        basis[known] = basis_matrix(
            model.sh_order_max, table.bvecs[known], model.sh_basis
        )
        signal = self.shm_coeff @ basis.T.astype(self.shm_coeff.dtype)
        if self.b0 is None:
            if S0 is not None:
                raise AntipodalError("S0 needs a b0 in the fitted table to scale from.")
            return signal
        if model.normalize:
            signal *= self.b0[..., None]
        signal[..., table.is_b0] = self.b0[..., None]
        if S0 is not None:
            signal *= (np.asarray(S0) * reciprocal(self.b0))[..., None]
        return signal
