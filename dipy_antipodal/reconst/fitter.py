"""The one fitting path, which the model and the command share."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from dipy_antipodal.messages import warn
from dipy_antipodal.reconst.calibrate import calibrate
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.joint_kernel import JointKernel
from dipy_antipodal.reconst.kernel import NO_B0, NOT_FINITE, Fitted, Kernel
from dipy_antipodal.reconst.sampling import Sample, draw_sample
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.reconst.voxels import Block, Voxels

_CAUSES = {
    NOT_FINITE: "NaN or infinity",
    NO_B0: "a b0 of zero or less, which cannot normalise",
}

# Kept, because DIPY's peaks_from_model fits one voxel at a time.
_kernel_for = lru_cache(maxsize=4)(Kernel)
_joint_kernel_for = lru_cache(maxsize=2)(JointKernel)


class Fitter:
    """Fits some shells of a scan together, a run of voxels at a time.

    Creating it learns whatever is set to "auto" or "joint". It reads `voxels` itself,
    so an estimator may look beyond the run that it is asked for. Any number of threads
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
        self.calibrations = calibrate(
            designs, settings, sigma, voxels, lambda: self.sample
        )
        settled = [calibration.settings for calibration in self.calibrations]
        self._joint, self._kernels = None, []
        if settled[0].is_joint:
            self._joint = _joint_kernel_for(tuple(designs), settled[0], voxels.dtype)
        else:
            pairs = zip(designs, settled, strict=True)
            self._kernels = [_kernel_for(*pair, voxels.dtype) for pair in pairs]
        self._faults: dict[int, list[int]] = {}  # by a run's start, so none is twice

    @cached_property
    def sample(self) -> Sample:
        """An even sample of the scan's voxels."""
        return draw_sample(self.voxels)

    def allocate(self, n_voxels: int, *, voxel_major: bool = False) -> list[Fitted]:
        """Make room for results, with each voxel's or each coefficient's together."""
        return [
            Fitted.allocate(
                design,
                found.settings,
                self.voxels.dtype,
                n_voxels,
                voxel_major=voxel_major,
            )
            for design, found in zip(self.designs, self.calibrations, strict=True)
        ]

    def fit(
        self, start: int, stop: int, out: list[Fitted] | None = None
    ) -> list[Fitted]:
        """Fit the voxels from `start` to `stop`, into `out` if it is given."""
        out = out or self.allocate(stop - start)
        if self._joint:
            sigma = self.calibrations[0].sigma
            faults = self._joint.fit(self.voxels, start, stop, sigma, out)
        else:
            faults = self._fit_each_shell(self.voxels.read(start, stop), out)
        self._faults[start] = [
            int(np.count_nonzero(faults == code)) for code in _CAUSES
        ]
        return out

    def _fit_each_shell(self, block: Block, out: list[Fitted]) -> np.ndarray:
        faults = np.zeros(block.data.shape[1], np.uint8)
        for kernel, calibration, fitted in zip(
            self._kernels, self.calibrations, out, strict=True
        ):
            sigma = calibration.sigma.at(block.sigma)
            found = kernel.fit(block.data, block.mask, sigma, fitted)
            np.maximum(faults, found, out=faults)
        return faults

    def warn_of_faults(self) -> None:
        """Give the one warning for all voxels so far that were set to zero."""
        counts = [sum(column) for column in zip(*self._faults.values(), strict=True)]
        if total := sum(counts):
            causes = zip(counts, _CAUSES.values(), strict=True)
            found = " and ".join(f"{n} with {cause}" for n, cause in causes if n)
            warn(f"{total} voxel{'s' * (total != 1)} set to zero: {found}.")
