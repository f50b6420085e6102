"""The first step: a mixture's posterior mean, with degree 2 predicting the others."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.reconst.estimators.joint.em import learn_mixture
from dipy_antipodal.reconst.estimators.joint.layout import Layout, Rows, sum_of_squares
from dipy_antipodal.reconst.estimators.joint.mixture import Posterior
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior, Mixture
from dipy_antipodal.reconst.estimators.joint.products import DEGREE, on_grid, part

LEAST_MEAN = 0.05
"""The floor of a mean signal that is to be a divisor, or to have a logarithm."""

_ROUGH_CLASSES, _FINE_CLASSES = 4, 10
_PREDICTED = (4, 6, 8)
_N_LOW, _N_PREDICTED = DEGREE[2].stop, DEGREE[8].stop
# The RMS of degree 2 over the mean is sqrt(5) for a spike, and 1 for a single fibre
# at a very high b. Above this it is an artefact, whose powers would blow up.
_MOST_ANISOTROPY = 1.2
_EXPONENTIAL = np.array([1 / 2, 1 / 6, 1 / 24])  # the series that the weights start at


class VoxelFit(NamedTuple):
    """The fit of some voxels, each from its own measurements."""

    coeffs: np.ndarray  # (shells, K, voxels)
    classes: np.ndarray  # (classes, voxels), probabilities
    noise: np.ndarray  # (voxels,), the variance that the classes expect
    misfit: np.ndarray  # (shells, voxels), the mean square residual

    def take(self, voxels: np.ndarray) -> "VoxelFit":
        """Return some of the voxels."""
        return VoxelFit(*(array.take(voxels, axis=-1) for array in self))


class FirstFitter:
    """Makes the first fit, for one layout and one prior."""

    def __init__(self, layout: Layout, prior: JointPrior, dtype: np.dtype) -> None:
        self.layout, self._powers = layout, prior.powers.astype(dtype)
        self._rough = Posterior(layout, prior.rough, dtype)
        self.posterior = Posterior(layout, prior.fine, dtype)
        self._counts = np.maximum(layout.counts, 1).astype(dtype)[:, None]

    def __call__(self, data: np.ndarray) -> VoxelFit:
        """Fit data (volumes, voxels)."""
        layout, rows = self.layout, self.layout.reduce(data)
        low = self._rough.mean(rows, _N_LOW)[0]
        expected = predict_high_degrees(layout, low, self._powers)
        left = Rows(rows.values - layout.evaluate(expected), rows.spare)
        coeffs, classes = self.posterior.mean(left)
        coeffs[:, :_N_PREDICTED] += expected
        residual = rows.values - layout.evaluate(coeffs)
        misfit = rows.spare + [sum_of_squares(residual[at]) for at in layout.rows]
        noise = self.posterior.noise @ classes
        return VoxelFit(coeffs, classes, noise, misfit / self._counts)


def predict_high_degrees(
    layout: Layout, low: np.ndarray, powers: np.ndarray
) -> np.ndarray:
    """Predict degrees 4, 6 and 8 from degrees 0 and 2, `low` (shells, 6, voxels).

    The signal is close to the exponential of a quadratic. So with m its mean and a its
    degree 2 over m, degree 2p is close to a multiple of that of m a^p. `powers`
    (shells, 3) holds the multiples. Returns (shells, 45, voxels).
    """
    high = np.zeros((len(low), _N_PREDICTED, low.shape[2]), low.dtype)
    for shell in layout.weighted:
        second = low[shell, DEGREE[2]]
        least = np.sqrt(sum_of_squares(second)) / _MOST_ANISOTROPY + LEAST_MEAN
        product = on_grid(second, 2)
        ratio = product / np.maximum(low[shell, 0], least)
        for degree, weight in zip(_PREDICTED, powers[shell], strict=True):
            product *= ratio
            np.multiply(part(product, degree), weight, out=high[shell, DEGREE[degree]])
    return high


def learn_first_fit(layout: Layout, rows: Rows) -> tuple[Mixture, np.ndarray, Mixture]:
    """Learn a prior's `rough`, `powers` and `fine` from some voxels."""
    dtype = rows.values.dtype
    rough = learn_mixture(layout, rows, _ROUGH_CLASSES)
    low, classes = Posterior(layout, rough, dtype).mean(rows, _N_LOW)
    powers = _learn_powers(layout, rows, low, rough.noise @ classes)
    expected = predict_high_degrees(layout, low, powers.astype(dtype))
    left = Rows(rows.values - layout.evaluate(expected), rows.spare)
    return rough, powers, learn_mixture(layout, left, _FINE_CLASSES)


def _learn_powers(
    layout: Layout, rows: Rows, low: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Find the multiples by least squares on what degrees 0 and 2 leave over."""
    powers = np.ones((len(low), len(_PREDICTED)), np.float32)
    high = predict_high_degrees(layout, low, powers)
    left = rows.values - layout.evaluate(low)
    deviation = np.sqrt(noise + noise.mean())
    for shell in layout.weighted:
        at = layout.rows[shell]
        terms = [
            layout.basis[at, DEGREE[d]] @ high[shell, DEGREE[d]] for d in _PREDICTED
        ]
        design = (np.array(terms) / deviation).reshape(len(terms), -1)
        # As if each multiple had a prior of variance 1/4 about the series.
        gram = design @ design.T + 4 * np.eye(len(terms))
        moment = design @ (left[at] / deviation).ravel() + 4 * _EXPONENTIAL
        powers[shell] = np.linalg.solve(gram, moment)
    return powers
