"""Find changes of the scanner's gain, and take them out."""

from typing import Any

import numpy as np

from dipy_antipodal.corrections.gain.gain_search import (
    LARGE_CHANGE,
    LEAST_DRIFT,
    LEAST_STEP,
    Gain,
)
from dipy_antipodal.corrections.gain.run_scales import warn_of_different_scales
from dipy_antipodal.corrections.state import (
    CHECKED,
    CORRECTED,
    Request,
    State,
    StepRecord,
)
from dipy_antipodal.corrections.step import CORRECTIONS, Headers, Step
from dipy_antipodal.declarations import Json, option, option_group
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
    """What ``--correct_gain`` does."""

    name = "gain"
    switch = "correct_gain"
    word = "gain"
    can_only_look = True
    sentence = "Steps and drift in the scanner's gain were removed"

    @option_group
    class Options:
        """Its options."""

        correct_gain: bool = option(
            False,
            "Find steps and drift in the scanner's gain from the b0s and the shells' "
            "means, and take them out before fitting.",
            CORRECTIONS,
            recorded=True,
        )

    def open(self, headers: Headers, options: Any, request: Request) -> Request:
        """Compare any joined runs, since even a plain fit must not mix their scales."""
        is_asked = self.name in request.corrections
        warn_of_different_scales(headers.image, headers.table, is_asked)
        return request

    def needs(self, request: Request) -> set[str]:
        """Have the gain found."""
        return {"comparison"}

    def run(self, state: State) -> State:
        """Divide by the gain if that is asked, and else only record it."""
        scan = state.scan
        gain = state.need(Gain)
        if self.name not in state.request.corrections:
            return state.after(self.name, _uncorrected(gain))
        if np.ptp(gain.factors):
            scan = scan.with_voxels(_without_gain(scan.voxels, gain))
        return state.after(self.name, _corrected(gain), scan=scan)


def _uncorrected(gain: Gain) -> StepRecord:
    faults = {}
    if changes := gain.describe(LEAST_STEP, LEAST_DRIFT):
        faults["the gain changes during the scan"] = (
            f"{changes}. A fit takes that for anisotropy or diffusion: use "
            "--correct_gain."
        )
    return StepRecord(CHECKED, gain.verdict(), faults, facts=_facts(gain, False))


def _corrected(gain: Gain) -> StepRecord:
    doubts = []
    # Most scans have one b0, so that is a doubt only if their gain did change.
    if gain.describe(LARGE_CHANGE, LARGE_CHANGE) and not gain.has_enough_b0s:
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
