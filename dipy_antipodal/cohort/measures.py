"""The figures that a sidecar gives the summary and the index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import is_level

_FEWEST_SCANS = 5  # among which an outlier can be told
_OUTLIER = 3.5  # robust standard deviations from the median

# The faults that the figures of `QualityFigures` stand for.
_WITH_FIGURES = ("gain", "slices", "axes")
_MOVES = "the head moves during the scan"


class Measure(NamedTuple):
    """A figure in which the scans of one study should be alike."""

    name: str  # of its column in the summary
    heading: str  # of its column in the index
    find: Callable[[Json], object]
    least_difference: float  # from the median, as a share, that makes an outlier
    is_bad_if: int = 0  # 1 if it is high, -1 if it is low, and 0 either way

    def of(self, sidecar: Json) -> float | None:
        """Return its value, if the sidecar has one."""
        try:
            value = self.find(sidecar)
        except (KeyError, TypeError):
            return None
        return float(value) if is_level(value) else None  # type: ignore[arg-type]

    def outliers_among(self, values: Sequence[float | None]) -> list[int]:
        """Return the positions of the values that lie far from the rest."""
        known = np.array([np.nan if value is None else value for value in values])
        if np.count_nonzero(~np.isnan(known)) < _FEWEST_SCANS:
            return []
        median = np.nanmedian(known)
        differences = known - median
        spread = 1.48 * np.nanmedian(np.abs(differences))
        limit = max(_OUTLIER * spread, self.least_difference * median)
        excess = differences * self.is_bad_if if self.is_bad_if else np.abs(differences)
        return np.flatnonzero(excess > limit).tolist()


def _contrast_to_noise(sidecar: Json) -> object:
    """Pick the sidecar's own shell, whose name --shell may have changed a little."""
    shell = sidecar["Model"]["Parameters"]["Shell"]
    ratios = sidecar["Measures"]["ContrastToNoise"]
    return ratios[min(ratios, key=lambda b: abs(int(b) - shell), default="")]


MEASURES = [
    Measure("framewise_mean", "FD, mm", lambda s: s["Motion"]["MeanFramewise"], 1, 1),
    Measure("b0_snr", "SNR", lambda s: s["Measures"]["SNR"], 0.2, -1),
    Measure("cnr", "CNR", _contrast_to_noise, 0.2),
    Measure("distortion_rms", "distortion, mm", lambda s: s["Distortion"]["RMS"], 0.5),
    Measure("distortion_largest", "at most", lambda s: s["Distortion"]["Largest"], 0.5),
    Measure("brain_volume", "brain, ml", lambda s: s["Measures"]["BrainVolume"], 0.2),
    Measure("wm_fa", "WM FA", lambda s: s["Measures"]["WhiteMatterFA"], 0.08),
    Measure("wm_md", "WM MD", lambda s: s["Measures"]["WhiteMatterMD"], 0.08),
]


def has_unused_field(sidecar: Json) -> bool:
    """Tell whether a scan went uncorrected, though something was meant to serve it."""
    sources = sidecar.get("FieldSources", {}).values()
    return "Distortion" not in sidecar and any(one["Likely"] for one in sources)


def other_faults(sidecar: Json) -> dict[str, str]:
    """Return the faults that none of the `QualityFigures` shows, by their names."""
    return {
        name: text
        for step, record in sidecar.get("Steps", {}).items()
        for name, text in record.get("Faults", {}).items()
        if step not in _WITH_FIGURES and name != _MOVES
    }


@dataclass(frozen=True)
class QualityFigures:
    """What a sidecar's ``Quality`` and ``Motion`` come to. None is not checked."""

    axes: str | None = None  # the verdict, "suspect" or "mended"
    axes_change: str | None = None
    checked_slices: int | None = None
    bad_slices: int | None = None
    repaired_slices: int | None = None
    worst_change: float | None = None  # of the bad slices' signal, as a share
    bad_volumes: int | None = None
    lost_slices: int | None = None
    gain_step: float | None = None  # the largest, as a share
    gain_drift: float | None = None
    gain_corrected: bool | None = None
    motion_mean: float | None = None  # the brain's displacement, in mm
    motion_largest: float | None = None
    motion_matters: bool | None = None
    motion_corrected: bool | None = None

    @classmethod
    def of(cls, sidecar: Json) -> Self:
        """Read the figures from a sidecar, which may have none."""
        motion = sidecar.get("Motion", {})
        found = cls(
            motion_mean=motion.get("Mean"),
            motion_largest=motion.get("Largest"),
            motion_matters=motion.get("Matters"),
            motion_corrected=motion.get("Corrected"),
        )
        if not (quality := sidecar.get("Quality")):
            return found
        axes = quality["Axes"] or {}
        outliers = quality["Outliers"]
        verdict = axes.get("Verdict")
        if axes.get("Corrected"):
            verdict = "mended"
        elif axes.get("Suspect") and not axes["Change"]:
            verdict = "suspect"
        gain = quality.get("Gain")
        steps = [step["Factor"] - 1 for step in gain["Steps"]] if gain else []
        return replace(
            found,
            gain_step=None if gain is None else max(steps, key=abs, default=0.0),
            gain_drift=None if gain is None else gain["Drift"],
            gain_corrected=gain and gain["Corrected"] and bool(steps or gain["Drift"]),
            axes=verdict,
            axes_change=axes.get("Change"),
            checked_slices=quality["CheckedSlices"],
            bad_slices=len(outliers),
            repaired_slices=sum(outlier["Repaired"] for outlier in outliers),
            worst_change=max((o["Change"] for o in outliers), key=abs, default=None),
            bad_volumes=len(quality["BadVolumes"]),
            lost_slices=len(quality["LostSlices"]),
        )
