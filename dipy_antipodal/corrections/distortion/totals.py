"""What two opposed images have in common, whatever the field.

Distortion moves signal only within a column, so each column keeps its total. A field
can be found that makes almost any two images alike, but it cannot change these totals.
Images are (k, a, b, n), with the columns along the last axis.
"""

import numpy as np

from dipy_antipodal.corrections.distortion.rigid import details_of, likeness_of
from dipy_antipodal.corrections.distortion.shift_solver import Pair

_POWERS = (0.6, 1.6)
_SAME_POWER = 0.04
_FULL_COLUMN = 0.25  # of the fullest
# In millimetres, for an adult.
_GAIN_BLUR = 1.0
_DETAIL = 2.5
_LEAST_TOTAL = 10  # of bright tissue. An emptier column's gain is mostly noise.


def _totals(pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    is_seen = np.isfinite(pair.reverse)
    return pair.forward.sum(3, where=is_seen), pair.reverse.sum(3, where=is_seen)


def contrast_power(pair: Pair) -> tuple[float, float]:
    """Return the power and the factor that make the first reverse image like its own.

    Another echo time changes how bright fluid is, which would pass for distortion.
    """
    from scipy.optimize import minimize_scalar

    target = _totals(pair)[0][0]
    is_full = target > _FULL_COLUMN * target.max()
    target = target[is_full]
    columns = np.maximum(np.nan_to_num(pair.reverse[0][is_full]), 0)

    def totals_at(power: float) -> np.ndarray:
        return np.sum(columns ** np.float32(power), axis=1) + 1e-6

    def misfit(power: float) -> float:
        errors = np.log(totals_at(power) / target)
        return float(np.abs(errors - np.median(errors)).mean())

    power = minimize_scalar(misfit, bounds=_POWERS, options={"xatol": 0.01}).x
    if abs(power - 1) < _SAME_POWER:
        return 1.0, 1.0
    return float(power), float(np.median(target / totals_at(power)))


def with_same_totals(pair: Pair, spacing: np.ndarray) -> Pair:
    """Scale each reverse column to the forward one's total."""
    from scipy.ndimage import gaussian_filter

    blur = (0, *_GAIN_BLUR / spacing[:2])
    one, other = (
        np.maximum(gaussian_filter(totals, blur), 0) + _LEAST_TOTAL / spacing[2]
        for totals in _totals(pair)
    )
    return pair._replace(reverse=pair.reverse * (one / other)[..., None])


def likeness_of_totals(pair: Pair, spacing: np.ndarray) -> float:
    """Return the correlation of the fine details in the first images' totals."""
    from scipy.ndimage import binary_erosion

    one, other = (totals[0] for totals in _totals(pair))
    blur = _DETAIL / spacing[:2]
    # Any two heads have an outline in common.
    depth = int(np.ceil(3 * blur.min()))
    inner = binary_erosion(one > _FULL_COLUMN * one.max(), None, depth, border_value=1)
    return likeness_of(details_of(one, blur), details_of(other, blur), inner)
