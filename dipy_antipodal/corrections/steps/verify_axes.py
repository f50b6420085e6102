"""Hold the axes of the gradient table against the anatomy."""

import numpy as np

from dipy_antipodal.checks.axes import (
    AnisotropyMap,
    AxesCheck,
    check_axes,
    map_anisotropy,
)
from dipy_antipodal.corrections.step import CHECKED, Request, State, Step, StepRecord
from dipy_antipodal.declarations import Json


class VerifyAxes(Step):
    """Only ever looks: a table is never changed unless the user does it."""

    name = "axes"

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices predicted, since a dark one looks like a fibre."""
        return {"slices"}

    def run(self, state: State) -> State:
        """Try every flip and swap, in the axes that a user would have to mend."""
        acquisition = state.acquisition
        field = _anisotropy(state)
        to_voxel = acquisition.to_voxel @ acquisition.to_file.T
        axes = check_axes(field, to_voxel, state.scan.spacing)
        summary = f"Axes: {axes.verdict}. {axes.explain()}"
        record = StepRecord(CHECKED, summary, _faults(axes), facts=_facts(axes))
        return state.after(self, record, anisotropy=field)


def _anisotropy(state: State) -> AnisotropyMap:
    """Map the scan without its bad slices."""
    assert state.slices is not None and state.repair is not None
    scan = state.whole
    if state.unmoved is None:
        scan = scan.with_voxels(state.repair.voxels)
    field = map_anisotropy(scan.turned(state.acquisition.to_file))
    axis = state.slices.axis
    lost = np.array(state.slices.lost_slices, int) // field.cell[axis]
    for values in (field.coeffs, field.tissue):
        np.moveaxis(values, axis, 0)[lost] = 0
    return field


def _faults(axes: AxesCheck) -> dict[str, str]:
    if change := axes.change:
        return {
            "the gradient axes are wrong": (
                "The gradient table's axes do not match the anatomy: each vector "
                f"(x, y, z) should be ({change}). dipy_check_antipodal with "
                "--out_bvec writes the mended table."
            )
        }
    if axes.is_suspect:
        return {
            "the gradient axes may be wrong": (
                "The gradient table may not belong to this image. Other axes suit the "
                "anatomy far better, but the data cannot choose among them."
            )
        }
    return {}


def _facts(axes: AxesCheck) -> Json:
    change = axes.change
    keys = {
        "Verdict": axes.verdict,
        "Change": None if change is None else str(change),
        "Matrix": None if change is None else change.matrix.astype(int).tolist(),
        "Margin": axes.margin,
        "StandardErrors": axes.standard_errors,
        "Candidates": list(map(str, axes.candidates)),
        "Suspect": axes.is_suspect,
    }
    return {"Quality": {"Axes": keys}}
