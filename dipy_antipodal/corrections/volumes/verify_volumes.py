"""Check the volumes against each other, once they are as aligned as they will be."""

from typing import TYPE_CHECKING

import numpy as np

from dipy_antipodal.corrections.lost_data.values import Spoilt, ValueCheck
from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.corrections.resampling.resample_scan import Resampling
from dipy_antipodal.corrections.slices.slice_check import SliceCheck, is_mostly_bad
from dipy_antipodal.corrections.state import CHECKED, LEFT_OUT, State, StepRecord
from dipy_antipodal.corrections.step import Cost, Step
from dipy_antipodal.messages import AntipodalError, listed, named

if TYPE_CHECKING:
    from dipy_antipodal.corrections.volumes.odd_volumes import VolumeCheck
    from dipy_antipodal.corrections.volumes.table_order import OrderCheck

_WRONG_TABLE = "the table does not fit the volumes"


class VerifyVolumes(Step):
    """Finds what the steps before it have missed, or could not mend."""

    name = "volumes"
    can_only_look = True

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the samples of a shell take."""
        return Cost(memory=700_000 * n_volumes)

    def run(self, state: State) -> State:
        """Refuse a table that is not the volumes' own, and find the spoilt volumes.

        Without the corrections that ask for those, they are only named.
        """
        from dipy_antipodal.corrections.volumes.odd_volumes import check_volumes

        corrections = state.request.corrections
        if not state.whole.has_brain:
            return self.leave_out(state, "No brain was found to compare volumes in.")
        check = check_volumes(state.whole, state.acquisition.slice_axis)
        proof = _proof_of_wrong_table(check.orders)
        if proof and "axes" in corrections:
            raise AntipodalError(
                f"{proof} Find the scan's own table. To fit with this one all the "
                "same, use --without axes."
            )
        if "slices" in corrections:
            state = state.having(Spoilt(_spoilt(check, state)))
        if reason := _why_not_comparable(check, state):
            return self.leave_out(state, reason)

        odd = sorted(check.odd_volumes)
        summary = f"Of {check.n_checked} volumes, {len(odd) or 'none'} stood out."
        facts = {"Quality": {"OddVolumes": odd}}
        record = StepRecord(CHECKED, summary, _faults(check, proof), facts=facts)
        return state.after(self.name, record)


def _why_not_comparable(check: "VolumeCheck", state: State) -> str | None:
    motion = state.get(Motion)
    if motion and motion.matters and not state.get(Resampling):
        return "No odd volume was looked for, since the motion is not corrected."
    if (gain := state.records.get("gain")) and gain.faults:
        return "No odd volume was looked for, since the gain is not corrected."
    if not check.n_checked:
        return "There are too few directions or voxels to compare the volumes."
    return None


def _proof_of_wrong_table(orders: "dict[int, OrderCheck]") -> str | None:
    if slipped := [b for b, order in orders.items() if order.has_slipped]:
        return (
            "The gradient table is in another order than the volumes. At b = "
            f"{listed(slipped)}, it explains the signal little better than a shuffled "
            "table would, and far better once its rows are shifted or reversed."
        )
    if useless := [b for b, order in orders.items() if order.explains_nothing]:
        return (
            f"The gradient table explains the signal at b = {listed(useless)} no "
            "better than a shuffled one. It may be in another order than the volumes, "
            "or belong to another scan."
        )
    return None


def _spoilt(check: "VolumeCheck", state: State) -> np.ndarray:
    """Tell which slices, as they were measured, are of no use, (slices, volumes)."""
    slices = state.need(SliceCheck)
    is_judged = np.isfinite(slices.scores)
    if values := state.get(ValueCheck):
        is_judged &= ~values.is_blank
    spoilt = np.zeros_like(is_judged)
    spoilt[:, is_mostly_bad(slices.flagged, is_judged)] = True
    is_aligned = "motion" in state.request.corrections
    if not is_aligned or state.records["motion"].status == LEFT_OUT:
        return spoilt  # since a sound volume may look odd merely for having moved
    spoilt[:, state.need(Motion).stray_b0s] = True
    has_slipped = any(order.has_slipped for order in check.orders.values())
    if has_slipped or state.records["gain"].faults:
        return spoilt
    for volume, is_odd in check.odd_slices.items():
        if is_odd.all():
            spoilt[:, volume] = True
        else:
            spoilt[_as_measured(np.flatnonzero(is_odd), volume, state), volume] = True
    return spoilt


def _as_measured(slices: np.ndarray, volume: int, state: State) -> np.ndarray:
    """Return the slices of a measured volume that resampling has moved to `slices`."""
    if state.warp is None:
        return slices
    scan = state.whole
    axis = state.acquisition.slice_axis
    places = np.tile(np.r_[np.divide(scan.voxels.grid, 2), 1], (len(slices), 1))
    places[:, axis] = slices
    transform = state.warp.transforms[np.searchsorted(scan.table.volumes, volume)]
    measured = np.rint(places @ transform[axis]).astype(int)
    return np.clip(measured, 0, scan.voxels.grid[axis] - 1)


def _faults(check: "VolumeCheck", proof: str | None) -> dict[str, str]:
    if proof:
        return {_WRONG_TABLE: proof}
    faults = {}
    if odd := sorted(check.odd_volumes):
        faults["some volumes are unlike the others"] = (
            f"The other volumes predict {named('volume', odd)} up to "
            f"{max(check.odd_volumes.values()):.1f} times as poorly as usual. Look "
            "for noise, stripes or motion there, and consider --exclude "
            f"{' '.join(map(str, odd))}."
        )
    if poor := [b for b, order in check.orders.items() if order.is_poor]:
        faults[_WRONG_TABLE] = (
            f"The signal at b = {listed(poor)} follows the directions of the gradient "
            "table only poorly. Part of the table may be in another order than the "
            "volumes, or the head may have moved."
        )
    if check.b0_shortfall:
        faults["the b0s are too dark"] = (
            f"The b0s of a living brain would be at least {check.b0_shortfall:.1f} "
            "times as bright, against the weighted volumes. They may be damaged or "
            "scaled differently, the b-values may be wrong, or the scan is very "
            "noisy. For a fixed brain or a phantom, this is no fault."
        )
    return faults
