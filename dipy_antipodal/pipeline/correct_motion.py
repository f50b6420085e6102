"""Motion correction for Python: an image in, and an image out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.io.runs import GivenTable
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.pipeline.in_memory import axis_name, correct_in_memory


@pickled_by_public_name
@dataclass(frozen=True, eq=False, repr=False)
class CorrectedScan:
    """What `correct_motion` returns. Give `gtab` and `data` to any DIPY model.

    Attributes
    ----------
    image : nibabel.Nifti1Image, shape (x, y, z, n)
        The scan in the space of its first b0, as float32.
    gtab : GradientTable
        Its table, with each direction turned as the head was, in the same frame as the
        table that was given.
    transforms : ndarray, shape (n, 4, 4)
        For each volume, the affine that takes a point of the first b0 to where that
        volume measured it, in the world coordinates of the image's affine. It holds
        both the head's mean pose in that volume and the eddy currents.
    displacements : ndarray, shape (n,)
        How far each volume's brain was from the first b0's, as an RMS in millimetres.
    phase_axis : {"i", "j", "k"}
        The image axis along which eddy currents were corrected.
    resampled : bool
        False if the scan hardly moved. `image` and `gtab` then hold the values that
        were given, and `transforms` what little was found.
    """

    image: nib.Nifti1Image
    gtab: GradientTable
    transforms: np.ndarray
    displacements: np.ndarray
    phase_axis: str
    resampled: bool

    @property
    def data(self) -> np.ndarray:
        """The image's values, shape (x, y, z, n)."""
        return np.asarray(self.image.dataobj)

    def __repr__(self) -> str:
        state = "resampled" if self.resampled else "not resampled"
        return (
            f"<CorrectedScan of shape {self.image.shape}, displaced by up to "
            f"{self.displacements.max():.2f} mm, {state}>"
        )


def correct_motion(
    image: SpatialImage | ArrayLike,
    gtab: GradientTable,
    mask: SpatialImage | ArrayLike | None = None,
    phase_axis: str | int | None = None,
    *,
    frame: str = "bvec",
    voxel_size: Sequence[float] | None = None,
    num_threads: int | None = None,
) -> CorrectedScan:
    """Correct head motion and linear eddy currents, as ``--correct_motion`` does.

    Each volume is aligned to its prediction from the others, as by Andersson and
    Sotiropoulos, and resampled once into the space of the first b0. If the head moved
    within a volume, that is rebuilt from its slices. Slices that motion has darkened
    are replaced by their prediction. Susceptibility distortion, and eddy currents of
    higher order, are not corrected.

    Parameters
    ----------
    image : nibabel image or array_like, shape (x, y, z, n)
        The scan as it was acquired.
    gtab : GradientTable
        Its table. One shell must have nine directions or more.
    mask : nibabel image or array_like, shape (x, y, z), optional
        The brain, which is what is aligned. By default `brain_mask` finds it. The whole
        image is corrected either way.
    phase_axis : {"i", "j", "k", 0, 1, 2}, optional
        The image axis of the phase encoding. By default it is read from the JSON file
        beside the image's own, or else found from the data.
    frame : {"bvec", "voxel", "world"}, optional
        The axes of `gtab`, as in `read_gradients`. The default suits a table that was
        read from FSL's files as they are. With an array, the table must be in the
        array's axes.
    voxel_size : sequence of float, optional
        For an array, the size of its voxels in millimetres. By default they are 1.
    num_threads : int, optional
        By default, one for each CPU. The result does not depend on it.

    Returns
    -------
    CorrectedScan

    Raises
    ------
    AntipodalError
        If the scan has too few directions or slices, or shows no brain.

    References
    ----------
    J. L. R. Andersson and S. N. Sotiropoulos, "An integrated approach to correction for
    off-resonance effects and subject movement in diffusion MR imaging", NeuroImage 125
    (2016), 1063-1078.

    Examples
    --------
    A ball drifts by one voxel of 4 mm in the course of its scan.

    >>> import numpy as np
    >>> from dipy_antipodal import antipodal_gradient_table, correct_motion
    >>> gtab = antipodal_gradient_table(4, 1000)
    >>> places = np.indices((24, 24, 24))[..., None] - np.full(16, 11.5)
    >>> places[0] -= np.linspace(0, 1, 16)
    >>> ball = 100 / (1 + np.exp(np.linalg.norm(places, axis=0) - 7))
    >>> data = ball * np.exp(-gtab.bvals / 1000)
    >>> corrected = correct_motion(data, gtab, phase_axis="j", voxel_size=(4, 4, 4))
    >>> corrected.displacements[[0, 15]].round().tolist()
    [0.0, 4.0]
    """
    given: dict[str, Any] = {"mask": mask, "phase_axis": axis_name(phase_axis)}
    given["correct_motion"] = True
    options = CorrectionOptions(**given)
    table = GivenTable(gtab, frame)
    found = correct_in_memory(image, table, options, voxel_size, num_threads, False)
    motion = found.state.need(Motion)
    affine = found.image.affine
    return CorrectedScan(
        found.image,
        found.gtab,
        affine @ motion.voxel_transforms @ np.linalg.inv(affine),
        motion.displacements,
        AXES[motion.phase_axis],
        motion.matters,
    )
