"""The costs that `make_free_tables.py` minimises, with their gradients."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize

from dipy_antipodal.sphere.harmonics import basis_matrix

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Takes unit vectors (n, 3), and returns a value and its gradient (n, 3)."""


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors (n, 3) to length 1."""
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def descend(cost: Cost, start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """Run L-BFGS on the sphere; return the cost and the unit vectors (n, 3)."""

    def on_sphere(flat: np.ndarray) -> tuple[float, np.ndarray]:
        vectors = flat.reshape(-1, 3)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        directions = vectors / lengths
        value, slope = cost(directions)
        slope -= directions * np.sum(slope * directions, axis=1, keepdims=True)
        return value, (slope / lengths).ravel()

    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-9, "gtol": 1e-7}
    run = minimize(
        on_sphere, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return run.fun, unit(run.x.reshape(-1, 3))


def repulsion(directions: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the mean Coulomb energy of a charge at both ends of each axis."""
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, 0)
    near, far = 1 / np.sqrt(2 - 2 * cosines), 1 / np.sqrt(2 + 2 * cosines)
    slope = (near * near * near - far * far * far) @ directions
    return (near.sum() + far.sum()) / len(cosines), 2 * slope / len(cosines)


def crowding(directions: np.ndarray, degrees: float) -> tuple[float, np.ndarray]:
    """Sum the squared relative shortfall of each pair that is closer than `degrees`."""
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, 0)
    allowed = 1 - np.cos(np.radians(degrees))
    shortfall = np.maximum(np.abs(cosines) - (1 - allowed), 0) / allowed
    slope = np.copysign(shortfall, cosines) @ directions
    return np.sum(shortfall**2), 4 * slope / allowed


@cache
def _polynomials(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Write the harmonics as polynomials in x, y and z, which are easy to derive.

    On the sphere, the monomials of degree `order` span the even harmonics up to it.
    Return their exponents (3, K), and the matrix (K, K) that gives the harmonics.
    """
    exponents = np.array(
        [(i, j, order - i - j) for i in range(order + 1) for j in range(order + 1 - i)]
    )
    points = unit(np.random.default_rng(0).normal(size=(6 * len(exponents), 3)))
    monomials = np.prod(points[:, None] ** exponents, axis=2)
    sizes = np.linalg.norm(monomials, axis=0)
    matrix = np.linalg.lstsq(monomials / sizes, basis_matrix(order, points), rcond=0)[0]
    return exponents.T, matrix / sizes[:, None]


class Gains:
    """The log noise gain of unit vectors (n, 3), whole and with each one lost."""

    def __init__(self, order: int, directions: np.ndarray) -> None:
        self._exponents, self._to_harmonics = _polynomials(order)
        self._powers = np.ones((3, order + 1, len(directions)))
        self._powers[:, 1:] = directions.T[:, None]
        np.cumprod(self._powers, axis=1, out=self._powers)
        self._factors = [self._powers[i, e] for i, e in enumerate(self._exponents)]
        x, y, z = self._factors
        basis = self._basis = (x * y * z).T @ self._to_harmonics
        count, size = basis.shape

        self._inverse = np.linalg.inv(basis.T @ basis)
        self._once = basis @ self._inverse
        self._twice = self._once @ self._inverse
        self._trace = np.trace(self._inverse)
        self.whole = 0.5 * np.log(self._trace * count / (4 * np.pi * size))
        self.lost = np.zeros(0)
        if count > size:
            # Sherman-Morrison: how much the trace rises when a row is removed.
            leverage = np.einsum("ij,ij->i", self._once, basis)
            self._slack = np.maximum(1 - leverage, 1e-12)
            self._rise = np.einsum("ij,ij->i", self._once, self._once) / self._slack
            traces = self._trace + self._rise
            self.lost = 0.5 * np.log(traces * (count - 1) / (4 * np.pi * size))

    def slope(self, whole_weight: float, lost_weights: np.ndarray) -> np.ndarray:
        """Return the gradient (n, 3) of a weighted sum of `whole` and `lost`."""
        once, twice = self._once, self._twice
        by_basis = -whole_weight / self._trace * twice
        if len(self.lost):
            weights = lost_weights / (self._trace + self._rise)
            scaled = (weights / self._slack)[:, None]
            risen = scaled * self._rise[:, None]
            # Each row moves its own term, and every term through the inverse.
            by_basis += scaled * twice + risen * once - weights.sum() * twice
            mixed = (scaled * once).T @ twice
            by_basis -= self._basis @ (mixed + mixed.T + (risen * once).T @ once)
        return self._by_direction(by_basis)

    def _by_direction(self, by_basis: np.ndarray) -> np.ndarray:
        """Turn a gradient by the basis matrix (n, K) into one by direction (n, 3)."""
        by_monomial = self._to_harmonics @ by_basis.T
        slope = np.empty((len(by_basis), 3))
        for axis, exponents in enumerate(self._exponents):
            derived = exponents[:, None] * self._powers[axis, exponents - 1]
            others = self._factors[axis - 1] * self._factors[axis - 2]
            slope[:, axis] = np.einsum("kn,kn,kn->n", by_monomial, derived, others)
        return slope
