"""The one fitting path, which the model and the command share."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from dipy_antipodal.messages import warn
from dipy_antipodal.reconst.calibrate import Calibration, calibrate
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.kernel import NO_B0, NOT_FINITE, Fitted, Kernel
from dipy_antipodal.reconst.sampling import Sample, draw_sample
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.reconst.voxels import Voxels

_CAUSES = {
    NOT_FINITE: "NaN or infinity",
    NO_B0: "a b0 of zero or less, which cannot normalise",
}

# Kept, because DIPY's peaks_from_model fits one voxel at a time.
_kernel_for = lru_cache(maxsize=4)(Kernel)


class Fitter:
    """Fits some shells of a scan together, a run of voxels at a time.

    Creating it learns whatever is set to "auto". It reads `voxels` itself, so an
    estimator may look beyond the run that it is asked for. Any number of threads
    may call `fit` at once. Lists hold one item for each of `designs`.
    """

    def __init__(
        self,
        designs: Sequence[Design],
        settings: Settings,
        sigma: Sigma,
        voxels: Voxels,
    ) -> None:
        self.designs, self.voxels = designs, voxels
        self.calibrations = [
            calibrate(design, settings, sigma, self.sample)
            if settings.learns or sigma.learns
            else Calibration(settings, sigma)
            for design in designs
        ]
        self._kernels = [
            _kernel_for(design, calibration.settings, voxels.dtype)
            for design, calibration in zip(designs, self.calibrations, strict=True)
        ]
        self._faults: dict[int, list[int]] = {}  # by a run's start, so none is twice

    @cached_property
    def sample(self) -> Sample:
        """An even sample of the scan's voxels."""
        return draw_sample(self.voxels)

    def allocate(self, n_voxels: int, *, voxel_major: bool = False) -> list[Fitted]:
        """Make room for results, with each voxel's or each coefficient's together."""
        return [k.allocate(n_voxels, voxel_major=voxel_major) for k in self._kernels]

    def fit(
        self, start: int, stop: int, out: list[Fitted] | None = None
    ) -> list[Fitted]:
        """Fit the voxels from `start` to `stop`, into `out` if it is given."""
        block = self.voxels.read(start, stop)
        out = out or self.allocate(stop - start)
        faults = np.zeros(stop - start, np.uint8)
        for kernel, calibration, fitted in zip(
            self._kernels, self.calibrations, out, strict=True
        ):
            sigma = calibration.sigma.at(block.sigma)
            found = kernel.fit(block.data, block.mask, sigma, fitted)
            np.maximum(faults, found, out=faults)
        self._faults[start] = [
            int(np.count_nonzero(faults == code)) for code in _CAUSES
        ]
        return out

    def warn_of_faults(self) -> None:
        """Give the one warning for all voxels so far that were set to zero."""
        counts = [sum(column) for column in zip(*self._faults.values(), strict=True)]
        if total := sum(counts):
            causes = zip(counts, _CAUSES.values(), strict=True)
            found = " and ".join(f"{n} with {cause}" for n, cause in causes if n)
            warn(f"{total} voxel{'s' * (total != 1)} set to zero: {found}.")
