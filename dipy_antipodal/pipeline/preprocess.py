"""The corrections of ``--preset tracking``, for Python."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.corrections.anatomy.findings import AlignedT1, Labels
from dipy_antipodal.corrections.distortion.views import DistortionViews
from dipy_antipodal.corrections.phase_options import PhaseOptions
from dipy_antipodal.corrections.sequence import STEPS, findings_in
from dipy_antipodal.corrections.state import StepRecord
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.inputs.presets import STEP_WORDS, added_by_preset
from dipy_antipodal.io.runs import GivenTable
from dipy_antipodal.messages import check_choice, counted, listed
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.pipeline.in_memory import (
    axis_name,
    correct_in_memory,
)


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
    t1 : nibabel.Nifti1Image or None
        Any T1 that was given and fits, with its affine moved onto the corrected scan.
    labels : ndarray of int, shape (x, y, z), or None
        The region of each voxel, if an atlas was given and fits.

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
    t1: nib.Nifti1Image | None = None
    labels: np.ndarray | None = None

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
    **corrections: Any,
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
        they are read from the JSON file beside it, or else found from the images.
    phase_axis, frame, voxel_size, num_threads : optional
        As in `correct_motion`.
    **corrections
        Any other option of the command's corrections, such as ``correct_ringing=True``,
        ``t1=image`` or ``atlas=(template, labels)``. An atlas is given as paths.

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
    given = corrections | {
        "mask": mask,
        "reverse": reverse,
        "fieldmap": fieldmap,
        "phase_direction": phase_direction,
        "readout_time": readout_time,
        "phase_axis": axis_name(phase_axis),
    }
    options = _with_preset(given, without)
    table = GivenTable(gtab, frame)
    found = correct_in_memory(image, table, options, voxel_size, num_threads, True)

    field = None
    if views := found.state.get(DistortionViews):
        field = nib.Nifti1Image(views.field.hertz, found.image.affine)
    records = found.state.records
    t1, labels = found.state.get(AlignedT1), found.state.get(Labels)
    return PreprocessedScan(
        found.image,
        found.gtab,
        found.mask,
        records,
        findings_in(records),
        field,
        t1=_with_values_scaled(t1.image) if t1 else None,
        labels=labels.values if labels else None,
    )


def _with_values_scaled(image: nib.Nifti1Image) -> nib.Nifti1Image:
    """NiBabel applies a header's scaling only to an image that it has read."""
    return nib.Nifti1Image.from_bytes(image.to_bytes())


def _with_preset(
    given: dict[str, Any], without: str | Iterable[str] | None
) -> CorrectionOptions:
    """Add the preset's corrections to the arguments that were `given`."""
    words = [without] if isinstance(without, str) else list(without or ())
    for word in words:
        check_choice("without", word, STEP_WORDS)
    known = {"mask"} | {own.name for own in fields(PhaseOptions)}
    known |= {own.name for step in STEPS for own in fields(step.Options)}
    known = {name for name in known if not name.startswith("out_")}
    if unknown := sorted(given.keys() - known):
        raise TypeError(f"preprocess() has no argument {unknown[0]!r}.")

    given = {name: value for name, value in given.items() if value is not None}
    added = added_by_preset("tracking", given, words)
    added = {name: value for name, value in added.items() if name in known}
    return CorrectionOptions(
        preset="tracking",
        without=words or None,
        from_preset=frozenset(added),
        **given,
        **added,
    )
