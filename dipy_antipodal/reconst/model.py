"""The DIPY model of the signal, and its fit."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.shm import SphHarmFit, SphHarmModel
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal import migration
from dipy_antipodal.acquisition.shells import Shell, find_shells, select_shell
from dipy_antipodal.acquisition.table import Table, checked_directions
from dipy_antipodal.estimators.auto import SignalPrior
from dipy_antipodal.estimators.interface import Prior, Settings, Smoothing
from dipy_antipodal.estimators.joint.prior import JointPrior
from dipy_antipodal.messages import AntipodalError, collect, counted, is_level, listed
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.reconst.arrays import pick_voxels, serve_array
from dipy_antipodal.reconst.driver import (
    Fitter,
    SignalPredictor,
    make_design,
    pools_shells,
)
from dipy_antipodal.reconst.shell_choice import make_designs
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import BLOCK, slabs_of
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS, basis_matrix, indices
from dipy_antipodal.sphere.odf import gfa, qball, reciprocal, rish

# What a pickled model leaves out, and what a pickled fit does.
_REBUILT = ("_settings", "_table", "_designs", "_cache")
_DERIVED = ("rish", "odf_coeff", "gfa")
_PICKLED_AS = {
    "_shm_coef": "shm_coeff",
    "_csa": "csa",
    "_fitted_b0": "fitted_b0",
    "_other_shells": "other_shells",
}


class AntipodalModel(SphHarmModel):
    """What the package's models share: their options, their basis, and pickling."""

    _designs: list[Design]
    sh_order_max: Any

    def _begin(
        self, gtab: GradientTable, settings: Settings, shell_tolerance: float | None
    ) -> None:
        super().__init__(gtab)
        self._settings = settings
        if not (shell_tolerance is None or is_level(shell_tolerance)):
            raise AntipodalError(
                f"shell_tolerance must be a number, 0 or more; got {shell_tolerance!r}."
            )
        self._table = replace(Table.from_gtab(gtab), shell_tolerance=shell_tolerance)

    # The options are read-only, since the operators are built from them.

    @property
    def sh_basis(self) -> str:
        """The basis of the coefficients."""
        return self._settings.sh_basis

    @property
    def smooth(self) -> Smoothing:
        """How noise is suppressed."""
        return self._settings.smooth

    @property
    def spatial(self) -> bool:
        """Whether neighbouring voxels are used."""
        return self._settings.spatial

    @property
    def l_values(self) -> np.ndarray:
        """Each coefficient's degree l, shape (K,)."""
        return indices(self.sh_order_max)[0]

    @property
    def m_values(self) -> np.ndarray:
        """Each coefficient's index m, shape (K,)."""
        return indices(self.sh_order_max)[1]

    @property
    def _subject(self) -> str:
        """Say in a few words what is fitted, for a repr."""
        raise NotImplementedError

    def _repr_of(self, fit: SphHarmFit) -> str:
        """Return the repr of one of this model's fits."""
        voxels = f"voxels of shape {fit.shape}" if fit.shape else "one voxel"
        return (
            f"<{type(fit).__name__} of {self._subject}, {voxels}{self._options_text()}>"
        )

    def _options_text(self) -> str:
        """Name the options that are not at their defaults, for the end of a repr."""
        defaults = vars(Settings(DEFAULT_BASIS))
        text = ""
        for name, value in vars(self._settings).items():
            if isinstance(value, Prior):
                text += f", {name}=<{type(value).__name__}>"
            elif value != defaults[name]:
                text += f", {name}={value!r}"
        return text

    def __getstate__(self) -> dict[str, Any]:
        # Each shell's volumes and order, in case a later release would choose others.
        shells = [(d.shell.volumes.tolist(), d.order) for d in self._designs]
        tolerance = self._table.shell_tolerance
        options = vars(self._settings) | {"shell_tolerance": tolerance}
        public = {k: v for k, v in vars(self).items() if k not in _REBUILT}
        return public | {"options": options, "shells": shells}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migration.model_state(state)
        options = dict(state.pop("options"))
        shells = state.pop("shells")
        self.__dict__.update(state)
        tolerance = options.pop("shell_tolerance")
        self._begin(self.gtab, Settings(**options), tolerance)
        table = self._table
        whole = Shell(table.volumes, table.bvals, table.bvecs)
        with collect():  # all was said when the model was made
            self._designs = [
                make_design(self._settings, table, whole.part(np.array(volumes)), order)
                for volumes, order in shells
            ]

    def sampling_matrix(self, sphere: Sphere) -> np.ndarray:
        """Evaluate the model's basis on a sphere.

        Parameters
        ----------
        sphere : Sphere
            With V vertices.

        Returns
        -------
        ndarray, shape (V, K)
        """
        matrix = self.cache_get("sampling_matrix", sphere)
        if matrix is None:
            matrix = basis_matrix(self.sh_order_max, sphere.vertices, self.sh_basis)
            self.cache_set("sampling_matrix", sphere, matrix)
        return matrix


