"""The posterior mean under a mixture of Gaussian classes that prefer no direction."""

import numpy as np

from dipy_antipodal.reconst.estimators.joint.layout import (
    Layout,
    Rows,
    degree_slices,
    sum_of_squares,
)
from dipy_antipodal.reconst.estimators.joint.prior import Mixture
from dipy_antipodal.sphere.harmonics import indices

_LEAST_LOG_ODDS = -30  # keeps subnormal numbers, which are very slow, out of BLAS


def degree_kernels(layout: Layout) -> np.ndarray:
    """Return each degree's covariance between rows, (degrees, rows, rows).

    Between two directions it is (2l + 1) P_l of their cosine.
    """
    parts = (layout.basis[:, at] for at in degree_slices(layout.order))
    return np.array([part @ part.T for part in parts])


def row_covariances(
    layout: Layout, kernels: np.ndarray, covariances: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return each class's covariance between rows, (classes, rows, rows)."""
    n_classes, n_rows = len(noise), len(layout.basis)
    total = noise[:, None, None] * np.eye(n_rows)
    for i, first in enumerate(layout.rows):
        for j, second in enumerate(layout.rows):
            block = kernels[:, first, second]
            summed = covariances[:, :, i, j] @ block.reshape(len(block), -1)
            total[:, first, second] += summed.reshape(n_classes, *block.shape[1:])
    return total


class Posterior:
    """A mixture's operators for one layout."""

    def __init__(self, layout: Layout, mixture: Mixture, dtype: np.dtype) -> None:
        factors, noise = mixture.factors.astype(float), mixture.noise.astype(float)
        covariances = factors @ factors.swapaxes(-1, -2)
        total = row_covariances(layout, degree_kernels(layout), covariances, noise)
        root = np.linalg.cholesky(total)
        whiten = np.linalg.inv(root)
        log_det = 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        log_det += layout.n_spare * np.log(noise)
        self._log_odds = (np.log(mixture.weights) - log_det / 2)[:, None].astype(dtype)
        centres = mixture.means[:, layout.shell_of_row] * layout.basis[:, 0]
        # A last column takes the class's mean off, given a last row of ones.
        shifted = np.concatenate([whiten, -whiten @ centres[..., None]], axis=2)
        self._whiten = shifted.reshape(-1, shifted.shape[2]).astype(dtype)

        # `cross` is the covariance between coefficients and rows, (classes, K, rows).
        of_coefficient = covariances[:, indices(layout.order)[0] // 2]
        gains, self._smoothers = [], []
        for shell, rows in enumerate(layout.rows):
            cross = of_coefficient[:, :, shell, layout.shell_of_row] * layout.basis.T
            gain = cross @ whiten.swapaxes(1, 2)
            gains.append(_classes_beside_rows(gain).astype(dtype))
            smoother = _classes_beside_rows(gain @ whiten[:, :, rows])
            self._smoothers.append(smoother.astype(dtype))
        self._gain = np.array(gains)
        self.layout, self._basis = layout, layout.basis.astype(dtype)
        self.noise, self._means = noise.astype(dtype), mixture.means.T.astype(dtype)

    def classify(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's probability, and the rows as that class whitens them.

        The shapes are (classes, voxels) and (classes, rows, voxels).
        """
        odds, white = self._log_joint(rows)
        odds -= odds.max(axis=0)
        np.exp(np.maximum(odds, _LEAST_LOG_ODDS, out=odds), out=odds)
        odds /= odds.sum(axis=0)
        return odds, white

    def log_likelihood(self, rows: Rows) -> np.ndarray:
        """Return each voxel's log likelihood (voxels,), up to a constant."""
        return np.logaddexp.reduce(self._log_joint(rows)[0], axis=0)

    def _log_joint(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        values = rows.values
        white = self._whiten @ with_ones(values)
        white = white.reshape(len(self.noise), *values.shape)
        misfit = sum_of_squares(white)
        if self.layout.n_spare:
            misfit += rows.spare.sum(axis=0) / self.noise[:, None]
        return self._log_odds - misfit / 2, white

    def mean(
        self, rows: Rows, n_coefficients: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients (shells, K, voxels), and the class probabilities."""
        classes, white = self.classify(rows)
        white *= classes[:, None]
        stacked, gain = (
            white.reshape(-1, white.shape[2]),
            self._gain[:, :n_coefficients],
        )
        coeffs = np.zeros((*gain.shape[:2], stacked.shape[1]), stacked.dtype)
        for shell, b in enumerate(self.layout.shells):
            at = np.s_[shell, : None if b else 1]  # the b0s have only degree 0
            np.matmul(gain[at], stacked, out=coeffs[at])
        coeffs[:, 0] += self._means @ classes
        return coeffs, classes

    def unseen(self, shell: int, classes: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the part of a change (K, voxels) that the data leave open.

        This is how far the posterior mean moves if the prior mean moves by `change`.
        Without noise, the fit at the measured directions does not move at all.
        """
        at_rows = self._basis[self.layout.rows[shell]] @ change
        by_class = (classes[:, None] * at_rows).reshape(-1, change.shape[1])
        return change - self._smoothers[shell] @ by_class

    def unseen_basis(
        self, shell: int, classes: np.ndarray, harmonics: np.ndarray
    ) -> np.ndarray:
        """Return what evaluates `unseen` of a change in one direction, (K, voxels).

        `harmonics` (K,) are the basis functions in that direction.
        """
        by_class = (harmonics @ self._smoothers[shell]).reshape(len(classes), -1)
        seen = by_class @ self._basis[self.layout.rows[shell]]
        return harmonics[:, None] - seen.T @ classes


def _classes_beside_rows(operators: np.ndarray) -> np.ndarray:
    """Reshape (classes, ..., rows) to (..., classes * rows), for a single product."""
    moved = np.moveaxis(operators, 0, -2)
    return moved.reshape(*moved.shape[:-2], len(operators) * operators.shape[-1])


def with_ones(values: np.ndarray) -> np.ndarray:
    """Add a last row of ones to (n, voxels)."""
    return np.vstack([values, np.ones((1, values.shape[1]), values.dtype)])
