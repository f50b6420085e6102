"""The estimators that fit each shell alone: a fixed weight, and ``auto``."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.auto import (
    SignalPrior,
    can_learn,
    learn_from_tissue,
    learn_prior,
    posterior_predictor,
    posterior_solver,
)
from dipy_antipodal.estimators.finishing import (
    Fitted,
    Solver,
    Transform,
    finish_block,
    matrix_solver,
)
from dipy_antipodal.estimators.interface import (
    Estimator,
    Prediction,
    Settings,
    damaged_prior,
)
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.foreground import without_artefacts
from dipy_antipodal.scan.noise import ENOUGH_B0S, NoiseEvidence
from dipy_antipodal.scan.rician import rician_variance
from dipy_antipodal.scan.sampling import Sample
from dipy_antipodal.scan.voxels import BLOCK, Block, Slab, nonzero
from dipy_antipodal.sphere.harmonics import WORKING_BASIS, basis_matrix, to_basis
from dipy_antipodal.sphere.odf import csa_factors, log_log, reciprocal

_CELL = 500  # voxels; shorter runs of zeros are not worth skipping
_LIKELIHOOD_VOXELS = 4096


class LinearEstimator(Estimator):
    """One matrix product: the exact transform, or Laplace-Beltrami smoothing."""

    @classmethod
    def make_design(
        cls, settings: Settings, table: Table, shell: Shell, order: int | None
    ) -> Design:
        """Return a shell's design. Without smoothing, it needs enough directions."""
        return Design(table, shell, order, "smoothed" if settings.smooth else "exact")

    @property
    def design(self) -> Design:
        """The design of its one shell."""
        (design,) = self.designs
        return design

    @property
    def volumes(self) -> np.ndarray:
        """The shell's volumes."""
        return self.design.shell.volumes

    @property
    def _smoothing(self) -> float | SignalPrior:
        if self.prior is not None:
            return self.prior
        weight: Any = self.settings.smooth
        return 0.0 if self.settings.learns else weight

    def fit(self, slab: Slab, out: list[Fitted]) -> np.ndarray | None:
        """Fit the slab a block at a time, and skip the zeros around a head."""
        voxels = slab.read()
        (fitted,) = out
        for run, is_filled in _filled_runs(voxels.data, voxels.mask):
            if not is_filled:
                fitted[run].clear()
                continue
            for start in range(run.start, run.stop, BLOCK):
                at = slice(start, min(start + BLOCK, run.stop))
                self._fit_block(voxels.take(at), fitted[at])
        return voxels.mask

    @cached_property
    def _operators(self) -> "_Operators":
        settings = self.settings
        return _operators(
            self.design,
            self._smoothing,
            settings.sh_basis,
            settings.odf_type,
            self.dtype,
        )

    def _fit_block(self, block: Block, out: Fitted) -> None:
        rows = self._operators.rows
        sigma = self.sigma.at(block.sigma)
        data = block.data[rows] if len(rows) < len(block.data) else block.data
        if sigma is None:
            self._solve(data, None, out)
            return
        # The Rician steps cost enough to be worth picking the voxels out.
        has_data = nonzero(data)
        live = np.flatnonzero(has_data if block.mask is None else has_data & block.mask)
        if isinstance(sigma, np.ndarray):
            sigma = sigma[live].astype(self.dtype)
        part = out.resized(len(live))
        self._solve(data[:, live], sigma, part)
        out.clear()
        out[live] = part

    def _solve(
        self, data: np.ndarray, sigma: np.ndarray | float | None, out: Fitted
    ) -> None:
        _, b0_rows, transform = self._operators
        magnitudes = data.astype(self.dtype, copy=False)
        if out.b0 is not None:
            np.add.reduce(magnitudes[b0_rows], axis=0, out=out.b0)
            out.b0 /= len(b0_rows)
        finish_block(transform, magnitudes, sigma, out)

    def predict(self, data: np.ndarray, is_lost: np.ndarray) -> Prediction:
        """Predict the mean of the other volumes: a weight knows nothing of noise."""
        return predict_mean(data[self.volumes[~is_lost]], int(is_lost.sum()))

    def store(self) -> Json:
        """Return the weight."""
        return {"Smoothing": self._smoothing, "Prior": None}

    def __str__(self) -> str:
        return f"Laplace-Beltrami {self._smoothing}" if self._smoothing else "none"

    def choose_tissue(self, sample: Sample) -> Sample:
        """Keep the voxels that are sound, and hold more than noise on its shell."""
        used = np.r_[self.scan.b0_volumes, self.volumes]
        return without_artefacts(self.scan.tissue_in(sample, self.design), used)

    def noise_evidence(self, tissue: Sample) -> NoiseEvidence:
        """Return the b0s, and the sigma that is likeliest under ``auto``."""
        shell = self.design.shell
        is_doubtful = len(self.volumes) < 28 and shell.b > 1500
        b0s = tissue.data[self.scan.b0_volumes]
        enough = 2 if is_doubtful else ENOUGH_B0S
        return NoiseEvidence(
            f"Shell {shell}: sigma",
            shell,
            tissue,
            b0s if len(b0s) >= enough else None,
            self._sigma_from_likelihood(tissue),
            is_doubtful,
        )

    @cached_property
    def _learning_design(self) -> Design:
        """The design, without any constant volumes."""
        design = self.design
        if not len(self.constant):
            return design
        kept = design.shell.part(np.flatnonzero(~np.isin(self.volumes, self.constant)))
        return Design(design.table, kept, design.order, "smoothed")

    def _sigma_from_likelihood(self, tissue: Sample) -> float | None:
        # A lower output order would leave real detail over, to be taken for noise.
        design = self._learning_design.at_least_default_order()
        if not can_learn(design):
            return None
        is_learnt = self.settings.learns and design is self._learning_design
        prior = self.prior if is_learnt else learn_from_tissue(design, tissue)
        return _sigma_behind(prior, design, tissue) if prior else 0.0


