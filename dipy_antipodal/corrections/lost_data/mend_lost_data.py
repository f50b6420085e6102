"""Find lost volumes and slices, and keep them from every later step."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dipy_antipodal.corrections.lost_data.overflow import Overflow, find_overflow
from dipy_antipodal.corrections.lost_data.values import (
    Spoilt,
    ValueCheck,
    check_values,
    is_mostly_lost,
)
from dipy_antipodal.corrections.state import CHECKED, CORRECTED, State, StepRecord
from dipy_antipodal.corrections.step import Cost, Step
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.tensor import tensor_table
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.metadata import slice_axis
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import AntipodalError, listed, named
from dipy_antipodal.scan.scan import Acquisition, Scan
from dipy_antipodal.scan.voxels import ConvertedVoxels, Voxels, position_along

_MOST_LISTED = 5

_PREDICTED = "Volumes or slices that were lost or spoilt were left out or predicted"
_SENTENCES = {
    "Overflow": "Values that had overflowed were unwrapped",
    "UnevenSlices": "Slices that were dim throughout were scaled to their neighbours",
    "Volumes": _PREDICTED,
    "Slices": _PREDICTED,
}
_BLANK = "black, blank or not finite"
_NOTHING_LOST = "No volume or slice is lost."
_OVERFLOW = "The brightest values have overflowed to negative ones"
_USE_REPAIR = "Fit with --repair, or with a preset, to mend that."
_PHASE = (
    "This is no magnitude image: about half of its values are negative, as in a phase "
    "image. Give the magnitude series."
)
_FAINT_B0 = (
    "The b0s are no brighter than the diffusion-weighted volumes. The b-values may not "
    "belong to these volumes, the b0s may be damaged, or this is no magnitude image."
)


class MendLostData(Step):
    """Runs before any other step, so that none learns from lost or absurd values.

    It always mends the scan. Unless that was asked for, `run_steps` undoes it.
    """

    name = "values"
    can_only_look = True
    needs_axes = False
    looks_for = ("out_fod", "out_peaks", "out_tensor")

    def describe(self, found: Acquisition, image: Image, options: Any) -> Acquisition:
        """Add the slice axis."""
        return found._replace(slice_axis=slice_axis(image.file, image.header))

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what a few volumes take. Mended ones are few, and may be spilt."""
        return Cost(thread_memory=10_000_000 + 16 * n_voxels)

    def run(self, state: State) -> State:
        """Drop lost volumes or predict them, and predict lost slices."""
        from dipy_antipodal.corrections.lost_data.patching import patched

        request = state.request
        axis = state.acquisition.slice_axis
        whole = state.whole
        overflow = find_overflow(whole)
        if overflow is not None:
            whole = whole.with_voxels(_unwrapped(whole.voxels, overflow))
        known = state.get(Spoilt)
        spoilt = None if known is None else known.slices
        check = check_values(whole, axis, spoilt)
        is_asked = self.name in request.corrections
        dropped = check.lost_volumes if request.may_drop_volumes else []
        faults = _hopeless(check, whole, dropped)
        # Pure noise has faint b0s too, and the mask's step has the better words for it.
        needs_brain = "mask" in request.corrections and not check.has_faint_b0
        if faults and (is_asked or needs_brain):
            raise AntipodalError(next(iter(faults.values())))
        if faults:
            summary = "The scan's values could not be mended."
            return state.after(self.name, StepRecord(CHECKED, summary, faults))

        voxels = whole.voxels
        if np.ptp(check.slice_gains):
            voxels = _evened(voxels, check)
        unfilled = np.zeros_like(check.lost)
        if check.lost.any():
            patching = whole.with_voxels(voxels)
            voxels, unfilled = patched(patching, check, dropped, state.spool)
        unfilled = state.acquisition.without_unseen(unfilled)
        if unfilled.any() and is_asked:
            raise AntipodalError(
                f"The signal is lost in {_describe_slices(unfilled)}. That is too much "
                "to predict from what is left."
            )
        scan = state.scan
        if voxels is not scan.voxels:
            scan = scan.with_voxels(voxels).without(dropped)

        damage = replace(check, lost=state.acquisition.without_unseen(check.lost))
        found = _Found(damage, overflow, dropped, spoilt)
        record = _mended(found, whole) if is_asked else _named(found)
        return state.after(self.name, record, check, scan=scan)

    def methods(self, scan: ScanRecord) -> list[str]:
        """Name each kind of mending."""
        found = scan.signal.get("LostData", {})
        if not found.get("Corrected"):
            return ["Volumes that were lost were left out"] * bool(found.get("Dropped"))
        said = (text for key, text in _SENTENCES.items() if found.get(key))
        return list(dict.fromkeys(said))


