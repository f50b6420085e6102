"""Scan simulated tissue on a gradient table, and measure the errors of its fits."""

from functools import cache
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.data import default_sphere

from dipy_antipodal.acquisition import simulation
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.simulation import Tissue, relative_error
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.estimators.interface import Smoothing
from dipy_antipodal.estimators.tensor import (
    fractional_anisotropy,
    tensor_table,
    weighted_tensors,
)
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.fod_model import AntipodalFODModel
from dipy_antipodal.reconst.model import OptimalAntipodalSHFit, OptimalAntipodalSHModel
from dipy_antipodal.scan.rician import rician_excess, rician_variance
from dipy_antipodal.scan.sampling import ENOUGH_TO_CHECK
from dipy_antipodal.sphere.peaks import FibrePeaks

TISSUES = {"wm": simulation.WHITE_MATTER, "gm": simulation.GREY_MATTER}

_N_VOXELS = 4000
_N_DECONVOLVED = 1000
_N_TENSORS = 3000
_N_ORIENTATIONS = 300
_DIPY_WEIGHT = 0.006
_DIPY_ORDER = 8
_LEAST_FIBRE = 0.25  # of a voxel. A smaller one is not looked for.
_LEAST_PEAK = 0.1


class TensorErrors(NamedTuple):
    """The mean error in one tissue, and its standard deviation. MD's are shares."""

    fa_bias: float
    fa_scatter: float
    md_bias: float
    md_scatter: float


@cache
def _crossings() -> Tissue:
    return simulation.crossings(np.random.default_rng(0), _N_VOXELS)


_peak_finder = cache(FibrePeaks)


def _in_parts(data: np.ndarray) -> list[np.ndarray]:
    """Cut voxels into parts so small that a fit does not stop to check its prior."""
    return np.array_split(data, len(data) // (ENOUGH_TO_CHECK - 1) + 1)


class Trial:
    """One table's scan of crossing fibres, at the `snr` of a b0.

    The joint fit learns its prior, unless `smooth` is one. Then fewer voxels serve.
    """

    def __init__(
        self, gtab: GradientTable, snr: float, smooth: Smoothing = "joint"
    ) -> None:
        self._gtab = gtab
        self._snr = snr
        self.table = Table.from_gtab(gtab)
        self.shells = find_shells(self.table)
        count = _N_VOXELS if smooth == "joint" else _N_DECONVOLVED
        every = _crossings()
        self._tissue = Tissue(every.axes[:count], every.weights[:count])
        signal = self._tissue.signal(self.table.bvals, self.table.bvecs)
        noisy = simulation.add_noise(np.random.default_rng(1), signal, 1 / snr)
        self._data = noisy.astype(np.float32)
        model = OptimalAntipodalSHModel(gtab, shell=self.shells[-1].b, smooth=smooth)
        parts = [self._data] if smooth == "joint" else _in_parts(self._data)
        self._joint = list(map(model.fit, parts))
        assert self._joint[0].prior is not None
        self.prior = self._joint[0].prior

    def _error(self, fits: list[OptimalAntipodalSHFit], shell: Shell) -> float:
        truth = self._tissue.signal(shell.bvals.mean(), default_sphere.vertices)
        found = np.vstack([fit.predict(default_sphere) for fit in fits])
        return relative_error(found, truth)

    def plain_error(self, shell: Shell) -> float:
        """Return the signal's RMS error over the sphere, as a share of its RMS."""
        model = OptimalAntipodalSHModel(self._gtab, shell=shell.b)
        return self._error([model.fit(self._data)], shell)

    def dipy_error(self, shell: Shell) -> float:
        """Return the same with DIPY's default weight."""
        model = OptimalAntipodalSHModel(
            self._gtab, _DIPY_ORDER, shell=shell.b, smooth=_DIPY_WEIGHT
        )
        return self._error([model.fit(self._data)], shell)

    def joint_error(self, shell: Shell) -> float:
        """Return the same for the joint fit."""
        return self._error([fit.for_shell(shell.b) for fit in self._joint], shell)

    def fibre_degrees(self) -> float | None:
        """Return the mean angle from each large fibre to its nearest peak."""
        axial, radial = simulation.WHITE_MATTER
        some = slice(_N_DECONVOLVED)
        try:
            response = ([axial, radial, radial], 1)
            model = AntipodalFODModel(self._gtab, response, smooth=self.prior)
            parts = _in_parts(self._data[some])
            odfs = np.vstack([model.fit(part).shm_coeff for part in parts])
        except AntipodalError:  # the table has too few directions for fibres
            return None
        peaks = np.nan_to_num(_peak_finder(model.sh_order_max, model.sh_basis)(odfs.T))
        heights = np.linalg.norm(peaks, axis=2, keepdims=True)
        is_peak = heights > _LEAST_PEAK * heights[:, :1]
        directions = peaks / np.where(is_peak, heights, np.inf)
        cosines = np.abs(self._tissue.axes[some] @ directions.swapaxes(1, 2)).max(
            axis=2
        )
        angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
        return float(angles[self._tissue.weights[some] > _LEAST_FIBRE].mean())

    def orientation_spread(self, shell: Shell) -> float:
        """Turn one crossing. The plain fit is linear, so that needs no random noise."""
        table, sigma = self.table, 1 / self._snr
        rng = np.random.default_rng(2)
        turned = simulation.crossings(rng, _N_ORIENTATIONS, (60, 60), (0.5, 0.5))
        signal = turned.signal(table.bvals, table.bvecs)
        plain = OptimalAntipodalSHModel(self._gtab, shell=shell.b)
        operator = plain.fit(np.eye(table.n_volumes)).predict(default_sphere)
        truth = turned.signal(shell.bvals.mean(), default_sphere.vertices)
        bias = (signal + rician_excess(signal, sigma)) @ operator - truth
        noise = rician_variance(signal, sigma) @ np.mean(operator**2, axis=1)
        errors = np.sqrt(np.mean(bias**2, axis=1) + noise)
        return float(errors.std() / errors.mean())

    def tensor_errors(self, name: str) -> TensorErrors | None:
        """Fit one of the `TISSUES` as --out_tensor does, if the table allows that."""
        used = tensor_table(self.table)
        if used is None:
            return None
        axial, radial = TISSUES[name]
        rng = np.random.default_rng(3)
        tissue = simulation.crossings(rng, _N_TENSORS, (0, 0), (1, 1), (axial, radial))
        signal = tissue.signal(used.bvals, used.bvecs)
        real, imaginary = rng.standard_normal((2, *signal.shape)) / self._snr
        # With each noise and its negative, a bias is not lost in the scatter.
        data = [np.hypot(signal + sign * real, imaginary) for sign in (1, -1)]
        found = weighted_tensors(np.vstack(data).T, used)
        fa = found.fa - fractional_anisotropy(np.diag([axial, radial, radial])[None])
        md = 3 * found.md / (axial + 2 * radial) - 1
        return TensorErrors(*map(float, (fa.mean(), fa.std(), md.mean(), md.std())))
