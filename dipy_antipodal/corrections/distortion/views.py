"""What shows a field to the user: its files and its figure."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dipy_antipodal.corrections.state import State
from dipy_antipodal.corrections.step import StepFile
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.report.planes import Geometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DistortionViews(NamedTuple):
    """A field, and an image (x, y, z) of each direction before and after correction."""

    field: Field
    before: dict[str, np.ndarray]  # by the direction's name
    after: dict[str, np.ndarray]


def _field(state: State) -> np.ndarray | None:
    views = state.get(DistortionViews)
    return None if views is None else views.field.hertz


def _magnitude(state: State) -> np.ndarray | None:
    if state.get(DistortionViews) is None:
        return None
    scan = state.scan
    return np.nan_to_num(scan.voxels.volume(scan.brightest_volumes[0]))


FIELD_FILES = [
    StepFile(
        "out_fieldmap",
        _field,
        "desc-preproc_fieldmap",
        quantity="fieldmap",
        title="field in Hz",
        meaning=(
            "The field that distorted the scan, at the voxels of the corrected scan"
        ),
        keys={"Units": "Hz", "SkullStripped": False},
    ),
    StepFile(
        "out_fieldmap",
        _magnitude,
        "desc-preproc_magnitude",
        quantity="magnitude",
        title="magnitude",
        meaning=(
            "One volume of the corrected scan, which shows where the field map lies"
        ),
        keys={"SkullStripped": False},
        tag="magnitude",
        is_only_for_bids=True,  # which allows no field map without one
    ),
]


def distortion_figure(
    geometry: Geometry, views: DistortionViews, brain: np.ndarray
) -> "Figure":
    """Draw each direction before and after, and the field, where that is strongest."""
    from dipy_antipodal.report.outlines import comparison_figure, planes_through

    hertz = views.field.hertz
    strength = np.abs(hertz[brain] - np.median(hertz[brain]))
    strongest = np.argwhere(brain)[strength >= np.quantile(strength, 0.98)]
    planes = planes_through(geometry, np.median(strongest, axis=0), views.field.axis)
    images = {f"{name} before": image for name, image in views.before.items()}
    images |= {f"{name} after": image for name, image in views.after.items()}
    return comparison_figure(planes, images, brain, {"Hz": hertz}, same_scale=False)
