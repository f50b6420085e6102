"""Least squares with an ODF and densities that may not be negative.

The problem is that of Jeurissen et al. (NeuroImage 103, 2014): minimise ``|A x - y|^2``
subject to ``C x >= 0``. A and C are the same in every voxel, so the alternating
direction method of multipliers (ADMM) is nothing but matrix products.

Two other solvers build on that one: for white matter alone, and for three tissues from
one shell.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dipy_antipodal.estimators.fod.lobes import SLACK, LobeLimits
from dipy_antipodal.scan.response import FOD_ORDER
from dipy_antipodal.sphere.harmonics import basis_matrix, highest_order, n_coefficients
from dipy_antipodal.sphere.placement import free_directions

CONSTRAINED_DIRECTIONS = 325

# ADMM's penalty rho. A small one settles what the data determine, and a large one the
# constraints, so rising through them takes half the rounds of any single value.
_PENALTIES = (0.0007, 0.005, 0.035, 0.25)
_ROUNDS = 15  # at each penalty. Being fixed, it makes no voxel depend on another.
# The first stages only have to come near. For a denoised signal they come as near with
# fewer directions, but noise slips through between those.
_FEWER_DIRECTIONS = (66, 91, 153, CONSTRAINED_DIRECTIONS)
_RELAXATION = 1.9
# OpenBLAS multiplies so narrow a matrix without repacking it, a third faster. Some of
# them at a time keep the threads from queueing for the interpreter.
_WIDTH = 64
_MATRICES = 6

# The costs of plain CSD, as in ``dwi2fod csd``: that of negative amplitudes over the
# squared response, and that of the ODF's size over the mean signal's sum of squares.
_NEGATIVITY_COST = 300 / (4 * np.pi * 36)
_SIZE_COST = 2e-4


class _Balance(NamedTuple):
    """What settles the tissues that one shell can hardly tell apart.

    At low b, white matter with fibres in every direction looks just like grey matter
    with a little CSF. A cost on its density decides for grey matter. That cost fades as
    the response's degree 2 rises to a share of its degree 0, at about b = 2000.
    """

    b0_weight: float  # of all b0s together, over that of the shell
    density_cost: float
    distinct_anisotropy: float  # that share


# Noise looks like fibres, so measured data need more of both.
_MEASURED = _Balance(0.03, 0.3, 0.6)
_DENOISED = _Balance(0.002, 0.04, 0.55)


class _Stage(NamedTuple):
    """The matrices of ADMM at one penalty."""

    directions: np.ndarray  # (n, 3)
    relaxed: np.ndarray  # C, times the relaxation
    from_data: np.ndarray
    from_w: np.ndarray


class NonNegativeSolver:
    """Solves for the 45 coefficients of an ODF, and then the other tissues' densities.

    Parameters
    ----------
    model : ndarray, shape (rows, unknowns)
        The matrix A.
    axes : ndarray, shape (3, 3)
        Turns the directions in which the ODF is constrained.
    denoised : bool, optional
        Whether y comes from the joint fit, so that its ODF may dip a little, and is
        kept from ringing.
    """

    _penalties: tuple[float, ...] = _PENALTIES

    def __init__(
        self, model: np.ndarray, axes: np.ndarray, denoised: bool = False
    ) -> None:
        n_odf = n_coefficients(FOD_ORDER)
        # Scaled so that the penalties mean the same for every scan.
        sizes = np.linalg.norm(model, axis=0)
        sizes[:n_odf] = _size_of_degree_2(model)
        scaled = model / sizes
        # The data are divided by sizes[0], which makes the unknowns those of the ODF.
        self._unscale = (sizes[0] / sizes).astype(np.float32)[:, None]
        self._stages = []
        for stage, penalty in enumerate(self._penalties):
            count = _FEWER_DIRECTIONS[stage] if denoised else CONSTRAINED_DIRECTIONS
            directions = free_directions(highest_order(count), count)
            amplitudes = _amplitudes(directions, axes)
            if denoised:  # measured data have enough noise to abuse the slack
                amplitudes[:, 0] *= 1 + SLACK
            constraints = np.eye(count + len(sizes) - n_odf, len(sizes), n_odf - count)
            constraints[:count] = np.pad(amplitudes, ((0, 0), (0, len(sizes) - n_odf)))
            inverse = np.linalg.inv(
                scaled.T @ scaled + penalty * constraints.T @ constraints
            )
            matrices = (
                _RELAXATION * constraints,
                inverse @ scaled.T / sizes[0],
                penalty * inverse @ constraints.T,
            )
            self._stages.append(_Stage(directions, *(m.astype("f4") for m in matrices)))
        self._limits = None
        if denoised:
            self._limits = LobeLimits(directions, _amplitudes(directions, axes))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the unknowns (unknowns, voxels) for y, (rows, voxels)."""
        n_voxels = values.shape[1]
        width = min(max(n_voxels, 1), _WIDTH)
        padded = np.pad(values.astype(np.float32), ((0, 0), (0, -n_voxels % width)))
        stack = padded.reshape(len(values), -1, width).swapaxes(0, 1)
        parts = [
            self._iterate(stack[first : first + _MATRICES])
            for first in range(0, len(stack), _MATRICES)
        ]
        unknowns = np.hstack(list(np.concatenate(parts)))[:, :n_voxels]
        n_odf = n_coefficients(FOD_ORDER)
        unknowns[:n_odf, unknowns[0] <= 0] = 0
        np.maximum(unknowns[n_odf:], 0, out=unknowns[n_odf:])
        return unknowns

    def _iterate(self, y: np.ndarray) -> np.ndarray:
        """Run ADMM on a stack (matrices, rows, width), and return the unknowns."""
        x, w = self._start(y)
        for stage in range(len(_PENALTIES)):
            x, w = self._run_stage(stage, y, x, w)
        return x * self._unscale

    def _start(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x, and ADMM's w: C x where it is positive, and else a multiplier."""
        first = self._stages[0]
        x = first.from_data @ y
        return x, first.relaxed @ x / np.float32(_RELAXATION)

    def _run_stage(
        self, stage: int, y: np.ndarray, x: np.ndarray, w: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run the rounds at one penalty, and return the new x and w."""
        _, relaxed, from_data, from_w = self._stages[stage]
        unconstrained = from_data @ y
        if stage:
            w = self._carried_over(stage, x, w)
        if self._limits is not None and stage == len(_PENALTIES) - 1:
            x = from_w @ np.abs(w) + unconstrained
            project = self._limits.projection(w, x[:, : n_coefficients(FOD_ORDER)])
            return self._iterate_with(project, w, unconstrained, _ROUNDS), w
        work = np.empty_like(w)
        for _ in range(_ROUNDS):
            x = from_w @ np.abs(w, out=work)
            x += unconstrained
            # w += relaxation * (C x - max(w, 0))
            np.minimum(w, np.multiply(w, 1 - _RELAXATION, out=work), out=w)
            w += np.matmul(relaxed, x, out=work)
        return x, w

    def _carried_over(self, stage: int, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return the last stage's w for this one's penalty and directions."""
        before, now = self._stages[stage - 1 : stage + 1]
        ratio = _PENALTIES[stage - 1] / _PENALTIES[stage]
        if len(before.directions) == len(now.directions):
            return np.maximum(w, w * ratio)
        # Each direction takes the multiplier of the nearest, and each density its own.
        n_before = len(before.directions)
        nearest = np.abs(now.directions @ before.directions.T).argmax(axis=1)
        multipliers = np.minimum(w, 0) * np.float32(ratio)
        multipliers[:, :n_before] *= (n_before / len(nearest)) ** 0.5
        multipliers = multipliers[:, np.r_[nearest, n_before : len(before.relaxed)]]
        return now.relaxed @ x / np.float32(_RELAXATION) + multipliers

    def _iterate_with(
        self,
        project: Callable[[np.ndarray], np.ndarray],
        w: np.ndarray,
        unconstrained: np.ndarray,
        rounds: int,
    ) -> np.ndarray:
        """Run the last stage's rounds, with `project` in place of ``max(w, 0)``."""
        _, relaxed, _, from_w = self._stages[-1]
        work = np.empty_like(w)
        for _ in range(rounds):
            allowed = project(w)
            w -= allowed
            x = from_w @ np.subtract(allowed, w, out=work)
            x += unconstrained
            w += np.multiply(allowed, 1 - _RELAXATION, out=allowed)
            w += np.matmul(relaxed, x, out=work)
        return x


def _amplitudes(directions: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the matrix from an ODF to its amplitudes, which keeps its size."""
    weight = np.sqrt(4 * np.pi / len(directions))
    return weight * basis_matrix(FOD_ORDER, directions @ axes)


def _size_of_degree_2(model: np.ndarray) -> float:
    return float(np.linalg.norm(model[:, 1:6]) / np.sqrt(5))


class SingleTissueSolver(NonNegativeSolver):
    """Solves for an ODF alone, by the CSD of Tournier et al. (NeuroImage 35, 2007).

    Negative amplitudes are not forbidden, but they add to the sum of squares.

    Parameters
    ----------
    model, axes
        As for `NonNegativeSolver`.
    response : float
        The response's coefficient of degree 0.
    """

    def __init__(self, model: np.ndarray, axes: np.ndarray, response: float) -> None:
        size_cost = _SIZE_COST * np.sum(model[:, 0] ** 2)
        model = np.vstack([model, np.sqrt(size_cost) * np.eye(model.shape[1])])
        self._cost = _NEGATIVITY_COST * (response / _size_of_degree_2(model)) ** 2
        self._penalties = (self._cost / 30,)
        super().__init__(model, axes)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the ODF (45, voxels) for y, (rows, voxels)."""
        n_odf = n_coefficients(FOD_ORDER)
        return super().__call__(np.pad(values, ((0, n_odf), (0, 0))))

    def _iterate(self, y: np.ndarray) -> np.ndarray:
        """Run ADMM, in which a negative amplitude is only shrunken."""
        kept = np.float32(self._penalties[0] / (self._penalties[0] + self._cost))

        def shrink(w: np.ndarray) -> np.ndarray:
            return np.maximum(w, kept * w)

        x, w = self._start(y)
        x = self._iterate_with(shrink, w, x, 3 * _ROUNDS)
        return x * self._unscale


class SingleShellSolver(NonNegativeSolver):
    """Solves for white matter, grey matter and CSF from one shell and its b0s.

    Those cannot tell three tissues apart at once. So, after Dhollander and Connelly
    (ISMRM 2016), two are fitted at a time: grey matter and CSF, and then white and grey
    matter. That starts from no white matter, and is repeated in each stage of ADMM.

    Parameters
    ----------
    model : ndarray, shape (rows, 47)
        The matrix A. Its first row is for the b0s.
    axes, denoised
        As for `NonNegativeSolver`.
    anisotropy : float
        The size of the response's degree 2, over its degree 0.
    b0_share : float
        The number of b0s, over that of the shell's volumes.
    """

    def __init__(
        self,
        model: np.ndarray,
        axes: np.ndarray,
        denoised: bool,
        anisotropy: float,
        b0_share: float,
    ) -> None:
        balance = _DENOISED if denoised else _MEASURED
        self._weights = np.ones((len(model), 1), np.float32)
        self._weights[0] = np.sqrt(balance.b0_weight / b0_share)
        cost = balance.density_cost * max(balance.distinct_anisotropy - anisotropy, 0)
        cost_row = np.zeros(model.shape[1])
        cost_row[0] = np.sqrt(cost) * _size_of_degree_2(model)
        weighted = np.vstack([model * self._weights, cost_row])
        super().__init__(weighted[:, :-1], axes, denoised)
        self._white = weighted[:, :-2].astype(np.float32)
        self._csf = weighted[:, -1:].astype(np.float32)
        self._to_grey_and_csf = np.linalg.pinv(weighted[:, -2:]).astype(np.float32)
        self._to_csf = np.linalg.pinv(self._csf)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the unknowns (47, voxels) for y, (rows, voxels)."""
        return super().__call__(np.pad(values * self._weights, ((0, 1), (0, 0))))

    def _iterate(self, y: np.ndarray) -> np.ndarray:
        csf = self._csf_beside_grey(y)
        x, w = self._start(y - self._csf * csf)
        for stage in range(len(_PENALTIES)):
            x, w = self._run_stage(stage, y - self._csf * csf, x, w)
            found = x * self._unscale
            if stage < len(_PENALTIES) - 1:
                csf = self._csf_beside_grey(y - self._white @ found[:, :-1])
        return np.concatenate([found, csf], axis=1)

    def _csf_beside_grey(self, y: np.ndarray) -> np.ndarray:
        """Fit grey matter and CSF, neither below zero, and return CSF's density."""
        grey, csf = np.split(self._to_grey_and_csf @ y, 2, axis=1)
        return np.maximum(np.where(grey < 0, self._to_csf @ y, csf), 0)
