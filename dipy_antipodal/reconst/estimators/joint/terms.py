"""A correction to a fit: terms that turn with the table, and inputs that do not."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.reconst.estimators.joint.first_fit import VoxelFit
from dipy_antipodal.reconst.estimators.joint.layout import degree_slices
from dipy_antipodal.reconst.estimators.joint.mixture import with_ones
from dipy_antipodal.reconst.estimators.joint.prior import Network
from dipy_antipodal.sphere.harmonics import highest_order


class Terms(NamedTuple):
    """What a network may add to one shell's fit, and what it decides by."""

    terms: list[np.ndarray]  # each (2l + 1, voxels), the coefficients of one degree
    inputs: np.ndarray  # (inputs, voxels)

    def weighted_sum(self, network: Network, fit: VoxelFit) -> np.ndarray:
        """Return the correction that `network` chooses, for `fit`, (K, voxels)."""
        total = np.zeros_like(fit.coeffs[0])
        weights = term_weights(network, self.inputs)
        for term, weight in zip(self.terms, weights, strict=True):
            total[_place(term)] += term * weight
        return total

    def evaluate(self, harmonics: np.ndarray) -> np.ndarray:
        """Return each term's value (terms, voxels), given harmonics (K, voxels)."""
        return np.array(
            [np.einsum("kv,kv->v", harmonics[_place(t)], t) for t in self.terms]
        )


def _place(term: np.ndarray) -> slice:
    """Return where a term lies among the coefficients. Its length tells its degree."""
    degree = len(term) // 2
    first = degree * (degree - 1) // 2
    return slice(first, first + len(term))


def by_degree(coeffs: np.ndarray) -> list[np.ndarray]:
    """Cut coefficients (K, voxels) into a term for each degree."""
    return [coeffs[at] for at in degree_slices(highest_order(len(coeffs)))]


def term_weights(network: Network, inputs: np.ndarray) -> np.ndarray:
    """Run a network on inputs (inputs, voxels), giving (terms, voxels)."""
    low, high = network.limits[..., None]
    units = network.hidden @ with_ones(np.minimum(np.maximum(inputs, low), high))
    return network.output @ with_ones(activate(units))


def activate(sums: np.ndarray) -> np.ndarray:
    """Squash to between -1 and 1, as tanh does but several times faster."""
    return sums / np.sqrt(1 + sums * sums)
