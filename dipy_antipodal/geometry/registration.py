"""Find the small movement that brings one image nearer to another.

Every registration here is a series of such Gauss-Newton steps. Its caller chooses the
points, samples the two images there, and says which movements are allowed.

- `step_between_like` is for images with the same contrast.
- `step_between_unlike` is for any two contrasts, and compares them patch by patch.
- `step_to_regressors` is for an image that is a sum of several others.

Points are (4, n), in homogeneous millimetres. A *sample* (4, n) holds an image's values
at them, and then its gradient.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.geometry.poses import RIGID_CHANGES

_COST_OF_MOVING = 100  # in squared residuals, for a move as large as the brain
_RIDGE = 1e-6
_OUTLIER = 2.0  # RMS residuals, at which a point counts a half
_LEAST_SEEN = 0.4  # of the points
_N_AFFINE = 12  # the numbers of a change. A log gain follows them.
_N_UNKNOWNS = _N_AFFINE + 1


def derivatives(gradients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return how each of an affine's 12 numbers changes an image, (12, n)."""
    return np.reshape(gradients[:, None] * points, (_N_AFFINE, -1))


def step_between_like(
    values: np.ndarray,
    predicted: np.ndarray,
    is_seen: np.ndarray,
    points: np.ndarray,
    freedoms: np.ndarray,
    moments: np.ndarray,
    outlier: float = 3.0,
) -> tuple[np.ndarray, float]:
    """Find the small change that takes `values` (n,) to a `predicted` sample.

    It is a sum of the `freedoms` (k, 3, 4). `moments` (4, 4) is the mean of p p' over
    the brain. A point that is `outlier` RMS residuals off counts a half. Returns the 12
    numbers of the change followed by a log gain, and the change's standard error in mm.
    """
    residuals = predicted[0] - values
    if not np.any(residuals, where=is_seen):
        return np.zeros(_N_UNKNOWNS), 0.0
    scale = 1.25 * np.abs(residuals).mean(where=is_seen)  # the RMS, if it were Gaussian
    roots = np.where(is_seen, 1 / np.hypot(scale, residuals / outlier), 0)
    weighted = predicted * roots
    columns = np.empty((_N_UNKNOWNS + 1, len(values)), np.float32)
    columns[:_N_AFFINE] = derivatives(weighted[1:], points)
    columns[_N_AFFINE] = weighted[0]
    columns[-1] = residuals * roots
    products = (columns @ columns.T).astype(float)
    curvature = products[:-1, :-1]
    pull = products[:-1, -1]

    basis = np.zeros((len(freedoms) + 1, _N_UNKNOWNS))
    basis[:-1, :_N_AFFINE] = freedoms.reshape(-1, _N_AFFINE)
    basis[-1, _N_AFFINE] = 1
    # The distance that a change moves the brain. A slight cost on it settles what the
    # image leaves open, such as a turn of a sphere.
    distance = np.pad(np.kron(np.eye(3), moments), (0, 1))
    cost_of_moving = distance * _COST_OF_MOVING / np.trace(moments)
    cost = cost_of_moving + _RIDGE * np.eye(_N_UNKNOWNS)
    inverse = basis.T @ np.linalg.solve(basis @ (curvature + cost) @ basis.T, basis)
    return inverse @ pull, float(np.sqrt(np.sum(inverse * distance)))


class Offset(NamedTuple):
    """A shift and a rotation vector (6,), and their variances (6,)."""

    parameters: np.ndarray
    variances: np.ndarray


def step_between_unlike(
    fixed: np.ndarray, moving: np.ndarray, points: np.ndarray
) -> Offset | None:
    """Take a rigid step on what is left of `moving` once `fixed` explains it.

    The samples and the points are (4, patches, n). A patch of a few voxels seldom holds
    more than two tissues, so there each image is a linear function of the other. None
    means that the images do not settle the step.
    """
    fixed_changes, moving_changes = (
        _rigid_changes(sample[1:], points) for sample in (fixed, moving)
    )
    fixed, moving = _centred(fixed[0].astype(float)), _centred(moving[0].astype(float))
    fixed_powers = np.sum(fixed**2, axis=1)
    moving_powers = np.sum(moving**2, axis=1)
    if not np.any(fixed_powers * moving_powers):
        return None
    fixed_powers += 1e-9 * fixed_powers.mean()

    def unexplained(values: np.ndarray) -> np.ndarray:
        along = np.sum(values * fixed, axis=-1) / fixed_powers
        return _centred(values) - along[..., None] * fixed

    slopes = np.sum(moving * fixed, axis=1) / fixed_powers
    residuals = unexplained(moving)
    misfits = np.sum(residuals**2, axis=1)
    # A patch with three tissues is explained poorly, and counts for little.
    least_misfit = 0.1 * np.median(misfits) + 1e-6 * moving_powers.mean()
    weights = 1 / (misfits + least_misfit)

    # The two images' noise is independent, so it drops out of these products.
    predicted = unexplained(fixed_changes) * (weights * slopes)[:, None]
    curvature = predicted.reshape(6, -1) @ moving_changes.reshape(6, -1).T
    if np.linalg.matrix_rank(curvature) < 6:
        return None
    pulls = -np.linalg.solve(curvature, np.sum(predicted * residuals, axis=2))
    return Offset(pulls.sum(axis=1), np.sum(pulls**2, axis=1))


def step_to_regressors(
    sample: np.ndarray, regressors: np.ndarray, points: np.ndarray, freedoms: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Take a step on what is left of a `sample` once `regressors` (m, n) explain it.

    Returns the weight of each of the `freedoms` (k, 3, 4), and the share of the
    sample's variance that is explained. That is lowered for any points at which it is
    NaN. None means that too little is in view.
    """
    is_seen = np.isfinite(sample).all(axis=0)
    if is_seen.mean() < _LEAST_SEEN or not np.ptp(sample[0, is_seen]):
        return None
    sample, regressors = sample[:, is_seen], regressors[:, is_seen]
    values = _centred(sample[0])
    changes = freedoms.reshape(-1, _N_AFFINE) @ derivatives(
        sample[1:], points[:, is_seen]
    )
    # Or it would gain by moving to where the image is flat.
    changes -= np.outer(changes @ values / (values @ values), values)

    residuals = values - _fitted(regressors, values, 1) @ regressors
    weights = 1 / (np.mean(residuals**2) + (residuals / _OUTLIER) ** 2 + 1e-30)
    step = _fitted(np.vstack([-changes, regressors]), values, weights)[: len(freedoms)]
    explained = 1 - (residuals @ residuals) / (values @ values)
    return step, float(explained * is_seen.mean() ** 0.25)


def _fitted(
    rows: np.ndarray, values: np.ndarray, weights: np.ndarray | int
) -> np.ndarray:
    """Return the weighted least-squares coefficient of each of some `rows` (m, n)."""
    weighted = rows * weights
    products = weighted @ rows.T
    products += np.diag(_RIDGE * products.diagonal() + 1e-20)
    return np.linalg.solve(products, weighted @ values)


def _rigid_changes(gradients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return how each rigid parameter changes an image, (6, patches, n)."""
    by_affine = derivatives(gradients.reshape(3, -1), points.reshape(4, -1))
    return (RIGID_CHANGES.reshape(6, -1) @ by_affine).reshape(6, *points.shape[1:])


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True)
