"""Write DIPY's PAM5 file slab by slab. ``save_pam`` needs it all in memory."""

import io
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from dipy.data import default_sphere

from dipy_antipodal.io.image import Image
from dipy_antipodal.reconst.odf import gfa
from dipy_antipodal.reconst.peaks import N_PEAKS, PeakFinder

_CHUNK_VOXELS = 2048


class _UnfailingFile(io.FileIO):
    """Hides a full disk from HDF5, which crashes the process after a failed write.

    From the first failure on, writes are held in memory until the caller looks.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def write(self, data: Any) -> int:
        start, content, done = self.tell(), bytes(data), 0
        try:
            while done < len(content) and not self._failure:
                done += super().write(content[done:])
        except OSError as error:
            self._failure = error
        if self._failure:
            self._held.append((start, content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        for offset, content in self._held:
            low, high = (
                max(offset, start),
                min(offset + len(content), start + len(view)),
            )
            if low < high:
                view[low - start : high - start] = content[low - offset : high - offset]
        return len(view) if self._held else count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0


class PamWriter:
    """Finds the peaks of each slab's ODFs, and stores them with the ODFs."""

    def __init__(self, path: Path, scan: Image, order: int, sh_basis: str) -> None:
        self._grid, self._sh_basis = scan.grid, sh_basis
        self._finder = PeakFinder(
            default_sphere.vertices, default_sphere.edges, order, sh_basis
        )
        self._lock = threading.Lock()
        self._highest = 0.0
        self._stream = _UnfailingFile(path)
        self._file = h5py.File(self._stream, "w")
        self._file.attrs["version"] = "0.0.1"
        self._group = group = self._file.create_group("pam")
        group["affine"] = scan.affine
        group["sphere_vertices"] = default_sphere.vertices
        group["B"] = self._finder.basis.T
        group["total_weight"], group["ang_thr"] = [0.5], [60.0]  # DIPY's defaults
        width = min(scan.grid[0], _CHUNK_VOXELS)
        chunk = (width, min(scan.grid[1], _CHUNK_VOXELS // width), 1)
        for name, tail, dtype in (
            ("shm_coeff", self._finder.basis.shape[1:], "f8"),
            ("gfa", (), "f8"),
            ("peak_dirs", (N_PEAKS, 3), "f8"),
            ("peak_values", (N_PEAKS,), "f8"),
            ("peak_indices", (N_PEAKS,), "i4"),
            ("qa", (N_PEAKS,), "f8"),
        ):
            group.create_dataset(
                name, scan.grid + tail, dtype, chunks=chunk + tail, compression="lzf"
            )

    def write(self, start: int, odf: np.ndarray) -> None:
        """Store ODF coefficients (K, voxels) for the voxels from `start`."""
        peaks = self._finder(odf)
        found = (peaks.vertices >= 0)[..., None]
        fields = {
            "shm_coeff": odf.T,
            "gfa": gfa(odf.T, self._sh_basis),
            "peak_dirs": np.where(found, self._finder.vertices[peaks.vertices], 0),
            "peak_values": peaks.values,
            "peak_indices": peaks.vertices,
            "qa": peaks.heights,
        }
        with self._lock:
            self._stream.raise_failure()
            self._highest = max(self._highest, peaks.values.max())
            for run, x, y, z in _boxes(self._grid, start, odf.shape[1]):
                for name, values in fields.items():
                    box = values[run].reshape(y.stop - y.start, -1, *values.shape[1:])
                    self._group[name][x, y, z] = box.swapaxes(0, 1)

    def finish(self) -> None:
        """Scale QA by the highest peak of all, as DIPY does, and close the file."""
        qa = self._group["qa"]
        for chunk in qa.iter_chunks() if self._highest > 0 else ():
            qa[chunk] /= self._highest
            self._stream.raise_failure()
        self.close()
        self._stream.raise_failure()

    def close(self) -> None:
        """Close the file, finished or not."""
        if not self._stream.closed:
            with self._stream:
                self._file.close()


def _boxes(
    grid: tuple[int, ...], start: int, count: int
) -> Iterator[tuple[slice, slice, slice, int]]:
    """Cut a run of voxels in Fortran order into rectangles: (run, x, y, z)."""
    done = 0
    while done < count:
        x, y, z = map(int, np.unravel_index(start + done, grid, order="F"))
        width = min(grid[0] - x, count - done)
        height = min((count - done) // width, grid[1] - y) if width == grid[0] else 1
        run = slice(done, done + width * height)
        yield run, slice(x, x + width), slice(y, y + height), z
        done = run.stop
