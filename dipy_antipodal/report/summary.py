"""Collect, slab by slab, the numbers and maps that the report shows of one shell."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.reconst.calibrate import Calibration
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.kernel import BLOCK, Fitted
from dipy_antipodal.reconst.odf import gfa
from dipy_antipodal.report.planes import Plane
from dipy_antipodal.sphere.harmonics import from_basis, indices


class PlaneMaps:
    """A fit in one plane. Coefficients are in the working basis and the fit's frame."""

    def __init__(self, plane: Plane, window: tuple[slice, slice], size: int) -> None:
        self.plane, self.window = plane, window
        self._glyphs = replace(plane, voxels=plane.voxels[window])
        shape = plane.voxels.shape
        self.tissue = np.zeros(shape, bool)
        self.mean_signal, self.gfa = np.zeros((2, *shape), np.float32)
        self.degree_two = np.zeros((*shape, 5), np.float32)  # of the signal
        self.odf = np.zeros((*self._glyphs.voxels.shape, size), np.float32)  # in window

    def add(
        self,
        start: int,
        tissue: np.ndarray,
        signal: np.ndarray,
        odf: np.ndarray,
        sh_basis: str,
    ) -> None:
        """Take in the voxels from `start`: `signal` and `odf` are (voxels, K)."""
        here, at = self.plane.within(start, start + len(tissue))
        self.tissue[here] = tissue[at]
        self.mean_signal[here] = signal[at, 0] / np.sqrt(4 * np.pi)
        self.gfa[here] = gfa(odf[at], sh_basis)
        if signal.shape[1] > 1:
            self.degree_two[here] = from_basis(signal[at, :6], sh_basis)[:, 1:]
        here, at = self._glyphs.within(start, start + len(tissue))
        self.odf[here] = from_basis(odf[at], sh_basis)


class ShellSummary:
    """One shell's maps, and its averages over the tissue. Any thread may `add`."""

    def __init__(
        self,
        design: Design,
        calibration: Calibration,
        views: list[tuple[Plane, tuple[slice, slice]]],
    ) -> None:
        self.design, self.calibration = design, calibration
        self.maps = [PlaneMaps(*view, design.n_coefficients) for view in views]
        # By a slab's start, so that the order of the threads does not matter.
        self._squares: dict[int, np.ndarray] = {}
        self._counts: dict[int, int] = {}

    def add(
        self,
        start: int,
        data: np.ndarray,
        tissue: np.ndarray,
        fitted: Fitted,
        odf: np.ndarray,
    ) -> None:
        """Take in a slab: `data` (volumes, voxels), its fit and `odf` (K, voxels)."""
        design, settings = self.design, self.calibration.settings
        tissue = tissue & (fitted.coeffs[0] != 0)  # the fit zeroes what is not finite
        for maps in self.maps:
            maps.add(start, tissue, fitted.coeffs.T, odf.T, settings.sh_basis)
        voxels, squares = np.flatnonzero(tissue), np.zeros(self._n_sums)
        for first in range(0, len(voxels), BLOCK):
            at = voxels[first : first + BLOCK]
            measured = data.take(at, axis=1)[design.shell.volumes]
            plain = design.exact @ measured
            coeffs = from_basis(fitted.coeffs[:, at].T, settings.sh_basis).T
            if settings.normalize and fitted.b0 is not None:
                coeffs *= fitted.b0[at]
            rows = np.vstack([coeffs, plain, measured - design.basis @ plain])
            squares += np.einsum("ij,ij->i", rows, rows)
        self._squares[start], self._counts[start] = squares, len(voxels)

    @property
    def _n_sums(self) -> int:
        return 2 * self.design.n_coefficients + len(self.design.shell.volumes)

    @property
    def n_voxels(self) -> int:
        """How many voxels of tissue the averages are over."""
        return sum(self._counts.values())

    def _mean_squares(self) -> list[np.ndarray]:
        """Return those of the fit (K,), the plain fit (K,) and its residuals (n,)."""
        total = np.sum([self._squares[start] for start in sorted(self._squares)], 0)
        size = self.design.n_coefficients
        return np.split(total / max(self.n_voxels, 1), [size, 2 * size])

    def powers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each degree's mean square coefficient, in the fit and a plain one."""
        degree = indices(self.design.order)[0] // 2
        fit, plain = (
            np.bincount(degree, squares) / np.bincount(degree)
            for squares in self._mean_squares()[:2]
        )
        return fit, plain

    def residuals(self) -> np.ndarray | None:
        """Return the plain fit's RMS residual by volume, if it has any to spare."""
        return np.sqrt(self._mean_squares()[2]) if self.design.n_spare else None
