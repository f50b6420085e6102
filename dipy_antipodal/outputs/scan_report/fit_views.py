"""Gather what the pictures of a fit show, as its slabs go by."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.acquisition.orders import best_order, match_rings
from dipy_antipodal.corrections.axes.anisotropy import AnisotropyMap
from dipy_antipodal.corrections.state import State
from dipy_antipodal.io.image import Image
from dipy_antipodal.reconst.results import ShellMethod, SlabFit, Tissues
from dipy_antipodal.report.planes import Geometry, Plane
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.response import FOD_ORDER
from dipy_antipodal.scan.voxels import BLOCK
from dipy_antipodal.sphere.harmonics import from_basis, indices, n_coefficients
from dipy_antipodal.sphere.odf import gfa

GLYPHS_ACROSS = 18


class Views:
    """The planes that a report shows of a fit, and how their axes lie.

    Attributes
    ----------
    windows : list of (Plane, (slice, slice))
        Each plane, and the part of it in which glyphs are drawn.
    voxel_to_frame, to_world : ndarray, shape (3, 3)
        From the image's axes to the fit's, and from those to red, green and blue.
    """

    def __init__(self, image: Image, state: State) -> None:
        to_voxel = state.acquisition.to_voxel
        self.voxel_to_frame = to_voxel.T
        self.to_world = to_voxel
        if image.is_oriented:
            self.to_world = state.acquisition.to_world @ to_voxel
        affine = image.affine if image.is_oriented else None
        self.geometry = Geometry(image.grid, state.scan.spacing, affine)
        field = state.need(AnisotropyMap)
        self.windows = [
            (plane, anisotropic_window(plane, image.grid, field))
            for plane in anisotropic_planes(self.geometry, field)
        ]


def anisotropic_planes(geometry: Geometry, field: AnisotropyMap) -> list[Plane]:
    """Return the three planes that hold the most anisotropy."""
    energy = field.strength**2
    planes = []
    for axis in geometry.axes_in_order():
        totals = np.moveaxis(energy, axis, 0).sum(axis=(1, 2))
        index = _middle_maximum(totals) * field.cell[axis] + field.cell[axis] // 2
        planes.append(geometry.plane(axis, min(int(index), geometry.grid[axis] - 1)))
    return planes


def anisotropic_window(
    plane: Plane, grid: tuple[int, ...], field: AnisotropyMap
) -> tuple[slice, slice]:
    """Return the roughly square part of a plane that holds the most anisotropy."""
    position = np.unravel_index(plane.voxels, grid, order="F")
    cells = tuple(at // size for at, size in zip(position, field.cell, strict=True))
    totals = np.sum(field.coeffs[cells] ** 2, axis=-1, dtype=float)
    wanted = np.ceil(GLYPHS_ACROSS * plane.spacing.min() / plane.spacing).astype(int)
    width, height = np.minimum(wanted, totals.shape).tolist()
    for axis, size in enumerate((width, height)):
        totals = np.lib.stride_tricks.sliding_window_view(totals, size, axis).sum(-1)
    x, y = divmod(_middle_maximum(totals.ravel()), totals.shape[1])
    return slice(x, x + width), slice(y, y + height)


def _middle_maximum(values: np.ndarray) -> int:
    """Return where values (n,) are largest; of several places, the middle one."""
    places = np.flatnonzero(values == values.max())
    return int(places[len(places) // 2])


class PlaneMaps:
    """A fit in one plane. Coefficients are in the working basis and the fit's frame."""

    def __init__(self, plane: Plane, window: tuple[slice, slice], size: int) -> None:
        self.plane = plane
        self.window = window
        self._glyphs = replace(plane, voxels=plane.voxels[window])
        shape = plane.voxels.shape
        self.tissue = np.zeros(shape, bool)
        # `removed` is the first volume less its fit.
        self.mean_signal, self.gfa, self.removed = np.zeros((3, *shape), np.float32)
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


