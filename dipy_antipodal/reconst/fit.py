"""The result of fitting the model."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.shm import SphHarmFit
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.shells import select_shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.odf import gfa, qball, reciprocal, rish
from dipy_antipodal.reconst.prediction import Predictor
from dipy_antipodal.reconst.prior import SignalPrior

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
    prior : SignalPrior, JointPrior or None
        The prior that was learnt or given.
    sigma : float, ndarray of shape (...), or None
        The noise level of the Rician correction, estimated or given.
    """

    _other_shells: tuple["OptimalAntipodalSHFit", ...] = ()  # under "joint"
    _fitted_b0: np.ndarray | None = None

    def __init__(
        self,
        model: "OptimalAntipodalSHModel",
        shm_coef: np.ndarray,
        mask: np.ndarray | None,
        *,
        b0: np.ndarray | None = None,
        csa: np.ndarray | None = None,
        fitted_b0: np.ndarray | None = None,
        prior: SignalPrior | JointPrior | None = None,
        sigma: np.ndarray | float | None = None,
    ) -> None:
        super().__init__(model, shm_coef, mask)
        self.b0, self._csa, self.prior, self.sigma = b0, csa, prior, sigma
        self._fitted_b0 = fitted_b0

    def _beside(
        self, others: Iterable["OptimalAntipodalSHFit"]
    ) -> "OptimalAntipodalSHFit":
        """Return a fit that shares this one's arrays, and knows the other shells."""
        fit = copy(self)
        fit._other_shells = tuple(others)
        return fit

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
            fitted_b0=pick(self._fitted_b0),
            prior=self.prior,
            sigma=pick(self.sigma),
        )._beside(other[index] for other in self._other_shells)

    def for_shell(self, b: float) -> "OptimalAntipodalSHFit":
        """Return another shell's fit, which ``smooth="joint"`` has made already.

        Parameters
        ----------
        b : float
            The b-value of a measured shell.

        Returns
        -------
        OptimalAntipodalSHFit
            Its ``model`` is that shell's.
        """
        wanted = select_shell(self.model._design.table, b).volumes[0]
        fits = [self._beside(()), *self._other_shells]
        for fit in fits:
            if fit.model._design.shell.volumes[0] == wanted:
                return fit._beside(other for other in fits if other is not fit)
        raise AntipodalError(
            f"The fit describes b = {self.model.shell} only. Use smooth='joint' to fit "
            f"every shell at once, or make a model with shell={b:g}."
        )

    @cached_property
    def rish(self) -> np.ndarray:
        """The signal's power in each degree, shape (..., sh_order_max / 2 + 1).

        These are the rotation-invariant (RISH) features of harmonisation: the sums of
        the squared coefficients of each degree, in an orthonormal basis.
        """
        return rish(self.shm_coeff, self.model.sh_basis)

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
            NaN at volumes that the fit knows nothing of: b0s if none was measured, and
            other shells, except for the measured ones under ``smooth="joint"``. That
            also fits the b0s, which are otherwise predicted as their mean.
        """
        model = self.model
        if np.shape(S0) not in ((), self.shape):  # type: ignore[arg-type]
            raise AntipodalError(f"S0 must be a number or have shape {self.shape}.")
        table = Table.from_gtab(model.gtab if gtab is None else gtab)
        fits = (self, *self._other_shells)
        designs = [fit.model._design for fit in fits]
        predictor = Predictor(designs, table, model.sh_basis)
        if predictor.unknown[~table.is_b0].all() and not table.is_b0.all():
            shells = " and ".join(sorted((str(d.shell.b) for d in designs), key=int))
            raise AntipodalError(
                f"The fit describes b = {shells} only, and the table has no "
                f"volume on {'those shells' if self._other_shells else 'that shell'}."
            )
        coeffs = [fit.shm_coeff for fit in fits]
        signal = predictor(coeffs, self.b0, self._fitted_b0, model.normalize)
        if self.b0 is None:
            if S0 is not None:
                raise AntipodalError("S0 needs a b0 in the fitted table to scale from.")
            return signal
        if S0 is not None:
            own = self.b0 if self._fitted_b0 is None else self._fitted_b0
            signal *= (np.asarray(S0) * reciprocal(own))[..., None]
        return signal
