"""Tell the good volumes of each slice from the bad, within one group of volumes."""

from dataclasses import replace
from math import lgamma

import numpy as np

from dipy_antipodal.quality.slice_means import SliceMeans
from dipy_antipodal.quality.slice_prior import Patterns, Prediction, SlicePrior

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


def judge_group(
    means: SliceMeans, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return log residuals, their standard deviations and flags, all (slices, n).

    Each residual is against a prediction from the slice's other good volumes.
    """
    prior, values = SlicePrior(Patterns(directions), 0), means.log_signal
    if len(values) >= _SLICES_TO_SHARE:
        values = values - _common_pattern(prior, means)
        prior = replace(prior, scale_cost=_SCALE_COST)
    prior = _learn(prior, values, means.variance)
    slices = zip(values, means.variance, strict=True)
    predictions = [_choose_kept(prior, *one)[1] for one in slices]
    residual = np.array([prediction.residual for prediction in predictions])
    deviation = np.array([prediction.deviation for prediction in predictions])
    bad = _stands_out(residual, deviation)
    residual -= _loss_of_majority(means.level, residual, bad)[:, None]
    return residual, deviation, _stands_out(residual, deviation)


def _learn(prior: SlicePrior, values: np.ndarray, noise: np.ndarray) -> SlicePrior:
    """Learn from an even choice of slices, without the volumes that seem bad."""
    step = -(-len(values) // _SLICES_TO_LEARN_FROM)
    values, noise = values[::step], noise[::step]
    kept = [_choose_kept(prior, *one)[0] for one in zip(values, noise, strict=True)]
    return prior.learn(values, noise, np.array(kept))


def _stands_out(residual: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    return np.abs(residual) > np.maximum(LEAST_SCORE * deviation, LEAST_CHANGE)


def _common_pattern(prior: SlicePrior, means: SliceMeans) -> np.ndarray:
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
    prior: SlicePrior, values: np.ndarray, noise: float
) -> tuple[np.ndarray, Prediction]:
    """Find the likeliest set of good volumes (n,) in one slice, and what it predicts.

    Several bad volumes hide each other, since together they pass for anisotropy. So
    suspects are dropped one by one, even while that does not yet pay, and the best
    set on the way is taken: once with the darkest first, once with the worst
    predicted.
    """
    everything = np.ones(len(values), bool)
    first = prior.predict(values, noise, everything)
    best, best_fit = (everything, first), _log_probability(prior, first, everything)
    seen: dict[bytes, Prediction] = {}  # the two ways often take the same steps
    for darkest_first in (True, False):
        kept, prediction = everything, first
        while kept.sum() > 1:
            if darkest_first:
                size = score = np.sort(values[kept])[3 * kept.sum() // 4] - values
            else:
                size = np.abs(prediction.residual)
                score = size / prediction.deviation
            if size[kept].max() < LEAST_CHANGE:
                break
            kept = kept.copy()
            kept[np.argmax(np.where(kept, score, -np.inf))] = False
            if (key := kept.tobytes()) not in seen:
                seen[key] = prior.predict(values, noise, kept)
            prediction = seen[key]
            fit = _log_probability(prior, prediction, kept)
            if fit > best_fit:
                best, best_fit = (kept, prediction), fit
            elif fit < best_fit - _HOPELESS:
                break
    return best


def _log_probability(
    prior: SlicePrior, prediction: Prediction, kept: np.ndarray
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
        sides = usual[max(i - _NEAR_SLICES, 0) : i], usual[i + 1 :][:_NEAR_SLICES]
        nearby = min((side.max() for side in sides if len(side)), default=0)
        if bright[i].any():
            excess = np.median(residual[i, bright[i]])
            loss[i] = excess if nearby > own * np.exp(excess / 2) else 0
        elif own < _BLANK * nearby:
            loss[i] = -np.log(_BLANK)
    return loss
