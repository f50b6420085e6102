"""Find lost volumes and slices, and keep them from every later step."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.checks.values import ValueCheck, check_values, is_mostly_lost
from dipy_antipodal.corrections.patching import patched
from dipy_antipodal.corrections.step import (
    CHECKED,
    CORRECTED,
    Cost,
    State,
    Step,
    StepRecord,
)
from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import AntipodalError, listed, named
from dipy_antipodal.scan.scan import Scan

_MOST_LISTED = 5

_PHASE = (
    "This is no magnitude image: about half of its values are negative, as in a phase "
    "image. Give the magnitude series."
)
_FAINT_B0 = (
    "The b0s are no brighter than the diffusion-weighted volumes. The b-values may not "
    "belong to these volumes, the b0s may be damaged, or this is no magnitude image."
)


class MendLostData(Step):
    """Runs before any other step, and mends the scan if any is to correct it."""

    name = "values"

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what a few volumes take. Mended ones are few, and may be spilt."""
        return Cost(thread_memory=10_000_000 + 16 * n_voxels)

    def run(self, state: State) -> State:
        """Drop lost volumes or predict them, and predict lost slices."""
        request = state.request
        whole = state.whole
        check = check_values(whole, state.acquisition.slice_axis)
        faults = _hopeless(check, whole)
        # Pure noise has faint b0s too, and the mask's step has the better words for it.
        needs_brain = "mask" in request.corrections and not check.has_faint_b0
        if faults and (request.optional or needs_brain):
            raise AntipodalError(next(iter(faults.values())))
        if faults:
            summary = "The scan's values could not be mended."
            return state.after(self, StepRecord(CHECKED, summary, faults))

        faults = _unmendable(check)
        is_corrected = bool(request.corrections)
        dropped = check.lost_volumes if request.may_drop_volumes else []
        damage = replace(check, lost=state.acquisition.without_unseen(check.lost))
        facts = _facts(damage, dropped, is_corrected)
        scan = state.scan
        if check.lost.any():
            scan = scan.with_voxels(patched(whole, check, dropped, state.spool))
            scan = scan.without(dropped)
        if not damage.lost.any():
            summary = "No volume or slice is lost."
            record = StepRecord(CHECKED, summary, faults, facts=facts)
        elif is_corrected:
            doubts = _what_was_done(damage, whole, dropped)
            summary = "Lost data were kept out of the fit."
            record = StepRecord(CORRECTED, summary, faults, doubts, facts)
        else:
            faults["some data are lost"] = _advice(damage)
            record = StepRecord(CHECKED, "Some data are lost.", faults, facts=facts)
        return state.after(self, record, scan=scan, values=check)


def _hopeless(check: ValueCheck, scan: Scan) -> dict[str, str]:
    """Name a fault that leaves nothing to correct."""
    if check.is_phase:
        return {"this is no magnitude image": _PHASE}
    for group in scan.groups:
        volumes = group.tolist()
        if not set(volumes) <= set(check.lost_volumes):
            continue
        lost = f"({named('volume', volumes)}) is black, blank or not finite"
        if volumes[0] in scan.b0_volumes:
            which = "The only b0" if len(volumes) == 1 else "Every b0"
            cause = f"{which} {lost}. Without a b0, the tissues cannot be told apart."
            return {"the b0 is lost": cause}
        cause = f"A whole shell {lost}. Leave it out with --exclude."
        return {"a shell is lost": cause}
    if check.has_faint_b0:
        return {"the b0s are too dark": _FAINT_B0}
    return {}


def _unmendable(check: ValueCheck) -> dict[str, str]:
    faults = {}
    if check.clipped:
        faults["the brightest values are clipped"] = (
            f"The b0 is clipped at its largest value in about {check.clipped:.0%} of "
            "the head, so fluid is too dark. Trust the densities less there."
        )
    if check.wrapped:
        faults["the brightest values have overflowed"] = (
            f"The b0 has overflowed to negative values in about {check.wrapped:.0%} of "
            "the head. Convert the scan again, to unsigned or floating-point numbers."
        )
    if check.dim_slices:
        faults["some slices are dark throughout"] = (
            f"In {named('slice', check.dim_slices)}, every volume is far darker than "
            "in the slices beside. Do not trust the mask or the densities there."
        )
    return faults


def _describe_volumes(check: ValueCheck) -> str:
    verb = "is" if len(check.lost_volumes) == 1 else "are"
    volumes = named("volume", check.lost_volumes).capitalize()
    return f"{volumes} {verb} black, blank or not finite"


def _exclusion(check: ValueCheck) -> str:
    return f"--exclude {' '.join(map(str, check.lost_volumes))}"


def _describe_slices(lost: np.ndarray) -> str:
    """Name the slices (slices, volumes), and join volumes that lost the same ones."""
    volumes_by_slices: dict[str, list[int]] = {}
    for volume in np.flatnonzero(lost.any(axis=0)).tolist():
        slices = named("slice", np.flatnonzero(lost[:, volume]).tolist())
        volumes_by_slices.setdefault(slices, []).append(volume)
    parts = [f"{at} of {named('volume', v)}" for at, v in volumes_by_slices.items()]
    return listed(parts, "; ", _MOST_LISTED)


def _advice(check: ValueCheck) -> str:
    sentences = []
    if check.lost_volumes:
        sentences.append(f"{_describe_volumes(check)}: use {_exclusion(check)}.")
    if check.lost_slices.any():
        sentences.append(
            f"The signal is lost in {_describe_slices(check.lost_slices)}. Fit with "
            "--repair to leave bad slices out."
        )
    return " ".join(sentences)


def _what_was_done(check: ValueCheck, scan: Scan, dropped: list[int]) -> list[str]:
    sentences = []
    if check.lost_volumes:
        fate = "a prediction from the other volumes stands in"
        if dropped:
            fate = f"the scan is fitted as with {_exclusion(check)}"
        sentences.append(f"{_describe_volumes(check)}, so {fate}.")
    lost = check.lost_slices
    is_alone = np.zeros_like(lost)
    for group in scan.groups:
        is_b0 = group[0] in scan.b0_volumes
        is_alone[:, group] = is_mostly_lost(check.lost[:, group], is_b0)[:, None]
    if np.any(lost & ~is_alone):
        sentences.append(
            f"The signal is lost in {_describe_slices(lost & ~is_alone)}. It is "
            "predicted there from the other volumes."
        )
    if np.any(lost & is_alone):
        sentences.append(
            f"The signal is lost or wrong in {_describe_slices(lost & is_alone)}. No "
            "other volumes can stand in, so it is matched to the slices beside it. "
            "Trust the tissues' densities less there."
        )
    return sentences


def _facts(check: ValueCheck, dropped: list[int], is_corrected: bool) -> Json:
    slices = np.argwhere(check.lost_slices.T).tolist()
    keys = {
        "Volumes": check.lost_volumes,
        "Slices": [{"Volume": volume, "Slice": at} for volume, at in slices],
        "Dropped": dropped,
        "Corrected": is_corrected,
    }
    return {"LostData": keys}
