"""From a fit of the signal to fibre ODFs, for the model and the command."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.estimators.finishing import Fitted
from dipy_antipodal.estimators.fod.bias import BiasField
from dipy_antipodal.estimators.fod.operators import N_ODF, make_operators
from dipy_antipodal.estimators.fod.response_learning import (
    warn_unless_csf,
)
from dipy_antipodal.estimators.interface import Settings
from dipy_antipodal.messages import AntipodalError, collect
from dipy_antipodal.reconst.driver import Fitter
from dipy_antipodal.reconst.results import SlabFit, Tissues
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.given_responses import (
    ONLY_WHITE_MATTER,
    GivenResponse,
    count_tissues,
    response_for,
)
from dipy_antipodal.scan.response import (
    FOD_ORDER,
    TissueResponse,
)
from dipy_antipodal.scan.rician import rician_excess
from dipy_antipodal.scan.voxels import Block, Slab
from dipy_antipodal.sphere.harmonics import (
    to_basis,
)

_ISOTROPIC = {1: (), 2: ("csf",), 3: ("gm", "csf")}  # by the number of tissues


_BLOCK = 3072  # voxels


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
        raise AntipodalError(ONLY_WHITE_MATTER)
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
    return _ISOTROPIC[tissues_to_learn(n_tissues, n_shells)]


def tissues_to_learn(n_tissues: int | None, n_shells: int) -> int:
    """Return how many responses are learnt, if none is given."""
    return n_tissues or (3 if n_shells > 1 else 2)


class Deconvolver:
    """Finds the fibre ODFs of what a `Fitter` has fitted, whose shells rise in b.

    Parameters
    ----------
    fitter : Fitter
        What `at_full_order` returned.
    response : TissueResponse
        With a row for each of its shells.
    bias : BiasField, optional
        What the ODFs and the densities are divided by.
    """

    def __init__(
        self, fitter: Fitter, response: TissueResponse, bias: BiasField | None = None
    ) -> None:
        self.fitter = fitter
        self.response = response
        self.bias = bias
        self.shares = fitter.estimators[0].measured_shares()
        self._operators = make_operators(
            tuple(fitter.scan.designs),
            len(fitter.scan.b0_volumes),
            response,
            tuple(map(tuple, self.shares)) if self.shares else None,
            fitter.settings.sh_basis,
        )

    def fit_slab(self, slab: Slab, fitter: Fitter) -> SlabFit:
        """Fit the signal of some voxels with a `fitter`, and then their fibre ODFs."""
        shells = fitter.fit(slab)
        at_order_8 = shells if self.fitter is fitter else self.fitter.fit(slab)
        return SlabFit(slab, shells, self.fit(slab, at_order_8))

    def fit(self, slab: Slab, shells: list[Fitted]) -> Tissues:
        """Deconvolve a slab of voxels, given its own fitter's fit of every shell."""
        found = self.unknowns(slab, shells)
        field = np.ones(len(slab), found.dtype)
        if self.bias is not None:
            field[:] = self.bias.at(np.arange(slab.start, slab.stop))
            found /= field
        odf = to_basis(found[:N_ODF].T, self.fitter.settings.sh_basis).T
        densities = dict(zip(self.response.isotropic, found[N_ODF:], strict=True))
        return Tissues(odf.astype(found.dtype), densities, field)

    def unknowns(self, slab: Slab, shells: list[Fitted]) -> np.ndarray:
        """Return the ODF's coefficients and then the densities, (unknowns, voxels)."""
        operators = self._operators
        dtype = shells[0].coeffs.dtype
        found = np.zeros((N_ODF + operators.n_isotropic, len(slab)), dtype)
        # The fit has zeroed what is masked out, empty or not finite.
        live = np.flatnonzero(shells[0].coeffs[0])
        for first in range(0, len(live), _BLOCK):
            at = live[first : first + _BLOCK]
            measured = None if self.fitter.settings.smooth else slab.read().take(at)
            with np.errstate(all="ignore"):
                part = operators.solver(self._rows(shells, at, measured))
            found[:, at] = np.where(np.isfinite(part).all(axis=0), part, 0)
        return found

    def _rows(
        self, shells: list[Fitted], at: np.ndarray, measured: Block | None
    ) -> np.ndarray:
        """Return what is deconvolved: the b0, and each shell's fit or measurements."""
        operators = self._operators
        first = shells[0]
        rows = []
        if operators.n_isotropic:
            b0 = first.b0 if first.fitted_b0 is None else first.fitted_b0
            assert b0 is not None
            rows.append(b0[None, at] * len(self.fitter.scan.b0_volumes) ** 0.5)
        for i, matrix in operators.from_coeffs.items():
            values = matrix @ shells[i].coeffs[:, at]
            if shells[i].is_normalized:
                assert first.b0 is not None
                values *= first.b0[at]
            if measured is not None:
                sigma = self.fitter.estimators[i].sigma.at(measured.sigma)
                floor = 0 if sigma is None else rician_excess(values, sigma)
                values = measured.data[self.fitter.scan.shells[i].volumes] - floor
            rows.append(values)
        return np.vstack(rows)


def at_full_order(fitter: Fitter) -> Fitter:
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
