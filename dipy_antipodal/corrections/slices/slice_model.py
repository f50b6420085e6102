"""Tell the good volumes of each slice from the bad, within one group of volumes.

The logarithm of a slice's mean signal has a prior. Degree 0 is free. Higher degrees are
Gaussian, with a variance that falls with the degree and a scale that differs between
slices. Each volume also fluctuates by itself.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import ceil, lgamma
from typing import NamedTuple

import numpy as np

from dipy_antipodal.estimators.auto import uncorrelated_patterns

# What is learnt is searched on grids.
_SCALES = np.geomspace(0.01, 2, 12) ** 2  # the variance of the part of degree 2
_DECAYS = (0.01, 0.05, 0.2, 0.5)  # from each degree's variance to the next one's
_FLUCTUATIONS = 0.01 * 1.25 ** np.arange(11)  # standard deviations, from 1% to 9%
_HIGHEST_DEGREE = 8

LEAST_SCORE = 4.0
"""A bad slice is at least this many standard deviations from its prediction."""
LEAST_CHANGE = 0.1
"""It also differs from it by this much, in the logarithm of the signal."""

# The share of a slice's volumes that are bad has a beta distribution with these
# parameters: most slices have none, but one that has some may well have more.
_BAD_SHARE = (0.3, 2.0)
# The log density of a bad value. Motion darkens a slice, and little brightens one.
_DARK, _BRIGHT = 0.0, -2.5
_CAUTION = 2.0  # taken from both where strong anisotropy could pass for damage
_HOPELESS = 25  # the search ends this far below its best log probability
_SLICES_TO_LEARN_FROM = 32
_SLICES_TO_SHARE = 6  # fewer do not show what they have in common
_SCALE_COST = 0.7  # once that is taken out, much anisotropy is unlikely
_NEAR_SLICES = 2  # on each side
_BLANK = 0.05  # of the signal in the slices nearby


class SliceMeans(NamedTuple):
    """The means of one group of volumes: a shell, or the b0s."""

    log_signal: np.ndarray  # (slices, n), relative to each slice's own mean
    variance: np.ndarray  # (slices,), that averaging over so few voxels leaves in it
    level: np.ndarray  # (slices, n), the plain mean in the data's units
    n_voxels: np.ndarray  # (slices,)


class _Prediction(NamedTuple):
    """Each volume of a slice, predicted from the kept ones other than itself."""

    residual: np.ndarray  # (n,), the logarithm of measured over predicted
    deviation: np.ndarray  # (n,), the residual's standard deviation
    log_likelihood: float  # of the kept volumes


def direction_covariance(directions: np.ndarray, decay: float) -> np.ndarray:
    """Return the covariance (n, n) of a smooth function, with 1 for its degree 2."""
    spectrum = np.zeros(_HIGHEST_DEGREE + 1)
    spectrum[2::2] = decay ** np.arange(_HIGHEST_DEGREE // 2)
    return np.polynomial.legendre.legval(directions @ directions.T, spectrum)


class _Patterns:
    """The patterns over a group's volumes in which the prior is uncorrelated.

    `directions` (n, 3) are zero for b0s, whose signal has no direction.
    """

    def __init__(self, directions: np.ndarray) -> None:
        # Most slices keep the same volumes.
        self.covariance = lru_cache(len(_DECAYS))(
            partial(direction_covariance, directions)
        )
        self.of = lru_cache(2 * len(_DECAYS))(self._decompose)

    def _decompose(self, decay: float, kept: bytes) -> tuple[np.ndarray, np.ndarray]:
        return uncorrelated_patterns(self.covariance(decay), np.frombuffer(kept, bool))


@dataclass(frozen=True)
class _SlicePrior:
    """The prior of one group of volumes. The defaults are where learning starts."""

    patterns: _Patterns
    scale_cost: float  # how much less likely each scale is than the last, as a log
    decay: float = 0.2
    fluctuation: float = 0.02

    def predict(
        self, values: np.ndarray, noise: float, kept: np.ndarray
    ) -> _Prediction:
        """Predict a slice's `values` (n,), which have a further variance of `noise`.

        The slice gets the scale that best suits its `kept` (n,) volumes.
        """
        white = self.fluctuation**2 + noise
        variances, patterns = self.patterns.of(self.decay, kept.tobytes())
        parts = values[kept] @ patterns
        likelihoods = self._log_likelihoods(parts, variances, np.array(white))
        scale = _SCALES[likelihoods.argmax()]
        precision = (patterns / (scale * variances + white)) @ patterns.T
        residual = np.empty(len(values))
        variance = np.empty(len(values))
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
        return _Prediction(residual, np.sqrt(variance), float(likelihood))

    def learn(
        self, values: np.ndarray, noise: np.ndarray, kept: np.ndarray
    ) -> "_SlicePrior":
        """Return the prior that best explains the `kept` `values`, both (slices, n)."""
        total = np.zeros((len(_DECAYS), len(_FLUCTUATIONS)))
        for row, decay in zip(total, _DECAYS, strict=True):
            for slice_values, extra, at in zip(values, noise, kept, strict=True):
                variances, patterns = self.patterns.of(decay, at.tobytes())
                parts = slice_values[at] @ patterns
                white = _FLUCTUATIONS**2 + extra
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


def judge_group(
    means: SliceMeans, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return log residuals, their standard deviations and flags, all (slices, n).

    Each residual is against a prediction from the slice's other good volumes.
    """
    prior = _SlicePrior(_Patterns(directions), scale_cost=0)
    values = means.log_signal
    if len(values) >= _SLICES_TO_SHARE:
        values = values - _common_pattern(prior, means)
        prior = replace(prior, scale_cost=_SCALE_COST)
    prior = _learn(prior, values, means.variance)
    predictions = []
    for slice_values, noise in zip(values, means.variance, strict=True):
        _, prediction = _choose_kept(prior, slice_values, noise)
        predictions.append(prediction)
    residual = np.array([prediction.residual for prediction in predictions])
    deviation = np.array([prediction.deviation for prediction in predictions])
    bad = _stands_out(residual, deviation)
    residual -= _loss_of_majority(means.level, residual, bad)[:, None]
    return residual, deviation, _stands_out(residual, deviation)


