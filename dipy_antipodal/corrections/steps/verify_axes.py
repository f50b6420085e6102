"""Hold the axes of the gradient table against the anatomy, and mend them."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.checks.axes import (
    AS_WRITTEN,
    MIRRORED,
    AnisotropyMap,
    AxesCheck,
    check_axes,
    map_anisotropy,
)
from dipy_antipodal.corrections.step import (
    CHECKED,
    CORRECTED,
    Cost,
    Request,
    State,
    Step,
    StepRecord,
)
from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import AntipodalError

_CONVENTIONS = {"bvec": "FSL's convention", "voxel": "the image's own axes"}
_SUSPECT = (
    "The gradient table may not belong to this image. Other axes suit the anatomy far "
    "better, but the data cannot choose among them."
)


class ChooseConvention(Step):
    """Finds in which of two ways the bvec file of a right-handed image was written.

    FSL's convention has x reversed against the image's axes, and other tools' has not.
    """

    name = "convention"
    can_only_look = False  # the checker holds every table to its stated convention
    changes_values = False

    def needs(self, request: Request) -> set[str]:
        """Need nothing, since a plain fit must stay quick."""
        return set()

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the map of anisotropy takes."""
        return Cost(working_memory=40_000_000, thread_memory=20_000_000)

    def run(self, state: State) -> State:
        """Keep the convention that was assumed, unless the anatomy shows the other."""
        assumed = state.acquisition.convention
        assert assumed is not None
        axes = _judge(_anisotropy(state), state)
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
        faults = {} if fitting or is_verified_later else _faults(axes)
        facts = {"Convention": {"Frame": chosen, "FromAnatomy": is_decided}}
        status = CHECKED if chosen == assumed else CORRECTED
        return state.after(self, StepRecord(status, summary, faults, facts=facts))


def _in_other_convention(state: State) -> State:
    acquisition = state.acquisition
    mirror = acquisition.to_file.T @ MIRRORED.matrix @ acquisition.to_file
    if state.request.keeps_vectors:
        to_voxel = acquisition.to_voxel @ mirror
        return replace(state, acquisition=acquisition._replace(to_voxel=to_voxel))
    return _with_table_changed(state, mirror)


class VerifyAxes(Step):
    """What ``--correct_axes`` does."""

    name = "axes"
    option = "correct_axes"
    changes_values = False

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices predicted, since a dark one looks like a fibre."""
        if self.name in request.corrections:  # of a table in the volumes' order
            return {"slices", "volumes"}
        return {"slices"}

    def run(self, state: State) -> State:
        """Try every flip and swap, in the axes of the table's file."""
        field = _anisotropy(state)
        axes = _judge(field, state)
        summary = f"Axes: {axes.verdict}. {axes.explain()}"
        is_asked = self.name in state.request.corrections
        if is_asked and axes.is_suspect and not axes.change:
            raise AntipodalError(
                f"{_SUSPECT} Find the scan's own table. To fit with this one all the "
                "same, use --without axes."
            )
        if not (is_asked and axes.change):
            facts = _facts(axes, is_corrected=False)
            record = StepRecord(CHECKED, summary, _faults(axes), facts=facts)
            return state.after(self, record, anisotropy=field)

        notice = (
            "The gradient table's axes did not match the anatomy, so the table was "
            f"mended: each vector (x, y, z) became ({axes.change}). To keep it as it "
            "was given, use --without axes."
        )
        facts = _facts(axes, is_corrected=True)
        record = StepRecord(CORRECTED, summary, doubts=[notice], facts=facts)
        to_file = state.acquisition.to_file
        state = _with_table_changed(state, to_file.T @ axes.change.matrix @ to_file)
        return state.after(self, record, anisotropy=field)


def _judge(field: AnisotropyMap, state: State) -> AxesCheck:
    to_voxel = state.acquisition.to_voxel @ state.acquisition.to_file.T
    return check_axes(field, to_voxel, state.scan.spacing)


def _anisotropy(state: State) -> AnisotropyMap:
    """Map the scan in its file's axes, and without any bad slices that are known."""
    scan = state.whole
    if state.repair is not None and state.unmoved is None:
        scan = scan.with_voxels(state.repair.voxels)
    field = map_anisotropy(scan.turned(state.acquisition.to_file))
    if state.slices is not None:
        axis = state.slices.axis
        lost = np.array(state.slices.lost_slices, int) // field.cell[axis]
        for values in (field.coeffs, field.tissue):
            np.moveaxis(values, axis, 0)[lost] = 0
    return field


def _with_table_changed(state: State, change: np.ndarray) -> State:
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


def _faults(axes: AxesCheck) -> dict[str, str]:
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