class AutoEstimator(LinearEstimator):
    """The posterior mean under a `SignalPrior`. Without one, it is the plain fit."""

    prior: SignalPrior | None

    @classmethod
    def make_design(
        cls, settings: Settings, table: Table, shell: Shell, order: int | None
    ) -> Design:
        """Return a shell's design, and check that any prior is meant for it."""
        design = Design(table, shell, order, "smoothed")
        prior = settings.prior
        if not isinstance(prior, SignalPrior):
            return design
        if settings.odf_type == "csa" and not prior.csa:
            raise AntipodalError(
                "This prior was learnt without odf_type csa, so it cannot smooth the "
                "CSA (constant solid angle) ODF. Learn it again with odf_type csa."
            )
        if not shell.covers(prior.b):
            warn(
                f"The prior was learnt at b = {prior.b:g}, but is applied to the shell "
                f"at {shell}. It may smooth too much or too little there. Use smooth "
                "'auto' to learn one for this shell."
            )
        return design

    def _fit_block(self, block: Block, out: Fitted) -> None:
        if len(self.constant):
            data = block.data.astype(self.dtype)
            is_lost = np.isin(self.volumes, self.constant)
            data[self.constant] = self.predict(data, is_lost)[0]
            block = block._replace(data=data)
        super()._fit_block(block, out)

    @cached_property
    def _predictors(self) -> dict[tuple, Callable]:
        return {}

    def predict(self, data: np.ndarray, is_lost: np.ndarray) -> Prediction:
        """Return the posterior mean and variance, given only the kept volumes."""
        if self.prior is None:
            return super().predict(data, is_lost)
        if (key := (self.prior, is_lost.tobytes())) not in self._predictors:
            self._predictors[key] = posterior_predictor(
                self.design, self.prior, is_lost, self.dtype
            )
        return self._predictors[key](data[self.volumes[~is_lost]])

    def store(self) -> Json:
        """Return the prior's fields."""
        if self.prior is None:
            return super().store()
        return {"Smoothing": "auto", "Prior": asdict(self.prior)}

    @staticmethod
    def restore(stored: Json) -> SignalPrior:
        """Return the prior with these fields."""
        try:
            return SignalPrior(**stored)
        except (OverflowError, TypeError) as error:
            raise damaged_prior(str(error)) from None

    def __str__(self) -> str:
        if (prior := self.prior) is None:
            return super().__str__()
        return f"learnt prior: noise {prior.noise:.4g}, decay {prior.decay:.3g}"

    def learn_prior(self, tissue: Sample) -> SignalPrior | None:
        """Learn the signal's prior, and the CSA ODF's if that was asked for."""
        design = self._learning_design
        prior = learn_from_tissue(design, tissue)
        if prior is None:
            if design.order and not can_learn(design):
                warn(
                    f"Shell {design.shell}: six directions are too few to tell signal "
                    "from noise, so smooth 'auto' leaves the fit unsmoothed."
                )
            return None
        if self.settings.odf_type == "csa":
            b0 = tissue.data[design.table.b0_volumes].mean(axis=0)
            attenuation = tissue.data[design.shell.volumes] * reciprocal(b0)
            prior = replace(prior, csa=learn_prior(design, log_log(attenuation)))
        said = (
            f"Shell {design.shell}: prior learnt from {prior.n_voxels} voxels: "
            f"noise {prior.noise:.4g}, decay {prior.decay:.3g}."
        )
        if prior.noise**2 < 1e-9 * prior.variance:
            said += " No noise stands out, so nothing is smoothed."
        inform(said)
        return prior

    def why_unsuited(self, tissue: Sample) -> str | None:
        """Compare the prior's noise with that of a prior which is learnt afresh."""
        assert self.prior is not None
        design = self._learning_design.at_least_default_order()
        found = learn_from_tissue(design, tissue)
        return None if found is None else self.prior.why_other_noise(found.noise)