def _learn(prior: _SlicePrior, values: np.ndarray, noise: np.ndarray) -> _SlicePrior:
    """Learn from an even choice of slices, without the volumes that seem bad."""
    step = ceil(len(values) / _SLICES_TO_LEARN_FROM)
    values, noise = values[::step], noise[::step]
    kept = []
    for slice_values, slice_noise in zip(values, noise, strict=True):
        good, _ = _choose_kept(prior, slice_values, slice_noise)
        kept.append(good)
    return prior.learn(values, noise, np.array(kept))


def _stands_out(residual: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    return np.abs(residual) > np.maximum(LEAST_SCORE * deviation, LEAST_CHANGE)


def _common_pattern(prior: _SlicePrior, means: SliceMeans) -> np.ndarray:
    """Return the dependence on direction (n,) that the slices share.

    Where fibres run one way throughout, as in a phantom, that is nearly all of it.
    A volume that is bad in most slices is replaced by its prediction.
    """
    # Upper quartiles, since damage darkens.
    levels = np.quantile(means.log_signal, 0.75, axis=1, keepdims=True)
    common = np.quantile(means.log_signal - levels, 0.75, axis=0)
    noise = float(np.median(means.variance)) / len(levels)
    kept, prediction = _choose_kept(prior, common, noise)
    return common - np.where(kept, 0, prediction.residual)


def _choose_kept(
    prior: _SlicePrior, values: np.ndarray, noise: float
) -> tuple[np.ndarray, _Prediction]:
    """Find the likeliest set of good volumes (n,) in one slice, and what it predicts.

    Several bad volumes hide each other, since together they pass for anisotropy. So
    suspects are dropped one by one, even while that does not yet pay, and the best
    set on the way is taken: once with the darkest first, once with the worst
    predicted.
    """
    everything = np.ones(len(values), bool)
    first = prior.predict(values, noise, everything)
    best = (everything, first)
    best_fit = _log_probability(prior, first, everything)
    seen: dict[bytes, _Prediction] = {}  # the two ways often take the same steps
    for darkest_first in (True, False):
        kept, prediction = everything, first
        while kept.sum() > 1:
            if darkest_first:
                upper_quartile = np.sort(values[kept])[3 * kept.sum() // 4]
                size = upper_quartile - values
                score = size
            else:
                size = np.abs(prediction.residual)
                score = size / prediction.deviation
            if size[kept].max() < LEAST_CHANGE:
                break
            kept = kept.copy()
            kept[np.argmax(np.where(kept, score, -np.inf))] = False
            key = kept.tobytes()
            if key not in seen:
                seen[key] = prior.predict(values, noise, kept)
            prediction = seen[key]
            fit = _log_probability(prior, prediction, kept)
            if fit > best_fit:
                best = (kept, prediction)
                best_fit = fit
            elif fit < best_fit - _HOPELESS:
                break
    return best


def _log_probability(
    prior: _SlicePrior, prediction: _Prediction, kept: np.ndarray
) -> float:
    """Weigh the account that the `kept` volumes are good and the others are bad."""
    bad = prediction.residual[~kept]
    share = lgamma(len(bad) + _BAD_SHARE[0]) + lgamma(kept.sum() + _BAD_SHARE[1])
    densities = np.where(bad < 0, _DARK, _BRIGHT)
    if not prior.scale_cost:
        densities -= _CAUTION
    return prediction.log_likelihood + share + densities.sum()


def _loss_of_majority(
    level: np.ndarray, residual: np.ndarray, bad: np.ndarray
) -> np.ndarray:
    """Return by how much, in the logarithm, each slice's unflagged volumes are dark.

    When nearly all volumes of a slice are darkened alike, it is the few sound ones
    that stand out, as too bright. Only the slices nearby can tell which are right.
    """
    usual = np.sum(level * ~bad, axis=1) / np.maximum(np.sum(~bad, axis=1), 1)
    bright = bad & (residual > 0)
    bright &= bright.mean(axis=0) <= 0.5  # not those of a bright volume
    loss = np.zeros(len(level))
    for i, own in enumerate(usual):
        before = usual[max(i - _NEAR_SLICES, 0) : i]
        after = usual[i + 1 : i + 1 + _NEAR_SLICES]
        nearby = min((side.max() for side in (before, after) if len(side)), default=0)
        if bright[i].any():
            excess = np.median(residual[i, bright[i]])
            loss[i] = excess if nearby > own * np.exp(excess / 2) else 0
        elif own < _BLANK * nearby:
            loss[i] = -np.log(_BLANK)
    return loss


def precision_with_free_mean(covariance: np.ndarray) -> np.ndarray:
    """Invert the covariance (n, n) of volumes whose mean may be anything."""
    inverse = np.linalg.inv(covariance)
    sums = inverse.sum(axis=0)
    return inverse - np.outer(sums, sums) / sums.sum()
