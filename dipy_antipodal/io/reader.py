"""Read runs of voxels, in the file's own order, from all volumes of an image."""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor, Future

import numpy as np
from nibabel.orientations import apply_orientation

from dipy_antipodal.io.image import Image, open_stream, reading
from dipy_antipodal.io.positioned import read_at
from dipy_antipodal.io.spool import Spool

_CHUNK = 2**21


class Reader:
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
        self._files: list[tuple[slice, _FileReader]] = []
        first = 0
        for run in image.runs or (image,):
            stop = first + run.n_volumes
            own = [volume - first for volume in wanted if first <= volume < stop]
            file = _FileReader(run, spool, own, helper, advance)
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
        self.image, self._spool = image, spool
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
        image = self.image
        complete = len(self._offsets) == image.n_volumes
        data = (np.empty if complete else np.zeros)(
            (image.n_volumes, stop - start), image.dtype
        )
        rows, skip = data.view(np.uint8), start * image.dtype.itemsize
        if image.compressed:
            for volume, offset in self._offsets.items():
                self._spool.read_into(offset + skip, rows[volume])
        else:
            with reading(image.path), image.path.open("rb", buffering=0) as file:
                for volume, offset in self._offsets.items():
                    read_at(file, offset + skip, rows[volume])
        if image.scaling == (1, 0):
            return data
        slope, intercept = image.scaling
        with np.errstate(over="ignore", invalid="ignore"):  # counted by the fit
            scaled = np.multiply(data, slope, dtype=working_dtype(image))
            scaled += intercept
        return scaled


def working_dtype(image: Image) -> np.dtype:
    """Return float32 if that holds the stored values exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(image.dtype, np.float32) else np.float64)
