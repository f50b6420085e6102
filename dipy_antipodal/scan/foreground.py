"""Tell tissue from air and from artefacts, in voxels that need not form an image."""

import math
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.scan.sampling import Sample, redraw
from dipy_antipodal.scan.voxels import Block
from dipy_antipodal.sphere.harmonics import basis_matrix, highest_order

_ARTEFACT = 20  # times the 99th percentile. A lower limit would drop CSF.
_CONSTANT_SHARE = 0.9  # of the tissue; a volume with one value in so much is no image

# Of the tissue's typical brightness. Air is darker, even at a b0 SNR of 6.
_DARKEST_TISSUE = 0.3
# One voxel as bright as this would make the slices beside its own seem blank.
_ABSURD = 90


class _Test(NamedTuple):
    """How far the b0s must exceed a shell's mean for a voxel to count as tissue."""

    noise: float
    margin: float  # in units of the noise
    least_share: float  # if fewer voxels pass, they are only the tail of the noise


def find_tissue(
    sample: Sample,
    b0_volumes: np.ndarray,
    shell: Shell,
    order: int,
    *,
    lenient: bool = False,
) -> Sample:
    """Drop the voxels that hold only noise on a shell, or values that are not finite.

    Tissue is known by its attenuation, since brightness varies across a coil. If no
    voxels stand out, all are kept.

    The shell is fitted at `order`. A `lenient` search keeps faint tissue and some air,
    which suits a prior that has to describe every voxel.
    """
    used = sample.data[np.r_[b0_volumes, shell.volumes]]
    sample = sample[np.isfinite(used).all(axis=0) & used.any(axis=0)]
    if len(sample) < 2:
        return sample
    weighted = sample.data[shell.volumes]
    b0_variance = 1 / max(len(b0_volumes), 1)
    if lenient:
        noise = np.median(weighted.std(axis=0))
        test = _Test(noise, 2.5 * np.sqrt(b0_variance + 0.1), 0.02)
    else:
        noise = _rough_noise(weighted, shell, order)
        test = _Test(noise, 4 * np.sqrt(b0_variance + 1 / len(weighted)), 0.002)

    if len(b0_volumes):
        attenuation = sample.data[b0_volumes].mean(axis=0) - weighted.mean(axis=0)
        is_tissue = attenuation > test.margin * test.noise
    else:  # the mean of pure noise is 1.9 times its standard deviation
        is_tissue = weighted.mean(axis=0) > 3 * test.noise
    if is_tissue.mean() < test.least_share:
        return sample
    if lenient:
        is_tissue |= _some_air(sample, is_tissue)
    return sample[is_tissue]


def _rough_noise(weighted: np.ndarray, shell: Shell, order: int) -> float:
    """Estimate the noise from what the degrees below `order` leave unexplained."""
    order = min(order, highest_order(shell.n_distinct))
    lower = basis_matrix(max(order - 2, 0), shell.directions)
    span = np.linalg.qr(lower)[0]
    residual = weighted - span @ (span.T @ weighted)
    freedom = max(len(weighted) - lower.shape[1], 1)
    # The median, without the slow import that np.median sets off.
    squares = np.sort(np.sum(residual**2, axis=0))
    return float(np.sqrt(squares[len(squares) // 2] / freedom))


def _some_air(sample: Sample, is_tissue: np.ndarray) -> np.ndarray:
    """Choose about one voxel of air for every three of tissue."""
    air = np.flatnonzero(~is_tissue)
    n_tissue = np.count_nonzero(is_tissue)
    if sample.numbers is not None:
        return 3 * len(air) * redraw(sample.numbers, 0) < n_tissue
    chosen = np.zeros(len(sample), bool)
    chosen[air[:: max(math.ceil(3 * len(air) / n_tissue), 1)]] = True
    return chosen


def is_as_bright(block: Block, volumes: np.ndarray, typical: float) -> np.ndarray:
    """Tell which voxels, inside any mask, are about as bright as `typical` tissue.

    This carries what `find_tissue` found in a sample over to a whole scan, whose
    weighted volumes may be damaged. Brightness is the mean of `volumes`.
    """
    with np.errstate(all="ignore"):
        bright = block.data[volumes].mean(axis=0) > _DARKEST_TISSUE * typical
    if typical and block.data.dtype.itemsize > 2:
        limit = _ABSURD * typical
        is_absurd = (block.data.max(axis=0) > limit) | (block.data.min(axis=0) < -limit)
        bright &= ~is_absurd
    if block.mask is not None:
        bright &= block.mask
    return bright


def without_artefacts(sample: Sample, volumes: np.ndarray) -> Sample:
    """Drop voxels that are empty, not finite or absurdly bright in some `volumes`."""
    largest = np.abs(sample.data[volumes]).max(axis=0, initial=0)
    sound = np.isfinite(largest) & (largest > 0)
    if sound.any():
        usual = np.quantile(largest[sound], 0.99, method="lower")
        sound &= largest <= _ARTEFACT * usual
    return sample[sound]


def is_constant(values: np.ndarray) -> np.ndarray:
    """Tell which rows of (n, voxels) hold nearly one value."""
    middle = np.median(values, axis=1, keepdims=True)
    return np.isclose(values, middle, 1e-5, 0).mean(axis=1) > _CONSTANT_SHARE
