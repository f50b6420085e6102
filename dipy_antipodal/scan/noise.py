"""Find the level of a scan's noise, or check a level that was given."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.messages import AntipodalError, inform, is_level, warn
from dipy_antipodal.scan.denoised import looks_denoised
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.sampling import ENOUGH_TO_CHECK, ENOUGH_VOXELS, Sample
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Voxels

ENOUGH_B0S = 3
"""With so many, their spread gives sigma."""

_MOST_NEGATIVE = 0.01  # interpolating magnitudes leaves a tenth of this, or less
_MOST_B0S_PAIRED = 12
# How far a sigma may be from the likelihood's, which can be a quarter too low itself.
_MOST_B0_EXCESS = 1.5
_MOST_MISMATCH = 1.7
_LEAST_NOISE = 0.002  # of the signal. Below it, no noise stands out.


@dataclass(frozen=True)
class Sigma:
    """A noise level and its origin. ``Sigma()`` means no correction.

    Attributes
    ----------
    source : str or None
        ``given`` for a number, ``map`` for a noise map that comes with the voxels,
        or ``auto``, which learning turns into ``b0`` or ``likelihood``.
    level : float or None
        The value, if there is one for all voxels.
    """

    source: str | None = None
    level: float | None = None

    @classmethod
    def of(cls, value: object) -> "Sigma":
        """Take None, a number or "auto"."""
        if value is None:
            return cls()
        plain = np.asarray(value).item()
        if plain == "auto":
            return cls("auto")
        if not is_level(plain):
            raise AntipodalError(
                "sigma must be a noise level (a number, 0 or more), a noise map or "
                f"'auto'; got {value!r}."
            )
        return cls("given", float(plain))

    @property
    def learns(self) -> bool:
        """Whether the level is yet to be estimated."""
        return self.source == "auto"

    def at(self, map_values: np.ndarray | None) -> np.ndarray | float | None:
        """Return the sigma of some voxels, given any noise map's values there."""
        if self.source == "map":
            return map_values
        return self.level or None


class NoiseEvidence(NamedTuple):
    """What an estimator saw of the noise in some tissue."""

    name: str  # of the sigma, at the start of a sentence
    shell: Shell  # the estimator's main one
    tissue: Sample
    b0s: np.ndarray | None  # (n, voxels), if there are enough to give sigma
    likeliest: float | None  # None if the directions cannot tell noise from signal
    is_doubtful: bool = False  # whether fine detail may have passed for noise

    def before_resampling(self, noise_kept: float) -> "NoiseEvidence":
        """Return what the measured scan showed, of whose noise this share is left."""
        if self.likeliest is None:
            return self
        likeliest = self.likeliest / noise_kept
        b0s = None if self.b0s is None else self.b0s / noise_kept
        # Interpolation misses some of the b0s' sharp edges, which passes for noise.
        if b0s is not None and (_sigma_from_b0s(b0s) or 0) > likeliest:
            b0s = None
        return self._replace(b0s=b0s, likeliest=likeliest)

    @property
    def shown(self) -> float | None:
        """The likeliest sigma, or None if it is so low that no noise stood out."""
        signal = np.median(np.abs(self.tissue.data[self.shell.volumes[0]]))
        if self.likeliest and self.likeliest > _LEAST_NOISE * signal:
            return self.likeliest
        return None


def usable_sigma(sigma: Sigma, scan: Scan, sample: Sample) -> Sigma:
    """Return `sigma`, or none if the scan holds no magnitudes. Warn of what is odd."""
    design = scan.highest_design
    tissue = scan.tissue_in(sample, design)
    if len(tissue) < ENOUGH_TO_CHECK:
        return sigma
    negative = np.mean(tissue.data[design.shell.volumes] < 0)
    if negative > _MOST_NEGATIVE:
        warn(
            f"{negative:.0%} of the values at b = {design.shell.b} are negative, so "
            "these are not magnitude data. Only magnitude data have the noise floor "
            "(Rician bias) that sigma corrects, so sigma is not used."
        )
        return Sigma()
    if sigma.learns and looks_denoised(design, tissue, scan.voxels):
        warn(
            "The data look denoised or smoothed already. Noise still raises their low "
            "values (the noise floor), but sigma 'auto' can no longer measure that "
            "noise, and comes out too low. Give the sigma of the raw scan, or its "
            "noise map, such as the one that dwidenoise -noise writes."
        )
    return sigma


