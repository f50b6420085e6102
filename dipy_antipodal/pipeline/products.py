"""What every kind of output has in common. The kinds themselves are in outputs.py."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from dipy_antipodal.io.image import SIGNATURE, Image, output_header
from dipy_antipodal.io.names import NIFTI_SUFFIXES, with_extension
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.io.staging import Staging
from dipy_antipodal.io.writer import GzipWriter, ImageWriter, PlainWriter
from dipy_antipodal.quality.inspection import Inspection
from dipy_antipodal.reconst.fitter import Fitter
from dipy_antipodal.reconst.kernel import Fitted
from dipy_antipodal.reconst.settings import Settings

if TYPE_CHECKING:
    from dipy_antipodal.pipeline.options import ScanOptions
    from dipy_antipodal.pipeline.plan import Plan


class OutputFile(NamedTuple):
    """One file that a plan will write."""

    kind: str  # its option's name without "out_"
    product: type["Product"]
    path: Path
    shell: int | None  # a position in the plan's designs; None if it is for all

    @property
    def sidecar(self) -> Path | None:
        """Where the file's JSON sidecar goes, if it has one."""
        return with_extension(self.path, ".json") if self.product.has_sidecar else None


class Run(NamedTuple):
    """What a product may use while a scan is being fitted."""

    plan: "Plan"
    fitter: Fitter
    staging: Staging
    spool: Spool
    warnings: Callable[[], list[str]]  # all that have been given so far
    inspection: Inspection | None  # the checks on the data, if an option needs them


@dataclass
class SlabFit:
    """One shell's fit of a slab of voxels."""

    fitted: Fitted
    settings: Settings

    @cached_property
    def odf(self) -> np.ndarray:
        """The ODF's coefficients, (K, voxels)."""
        return self.fitted.odf(self.settings.normalize)


class Product:
    """A kind of output. An instance writes one file, from any number of threads.

    Attributes
    ----------
    extensions : tuple of str
        What its name may end in.
    per_shell : bool
        Whether each shell has a file of its own.
    has_sidecar : bool
        Whether a JSON sidecar goes beside it.
    extra : str or None
        The optional dependency that it needs.
    memory : int
        The bytes that it needs besides those for slabs.
    """

    extensions: ClassVar[tuple[str, ...]] = NIFTI_SUFFIXES
    per_shell: ClassVar[bool] = True
    has_sidecar: ClassVar[bool] = False
    extra: ClassVar[str | None] = None
    memory: ClassVar[int] = 0

    @staticmethod
    def bids_suffix(kind: str) -> str:
        """Return what ends its name in a BIDS derivative."""
        return f"param-{kind}_dwimap"

    @staticmethod
    def companions(options: "ScanOptions") -> list[type["Product"]]:
        """List what is written beside it, under its name with other extensions."""
        return []

    @staticmethod
    def quantity(settings: Settings) -> str:
        """Name what it holds, for its sidecar."""
        raise NotImplementedError

    @classmethod
    def description(cls, options: "ScanOptions") -> str:
        """Return what an image's header says, in case its sidecar gets lost."""
        return SIGNATURE

    @staticmethod
    def n_volumes(plan: "Plan", file: OutputFile) -> int:
        """Count the values that it holds for each voxel."""
        return 0 if file.shell is None else plan.designs[file.shell].n_coefficients

    @staticmethod
    def check(options: "ScanOptions", scan: Image) -> None:
        """Refuse, or warn, before any work is done."""

    def __init__(self, file: OutputFile, run: Run) -> None:
        self.file, self.run = file, run

    def write(self, start: int, fits: list[SlabFit]) -> None:
        """Take in every shell's fit of the voxels from `start`."""

    def finish(self) -> None:
        """Complete the file, once every slab has been written."""

    def close(self) -> None:
        """Release the file, finished or not."""


class ImageProduct(Product):
    """A float32 NIfTI image on the scan's grid."""

    has_sidecar = True
    is_3d: ClassVar[bool] = False

    def __init__(self, file: OutputFile, run: Run) -> None:
        super().__init__(file, run)
        plan, path = run.plan, run.staging[file.path]
        n_volumes, n_voxels = self.n_volumes(plan, file), plan.scan.n_voxels
        header = output_header(
            plan.scan, None if self.is_3d else n_volumes, self.description(plan.options)
        )
        self._writer: ImageWriter
        if file.path.suffix == ".gz":
            self._writer = GzipWriter(path, header, n_voxels, run.spool)
        else:
            self._writer = PlainWriter(path, header, n_voxels, n_volumes)

    def values(self, fits: list[SlabFit]) -> np.ndarray:
        """Return the image's values in a slab, (volumes, voxels)."""
        raise NotImplementedError

    def write(self, start: int, fits: list[SlabFit]) -> None:
        """Store the values of the voxels from `start`."""
        self._writer.write(start, self.values(fits))

    def finish(self) -> None:
        """Complete the image."""
        self._writer.finish()


class ShellImage(ImageProduct):
    """An image that is made from one shell's fit."""

    def values(self, fits: list[SlabFit]) -> np.ndarray:
        """Return the image's values in a slab, (volumes, voxels)."""
        assert self.file.shell is not None
        return self.shell_values(fits[self.file.shell])

    def shell_values(self, fit: SlabFit) -> np.ndarray:
        """Return the image's values (volumes, voxels), given its own shell's fit."""
        raise NotImplementedError
