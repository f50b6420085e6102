"""Write float32 NIfTI images slab by slab, from any number of threads."""

import ctypes
import struct
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from dipy_antipodal.io.positioned import write_at
from dipy_antipodal.io.spool import Spool

# No name and no time, so that equal images give equal files.
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
_LAST_DEFLATE_BLOCK = b"\x03\x00"


def _preallocate(descriptor: int, size: int) -> None:
    """Claim a file's blocks at once, which makes scattered writes cheaper.

    Not os.posix_fallocate: where the file system cannot do this, that writes to
    every block. A failure is harmless, and a full disk shows at the first write.
    """
    if sys.platform == "linux" and sys.maxsize > 2**32:
        ctypes.CDLL(None).fallocate(descriptor, 0, *map(ctypes.c_int64, (0, size)))


class PlainWriter:
    """Puts each slab straight at its places in a .nii."""

    def __init__(
        self, path: Path, header: bytes, n_voxels: int, n_volumes: int
    ) -> None:
        self._path, self._first, self._n_voxels = path, len(header), n_voxels
        self._lock = threading.Lock()
        with path.open("wb") as file:
            _preallocate(file.fileno(), len(header) + 4 * n_voxels * n_volumes)
            file.write(header)

    def write(self, start: int, values: np.ndarray) -> None:
        """Store values (volumes, voxels) for the voxels from `start`."""
        rows = np.ascontiguousarray(values, np.float32).view(np.uint8)
        # Writers to one file take turns anyway, and the kernel's lock spins.
        with self._lock, self._path.open("r+b", buffering=0) as file:
            for volume, row in enumerate(rows):
                write_at(file, self._first + 4 * (volume * self._n_voxels + start), row)

    def finish(self) -> None:
        """Do nothing: the file is complete once its slabs are written."""


class _Piece(NamedTuple):
    volume: int
    start: int
    offset: int  # in the spool
    packed_size: int
    size: int
    checksum: int


class GzipWriter:
    """Compresses each volume's share of a slab at once, and joins them at the end.

    Slabs cut across volumes, but the file runs volume by volume. Deflate streams
    that end on a full flush can be put in any order, and still make one ordinary
    gzip member.
    """

    def __init__(self, path: Path, header: bytes, n_voxels: int, spool: Spool) -> None:
        self._path, self._n_voxels, self._spool = path, n_voxels, spool
        self._header = np.frombuffer(header, np.uint8)
        self._pieces: list[np.ndarray] = []

    def write(self, start: int, values: np.ndarray) -> None:
        """Store values (volumes, voxels) for the voxels from `start`."""
        rows = np.ascontiguousarray(values, np.float32).view(np.uint8)
        if values.shape[1] == self._n_voxels:
            # Small pieces pack badly, and this image is small enough to be one.
            pieces = [self._pack(0, 0, np.concatenate([self._header, rows.ravel()]))]
        else:
            pieces = [self._pack(v, start, row) for v, row in enumerate(rows)]
            if start == 0:
                pieces.append(self._pack(-1, 0, self._header))
        self._pieces.append(np.array(pieces, np.int64))

    def _pack(self, volume: int, start: int, data: np.ndarray) -> _Piece:
        packer = isal_zlib.compressobj(1, isal_zlib.DEFLATED, -15)
        packed = packer.compress(data.data) + packer.flush(isal_zlib.Z_FULL_FLUSH)
        offset = self._spool.reserve(len(packed))
        self._spool.write(offset, np.frombuffer(packed, np.uint8))
        checksum = isal_zlib.crc32(data.data)
        return _Piece(volume, start, offset, len(packed), len(data), checksum)

    def finish(self) -> None:
        """Write the pieces in the file's order."""
        pieces = np.concatenate(self._pieces)
        checksum = size = 0
        with self._path.open("wb") as file:
            file.write(_GZIP_HEADER)
            for row in np.lexsort((pieces[:, 1], pieces[:, 0])):
                piece = _Piece(*pieces[row].tolist())
                file.write(self._spool.read(piece.offset, piece.packed_size).data)
                checksum = isal_zlib.crc32_combine(checksum, piece.checksum, piece.size)
                size += piece.size
            file.write(_LAST_DEFLATE_BLOCK + struct.pack("<II", checksum, size % 2**32))


ImageWriter = PlainWriter | GzipWriter
