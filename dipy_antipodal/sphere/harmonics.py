"""Even spherical harmonics: indexing, the real bases, and how well directions fit them.

All work is done in one orthonormal real basis, ``tournier07``. The others are
signed, scaled permutations of it, applied at the edge.
"""

from numbers import Integral
from typing import NamedTuple

import numpy as np

from dipy_antipodal.messages import AntipodalError, check_choice

REAL_BASES = ("descoteaux07_legacy", "descoteaux07", "tournier07", "tournier07_legacy")
DEFAULT_BASIS = "descoteaux07_legacy"
WORKING_BASIS = "tournier07"
MAX_ORDER = 60
BASIS_SCALE = np.sqrt(4 * np.pi)
"""Times the orthonormal harmonics, so that degree 0 is the mean signal."""


def check_order(order: object) -> int:
    """Return `order` as an int, if it is an even number from 0 to `MAX_ORDER`."""
    if isinstance(order, bool) or not isinstance(order, Integral) or int(order) < 0:
        raise AntipodalError(
            f"sh_order_max must be an even integer (0, 2, 4, ...); got {order!r}."
        )
    value = int(order)
    if value > MAX_ORDER:
        raise AntipodalError(
            f"sh_order_max {value} is too large; use an even order up to {MAX_ORDER}."
        )
    if value % 2:
        raise AntipodalError(
            f"sh_order_max must be even; got {value}. Use {value - 1} or {value + 1} "
            f"(the paper's band-limit L = {value} is sh_order_max {value - 1})."
        )
    return value


def n_coefficients(order: int) -> int:
    """Count the even harmonics up to `order`."""
    return (order + 1) * (order + 2) // 2


def highest_order(count: int) -> int:
    """Return the highest even order with at most `count` (>= 1) coefficients."""
    order = 0
    while n_coefficients(order + 2) <= count:
        order += 2
    return order


