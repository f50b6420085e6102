"""Transforms as ITK and ANTs store them. Theirs act on LPS points, and ours on RAS."""

from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_antipodal.io.image import Image, open_stream, read_image, reading
from dipy_antipodal.io.streams import read_volumes

_TO_LPS = np.array([-1, -1, 1, 1], np.float32)


def itk_text(transform: np.ndarray) -> str:
    """Write an affine (4, 4) that takes a fixed image's points to a moving one's."""
    in_lps = _TO_LPS[:, None] * transform * _TO_LPS
    numbers = [*in_lps[:3, :3].ravel(), *in_lps[:3, 3]]
    return (
        "#Insight Transform File V1.0\n"
        "#Transform 0\n"
        "Transform: AffineTransform_double_3_3\n"
        f"Parameters: {' '.join(f'{number:.12g}' for number in numbers)}\n"
        "FixedParameters: 0 0 0\n"
    )


def itk_field(displacements: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    """Return the image of displacements (x, y, z, 3) of a fixed image's points."""
    image = placed_image(displacements[:, :, :, None] * _TO_LPS[:3], affine)
    image.header.set_intent("vector")
    return image


def read_itk_field(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Undo `itk_field`."""
    image = read_image(path)
    parts = list(read_volumes(image, range(3)))
    return np.stack(parts, axis=-1) * _TO_LPS[:3], image.affine


def placed_image(values: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    """Return an image whose qform and sform agree, since programs prefer either."""
    image = nib.Nifti1Image(values, affine, dtype=values.dtype)
    image.set_qform(affine, "aligned")
    image.header.set_xyzt_units("mm")
    return image


def moved_image(image: Image, affine: np.ndarray) -> nib.Nifti1Image:
    """Return a 3D image with its voxels as they are stored, but in another place."""
    stored = image.values
    if stored is None:
        with reading(image.path), open_stream(image.path, image.compressed) as stream:
            stream.read(image.header.get_data_offset())
            stored = np.frombuffer(stream.read(image.n_bytes), image.dtype)
    moved = placed_image(stored.reshape(image.grid, order="F"), affine)
    moved.header.set_slope_inter(*image.scaling)
    return moved
