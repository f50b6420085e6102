"""The DIPY model of fibre ODFs, and its fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.shm import SphHarmFit
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal import migration
from dipy_antipodal.estimators.interface import Prior, Settings, Smoothing
from dipy_antipodal.io.responses import ResponseLike, read_response
from dipy_antipodal.messages import AntipodalError, check_choice, listed
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.reconst.arrays import pick_voxels, serve_array
from dipy_antipodal.reconst.calibration import calibrate
from dipy_antipodal.reconst.deconvolution import check_deconvolution, isotropic_tissues
from dipy_antipodal.reconst.driver import Fitter, SignalPredictor
from dipy_antipodal.reconst.model import AntipodalModel, check_s0, table_to_predict
from dipy_antipodal.reconst.shell_choice import make_designs
from dipy_antipodal.scan.given_responses import TISSUE_COUNTS
from dipy_antipodal.scan.response import (
    FOD_ORDER,
    TissueResponse,
    forward_model,
    rows_by_shell,
)
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import slabs_of
from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    DEFAULT_BASIS,
    WORKING_BASIS,
    from_basis,
    n_coefficients,
)
from dipy_antipodal.sphere.odf import (
    RELATIVE_THRESHOLD,
    SEPARATION_DEGREES,
    PeakFinder,
    gfa,
    reciprocal,
)

_SLAB = 100_000  # voxels at a time, so that the signal's fit is never held whole


@pickled_by_public_name
class AntipodalFODModel(AntipodalModel):
    """Fibre ODFs of order 8, by multi-tissue constrained spherical deconvolution.

    A fibre ODF (orientation distribution function) says how much of a voxel's white
    matter runs in each direction. It is found by taking the signal apart into the
    responses, which are the signals of pure tissues. The table needs a b0.

    Parameters
    ----------
    gtab : GradientTable
        The scan's table, with n volumes.
    response : TissueResponse, MultiShellResponse or sequence, optional
        The ``response`` of an earlier fit, DIPY's ``MultiShellResponse``, or a list of
        one to three tissues in the order WM [GM] CSF. A tissue is a file of MRtrix3 or
        scilpy, an array, DIPY's ``(eigenvalues, S0)`` or an ``AxSymShResponse``. White
        matter alone needs no list. By default the responses are learnt from the data
        given to `fit`.
    n_tissues : {1, 2, 3}, optional
        With 1, white matter is fitted to the highest shell, as by ``dwi2fod csd``. With
        2, CSF is fitted too, and with 3 also grey matter. By default, several shells
        give 3 and one shell gives 2, as far as there are responses.
    correct_bias : bool, optional
        Divide the ODFs and the densities by a smooth field, so that the tissues sum to
        a full voxel, as ``mtnormalise`` does. It needs a whole slice or volume.
    shell : float or sequence of float, optional
        The b-values to use. By default all are used.
    shell_tolerance, sh_basis, smooth, spatial : optional
        As in `OptimalAntipodalSHModel`. Without `smooth`, the measured data are
        deconvolved, as by ``dwi2fod msmt_csd``.

    Attributes
    ----------
    response : TissueResponse or None
        What was given, with a row for the b0s and for each shell in use.
    sh_order_max : int
        Always 8.
    l_values, m_values : ndarray, shape (45,)
        Each coefficient's indices.

    References
    ----------
    B. Jeurissen, J.-D. Tournier, T. Dhollander, A. Connelly and J. Sijbers,
    "Multi-tissue constrained spherical deconvolution for improved analysis of
    multi-shell diffusion MRI data", NeuroImage 103, 2014.

    T. Dhollander and A. Connelly, "A novel iterative approach to reap the benefits of
    multi-tissue CSD from just single-shell (+b=0) diffusion MRI data", ISMRM 2016.

    Examples
    --------
    Deconvolve a voxel whose fibres run along x, with their own tensor as the response.

    >>> import numpy as np
    >>> from dipy.data import default_sphere
    >>> from dipy_antipodal import AntipodalFODModel, antipodal_gradient_table
    >>> gtab = antipodal_gradient_table(8, 3000)
    >>> signal = 100 * np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * gtab.bvecs[:, 0] ** 2))
    >>> model = AntipodalFODModel(gtab, ([1.7e-3, 0.3e-3, 0.3e-3], 100))
    >>> model
    <AntipodalFODModel of WM at b = 3000, responses given>
    >>> odf = model.fit(signal).odf(default_sphere)
    >>> np.abs(default_sphere.vertices[odf.argmax()]).round()
    array([1., 0., 0.])
    """

    sh_order_max = FOD_ORDER

    def __init__(
        self,
        gtab: GradientTable,
        response: ResponseLike = None,
        *,
        n_tissues: int | None = None,
        correct_bias: bool = False,
        shell: float | Sequence[float] | None = None,
        shell_tolerance: float | None = None,
        sh_basis: str = DEFAULT_BASIS,
        smooth: Smoothing = 0.0,
        spatial: bool = False,
    ) -> None:
        settings = Settings(sh_basis, smooth, spatial=bool(spatial))
        self._begin(gtab, settings, shell_tolerance)
        values = [] if shell is None else sorted(np.ravel(shell).tolist())
        # Without smoothing the measurements are deconvolved, so no order is announced.
        self._designs = make_designs(self._table, settings, values, None, bool(smooth))
        given = None if response is None else read_response(response)
        if n_tissues is not None:
            check_choice("n_tissues", n_tissues, TISSUE_COUNTS)
        self.n_tissues = n_tissues
        self.correct_bias = bool(correct_bias)
        self.response = check_deconvolution(
            self._table, self._designs, settings, given, n_tissues, self.correct_bias
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migration.fod_model_state(state))

    def __repr__(self) -> str:
        source = "learnt" if self.response is None else "given"
        return (
            f"<{type(self).__name__} of {self._subject}, "
            f"responses {source}{self._options_text()}>"
        )

    @property
    def _subject(self) -> str:
        isotropic = isotropic_tissues(self.response, self.n_tissues, len(self._designs))
        tissues = listed(name.upper() for name in ("wm", *isotropic))
        designs = self._designs if isotropic else self._designs[-1:]
        return f"{tissues} at b = {listed(design.shell.b for design in designs)}"

    def _options_text(self) -> str:
        text = super()._options_text()
        return f"{text}, correct_bias=True" if self.correct_bias else text

    def fit(
        self,
        data: ArrayLike | SpatialImage,
        mask: ArrayLike | SpatialImage | None = None,
        *,
        sigma: ArrayLike | SpatialImage | str | None = None,
        voxel_size: Sequence[float] | None = None,
    ) -> "AntipodalFODFit":
        """Fit one voxel or any array of them.

        Learning the response takes a whole image. To fit a voxel at a time, as
        ``peaks_from_model`` does, make a model with the ``response`` of that fit, and
        with its ``prior`` as ``smooth``.

        Parameters
        ----------
        data : array_like or nibabel image, shape (..., n)
        mask, sigma, voxel_size : optional
            As in `OptimalAntipodalSHModel.fit`.

        Returns
        -------
        AntipodalFODFit
        """
        n_axes = len(getattr(data, "shape", ())) - 1
        is_image = self.spatial or n_axes in (2, 3)
        if n_axes == 2 and voxel_size is not None and not self.spatial:
            voxel_size = np.ravel(voxel_size)[:2].tolist()  # a slice may give three
        if self.correct_bias and n_axes not in (2, 3):
            raise AntipodalError(
                "correct_bias needs a whole slice or volume, of shape (x, y, n) or "
                f"(x, y, z, n); got {np.shape(data)}."
            )
        voxels, noise = serve_array(
            data, len(self.gtab.bvals), mask, sigma, is_image, voxel_size
        )
        fitter = Fitter(Scan(voxels, self._table, self._designs), self._settings, noise)
        deconvolver = calibrate(
            fitter, self.response, self.n_tissues, self.correct_bias
        ).deconvolver
        odf = np.empty((n_coefficients(FOD_ORDER), voxels.n_voxels), voxels.dtype)
        names = list(deconvolver.response.isotropic)
        if not names and len(self._table.b0_volumes):
            names.append("b0")
        if self.correct_bias:
            names.append("bias")
        maps = {name: odf[0].copy() for name in names}
        for slab in slabs_of(voxels, _SLAB):
            _, shells, found = deconvolver.fit_slab(slab, fitter)
            assert found is not None
            at = slice(slab.start, slab.stop)
            in_slab = {**found.densities, "bias": found.bias, "b0": shells[0].b0}
            odf[:, at] = found.odf
            for name, values in maps.items():
                values[at] = in_slab[name]
        fitter.warn_of_faults()
        estimator = fitter.estimators[0]
        has_one_prior = len(estimator.designs) == len(self._designs)
        images = {name: voxels.reshape(values) for name, values in maps.items()}
        return AntipodalFODFit(
            self,
            # DIPY's trackers want each voxel's coefficients together.
            np.ascontiguousarray(voxels.reshape(odf)),
            voxels.mask,
            response=deconvolver.response,
            prior=estimator.prior if has_one_prior else None,
            csf=images.get("csf"),
            gm=images.get("gm"),
            bias=images.get("bias"),
            b0=images.get("b0"),
        )

    def predict(
        self,
        sh_coeff: ArrayLike,
        gtab: GradientTable | None = None,
        *,
        S0: ArrayLike | None = None,
        gm: ArrayLike = 0.0,
        csf: ArrayLike = 0.0,
    ) -> np.ndarray:
        """Predict the signal of some fibre ODFs. The model needs a ``response``.

        Parameters
        ----------
        sh_coeff : array_like, shape (..., 45)
            The ODFs in the model's basis, as in a fit's ``shm_coeff``.
        gtab, S0 : optional
            As in `AntipodalFODFit.predict`.
        gm, csf : float or array_like of shape (...), optional
            The densities of the other tissues, which are 0 by default.

        Returns
        -------
        ndarray, shape (..., n)
        """
        if self.response is None:
            raise AntipodalError(
                "This model learns its responses in fit, so it has none to predict "
                "with. Use the fit's predict, or give the model that fit's response."
            )
        odf = np.asarray(sh_coeff, float)
        count = n_coefficients(FOD_ORDER)
        if odf.shape[-1:] != (count,):
            raise AntipodalError(
                f"sh_coeff must have shape (..., {count}); got {odf.shape}."
            )
        densities = {}
        for name, values in (("gm", gm), ("csf", csf)):
            if np.shape(values) not in ((), odf.shape[:-1]):
                raise AntipodalError(
                    f"{name} must be a number or have shape {odf.shape[:-1]}."
                )
            if name in self.response.isotropic:
                densities[name] = np.broadcast_to(values, odf.shape[:-1])
            elif values is not None and np.any(values):
                raise AntipodalError(f"The model has no response for {name}.")
        fit = AntipodalFODFit(
            self,
            odf,
            None,
            response=self.response,
            csf=densities.get("csf"),
            gm=densities.get("gm"),
        )
        return fit.predict(gtab, S0=S0)


@pickled_by_public_name
class AntipodalFODFit(SphHarmFit):
    """What `AntipodalFODModel.fit` returns. Index it like the voxels.

    A voxel that equals a tissue's response has a density of ``1 / sqrt(4 pi)``, which
    is 0.282, as in MRtrix3. White matter's density is its ODF's first coefficient.

    Attributes
    ----------
    shm_coeff : ndarray, shape (..., 45)
        White matter's fibre ODF, as in DIPY's CSD fits.
    csf, gm : ndarray of shape (...), or None
        The densities of CSF and of grey matter, if they were fitted.
    bias : ndarray of shape (...), or None
        Under ``correct_bias``, the field that the ODFs and densities were divided by.
    b0 : ndarray of shape (...), or None
        The measured mean b0, if white matter was fitted alone and so cannot predict it.
    response : TissueResponse
        What was learnt or given. Another model can take it.
    prior : JointPrior, SignalPrior or None
        What ``smooth`` learnt or was given, if one prior serves all shells.

    Examples
    --------
    A voxel that is half full of the response's own fibres has half the full density.

    >>> import numpy as np
    >>> from dipy_antipodal import AntipodalFODModel, antipodal_gradient_table
    >>> gtab = antipodal_gradient_table(8, 3000)
    >>> signal = 50 * np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * gtab.bvecs[:, 0] ** 2))
    >>> fit = AntipodalFODModel(gtab, ([1.7e-3, 0.3e-3, 0.3e-3], 100)).fit(signal)
    >>> fit
    <AntipodalFODFit of WM at b = 3000, one voxel>
    >>> round(float(fit.shm_coeff[0] / 0.282), 1)
    0.5
    """

    def __init__(
        self,
        model: AntipodalFODModel,
        shm_coef: np.ndarray,
        mask: np.ndarray | None,
        *,
        response: TissueResponse,
        csf: np.ndarray | None = None,
        gm: np.ndarray | None = None,
        prior: Prior | None = None,
        bias: np.ndarray | None = None,
        b0: np.ndarray | None = None,
    ) -> None:
        super().__init__(model, shm_coef, mask)
        self.csf = csf
        self.gm = gm
        self.response = response
        self.prior = prior
        self.bias = bias
        self.b0 = b0

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(migration.fod_fit_state(state))

    def __repr__(self) -> str:
        return self.model._repr_of(self)

    def __getitem__(self, index: Any) -> "AntipodalFODFit":
        return type(self)(
            self.model,
            pick_voxels(self.shm_coeff, index, slice(None)),
            pick_voxels(self.mask, index),
            response=self.response,
            csf=pick_voxels(self.csf, index),
            gm=pick_voxels(self.gm, index),
            prior=self.prior,
            bias=pick_voxels(self.bias, index),
            b0=pick_voxels(self.b0, index),
        )

    @property
    def gfa(self) -> np.ndarray:
        """The ODF's generalised fractional anisotropy, shape (...)."""
        return gfa(self.shm_coeff, self.model.sh_basis)

    def odf(self, sphere: Sphere) -> np.ndarray:
        """Evaluate the fibre ODF on a sphere of V vertices, giving (..., V)."""
        return self.shm_coeff @ self.model.sampling_matrix(sphere).T

    def peaks(
        self,
        sphere: Sphere | None = None,
        relative_peak_threshold: float = RELATIVE_THRESHOLD,
        min_separation_angle: float = SEPARATION_DEGREES,
    ) -> Any:
        """Find the ODFs' peaks as ``peaks_from_model`` does, in all voxels at once.

        Parameters
        ----------
        sphere : Sphere, optional
            The peaks lie on its vertices. DIPY's ``default_sphere`` by default.
        relative_peak_threshold : float, optional
            A peak must reach this share of the highest in its voxel.
        min_separation_angle : float, optional
            It must lie so many degrees from every higher one.

        Returns
        -------
        dipy.direction.peaks.PeaksAndMetrics
            With five peaks (..., 5), in the axes of the model's table, and the ODFs.
        """
        from dipy.core.sphere import HemiSphere
        from dipy.data import default_sphere
        from dipy.direction.peaks import PeaksAndMetrics

        half = default_sphere if sphere is None else sphere
        if not isinstance(half, HemiSphere):
            half = HemiSphere.from_sphere(half)
        finder = PeakFinder(
            half.vertices,
            half.edges,
            FOD_ORDER,
            self.model.sh_basis,
            relative_peak_threshold,
            min_separation_angle,
        )
        found = finder(self.shm_coeff.reshape(-1, self.shm_coeff.shape[-1]).T)
        shape = (*self.shape, found.values.shape[1])

        peaks = PeaksAndMetrics()
        peaks.sphere = half
        peaks.peak_indices = found.vertices.reshape(shape)
        peaks.peak_values = found.values.reshape(shape)
        peaks.peak_dirs = finder.directions(found).reshape(*shape, 3)
        peaks.qa = found.heights.reshape(shape) / (found.values.max(initial=0) or 1)
        peaks.gfa = self.gfa
        peaks.shm_coeff = self.shm_coeff.astype(float)
        peaks.B = finder.basis.T
        peaks.odf = None
        return peaks

    def predict(
        self, gtab: GradientTable | None = None, *, S0: ArrayLike | None = None
    ) -> np.ndarray:
        """Predict the signal of all tissues together.

        Parameters
        ----------
        gtab : GradientTable, DIPY Sphere, or array_like of shape (n, 3), optional
            With n volumes; the model's by default. Plain directions are taken to lie
            on the highest shell.
        S0 : float or array_like of shape (...), optional
            Scale the prediction to this b0 signal. By default it is in the data's own
            units, with any bias field put back.

        Returns
        -------
        ndarray, shape (..., n)
            NaN at volumes that the fit knows nothing of, such as other shells.
        """
        check_s0(S0, self.shape)
        model = self.model
        response = self.response
        densities = [getattr(self, name)[..., None] for name in response.isotropic]
        odf = from_basis(self.shm_coeff, model.sh_basis)
        unknowns = np.concatenate([odf, *densities], axis=-1)
        if self.bias is not None:
            unknowns *= self.bias[..., None]
        rows = rows_by_shell(response, len(model._designs))
        shells = [unknowns @ forward_model(response, row).T for row in rows.values()]
        designs = [model._designs[shell] for shell in rows]
        table = table_to_predict(model.gtab if gtab is None else gtab, designs[-1])
        predictor = SignalPredictor(designs, table, WORKING_BASIS, FOD_ORDER)
        b0 = self.b0
        if response.isotropic:
            b0 = np.asarray(unknowns @ forward_model(response, 0)[0] / BASIS_SCALE)
        signal = predictor(shells, b0, None, False)
        if S0 is None:
            return signal
        if b0 is None:
            raise AntipodalError(
                "S0 needs a b0 to scale from, and white matter alone predicts none."
            )
        return signal * (np.asarray(S0) * reciprocal(np.asarray(b0)))[..., None]
