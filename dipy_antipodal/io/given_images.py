"""Describe what Python holds as an `Image`, so that it is loaded as a file would be."""

import math
import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import SpatialImage

from dipy_antipodal.io.image import Image
from dipy_antipodal.messages import AntipodalError


def as_source(given: Any, name: str, affine: np.ndarray) -> Path | Image:
    """Return a path as it is, and describe a NiBabel image or an array.

    Messages call it `name`, unless it has a file. An array gets the `affine`.
    """
    if isinstance(given, str | os.PathLike):
        return Path(given)
    stored = given.dataobj if isinstance(given, SpatialImage) else given
    scaling = (1.0, 0.0)
    if isinstance(stored, ArrayProxy):
        scaling = (float(stored.slope), float(stored.inter))
        stored = stored.get_unscaled()
    values = np.asarray(stored)
    if values.dtype.kind == "b":
        values = values.view(np.uint8)
    if values.ndim not in (2, 3, 4) or values.dtype.kind not in "uif":
        raise AntipodalError(
            f"{name} must be a 3D or 4D image of real numbers; got {values.dtype} with "
            f"shape {values.shape}."
        )

    header = getattr(given, "header", None)
    is_placed = getattr(given, "affine", None) is not None
    affine = given.affine if is_placed else affine
    if not (is_placed and isinstance(header, nib.Nifti1Header)):
        header = nib.Nifti1Header()
        header.set_sform(affine)
    file = given.get_filename() if isinstance(given, SpatialImage) else None
    return Image(
        Path(file or name),
        header,
        False,
        values.shape,
        affine,
        values.dtype,
        scaling,
        values=values.reshape(math.prod(values.shape[:3]), -1, order="F"),
        has_file=file is not None,
    )
