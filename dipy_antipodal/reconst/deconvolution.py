"""From a fit of the signal to fibre ODFs, for the model and the command."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.estimators.finishing import Fitted
from dipy_antipodal.estimators.fod.bias import LEAST_VOXELS, BiasField, fit_bias
from dipy_antipodal.estimators.fod.solver import (
    NonNegativeSolver,
    SingleShellSolver,
    SingleTissueSolver,
)
from dipy_antipodal.estimators.fod.tissues import (
    learn_response,
    sample_brain,
    sample_to_check,
    warn_if_decay_differs,
    warn_if_scale_differs,
    warn_unless_csf,
)
from dipy_antipodal.estimators.interface import Settings
from dipy_antipodal.estimators.joint.prior import JointPrior
from dipy_antipodal.messages import AntipodalError, collect, inform, warn
from dipy_antipodal.reconst.driver import Fitter
from dipy_antipodal.reconst.results import Tissues
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.given_responses import (
    GivenResponse,
    count_tissues,
    response_for,
)
from dipy_antipodal.scan.response import (
    FOD_ORDER,
    TissueResponse,
    forward_model,
    rows_by_shell,
)
from dipy_antipodal.scan.rician import rician_excess
from dipy_antipodal.scan.sampling import ENOUGH_TO_CHECK, Sample, draw_sample
from dipy_antipodal.scan.tissue import without_artefacts
from dipy_antipodal.scan.voxels import Block, Slab
from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    axes_of,
    axes_of_lines,
    basis_matrix,
    from_basis,
    indices,
    n_coefficients,
    to_basis,
)

_ISOTROPIC = {1: (), 2: ("csf",), 3: ("gm", "csf")}  # by the number of tissues
TISSUE_COUNTS = tuple(_ISOTROPIC)

# A fitted signal is shrunken in the degrees that the scan hardly measured. With s the
# share that it did measure, such a degree gets the weight s in the sum of squares, and
# is multiplied by s to this power. More finds more second fibres, and more false ones.
_UNSHRINKING = -0.1
_LEAST_SHARE = 1e-3
_BLOCK = 3072  # voxels
_BIAS_VOXELS = 6144
_ROUGH_BIAS_VOXELS = 2048  # for the field that the responses are learnt without
_BIAS_BLOCK = 1024
_N_ODF = n_coefficients(FOD_ORDER)


class _Operators(NamedTuple):
    solver: NonNegativeSolver
    from_coeffs: dict[int, np.ndarray]  # takes a shell's coefficients to its rows
    n_isotropic: int


def check_deconvolution(
    table: Table,
    designs: list[Design],
    settings: Settings,
    given: GivenResponse | None,
    n_tissues: int | None,
    correct_bias: bool,
) -> TissueResponse | None:
    """Refuse a scan that cannot be deconvolved, and return its rows of a response."""
    response = None
    if given is not None:
        shells = [design.shell for design in designs]
        response = response_for(given, table, shells, n_tissues)
        n_tissues = count_tissues(response)
    needs_b0 = response is None or n_tissues != 1
    if needs_b0 and not len(table.b0_volumes):
        raise AntipodalError(
            "Fibre ODFs need a b0 volume to tell the tissues apart, and the table has "
            "none. If its lowest shell holds the b0s, raise --b0_threshold."
        )
    if correct_bias and n_tissues == 1:
        raise AntipodalError(
            "--correct_bias makes the tissues sum to a full voxel, which white matter "
            "alone does not. Use two or three tissues."
        )
    uses_the_fit = settings.smooth and settings.kind != "joint"
    if uses_the_fit and not any(design.order for design in designs):
        raise AntipodalError(
            "A smoothed fit of order 0 holds no directions, so it gives no fibre ODFs. "
            "Raise --sh_order_max, or use --smooth joint."
        )
    if response is not None:
        warn_unless_csf(response)
    return response


def isotropic_tissues(
    response: TissueResponse | None, n_tissues: int | None, n_shells: int
) -> tuple[str, ...]:
    """Name the tissues beside white matter, given `check_deconvolution`'s response."""
    if response is not None:
        return tuple(response.isotropic)
    return _ISOTROPIC[_tissues_to_learn(n_tissues, n_shells)]


def _tissues_to_learn(n_tissues: int | None, n_shells: int) -> int:
    return n_tissues or (3 if n_shells > 1 else 2)


