"""Learn a mixture by expectation-maximisation of the marginal likelihood."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.reconst.estimators.joint.layout import Layout, Rows, sum_of_squares
from dipy_antipodal.reconst.estimators.joint.mixture import (
    Posterior,
    degree_kernels,
    row_covariances,
)
from dipy_antipodal.reconst.estimators.joint.prior import Mixture

LEAST_NOISE = 1e-6
"""The floor of a noise variance, so that float32 can still whiten the data."""

_VOXELS_PER_CLASS = 100
_ROUNDS = 8  # each sorts the voxels into classes, and then takes _STEPS steps
_STEPS = 5
_CHUNK = 1024  # voxels at a time
# Where the search starts: the fall in variance from one degree to the next, and the
# correlation between shells.
_START_DECAY = 0.12
_START_CORRELATION = 0.7
_INERTIA = 3.0  # in each round, what a class was before counts for so many voxels
_LEAST_FEATURE = 0.05  # under the logarithms that the first classes are cut from
# One more class, for tissue too rare to be learnt: its share of the voxels, and its
# covariance over that of all voxels.
_RARE_SHARE = 1e-3
_RARE_SPREAD = 4.0
_RIDGE = 1e-12


class _Classes(NamedTuple):
    """A `Mixture` at full precision, with covariances in place of their factors."""

    weights: np.ndarray
    noise: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def mixture(self) -> Mixture:
        return Mixture(*self[:3], matrix_power(self.covariances, 0.5))


class _Moments(NamedTuple):
    """What the voxels of each class look like."""

    counts: np.ndarray  # (classes,)
    centres: np.ndarray  # (classes, rows)
    scatter: np.ndarray  # (classes, rows, rows), about the centres
    spare: np.ndarray  # (classes,), the mean sum of squares beyond the harmonics


def matrix_power(matrices: np.ndarray, power: float) -> np.ndarray:
    """Raise symmetric, positive matrices (..., n, n) to a power."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-15 * values[..., -1:] + 1e-100)
    return (vectors * values[..., None, :] ** power) @ vectors.swapaxes(-1, -2)


def can_tell_noise(layout: Layout) -> bool:
    """Tell whether any shell has more volumes than a tensor has unknowns."""
    return bool(layout.counts[layout.weighted].max() > 6)


