"""The peaks of many ODFs at once, as DIPY's ``peak_directions`` finds them."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.sphere.harmonics import basis_matrix

N_PEAKS = 5
RELATIVE_THRESHOLD = 0.5
SEPARATION_DEGREES = 25.0
_BLOCK = 512


class Peaks(NamedTuple):
    """Each voxel's peaks, strongest first; all arrays are (voxels, N_PEAKS)."""

    vertices: np.ndarray  # -1 where there are fewer
    values: np.ndarray
    heights: np.ndarray  # above the ODF's minimum


class PeakFinder:
    """Searches the vertices (V, 3) of a hemisphere, joined by edges (E, 2)."""

    def __init__(
        self, vertices: np.ndarray, edges: np.ndarray, order: int, sh_basis: str
    ) -> None:
        self.vertices = vertices
        self.basis = basis_matrix(order, vertices, sh_basis)
        joined = np.zeros((len(vertices),) * 2, bool)
        joined[edges[:, 0], edges[:, 1]] = joined[edges[:, 1], edges[:, 0]] = True
        width = joined.sum(axis=1).max()
        self._neighbours = np.array(
            [np.resize(np.flatnonzero(row), width) for row in joined]
        ).T
        self._apart = np.abs(vertices @ vertices.T) <= np.cos(
            np.radians(SEPARATION_DEGREES)
        )

    def __call__(self, odf: np.ndarray) -> Peaks:
        """Find the peaks of ODF coefficients (K, voxels)."""
        shape = (odf.shape[1], N_PEAKS)
        peaks = Peaks(np.full(shape, -1, np.int32), np.zeros(shape), np.zeros(shape))
        live = np.flatnonzero(odf.any(axis=0))
        for start in range(0, len(live), _BLOCK):
            voxels = live[start : start + _BLOCK]
            self._search(self.basis @ odf[:, voxels], voxels, peaks)
        return peaks

    def _search(self, values: np.ndarray, voxels: np.ndarray, peaks: Peaks) -> None:
        around = values[self._neighbours[0]]
        for neighbours in self._neighbours[1:]:
            np.maximum(around, values[neighbours], out=around)
        lowest, highest = values.min(axis=0), values.max(axis=0)
        floor = np.maximum(lowest, 0)
        strong = values - floor >= RELATIVE_THRESHOLD * (highest - floor)
        candidates = ((values >= around) & strong & (highest > lowest)).T
        left = np.arange(len(voxels))
        for rank in range(N_PEAKS):
            remaining = candidates.any(axis=1)
            candidates, left = candidates[remaining], left[remaining]
            best = np.where(candidates, values.T[left], -np.inf).argmax(axis=1)
            peaks.vertices[voxels[left], rank] = best
            peaks.values[voxels[left], rank] = values[best, left]
            peaks.heights[voxels[left], rank] = values[best, left] - lowest[left]
            candidates &= self._apart[best]