class Deconvolver:
    """Finds the fibre ODFs of what a `Fitter` has fitted, whose shells rise in b.

    Creating it learns the response, unless one is given by `check_deconvolution`, and
    the bias field if that is to be corrected.

    Attributes
    ----------
    response : TissueResponse
        What was given or learnt.
    source_voxels : dict of str to ndarray
        By tissue, the positions of the voxels that it was learnt from.
    bias : BiasField or None
        What the ODFs and the densities are divided by, if that was asked for and found.
    """

    def __init__(
        self,
        fitter: Fitter,
        response: TissueResponse | None,
        n_tissues: int | None = None,
        correct_bias: bool = False,
    ) -> None:
        self._fitter = _at_full_order(fitter)
        self._fits_again = self._fitter is not fitter
        self._scan = scan = self._fitter.scan
        self.shares = self._fitter.estimators[0].measured_shares()
        prior = self._fitter.estimators[0].prior
        self._has_old_prior = isinstance(prior, JointPrior) and prior.fod_version == 1
        if self._has_old_prior:
            inform(
                "This prior is from release 0.3.0 or earlier, and gives that release's "
                "fibre ODFs. For fewer false peaks, learn it again with --smooth joint."
            )
        self.source_voxels: dict[str, np.ndarray] = {}
        if response is None:
            n_tissues = _tissues_to_learn(n_tissues, len(scan.designs))
            response = self._learn_response(n_tissues, correct_bias)
        elif scan.n_voxels >= ENOUGH_TO_CHECK:
            sample = sample_to_check(scan)
            warn_if_decay_differs(response, sample, scan)
            if not correct_bias:
                warn_if_scale_differs(response, sample, scan)
        self.response = response
        self.bias: BiasField | None = None
        if correct_bias:
            self.bias = self._find_bias(response, _BIAS_VOXELS)
            self._announce_bias()
        self._operators = self._operators_for(response)

    def _operators_for(self, response: TissueResponse) -> _Operators:
        return _operators(
            tuple(self._scan.designs),
            len(self._scan.b0_volumes),
            response,
            tuple(map(tuple, self.shares)) if self.shares else None,
            self._has_old_prior,
            self._fitter.settings.sh_basis,
        )

    def _learn_response(self, n_tissues: int, correct_bias: bool) -> TissueResponse:
        """Learn from the brain. If its shading is to be corrected, do that first."""
        sample = sample_brain(self._scan)
        sigmas = self._fitter.sigmas
        if correct_bias:
            with collect():  # whatever still holds is said below
                first = learn_response(sample, self._scan, sigmas, n_tissues)[0]
            if bias := self._find_bias(first, _ROUGH_BIAS_VOXELS):
                field = bias.at(sample.positions)
                field /= np.exp(np.log(field).mean())  # which keeps the data's scale
                sample = replace(sample, data=sample.data / field)
        response, self.source_voxels = learn_response(
            sample, self._scan, sigmas, n_tissues
        )
        return response

    @cached_property
    def _bias_sample(self) -> Sample:
        scan = self._scan
        sample = draw_sample(
            scan.voxels, scan.mapper, by_lottery=_BIAS_VOXELS, within=scan.brain
        )
        return without_artefacts(sample, scan.table.volumes)

    def _find_bias(self, response: TissueResponse, n_voxels: int) -> BiasField | None:
        """Fit the field to the densities of a sample of the brain."""
        sample = self._bias_sample.thinned(n_voxels)
        if len(sample) < LEAST_VOXELS:
            return None
        fitter = self._fitter.for_sample(sample)
        operators = self._operators_for(response)

        def deconvolve(start: int) -> np.ndarray:
            slab = Slab(
                fitter.scan.voxels, start, min(start + _BIAS_BLOCK, len(sample))
            )
            return self._deconvolve(slab, fitter.fit(slab), operators)

        starts = range(0, len(sample), _BIAS_BLOCK)
        found = np.hstack(list(self._scan.mapper(deconvolve, starts)))
        densities = np.vstack([found[0], found[_N_ODF:]])
        return fit_bias(densities, sample.positions, self._scan.voxels.grid)

    def _announce_bias(self) -> None:
        if self.bias is None:
            warn(
                f"The bias field cannot be found from fewer than {LEAST_VOXELS} voxels "
                "of tissue, so it is not corrected."
            )
            return
        field = self.bias.at(self._bias_sample.positions)
        low, high = np.quantile(field, [0.01, 0.99])
        inform(
            f"The bias field runs from {low:.3g} to {high:.3g} across the brain. The "
            "ODFs and the densities are divided by it."
        )

    def fit(self, slab: Slab, shells: list[Fitted]) -> Tissues:
        """Deconvolve a slab of voxels, given every shell's fit of them."""
        if self._fits_again:
            shells = self._fitter.fit(slab)
        found = self._deconvolve(slab, shells, self._operators)
        field = np.ones(len(slab), found.dtype)
        if self.bias is not None:
            field[:] = self.bias.at(np.arange(slab.start, slab.stop))
            found /= field
        odf = to_basis(found[:_N_ODF].T, self._fitter.settings.sh_basis).T
        densities = dict(zip(self.response.isotropic, found[_N_ODF:], strict=True))
        return Tissues(odf.astype(found.dtype), densities, field)

    def _deconvolve(
        self, slab: Slab, shells: list[Fitted], operators: _Operators
    ) -> np.ndarray:
        """Return the ODF's coefficients and then the densities, (unknowns, voxels)."""
        dtype = shells[0].coeffs.dtype
        found = np.zeros((_N_ODF + operators.n_isotropic, len(slab)), dtype)
        # The fit has zeroed what is masked out, empty or not finite.
        live = np.flatnonzero(shells[0].coeffs[0])
        for first in range(0, len(live), _BLOCK):
            at = live[first : first + _BLOCK]
            measured = None if self._fitter.settings.smooth else slab.read().take(at)
            with np.errstate(all="ignore"):
                part = operators.solver(self._rows(shells, at, measured, operators))
            found[:, at] = np.where(np.isfinite(part).all(axis=0), part, 0)
        return found

    def _rows(
        self,
        shells: list[Fitted],
        at: np.ndarray,
        measured: Block | None,
        operators: _Operators,
    ) -> np.ndarray:
        """Return what is deconvolved: the b0, and each shell's fit or measurements."""
        first = shells[0]
        rows = []
        if operators.n_isotropic:
            b0 = first.b0 if first.fitted_b0 is None else first.fitted_b0
            assert b0 is not None
            rows.append(b0[None, at] * len(self._scan.b0_volumes) ** 0.5)
        for i, matrix in operators.from_coeffs.items():
            values = matrix @ shells[i].coeffs[:, at]
            if shells[i].is_normalized:
                assert first.b0 is not None
                values *= first.b0[at]
            if measured is not None:
                sigma = self._fitter.estimators[i].sigma.at(measured.sigma)
                floor = 0 if sigma is None else rician_excess(values, sigma)
                values = measured.data[self._scan.shells[i].volumes] - floor
            rows.append(values)
        return np.vstack(rows)


