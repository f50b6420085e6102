"""NIfTI headers: what an input holds, and what to put on an output."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

import nibabel as nib
import numpy as np
from isal import igzip
from isal.igzip_lib import IsalError
from nibabel.spatialimages import HeaderDataError

from dipy_antipodal.acquisition.table import MAX_VOLUMES
from dipy_antipodal.messages import AntipodalError

SIGNATURE = "dipy-antipodal"
_BEST_DEFLATE_RATIO = 1032
_silent = logging.Logger("nibabel's header repairs", logging.CRITICAL + 1)
_GEOMETRY = (
    *("qform_code", "sform_code", "xyzt_units", "dim_info"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("srow_x", "srow_y", "srow_z"),
)


@dataclass(frozen=True)
class Image:
    """A checked NIfTI file. Its voxels have not been read."""

    path: Path
    header: nib.Nifti1Header
    compressed: bool
    shape: tuple[int, ...]
    affine: np.ndarray
    dtype: np.dtype
    scaling: tuple[float, float]  # slope and intercept

    @property
    def grid(self) -> tuple[int, ...]:
        """The three spatial dimensions."""
        return (*self.shape, 1, 1)[:3]

    @property
    def n_voxels(self) -> int:
        """The voxels in one volume."""
        return math.prod(self.grid)

    @property
    def n_volumes(self) -> int:
        """The volumes, along whichever axis they lie."""
        return math.prod(self.shape[3:])

    @property
    def n_bytes(self) -> int:
        """The size of all voxels as stored, without compression."""
        return self.n_voxels * self.n_volumes * self.dtype.itemsize

    @property
    def is_oriented(self) -> bool:
        """Whether the header places the image in the world at all."""
        return bool(self.header["qform_code"] or self.header["sform_code"])

    @property
    def has_two_handednesses(self) -> bool:
        """Whether the qform and the sform disagree about left and right."""
        both = self.header["qform_code"] and self.header["sform_code"]
        return bool(both and self.header["pixdim"][0] * np.linalg.det(self.affine) < 0)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into an error that names it."""
    try:
        yield
    except EOFError:
        raise AntipodalError(f"{path} is truncated: it ends before its data.") from None
    except (igzip.BadGzipFile, IsalError) as error:  # type: ignore[misc]
        raise AntipodalError(f"{path} is damaged: {error}.") from None
    except OSError as error:
        raise AntipodalError(f"{path}: cannot read it: {error.strerror}.") from None


def open_stream(path: Path, compressed: bool) -> BinaryIO:
    """Open a file for reading its bytes as they are before compression."""
    return cast(BinaryIO, igzip.open(path, "rb") if compressed else path.open("rb"))


def read_image(path: Path) -> Image:
    """Read and check the header of a NIfTI-1 or NIfTI-2 file."""
    with reading(path):
        if path.exists() and not path.is_file():
            raise AntipodalError(f"{path} is not a file.")
        with path.open("rb") as file:
            compressed = file.read(2) == b"\x1f\x8b"
        with open_stream(path, compressed) as stream:
            block = stream.read(nib.Nifti2Header.sizeof_hdr)
        file_size = path.stat().st_size
    try:
        with np.errstate(all="ignore"):
            image = _interpret(path, block, compressed)
    except (HeaderDataError, ValueError, KeyError, OverflowError) as error:
        raise AntipodalError(f"{path}: {str(error).rstrip('.')}.") from None
    claimed = image.header.get_data_offset() + image.n_bytes
    if claimed > file_size * (_BEST_DEFLATE_RATIO if compressed else 1):
        raise AntipodalError(
            f"{path} is truncated: its header claims {claimed} bytes, which a file of "
            f"{file_size} cannot hold."
        )
    return image


def _interpret(path: Path, block: bytes, compressed: bool) -> Image:
    if block[344:348] == b"n+1\0":
        kind = nib.Nifti1Header
    elif block[4:8] == b"n+2\0" and len(block) == nib.Nifti2Header.sizeof_hdr:
        kind = nib.Nifti2Header
    else:
        raise AntipodalError("not a NIfTI image (.nii or .nii.gz)")
    header = kind(block[: kind.sizeof_hdr], check=False)
    header.check_fix(logger=_silent, error_level=40)
    header["vox_offset"] = max(header.get_data_offset(), kind.single_vox_offset)
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    if dtype.kind not in "uif":
        name = header.get_value_label("datatype")
        advice = "; take the magnitude first" if dtype.kind == "c" else ""
        raise AntipodalError(f"holds {name} data, but real numbers are needed{advice}")
    if min(shape, default=0) < 1:
        raise AntipodalError(f"the header gives the impossible shape {shape}")
    affine = header.get_best_affine()
    if not np.isfinite(affine).all():
        raise AntipodalError("the header's affine is not finite")
    slope, intercept = header.get_slope_inter()
    scaling = (1.0, 0.0) if slope is None else (slope, intercept or 0.0)
    return Image(path, header, compressed, shape, affine, dtype, scaling)


def read_scan(path: Path) -> Image:
    """Read the header of a diffusion scan: three axes of space, one of volumes."""
    image = read_image(path)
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


def read_map(path: Path, scan: Image) -> Image:
    """Read the header of a mask or a noise map, which must be on the scan's grid."""
    image = read_image(path)
    if image.n_volumes != 1:
        raise AntipodalError(f"{path} has shape {image.shape}; expected a 3D image.")
    # Compare where the corners land, so that the tolerance is a share of a voxel.
    corners = np.c_[np.array(list(np.ndindex(2, 2, 2))) * scan.grid, np.ones(8)]
    drift = np.abs(corners @ (image.affine - scan.affine).T).max()
    voxel = np.linalg.norm(scan.affine[:3, :3], axis=0).min()
    if image.grid != scan.grid or drift > 0.01 * voxel:
        raise AntipodalError(
            f"{path} is on another grid: {_grid_text(image)},\n"
            f"but {scan.path} has {_grid_text(scan)}."
        )
    return image


def _grid_text(image: Image) -> str:
    rows = (" ".join(f"{x + 0:.5g}" for x in row) for row in image.affine[:3].round(4))
    return f"shape {image.grid}, affine [{'; '.join(rows)}]"


def output_header(scan: Image, n_volumes: int | None, description: str) -> bytes:
    """Return the bytes before the float32 voxels of an image on the scan's grid.

    `n_volumes` is None for a 3D image.
    """
    header = type(scan.header)()
    header.set_data_dtype(np.float32)
    header.set_data_shape(scan.grid if n_volumes is None else (*scan.grid, n_volumes))
    # Field by field: going through an affine would round the quaternion.
    for field in _GEOMETRY:
        header[field] = scan.header[field]
    header["pixdim"][:4] = scan.header["pixdim"][:4]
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