@pickled_by_public_name
class OptimalAntipodalSHModel(AntipodalModel):
    """Spherical harmonics of the signal on each shell.

    A ring scheme is recognised from the table and solved by its exact transform.
    Any other table is solved by least squares on the measured directions.

    Unlike in DIPY's Q-ball models, the fit's ``shm_coeff`` holds the **signal**.
    Give ``odf_coeff`` to tracking.

    Parameters
    ----------
    gtab : GradientTable
        The scan's table, with n volumes.
    sh_order_max : int, optional
        Even. By default a ring scheme's own order, and for other tables the highest
        well-conditioned one up to 8. Under ``"joint"`` it is at least 8 by default,
        however few the directions.
    shell : float, optional
        The b-value to fit. Without it, every shell is fitted, as by the command. The
        fit's ``for_shell`` and ``shells`` then give each one's coefficients, and
        `sh_order_max` is a cap.
    shell_tolerance : float, optional
        Start a new shell at each gap between b-values that is wider than this. By
        default the gap depends on b and on how much b varies.
    sh_basis : str, optional
        ``descoteaux07_legacy`` (what DIPY reads by default), ``descoteaux07``,
        ``tournier07`` (MRtrix3's) or ``tournier07_legacy``.
    smooth : float, "auto", "joint", SignalPrior or JointPrior, optional
        A Laplace-Beltrami weight as in ``sf_to_sh``; ``"auto"`` to learn a prior for
        this shell from the data given to `fit`; ``"joint"`` to learn one for all
        shells together, which predicts best; or the ``prior`` of an earlier fit.
    spatial : bool, optional
        Under ``"joint"``, also use neighbouring voxels. The data must be an image.
    normalize : bool, optional
        Divide the signal's coefficients by the mean b0.
    odf_type : {"qball", "csa"}, optional
        The ODF that the fit's ``odf_coeff``, ``odf`` and ``gfa`` describe.

    Attributes
    ----------
    method : {"rings", "least_squares", "joint"}
        How the coefficients are found.
    sh_order_max : int
        The order in use, with K coefficients.
    shell : int
        The b-value in use.
    shells : tuple of int
        All that are fitted. If these are several and no `shell` was chosen, the other
        attributes are those of each shell's own model, ``fit.for_shell(b).model``.
    noise_gain : float
        Noise in the unsmoothed fit relative to an ideal design; 1 is the floor. It is
        infinite if the directions alone do not determine the coefficients.
    l_values, m_values : ndarray, shape (K,)
        Each coefficient's indices.

    Notes
    -----
    The rings and their transform are those of Bates et al. The fixed smoothing weight
    and the Q-ball ODF follow Descoteaux et al., and the constant solid angle (CSA) ODF
    follows Aganj et al. The prediction of one shell from the others under ``"joint"``
    builds on Andersson and Sotiropoulos.

    References
    ----------
    A. P. Bates, Z. Khalid and R. A. Kennedy, "An optimal dimensionality sampling scheme
    on the sphere for antipodal signals in diffusion magnetic resonance imaging",
    ICASSP 2015.

    M. Descoteaux, E. Angelino, S. Fitzgibbons and R. Deriche, "Regularized, fast, and
    robust analytical Q-ball imaging", Magnetic Resonance in Medicine 58 (2007),
    497-510.

    I. Aganj, C. Lenglet, G. Sapiro, E. Yacoub, K. Ugurbil and N. Harel, "Reconstruction
    of the orientation distribution function in single- and multiple-shell q-ball
    imaging within constant solid angle", Magnetic Resonance in Medicine 64 (2010),
    554-566.

    J. L. R. Andersson and S. N. Sotiropoulos, "Non-parametric representation and
    prediction of single- and multi-shell diffusion-weighted MRI data using Gaussian
    processes", NeuroImage 122 (2015), 166-176.

    Examples
    --------
    Fit a simulated fibre on the rings of order 8. The coefficients give every
    measurement back.

    >>> import numpy as np
    >>> from dipy_antipodal import OptimalAntipodalSHModel, antipodal_gradient_table
    >>> gtab = antipodal_gradient_table(8, 3000)
    >>> signal = 100 * np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * gtab.bvecs[:, 0] ** 2))
    >>> model = OptimalAntipodalSHModel(gtab, 8)
    >>> model
    <OptimalAntipodalSHModel of order 8 at b = 3000, 45 directions, method 'rings'>
    >>> fit = model.fit(signal)
    >>> bool(np.allclose(model.predict(fit.shm_coeff, S0=100), signal))
    True
    """

    _has_several = False  # whether it is for several shells, and none in particular

    def __init__(
        self,
        gtab: GradientTable,
        sh_order_max: int | None = None,
        *,
        shell: float | None = None,
        shell_tolerance: float | None = None,
        sh_basis: str = DEFAULT_BASIS,
        smooth: Smoothing = 0.0,
        spatial: bool = False,
        normalize: bool = False,
        odf_type: str = "qball",
    ) -> None:
        settings = Settings(sh_basis, smooth, bool(normalize), odf_type, bool(spatial))
        self._begin(gtab, settings, shell_tolerance)
        table = self._table
        if shell is None and len(find_shells(table)) > 1:
            self._designs = make_designs(table, settings, [], sh_order_max)
            self._has_several = len(self._designs) > 1
            return
        shells = [select_shell(table, shell)]
        if pools_shells(self._settings):
            first = shells[0].volumes[0]
            shells += [s for s in find_shells(table) if s.volumes[0] != first]
        # Its own shell, then those that are fitted along with it.
        self._designs = [
            make_design(self._settings, table, one, sh_order_max) for one in shells
        ]
        self._design.announce()

    def __repr__(self) -> str:
        if self._has_several:
            return f"<{type(self).__name__} of {self._subject}{self._options_text()}>"
        directions = counted(len(self._design.shell.volumes), "direction")
        return (
            f"<{type(self).__name__} of {self._subject}, "
            f"{directions}, method {self.method!r}{self._options_text()}>"
        )

    @property
    def _subject(self) -> str:
        designs = self._designs if self._has_several else self._designs[:1]
        return ", ".join(f"order {d.order} at b = {d.shell.b}" for d in designs)

    @property
    def _design(self) -> Design:
        self._need_one_shell()
        return self._designs[0]

    def _need_one_shell(self) -> None:
        if self._has_several:
            raise AntipodalError(
                f"This differs between the shells at b = {listed(self.shells)}. Choose "
                f"one with fit.for_shell({self.shells[-1]}), or give the model shell=."
            )

    @property
    def shells(self) -> tuple[int, ...]:
        """The b-values that are fitted, rising."""
        return tuple(sorted(design.shell.b for design in self._designs))

    @property
    def method(self) -> str:
        """How the coefficients are found."""
        return self._design.method

    @property
    def sh_order_max(self) -> int:
        """The order in use."""
        return self._design.order

    @property
    def shell(self) -> int:
        """The b-value in use."""
        return self._design.shell.b

    @property
    def noise_gain(self) -> float:
        """The noise in the unsmoothed fit, relative to an ideal design."""
        return self._design.noise_gain

    @property
    def normalize(self) -> bool:
        """Whether the coefficients are divided by the mean b0."""
        return self._settings.normalize

    @property
    def odf_type(self) -> str:
        """The kind of ODF that a fit gives."""
        return self._settings.odf_type

    def fit(
        self,
        data: ArrayLike | SpatialImage,
        mask: ArrayLike | SpatialImage | None = None,
        *,
        sigma: ArrayLike | SpatialImage | str | None = None,
        voxel_size: Sequence[float] | None = None,
    ) -> "OptimalAntipodalSHFit":
        """Fit one voxel or any array of them.

        Parameters
        ----------
        data : array_like or nibabel image, shape (..., n)
            Real values. float32 gives float32 coefficients, all else float64.
        mask : array_like or nibabel image, shape (...), optional
            Voxels where it is zero come out as zero.
        sigma : float, "auto", or array_like or nibabel image of shape (...), optional
            Correct the Rician bias for this noise level, in the data's units.
        voxel_size : sequence of float, optional
            For ``spatial``, the voxels' size along each axis. By default it is the
            image's, and for an array the voxels are taken to be cubes.

        Returns
        -------
        OptimalAntipodalSHFit
            Voxels with NaN or infinity are zero in it, and counted in a warning.
        """
        voxels, noise = serve_array(
            data, len(self.gtab.bvals), mask, sigma, self.spatial, voxel_size
        )
        fitter = Fitter(Scan(voxels, self._table, self._designs), self._settings, noise)
        # Voxels are the last axis of a result, and the first of the data.
        results = fitter.allocate(voxels.n_voxels, "F" if voxels.order == "C" else "C")
        # A scattered array is copied as it is read, so only a part at a time. An
        # estimator that pools shells sees to that itself.
        at_once = voxels.is_contiguous or pools_shells(self._settings)
        step = max(voxels.n_voxels, 1) if at_once else BLOCK
        for slab in slabs_of(voxels, step):
            fitter.fit(slab, [result[slab.start : slab.stop] for result in results])
        fitter.warn_of_faults()

        def shaped(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else voxels.reshape(values)

        first, *others = (
            OptimalAntipodalSHFit(
                self._for_design(design),
                voxels.reshape(fitted.coeffs),
                voxels.mask,
                b0=shaped(fitted.b0),
                csa=shaped(fitted.csa),
                fitted_b0=shaped(fitted.fitted_b0),
                prior=one.prior,
                sigma=voxels.noise_map if noise.source == "map" else one.sigma.level,
            )
            for design, fitted, one in zip(
                self._designs, results, fitter.estimators, strict=True
            )
        )
        first.model = self
        return first._beside(others)

    def predict(
        self,
        sh_coeff: ArrayLike,
        gtab: GradientTable | None = None,
        *,
        S0: ArrayLike | None = None,
    ) -> np.ndarray:
        """Predict the signal that some coefficients describe.

        Parameters
        ----------
        sh_coeff : array_like, shape (..., K)
            The signal's coefficients in the model's basis, as in a fit's ``shm_coeff``.
        gtab : GradientTable, optional
            With n volumes; the model's by default.
        S0 : float or array_like of shape (...), optional
            The signal without diffusion weighting, which the b0 volumes are given.
            Under ``normalize`` the coefficients are relative to it, so it scales the
            whole prediction, and is 1 by default. Otherwise they are in the data's
            units already, and are not scaled.

        Returns
        -------
        ndarray, shape (..., n)
            NaN at volumes that the coefficients say nothing of: those on other shells,
            and the b0s if there is neither `S0` nor ``normalize``.
        """
        coeffs = np.asarray(sh_coeff)
        count = self._design.n_coefficients
        if coeffs.shape[-1:] != (count,) or coeffs.dtype.kind not in "uif":
            raise AntipodalError(
                f"At order {self.sh_order_max}, sh_coeff must be real numbers of shape "
                f"(..., {count}); got {coeffs.dtype} with shape {coeffs.shape}."
            )
        if coeffs.dtype != np.float32:
            coeffs = coeffs.astype(float, copy=False)
        if S0 is None:
            S0 = 1.0 if self.normalize else np.nan
        check_s0(S0, coeffs.shape[:-1])
        predictor = self._predictor([self._design], gtab)
        return predictor([coeffs], np.asarray(S0), None, self.normalize)

    def _predictor(
        self, designs: list[Design], gtab: GradientTable | None
    ) -> SignalPredictor:
        """Prepare to predict a table, or refuse if it has none of these shells."""
        where = self.gtab if gtab is None else gtab
        if not hasattr(where, "bvals"):
            self._need_one_shell()
        table = table_to_predict(where, designs[0])
        predictor = SignalPredictor(designs, table, self.sh_basis)
        if predictor.unknown[~table.is_b0].all() and not table.is_b0.all():
            shells = " and ".join(sorted((str(d.shell.b) for d in designs), key=int))
            raise AntipodalError(
                f"The fit describes b = {shells} only, and the table has no "
                f"volume on {'those shells' if len(designs) > 1 else 'that shell'}."
            )
        return predictor

    def _for_design(self, design: Design) -> "OptimalAntipodalSHModel":
        """Return the model of one of the shells that are fitted together."""
        if design is self._designs[0] and not self._has_several:
            return self
        model = object.__new__(type(self))
        model.__dict__.update(vars(self))
        model.cache_clear()
        model._has_several = False
        model._designs = sorted(self._designs, key=lambda other: other is not design)
        if not pools_shells(self._settings):
            model._designs = [design]
        return model


@pickled_by_public_name
class OptimalAntipodalSHFit(SphHarmFit):
    """What `OptimalAntipodalSHModel.fit` returns. Index it like the voxels.

    Attributes
    ----------
    shm_coeff : ndarray, shape (..., K)
        The **signal's** coefficients, as ``sf_to_sh`` and ``amp2sh`` give them.
        DIPY's own fits keep an ODF under this name; ours is in `odf_coeff`. A fit of
        several shells has them under `for_shell` and `shells`.
    b0 : ndarray of shape (...), or None
        The mean b0, if the table has any.
    prior : SignalPrior, JointPrior or None
        The prior that was learnt or given. Under "auto", each shell has its own.
    sigma : float, ndarray of shape (...), or None
        The noise level of the Rician correction, estimated or given.

    Examples
    --------
    Six voxels hold a fibre along x, and that is where the ODF of each is largest.

    >>> import numpy as np
    >>> from dipy.core.sphere import Sphere
    >>> from dipy_antipodal import OptimalAntipodalSHModel, antipodal_gradient_table
    >>> gtab = antipodal_gradient_table(8, 3000)
    >>> signal = 100 * np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * gtab.bvecs[:, 0] ** 2))
    >>> fit = OptimalAntipodalSHModel(gtab).fit(np.tile(signal, (2, 3, 1)))
    >>> fit
    <OptimalAntipodalSHFit of order 8 at b = 3000, voxels of shape (2, 3)>
    >>> axes = Sphere(xyz=np.eye(3))
    >>> int(fit[0, 0].odf(axes).argmax())
    0
    """

    def __init__(
        self,
        model: OptimalAntipodalSHModel,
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
        self.b0 = b0
        self.prior = prior
        self.sigma = sigma
        self._csa = csa
        self._fitted_b0 = fitted_b0
        self._other_shells: tuple[OptimalAntipodalSHFit, ...] = ()  # fitted with it

    def __repr__(self) -> str:
        return self.model._repr_of(self)

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in _DERIVED}
        return {_PICKLED_AS.get(name, name): value for name, value in state.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migration.fit_state(state)
        for name, key in _PICKLED_AS.items():
            state[name] = state.pop(key)
        self.__dict__.update(state)

    def _beside(
        self, others: Iterable["OptimalAntipodalSHFit"]
    ) -> "OptimalAntipodalSHFit":
        """Return a fit that shares this one's arrays, and knows the other shells."""
        fit = copy(self)
        fit._other_shells = tuple(others)
        return fit

    def __getitem__(self, index: Any) -> "OptimalAntipodalSHFit":
        return type(self)(
            self.model,
            pick_voxels(self._shm_coef, index, slice(None)),
            pick_voxels(self.mask, index),
            b0=pick_voxels(self.b0, index),
            csa=pick_voxels(self._csa, index, slice(None)),
            fitted_b0=pick_voxels(self._fitted_b0, index),
            prior=self.prior,
            sigma=pick_voxels(self.sigma, index),
        )._beside(other[index] for other in self._other_shells)

    @property
    def shm_coeff(self) -> np.ndarray:
        """The signal's coefficients, shape (..., K)."""
        self.model._need_one_shell()
        return np.asarray(self._shm_coef)

    @property
    def shells(self) -> dict[int, "OptimalAntipodalSHFit"]:
        """The fit of each shell, by its b-value, rising."""
        own = self._beside(())
        own.model = self.model._for_design(self.model._designs[0])
        fits = sorted([own, *self._other_shells], key=lambda fit: fit.model.shell)
        return {
            fit.model.shell: fit._beside(other for other in fits if other is not fit)
            for fit in fits
        }

    def for_shell(self, b: float) -> "OptimalAntipodalSHFit":
        """Return the fit of one of the `shells`.

        Parameters
        ----------
        b : float
            The b-value of a measured shell.

        Returns
        -------
        OptimalAntipodalSHFit
            Its ``model`` is that shell's.
        """
        shells = self.shells
        wanted = select_shell(self.model._table, b).volumes[0]
        for fit in shells.values():
            if fit.model._design.shell.volumes[0] == wanted:
                return fit
        raise AntipodalError(
            f"The fit describes b = {listed(shells)} only. Leave shell= out to fit "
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
        self.model._need_one_shell()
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
        gtab : GradientTable, DIPY Sphere, or array_like of shape (n, 3), optional
            With n volumes; the model's by default. Plain directions are taken to lie
            on the fit's own shell.
        S0 : float or array_like of shape (...), optional
            Scale the prediction to this b0 signal. By default it is in the data's
            own units, also under ``normalize``.

        Returns
        -------
        ndarray, shape (..., n)
            NaN at volumes that the fit knows nothing of: b0s if none was measured, and
            shells that were not fitted. ``smooth="joint"`` also fits the b0s, which
            are otherwise predicted as their mean.
        """
        model = self.model
        check_s0(S0, self.shape)
        fits = (self, *self._other_shells)
        predictor = model._predictor([fit.model._designs[0] for fit in fits], gtab)
        coeffs = [fit._shm_coef for fit in fits]
        signal = predictor(coeffs, self.b0, self._fitted_b0, model.normalize)
        if self.b0 is None:
            if S0 is not None:
                raise AntipodalError("S0 needs a b0 in the fitted table to scale from.")
            return signal
        if S0 is not None:
            own = self.b0 if self._fitted_b0 is None else self._fitted_b0
            signal *= (np.asarray(S0) * reciprocal(own))[..., None]
        return signal


def table_to_predict(where: Any, design: Design) -> Table:
    """Return a gradient table as it is, or put plain directions on a design's shell."""
    if hasattr(where, "bvals"):
        return Table.from_gtab(where)
    directions = checked_directions(getattr(where, "directions", where))
    bvals = np.full(len(directions), design.shell.bvals.mean())
    return Table.from_values(bvals, directions, b0_threshold=design.table.b0_threshold)


def check_s0(s0: ArrayLike | None, shape: tuple[int, ...]) -> None:
    """Refuse an S0 that is neither one number nor one for each voxel."""
    if s0 is None:
        return
    is_real = np.asarray(s0).dtype.kind in "buif"
    if not is_real or np.shape(s0) not in ((), shape):
        raise AntipodalError(f"S0 must be a number or have shape {shape}.")