def learn_mixture(layout: Layout, rows: Rows, most_classes: int) -> Mixture:
    """Learn up to `most_classes` classes from some voxels, and add one for outliers."""
    n_classes = int(np.clip(rows.values.shape[1] // _VOXELS_PER_CLASS, 1, most_classes))
    kernels = degree_kernels(layout)
    classes = _start(layout, rows, n_classes)
    for _ in range(_ROUNDS):
        moments = _damped(layout, kernels, classes, _moments(layout, rows, classes))
        for _ in range(_STEPS):
            classes = _step(layout, kernels, classes, moments)
    return _with_rare_class(classes).mixture()


def _mean_basis(layout: Layout) -> np.ndarray:
    """Return the rows that a mean signal of 1 on each shell gives, (rows, shells)."""
    return np.eye(len(layout.shells))[layout.shell_of_row] * layout.basis[:, :1]


def _start(layout: Layout, rows: Rows, n_classes: int) -> _Classes:
    """Cut the voxels into classes by their mean signals and their unevenness."""
    values, flat = rows.values.astype(float), _mean_basis(layout)
    means = np.linalg.pinv(flat) @ values
    uneven = sum_of_squares(values - flat @ means) + rows.spare.sum(axis=0)
    uneven /= max((layout.counts[layout.weighted] - 1).sum(), 1)
    features = np.vstack([means, np.sqrt(uneven)])
    members = _split(np.log(np.maximum(features, _LEAST_FEATURE)), n_classes)

    identity = np.eye(len(means))
    correlation = _START_CORRELATION + (1 - _START_CORRELATION) * identity
    spectrum = np.r_[0, _START_DECAY ** np.arange(layout.order // 2)]
    variance = np.array([uneven[m].mean() for m in members]) + LEAST_NOISE
    # Half of the unevenness goes to the noise, and half to degree 2's 5 coefficients.
    covariances = np.multiply.outer(np.outer(variance / 10, spectrum), correlation)
    for k, voxels in enumerate(members):
        spread = np.cov(means[:, voxels], bias=True)
        covariances[k, 0] = spread + variance[k] / 20 * identity
    noise = variance / 2 if can_tell_noise(layout) else np.full_like(variance, 0)
    return _Classes(
        np.array([len(voxels) for voxels in members]) / len(uneven),
        np.maximum(noise, LEAST_NOISE),
        np.array([means[:, voxels].mean(axis=1) for voxels in members]),
        covariances,
    )


def _split(features: np.ndarray, n_classes: int) -> list[np.ndarray]:
    """Halve the widest class along its main axis, until there are enough."""
    members = [np.arange(features.shape[1])]
    while len(members) < n_classes:
        spreads = [features[:, m].var(axis=1).sum() * len(m) for m in members]
        if max(spreads) < 1e-6:  # the voxels are all alike
            break
        widest = members.pop(int(np.argmax(spreads)))
        centred = features[:, widest] - features[:, widest].mean(axis=1, keepdims=True)
        side = np.linalg.eigh(centred @ centred.T)[1][:, -1] @ centred > 0
        members += [widest[side == side[0]], widest[side != side[0]]]
    return members


def _moments(layout: Layout, rows: Rows, classes: _Classes) -> _Moments:
    """Share the voxels out among the classes, and sum each class up."""
    dtype, (n_rows, n_voxels) = rows.values.dtype, rows.values.shape
    posterior = Posterior(layout, classes.mixture(), dtype)
    origins = (classes.means @ _mean_basis(layout).T).astype(dtype)
    counts, spare = np.zeros((2, len(origins)))
    sums, squares = np.zeros(origins.shape), np.zeros((len(origins), n_rows, n_rows))
    for first in range(0, n_voxels, _CHUNK):
        chunk = Rows(*(part[:, first : first + _CHUNK] for part in rows))
        shares = posterior.classify(chunk)[0]
        counts += shares.sum(axis=1)
        spare += shares @ chunk.spare.sum(axis=0)
        for k, root in enumerate(np.sqrt(shares)):
            # In float64, since a class's noise may be a millionth of its spread.
            weighted = ((chunk.values - origins[k, :, None]) * root).astype(float)
            sums[k] += weighted @ root
            squares[k] += weighted @ weighted.T
    shift = sums / counts[:, None]
    scatter = squares / counts[:, None, None] - shift[:, :, None] * shift[:, None]
    return _Moments(counts, origins + shift, scatter, spare / counts)


def _damped(
    layout: Layout, kernels: np.ndarray, classes: _Classes, moments: _Moments
) -> _Moments:
    """Blend in what the classes expect, so that one with no voxels stays as it is."""
    scatter = row_covariances(layout, kernels, classes.covariances, classes.noise)
    spare = classes.noise * layout.n_spare
    trust = moments.counts / (moments.counts + _INERTIA)
    return moments._replace(
        scatter=scatter + trust[:, None, None] * (moments.scatter - scatter),
        spare=spare + trust * (moments.spare - spare),
    )


def _step(
    layout: Layout, kernels: np.ndarray, classes: _Classes, moments: _Moments
) -> _Classes:
    """Raise the likelihood of the moments, keeping every covariance positive."""
    covariances, noise = classes.covariances, classes.noise
    precision = np.linalg.inv(row_covariances(layout, kernels, covariances, noise))
    flat = _mean_basis(layout)
    weigh = flat.T @ precision
    means = np.linalg.solve(weigh @ flat, weigh @ moments.centres[..., None])[..., 0]
    offset = moments.centres - means @ flat.T
    second = moments.scatter + offset[:, :, None] * offset[:, None]
    seen = precision @ second @ precision

    # The likelihood's gradient is `found` - `expected`. The new covariance X solves
    # X expected X = C found C, so it stays at C once the two agree.
    found, expected = (_by_degree(layout, kernels, m) for m in (seen, precision))
    root, inverse_root = matrix_power(expected, 0.5), matrix_power(expected, -0.5)
    middle = matrix_power(root @ covariances @ found @ covariances @ root, 0.5)
    if can_tell_noise(layout):
        found_noise = np.trace(seen, axis1=1, axis2=2) + moments.spare / noise**2
        expected_noise = np.trace(precision, axis1=1, axis2=2) + layout.n_spare / noise
        noise = np.maximum(noise * found_noise / expected_noise, LEAST_NOISE)
    weights = moments.counts + _INERTIA
    return _Classes(
        weights / weights.sum(), noise, means, inverse_root @ middle @ inverse_root
    )


def _by_degree(layout: Layout, kernels: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Sum (classes, rows, rows) against each degree's kernel, over pairs of shells."""
    n_shells = len(layout.shells)
    sums = np.empty((len(matrices), len(kernels), n_shells, n_shells))
    for i, first in enumerate(layout.rows):
        for j, second in enumerate(layout.rows):
            block = matrices[:, first, second].reshape(len(matrices), -1)
            kernel = kernels[:, first, second].reshape(len(kernels), -1)
            sums[:, :, i, j] = block @ kernel.T
    # The b0s have no degree above 0, which would leave these singular.
    size = np.trace(sums, axis1=2, axis2=3)[..., None, None]
    return sums + _RIDGE * size * np.eye(n_shells)


def _with_rare_class(classes: _Classes) -> _Classes:
    weights, noise, means, covariances = classes
    mean = weights @ means
    wide = np.tensordot(weights, covariances, 1)
    wide[0] += (means - mean).T * weights @ (means - mean) + np.diag(mean**2)
    return _Classes(
        np.r_[weights * (1 - _RARE_SHARE), _RARE_SHARE],
        np.r_[noise, weights @ noise],
        np.vstack([means, mean]),
        np.concatenate([covariances, _RARE_SPREAD * wide[None]]),
    )