def find_sigma(evidence: NoiseEvidence) -> Sigma:
    """Take sigma from the b0s if they were still, and else from the likelihood."""
    if level := _sigma_of_still_b0s(evidence):
        inform(f"{evidence.name} {level:.4g}, estimated from the repeated b0s.")
        return Sigma("b0", level)
    if evidence.likeliest is None:
        raise AntipodalError(
            f"sigma 'auto' needs {ENOUGH_B0S} b0s or more than six directions on the "
            f"shell at {evidence.shell}. Give sigma as a number or a map."
        )
    if evidence.is_doubtful:
        warn(
            f"{evidence.name} 'auto' cannot tell fine detail from noise with so few "
            "directions, and may be far off. If you know the noise level, give it as "
            "sigma, either as a number or as a noise map."
        )
    inform(
        f"{evidence.name} {evidence.likeliest:.4g}, estimated from the likelihood of "
        "the diffusion-weighted volumes."
    )
    return Sigma("likelihood", evidence.likeliest)


def _sigma_of_still_b0s(evidence: NoiseEvidence) -> float | None:
    """Return the b0s' spread, unless it is far more than the other volumes show."""
    if evidence.b0s is None:
        return None
    limit = _MOST_B0_EXCESS * (evidence.shown or np.inf)
    level = _sigma_from_b0s(evidence.b0s)
    if level is None or level <= limit:
        return level
    warn(
        f"{evidence.name} from the b0s would be {level:.3g}, but the other volumes "
        f"show {evidence.likeliest:.3g}. The b0s seem to have moved or pulsated, so "
        "that first estimate is not used."
    )
    pairs = combinations(evidence.b0s[:_MOST_B0S_PAIRED], 2)
    levels = [_sigma_from_b0s(np.array(pair)) for pair in pairs]
    stillest = min(filter(None, levels), default=np.inf)
    return stillest if stillest <= limit else None


def _sigma_from_b0s(b0s: np.ndarray) -> float | None:
    """Pool the spread of b0s (n, voxels). None if they are identical."""
    if not np.median(np.ptp(b0s, axis=0)):
        return None
    from scipy.special import chdtri

    if b0s.shape[1] >= ENOUGH_VOXELS and (levels := b0s.mean(axis=1)).min() > 0:
        b0s = b0s * (levels.mean() / levels)[:, None]  # drift is not noise
    # The median, because motion and pulsation inflate a minority of voxels.
    freedom = len(b0s) - 1
    return float(np.sqrt(np.median(b0s.var(axis=0)) * len(b0s) / chdtri(freedom, 0.5)))


def check_sigma(
    sigma: Sigma, evidence: NoiseEvidence, highest: Design, voxels: Voxels
) -> None:
    """Warn if a given sigma or noise map is far from the noise that the scan shows."""
    tissue = evidence.tissue
    levels = np.array([sigma.level]) if tissue.sigma is None else tissue.sigma
    shown = evidence.shown
    if not levels.any() or shown is None:
        return
    given = float(np.median(levels[levels > 0]))
    if given > _MOST_MISMATCH * shown:
        # A denoised scan keeps its floor, which no voxel's mean falls far below.
        means = tissue.data[highest.shell.volumes].mean(axis=0)
        has_floor = np.mean(means < given) < 0.02
        if has_floor and looks_denoised(highest, tissue, voxels):
            return
    elif evidence.is_doubtful or given > shown / _MOST_MISMATCH:
        return
    warn(
        f"Sigma is given as {given:.3g}, but the scan's noise is near {shown:.3g}. "
        "Unless the scan was denoised, the correction of the noise floor (Rician bias) "
        "will be too large or too small. Check that sigma is in the data's units, or "
        "use 'auto'."
    )
