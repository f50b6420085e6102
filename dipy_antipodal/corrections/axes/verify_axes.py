"""Hold the axes of the gradient table against the anatomy, and mend them."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.corrections.axes.anisotropy import (
    AnisotropyMap,
    AxesCheck,
    check_axes,
    map_anisotropy,
)
from dipy_antipodal.corrections.resampling.resample_scan import Resampling
from dipy_antipodal.corrections.slices.repair import SliceRepair
from dipy_antipodal.corrections.slices.slice_check import SliceCheck
from dipy_antipodal.corrections.state import (
    CHECKED,
    CORRECTED,
    Request,
    State,
    StepRecord,
)
from dipy_antipodal.corrections.step import CORRECTIONS, Step
from dipy_antipodal.declarations import Json, option, option_group
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.report.html import heading, paragraph
from dipy_antipodal.report.planes import Geometry

_SUSPECT = (
    "The gradient table may not belong to this image. Other axes suit the anatomy far "
    "better, but the data cannot choose among them."
)


class VerifyAxes(Step):
    """What ``--correct_axes`` does."""

    name = "axes"
    switch = "correct_axes"
    can_only_look = True
    word = "axes"
    looks_if_declined = True
    changes_values = False

    @option_group
    class Options:
        """Its options."""

        correct_axes: bool = option(
            False,
            "Mend a gradient table whose axes are flipped or swapped, where the "
            "anatomy shows how. A table that does not explain the signal is refused.",
            CORRECTIONS,
            recorded=True,
        )

    def needs(self, request: Request) -> set[str]:
        """Have the table's order checked, and bad slices, which look like fibres."""
        return {"slices", "volumes"}

    def run(self, state: State) -> State:
        """Try every flip and swap, in the axes of the table's file."""
        field = anisotropy_of(state)
        axes = judge_axes(field, state)
        summary = f"Axes: {axes.verdict}. {axes.explain()}"
        is_asked = self.name in state.request.corrections
        if is_asked and axes.is_suspect and not axes.change:
            raise AntipodalError(
                f"{_SUSPECT} Find the scan's own table. To fit with this one all the "
                "same, use --without axes."
            )
        if not (is_asked and axes.change):
            facts = _facts(axes, is_corrected=False)
            record = StepRecord(CHECKED, summary, faults_of_axes(axes), facts=facts)
            return state.after(self.name, record, field)

        notice = (
            "The gradient table's axes did not match the anatomy, so the table was "
            f"mended: each vector (x, y, z) became ({axes.change}). To keep it as it "
            "was given, use --without axes."
        )
        facts = _facts(axes, is_corrected=True)
        record = StepRecord(CORRECTED, summary, doubts=[notice], facts=facts)
        to_file = state.acquisition.to_file
        state = with_table_changed(state, to_file.T @ axes.change.matrix @ to_file)
        return state.after(self.name, record, field)

    def methods(self, scan: ScanRecord) -> list[str]:
        """Name the mend."""
        if not scan.has_corrected(self.name):
            return []
        change = scan.signal["Quality"]["Axes"]["Change"]
        return [
            "The axes of the gradient table contradicted the anatomy, so each vector "
            f"(x, y, z) was replaced by ({change})"
        ]

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Give the verdict. The fit's pictures of the fibres follow it."""
        record = state.records[self.name]
        verdict = record.facts["Quality"]["Axes"]["Verdict"]
        if record.status == CORRECTED:
            verdict = "mended"
        return [heading(f"Axes: {verdict}"), paragraph(record.summary)]


def judge_axes(field: AnisotropyMap, state: State) -> AxesCheck:
    """Score every flip and swap of the axes of the table's file."""
    to_voxel = state.acquisition.to_voxel @ state.acquisition.to_file.T
    return check_axes(field, to_voxel, state.scan.spacing)


def anisotropy_of(state: State) -> AnisotropyMap:
    """Map the scan in its file's axes, and without any bad slices that are known."""
    scan = state.whole
    repair = state.get(SliceRepair)
    if repair and not state.get(Resampling):
        scan = scan.with_voxels(repair.voxels)
    field = map_anisotropy(scan.turned(state.acquisition.to_file))
    if slices := state.get(SliceCheck):
        axis = slices.axis
        lost = np.array(slices.lost_slices, int) // field.cell[axis]
        for values in (field.coeffs, field.tissue):
            np.moveaxis(values, axis, 0)[lost] = 0
    return field


def with_table_changed(state: State, change: np.ndarray) -> State:
    """Apply a `change` (3, 3) of the table's axes, as if its file had been mended.

    The vectors have since been turned, as their run lay and as the head moved. That is
    undone first, and done again after.
    """
    acquisition = state.acquisition
    to_voxel = acquisition.to_voxel
    table = state.scan.table
    turns = np.tile(np.eye(3), (len(table.volumes), 1, 1))
    if acquisition.placements is not None:
        spacing = state.scan.spacing
        placed = spacing[:, None] * acquisition.placements[table.volumes, :3, :3]
        turns = to_voxel.T @ (placed / spacing) @ to_voxel
    if state.warp is not None:
        turns = turns @ state.warp.turns(to_voxel)
    changes = np.linalg.inv(turns) @ change @ turns
    vectors = np.einsum("nij,nj->ni", changes, table.bvecs)
    acquisition = acquisition._replace(mend=change @ acquisition.mend)
    scan = state.scan.with_vectors(vectors)
    return replace(state, scan=scan, acquisition=acquisition)


def faults_of_axes(axes: AxesCheck) -> dict[str, str]:
    """Say what is wrong with a table that is left as it is."""
    if change := axes.change:
        return {
            "the gradient axes are wrong": (
                "The gradient table's axes do not match the anatomy: each vector "
                f"(x, y, z) should be ({change}). --correct_axes mends that."
            )
        }
    return {"the gradient axes may be wrong": _SUSPECT} if axes.is_suspect else {}


def _facts(axes: AxesCheck, is_corrected: bool) -> Json:
    change = axes.change
    keys = {
        "Verdict": axes.verdict,
        "Change": None if change is None else str(change),
        "Matrix": None if change is None else change.matrix.astype(int).tolist(),
        "Margin": axes.margin,
        "StandardErrors": axes.standard_errors,
        "Candidates": list(map(str, axes.candidates)),
        "Suspect": axes.is_suspect,
        "Corrected": is_corrected,
    }
    return {"Quality": {"Axes": keys}}
