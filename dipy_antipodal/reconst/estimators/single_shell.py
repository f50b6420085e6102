"""From a block of samples to its coefficients, by a fixed weight or by a prior.

Blocks are (volumes, voxels), in either memory order.
"""

import numpy as np

from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.learning import (
    components,
    pattern_coefficients,
    relative_noise,
)
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.sphere.harmonics import to_basis


def widen(matrix: np.ndarray, weighted: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Give an operator zero columns for the b0s, so that blocks need no copy."""
    wide = np.zeros((len(matrix), len(weighted)), dtype)
    wide[:, weighted] = matrix
    return wide


class LinearEstimator:
    """One matrix product: the exact transform, or Laplace-Beltrami smoothing."""

    def __init__(
        self,
        design: Design,
        weight: float,
        sh_basis: str,
        weighted: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        operator = to_basis(design.smoothed(weight).T, sh_basis).T
        self._operator = widen(operator, weighted, dtype)

    def __call__(
        self, block: np.ndarray, sigma: np.ndarray | float | None, out: np.ndarray
    ) -> None:
        """Fill `out` with the block's coefficients."""
        np.matmul(self._operator, block, out=out)


class PriorEstimator:
    """The posterior mean under a `SignalPrior`."""

    def __init__(
        self,
        design: Design,
        prior: SignalPrior,
        sh_basis: str,
        weighted: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        patterns, signal = components(design, prior.decay)
        snr = np.outer(prior.scales, signal) * prior.variance / prior.noise**2
        # The mean joins as pattern 0, which says nothing of the scale and is kept.
        patterns = np.insert(patterns, 0, len(patterns) ** -0.5, axis=1)
        self._kept = np.insert(snr / (1 + snr), 0, 1, axis=1).T.astype(dtype)
        self._evidence = np.insert(-0.5 / (1 + snr), 0, 0, axis=1).astype(dtype)
        odds = np.log(prior.weights) - 0.5 * np.log1p(snr).sum(axis=1)
        self._odds = odds[:, None].astype(dtype)
        self._analysis = widen(patterns.T / prior.noise, weighted, dtype)
        coefficients = pattern_coefficients(design, prior.decay, patterns)
        synthesis = to_basis(coefficients.T * prior.noise, sh_basis).T
        self._synthesis = synthesis.astype(dtype)
        self._map_level = prior.map_level

    def __call__(
        self, block: np.ndarray, sigma: np.ndarray | float | None, out: np.ndarray
    ) -> None:
        """Fill `out` with the block's coefficients."""
        z = self._analysis @ block
        work = np.square(z)
        posterior = self._evidence @ work
        if self._map_level and isinstance(sigma, np.ndarray):
            posterior /= relative_noise(sigma, self._map_level) ** 2
        posterior += self._odds
        posterior -= posterior.max(axis=0)
        # The floor keeps subnormal numbers, which are very slow, out of BLAS.
        np.exp(np.maximum(posterior, -30, out=posterior), out=posterior)
        posterior /= posterior.sum(axis=0)
        z *= np.matmul(self._kept, posterior, out=work)
        np.matmul(self._synthesis, z, out=out)


def make_estimator(
    design: Design,
    smooth: float | SignalPrior,
    sh_basis: str,
    weighted: np.ndarray,
    dtype: np.dtype,
) -> LinearEstimator | PriorEstimator:
    """Build the estimator for a weight or a prior; `weighted` marks a block's rows."""
    if not isinstance(smooth, SignalPrior):
        return LinearEstimator(design, float(smooth), sh_basis, weighted, dtype)
    if design.order == 0:  # which a prior leaves free
        return LinearEstimator(design, 0, sh_basis, weighted, dtype)
    return PriorEstimator(design, smooth, sh_basis, weighted, dtype)
