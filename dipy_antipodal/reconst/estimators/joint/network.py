"""Train a network to weight terms so that they predict left-out measurements."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.reconst.estimators.joint.em import matrix_power
from dipy_antipodal.reconst.estimators.joint.layout import sum_of_squares
from dipy_antipodal.reconst.estimators.joint.mixture import with_ones
from dipy_antipodal.reconst.estimators.joint.prior import Network
from dipy_antipodal.reconst.estimators.joint.terms import activate

LEAST_EXAMPLES = 2000
"""With fewer, a network learns nothing that holds."""

_UNITS = 12  # in each of the two halves
_BATCH = 1024
_PASSES, _LEAST_STEPS, _MOST_STEPS = 8, 100, 600
_WARM_UP_STEPS = 20
_RATES = (0.04, 0.01)  # of the hidden and the output layer
_DECAYS = (3.0, 100.0)  # the penalty on each layer's squared weights, in examples
_RIDGE = 0.03  # keeps whitening from blowing up terms that nearly repeat each other
# Of an input. Without it, where all voxels are alike, a network would use the slight
# differences between the folds to tell which direction was left out.
_LEAST_SPREAD = 0.15
_INPUT_RANGE = 4.0  # in standard deviations
_OUTLIER = 3.0  # in RMS errors. Beyond it an example pulls no harder.
_CHUNK = 16_384


class Examples(NamedTuple):
    """Left-out measurements, each in units of its voxel's noise."""

    terms: np.ndarray  # (terms, n), each term's value in the measurement's direction
    inputs: np.ndarray  # (inputs, n)
    errors: np.ndarray  # (n,), the measurement less the fit


class ExampleStore:
    """Gathers up to `capacity` examples, in arrays that are allocated once."""

    def __init__(self, capacity: int, like: Examples) -> None:
        self._arrays = [np.empty((*a.shape[:-1], capacity), a.dtype) for a in like]
        self._capacity, self._count = capacity, 0

    def add(self, examples: Examples, chosen: np.ndarray) -> None:
        """Keep the examples at the positions `chosen`, as far as there is room."""
        chosen = chosen[: self._capacity - self._count]
        at = slice(self._count, self._count + len(chosen))
        for array, values in zip(self._arrays, examples, strict=True):
            array[..., at] = values.take(chosen, axis=-1)
        self._count = at.stop

    def examples(self) -> Examples:
        """Return all that were kept."""
        return Examples(*(array[..., : self._count] for array in self._arrays))


def train(halves: list[Examples]) -> Network | None:
    """Train a network on each of two sets of voxels, and return their mean.

    Each is tested on the other's voxels, and the mean is scaled down to what
    holds there. So a scan with few voxels is not over-fitted. The
    examples are overwritten.
    """
    counts = [len(half.errors) for half in halves]
    if min(counts) < LEAST_EXAMPLES / 4:
        return None
    size = np.sqrt(sum(float(h.errors @ h.errors) for h in halves) / sum(counts))
    if not size > 0:
        return None
    centre = halves[0].inputs.mean(axis=1, dtype=float)
    spread = halves[0].inputs.std(axis=1, dtype=float) + _LEAST_SPREAD
    whiten = _whitening(halves)
    for half in halves:
        _standardise(half, centre, spread, whiten, size)
    layers = [_descend(half, seed) for seed, half in enumerate(halves)]
    trust = _trust(layers, halves)
    if trust <= 0:
        return None

    hidden = np.vstack([first for first, _ in layers]).astype(float)
    hidden[:, :-1] /= spread
    hidden[:, -1] -= hidden[:, :-1] @ centre
    bias = sum(second[:, -1] for _, second in layers)
    output = np.column_stack([*(second[:, :-1] for _, second in layers), bias])
    limits = centre + np.outer([-_INPUT_RANGE, _INPUT_RANGE], spread)
    return Network(limits, hidden, whiten.T @ output * (size * trust / 2))


def _whitening(halves: list[Examples]) -> np.ndarray:
    """Return the matrix that makes the terms about uncorrelated, with variance 1."""
    gram = sum((h.terms @ h.terms.T).astype(float) / len(h.errors) for h in halves) / 2
    sizes = np.sqrt(np.diag(gram))
    sizes += 1e-4 * sizes.max() + 1e-20
    correlation = gram / np.outer(sizes, sizes)
    return matrix_power(correlation + _RIDGE * np.eye(len(sizes)), -0.5) / sizes


