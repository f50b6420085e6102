"""Read and write the voxels of NIfTI images slab by slab, from several threads."""

import ctypes
import struct
import sys
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import NamedTuple

import numpy as np
from isal import isal_zlib
from nibabel.orientations import apply_orientation

from dipy_antipodal.io.image import Image, open_stream, reading
from dipy_antipodal.io.spool import Spool, VolumeStore, read_at, write_at
from dipy_antipodal.io.voxel_grid import Placement
from dipy_antipodal.scan.voxels import (
    Block,
    as_mask,
    as_noise_map,
    pick_by_reading,
    voxel_sizes,
)

_CHUNK = 2**21

# No name and no time, so that equal images give equal files.
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
_LAST_DEFLATE_BLOCK = b"\x03\x00"


class VoxelFile:
    """A scan on disk or in memory, with its mask and noise map, as `Voxels`.

    See `_ImageReader` for the other arguments.
    """

    def __init__(
        self,
        scan: Image,
        mask: Image | None,
        noise_map: Image | None,
        spool: Spool,
        volumes: Collection[int],
        helper: Executor | None = None,
        advance: Callable[[], object] = lambda: None,
    ) -> None:
        self.grid = self.shape = scan.grid
        self.spacing = voxel_sizes(scan.affine, scan.header)
        self.n_volumes = scan.n_volumes
        self.has_mask = mask is not None
        self.dtype = scan.working_dtype
        self.is_brain = False
        self.noise_kept = 1.0
        self.is_interpolated = False
        self._mask = None if mask is None else _ImageReader(mask, spool)
        self._whole_mask: np.ndarray | None = None
        self._noise = None if noise_map is None else _ImageReader(noise_map, spool)
        self._scan = _ImageReader(scan, spool, volumes, helper, advance)

    def read(self, start: int, stop: int) -> Block:
        """Return the voxels from `start` to `stop`, in the file's order."""
        return Block(self._scan.read(start, stop), *self.maps(start, stop))

    def maps(
        self, start: int, stop: int
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the mask and the sigma of those voxels."""
        mask = sigma = None
        if self._mask:
            mask = as_mask(self._mask.read(start, stop)[0])
        if self._noise:
            name = str(self._noise.image.path)
            sigma = as_noise_map(self._noise.read(start, stop)[0], name)
        return mask, sigma

    def volume(self, index: int) -> np.ndarray:
        """Return one whole volume, (x, y, z)."""
        return self._scan.volume(index).reshape(self.grid, order="F")

    def pick(self, positions: np.ndarray) -> Block:
        """Return some voxels. NIfTI files are in Fortran order."""
        return pick_by_reading(self, positions)

    def mask_image(self) -> np.ndarray:
        """Return the whole mask, (x, y, z)."""
        assert self._mask is not None
        if self._whole_mask is None:
            values = self._mask.read(0, self._mask.image.n_voxels)
            self._whole_mask = as_mask(values).reshape(self.grid, order="F")
        return self._whole_mask


class _ImageReader:
    """Serves slabs of an image to any number of threads.

    A .nii is read in place. A .nii.gz can only be read from start to end, so it is
    unpacked once into `spool`, in its stored dtype; a `helper` stores each chunk
    while the next is unpacked, and `advance` is called after each volume. Volumes
    that are not `wanted` are skipped, and read as zero.

    Joined runs are served as one image, and a map in the voxel order of its scan.
    """

    def __init__(
        self,
        image: Image,
        spool: Spool,
        wanted: Collection[int] = (0,),
        helper: Executor | None = None,
        advance: Callable[[], object] = lambda: None,
    ) -> None:
        self.image = image
        self._files: list[tuple[slice, _RunReader | _PlacedReader]] = []
        first = 0
        for run in image.runs or (image,):
            stop = first + run.n_volumes
            own = [volume - first for volume in wanted if first <= volume < stop]
            file: _RunReader | _PlacedReader
            if run.values is None:
                file = _FileReader(run, spool, own, helper, advance)
            else:
                file = _ArrayReader(run, run.values)
            if run.placement is not None:
                file = _PlacedReader(file, run.placement, spool, own)
            self._files.append((slice(first, stop), file))
            first = stop
        self._turned = None
        if image.orientation is not None:
            stored = file.read(0, image.n_voxels).reshape(image.grid, order="F")
            self._turned = apply_orientation(stored, image.orientation).ravel("F")

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return voxels `start` to `stop` with scaling applied, (volumes, voxels)."""
        if self._turned is not None:
            return self._turned[None, start:stop].copy()
        if len(self._files) == 1:
            return self._files[0][1].read(start, stop)
        data = np.empty((self.image.n_volumes, stop - start), self.image.dtype)
        for volumes, file in self._files:
            data[volumes] = file.read(start, stop)
        return data

    def volume(self, index: int) -> np.ndarray:
        """Return all voxels of one volume with scaling applied, (voxels,)."""
        volumes, file = next(one for one in self._files if index < one[0].stop)
        return file.volume(index - volumes.start)


class _FileReader:
    """Serves slabs of one file, in the order in which it stores them."""

    def __init__(
        self,
        image: Image,
        spool: Spool,
        wanted: Collection[int],
        helper: Executor | None,
        advance: Callable[[], object],
    ) -> None:
        self.image = image
        self._spool = spool
        size = image.n_voxels * image.dtype.itemsize
        first = image.header.get_data_offset()
        self._offsets = {
            volume: spool.reserve(size) if image.compressed else first + volume * size
            for volume in sorted(wanted)
        }
        if not image.compressed:
            return
        pending: deque[Future[None]] = deque()
        for offset, chunk in self._unpack(first, size, advance):
            if helper is None:
                spool.write(offset, chunk)
                continue
            pending.append(helper.submit(spool.write, offset, chunk))
            if len(pending) > 2:
                pending.popleft().result()
        for write in pending:
            write.result()

    def _unpack(
        self, first: int, size: int, advance: Callable[[], object]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the wanted bytes in chunks, each with its place in the spool."""
        with reading(self.image.path), open_stream(self.image.path, True) as stream:

            def chunks(count: int) -> Iterator[tuple[int, bytes]]:
                for done in range(0, count, _CHUNK):
                    chunk = stream.read(due := min(count - done, _CHUNK))
                    if len(chunk) < due:
                        raise EOFError
                    yield done, chunk

            deque(chunks(first), maxlen=0)
            for volume in range(self.image.n_volumes):
                for done, chunk in chunks(size):
                    if volume in self._offsets:
                        yield self._offsets[volume] + done, np.frombuffer(chunk, "u1")
                advance()
            while stream.read(_CHUNK):  # the checksum is at the very end
                pass

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return voxels `start` to `stop` with scaling applied, (volumes, voxels)."""
        return self._read(start, stop, self._offsets, self.image.n_volumes)

    def volume(self, index: int) -> np.ndarray:
        """Return all voxels of one volume with scaling applied, (voxels,)."""
        return self._read(0, self.image.n_voxels, {0: self._offsets[index]}, 1)[0]

    def _read(
        self, start: int, stop: int, offsets: dict[int, int], n_rows: int
    ) -> np.ndarray:
        """Fill each row from the volume at its offset, and any other with zeros."""
        image = self.image
        allocate = np.empty if len(offsets) == n_rows else np.zeros
        data = allocate((n_rows, stop - start), image.dtype)
        rows = data.view(np.uint8)
        skip = start * image.dtype.itemsize
        if image.compressed:
            for volume, offset in offsets.items():
                self._spool.read_into(offset + skip, rows[volume])
        else:
            with reading(image.path), image.path.open("rb", buffering=0) as file:
                for volume, offset in offsets.items():
                    read_at(file, offset + skip, rows[volume])
        return _scaled(data, image)


class _ArrayReader(NamedTuple):
    """Serves slabs of an image in memory, without copying them."""

    image: Image
    values: np.ndarray  # (voxels, volumes)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return voxels `start` to `stop` with scaling applied, (volumes, voxels)."""
        return _scaled(self.values[start:stop].T, self.image)

    def volume(self, index: int) -> np.ndarray:
        """Return all voxels of one volume with scaling applied, (voxels,)."""
        return _scaled(self.values[:, index], self.image)


_RunReader = _FileReader | _ArrayReader


def _scaled(stored: np.ndarray, image: Image) -> np.ndarray:
    if image.scaling == (1, 0):
        return stored
    slope, intercept = image.scaling
    with np.errstate(over="ignore", invalid="ignore"):  # counted by the fit
        scaled = np.multiply(stored, slope, dtype=image.working_dtype)
        scaled += intercept
    return scaled


class _PlacedReader:
    """Serves slabs of a run that was taken on another grid than its scan's."""

    def __init__(
        self,
        file: _RunReader,
        placement: Placement,
        spool: Spool,
        wanted: Collection[int],
    ) -> None:
        self._store = VolumeStore(spool, placement.shape, file.image.n_volumes)
        for index in wanted:
            image = file.volume(index).reshape(file.image.grid, order="F")
            self._store.put(index, placement.apply(image))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return voxels `start` to `stop`, (volumes, voxels)."""
        return self._store.read(start, stop)

    def volume(self, index: int) -> np.ndarray:
        """Return all voxels of one volume, (voxels,)."""
        return self._store.get(index).ravel("F")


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
        self._path = path
        self._first = len(header)
        self._n_voxels = n_voxels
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
        self._path = path
        self._n_voxels = n_voxels
        self._spool = spool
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


def read_volumes(run: Image, volumes: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield some volumes (x, y, z), reading the file only as far as they go."""
    if run.values is not None:
        for volume in volumes:
            yield _scaled(run.values[:, volume], run).reshape(run.grid, order="F")
        return
    with reading(run.path), open_stream(run.path, run.compressed) as stream:
        stream.read(run.header.get_data_offset())
        for volume in range(max(volumes) + 1):
            raw = stream.read(run.n_bytes // run.n_volumes)
            if len(raw) < run.n_bytes // run.n_volumes:
                raise EOFError
            if volume in volumes:
                values = np.frombuffer(raw, run.dtype).reshape(run.grid, order="F")
                yield _scaled(values, run)


def mean_intensity(run: Image, volumes: Sequence[int]) -> float:
    """Return the mean of some volumes."""
    images = read_volumes(run, volumes)
    totals = [image.sum(where=np.isfinite(image), dtype=float) for image in images]
    return float(np.mean(totals) / run.n_voxels)
