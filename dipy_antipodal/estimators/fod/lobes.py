"""Keep the ODF of a denoised signal from ringing, and spare its faint fibres.

A true ODF that is cut off at order 8 dips below zero, and rings around each fibre. The
dips keep close fibres apart, but a ring would pass for a fibre. So the solver's last
stage holds each amplitude between limits that follow from the ODF as it then stands,
and sharpens an ODF that is sharp already.
"""

from collections.abc import Callable

import numpy as np

from dipy_antipodal.scan.response import FOD_ORDER
from dipy_antipodal.sphere.harmonics import indices

SLACK = 0.15
"""How far below zero an amplitude may go, over the ODF's mean."""

# As shares of the ODF's peak.
_DEEPEST = 0.018  # the tighter limit on the dips of a blunt ODF
_LOWEST_LOBE = 0.18  # a lower lobe may be a ring, and is held under the ceiling
_CEILING = 0.08
_FAINT = 0.12

_STEEPNESS = 20  # no limit switches on with a jump, so like signals give like ODFs
_LOBE_POINTS = 13  # the directions that count as one lobe, within about 16 degrees

# A ring lies between troughs, so a blur cancels it. A faint fibre outlasts the blur.
_BLUR = np.radians(16)  # a standard deviation
_LEAST_BLURRED = 0.8  # of the ODF's mean

# In a sharp ODF, a cost on faint directions gathers their density into the fibres. In
# a blunt one they hold real anatomy, such as a fan.
_SHARP = 7  # the peak over the mean
_FAINT_COST = 0.07


class LobeLimits:
    """Finds what the last stage of the solver allows, for each voxel.

    Parameters
    ----------
    directions : ndarray, shape (n, 3)
        Where the ODF is constrained, in any frame.
    to_amplitudes : ndarray, shape (n, 45)
        Evaluates an ODF there, without the slack.
    """

    def __init__(self, directions: np.ndarray, to_amplitudes: np.ndarray) -> None:
        closeness = np.abs(directions @ directions.T).round(9)
        self._nearest = np.argsort(-closeness, axis=0, kind="stable")[:_LOBE_POINTS]
        degree = indices(FOD_ORDER)[0]
        blur = np.exp(-degree * (degree + 1) * _BLUR**2 / 2)
        blur[0] -= _LEAST_BLURRED
        self._to_blurred_excess = (to_amplitudes * blur).astype(np.float32)

    def projection(
        self, w: np.ndarray, odf: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that takes ADMM's w to what is allowed.

        `odf` (matrices, 45, width) is the solution so far. Its `w` begins with the n
        amplitudes, to which the slack has been added, and ends with the densities.
        """
        count = self._nearest.shape[1]
        amplitudes = np.maximum(w[:, :count], 0)
        peak = amplitudes.max(axis=1, keepdims=True)
        mean = amplitudes.mean(axis=1, keepdims=True)

        floor = np.zeros_like(w)
        slack = mean * SLACK / (1 + SLACK)
        floor[:, :count] = np.maximum(slack - _DEEPEST * peak, 0)
        ceiling = np.full_like(w, np.inf)
        ceiling[:, :count] = self._ceiling(amplitudes, peak, odf)
        cost = np.zeros_like(w)
        cost[:, :count] = _faint_cost(amplitudes, peak, mean)

        def project(values: np.ndarray) -> np.ndarray:
            allowed = values - cost
            np.maximum(allowed, floor, out=allowed)
            return np.minimum(allowed, ceiling, out=allowed)

        return project

    def _ceiling(
        self, amplitudes: np.ndarray, peak: np.ndarray, odf: np.ndarray
    ) -> np.ndarray:
        """Return a ceiling that lifts over lobes that are high, or outlast the blur."""
        lobe = amplitudes.copy()
        for points in self._nearest[1:]:
            np.maximum(lobe, amplitudes[:, points], out=lobe)
        excess = np.maximum(lobe - _LOWEST_LOBE * peak, self._to_blurred_excess @ odf)
        return _CEILING * peak + _STEEPNESS * np.maximum(excess, 0)


def _faint_cost(
    amplitudes: np.ndarray, peak: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    shares = amplitudes / np.maximum(peak, np.finfo(peak.dtype).tiny)
    faintness = np.clip(_STEEPNESS * (_FAINT - shares), 0, 1)
    sharpness = np.maximum(peak - _SHARP * mean, 0)
    # With a mean of zero, the cost drives no density into the other tissues.
    faintness -= faintness.mean(axis=1, keepdims=True)
    return _FAINT_COST * sharpness * faintness
