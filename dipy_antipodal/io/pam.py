"""Write DIPY's PAM5 file slab by slab. ``save_pam`` needs it all in memory."""

import io
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dipy_antipodal.io.image import Image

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
    """Stores each slab's peaks and ODFs. Any number of threads may write.

    `vertices` (V, 3) are the sphere that the peaks are on, and `basis` (V, K) holds
    the harmonics there.
    """

    def __init__(
        self, path: Path, scan: Image, vertices: np.ndarray, basis: np.ndarray
    ) -> None:
        self._grid = scan.grid
        self._lock = threading.Lock()
        self._highest = 0.0
        self._stream = _UnfailingFile(path)
        self._file = h5py.File(self._stream, "w")
        self._file.attrs["version"] = "0.0.1"
        self._group = group = self._file.create_group("pam")
        group["affine"] = scan.affine
        group["sphere_vertices"] = vertices
        group["B"] = basis.T
        group["total_weight"], group["ang_thr"] = [0.5], [60.0]  # DIPY's defaults
        width = min(scan.grid[0], _CHUNK_VOXELS)
        self._chunk = (width, min(scan.grid[1], _CHUNK_VOXELS // width), 1)

    def write(self, start: int, fields: dict[str, np.ndarray]) -> None:
        """Store arrays (voxels, ...), by DIPY's names, for the voxels from `start`."""
        with self._lock:
            self._stream.raise_failure()
            self._highest = max(self._highest, fields["peak_values"].max())
            for name, values in fields.items():
                tail = values.shape[1:]
                dataset = self._group.require_dataset(
                    name,
                    self._grid + tail,
                    "i4" if values.dtype.kind == "i" else "f8",
                    chunks=self._chunk + tail,
                    compression="lzf",
                )
                for run, x, y, z in _boxes(self._grid, start, len(values)):
                    box = values[run].reshape(y.stop - y.start, -1, *tail)
                    dataset[x, y, z] = box.swapaxes(0, 1)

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
