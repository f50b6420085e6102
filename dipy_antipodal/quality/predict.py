"""Predict a voxel's lost measurements from its other ones."""

from functools import lru_cache

import numpy as np

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.quality.slice_prior import decompose
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.estimator import JointEstimator
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.estimators.learning import components
from dipy_antipodal.reconst.prior import SignalPrior

_KEPT_ESTIMATORS = 16  # each is quick to build, but too large to keep for every slice


class MeanPredictor:
    """Takes the mean of the kept volumes: for b0s, and for shells without a prior.

    `volumes` (n,) are positions in the scan, and `is_lost` (n,) marks some of them.
    Without a `noise` level, each voxel's own spread stands in for it.
    """

    def __init__(
        self, volumes: np.ndarray, is_lost: np.ndarray, noise: float | None = None
    ) -> None:
        self.kept, self.lost = volumes[~is_lost], volumes[is_lost]
        self._noise = noise

    def __call__(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of the lost values, given `kept` (k, voxels).

        The mean is (lost, voxels), and the variance broadcasts to that.
        """
        variance = np.square(self._noise) if self._noise else kept.var(axis=0)
        means = np.tile(kept.mean(axis=0), (len(self.lost), 1))
        return means, variance * (1 + 1 / len(kept))


@lru_cache(maxsize=1)
def _covariance(design: Design, prior: SignalPrior) -> np.ndarray:
    """Return the signal's covariance (n, n) at a scale of 1, over that of the noise."""
    patterns, signal = components(design, prior.decay)
    return patterns * signal @ patterns.T * prior.variance / prior.noise**2


class PriorPredictor(MeanPredictor):
    """Takes the posterior mean under a `SignalPrior`, given only the kept volumes."""

    def __init__(
        self, design: Design, prior: SignalPrior, is_lost: np.ndarray, dtype: np.dtype
    ) -> None:
        super().__init__(design.shell.volumes, is_lost)
        covariance = _covariance(design, prior)
        variances, patterns = decompose(covariance, ~is_lost)
        # What is predicted is each lost value less the mean of the kept ones.
        targets = np.eye(len(is_lost))[is_lost] - ~is_lost / len(self.kept)
        synthesis = targets @ covariance[:, ~is_lost] @ patterns
        scales = np.array(prior.scales)[:, None]
        total = 1 + scales * variances
        unexplained = scales * np.sum(targets @ covariance * targets, axis=1)
        unexplained += 1 + 1 / len(self.kept) - scales**2 / total @ synthesis.T**2
        odds = np.log(prior.weights) - 0.5 * np.log(total).sum(axis=1)

        self._analysis = (patterns.T / prior.noise).astype(dtype)
        self._evidence = (-0.5 / total).astype(dtype)
        self._odds = odds[:, None].astype(dtype)
        self._gains = (scales / total).T.astype(dtype)
        self._synthesis = (synthesis * prior.noise).astype(dtype)
        self._variances = (np.maximum(unexplained.T, 1) * prior.noise**2).astype(dtype)

    def __call__(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of the lost values, both (lost, voxels)."""
        parts = self._analysis @ kept
        posterior = self._evidence @ parts**2 + self._odds
        posterior = np.exp(np.maximum(posterior - posterior.max(axis=0), -30))
        posterior /= posterior.sum(axis=0)
        parts *= self._gains @ posterior
        mean = kept.mean(axis=0) + self._synthesis @ parts
        return mean, self._variances @ posterior


class JointPredictors:
    """Makes predictors under a `JointPrior`, which draw on all shells of a `table`."""

    def __init__(self, table: Table, prior: JointPrior) -> None:
        self.layout, self.prior = Layout.of(table, prior.order, prior.shells), prior
        self.estimator = lru_cache(_KEPT_ESTIMATORS)(self._estimator)

    def _estimator(self, lost: tuple[int, ...]) -> JointEstimator:
        layout = self.layout.without(np.array(lost))
        return JointEstimator(layout, self.prior, np.dtype(np.float32))


class JointPredictor(MeanPredictor):
    """Takes the joint estimator's fit of the kept volumes. It gives no variance."""

    def __init__(self, family: JointPredictors, is_lost: np.ndarray) -> None:
        super().__init__(family.layout.volumes, is_lost[family.layout.volumes])
        self._family, self._n_volumes = family, len(is_lost)
        self._harmonics = [g.basis[is_lost[g.volumes]] for g in family.layout.groups]

    def __call__(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lost values (lost, voxels), and zero."""
        family, unit = self._family, self._family.prior.unit
        data = np.zeros((self._n_volumes, kept.shape[1]), np.float32)
        data[self.kept] = kept / unit
        values = family.estimator(tuple(self.lost)).predict(data, self._harmonics)
        return values * unit, np.zeros(())
