"""Put predictions in place of bad slices, and say what became of each."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.checks.slices import SliceCheck
from dipy_antipodal.corrections.repair import SliceRepair
from dipy_antipodal.corrections.step import (
    CHECKED,
    CORRECTED,
    Request,
    State,
    Step,
    StepRecord,
)
from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import named

_MOST_LISTED = 5
_MAY_BE_MOTION = (
    " But the head moved, which also changes the slices at the brain's edge. "
    "--correct_motion tells the two apart."
)


class RepairSlices(Step):
    """What ``--repair`` does. Resampling has done it already, if it took place."""

    name = "slices"
    option = "repair"

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices found, and for a repair the spoilt volumes too."""
        return {"gain", "volumes"} if self.name in request.corrections else {"gain"}

    def run(self, state: State) -> State:
        """Repair the slices if that is asked and still due, and record them all."""
        slices = state.slices
        assert slices is not None
        scan = state.scan
        is_asked = self.name in state.request.corrections
        repair = SliceRepair(state.unmoved or state.whole, slices, state.request.prior)
        if is_asked and state.unmoved is None:
            scan = scan.with_voxels(repair.voxels)
        is_declined = self.name in state.request.declined
        is_repaired = is_asked or (state.unmoved is not None and not is_declined)

        status = CHECKED
        summary = _found(slices)
        if is_repaired and slices.repairable.any():
            status = CORRECTED
            verb = "Repaired" if state.unmoved is None else "Replaced"
            summary = f"{verb} {_describe_repairable(slices)}."
        doubts = []
        if state.request.insists_on(self.name) and not slices.n_checked:
            doubts = [
                "No slice has enough tissue to be checked, so --repair does nothing."
            ]
        lost = np.zeros_like(slices.lost) if state.values is None else state.values.lost
        # The first step has named those, and predicted them if anything is corrected.
        faults = _faults(replace(slices, flagged=slices.flagged & ~lost), is_repaired)
        has_moved = state.motion and state.motion.matters and state.unmoved is None
        if has_moved and "some slices are bad" in faults:
            faults["some slices are bad"] += _MAY_BE_MOTION
        is_predicted = lost & ("values" in state.request.corrections)
        facts = _facts(slices, slices.repairable & (is_repaired | is_predicted))
        record = StepRecord(status, summary, faults, doubts, facts)
        return state.after(self, record, scan=scan, repair=repair)


def _found(slices: SliceCheck) -> str:
    if not slices.n_checked:
        return "No slice has enough tissue to be checked."
    if slices.flagged.any():
        return f"Bad slices: {slices.flagged.sum()} of {slices.n_checked} checked."
    return f"None of {slices.n_checked} slices needs repair."


def _faults(slices: SliceCheck, is_repaired: bool) -> dict[str, str]:
    faults = {}
    if not is_repaired and slices.repairable.any():
        faults["some slices are bad"] = (
            f"The signal is wrong in {_describe_repairable(slices)}. Fit with "
            "--repair to leave bad slices out."
        )
    if lost := slices.lost_slices:
        faults["some slices are beyond repair"] = (
            f"Most volumes of a shell are bad in {named('slice', lost)}. That is "
            "beyond repair, so do not trust the fit there."
        )
    return faults


def _describe_repairable(slices: SliceCheck) -> str:
    """Count and name the bad slices that can be repaired."""
    volumes = slices.bad_volumes
    repairable = slices.repairable
    parts = [f"most of {named('volume', volumes)}"] if volumes else []
    single = [
        outlier
        for outlier in sorted(slices.outliers(), key=lambda o: -abs(o.score))
        if outlier.volume not in volumes and repairable[outlier.slice, outlier.volume]
    ]
    parts += [
        f"slice {outlier.slice} of volume {outlier.volume} ({outlier.change:+.0%})"
        for outlier in single[:_MOST_LISTED]
    ]
    if len(single) > _MOST_LISTED:
        parts.append(f"{len(single) - _MOST_LISTED} more")
    return f"{repairable.sum()} of {slices.n_checked} slices: {', '.join(parts)}"


def _facts(slices: SliceCheck, repaired: np.ndarray) -> Json:
    outliers = [
        {
            "Volume": outlier.volume,
            "Slice": outlier.slice,
            "Score": outlier.score,
            "Change": outlier.change,
            "Repaired": bool(repaired[outlier.slice, outlier.volume]),
        }
        for outlier in slices.outliers()
    ]
    keys = {
        "SliceAxis": slices.axis,
        "CheckedSlices": slices.n_checked,
        "Outliers": outliers,
        "BadVolumes": slices.bad_volumes,
        "LostSlices": slices.lost_slices,
    }
    return {"Quality": keys}
