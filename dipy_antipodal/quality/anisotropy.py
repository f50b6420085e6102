"""A coarse map of where the signal depends on direction, and how."""

import math
from typing import NamedTuple

import numpy as np

from dipy_antipodal.quality.scan import Scan
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.voxels import Block
from dipy_antipodal.sphere.harmonics import basis_matrix

MOST_CELLS = 500_000
"""Larger images are averaged over cells of several voxels, which bounds the memory."""

_SMOOTHING = 0.002  # the Laplace-Beltrami weight; it only steadies an uneven table
_FULL_ANISOTROPY = 0.5  # no cell counts for more than one with this norm


class AnisotropyMap(NamedTuple):
    """Each cell's part of degree 2, in the axes of the gradient table.

    The five coefficients are orthonormal, so their inner product is that of the
    traceless matrices which they stand for. Their norm is at most 1.
    """

    coeffs: np.ndarray  # (nx, ny, nz, 5), zero outside the tissue
    tissue: np.ndarray  # (nx, ny, nz), bool
    cell: np.ndarray  # (3,), the voxels in a cell along each axis

    @property
    def strength(self) -> np.ndarray:
        """The norm of each cell's coefficients, (nx, ny, nz)."""
        return np.sqrt(np.einsum("...i,...i", self.coeffs, self.coeffs))


def map_anisotropy(scan: Scan) -> AnisotropyMap:
    """Fit degree 2 to all shells at once."""
    grid = scan.voxels.grid
    cell = _cell_size(grid, scan.spacing)
    shape = tuple(-(-np.array(grid) // cell))
    operator = np.zeros((6, scan.n_volumes), scan.voxels.dtype)
    for design in scan.designs:
        operator[:, design.shell.volumes] = _low_degrees(design)
    used = operator.any(axis=0)

    def fit_run(start: int, block: Block) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            coeffs = operator[:, used] @ block.data[used].astype(operator.dtype)
        usable = np.flatnonzero(scan.is_tissue(block) & np.isfinite(coeffs).all(axis=0))
        position = np.array(np.unravel_index(start + usable, grid, order="F"))
        cells = np.ravel_multi_index(tuple(position // cell[:, None]), shape)
        return cells, coeffs[:, usable]

    sums = np.zeros((6, math.prod(shape)), np.float32)
    for cells, coeffs in scan.map_runs(fit_run):
        for total, values in zip(sums, coeffs.astype(np.float32), strict=True):
            np.add.at(total, cells, values)
    tissue = sums[0] > 0
    norm = np.sqrt(np.einsum("ij,ij->j", sums[1:], sums[1:]))
    divisor = np.where(tissue, np.maximum(_FULL_ANISOTROPY * sums[0], norm), np.inf)
    sums[1:] /= divisor
    return AnisotropyMap(sums[1:].T.reshape(*shape, 5), tissue.reshape(shape), cell)


def _cell_size(grid: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    """Grow the cell along its shortest edge until there are few enough."""
    cell = np.ones(3, int)
    while np.prod(counts := -(-np.array(grid) // cell)) > MOST_CELLS:
        cell[np.argmin(np.where(counts > 1, cell * spacing, np.inf))] += 1
    return cell


def _low_degrees(design: Design) -> np.ndarray:
    """Return the operator (6, n) to degrees 0 and 2, weighted by the shell's size."""
    if design.order < 2:
        return np.zeros((6, len(design.shell.volumes)))
    return design.smoothed(_SMOOTHING)[:6] * len(design.shell.volumes)


def fibre_directions(coeffs: np.ndarray) -> np.ndarray:
    """Return the unit vectors (..., 3) along which degree 2 (..., 5) is lowest."""
    # Six directions fix a quadratic form.
    probes = np.vstack([np.eye(3), (1 - np.eye(3)) / np.sqrt(2)])
    products = np.einsum("ni,nj->nij", probes, probes).reshape(6, 9)
    to_matrix = np.linalg.pinv(products) @ basis_matrix(2, probes)[:, 1:]
    matrices = (coeffs @ to_matrix.T).reshape(*coeffs.shape[:-1], 3, 3)
    return np.linalg.eigh(matrices)[1][..., 0]
