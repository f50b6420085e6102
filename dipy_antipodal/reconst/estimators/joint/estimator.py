"""Chain the steps of the joint estimator."""

from collections.abc import Iterator

import numpy as np

from dipy_antipodal.reconst.estimators.joint.first_fit import FirstFitter, VoxelFit
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.neighbours import Nearby, neighbour_terms
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.estimators.joint.regions import Region
from dipy_antipodal.reconst.estimators.joint.shapes import shape_terms

_BLOCK_VALUES = 90_000  # rows times voxels at a time, so that the work stays in cache
_LARGEST_BLOCK = 2000  # voxels


class JointEstimator:
    """Applies a prior to the scans of one layout."""

    def __init__(self, layout: Layout, prior: JointPrior, dtype: np.dtype) -> None:
        self.layout, self.prior = layout, prior
        self._first = FirstFitter(layout, prior, dtype)
        self.posterior = self._first.posterior

    def __call__(self, region: Region) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Fit a region's wanted voxels, a block at a time.

        Yields their numbers in the region, and their coefficients (shells, K, voxels).
        """
        for voxels, fit, nearby in self.own_fits(region):
            if nearby is not None:
                self._add_neighbours(fit, nearby)
            yield voxels, fit.coeffs

    def own_fits(
        self, region: Region
    ) -> Iterator[tuple[np.ndarray, VoxelFit, Nearby | None]]:
        """Yield blocks of wanted voxels: their numbers, own fit and surroundings."""
        numbers = np.arange(region.data.shape[1])
        size = min(_BLOCK_VALUES // len(self.layout.basis), _LARGEST_BLOCK)
        blocks = [slice(first, first + size) for first in numbers[::size]]
        fits = (self.own_fit(region.data[:, at]) for at in blocks)
        if region.neighbourhood is None:
            for at, fit in zip(blocks, fits, strict=True):
                yield numbers[at], fit, None
            return
        sample = self.own_fit(region.data[:, :1])
        whole = VoxelFit(
            *(np.empty((*a.shape[:-1], len(numbers)), a.dtype) for a in sample)
        )
        for at, fit in zip(blocks, fits, strict=True):
            for array, values in zip(whole, fit, strict=True):
                array[..., at] = values
        for voxels, nearby in region.neighbourhood.survey(whole, self.layout):
            yield voxels, whole.take(voxels), nearby

    def own_fit(self, data: np.ndarray) -> VoxelFit:
        """Fit each voxel of data (volumes, voxels) from its own measurements."""
        fit, weighted = self._first(data), self.layout.weighted
        changes = {
            shell: shape_terms(fit, shell, weighted).weighted_sum(network, fit)
            for shell, network in self.prior.shapes.items()
        }
        for shell, change in changes.items():
            fit.coeffs[shell] += self.posterior.unseen(shell, fit.classes, change)
        return fit

    def predict(self, data: np.ndarray, harmonics: list[np.ndarray]) -> np.ndarray:
        """Evaluate `own_fit` in a few directions, with less work than it takes.

        `harmonics` holds each shell's directions as (n, K). Returns (all n, voxels).
        """
        fit, values = self._first(data), []
        for shell, rows in enumerate(harmonics):
            rows = rows.astype(data.dtype)
            values.append(rows @ fit.coeffs[shell])
            if len(rows) and (network := self.prior.shapes.get(shell)):
                terms = shape_terms(fit, shell, self.layout.weighted)
                change = terms.weighted_sum(network, fit)
                for value, row in zip(values[-1], rows, strict=True):
                    basis = self.posterior.unseen_basis(shell, fit.classes, row)
                    value += np.einsum("kv,kv->v", basis, change)
        return np.vstack(values)

    def _add_neighbours(self, fit: VoxelFit, nearby: Nearby) -> None:
        changes = {
            shell: neighbour_terms(fit, nearby, shell, self.layout).weighted_sum(
                network, fit
            )
            for shell, network in self.prior.neighbours.items()
        }
        for shell, change in changes.items():
            fit.coeffs[shell] += change
