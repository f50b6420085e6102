"""Find changes of the scanner's gain, and take them out."""

import numpy as np

from dipy_antipodal.checks.gain import LARGE_CHANGE, LEAST_DRIFT, LEAST_STEP, Gain
from dipy_antipodal.checks.slices import check_slices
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
from dipy_antipodal.scan.voxels import ConvertedVoxels, Voxels

_TOO_FEW_B0S = (
    "There are too few b0s, spread through the scan, to tell all changes of gain. "
    "--correct_gain can remove only a change that is large enough to stand out among "
    "the diffusion-weighted volumes."
)
_REORDERED = (
    "The b0s are stored together, yet their gain drifts as if they were taken far "
    "apart. The volumes may have been sorted by b, so each shell is taken to have "
    "drifted as the b0s did. If you have the scan in its own order, use that."
)


class EvenGain(Step):
    """What ``--correct_gain`` does. The same means of slices show the bad ones."""

    name = "gain"
    option = "correct_gain"

    def needs(self, request: Request) -> set[str]:
        """Have the bad slices reported, now that they are known."""
        return {"values", "slices"}

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the slices' means and the search take."""
        return Cost(memory=30_000_000, thread_memory=20_000_000)

    def run(self, state: State) -> State:
        """Find the gain and the bad slices, and divide by the gain if asked to."""
        scan = state.scan
        acquisition = state.acquisition
        blank = None if state.values is None else state.values.is_blank
        slices, gain = check_slices(
            state.whole, acquisition.slice_axis, acquisition.run_starts, blank
        )
        if self.name not in state.request.corrections:
            return state.after(self, _uncorrected(gain), slices=slices)
        if np.ptp(gain.factors):
            scan = scan.with_voxels(_without_gain(scan.voxels, gain))
        record = _corrected(gain, is_from_preset=self.name in state.request.optional)
        return state.after(self, record, scan=scan, slices=slices)


def _uncorrected(gain: Gain) -> StepRecord:
    faults = {}
    if changes := gain.describe(LEAST_STEP, LEAST_DRIFT):
        faults["the gain changes during the scan"] = (
            f"{changes}. A fit takes that for anisotropy or diffusion: use "
            "--correct_gain."
        )
    return StepRecord(CHECKED, gain.verdict(), faults, facts=_facts(gain, False))


def _corrected(gain: Gain, is_from_preset: bool) -> StepRecord:
    doubts = []
    # Most scans have one b0, so a preset says so only if their gain did change.
    is_notable = not is_from_preset or gain.describe(LARGE_CHANGE, LARGE_CHANGE)
    if is_notable and not gain.has_enough_b0s:
        doubts = [_TOO_FEW_B0S]
    if gain.unproven_drift:
        doubts = [
            f"The signal changes steadily by {gain.unproven_drift:+.0%} through the "
            "scan, but so do the directions. With so few b0s, that cannot be told from "
            "a drift of the gain, so it is not corrected."
        ]
    if gain.is_reordered:
        doubts.append(_REORDERED)
    facts = _facts(gain, bool(gain.describe()))
    if not gain.describe():
        summary = f"{gain.verdict()} No gain is corrected."
        return StepRecord(CHECKED, summary, doubts=doubts, facts=facts)
    summary = f"{gain.describe()}. That is corrected. {gain.caveat}".strip()
    return StepRecord(CORRECTED, summary, doubts=doubts, facts=facts)


def _facts(gain: Gain, is_corrected: bool) -> Json:
    keys = {
        "Steps": [{"Volume": v, "Factor": f} for v, f in gain.steps.items()],
        "Drift": gain.drift,
        "Factors": gain.factors.tolist(),
        "EnoughB0s": gain.has_enough_b0s,
        "Corrected": is_corrected,
    }
    return {"Quality": {"Gain": keys}}


def _without_gain(voxels: Voxels, gain: Gain) -> Voxels:
    factors = gain.factors.astype(voxels.dtype)[:, None]
    return ConvertedVoxels(voxels, lambda values, volumes, _: values / factors[volumes])
