"""The diffusion tensor, by least squares on the logarithm of the signal.

The weighted fit is that of DIPY's ``TensorModel`` (Chung et al., NeuroImage 33, 2006).
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.sphere.harmonics import conditioning

HIGHEST_B = 1500
"""Beyond this, the signal is far from that of a tensor."""

LOWER_TRIANGLE = ("xx", "xy", "yy", "xz", "yz", "zz")
"""The order of a tensor's elements here, and in DIPY."""

_SAME_B = 1.04  # a shell that is so little higher was meant to be at that b
_LEAST_SIGNAL = 1e-4
_MOST_NOISE_GAIN = 10
_PLACES = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])  # of each element among the six
_B_UNIT = 1000  # which keeps the normal equations well scaled


class Tensors(NamedTuple):
    """The tensors of some voxels, in mm^2/s."""

    matrices: np.ndarray  # (voxels, 3, 3)
    eigenvalues: np.ndarray  # (voxels, 3), rising, and none below zero
    directions: np.ndarray  # (voxels, 3), of the largest

    @property
    def fa(self) -> np.ndarray:
        """The fractional anisotropy, (voxels,)."""
        return fractional_anisotropy(self.eigenvalues[..., None] * np.eye(3))

    @property
    def md(self) -> np.ndarray:
        """The mean diffusivity, (voxels,)."""
        return self.eigenvalues.mean(axis=1)

    @property
    def ad(self) -> np.ndarray:
        """The axial diffusivity, (voxels,)."""
        return self.eigenvalues[:, 2]

    @property
    def rd(self) -> np.ndarray:
        """The radial diffusivity, (voxels,)."""
        return self.eigenvalues[:, :2].mean(axis=1)


def tensor_table(table: Table) -> Table | None:
    """Return the b0s and the shells that a tensor is fitted to, if there are enough.

    Higher shells than `HIGHEST_B` are added only while the directions are too few.
    """
    if not table.is_b0.any():
        return None
    shells = sorted(find_shells(table), key=lambda shell: shell.b)
    n_low = sum(shell.b <= _SAME_B * HIGHEST_B for shell in shells)
    for count in range(max(n_low, 1), len(shells) + 1):
        directions = np.vstack([shell.directions for shell in shells[:count]])
        if conditioning(2, directions).noise_gain <= _MOST_NOISE_GAIN:
            volumes = [table.b0_volumes, *(s.volumes for s in shells[:count])]
            return table.only(np.concatenate(volumes))
    return None


def is_too_high(table: Table) -> bool:
    """Tell whether a `tensor_table` had to take a shell beyond `HIGHEST_B`."""
    return any(shell.b > _SAME_B * HIGHEST_B for shell in find_shells(table))


def _model(bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the matrix (n, 6) from a tensor's elements to the log attenuation."""
    rows, columns = np.tril_indices(3)
    counts = np.where(rows == columns, 1, 2)
    return -bvals[:, None] * counts * directions[:, rows] * directions[:, columns]


def plain_tensors(
    attenuation: np.ndarray, bvals: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Fit tensors (voxels, 3, 3) to the signal over the b0 (n, voxels), unweighted."""
    elements = np.linalg.pinv(_model(bvals, directions)) @ np.log(attenuation)
    return elements.T[:, _PLACES]


def weighted_tensors(data: np.ndarray, table: Table) -> Tensors:
    """Fit finite `data` (n, voxels), whose rows are the table's.

    Each measurement is weighted by the signal that an unweighted fit predicts for it.
    """
    model = np.c_[_model(table.bvals / _B_UNIT, table.bvecs), np.ones(len(table.bvals))]
    logs = np.log(np.maximum(data.T, _LEAST_SIGNAL), dtype=float)
    predicted = logs @ (model @ np.linalg.pinv(model)).T
    weights = np.exp(2 * (predicted - predicted.max(axis=1, keepdims=True)))
    products = (model[:, :, None] * model[:, None, :]).reshape(len(model), -1)
    normal = (weights @ products).reshape(-1, 7, 7) + 1e-12 * np.eye(7)
    solved = np.linalg.solve(normal, ((weights * logs) @ model)[..., None])
    matrices = solved[:, _PLACES, 0] / _B_UNIT
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return Tensors(matrices, np.maximum(eigenvalues, 0), vectors[..., 2])


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """Return the FA (voxels,) of tensors (voxels, 3, 3). It is 0 for a zero tensor."""
    squares = np.sum(tensors**2, axis=(1, 2))
    isotropic = np.trace(tensors, axis1=1, axis2=2) ** 2 / 3
    return np.sqrt(
        1.5 * np.maximum(squares - isotropic, 0) / np.maximum(squares, 1e-30)
    )
