"""The corrections of ``--preset tracking``, for Python."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.corrections.sequence import STEPS, findings_in
from dipy_antipodal.corrections.step import Request, StepRecord
from dipy_antipodal.io.companions import DIRECTIONS, checked_readout, given_encoding
from dipy_antipodal.messages import check_choice, counted, listed
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.pipeline.given_fields import with_field
from dipy_antipodal.pipeline.in_memory import (
    axis_name,
    correct_in_memory,
    open_in_memory,
)
from dipy_antipodal.pipeline.presets import PRESET_STEPS


@pickled_by_public_name
@dataclass(frozen=True, eq=False, repr=False)
class PreprocessedScan:
    """What `preprocess` returns. Give `gtab`, `data` and `mask` to any DIPY model.

    Attributes
    ----------
    image : nibabel.Nifti1Image, shape (x, y, z, n)
        The corrected scan, as float32. It is neither smoothed nor masked. A volume that
        was lost is not in it.
    gtab : GradientTable
        Its table, with each direction turned as the head was, in the same frame as the
        table that was given. If the axes were mended, it is the mended table.
    mask : ndarray of bool, shape (x, y, z)
        The brain, or the mask that was given. With neither, it is true everywhere.
    steps : dict of str to StepRecord
        What each step did, or why it did not run, in their order.
    findings : list of str
        What is still wrong or in doubt, in sentences. Each was also a warning.
    fieldmap : nibabel.Nifti1Image, shape (x, y, z), or None
        The field that the distortion was corrected with, in Hz, if it was.

    Examples
    --------
    >>> import numpy as np
    >>> from dipy_antipodal import antipodal_gradient_table, preprocess
    >>> gtab = antipodal_gradient_table(4, 1000)
    >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 8
    >>> data = np.where(ball[..., None], 100 * np.exp(-gtab.bvals / 1000), 1.0)
    >>> scan = preprocess(data, gtab, without=["motion"])
    >>> scan.data.shape, scan.steps["mask"].status, scan.findings
    ((20, 20, 20, 16), 'corrected', [])
    """

    image: nib.Nifti1Image
    gtab: GradientTable
    mask: np.ndarray
    steps: dict[str, StepRecord]
    findings: list[str]
    fieldmap: nib.Nifti1Image | None = None

    @property
    def data(self) -> np.ndarray:
        """The image's values, shape (x, y, z, n)."""
        return np.asarray(self.image.dataobj)

    def __repr__(self) -> str:
        steps = listed(f"{name} {step.status}" for name, step in self.steps.items())
        findings = counted(len(self.findings), "finding")
        return f"<PreprocessedScan of shape {self.image.shape}: {steps}; {findings}>"


