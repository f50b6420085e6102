"""Chain the steps of the joint estimator."""

from collections.abc import Iterator

import numpy as np

from dipy_antipodal.reconst.estimators.joint.first_fit import FirstFit, FirstFitter
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.neighbours import Nearby, neighbour_terms
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior, Networks
from dipy_antipodal.reconst.estimators.joint.regions import Region
from dipy_antipodal.reconst.estimators.joint.shapes import shape_terms

_BLOCK = 1000  # voxels at a time: few enough that the work stays in the CPU's cache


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
        prior = self.prior
        for voxels, fit, nearby in self.first_fits(region):
            if nearby is None:
                yield voxels, self._with_shapes(fit, prior.shapes)
            else:
                moved = self.with_neighbours(fit, nearby, prior.neighbours)
                yield voxels, self._with_shapes(moved, prior.shapes_after_neighbours)

    def first_fits(
        self, region: Region
    ) -> Iterator[tuple[np.ndarray, FirstFit, Nearby | None]]:
        """Yield blocks of wanted voxels: their numbers, fit and surroundings."""
        numbers = np.arange(region.data.shape[1])
        blocks = [slice(first, first + _BLOCK) for first in numbers[::_BLOCK]]
        fits = (self._first(region.data[:, at]) for at in blocks)
        if region.neighbourhood is None:
            for at, fit in zip(blocks, fits, strict=True):
                yield numbers[at], fit, None
            return
        whole = FirstFit(*(np.concatenate(a, axis=-1) for a in zip(*fits, strict=True)))
        for voxels, nearby in region.neighbourhood.survey(whole, self.layout):
            yield voxels, whole.take(voxels), nearby

    def with_neighbours(
        self, fit: FirstFit, nearby: Nearby, networks: Networks
    ) -> FirstFit:
        """Move a fit towards its neighbours'."""
        coeffs = fit.coeffs.copy()
        for shell, network in zip(self.layout.weighted, networks, strict=True):
            if network is not None:
                terms = neighbour_terms(fit, nearby, shell, self.layout)
                coeffs[shell] += terms.weighted_sum(network, coeffs[shell])
        return fit._replace(coeffs=coeffs)

    def _with_shapes(self, fit: FirstFit, networks: Networks) -> np.ndarray:
        coeffs, weighted = fit.coeffs.copy(), self.layout.weighted
        for shell, network in zip(weighted, networks, strict=True):
            if network is not None:
                terms = shape_terms(fit, shell, weighted)
                change = terms.weighted_sum(network, coeffs[shell])
                coeffs[shell] += self.posterior.unseen(shell, fit.classes, change)
        return coeffs
