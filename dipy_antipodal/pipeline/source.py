"""Serve a scan on disk, with its mask and noise map, as `Voxels`."""

from collections.abc import Callable, Collection
from concurrent.futures import Executor

from dipy_antipodal.io.image import Image
from dipy_antipodal.io.reader import Reader, working_dtype
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.reconst.voxels import Block, as_mask, as_noise_map, voxel_sizes


class Source:
    """A scan's files, open for reading. See `Reader` for the other arguments."""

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
        self.grid, self.dtype = scan.grid, working_dtype(scan)
        self.shape, self.spacing = scan.grid, voxel_sizes(scan.affine)
        self._mask = mask and Reader(mask, spool)
        self._noise = noise_map and Reader(noise_map, spool)
        self._scan = Reader(scan, spool, volumes, helper, advance)

    def read(self, start: int, stop: int) -> Block:
        """Return the voxels from `start` to `stop`, in the file's order."""
        mask = sigma = None
        if self._mask:
            mask = as_mask(self._mask.read(start, stop)[0])
        if self._noise:
            name = str(self._noise.image.path)
            sigma = as_noise_map(self._noise.read(start, stop)[0], name)
        return Block(self._scan.read(start, stop), mask, sigma)

    def pick(self, run: range) -> Block:
        """Return spaced voxels. NIfTI files are in Fortran order."""
        return self.read(run.start, run.stop).take(slice(None, None, run.step))
