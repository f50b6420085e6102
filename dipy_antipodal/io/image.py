"""NIfTI headers: what an input holds, where its voxels lie, and what an output says."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, cast

import nibabel as nib
import numpy as np
from isal import igzip
from isal.igzip_lib import IsalError
from nibabel.spatialimages import HeaderDataError

from dipy_antipodal.acquisition.table import MAX_VOLUMES
from dipy_antipodal.io.names import why_not_nifti
from dipy_antipodal.io.voxel_grid import Placement, VoxelGrid
from dipy_antipodal.messages import AntipodalError

SIGNATURE = "dipy-antipodal"
_GZIP_MAGIC = b"\x1f\x8b"
_BEST_DEFLATE_RATIO = 1032
_QUATERNION = ("quatern_b", "quatern_c", "quatern_d")
_QUATERNION_ROUNDING = 1e-3  # in its squared length; enough for four decimals
_silent = logging.Logger("nibabel's header repairs", logging.CRITICAL + 1)
_GEOMETRY = (
    "qform_code",
    "sform_code",
    "xyzt_units",
    "dim_info",
    *_QUATERNION,
    "qoffset_x",
    "qoffset_y",
    "qoffset_z",
    "srow_x",
    "srow_y",
    "srow_z",
)


@dataclass(frozen=True)
class Image:
    """A checked NIfTI file whose voxels have not been read, or an image in memory."""

    path: Path
    header: nib.Nifti1Header
    compressed: bool
    shape: tuple[int, ...]
    affine: np.ndarray
    dtype: np.dtype
    scaling: tuple[float, float]  # slope and intercept
    runs: tuple["Image", ...] = ()  # the files of a scan that is joined from several
    orientation: np.ndarray | None = None  # turns a map's axes into its scan's
    placement: Placement | None = None  # lays a run on the grid of the scan's first
    values: np.ndarray | None = None  # (voxels, volumes) as stored, if it is in memory
    has_file: bool = True  # or `path` is only what messages call it

    @property
    def file(self) -> Path | None:
        """Its file, beside which its table and its metadata may lie."""
        return self.path if self.has_file else None

    @property
    def grid(self) -> tuple[int, ...]:
        """The three spatial dimensions."""
        return (*self.shape, 1, 1)[:3]

    @property
    def voxel_grid(self) -> VoxelGrid:
        """Where the voxels lie."""
        return VoxelGrid(self.grid, self.affine)

    @property
    def n_voxels(self) -> int:
        """The voxels in one volume."""
        return math.prod(self.grid)

    @property
    def n_volumes(self) -> int:
        """The volumes, along whichever axis they lie."""
        return math.prod(self.shape[3:])

    @property
    def placements(self) -> np.ndarray | None:
        """From the scan's voxels to each volume's, (n, 4, 4), if its runs lie apart."""
        if not any(run.placement for run in self.runs):
            return None
        each = [r.placement.remainder if r.placement else np.eye(4) for r in self.runs]
        return np.repeat(each, [run.n_volumes for run in self.runs], axis=0)

    @property
    def n_bytes(self) -> int:
        """The size of all voxels as stored, without compression."""
        return self.n_voxels * self.n_volumes * self.dtype.itemsize

    @property
    def working_dtype(self) -> np.dtype:
        """float32 if that holds the stored values exactly, else float64."""
        is_exact = np.can_cast(self.dtype, np.float32)
        return np.dtype(np.float32 if is_exact else np.float64)

    @property
    def has_axes(self) -> bool:
        """Whether its affine is not singular."""
        return bool(np.linalg.matrix_rank(self.affine[:3, :3]) == 3)

    @property
    def is_oriented(self) -> bool:
        """Whether the header places the image in the world at all."""
        return bool(self.header["qform_code"] or self.header["sform_code"])

    @property
    def has_two_handednesses(self) -> bool:
        """Whether the qform and the sform disagree about left and right."""
        if not (self.header["qform_code"] and self.header["sform_code"]):
            return False
        return bool(self.header["pixdim"][0] * np.linalg.det(self.affine) < 0)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into an error that names it."""
    try:
        yield
    except EOFError:
        raise AntipodalError(
            f"{path} is truncated, or has stray bytes after its compressed data. Copy "
            "or convert it again."
        ) from None
    except (IsalError, igzip.BadGzipFile) as error:  # type: ignore[misc]
        raise AntipodalError(
            f"{path} is damaged, or has stray bytes after its compressed data: {error}."
        ) from None
    except OSError as error:
        raise AntipodalError(f"{path}: cannot read it: {error.strerror}.") from None


