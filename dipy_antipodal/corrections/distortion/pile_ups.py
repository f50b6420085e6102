"""Read from a scan's brightness how much of a field it has suffered.

A field brightens the tissue that it piles up, and dims what it stretches. The right
multiple of it leaves a corrected image whose brightness no longer follows the stretch.
Anatomy changes the brightness too. So voxels are compared only within small patches,
and after allowing for their b0 over their weighted signal, which no field changes.
"""

import math
from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion.images import ScanImages
from dipy_antipodal.corrections.distortion.scales import Scale
from dipy_antipodal.scan.grids import grown, shrunk

# In millimetres, for an adult.
_PATCH = 12
_BLUR = 1.5
_RIM = 3
_FINEST_SHIFT = 1.5  # RMS. A field that shows no smaller multiple is too smooth.

_REGION = 4  # patches along each side
_STEEPEST = 0.9  # the share of the stretch's variance that the chosen patches hold
_LENGTHS = (0.25, 3)  # of a voxel. Beyond these, its brightness says little.
_SHADING = 0.013  # by how much a coil may change the brightness within a patch
_SHOWN = 0.9  # of a sound field, in the mean. Its own noise does not show in the scan.
_SPREAD = 0.22  # of that, as a share
_N_STEPS = 8
_LEAST_VOXELS = 200


class _Patches(NamedTuple):
    """The voxels (3, n) of the steepest patches, and the field there, (n,)."""

    voxels: np.ndarray
    labels: np.ndarray
    regions: np.ndarray  # of several patches each
    shifts: np.ndarray
    slopes: np.ndarray
    pattern: np.ndarray  # the slopes without their noise, and with the steep stressed


def scale_of_pile_ups(scan: ScanImages, shifts: np.ndarray) -> Scale | None:
    """Return the multiple of `shifts` (a, b, n) that the scan shows, if it can."""
    scan, (shifts,) = scan.cropped(shifts)
    patches = _steepest_patches(scan, shifts)
    inner = shrunk(scan.head, _RIM * scan.unit, scan.spacing)
    factor = 0.0
    for _ in range(_N_STEPS):
        found = _excess(scan, inner, patches, factor)
        if found is None:
            return None
        excess, error, scatter = found
        factor -= excess
    if error * shifts[scan.head].std() * scan.spacing[2] > _FINEST_SHIFT * scan.unit:
        return None
    return Scale(
        "pile-ups", factor / _SHOWN, math.hypot(error, scatter) / _SHOWN, _SPREAD
    )


def _steepest_patches(scan: ScanImages, shifts: np.ndarray) -> _Patches:
    from scipy.ndimage import gaussian_filter

    slopes = np.gradient(shifts, axis=2)
    smooth = gaussian_filter(slopes, _BLUR * scan.unit / scan.spacing)
    voxels = np.argwhere(grown(scan.head, 2 * _RIM * scan.unit, scan.spacing)).T
    sides = np.maximum(np.rint(_PATCH * scan.unit / scan.spacing), 2).astype(int)
    labels = _cells_of(voxels, sides)
    pattern = smooth[*voxels] * np.abs(smooth[*voxels])

    sizes = np.sqrt(np.bincount(labels, _centred(pattern, labels) ** 2))
    rising = np.argsort(sizes)
    is_steep = np.zeros(len(sizes), bool)
    is_steep[rising] = np.cumsum(sizes[rising]) > (1 - _STEEPEST) * sizes.sum()
    kept = is_steep[labels]
    voxels = voxels[:, kept]
    regions = _cells_of(voxels, _REGION * sides)
    return _Patches(
        voxels, labels[kept], regions, shifts[*voxels], slopes[*voxels], pattern[kept]
    )


def _cells_of(voxels: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the number of the box that each of some `voxels` (3, n) lies in."""
    cells = voxels // sides[:, None]
    numbers = np.ravel_multi_index(tuple(cells), cells.max(axis=1, initial=0) + 1)
    return np.unique(numbers, return_inverse=True)[1]


def _excess(
    scan: ScanImages, inner: np.ndarray, patches: _Patches, factor: float
) -> tuple[float, float, float] | None:
    """Return by how much a `factor` is too large, and two errors of that.

    One is how much shading could fake, and the other how much the regions scatter.
    """
    lengths = 1 + factor * patches.slopes
    places = patches.voxels[2] + factor * patches.shifts
    weighted, b0, inside = (
        _along_columns(image, patches.voxels, places)
        for image in (scan.weighted, scan.b0, inner)
    )
    usable = (inside > 0.5) & (weighted > 0) & (b0 > 0)
    usable &= (lengths > _LENGTHS[0]) & (lengths < _LENGTHS[1])
    if np.count_nonzero(usable) < _LEAST_VOXELS:
        return None
    labels = patches.labels[usable]
    contrast = np.log(b0[usable] / weighted[usable])
    anatomy = np.column_stack([_centred(contrast**power, labels) for power in (1, 2)])
    brightness = _centred(np.log(weighted[usable] * lengths[usable]), labels)
    brightness -= anatomy @ np.linalg.lstsq(anatomy, brightness)[0]

    # A patch that is uneven for other reasons counts for less.
    unevenness = _means(brightness**2, labels)
    weights = 1 / (unevenness + np.median(unevenness) + 1e-9)
    pattern = weights * _centred(patches.pattern[usable], labels)
    response = pattern @ (patches.slopes[usable] / lengths[usable])
    if not response > 0:
        return None
    faked = _SHADING * np.sqrt(_means(pattern**2, labels)).sum()
    excess = float(pattern @ brightness / response)
    # If the parts of the brain disagree, something else than this field is at work.
    left = pattern * (brightness - excess * patches.slopes[usable] / lengths[usable])
    scatter = np.linalg.norm(np.bincount(patches.regions[usable], left))
    return excess, float(faked / response), float(scatter / response)


def _along_columns(
    image: np.ndarray, voxels: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Interpolate linearly, at these `places` in the columns of some `voxels`."""
    places = np.clip(places, 0, image.shape[2] - 1.001)
    before = places.astype(int)
    share = places - before
    one, other = (image[voxels[0], voxels[1], before + step] for step in (0, 1))
    return (1 - share) * one + share * other


def _means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give each voxel the mean of its patch."""
    return np.bincount(labels, values)[labels] / np.bincount(labels)[labels]


def _centred(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return values - _means(values, labels)