def _at_full_order(fitter: Fitter) -> Fitter:
    """Return a joint fitter whose results lack no degree that the ODFs would use."""
    scan = fitter.scan
    prior = fitter.estimators[0].prior
    if fitter.settings.kind != "joint" or not prior:
        return fitter
    if all(design.order >= FOD_ORDER for design in scan.designs):
        return fitter
    designs = [Design(scan.table, shell, FOD_ORDER, "joint") for shell in scan.shells]
    spatial = fitter.settings.spatial and prior.spatial
    settings = replace(fitter.settings, smooth=prior, spatial=spatial)
    with collect():  # the first fitter has said it all
        return Fitter(scan.with_designs(designs), settings, fitter.sigmas)


@lru_cache(maxsize=2)  # since DIPY's peaks_from_model fits one voxel at a time
def _operators(
    designs: tuple[Design, ...],
    n_b0s: int,
    response: TissueResponse,
    shares: tuple[tuple[float, ...], ...] | None,
    has_old_prior: bool,
    sh_basis: str,
) -> _Operators:
    model = []
    if response.isotropic:
        model.append(forward_model(response, 0)[:1] * n_b0s**0.5 / BASIS_SCALE)
    from_coeffs = {}
    for i, row in rows_by_shell(response, len(designs)).items():
        design = designs[i]
        directions = design.shell.directions
        if shares is None:
            observe = basis_matrix(FOD_ORDER, directions)
            evaluate = basis_matrix(design.order, directions, sh_basis)
        else:
            degree = indices(min(design.order, FOD_ORDER))[0]
            share = np.maximum(shares[i], _LEAST_SHARE)[degree // 2, None]
            weight = np.sqrt(share * len(directions) / (4 * np.pi))
            observe = weight * np.eye(len(degree), _N_ODF)
            working = from_basis(np.eye(design.n_coefficients), sh_basis).T
            evaluate = weight * share**_UNSHRINKING * working[: len(degree)]
        model.append(observe @ forward_model(response, row))
        from_coeffs[i] = evaluate.astype(np.float32)
    denoised = shares is not None
    solver = _solver_for(
        np.vstack(model), response, designs, n_b0s, denoised, has_old_prior
    )
    return _Operators(solver, from_coeffs, len(response.isotropic))


def _solver_for(
    model: np.ndarray,
    response: TissueResponse,
    designs: tuple[Design, ...],
    n_b0s: int,
    denoised: bool,
    has_old_prior: bool,
) -> NonNegativeSolver:
    directions = designs[0].shell.directions
    if has_old_prior:  # a stored prior must go on giving the same ODFs
        axes = axes_of(directions)
        limits_lobes = False
    else:
        axes = axes_of_lines(directions)
        limits_lobes = denoised
    mean, degree_2 = response.wm[-1, :2]
    if not response.isotropic:
        return SingleTissueSolver(model, axes, mean)
    if response.gm is not None and len(designs) == 1:
        b0_share = n_b0s / len(directions)
        anisotropy = abs(degree_2 / mean)
        return SingleShellSolver(
            model, axes, denoised, limits_lobes, anisotropy, b0_share
        )
    return NonNegativeSolver(model, axes, denoised, limits_lobes)
