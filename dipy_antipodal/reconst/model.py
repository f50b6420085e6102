"""The DIPY model."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.shm import SphHarmModel
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.shells import find_shells, select_shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.arrays import VoxelArray, on_grid_of, spacing_of, values_of
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.fit import OptimalAntipodalSHFit
from dipy_antipodal.reconst.fitter import Fitter
from dipy_antipodal.reconst.kernel import BLOCK
from dipy_antipodal.reconst.settings import Settings, Smoothing, is_level
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS, basis_matrix, indices


class OptimalAntipodalSHModel(SphHarmModel):
    """Spherical harmonics of the signal on one shell.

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
        The b-value to fit. Needed if the table has several shells.
    shell_tolerance : float, optional
        Start a new shell at each gap between b-values that is wider than this. By
        default the gap depends on b and on how much b varies.
    sh_basis : str, optional
        ``descoteaux07_legacy`` (what DIPY reads by default), ``descoteaux07``,
        ``tournier07`` (MRtrix3's) or ``tournier07_legacy``.
    smooth : float, "auto", "joint", SignalPrior or JointPrior, optional
        A Laplace-Beltrami weight as in ``sf_to_sh``; ``"auto"`` to learn a prior for
        this shell from the data given to `fit`; ``"joint"`` to learn one for all
        shells together, which is the most accurate; or the ``prior`` of an earlier fit.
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
    noise_gain : float
        Noise in the unsmoothed fit relative to an ideal design; 1 is the floor. It is
        infinite if the directions alone do not determine the coefficients.
    l_values, m_values : ndarray, shape (K,)
        Each coefficient's indices.

    Examples
    --------
    >>> from dipy_antipodal import antipodal_gradient_table
    >>> model = OptimalAntipodalSHModel(antipodal_gradient_table(8, 3000))
    >>> model.method, model.fit(np.ones((2, 3, 46))).shm_coeff.shape
    ('rings', (2, 3, 45))
    """

    def __init__(
        self,
        gtab: GradientTable,
        *,
        sh_order_max: int | None = None,
        shell: float | None = None,
        shell_tolerance: float | None = None,
        sh_basis: str = DEFAULT_BASIS,
        smooth: Smoothing = 0.0,
        spatial: bool = False,
        normalize: bool = False,
        odf_type: str = "qball",
    ) -> None:
        super().__init__(gtab)
        self._settings = Settings(
            sh_basis, smooth, bool(normalize), odf_type, bool(spatial)
        )
        if not (shell_tolerance is None or is_level(shell_tolerance)):
            raise AntipodalError(
                f"shell_tolerance must be a number from 0; got {shell_tolerance!r}."
            )
        table = replace(Table.from_gtab(gtab), shell_tolerance=shell_tolerance)
        chosen = select_shell(table, shell)
        self._design = self._settings.design(table, chosen, sh_order_max)
        self._design.announce()
        self.l_values, self.m_values = indices(self._design.order)
        if self._settings.is_joint:
            self._other_designs = tuple(
                self._settings.design(table, other, sh_order_max)
                for other in find_shells(table)
                if other.volumes[0] != chosen.volumes[0]
            )

    _other_designs: tuple[Design, ...] = ()  # the shells that are fitted along with it

    # Read-only, since the operators are built from them.
    method = property(lambda self: self._design.method)
    sh_order_max = property(lambda self: self._design.order)
    shell = property(lambda self: self._design.shell.b)
    noise_gain = property(lambda self: self._design.noise_gain)
    sh_basis = property(lambda self: self._settings.sh_basis)
    smooth = property(lambda self: self._settings.smooth)
    spatial = property(lambda self: self._settings.spatial)
    normalize = property(lambda self: self._settings.normalize)
    odf_type = property(lambda self: self._settings.odf_type)

    def fit(
        self,
        data: ArrayLike | SpatialImage,
        mask: ArrayLike | SpatialImage | None = None,
        *,
        sigma: ArrayLike | SpatialImage | str | None = None,
        voxel_size: Sequence[float] | None = None,
    ) -> OptimalAntipodalSHFit:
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
        sigma, mask = (
            on_grid_of(data, m, name) for m, name in ((sigma, "sigma"), (mask, "mask"))
        )
        is_map = np.ndim(sigma) > 0
        noise = Sigma("map") if is_map else Sigma.of(sigma)
        spacing = spacing_of(data, voxel_size) if self.spatial else ()
        voxels = VoxelArray(
            values_of(data),
            len(self.gtab.bvals),
            mask,
            sigma if is_map else None,
            spacing,
        )
        designs = [self._design, *self._other_designs]
        fitter = Fitter(designs, self._settings, noise, voxels)
        results = fitter.allocate(voxels.n_voxels, voxel_major=voxels.order == "C")
        # A scattered array is copied as it is read, so only a part at a time.
        at_once = (
            voxels.is_contiguous or self._settings.is_joint
        )  # which reads in parts
        step = max(voxels.n_voxels, 1) if at_once else BLOCK
        for start in range(0, voxels.n_voxels, step):
            stop = min(start + step, voxels.n_voxels)
            fitter.fit(start, stop, [result[start:stop] for result in results])
        fitter.warn_of_faults()
        calibration = fitter.calibrations[0]

        def on_grid(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else voxels.reshape(values)

        first, *others = (
            OptimalAntipodalSHFit(
                self._for_design(design),
                voxels.reshape(fitted.coeffs),
                voxels.mask,
                b0=on_grid(fitted.b0),
                csa=on_grid(fitted.csa),
                fitted_b0=on_grid(fitted.fitted_b0),
                prior=calibration.settings.prior,
                sigma=voxels.noise_map if is_map else calibration.sigma.level,
            )
            for design, fitted in zip(designs, results, strict=True)
        )
        return first._beside(others)

    def _for_design(self, design: Design) -> "OptimalAntipodalSHModel":
        """Return the model of one of the shells that are fitted together."""
        if design is self._design:
            return self
        model = copy(self)
        model.cache_clear()
        designs = (self._design, *self._other_designs)
        model._design = design
        model._other_designs = tuple(other for other in designs if other is not design)
        model.l_values, model.m_values = indices(design.order)
        return model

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
