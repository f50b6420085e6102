"""Find in which of two ways a right-handed image's bvec file was written."""

from dataclasses import replace
from typing import Any

from dipy_antipodal.acquisition.table import is_flipped
from dipy_antipodal.corrections.axes.anisotropy import AS_WRITTEN, MIRRORED
from dipy_antipodal.corrections.axes.verify_axes import (
    VerifyAxes,
    anisotropy_of,
    faults_of_axes,
    judge_axes,
    with_table_changed,
)
from dipy_antipodal.corrections.state import (
    CHECKED,
    CORRECTED,
    Request,
    State,
    StepRecord,
)
from dipy_antipodal.corrections.step import Cost, Headers, Step
from dipy_antipodal.io.sidecar import ScanRecord

_CONVENTIONS = {"bvec": "FSL's convention", "voxel": "the image's own axes"}


class ChooseConvention(Step):
    """Finds in which of two ways the bvec file of a right-handed image was written.

    FSL's convention has x reversed against the image's axes, and other tools' has not.
    """

    name = "convention"
    changes_values = False

    def open(self, headers: Headers, options: Any, request: Request) -> Request:
        """Stand down, unless the convention is open and something hangs on it."""
        if self.name not in request.checks:
            return request
        others = request.names - {self.name}
        is_open = is_flipped(headers.image.affine) and headers.own_frame != "world"
        if request.keeps_vectors:
            # The vectors stay as they are, but a step may have to know how they lie.
            is_open &= headers.own_frame == "bvec" and bool(others)
        if is_open:
            return request
        return replace(request, checks=request.checks - {self.name})

    def needs(self, request: Request) -> set[str]:
        """Need nothing, since a plain fit must stay quick."""
        return set()

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the map of anisotropy takes."""
        return Cost(working_memory=40_000_000, thread_memory=20_000_000)

    def run(self, state: State) -> State:
        """Keep the convention that was assumed, unless the anatomy shows the other."""
        assumed = state.acquisition.file_frame
        axes = judge_axes(anisotropy_of(state), state)
        fitting = [one for one in (AS_WRITTEN, MIRRORED) if one in axes.candidates]
        chosen = assumed
        if fitting == [MIRRORED]:
            (chosen,) = _CONVENTIONS.keys() - {assumed}
            state = _in_other_convention(state)

        is_decided = len(fitting) == 1
        why = "as the anatomy shows" if is_decided else "since the anatomy cannot tell"
        summary = (
            "The image is right-handed. Its bvec file is read in "
            f"{_CONVENTIONS[chosen]}, {why}."
        )
        request = state.request
        is_verified_later = VerifyAxes.name in request.checks | request.corrections
        faults = {} if fitting or is_verified_later else faults_of_axes(axes)
        facts = {"Convention": {"Frame": chosen, "FromAnatomy": is_decided}}
        status = CHECKED if chosen == assumed else CORRECTED
        return state.after(self.name, StepRecord(status, summary, faults, facts=facts))

    def methods(self, scan: ScanRecord) -> list[str]:
        """Name the convention, if it was not the one assumed."""
        if not scan.has_corrected(self.name):
            return []
        axes = _CONVENTIONS[scan.signal["Convention"]["Frame"]]
        return [f"The anatomy showed the gradient directions to be given in {axes}"]


def _in_other_convention(state: State) -> State:
    acquisition = state.acquisition
    mirror = acquisition.to_file.T @ MIRRORED.matrix @ acquisition.to_file
    if state.request.keeps_vectors:
        to_voxel = acquisition.to_voxel @ mirror
        return replace(state, acquisition=acquisition._replace(to_voxel=to_voxel))
    return with_table_changed(state, mirror)