def open_stream(path: Path, compressed: bool) -> BinaryIO:
    """Open a file for reading its bytes as they are before compression."""
    return cast(BinaryIO, igzip.open(path, "rb") if compressed else path.open("rb"))


def read_image(path: Path | Image, *, is_scan: bool = False) -> Image:
    """Read and check the header of a NIfTI-1 or NIfTI-2 file, unless that is done."""
    if isinstance(path, Image):
        return path
    with reading(path):
        if path.exists() and not path.is_file():
            raise AntipodalError(f"{path} is not a file.")
        with path.open("rb") as file:
            compressed = file.read(2) == _GZIP_MAGIC
        with open_stream(path, compressed) as stream:
            block = stream.read(nib.Nifti2Header.sizeof_hdr)
        file_size = path.stat().st_size
    try:
        with np.errstate(all="ignore"):
            kind = _header_class(block)
            if kind is None:
                raise AntipodalError(why_not_nifti(path, is_scan=is_scan))
            header = kind(block[: kind.sizeof_hdr], check=False)
            image = _interpret(path, header, compressed)
    except (HeaderDataError, ValueError, KeyError, OverflowError) as error:
        raise AntipodalError(f"{path}: {str(error).rstrip('.')}.") from None
    claimed = image.header.get_data_offset() + image.n_bytes
    if claimed > file_size * (_BEST_DEFLATE_RATIO if compressed else 1):
        raise AntipodalError(
            f"{path} is truncated: its header claims {claimed} bytes, which a file of "
            f"{file_size} cannot hold."
        )
    return image


def _header_class(block: bytes) -> type[nib.Nifti1Header] | None:
    if block[344:348] == b"n+1\0":
        return nib.Nifti1Header
    if block[4:8] == b"n+2\0" and len(block) == nib.Nifti2Header.sizeof_hdr:
        return nib.Nifti2Header
    return None


def _mend_quaternion(header: nib.Nifti1Header) -> None:
    """Shorten a quaternion that rounding has left just too long for nibabel."""
    try:
        header.get_qform_quaternion()
    except ValueError:
        squared = sum(float(header[field]) ** 2 for field in _QUATERNION)
        if squared <= 1 + _QUATERNION_ROUNDING:
            for field in _QUATERNION:
                header[field] = float(header[field]) / math.sqrt(squared)


def _interpret(path: Path, header: nib.Nifti1Header, compressed: bool) -> Image:
    header.check_fix(logger=_silent, error_level=40)
    header["vox_offset"] = max(header.get_data_offset(), header.single_vox_offset)
    shape = tuple(map(int, header.get_data_shape()))
    dtype = header.get_data_dtype()
    if dtype.kind not in "uif":
        name = header.get_value_label("datatype")
        advice = "; take the magnitude first" if dtype.kind == "c" else ""
        raise AntipodalError(f"holds {name} data, but real numbers are needed{advice}")
    if min(shape, default=0) < 1:
        raise AntipodalError(f"the header gives the impossible shape {shape}")
    if not header["sform_code"]:
        _mend_quaternion(header)
    affine = header.get_best_affine()
    if not np.isfinite(affine).all():
        raise AntipodalError("the header's affine is not finite")
    slope, intercept = header.get_slope_inter()
    scaling = (1.0, 0.0) if slope is None else (slope, intercept or 0.0)
    return Image(path, header, compressed, shape, affine, dtype, scaling)


def read_scan(source: Path | Image) -> Image:
    """Read the header of a diffusion scan: three axes of space, one of volumes."""
    image = read_image(source, is_scan=True)
    path = image.path
    if len(image.shape) < 4 or max(image.shape[3:]) != image.n_volumes:
        raise AntipodalError(
            f"{path} has shape {image.shape}; expected a 4D image with the volumes on "
            "its last axis."
        )
    if image.n_volumes > MAX_VOLUMES:
        raise AntipodalError(
            f"{path} has {image.n_volumes} volumes; the limit is {MAX_VOLUMES}."
        )
    return image