def indices(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return l and m of each coefficient, both (K,): even l, then m = -l..l."""
    degrees = range(0, order + 1, 2)
    return (
        np.concatenate([np.full(2 * ell + 1, ell) for ell in degrees]),
        np.concatenate([np.arange(-ell, ell + 1) for ell in degrees]),
    )


def degree_slices(order: int) -> list[slice]:
    """Return where degrees 0, 2, ... `order` lie among the coefficients."""
    stops = [n_coefficients(degree) for degree in range(0, order + 1, 2)]
    return [slice(a, b) for a, b in zip([0, *stops], stops, strict=False)]


def by_degree(coeffs: np.ndarray) -> list[np.ndarray]:
    """Cut coefficients (K, voxels) into those of each degree."""
    return [coeffs[at] for at in degree_slices(highest_order(len(coeffs)))]


def opposite_m(order: int) -> np.ndarray:
    """Return the position of (l, -m) for each (l, m), shape (K,)."""
    _, m = indices(order)
    return np.arange(len(m)) - 2 * m


def legendre(order: int, m: int, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
    """Return Y_l^m(theta, 0) for l = m..order and m >= 0, shape (n, order - m + 1).

    This is the usual normalised recurrence. scipy.special has the same values,
    but importing it would add a quarter to the time of a whole-brain fit.
    """
    values = np.zeros((order - m + 2, len(cos)))
    k = np.arange(1, m + 1)
    scale = np.sqrt(np.prod((2 * k + 1) / (2 * k)) / (4 * np.pi))
    values[1] = scale * (-sin) ** m
    previous = np.inf
    for row, ell in enumerate(range(m + 1, order + 1), start=2):
        step = np.sqrt((4 * ell**2 - 1) / (ell**2 - m**2))
        values[row] = step * (cos * values[row - 1] - values[row - 2] / previous)
        previous = step
    return values[1:].T


def basis_matrix(
    order: int, directions: np.ndarray, sh_basis: str = WORKING_BASIS
) -> np.ndarray:
    """Evaluate a real basis at unit vectors (n, 3), giving shape (n, K)."""
    x, y, z = directions.T
    sin = np.hypot(x, y)
    longitude = np.arctan2(y, x)
    _, ms = indices(order)
    matrix = np.empty((len(directions), len(ms)))
    for m in range(order + 1):
        even = legendre(order, m, z, sin)[:, m % 2 :: 2]
        if m == 0:
            matrix[:, ms == 0] = even
        else:
            matrix[:, ms == m] = np.sqrt(2) * even * np.cos(m * longitude)[:, None]
            matrix[:, ms == -m] = np.sqrt(2) * even * np.sin(m * longitude)[:, None]
    source, scale = _relation(order, sh_basis)
    return matrix[:, source] * scale


def _relation(order: int, sh_basis: str) -> tuple[np.ndarray, np.ndarray]:
    """Express function j of `sh_basis` as ``scale[j] * working[source[j]]``."""
    check_choice("sh_basis", sh_basis, REAL_BASES)
    _, m = indices(order)
    swapped = sh_basis.startswith("descoteaux07")
    source = opposite_m(order) if swapped else np.arange(len(m))
    scale = np.ones(len(m))
    if sh_basis == "descoteaux07":
        scale[(m < 0) & (m % 2 == 1)] = -1
    elif sh_basis == "tournier07_legacy":
        scale[m != 0] = np.sqrt(0.5)
    return source, scale


def to_basis(coeffs: np.ndarray, sh_basis: str) -> np.ndarray:
    """Convert working coefficients (..., K) to `sh_basis`."""
    source, scale = _relation(highest_order(coeffs.shape[-1]), sh_basis)
    return coeffs[..., source] / scale


def from_basis(coeffs: np.ndarray, sh_basis: str) -> np.ndarray:
    """Convert coefficients (..., K) in `sh_basis` to the working basis."""
    source, scale = _relation(highest_order(coeffs.shape[-1]), sh_basis)
    return (coeffs * scale)[..., source]  # the permutation is its own inverse


def power_weights(order: int, sh_basis: str) -> np.ndarray:
    """Return the squared norm of each function of `sh_basis`, shape (K,)."""
    return _relation(order, sh_basis)[1] ** 2


def quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return directions (n, 3) and weights (n,) that average over the sphere.

    The average is exact for the product of two even functions up to `order`.
    """
    # Gauss-Legendre in z, of which even integrands need one half.
    nodes, weights = np.polynomial.legendre.leggauss(order + 2)
    z = nodes[nodes > 0]
    weights = weights[nodes > 0]
    count = 2 * order + 1
    longitudes = np.tile(2 * np.pi * np.arange(count) / count, len(z))
    directions = unit_vectors(np.repeat(np.arccos(z), count), longitudes)
    return directions, np.repeat(weights, count) / count


def rotation_matrix(order: int, rotation: np.ndarray) -> np.ndarray:
    """Return D (K, K), which turns working coefficients of f(u) into f(R u)'s."""
    grid, weights = quadrature(order)
    area = 4 * np.pi * weights
    before = basis_matrix(order, grid).T * area
    after = basis_matrix(order, grid @ rotation.T)
    matrix = np.zeros((len(before), len(before)))
    for degree in degree_slices(order):  # a rotation mixes no two degrees
        matrix[degree, degree] = before[degree] @ after[:, degree]
    return matrix


def unit_vectors(colatitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Convert angles in radians, both (n,), to unit vectors (n, 3)."""
    sin = np.sin(colatitude)
    return np.column_stack(
        [sin * np.cos(longitude), sin * np.sin(longitude), np.cos(colatitude)]
    )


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


def axes_of(directions: np.ndarray) -> np.ndarray:
    """Return three orthogonal axes, as rows, that are fixed to the directions."""
    pole = directions[0]
    across = directions - np.outer(directions @ pole, pole)
    lengths = np.linalg.norm(across, axis=1)
    if lengths.max() < 1e-6:  # one direction, about which the fit is symmetric
        return np.linalg.svd(pole[None])[2][::-1]
    # Not simply the longest, which a symmetric table has several of.
    first = int(np.argmax(lengths > 0.43 * lengths.max()))
    x = across[first] / lengths[first]
    return np.array([x, np.cross(pole, x), pole])


def axes_of_lines(directions: np.ndarray) -> np.ndarray:
    """Return `axes_of`, with signs that do not depend on those of the directions.

    They are also mirrored along with the directions, which `axes_of` are not.
    """
    axes = axes_of(directions)
    along = directions @ axes.T
    # Either sign would do. This one leaves the generated ring tables their `axes_of`.
    sign = 1 if len(directions) >= n_coefficients(8) else -1
    for axis in (0, 1):
        # A product of two coordinates is the same for a direction and its opposite.
        products = sign * along[:, axis] * along[:, 2]
        sizes = np.abs(products)
        if products[np.argmax(sizes > 0.43 * sizes.max())] < 0:
            axes[axis] *= -1
    return axes