class _Found(NamedTuple):
    """All that is wrong with the values of a scan that can be fitted."""

    check: ValueCheck
    overflow: Overflow | None
    dropped: list[int]
    spoilt: np.ndarray | None  # as in `Spoilt`

    @property
    def uneven_slices(self) -> list[int]:
        return np.flatnonzero(self.check.slice_gains != 1).tolist()


def _unwrapped(voxels: Voxels, overflow: Overflow) -> Voxels:
    return ConvertedVoxels(voxels, lambda values, *_: overflow.undo(values))


def _evened(voxels: Voxels, check: ValueCheck) -> Voxels:
    gains = check.slice_gains.astype(voxels.dtype)

    def divide(values: np.ndarray, _: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return values / gains[position_along(check.axis, positions, voxels.grid)]

    return ConvertedVoxels(voxels, divide)


def _hopeless(check: ValueCheck, scan: Scan, dropped: list[int]) -> dict[str, str]:
    """Name a fault that leaves too little to correct."""
    if check.is_phase:
        return {"this is no magnitude image": _PHASE}
    lost = check.lost_volumes
    for group in scan.groups:
        volumes = group.tolist()
        if not set(volumes) <= set(lost):
            continue
        is_lost = f"({named('volume', volumes)}) is {_BLANK}"
        if volumes[0] in scan.b0_volumes:
            which = "The only b0" if len(volumes) == 1 else "Every b0"
            cause = (
                f"{which} {is_lost}. Without a b0, the tissues cannot be told apart."
            )
            return {"the b0 is lost": cause}
        cause = f"A whole shell {is_lost}. Leave it out with {_exclusion(lost)}."
        return {"a shell is lost": cause}
    if lost and (remedy := _why_too_few_remain(scan, lost, bool(dropped))):
        return {"too many volumes are lost": f"{_volumes_are(lost, _BLANK)}. {remedy}"}
    if check.has_faint_b0:
        return {"the b0s are too dark": _FAINT_B0}
    return {}


def _why_too_few_remain(scan: Scan, lost: list[int], are_dropped: bool) -> str | None:
    if tensor_table(scan.table) and not tensor_table(scan.without(lost).table):
        return "The directions that remain are too few even for a tensor."
    shares = [np.isin(shell.volumes, lost).mean() for shell in scan.shells]
    if not are_dropped and max(shares) > 0.5:
        return (
            f"That is too many to predict: use --smooth joint, or {_exclusion(lost)}."
        )
    return None


def _named(found: _Found) -> StepRecord:
    """Record what is wrong, for a fit that changes no value."""
    check = found.check
    faults = _clipping(check)
    if found.overflow:
        faults["the brightest values have overflowed"] = f"{_OVERFLOW}. {_USE_REPAIR}"
    if found.uneven_slices:
        faults["some slices are dark throughout"] = (
            f"{_describe_uneven(found)}. {_USE_REPAIR}"
        )
    advice = []
    if check.lost_volumes and not found.dropped:
        lost = check.lost_volumes
        advice.append(f"{_volumes_are(lost, _BLANK)}: use {_exclusion(lost)}.")
    if check.lost_slices.any():
        slices = _describe_slices(check.lost_slices)
        advice.append(f"The signal is lost in {slices}. {_USE_REPAIR}")
    if advice:
        faults["some data are lost"] = " ".join(advice)

    facts = _facts(found, is_corrected=False)
    if found.dropped:
        doubts = _fates_of_volumes(found)
        return StepRecord(
            CORRECTED, "Lost volumes were left out.", faults, doubts, facts
        )
    summary = "Some data are lost." if check.lost.any() else _NOTHING_LOST
    return StepRecord(CHECKED, summary, faults, facts=facts)


def _mended(found: _Found, scan: Scan) -> StepRecord:
    """Record what was done, with a warning of each thing."""
    doubts = _fates_of_volumes(found) + _fates_of_slices(found, scan)
    summary = "Lost data were kept out of the fit." if doubts else _NOTHING_LOST
    if found.overflow:
        period = found.overflow.period
        doubts.append(f"{_OVERFLOW}. They were unwrapped, by adding {period:g}.")
    if found.uneven_slices:
        doubts.append(f"{_describe_uneven(found)}. They were scaled to match.")
    status = CORRECTED if doubts else CHECKED
    facts = _facts(found, is_corrected=bool(doubts))
    return StepRecord(status, summary, _clipping(found.check), doubts, facts)


def _clipping(check: ValueCheck) -> dict[str, str]:
    if not check.clipped:
        return {}
    return {
        "the brightest values are clipped": (
            f"The b0 is clipped at its largest value in about {check.clipped:.0%} of "
            "the head, so fluid is too dark. Trust the densities less there."
        )
    }


def _describe_uneven(found: _Found) -> str:
    return (
        f"In {named('slice', found.uneven_slices)}, every volume is far darker or "
        "brighter than in the slices beside"
    )


def _volumes_are(volumes: list[int], what: str) -> str:
    verb = "is" if len(volumes) == 1 else "are"
    return f"{named('volume', volumes).capitalize()} {verb} {what}"


def _exclusion(volumes: list[int]) -> str:
    return f"--exclude {' '.join(map(str, volumes))}"


def _describe_slices(lost: np.ndarray) -> str:
    """Name the slices (slices, volumes), and join volumes that lost the same ones."""
    volumes_by_slices: dict[str, list[int]] = {}
    for volume in np.flatnonzero(lost.any(axis=0)).tolist():
        slices = named("slice", np.flatnonzero(lost[:, volume]).tolist())
        volumes_by_slices.setdefault(slices, []).append(volume)
    parts = [f"{at} of {named('volume', v)}" for at, v in volumes_by_slices.items()]
    return listed(parts, "; ", _MOST_LISTED)


def _fates_of_volumes(found: _Found) -> list[str]:
    lost = found.check.lost_volumes
    spoilt = [v for v in lost if found.spoilt is not None and found.spoilt[:, v].all()]
    blank = [volume for volume in lost if volume not in spoilt]
    sentences = []
    for volumes, what in ((blank, _BLANK), (spoilt, "unlike all the others")):
        fate = "a prediction from the other volumes stands in"
        if found.dropped:
            fate = f"the scan is fitted as with {_exclusion(volumes)}"
        if volumes:
            sentences.append(f"{_volumes_are(volumes, what)}, so {fate}.")
    return sentences


def _fates_of_slices(found: _Found, scan: Scan) -> list[str]:
    check = found.check
    sentences = []
    lost = check.lost_slices
    is_alone = np.zeros_like(lost)
    for group in scan.groups:
        is_b0 = group[0] in scan.b0_volumes
        kept = np.setdiff1d(group, found.dropped)
        is_alone[:, kept] = is_mostly_lost(check.lost[:, kept], is_b0)[:, None]
    if np.any(lost & ~is_alone):
        sentences.append(
            f"The signal is lost or wrong in {_describe_slices(lost & ~is_alone)}. It "
            "is predicted there from the other volumes."
        )
    if np.any(lost & is_alone):
        sentences.append(
            f"The signal is lost or wrong in {_describe_slices(lost & is_alone)}. No "
            "other volumes can stand in, so it is matched to the slices beside it. "
            "Trust the tissues' densities less there."
        )
    return sentences


def _facts(found: _Found, is_corrected: bool) -> Json:
    check = found.check
    slices = np.argwhere(check.lost_slices.T).tolist()
    keys = {
        "Volumes": check.lost_volumes,
        "Slices": [{"Volume": volume, "Slice": at} for volume, at in slices],
        "Dropped": found.dropped,
        "Overflow": found.overflow and found.overflow.period,
        "UnevenSlices": found.uneven_slices,
        "Corrected": is_corrected,
    }
    return {"LostData": keys}