def _standardise(
    examples: Examples,
    centre: np.ndarray,
    spread: np.ndarray,
    whiten: np.ndarray,
    size: float,
) -> None:
    """Scale and shuffle examples in place, and weaken those with extreme terms."""
    terms, inputs, errors = examples
    inputs -= centre[:, None].astype(inputs.dtype)
    inputs /= spread[:, None].astype(inputs.dtype)
    np.clip(inputs, -_INPUT_RANGE, _INPUT_RANGE, out=inputs)
    for first in range(0, len(errors), _CHUNK):
        at = slice(first, first + _CHUNK)
        white = whiten.astype(terms.dtype) @ terms[:, at]
        weight = 1 / np.sqrt(1 + sum_of_squares(white) / (_OUTLIER * len(white)))
        terms[:, at] = white * weight
        errors[at] *= weight / size
    order = np.random.default_rng(0).permutation(len(errors))
    for row in (*terms, *inputs, errors):
        row[:] = row[order]


def _descend(examples: Examples, seed: int) -> list[np.ndarray]:
    """Return the two layers, after gradient descent from a fixed start."""
    terms, inputs, errors = examples
    n, dtype = len(errors), terms.dtype
    hidden = np.random.default_rng(seed).standard_normal((_UNITS, len(inputs) + 1))
    layers = [
        (hidden * 0.7 / np.sqrt(len(inputs))).astype(dtype),
        np.zeros((len(terms), _UNITS + 1), dtype),
    ]
    gram = terms @ terms.T + len(terms) * np.eye(len(terms))
    layers[1][:, -1] = np.linalg.solve(gram, terms @ errors)
    momenta, powers = [np.zeros_like(layer) for layer in layers], [0.0, 0.0]
    n_batches = max(n // _BATCH, 1)
    n_steps = int(np.clip(_PASSES * n_batches, _LEAST_STEPS, _MOST_STEPS))
    for step in range(n_steps):
        first = step % n_batches * _BATCH
        batch = Examples(*(a[..., first : first + _BATCH] for a in examples))
        pace = (1 - step / n_steps) * min((step + 1) / _WARM_UP_STEPS, 1)
        for i, gradient in enumerate(_gradients(layers, batch)):
            gradient[:, :-1] += _DECAYS[i] / n * layers[i][:, :-1]
            # Adam, but with one step size for a whole layer: that is less chaotic.
            momenta[i] += 0.1 * (gradient - momenta[i])
            power = float(np.vdot(gradient, gradient)) / gradient.size
            powers[i] += max(0.01, 1 / (step + 1)) * (power - powers[i])
            layers[i] -= _RATES[i] * pace / (powers[i] ** 0.5 + 1e-8) * momenta[i]
    return layers


def _gradients(layers: list[np.ndarray], batch: Examples) -> list[np.ndarray]:
    """Return the gradient of the batch's mean Huber loss, for each layer."""
    inputs = with_ones(batch.inputs)
    units = with_ones(activate(layers[0] @ inputs))
    offers = layers[1].T @ batch.terms
    miss = np.einsum("uv,uv->v", offers, units) - batch.errors
    miss = np.clip(miss, -_OUTLIER, _OUTLIER) / len(miss)
    rest = 1 - units[:-1] ** 2
    slopes = offers[:-1] * miss * rest * np.sqrt(rest)
    return [slopes @ inputs.T, batch.terms @ (units * miss).T]


def _predict(layers: list[np.ndarray], examples: Examples) -> np.ndarray:
    parts = []
    for first in range(0, len(examples.errors), _CHUNK):
        terms, inputs, _ = (a[..., first : first + _CHUNK] for a in examples)
        units = with_ones(activate(layers[0] @ with_ones(inputs)))
        parts.append(np.einsum("uv,uv->v", layers[1].T @ terms, units))
    return np.concatenate(parts)


def _trust(layers: list[list[np.ndarray]], halves: list[Examples]) -> float:
    """Return the best multiple of the two networks' mean, judged on unseen data."""
    agreement = power = 0.0
    for own, half in enumerate(halves):
        predictions = [_predict(network, half) for network in layers]
        agreement += float(predictions[1 - own] @ half.errors)
        power += float(np.sum(np.square(sum(predictions) / 2)))
    return min(agreement / power, 1.0) if power else 0.0
