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

Arrays = dict[str, np.ndarray]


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
        start = self.tell()
        content = bytes(data)
        done = 0
        try:
            while done < len(content) and not self._failure:
                done += super().write(content[done:])
        except OSError as error:
            self._failure = error
        if self._failure:
            self._held.append((start, content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        for offset, content in self._held:
            low = max(offset, start)
            high = min(offset + len(content), start + len(view))
            if low < high:
                view[low - start : high - start] = content[low - offset : high - offset]
        return len(view) if self._held else count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0


def _rectangles(
    start: int, stop: int, grid: tuple[int, ...]
) -> Iterator[tuple[int, range, range, int]]:
    """Cut a run of voxels into parts of slices: each one's first voxel, x, y and z."""
    nx, ny, _ = grid
    while start < stop:
        row, x = divmod(start, nx)
        z, y = divmod(row, ny)
        width = min(nx - x, stop - start)
        height = min(ny - y, (stop - start) // nx) if width == nx else 1
        yield start, range(x, x + width), range(y, y + height), z
        start += width * height


class PamWriter:
    """Stores each slab's peaks and ODFs. Any number of threads may write.

    `vertices` (V, 3) are the sphere that the peaks are on, and `basis` (V, K) holds
    the harmonics there.
    """

    def __init__(
        self,
        path: Path,
        scan: Image,
        vertices: np.ndarray,
        basis: np.ndarray,
    ) -> None:
        self._grid = scan.grid
        self._rows = min(max(_CHUNK_VOXELS // scan.grid[0], 1), scan.grid[1])
        self._lock = threading.Lock()
        self._highest = 0.0
        self._stream = _UnfailingFile(path)
        self._file = h5py.File(self._stream, "w")
        self._file.attrs["version"] = "0.0.1"
        self._group = group = self._file.create_group("pam")
        group["affine"] = scan.affine
        group["sphere_vertices"] = vertices
        group["B"] = basis.T
        # These two are DIPY's defaults.
        group["total_weight"] = [0.5]
        group["ang_thr"] = [60.0]

    def write(self, start: int, arrays: Arrays) -> None:
        """Store arrays (voxels, ...), by DIPY's names, for the voxels from `start`."""
        stop = start + len(arrays["qa"])
        with self._lock:
            self._highest = max(self._highest, arrays["peak_values"].max())
            for name, values in arrays.items():
                dataset = self._dataset(name, values)
                for first, x, y, z in _rectangles(start, stop, self._grid):
                    part = values[first - start :][: len(x) * len(y)]
                    if part.any():  # what is never written reads as zero
                        rows = part.reshape(len(y), len(x), *values.shape[1:])
                        at = np.s_[x.start : x.stop, y.start : y.stop, z]
                        dataset[at] = rows.swapaxes(0, 1)
            self._stream.raise_failure()

    def _dataset(self, name: str, values: np.ndarray) -> h5py.Dataset:
        if name not in self._group:
            tail = values.shape[1:]
            self._group.create_dataset(
                name,
                self._grid + tail,
                np.int32 if values.dtype.kind == "i" else np.float64,
                chunks=(self._grid[0], self._rows, 1, *tail),
                compression="gzip",
                compression_opts=1,
                shuffle=True,
            )
        return self._group[name]

    def finish(self) -> None:
        """Scale QA by the highest peak of all, as DIPY does, and close the file."""
        qa = self._group["qa"]
        for z in range(self._grid[2]):
            qa[:, :, z] /= self._highest or 1
        self.close()
        self._stream.raise_failure()

    def close(self) -> None:
        """Close the file, finished or not."""
        if not self._stream.closed:
            with self._stream:
                self._file.close()
