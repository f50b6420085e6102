"""Read runs of voxels, in the file's own order, from all volumes of an image."""

from collections.abc import Callable, Collection
from typing import BinaryIO

import numpy as np

from dipy_antipodal.io.image import Image, open_stream, reading
from dipy_antipodal.io.spool import Spool

_CHUNK = 2**22


class Reader:
    """Serves slabs of an image to any number of threads.

    A .nii is read in place. A .nii.gz can only be read from start to end, so it is
    unpacked once into `spool`, in its stored dtype. Volumes that are not `wanted`
    are skipped, and read as zero. `advance` is called for each volume unpacked.
    """

    def __init__(
        self,
        image: Image,
        spool: Spool,
        wanted: Collection[int] = (0,),
        advance: Callable[[], object] = lambda: None,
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
        self._chunk = np.empty(_CHUNK, np.uint8)
        with reading(image.path):
            stream = open_stream(image.path, compressed=True)
        with stream:
            self._unpack(stream, None, first)
            for volume in range(image.n_volumes):
                self._unpack(stream, self._offsets.get(volume), size)
                advance()
            with reading(image.path):
                while stream.read(_CHUNK):  # the checksum is at the very end
                    pass

    def _unpack(self, stream: BinaryIO, offset: int | None, size: int) -> None:
        for done in range(0, size, _CHUNK):
            chunk = self._chunk[: size - done]
            if offset is None:
                self._fill(stream, chunk)
            elif len(at := self._spool.window(offset + done, len(chunk))) == len(chunk):
                self._fill(stream, at)
            else:
                self._fill(stream, chunk)
                self._spool.write(offset + done, chunk)

    def _fill(self, stream: BinaryIO, out: np.ndarray) -> None:
        with reading(self.image.path):
            if stream.readinto(out.data) < len(out):  # type: ignore[attr-defined]
                raise EOFError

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
            with reading(image.path), image.path.open("rb") as file:
                for volume, offset in self._offsets.items():
                    file.seek(offset + skip)
                    self._fill(file, rows[volume])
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
