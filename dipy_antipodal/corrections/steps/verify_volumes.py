"""Check the volumes against each other, once they are as aligned as they will be."""

from dipy_antipodal.checks.volumes import check_volumes
from dipy_antipodal.corrections.step import CHECKED, Cost, State, Step, StepRecord
from dipy_antipodal.messages import listed, named


class VerifyVolumes(Step):
    """Finds what the steps before it have missed, or could not mend."""

    name = "volumes"

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the samples of a shell take."""
        return Cost(memory=500_000 * n_volumes)

    def run(self, state: State) -> State:
        """Name the volumes that are unlike the rest, and a table that is not theirs."""
        if not state.whole.has_brain:
            return self.leave_out(state, "No brain was found to compare volumes in.")
        if state.motion and state.motion.matters and state.unmoved is None:
            reason = "Volumes can be compared only once the motion is corrected."
            return self.leave_out(state, reason)
        gain = state.records.get("gain")
        if gain and gain.faults:
            reason = "Volumes can be compared only once the gain is corrected."
            return self.leave_out(state, reason)
        check = check_volumes(state.whole, state.acquisition.slice_axis)
        if not check.n_checked:
            reason = "There are too few directions or voxels to compare the volumes."
            return self.leave_out(state, reason)

        faults = {}
        odd = sorted(check.odd_volumes)
        if odd:
            faults["some volumes are unlike the others"] = (
                f"The other volumes predict {named('volume', odd)} up to "
                f"{max(check.odd_volumes.values()):.1f} times as poorly as usual. Look "
                "for noise, stripes or motion there, and consider --exclude "
                f"{' '.join(map(str, odd))}."
            )
        if check.shuffled_shells:
            faults["the table does not fit the volumes"] = (
                f"The signal at b = {listed(check.shuffled_shells)} does not follow "
                "the directions of the gradient table. The table may be in another "
                "order than the volumes, or belong to another scan."
            )
        if check.b0_shortfall:
            faults["the b0s are too dark"] = (
                f"The b0s of a living brain would be at least {check.b0_shortfall:.1f} "
                "times as bright, against the weighted volumes. They may be damaged or "
                "scaled differently, the b-values may be wrong, or the scan is very "
                "noisy. For a fixed brain or a phantom, this is no fault."
            )
        summary = f"Of {check.n_checked} volumes, {len(odd) or 'none'} stood out."
        facts = {"Quality": {"OddVolumes": odd}}
        return state.after(self, StepRecord(CHECKED, summary, faults, facts=facts))
