"""Room for bytes: memory up to a budget, then a scratch file.

Files are read and written at an offset in one system call. Each call hands the
interpreter lock to another thread, and thousands of extra seeks would cost a tenth of
a fit's time. Windows has to seek.
"""

import io
import math
import os
import tempfile
import threading
from pathlib import Path
from typing import Self

import numpy as np

from dipy_antipodal.scan.voxels import Block, VoxelLayer, Voxels, pick_by_reading


class Spool:
    """One address space for all that a fit has to hold. Safe across threads.

    The scratch file has no name, so it is gone even after a kill. It goes in
    `folder`, not the system's temporary folder, which is often memory itself.
    """

    def __init__(self, capacity: int, folder: Path) -> None:
        self._memory = np.empty(capacity, np.uint8)  # costs nothing until touched
        self._folder = folder
        self._file: io.FileIO | None = None
        self._lock = threading.Lock()
        self._size = 0

    def reserve(self, size: int) -> int:
        """Set aside `size` bytes and return where they start."""
        with self._lock:
            self._size += size
            return self._size - size

    def _window(self, offset: int, size: int) -> np.ndarray:
        """Return the leading part of a range that lies in memory, as bytes."""
        return self._memory[offset : offset + size]

    def write(self, offset: int, data: np.ndarray) -> None:
        """Store bytes (n,) in a reserved range."""
        head = self._window(offset, len(data))
        head[:] = data[: len(head)]
        if len(head) < len(data):
            with self._lock:
                write_at(self._scratch(), self._beyond(offset), data[len(head) :])

    def read_into(self, offset: int, out: np.ndarray) -> None:
        """Fill bytes (n,) from a range that has been written."""
        head = self._window(offset, len(out))
        out[: len(head)] = head
        if len(head) < len(out):
            with self._lock:
                read_at(self._scratch(), self._beyond(offset), out[len(head) :])

    def read(self, offset: int, size: int) -> np.ndarray:
        """Return a written range, without a copy if it lies in memory."""
        data = self._window(offset, size)
        if len(data) < size:
            data = np.empty(size, np.uint8)
            self.read_into(offset, data)
        return data

    def _beyond(self, offset: int) -> int:
        return max(offset - len(self._memory), 0)

    def _scratch(self) -> io.FileIO:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        return self._file

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._memory = np.empty(0, np.uint8)
        if self._file is not None:
            self._file.close()


class VolumeStore:
    """Room in a `Spool` for float32 volumes (x, y, z). Those never put read as zero."""

    dtype = np.dtype(np.float32)

    def __init__(self, spool: Spool, shape: tuple[int, ...], n_volumes: int) -> None:
        self._spool = spool
        self._shape = shape
        self._n_volumes = n_volumes
        self._size = math.prod(shape) * self.dtype.itemsize
        self._offsets: dict[int, int] = {}

    def put(self, volume: int, image: np.ndarray) -> None:
        """Store a whole volume."""
        if volume not in self._offsets:
            self._offsets[volume] = self._spool.reserve(self._size)
        values = image.astype(self.dtype, copy=False).ravel("F")
        self._spool.write(self._offsets[volume], values.view(np.uint8))

    def get(self, volume: int) -> np.ndarray:
        """Return a whole volume, which must not be changed."""
        stored = self._spool.read(self._offsets[volume], self._size)
        return stored.view(self.dtype).reshape(self._shape, order="F")

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a run of voxels in Fortran order, (volumes, voxels)."""
        data = np.zeros((self._n_volumes, stop - start), self.dtype)
        skip = start * self.dtype.itemsize
        for volume, offset in self._offsets.items():
            self._spool.read_into(offset + skip, data[volume].view(np.uint8))
        return data

    def write(self, start: int, data: np.ndarray) -> None:
        """Replace the run of voxels that `read` returned."""
        skip = start * self.dtype.itemsize
        for volume, offset in self._offsets.items():
            self._spool.write(offset + skip, data[volume].view(np.uint8))


def read_at(file: io.FileIO, offset: int, out: np.ndarray) -> None:
    """Fill bytes (n,) from an unbuffered file, or raise EOFError."""
    rest = out.data
    while rest:
        if hasattr(os, "preadv"):
            count = os.preadv(file.fileno(), [rest], offset)
        else:
            file.seek(offset)
            count = file.readinto(rest) or 0
        if not count:
            raise EOFError
        rest = rest[count:]
        offset += count


def write_at(file: io.FileIO, offset: int, data: np.ndarray) -> None:
    """Store bytes (n,) in an unbuffered file."""
    rest = data.data
    while rest:
        if hasattr(os, "pwrite"):
            count = os.pwrite(file.fileno(), rest, offset)
        else:
            file.seek(offset)
            count = file.write(rest)
        rest = rest[count:]
        offset += count


class StoredVoxels(VoxelLayer):
    """An image whose values have been replaced. Its mask and noise map stay.

    `noise_kept` is the share of the source's noise that the new values have.
    """

    def __init__(self, source: Voxels, store: VolumeStore, noise_kept: float) -> None:
        super().__init__(source)
        self.noise_kept = source.noise_kept * noise_kept
        self.is_interpolated = True
        self.dtype = store.dtype
        self._store = store

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels."""
        return Block(self._store.read(start, stop), *self.source.maps(start, stop))

    def pick(self, positions: np.ndarray) -> Block:
        """Return some voxels to learn from."""
        return pick_by_reading(self, positions)

    def volume(self, index: int) -> np.ndarray:
        """Return one whole volume."""
        return self._store.get(index)
