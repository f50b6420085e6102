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