def predict_mean(
    kept: np.ndarray, n_lost: int, noise: float | None = None
) -> Prediction:
    """Predict lost values as the mean of the `kept` (k, voxels), with a variance.

    Without a `noise` level, each voxel's own spread stands in for it.
    """
    variance = np.square(noise) if noise else kept.var(axis=0)
    return np.tile(kept.mean(axis=0), (n_lost, 1)), variance * (1 + 1 / len(kept))


class _Operators(NamedTuple):
    rows: np.ndarray  # the volumes of the scan that a shell's fit reads
    b0_rows: np.ndarray  # where the b0s lie among them
    transform: Transform


@lru_cache(maxsize=4)  # since DIPY's peaks_from_model fits one voxel at a time
def _operators(
    design: Design,
    smoothing: float | SignalPrior,
    sh_basis: str,
    odf_type: str,
    dtype: np.dtype,
) -> _Operators:
    rows = np.sort(np.r_[design.table.b0_volumes, design.shell.volumes])
    is_weighted = np.isin(rows, design.shell.volumes)
    # Every operator gets zero columns for the b0s, so that blocks need no copy.
    spread = np.eye(len(rows))[:, is_weighted]

    def solver(smooth: float | SignalPrior) -> Solver:
        if not isinstance(smooth, SignalPrior):
            operator = spread @ to_basis(design.smoothed(float(smooth)).T, sh_basis)
            return matrix_solver(operator.T.astype(dtype, order="C"))
        if design.order == 0:  # which a prior leaves free
            return solver(0)
        return posterior_solver(design, smooth, sh_basis, spread, dtype)

    signal = csa = solver(smoothing)
    if odf_type == "csa" and isinstance(smoothing, SignalPrior):
        csa = solver(smoothing.csa or 0)
    basis = spread @ basis_matrix(design.order, design.shell.directions, sh_basis)
    factors = csa_factors(design.order).astype(dtype)[:, None]
    transform = Transform(signal, csa, factors, basis.astype(dtype))
    return _Operators(rows, np.flatnonzero(~is_weighted), transform)


def _sigma_behind(prior: SignalPrior, design: Design, tissue: Sample) -> float:
    """Undo the noise floor's compression of the variance that the prior saw."""
    data = tissue.thinned(_LIKELIHOOD_VOXELS).data
    rows, _, transform = _operators(design, prior, WORKING_BASIS, "qball", data.dtype)
    fitted = Fitted(np.empty((design.n_coefficients, data.shape[1])))
    sigma = prior.noise
    for _ in range(4):
        finish_block(transform, data[rows], sigma, fitted)
        seen = rician_variance(design.basis @ fitted.coeffs, sigma).mean()
        sigma *= prior.noise / float(np.sqrt(seen))
    return sigma


def _filled_runs(
    data: np.ndarray, mask: np.ndarray | None
) -> Iterator[tuple[slice, bool]]:
    """Cut data (volumes, voxels) into runs, and tell which may hold anything."""
    n_voxels = data.shape[1]
    if n_voxels <= _CELL:
        yield slice(0, n_voxels), True
        return
    # The first volume proposes the gaps, and only those are read in full.
    hint = data[0] != 0 if mask is None else mask
    filled = np.logical_or.reduceat(hint, np.arange(0, n_voxels, _CELL))
    edges = [0, *(np.flatnonzero(np.diff(filled)) + 1).tolist(), len(filled)]
    for first, last in pairwise(edges):
        at = slice(first * _CELL, min(last * _CELL, n_voxels))
        if filled[first] or mask is not None:
            yield at, bool(filled[first])
        else:
            yield at, bool(nonzero(data[:, at]).any())