def read_map(source: Path | Image, scan: Image) -> Image:
    """Read the header of a mask or a noise map, which must have the scan's voxels."""
    image = read_image(source)
    path = image.path
    if image.n_volumes != 1:
        raise AntipodalError(f"{path} has shape {image.shape}; expected a 3D image.")
    if image.voxel_grid.equals(scan.voxel_grid):
        return image
    orientation = image.voxel_grid.orientation_to(scan.voxel_grid)
    if orientation is None or not (image.is_oriented and scan.is_oriented):
        raise AntipodalError(
            f"{path} is on another grid: {image.voxel_grid},\nbut {scan.path} has "
            f"{scan.voxel_grid}. Resample it to the scan's voxels."
        )
    return replace(image, orientation=orientation)


def output_header(
    scan: Image,
    n_volumes: int | None,
    description: str,
    keeps_timing: bool = False,
    is_symmetric_matrix: bool = False,
) -> bytes:
    """Return the bytes before the float32 voxels of an image on the scan's grid.

    `n_volumes` is None for a 3D image. NIfTI keeps a matrix along the fifth axis.
    """
    header = type(scan.header)()
    header.set_data_dtype(np.float32)
    header.set_data_shape(scan.grid if n_volumes is None else (*scan.grid, n_volumes))
    if is_symmetric_matrix:
        header.set_data_shape((*scan.grid, 1, n_volumes))
        header.set_intent("symmetric matrix", (3,))
    # Field by field: going through an affine would round the quaternion.
    for field in _GEOMETRY:
        header[field] = scan.header[field]
    n_sizes = 5 if keeps_timing else 4
    header["pixdim"][:n_sizes] = scan.header["pixdim"][:n_sizes]
    header.set_slope_inter(1, 0)
    header["descrip"] = description
    header["vox_offset"] = header.single_vox_offset
    return header.binaryblock.ljust(header.single_vox_offset, b"\0")


def read_description(path: Path) -> str:
    """Return the description in an image's header, or "" if it cannot be read."""
    try:
        return read_image(path).header["descrip"].item().decode("latin-1")
    except AntipodalError:
        return ""


def is_damaged(path: Path) -> bool:
    """Tell whether an image is cut short or corrupt. This reads all of a .nii.gz."""
    try:
        if read_image(path).compressed:
            with reading(path), open_stream(path, compressed=True) as stream:
                while stream.read(2**20):
                    pass
    except AntipodalError:
        return True
    return False


def join_images(sources: Sequence[Path | Image]) -> Image:
    """Return one scan with the volumes of all runs, and the first one's header."""
    # A run may be a single b0, which is a 3D image.
    runs = [read_image(source, is_scan=True) for source in sources]
    runs = [run if run.n_volumes == 1 else read_scan(run) for run in runs]
    first = runs[0]
    runs = [first, *(_placed(run, first) for run in runs[1:])]
    n_volumes = sum(run.n_volumes for run in runs)
    if n_volumes > MAX_VOLUMES:
        raise AntipodalError(
            f"The runs have {n_volumes} volumes; the limit is {MAX_VOLUMES}."
        )
    return replace(
        first,
        shape=(*first.grid, n_volumes),
        compressed=any(run.compressed for run in runs),
        dtype=np.result_type(*(run.working_dtype for run in runs)),
        scaling=(1.0, 0.0),  # each run's reader applies its own
        runs=tuple(runs),
    )


def _placed(run: Image, first: Image) -> Image:
    """Return a later run, which says how it is laid on the first one's grid."""
    if run.voxel_grid.equals(first.voxel_grid):
        return run
    placement = run.voxel_grid.placement_on(first.voxel_grid)
    if placement is None or not (run.is_oriented and first.is_oriented):
        raise AntipodalError(
            f"Runs on such different grids cannot be joined: {run.path} has "
            f"{run.voxel_grid},\nbut {first.path} has {first.voxel_grid}. Register "
            "them to each other first, or fit them apart."
        )
    return replace(run, placement=placement)
