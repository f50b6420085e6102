"""Put predictions in place of bad slices, and say what became of each."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.corrections.resampling.resample_scan import Resampling, lost_in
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
from dipy_antipodal.estimators.interface import Estimator
from dipy_antipodal.messages import named
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.scan import Acquisition

_MOST_LISTED = 5
_MAY_BE_MOTION = (
    " But the head moved, which also changes the slices at the brain's edge. "
    "--correct_motion tells the two apart."
)


class RepairSlices(Step):
    """What ``--repair`` does. Resampling has done it already, if it took place."""

    name = "slices"
    switch = "repair"
    word = "repair"
    can_only_look = True
    works_in_slabs = True
    sentence = "Outlying slices were replaced by predictions from the other volumes"

    @option_group
    class Options:
        """Its options."""

        repair: bool = option(
            False,
            "Find slices and volumes that are lost or spoilt, and fit without them at "
            "the same order. Values that have overflowed are unwrapped.",
            CORRECTIONS,
            recorded=True,
        )

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices found, and for a repair the spoilt volumes too."""
        if self.name in request.corrections:
            return {"comparison", "volumes"}
        return {"comparison"}

    def what_changed(
        self, sidecar: Json, acquisition: Acquisition, request: Request
    ) -> str | None:
        """Compare the slice axis."""
        stored = sidecar.get("Quality", {}).get("SliceAxis")
        return (
            None if stored in (None, acquisition.slice_axis) else "another slice axis"
        )

    def run(self, state: State) -> State:
        """Repair the slices if that is asked and still due, and record them all."""
        slices = state.need(SliceCheck)
        moved = state.get(Resampling)
        scan = state.scan
        is_asked = self.name in state.request.corrections
        repair = SliceRepair(
            moved.before if moved else state.whole, slices, state.request.prior
        )
        if is_asked and not moved:
            scan = scan.with_voxels(repair.voxels)
        is_declined = self.name in state.request.declined
        is_repaired = is_asked or (moved is not None and not is_declined)

        status = CHECKED
        summary = _found(slices)
        if is_repaired and slices.repairable.any():
            status = CORRECTED
            verb = "Replaced" if moved else "Repaired"
            summary = f"{verb} {_describe_repairable(slices)}."
        doubts = []
        if state.request.insists_on(self.name) and not slices.n_checked:
            doubts = [
                "No slice has enough tissue to be checked, so --repair does nothing."
            ]
        lost = lost_in(state)
        # The first step has named those, and predicted them if anything is corrected.
        faults = _faults(replace(slices, flagged=slices.flagged & ~lost), is_repaired)
        motion = state.get(Motion)
        has_moved = motion and motion.matters and not moved
        if has_moved and "some slices are bad" in faults:
            faults["some slices are bad"] += _MAY_BE_MOTION
        is_predicted = lost & ("values" in state.request.corrections)
        facts = _facts(slices, slices.repairable & (is_repaired | is_predicted))
        record = StepRecord(status, summary, faults, doubts, facts)
        return state.after(self.name, record, repair, scan=scan)

    def learn_from(self, estimator: Estimator, state: State) -> None:
        """Let it make the repairs. It has learnt from a first repair."""
        if self.name in state.request.corrections and not state.get(Resampling):
            state.need(SliceRepair).predict_with(estimator)

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Draw every slice's score, and the worst slice."""
        from dipy_antipodal.corrections.slices.slice_figures import slices_section

        is_repaired = state.records[self.name].status == CORRECTED
        slices = state.need(SliceCheck)
        return slices_section(slices, state.need(SliceRepair), is_repaired, geometry)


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
