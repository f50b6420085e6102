"""How much noise a set of directions lets into a fit."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.sphere.harmonics import basis_matrix


class Conditioning(NamedTuple):
    """Two measures of a design. Both are 1 at best, and infinite if it is singular."""

    noise_gain: float
    condition_number: float


def conditioning(order: int, directions: np.ndarray) -> Conditioning:
    """Judge unit vectors (n, 3) as a design for `order`.

    The noise gain is ``sqrt(trace((B^T B)^-1) n / (4 pi K))`` for the orthonormal
    basis matrix B (n, K): the fit's noise relative to an ideal design's.
    """
    basis = basis_matrix(order, directions)
    n, k = basis.shape
    singular = np.linalg.svd(basis, compute_uv=False)
    if n < k or singular[-1] < 1e-12 * singular[0]:
        return Conditioning(np.inf, np.inf)
    gain = np.sqrt(np.sum(singular**-2.0) * n / (4 * np.pi * k))
    return Conditioning(float(gain), float(singular[0] / singular[-1]))


def gain_after_loss(order: int, directions: np.ndarray) -> float:
    """Return the noise gain of unit vectors (n, 3) without the one most needed.

    It is infinite if the others cannot give `order`.
    """
    basis = basis_matrix(order, directions)
    n, k = basis.shape
    left, singular, _ = np.linalg.svd(basis, full_matrices=False)
    slack = 1 - np.sum(left**2, axis=1)  # one less each direction's leverage
    if n <= k or singular[-1] < 1e-12 * singular[0] or slack.min() < 1e-12:
        return np.inf
    # Sherman-Morrison: how much the trace rises when a row is removed.
    rise = np.sum((left / singular) ** 2, axis=1) / slack
    trace = np.sum(singular**-2.0) + rise.max()
    return float(np.sqrt(trace * (n - 1) / (4 * np.pi * k)))
