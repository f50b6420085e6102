"""Find the shifts that make two opposed images equal, by Gauss-Newton steps.

The cost is that of Ruthotto et al. (Phys. Med. Biol. 57, 2012): the squared difference
of the corrected images, the roughness of the shifts, and a barrier against folding.
Images are (a, b, n), with the phase-encoding axis last. Shifts are (a, b, n + 1), in
voxels, and lie on the faces between the voxels of a column.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.geometry.field import THINNEST_VOXEL
from dipy_antipodal.geometry.splines import RunningSum, blocks_of_columns
from dipy_antipodal.scan.voxels import Mapper

# For images whose bright voxels are about 1, and for an adult's head.
_STIFFNESS = 0.003  # on the squared gradient of the shifts
_BENDING = 0.1  # mm^2, on their squared Laplacian
_BARRIER = 0.002
_ROUNDS = 8  # of conjugate gradients
_MOST_HALVINGS = 4


class Pair(NamedTuple):
    """Two opposed scans on one grid. Each may have several images, (k, a, b, n)."""

    forward: np.ndarray
    reverse: np.ndarray  # NaN where it does not reach
    ratio: float  # how far the reverse is shifted back, for each voxel of the other


class _Fit(NamedTuple):
    """How well some shifts do, and the data's share of the normal equations."""

    cost: float
    gradient: np.ndarray
    diagonal: np.ndarray
    beside: np.ndarray  # couples each face with the next, and is 0 at a column's end


