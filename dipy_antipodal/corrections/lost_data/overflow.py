"""Find values that did not fit the file's numbers: they were clipped, or wrapped."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.scan.scan import Scan

_FEWEST_VOXELS = 200
_MOST_CLIPPED = 0.02  # of a b0's tissue
_NEAR_TOP = 0.8  # of the largest value
# How far below zero wrapped values reach, as a share of the highest value.
_LEAST_DEPTH = 0.2
_MOST_DEPTH = 1.5
_WHOLE_RANGE = 1.25  # integers that come so near a power of two have wrapped at it
_NEGATIVE_NOISE = 0.02  # the share of negative values that shows real-valued noise
_NOISE_REACH = 8  # times the median of those


class Overflow(NamedTuple):
    """How values that were too large have wrapped around to negative ones."""

    period: float  # what they have lost
    floor: float  # negative values above this are noise

    def undo(self, values: np.ndarray) -> np.ndarray:
        """Return floating-point `values` as they were before they wrapped."""
        return np.where(values < self.floor, values + self.period, values)


def find_overflow(scan: Scan) -> Overflow | None:
    """Look for wrapped values in the brightest image of a scan."""
    b0 = _finite(scan, scan.brightest_volumes[0])
    highest, depth = float(b0.max()), -float(b0.min())
    if not _LEAST_DEPTH * highest < depth < _MOST_DEPTH * highest:
        return None

    period = 2 * depth
    whole_range = 2 ** np.ceil(np.log2(2 * max(depth, highest)))
    if np.all(b0 == np.rint(b0)) and whole_range < _WHOLE_RANGE * period:
        period = float(whole_range)

    weighted = _finite(scan, scan.highest_design.shell.volumes[0])
    noise = weighted[(weighted < 0) & (weighted > -depth / 2)]
    is_real_valued = len(noise) > _NEGATIVE_NOISE * weighted.size
    floor = _NOISE_REACH * float(np.median(noise)) if is_real_valued else 0.0

    # A wrapped value lies among bright ones. A negative value of any other cause does
    # not, so that undoing it would make the image rougher.
    overflow = Overflow(period, floor)
    return overflow if _roughness(overflow.undo(b0)) < _roughness(b0) else None


def _finite(scan: Scan, volume: int) -> np.ndarray:
    image = scan.voxels.volume(volume).astype(float)
    return np.where(np.abs(image) < 1e30, image, 0)


def _roughness(image: np.ndarray) -> float:
    return sum(np.abs(np.diff(image, axis=axis)).sum() for axis in range(image.ndim))


def clipped_share(b0: np.ndarray, n_tissue: int) -> float:
    """Return the share of a b0's tissue that is cut off at one value, if it matters."""
    if n_tissue < _FEWEST_VOXELS:
        return 0.0
    b0 = np.nan_to_num(b0, posinf=0, neginf=0)
    top = b0.max()
    n_clipped = np.count_nonzero(b0 == top)
    # A simulation may have one brightest value too, but few values just below it.
    n_below = np.count_nonzero((b0 > _NEAR_TOP * top) & (b0 < 0.95 * top))
    is_clipped = n_clipped > _MOST_CLIPPED * n_tissue and n_below > n_clipped / 10
    return n_clipped / n_tissue if is_clipped else 0.0
