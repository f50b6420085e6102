"""Predict a volume from the others of its shell, by a Gaussian process on the sphere.

The mean over directions is free. The b0s have no direction, so they predict each other
by their mean.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.slices.slice_model import (
    direction_covariance,
    precision_with_free_mean,
)
from dipy_antipodal.estimators.auto import uncorrelated_patterns

# What is searched: the fall in variance from each degree to the next, and the variance
# of the noise over that of degree 2.
_DECAYS = (0.03, 0.15, 0.4)
_NOISES = np.geomspace(0.03, 30, 13)


class Predictor(NamedTuple):
    """What the volumes of one group have in common."""

    covariance: np.ndarray  # (n, n), of the signal and the noise together
    noise: float = 1.0  # the part of its diagonal that is noise

    @classmethod
    def learn(cls, directions: np.ndarray, values: np.ndarray) -> "Predictor":
        """Choose the covariance that best predicts `values` (n, points).

        `directions` (n, 3) are unit vectors, or zero for b0s.
        """
        centred = values - values.mean(axis=0)
        moment = (centred @ centred.T).astype(float)
        everything = np.ones(len(directions), bool)
        best = cls(np.eye(len(directions)))
        least = np.inf
        for decay in _DECAYS:
            signal = direction_covariance(directions, decay)
            variances, patterns = uncorrelated_patterns(signal, everything)
            powers = np.sum((moment @ patterns) * patterns, axis=0)
            for noise in _NOISES:
                # The error of leaving one out, if all directions are equally needed.
                precisions = 1 / (variances + noise)
                error = powers @ precisions**2 / precisions.mean() ** 2
                if error < least:
                    least = error
                    best = cls(signal + noise * np.eye(len(directions)), noise)
        return best

    def bolder(self, share: float) -> "Predictor":
        """Allow for only a `share` of the noise, and so shrink the anisotropy less."""
        less = (1 - share) * self.noise * np.eye(len(self.covariance))
        return Predictor(self.covariance - less, share * self.noise)

    def from_all_others(self) -> np.ndarray:
        """Return the weights (n, n) that predict each volume from all the others."""
        precision = self._precision(np.arange(len(self.covariance)))
        return np.eye(len(precision)) - precision / np.diag(precision)[:, None]

    def from_some(self, target: int, known: np.ndarray) -> np.ndarray:
        """Return the weights (k,) that predict one volume from k `known` ones."""
        precision = self._precision(np.r_[target, known])
        return -precision[0, 1:] / precision[0, 0]

    def _precision(self, rows: np.ndarray) -> np.ndarray:
        return precision_with_free_mean(self.covariance[np.ix_(rows, rows)])
