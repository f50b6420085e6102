"""Fit all shells together: a run of voxels in, each shell's coefficients out."""

from collections.abc import Iterator, Sequence

import numpy as np

from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.estimator import JointEstimator
from dipy_antipodal.reconst.estimators.joint.layout import BASIS_SCALE, Layout
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.estimators.joint.regions import Part, RegionReader
from dipy_antipodal.reconst.kernel import NO_B0, NOT_FINITE, Fitted
from dipy_antipodal.reconst.odf import CSA_MEAN, csa_factors, log_log, reciprocal
from dipy_antipodal.reconst.rician import rician_amplitude
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.reconst.voxels import Voxels
from dipy_antipodal.sphere.harmonics import (
    basis_matrix,
    n_coefficients,
    quadrature,
    to_basis,
)

_RUN = 16_000  # voxels read at a time, where no neighbours are needed


class JointKernel:
    """Applies ``settings.smooth``, which must be a `JointPrior`."""

    def __init__(
        self, designs: Sequence[Design], settings: Settings, dtype: np.dtype
    ) -> None:
        prior = settings.smooth
        assert isinstance(prior, JointPrior)
        self._unit, self._settings = prior.unit, settings
        self._spatial = settings.spatial and bool(prior.neighbours)
        self._b0_volumes, self._fits_b0 = designs[0].b0_volumes, prior.shells[0] == 0
        layout = Layout.of(designs[0].table, prior.order, prior.shells)
        self._volumes = np.union1d(layout.volumes, self._b0_volumes)
        self._estimator = JointEstimator(layout, prior, dtype)
        self._outputs = [_Output(d, layout, settings, dtype) for d in designs]

    def fit(
        self, voxels: Voxels, start: int, stop: int, sigma: Sigma, out: list[Fitted]
    ) -> np.ndarray:
        """Fill `out`, and return each voxel's fault as `Kernel.fit` does."""
        for fitted in out:
            fitted.clear()
        faults = np.zeros(stop - start, np.uint8)
        for part in self._parts(voxels, start, stop):
            faults[part.faulty - start] = NOT_FINITE
            faults[part.blank - start] = NO_B0 * self._settings.normalize
            for numbers, coeffs in self._estimator(part.region):
                places = part.positions[numbers] - start
                noise = sigma.at(None if part.sigma is None else part.sigma[numbers])
                coeffs *= self._unit
                b0 = self._mean_b0(part.region.data, numbers)
                fitted_b0 = coeffs[0, 0] if self._fits_b0 else b0
                if self._settings.normalize and b0 is not None:
                    faults[places[reciprocal(b0) == 0]] = NO_B0
                for output, fitted in zip(self._outputs, out, strict=True):
                    result = output(coeffs[output.shell], b0, fitted_b0, noise)
                    _scatter(result, fitted, places)
        return faults

    def _mean_b0(self, data: np.ndarray, numbers: np.ndarray) -> np.ndarray | None:
        if not len(self._b0_volumes):
            return None
        return data[self._b0_volumes[:, None], numbers].mean(axis=0) * self._unit

    def _parts(self, voxels: Voxels, start: int, stop: int) -> Iterator[Part]:
        reader = RegionReader(voxels, self._volumes, self._unit)
        if self._spatial:
            return reader.strips(start, stop)
        return (reader.run(at, min(at + _RUN, stop)) for at in range(start, stop, _RUN))


def _scatter(result: Fitted, out: Fitted, places: np.ndarray) -> None:
    for array, values in zip(out.arrays(), result.arrays(), strict=True):
        array[..., places] = values


class _Output:
    """Turns one shell's fit of the magnitudes into what the settings ask for."""

    def __init__(
        self, design: Design, layout: Layout, settings: Settings, dtype: np.dtype
    ) -> None:
        self.shell = next(
            i
            for i in layout.weighted
            if design.shell.volumes[0] in layout.groups[i].volumes
        )
        self._settings = settings
        resize = np.eye(n_coefficients(layout.order), design.n_coefficients)
        convert = to_basis(resize, settings.sh_basis).T
        self._convert = (convert * BASIS_SCALE).astype(dtype)
        # The Rician mean and the CSA ODF are not linear, so they are worked out on a
        # grid. It turns with the table, and so do the results.
        points, weights = quadrature(layout.order + 2)
        basis = basis_matrix(layout.order, points @ _axes_of(design.shell.directions))
        self._to_grid = (basis * BASIS_SCALE).astype(dtype)
        self._from_grid = (convert @ basis.T * weights * 4 * np.pi).astype(dtype)
        self._csa_factors = csa_factors(design.order).astype(dtype)[:, None]

    def __call__(
        self,
        coeffs: np.ndarray,
        b0: np.ndarray | None,
        fitted_b0: np.ndarray | None,
        sigma: np.ndarray | float | None,
    ) -> Fitted:
        settings, csa = self._settings, None
        if settings.odf_type == "csa" and b0 is not None:
            # On the magnitudes even with a sigma: their floor is what keeps the
            # logarithm of a faint signal from blowing up.
            scale = reciprocal(b0)
            csa = self._from_grid @ log_log(self._to_grid @ (coeffs * scale))
            csa *= self._csa_factors
            csa[0] = CSA_MEAN
            csa *= scale > 0
        if sigma is None:
            signal = self._convert @ coeffs
        else:
            signal = self._from_grid @ rician_amplitude(self._to_grid @ coeffs, sigma)
        if b0 is None or fitted_b0 is None:
            return Fitted(signal, None, None)
        b0s = np.array([b0, fitted_b0])
        if sigma is not None:
            # In air the corrected b0 is near zero, and it is to be a divisor.
            np.maximum(rician_amplitude(b0s, sigma), np.minimum(b0s, sigma), out=b0s)
        if settings.normalize:
            scale = reciprocal(b0s[0])
            signal *= scale
            b0s *= scale > 0
        return Fitted(signal, b0s[0], csa, b0s[1])


def _axes_of(directions: np.ndarray) -> np.ndarray:
    """Return three orthogonal axes, as rows, that are fixed to the directions."""
    pole = directions[0]
    across = directions - np.outer(directions @ pole, pole)
    lengths = np.linalg.norm(across, axis=1)
    if lengths.max() < 1e-6:  # one direction, about which the fit is symmetric
        return np.linalg.svd(pole[None])[2][::-1]
    # Not simply the longest, which a symmetric table has several of.
    first = int(np.argmax(lengths > 0.43 * lengths.max()))
    x = across[first] / lengths[first]
    return np.array([x, np.cross(pole, x), pole])