def preprocess(
    image: SpatialImage | ArrayLike,
    gtab: GradientTable,
    *,
    without: str | Iterable[str] | None = None,
    mask: SpatialImage | ArrayLike | None = None,
    reverse: Any = None,
    fieldmap: Any = None,
    phase_direction: str | None = None,
    readout_time: float | None = None,
    phase_axis: str | int | None = None,
    frame: str = "bvec",
    voxel_size: Sequence[float] | None = None,
    num_threads: int | None = None,
) -> PreprocessedScan:
    """Correct a raw head as ``--preset tracking`` does before its fit.

    Lost volumes and slices are kept out, the brain is found, the gain is evened out,
    and head motion and eddy currents are corrected. Bad slices are repaired, and a
    table with flipped or swapped axes is mended. Distortion is corrected if there are
    the means. A step that the scan cannot support is left out, with a warning.

    Parameters
    ----------
    image : nibabel image or array_like, shape (x, y, z, n)
        The scan as it was acquired.
    gtab : GradientTable
        Its table, with n volumes.
    without : str or iterable of str, optional
        Steps to leave out, among "mask", "gain", "motion", "distortion", "repair" and
        "axes".
    mask : nibabel image or array_like, shape (x, y, z), optional
        A mask of your own, which is used in place of the brain that would be found.
    reverse : nibabel image, array_like, path or (image, GradientTable), optional
        An image with the opposite phase encoding, from which susceptibility distortion
        is corrected. It holds one or a few b0s. A whole run is appended to the scan, if
        its table comes with it or lies beside its file.
    fieldmap : nibabel image, array_like or path, shape (x, y, z), optional
        A field in Hz, to correct the distortion with instead. A file may also be a
        ``phasediff`` or ``phase1`` image, as in BIDS.
    phase_direction : {"i", "i-", "j", "j-", "k", "k-"}, optional
    readout_time : float, optional
        The scan's phase encoding, and its total readout time in seconds. Without them,
        they are read from the JSON file beside it. Only a `fieldmap` needs them.
    phase_axis, frame, voxel_size, num_threads : optional
        As in `correct_motion`.

    Returns
    -------
    PreprocessedScan

    Raises
    ------
    AntipodalError
        If too little of the scan is left, or its table does not explain it.

    Notes
    -----
    The preset's fibre ODFs are then those of ``AntipodalFODModel(scan.gtab,
    n_tissues=3, correct_bias=True, smooth="joint", spatial=True)``, fitted to
    ``scan.image`` and ``scan.mask``.

    Examples
    --------
    The gain of a ball's scan rises by a fifth, halfway through it.

    >>> import numpy as np
    >>> from dipy_antipodal import antipodal_gradient_table, preprocess
    >>> gtab = antipodal_gradient_table(4, 1000, n_b0=4)
    >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 8
    >>> data = np.where(ball[..., None], 100 * np.exp(-gtab.bvals / 1000), 1.0)
    >>> data[..., 10:] *= 1.2
    >>> scan = preprocess(data, gtab, without=["motion"])
    >>> print(scan.steps["gain"].summary)
    The gain steps to 1.20 times at volume 10. That is corrected.
    >>> bool(np.all(scan.mask == ball))
    True
    """
    corrections, declined = _corrections(without)
    if mask is not None:
        corrections -= {"mask"}
    given = open_in_memory(image, gtab, mask, frame, voxel_size)
    if phase_direction is not None:
        check_choice("phase_direction", phase_direction, DIRECTIONS)
    readout = None if readout_time is None else checked_readout(readout_time)
    encoding = given_encoding(phase_direction, readout, axis_name(phase_axis))
    always = {"values"}
    if reverse is not None or fieldmap is not None:
        always.add("distortion")
    if "distortion" in corrections | always:
        given = with_field(given, reverse, fieldmap, encoding)
    request = Request(
        corrections | always,
        optional=corrections - always,
        declined=declined,
        checks=frozenset({"volumes", "axes"}),
        may_drop_volumes=True,
        field_source=given.field_source,
    )
    found = correct_in_memory(given, request, encoding.axis, num_threads)

    voxels = found.state.scan.voxels
    inside = voxels.mask_image() if voxels.has_mask else np.ones(voxels.grid, bool)
    records = found.state.records
    field = None
    if distortion := found.state.distortion:
        field = nib.Nifti1Image(distortion.field.hertz, given.affine)
    return PreprocessedScan(
        found.image,
        found.gtab,
        inside.reshape(voxels.shape),
        records,
        findings_in(records),
        field,
    )


def _corrections(
    without: str | Iterable[str] | None,
) -> tuple[frozenset[str], frozenset[str]]:
    """Name the preset's steps that are to run, and those that are to be left out."""
    words = {option: word for word, option in PRESET_STEPS.items()}
    steps = {words[s.option]: s.name for s in STEPS if s.option in words and s.option}
    left_out = [without] if isinstance(without, str) else list(without or ())
    for word in left_out:
        check_choice("without", word, steps)
    declined = frozenset(steps[word] for word in left_out)
    return frozenset(steps.values()) - declined, declined