class TissueMaps(PlaneMaps):
    """A deconvolution in one plane. `odf` holds the fibre ODFs."""

    def __init__(self, plane: Plane, window: tuple[slice, slice]) -> None:
        super().__init__(plane, window, n_coefficients(FOD_ORDER))
        self.densities = np.zeros((*plane.voxels.shape, 3), np.float32)  # CSF, GM, WM

    def add_tissues(
        self, start: int, tissue: np.ndarray, found: Tissues, sh_basis: str
    ) -> None:
        """Take in the voxels from `start`."""
        # Negated, since a signal is lowest where an ODF is highest.
        self.add(start, tissue, -found.odf.T, found.odf.T, sh_basis)
        here, at = self.plane.within(start, start + len(tissue))
        for colour, name in enumerate(("csf", "gm")):
            if name in found.densities:
                self.densities[here, colour] = found.densities[name][at]
        self.densities[here, 2] = found.odf[0, at]


class ShellSummary:
    """One shell's maps, and its averages over the tissue. Any thread may `add`."""

    def __init__(
        self,
        method: ShellMethod,
        views: list[tuple[Plane, tuple[slice, slice]]],
    ) -> None:
        self.method = method
        self.design = design = method.design
        self.maps = [PlaneMaps(*view, design.n_coefficients) for view in views]
        # What the command would fit without smoothing: no more than the directions
        # give.
        self.plain = design
        if not design.determined or design.method == "joint":
            order = best_order(
                design.shell, match_rings(design.shell.directions), design.order
            )
            self.plain = Design(design.table, design.shell, min(order, design.order))
        # By a slab's start, so that the order of the threads does not matter.
        self._squares: dict[int, np.ndarray] = {}
        self._counts: dict[int, int] = {}

    def add(self, fit: SlabFit, shell: int, tissue: np.ndarray) -> None:
        """Take in a slab, in which this is shell number `shell`."""
        design = self.design
        sh_basis = self.method.sh_basis
        start = fit.slab.start
        data = fit.slab.read().data
        fitted = fit.shells[shell]
        tissue = tissue & (fitted.coeffs[0] != 0)  # the fit zeroes what is not finite

        def coeffs_at(at: np.ndarray) -> np.ndarray:
            coeffs = from_basis(fitted.coeffs[:, at].T, sh_basis).T
            if fitted.is_normalized and fitted.b0 is not None:
                return coeffs * fitted.b0[at]
            return coeffs

        for maps in self.maps:
            maps.add(start, tissue, fitted.coeffs.T, fitted.odf.T, sh_basis)
            here, at = maps.plane.within(start, start + len(tissue))
            predicted = design.basis[0] @ coeffs_at(at)
            removed = data[design.shell.volumes[0], at] - predicted
            maps.removed[here] = np.where(fitted.coeffs[0, at] != 0, removed, 0)
        voxels = np.flatnonzero(tissue)
        squares = np.zeros(self._n_sums)
        for first in range(0, len(voxels), BLOCK):
            at = voxels[first : first + BLOCK]
            measured = data.take(at, axis=1)[design.shell.volumes]
            plain = self.plain.exact @ measured
            residuals = measured - self.plain.basis @ plain
            rows = np.vstack([coeffs_at(at), plain, residuals])
            squares += np.einsum("ij,ij->i", rows, rows)
        self._squares[start] = squares
        self._counts[start] = len(voxels)

    @property
    def _n_sums(self) -> int:
        sizes = self.design.n_coefficients + self.plain.n_coefficients
        return sizes + len(self.design.shell.volumes)

    @property
    def n_voxels(self) -> int:
        """How many voxels of tissue the averages are over."""
        return sum(self._counts.values())

    def _mean_squares(self) -> list[np.ndarray]:
        """Return those of the fit (K,), the plain fit (K,) and its residuals (n,)."""
        total = np.sum([self._squares[start] for start in sorted(self._squares)], 0)
        size = self.design.n_coefficients
        return np.split(
            total / max(self.n_voxels, 1), [size, size + self.plain.n_coefficients]
        )

    def powers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each degree's mean square coefficient, in the fit and a plain one."""
        degree = indices(self.design.order)[0] // 2

        def by_degree(squares: np.ndarray) -> np.ndarray:
            own = degree[: len(squares)]
            return np.bincount(own, squares) / np.bincount(own)

        fit, plain, _ = self._mean_squares()
        return by_degree(fit), by_degree(plain)

    def residuals(self) -> np.ndarray | None:
        """Return the plain fit's RMS residual by volume, if it has any to spare."""
        return np.sqrt(self._mean_squares()[2]) if self.plain.n_spare else None
