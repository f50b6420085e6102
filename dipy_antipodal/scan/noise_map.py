"""A map of the noise, which needs no spare measurement.

Across a brain, the volumes of a shell vary in only a few patterns. The weakest of the
principal components therefore hold almost nothing but noise, even on a ring scheme
(Manjon et al., PLoS ONE 8, 2013).
"""

import numpy as np

from dipy_antipodal.scan.grids import half_length
from dipy_antipodal.scan.rician import rician_amplitude, rician_variance
from dipy_antipodal.scan.scan import Scan

_MOST_VOXELS = 20_000  # that the components are learnt from
_MOST_COMPONENTS = 6
# Voxels so far apart share much anatomy, but no noise even if a scanner interpolates.
_APART = 2
_BLUR = 0.075  # of the brain's half length: 6 mm in adults
_OUTLIER = 3.0  # in standard deviations of a voxel's own estimate
_ROUNDS = 3


def noise_map(scan: Scan, volumes: np.ndarray, axis: int) -> np.ndarray:
    """Return the noise's standard deviation (x, y, z), from some `volumes` of a shell.

    It is that of the complex signal, as ``--sigma`` takes it. `axis` lies in a slice.
    """
    components, mean = _weakest_components(scan, volumes, axis)
    squares = np.mean(components**2, axis=0)
    has_signal = (squares > 0) & (mean != 0)
    size = half_length(scan.brain_or_all, scan.spacing)
    blur = np.maximum(_BLUR * size / scan.spacing, 1)

    # Anatomy that is left over makes a few voxels far too large.
    limit = 1 + _OUTLIER * np.sqrt(2 / len(components))
    variance = _local_mean(squares, has_signal, blur)
    for _ in range(_ROUNDS):
        sigma = np.sqrt(variance) + 1e-30
        # Near the noise floor, magnitudes vary less than the complex signal does.
        share = rician_variance(rician_amplitude(mean / sigma, 1.0), 1.0)
        share[mean < sigma / 2] = 1  # real-valued data
        own = squares / share
        variance = _local_mean(np.minimum(own, 2 * limit * variance), has_signal, blur)
    return np.where(has_signal, np.sqrt(variance), 0)


def _weakest_components(
    scan: Scan, volumes: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the voxels' differences (k, x, y, z), and the mean volume."""

    def read(volume: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            image = scan.voxels.volume(volume).astype(np.float32)
        return np.where(np.abs(image) < 1e15, image, 0)

    def differences(image: np.ndarray) -> np.ndarray:
        return (image - np.roll(image, _APART, axis)) / np.float32(np.sqrt(2))

    inside = np.argwhere(scan.brain_or_all)
    at = tuple(inside[:: len(inside) // _MOST_VOXELS | 1].T)
    sample = np.array(
        list(scan.mapper(lambda v: differences(read(v))[at], volumes.tolist())), float
    )
    patterns = np.linalg.eigh(sample @ sample.T)[1]
    count = np.clip(len(volumes) // 4, 1, _MOST_COMPONENTS)
    weights = np.c_[patterns[:, :count], np.full(len(volumes), 1 / len(volumes))]

    sums = np.zeros((count + 1, *scan.voxels.grid), np.float32)
    for row, image in zip(weights.tolist(), map(read, volumes.tolist()), strict=True):
        image = np.ascontiguousarray(image)
        for total, weight in zip(sums, row, strict=True):
            total += weight * image
    return np.array([differences(image) for image in sums[:-1]]), sums[-1]


def _local_mean(values: np.ndarray, inside: np.ndarray, blur: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    total, weight = (
        gaussian_filter(image, blur, truncate=3)
        for image in (np.where(inside, values, 0), inside.astype(np.float32))
    )
    return total / np.maximum(weight, 1e-6)
