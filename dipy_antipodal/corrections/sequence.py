"""The one list of steps. The fit, the checker and Python's functions all run it."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.anatomy.align_t1 import AlignT1
from dipy_antipodal.corrections.anatomy.find_regions import FindRegions
from dipy_antipodal.corrections.axes.choose_convention import ChooseConvention
from dipy_antipodal.corrections.axes.verify_axes import VerifyAxes
from dipy_antipodal.corrections.distortion.correct_distortion import CorrectDistortion
from dipy_antipodal.corrections.find_brain import FindBrain, FindBrainAgain
from dipy_antipodal.corrections.gain.even_gain import EvenGain
from dipy_antipodal.corrections.lost_data.mend_lost_data import MendLostData
from dipy_antipodal.corrections.lost_data.values import Spoilt, ValueCheck
from dipy_antipodal.corrections.measure_scan import MeasureScan
from dipy_antipodal.corrections.motion.align_volumes import AlignVolumes
from dipy_antipodal.corrections.resampling.resample_scan import ResampleScan
from dipy_antipodal.corrections.ringing import RemoveRinging
from dipy_antipodal.corrections.slices.compare_slices import CompareSlices
from dipy_antipodal.corrections.slices.repair_slices import RepairSlices
from dipy_antipodal.corrections.state import LEFT_OUT, Records, Request, State
from dipy_antipodal.corrections.step import Cost, Step
from dipy_antipodal.corrections.volumes.verify_volumes import VerifyVolumes
from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.scan.voxels import MaskedVoxels, Voxels

STEPS: list[Step] = [
    MendLostData(),
    FindBrain(),
    ChooseConvention(),
    CompareSlices(),
    EvenGain(),
    RemoveRinging(),
    AlignVolumes(),
    CorrectDistortion(),
    ResampleScan(),
    RepairSlices(),
    FindBrainAgain(),
    VerifyVolumes(),
    VerifyAxes(),
    MeasureScan(),
    AlignT1(),
    FindRegions(),
]

ALL_CHECKS = frozenset(step.name for step in STEPS if step.can_only_look)


def steps_for(
    request: Request, grid: tuple[int, ...], shells: list[Shell]
) -> list[Step]:
    """List the steps that a request asks for, and those that they need, in order.

    A scan is refused here if its `grid` or its `shells` rule out a step that it needs.
    """
    names: set[str] = set()
    added = set(request.names)
    while added:
        names |= added
        for step in [step for step in STEPS if step.name in added]:
            reason = step.why_not(grid, shells)
            if reason is None:
                added |= step.needs(request)
            elif request.insists_on(step.name):
                raise AntipodalError(reason)
        added -= names
    return [step for step in STEPS if step.name in names]


def cost_of(steps: list[Step], n_voxels: int, n_volumes: int) -> Cost:
    """Return what some steps take together."""
    if not steps:
        return Cost()
    costs = [step.cost(n_voxels, n_volumes) for step in steps]
    return Cost(
        memory=sum(cost.memory for cost in costs),
        thread_memory=max(cost.thread_memory for cost in costs),
        spool=sum(cost.spool for cost in costs),
        ticks=sum(cost.ticks for cost in costs),
        working_memory=max(cost.working_memory for cost in costs),
    )


def run_steps(start: State) -> State:
    """Take a scan through the steps that its request asks for."""
    request = start.request
    if not request.names:
        return start
    steps = steps_for(request, start.scan.voxels.grid, start.whole.shells)
    state = _take(steps, start)
    if _has_found_spoilt_data(state):
        # They have pulled the mask, the gain and the alignment, so start afresh.
        state = _take(steps, start.having(state.need(Spoilt)))
    if MendLostData.name in request.corrections:
        return state
    return _with_values_of(start.scan.voxels, state)


def _take(steps: list[Step], state: State) -> State:
    for step in steps:
        # Lost volumes may have left too few directions for it.
        if reason := step.why_not(state.scan.voxels.grid, state.whole.shells):
            state = step.leave_out(state, reason)
        else:
            state = step.run(state)
    return state


def _has_found_spoilt_data(state: State) -> bool:
    spoilt, values = state.get(Spoilt), state.get(ValueCheck)
    return bool(spoilt and values and np.any(spoilt.slices & ~values.is_blank))


def _with_values_of(measured: Voxels, state: State) -> State:
    """Undo what the checks mended for their own sake. The mask and the table stay."""
    found = state.scan.voxels
    if found.is_brain:
        measured = MaskedVoxels(measured, found.mask_image(), is_brain=True)
    return replace(state, scan=state.scan.with_voxels(measured))


def announce(records: Records) -> None:
    """Log what each step did, and warn of all that is still wrong or in doubt."""
    for record in records.values():
        if record.status != LEFT_OUT:
            for line in record.summary.splitlines():
                inform(line)
    for finding in findings_in(records):
        warn(finding)


def left_out(records: Records) -> list[str]:
    """Name the steps that could not run."""
    return [name for name, record in records.items() if record.status == LEFT_OUT]


def facts_in(records: Records) -> Json:
    """Gather the steps' figures. Several steps may add to one key."""
    facts: Json = {}
    for record in records.values():
        for key, values in record.facts.items():
            facts[key] = facts.get(key, {}) | values
    return facts


def faults_in(records: Records) -> dict[str, str]:
    """Gather what is still wrong with the data, by each fault's short name."""
    return {
        name: text
        for record in records.values()
        for name, text in record.faults.items()
    }


def findings_in(records: Records) -> list[str]:
    """List the faults, and then the doubts about the steps themselves."""
    doubts = [doubt for record in records.values() for doubt in record.doubts]
    return [*faults_in(records).values(), *doubts]
