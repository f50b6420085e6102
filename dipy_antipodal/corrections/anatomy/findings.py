"""What the two steps find, for the outputs and for `preprocess`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from nibabel import Nifti1Image

if TYPE_CHECKING:
    from dipy_antipodal.corrections.anatomy.warping import Deformation
    from dipy_antipodal.io.atlas import Atlas

T1_NAME = "t1_aligned.nii.gz"
"""What the aligned T1 is called, unless the user says."""


class AlignedT1(NamedTuple):
    """A T1 in the world of the corrected scan."""

    image: Nifti1Image  # with its own voxels
    transform: np.ndarray  # (4, 4), from the scan's world to that of the T1 as given
    on_scan: np.ndarray  # (x, y, z), at the scan's voxels


class Regions(NamedTuple):
    """Where an atlas lies in the corrected scan."""

    atlas: "Atlas"
    to_scan: "Deformation"  # from the template's world


class Labels(NamedTuple):
    """The region of each of the scan's voxels, or 0."""

    values: np.ndarray  # (x, y, z), int32
