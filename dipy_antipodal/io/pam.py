"""Write DIPY's PAM5 file slab by slab. ``save_pam`` needs it all in memory."""

import io
import math
import threading
from collections import defaultdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from dipy_antipodal.io.image import Image
from dipy_antipodal.io.spool import Spool

_CHUNK_VOXELS = 2048
# These pack faster and smaller with their bytes grouped, as HDF5's shuffle filter does.
_SHUFFLED = ("shm_coeff", "gfa")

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


class PamWriter:
    """Stores each slab's peaks and ODFs. Any number of threads may write.

    `vertices` (V, 3) are the sphere that the peaks are on, and `basis` (V, K) holds
    the harmonics there. HDF5 compresses under one global lock, so this gathers each
    chunk, compresses it on the caller's thread, and hands over the finished bytes.
    Leaving that to h5py makes the fit of a large scan nearly three times as slow.
    """

    def __init__(
        self,
        path: Path,
        scan: Image,
        vertices: np.ndarray,
        basis: np.ndarray,
        spool: Spool,
    ) -> None:
        self._grid = scan.grid
        self._spool = spool
        self._rows = min(max(_CHUNK_VOXELS // scan.grid[0], 1), scan.grid[1])
        self._lock = threading.Lock()
        self._highest = 0.0
        self._unfinished: dict[int, dict[int, Arrays]] = defaultdict(dict)
        self._qa: list[tuple[int, int, tuple[int, ...]]] = []  # start, offset, shape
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
        self._datasets: dict[str, h5py.Dataset] = {}

    def write(self, start: int, arrays: Arrays) -> None:
        """Store arrays (voxels, ...), by DIPY's names, for the voxels from `start`."""
        stop = start + len(arrays["qa"])
        with self._lock:
            self._highest = max(self._highest, arrays["peak_values"].max())
        position = start
        while position < stop:
            chunk = self._chunk_around(position)
            at = slice(position - start, min(chunk.stop, stop) - start)
            part = {name: values[at] for name, values in arrays.items()}
            if whole := self._complete(chunk, position, part):
                self._hold_qa(chunk.start, whole.pop("qa"))
                for name, values in whole.items():
                    self._store(name, chunk.start, values)
            position = chunk.stop

    def _chunk_around(self, voxel: int) -> range:
        """Return the voxels of a chunk, which is some whole rows of one slice."""
        nx, ny, _ = self._grid
        z, y = divmod(voxel // nx, ny)
        y -= y % self._rows
        first_row = z * ny + y
        stop_row = z * ny + min(y + self._rows, ny)
        return range(first_row * nx, stop_row * nx)

    def _complete(self, chunk: range, start: int, part: Arrays) -> Arrays | None:
        """Add a part to its chunk, and return the chunk if nothing more is missing."""
        if len(part["qa"]) == len(chunk):
            return part
        with self._lock:
            parts = self._unfinished[chunk.start]
            parts[start] = {name: values.copy() for name, values in part.items()}
            if sum(len(p["qa"]) for p in parts.values()) < len(chunk):
                return None
            del self._unfinished[chunk.start]
        return {
            name: np.concatenate([parts[i][name] for i in sorted(parts)])
            for name in part
        }

    def _hold_qa(self, start: int, qa: np.ndarray) -> None:
        """Keep QA until the end, when the highest peak of all is known."""
        data = np.ascontiguousarray(qa, np.float32).ravel().view(np.uint8)
        offset = self._spool.reserve(len(data))
        self._spool.write(offset, data)
        self._qa.append((start, offset, qa.shape))

    def _store(self, name: str, start: int, values: np.ndarray) -> None:
        nx = self._grid[0]
        tail = values.shape[1:]
        dtype = np.int32 if values.dtype.kind == "i" else np.float64
        packed = None
        if values.any():  # a chunk that was never written reads as zero
            box = np.zeros((nx, self._rows, 1, *tail), dtype)
            rows = values.reshape(-1, nx, *tail)
            box[:, : len(rows), 0] = rows.swapaxes(0, 1)
            if name in _SHUFFLED:
                box = np.ascontiguousarray(box.reshape(-1, 1).view(np.uint8).T)
            packed = isal_zlib.compress(box.data, 1)
        z, y = divmod(start // nx, self._grid[1])
        with self._lock:
            self._stream.raise_failure()
            if name not in self._datasets:
                self._datasets[name] = self._group.create_dataset(
                    name,
                    self._grid + tail,
                    dtype,
                    chunks=(nx, self._rows, 1, *tail),
                    compression="gzip",
                    shuffle=name in _SHUFFLED,
                )
            if packed:
                corner = (0, y, z) + (0,) * len(tail)
                self._datasets[name].id.write_direct_chunk(corner, packed)

    def finish(self) -> None:
        """Scale QA by the highest peak of all, as DIPY does, and close the file."""
        for start, offset, shape in sorted(self._qa):
            qa = self._spool.read(offset, 4 * math.prod(shape)).view(np.float32)
            self._store("qa", start, qa.reshape(shape) / (self._highest or 1))
        self.close()
        self._stream.raise_failure()

    def close(self) -> None:
        """Close the file, finished or not."""
        if not self._stream.closed:
            with self._stream:
                self._file.close()
