"""Write the head's position as tables, under the names that fMRIPrep gives."""

import math

import numpy as np

from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.corrections.state import State
from dipy_antipodal.corrections.step import StepFile
from dipy_antipodal.geometry.poses import framewise_displacements
from dipy_antipodal.io.tsv import tsv_bytes

_POSE = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def _of_volumes(state: State) -> str | None:
    motion = state.get(Motion)
    if motion is None:  # a preset found no brain, and has said so
        return None
    pose = motion.in_axes(state.acquisition.to_world)
    within = motion.within_displacements
    columns = {
        "volume": motion.volumes,
        **dict(zip(_POSE, pose.T, strict=True)),
        "framewise_displacement": np.r_[np.nan, framewise_displacements(pose)],
        "displacement": motion.displacements,
        "head_displacement": motion.head_displacements,
        "eddy_displacement": motion.eddy_displacements,
        "within_displacement": within if motion.is_timed else np.nan * within,
    }
    return _as_text(columns)


def _of_excitations(state: State) -> str | None:
    motion = state.get(Motion)
    if motion is None:
        return None
    order = motion.order
    count = order.n_excitations
    seconds = np.full(count, np.nan) if order.seconds is None else order.seconds
    pose = motion.path_in_axes(state.acquisition.to_world)
    columns = {
        "volume": motion.volumes.repeat(count),
        "excitation": np.tile(np.arange(count), len(motion.volumes)),
        "first_slice": np.tile(order.first_slices, len(motion.volumes)),
        "slice_time": np.tile(seconds, len(motion.volumes)),
        **dict(zip(_POSE, pose.T, strict=True)),
    }
    return _as_text(columns)


def _as_text(columns: dict[str, np.ndarray]) -> str:
    values = np.column_stack(list(columns.values())).round(6) + 0.0  # and not -0
    rows = ([None if math.isnan(x) else x for x in row] for row in values.tolist())
    return tsv_bytes(columns, rows).decode()


MOTION_FILES = [
    StepFile("out_motion", _of_volumes, "{model}_desc-motion_timeseries"),
    StepFile(
        "out_motion",
        _of_excitations,
        "{model}_desc-excitations_timeseries",
        tag="excitations",
    ),
]
