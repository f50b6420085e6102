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
    heading: str  # in the index
    find: Callable[[Json], object]
    least_difference: float  # from the median, as a share, that makes an outlier
    # What an outlier may mean. On a side without a meaning, there is none.
    if_low: str = ""
    if_high: str = ""

    def of(self, sidecar: Json) -> float | None:
        """Return its value, if the sidecar has one."""
        try:
            value = self.find(sidecar)
        except (KeyError, TypeError):
            return None
        return float(value) if is_level(value) else None  # type: ignore[arg-type]

    def outliers_among(self, values: Sequence[float | None]) -> dict[int, float]:
        """Return the median, by the position of each value that lies far from it."""
        known = np.array([np.nan if value is None else value for value in values])
        if np.count_nonzero(~np.isnan(known)) < _FEWEST_SCANS:
            return {}
        median = np.nanmedian(known)
        differences = known - median
        spread = 1.48 * np.nanmedian(np.abs(differences))
        limit = max(_OUTLIER * spread, self.least_difference * median)
        is_low = (differences < -limit) & bool(self.if_low)
        is_high = (differences > limit) & bool(self.if_high)
        return dict.fromkeys(np.flatnonzero(is_low | is_high).tolist(), float(median))


def _contrast_to_noise(sidecar: Json) -> object:
    """Pick the sidecar's own shell, whose name --shell may have changed a little."""
    shell = sidecar["Model"]["Parameters"]["Shell"]
    ratios = sidecar["Measures"]["ContrastToNoise"]
    return ratios[min(ratios, key=lambda b: abs(int(b) - shell), default="")]


def _key(section: str, name: str) -> Callable[[Json], object]:
    return lambda sidecar: sidecar[section][name]


_ODD_FIELD = "Look at the field, and at the corrected scan."
_ODD_TISSUE = "If the person does not explain that, check the b-values and the mask."

MEASURES = [
    Measure(
        "framewise_mean",
        "Movement between volumes, mm",
        _key("Motion", "MeanFramewise"),
        1,
        if_high="The head was restless, so more of its signal is rebuilt.",
    ),
    Measure(
        "b0_snr",
        "SNR of the b0",
        _key("Measures", "SNR"),
        0.2,
        if_low="Noise raises FA.",
    ),
    Measure(
        "cnr",
        "Contrast to noise",
        _contrast_to_noise,
        0.2,
        "Its fibre directions are less certain.",
        "Uncorrected damage can pass for contrast.",
    ),
    Measure(
        "distortion_rms",
        "Distortion, mm",
        _key("Distortion", "RMS"),
        0.5,
        _ODD_FIELD,
        _ODD_FIELD,
    ),
    Measure(
        "distortion_largest",
        "Largest distortion, mm",
        _key("Distortion", "Largest"),
        0.5,
        _ODD_FIELD,
        _ODD_FIELD,
    ),
    Measure(
        "brain_volume",
        "Brain, ml",
        _key("Measures", "BrainVolume"),
        0.2,
        "The scan or its mask may lack part of the brain.",
        "The mask may hold more than the brain.",
    ),
    Measure(
        "wm_fa",
        "FA of white matter",
        _key("Measures", "WhiteMatterFA"),
        0.08,
        _ODD_TISSUE,
        _ODD_TISSUE,
    ),
    Measure(
        "wm_md",
        "MD of white matter, mm²/s",
        _key("Measures", "WhiteMatterMD"),
        0.08,
        _ODD_TISSUE,
        _ODD_TISSUE,
    ),
]
ANATOMY_MEASURES = [
    Measure(
        "t1_likeness",
        "Match with the T1",
        _key("T1", "Likeness"),
        0.15,
        if_low="The scan may still be distorted, or the T1 blurred.",
    ),
    Measure(
        "atlas_correlation",
        "Match with the template",
        _key("Atlas", "Correlation"),
        0.06,
        if_low="Its regions may be misplaced.",
    ),
]
ALL_MEASURES = MEASURES + ANATOMY_MEASURES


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