class ShiftSolver:
    """Improves the shifts of a `Pair`, whose voxels have this `spacing` (3,).

    `stiffness` multiplies the usual cost of their gradient.
    """

    def __init__(
        self, pair: Pair, spacing: np.ndarray, stiffness: float, mapper: Mapper
    ) -> None:
        self._mapper = mapper
        self._ratio = pair.ratio
        self._shape = pair.forward.shape[1:]
        self._is_seen = np.isfinite(pair.forward + pair.reverse).all(axis=0)
        self._sums = [
            (RunningSum(np.nan_to_num(one)), RunningSum(np.nan_to_num(other)))
            for one, other in zip(pair.forward, pair.reverse, strict=True)
        ]
        self._faces = np.arange(self._shape[2] + 1, dtype=np.float32)
        self._steepest = (1 - THINNEST_VOXEL) / max(pair.ratio, 1)
        self._couplings = ((spacing[2] / spacing) ** 2).astype(np.float32).tolist()
        self._stiffness = stiffness * _STIFFNESS
        self._bending = float(_BENDING / spacing[2] ** 2)

    def corrected(self, shifts: np.ndarray) -> Pair:
        """Return both scans' images without the distortion."""
        forward = [one.between(self._faces + shifts) for one, _ in self._sums]
        back = self._faces - self._ratio * shifts
        reverse = [other.between(back) for _, other in self._sums]
        seen = np.where(self._is_seen, reverse, np.nan)
        return Pair(np.array(forward), seen, self._ratio)

    def improve(self, shifts: np.ndarray, n_steps: int) -> np.ndarray:
        """Return the shifts after at most so many steps."""
        shifts = self._without_folds(np.zeros_like(shifts), shifts)
        fit = self._fit(shifts)
        for _ in range(n_steps):
            step = self._without_folds(shifts, self._newton_step(fit))
            for _ in range(_MOST_HALVINGS):
                trial = self._fit(shifts + step)
                if trial.cost < fit.cost:
                    break
                step /= 2
            else:
                break
            shifts = shifts + step
            fit = trial
        return shifts

    def _without_folds(self, shifts: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Shorten a step in just those columns that it would fold."""
        change = np.diff(step)
        room = self._steepest - np.sign(change) * np.diff(shifts)
        overshoot = np.max(np.abs(change) / np.maximum(room, 1e-6), -1, keepdims=True)
        return step / np.maximum(overshoot, 1)

    def _fit(self, shifts: np.ndarray) -> _Fit:
        columns = shifts.reshape(-1, shifts.shape[2])
        terms = np.zeros((3, *columns.shape), np.float32)

        def add_block(block: slice) -> float:
            return self._add_columns(columns[block], block, terms[:, block])

        cost = sum(self._mapper(add_block, blocks_of_columns(columns.shape)))
        gradient, diagonal, beside = terms.reshape(3, *shifts.shape)
        pull = self._roughness(shifts)
        return _Fit(cost + _dot(pull, shifts) / 2, gradient + pull, diagonal, beside)

    def _add_columns(self, shifts: np.ndarray, block: slice, out: np.ndarray) -> float:
        """Add some columns' data and barrier to the terms, and return their cost."""
        is_seen = self._is_seen.reshape(-1, self._shape[2])[block]
        ahead = self._faces + shifts
        behind = self._faces - self._ratio * shifts
        cost = 0.0
        for forward, reverse in self._sums:
            one, one_slopes = forward.at(ahead, block)
            other, other_slopes = reverse.at(behind, block)
            errors = np.diff(one - other) * is_seen
            slopes = one_slopes + self._ratio * other_slopes
            left, right = slopes[:, :-1] * is_seen, slopes[:, 1:] * is_seen
            _add_differences(out, errors, left, right)
            cost += _dot(errors, errors) / 2

        # The barrier is the square of z^2 / sqrt(1 - z^2), where z = 1 is a fold.
        scale = max(self._ratio, 1)
        z = scale * np.diff(shifts)
        room = 1 - z * z
        root = np.sqrt(np.float32(_BARRIER) / room)
        errors = root * z * z
        slopes = scale * root * z * (1 + room) / room
        _add_differences(out, errors, slopes, slopes)
        return cost + _dot(errors, errors) / 2

    def _roughness(self, shifts: np.ndarray) -> np.ndarray:
        """Return the gradient of the cost of roughness, which is linear."""
        once = self._laplacian(shifts)
        return self._stiffness * once + self._bending * self._laplacian(once)

    def _laplacian(self, values: np.ndarray) -> np.ndarray:
        """Return minus the Laplacian, with free edges."""
        total = np.zeros_like(values)
        for axis, coupling in enumerate(self._couplings):
            flow = np.diff(values, axis=axis)
            flow *= coupling
            total[(*[slice(None)] * axis, slice(1, None))] += flow
            total[(*[slice(None)] * axis, slice(-1))] -= flow
        return total

    def _newton_step(self, fit: _Fit) -> np.ndarray:
        """Solve the normal equations roughly, with each column's own solved exactly."""
        from scipy.linalg.lapack import spttrf, spttrs
        from scipy.sparse.linalg import LinearOperator, cg

        diagonal, beside = fit.diagonal.ravel(), fit.beside.ravel()[:-1]
        smoothing = self._stiffness + 2 * sum(self._couplings) * self._bending
        own = fit.beside.copy()
        own[..., :-1] -= smoothing
        factors = spttrf(
            diagonal + 2 * sum(self._couplings) * smoothing, own.ravel()[:-1]
        )[:2]

        def curvature(values: np.ndarray) -> np.ndarray:
            product = self._roughness(values.reshape(fit.gradient.shape)).ravel()
            product += diagonal * values
            product[1:] += beside * values[:-1]
            product[:-1] += beside * values[1:]
            return product

        shape = (len(diagonal), len(diagonal))
        step, _ = cg(
            LinearOperator(shape, curvature, dtype=np.float32),
            -fit.gradient.ravel(),
            maxiter=_ROUNDS,
            M=LinearOperator(shape, lambda r: spttrs(*factors, r)[0], dtype=np.float32),
        )
        return step.reshape(fit.gradient.shape)


def _add_differences(
    terms: np.ndarray, errors: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """Add `errors` that fall with their left face and rise with their right one."""
    gradient, diagonal, beside = terms
    gradient[:, :-1] -= errors * left
    gradient[:, 1:] += errors * right
    diagonal[:, :-1] += left * left
    diagonal[:, 1:] += right * right
    beside[:, :-1] -= left * right


def _dot(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.vdot(one, other))
