"""A prior on the logarithm of a slice's mean signal, and what it predicts.

Degree 0 is free. Higher degrees are Gaussian, with a variance that falls with the
degree and a scale that differs between slices. Each volume also fluctuates by itself.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# What is learnt is searched on grids.
_SCALES = np.geomspace(0.01, 2, 12) ** 2  # the variance of the part of degree 2
_DECAYS = (0.01, 0.05, 0.2, 0.5)  # from each degree's variance to the next one's
_FLUCTUATIONS = 0.01 * 1.25 ** np.arange(11)  # standard deviations, from 1% to 9%
_HIGHEST_DEGREE = 8


class Prediction(NamedTuple):
    """Each volume of a slice, predicted from the kept ones other than itself."""

    residual: np.ndarray  # (n,), the logarithm of measured over predicted
    deviation: np.ndarray  # (n,), the residual's standard deviation
    log_likelihood: float  # of the kept volumes


def decompose(
    covariance: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the uncorrelated patterns over k `kept` (n,) volumes, whatever their mean.

    Returns their variances (k - 1,), and the orthonormal patterns (k, k - 1).
    """
    contrasts = np.linalg.qr(np.ones((kept.sum(), 1)), "complete")[0][:, 1:]
    variances, turn = np.linalg.eigh(
        contrasts.T @ covariance[kept][:, kept] @ contrasts
    )
    return np.maximum(variances, 0), contrasts @ turn


class Patterns:
    """The patterns over a group's volumes in which the prior is uncorrelated.

    `directions` (n, 3) are zero for b0s, whose signal has no direction.
    """

    def __init__(self, directions: np.ndarray) -> None:
        self._cosines = directions @ directions.T
        # Most slices keep the same volumes.
        self.covariance = lru_cache(len(_DECAYS))(self._covariance)
        self.of = lru_cache(2 * len(_DECAYS))(self._decompose)

    def _covariance(self, decay: float) -> np.ndarray:
        spectrum = np.zeros(_HIGHEST_DEGREE + 1)
        spectrum[2::2] = decay ** np.arange(_HIGHEST_DEGREE // 2)
        return np.polynomial.legendre.legval(self._cosines, spectrum)

    def _decompose(self, decay: float, kept: bytes) -> tuple[np.ndarray, np.ndarray]:
        return decompose(self.covariance(decay), np.frombuffer(kept, bool))


@dataclass(frozen=True)
class SlicePrior:
    """The prior of one group of volumes. The defaults are where learning starts."""

    patterns: Patterns
    scale_cost: float  # how much less likely each scale is than the last, as a log
    decay: float = 0.2
    fluctuation: float = 0.02

    def predict(self, values: np.ndarray, noise: float, kept: np.ndarray) -> Prediction:
        """Predict a slice's `values` (n,), which have a further variance of `noise`.

        The slice gets the scale that best suits its `kept` (n,) volumes.
        """
        white = self.fluctuation**2 + noise
        variances, patterns = self.patterns.of(self.decay, kept.tobytes())
        parts = values[kept] @ patterns
        likelihoods = self._log_likelihoods(parts, variances, np.array(white))
        scale = _SCALES[likelihoods.argmax()]
        precision = (patterns / (scale * variances + white)) @ patterns.T
        residual, variance = np.empty((2, len(values)))
        # A lone kept volume has a precision of zero: nothing predicts it.
        variance[kept] = 1 / np.maximum(np.diag(precision), 1e-6)
        residual[kept] = precision @ values[kept] * variance[kept]
        if not kept.all():
            covariance = scale * self.patterns.covariance(self.decay)
            covariance += white * np.eye(len(values))
            errors = _prediction_errors(covariance, precision, kept)
            residual[~kept] = errors @ values
            variance[~kept] = np.sum(errors @ covariance * errors, axis=1)
        # The last term is what integrating over the free mean leaves.
        likelihood = likelihoods.max() - 0.5 * np.log(kept.sum())
        return Prediction(residual, np.sqrt(variance), float(likelihood))

    def learn(
        self, values: np.ndarray, noise: np.ndarray, kept: np.ndarray
    ) -> "SlicePrior":
        """Return the prior that best explains the `kept` `values`, both (slices, n)."""
        total = np.zeros((len(_DECAYS), len(_FLUCTUATIONS)))
        for row, decay in zip(total, _DECAYS, strict=True):
            for slice_values, extra, at in zip(values, noise, kept, strict=True):
                variances, patterns = self.patterns.of(decay, at.tobytes())
                parts, white = slice_values[at] @ patterns, _FLUCTUATIONS**2 + extra
                row += self._log_likelihoods(parts, variances, white).max(axis=-1)
        i, j = divmod(int(total.argmax()), len(_FLUCTUATIONS))
        return replace(self, decay=_DECAYS[i], fluctuation=float(_FLUCTUATIONS[j]))

    def _log_likelihoods(
        self, parts: np.ndarray, variances: np.ndarray, white: np.ndarray
    ) -> np.ndarray:
        """Return the log density of `parts` (m,) for `white` (...), (..., scales)."""
        total = np.outer(_SCALES, variances) + white[..., None, None]
        density = -0.5 * np.sum(parts**2 / total + np.log(2 * np.pi * total), axis=-1)
        return density - self.scale_cost * np.arange(len(_SCALES))


def _prediction_errors(
    covariance: np.ndarray, precision: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Return the operator (lost, n) from all values to the lost ones' residuals.

    `covariance` (n, n) leaves out the free mean, and `precision` (k, k) is that of
    the kept values once their mean is integrated out.
    """
    errors = np.eye(len(kept))[~kept]
    errors[:, kept] = -1 / kept.sum()
    errors[:, kept] -= errors @ covariance[:, kept] @ precision
    return errors
