"""Check that whole volumes agree with each other, and with their table.

Slices are judged by their means, which noise, stripes or a wrong row of the table
hardly change. This looks at single voxels, and so needs volumes that are aligned.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.checks.slice_model import (
    direction_covariance,
    precision_with_free_mean,
)
from dipy_antipodal.scan.grids import shrunk
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.sphere.harmonics import basis_matrix

_FEWEST_DIRECTIONS = 9
_MOST_PAIRS = 8000
_FEWEST_PAIRS = 1000
# A volume's error over the usual one. A head that moved much had 1.8 and 1.6.
_MOST_RMS = 2.1
_MOST_MEDIAN = 1.75
_LEAST_ERROR = 0.01  # of the signal: a simulation may have none
_MOST_ODD = 0.2  # of a shell's volumes
_DECAY = 0.15  # in the signal's variance, from each degree to the next
_LEAST_COHERENCE = 0.3  # the correlation of neighbouring voxels' anisotropy
_LEAST_ORDER = 0.35  # on a scale from a shuffled table, 0, to pure degree 2, 1

# Eight scans of adults kept 0.80 to 0.96 of the signal that these two give.
_DIFFUSIVITY = 0.85e-3  # mm^2/s
_KURTOSIS = 0.9
_MOST_SHORTFALL = 1.15
_USUAL_B = (500, 3300)
_SMALLEST_HUMAN = 300  # ml
_AVERAGED = 12  # volumes


class VolumeCheck(NamedTuple):
    """What the check found."""

    n_checked: int
    odd_volumes: dict[int, float]  # each one's error, over the usual one
    shuffled_shells: list[int]  # by b: their signal does not follow the directions
    b0_shortfall: float  # how much brighter a living brain's b0 would be, or 0


def check_volumes(scan: Scan, slice_axis: int) -> VolumeCheck:
    """Compare each volume with its prediction from the others, inside the brain."""
    pairs = _neighbours(scan, slice_axis)
    shells = [shell for shell in scan.shells if shell.n_distinct >= _FEWEST_DIRECTIONS]
    if pairs.shape[1] < _FEWEST_PAIRS:
        return VolumeCheck(0, {}, [], 0.0)

    def read(volume: int) -> np.ndarray:
        return scan.voxels.volume(volume).ravel("F")[pairs].astype(float)

    odd: dict[int, float] = {}
    shuffled = []
    for shell in shells:
        values = np.array(list(scan.mapper(read, shell.volumes.tolist())))
        values = _relative(values)
        own = _odd_members(values, shell)
        odd |= {int(shell.volumes[member]): ratio for member, ratio in own.items()}
        sound = np.setdiff1d(np.arange(len(values)), list(own))
        if _is_shuffled(values[sound], shell.directions[sound]):
            shuffled.append(shell.b)
    n_checked = sum(len(shell.volumes) for shell in shells)
    return VolumeCheck(n_checked, odd, shuffled, _b0_shortfall(scan, read))


def _b0_shortfall(scan: Scan, read: Callable[[int], np.ndarray]) -> float:
    """Compare the loss of signal on the lowest shell with that of a living human."""
    shells = [shell for shell in scan.shells if _USUAL_B[0] < shell.b < _USUAL_B[1]]
    millilitres = np.count_nonzero(scan.brain_or_all) * scan.spacing.prod() / 1000
    if not (shells and len(scan.b0_volumes)) or millilitres < _SMALLEST_HUMAN:
        return 0.0
    shell = min(shells, key=lambda shell: shell.b)
    with np.errstate(all="ignore"):
        weighted = np.median([read(v)[0] for v in shell.volumes[:_AVERAGED]], axis=0)
        shares = weighted / read(scan.b0_volumes[0])[0]
    shares = shares[np.isfinite(shares)]
    decay = shell.b * _DIFFUSIVITY
    highest = np.exp(-decay + _KURTOSIS * decay**2 / 6)
    shortfall = np.median(shares) / highest if len(shares) else 0
    return float(shortfall) if shortfall > _MOST_SHORTFALL else 0.0


def _neighbours(scan: Scan, slice_axis: int) -> np.ndarray:
    """Return the positions (2, pairs) of voxels that lie side by side in a slice."""
    inner = shrunk(scan.brain_or_all, 2, np.ones(3))
    axis = int(slice_axis == 0)
    np.moveaxis(inner, axis, 0)[-1] = False
    first = np.flatnonzero(inner.ravel("F"))
    first = first[:: len(first) // _MOST_PAIRS | 1]
    return np.array([first, first + (inner.shape[0] if axis else 1)])


def _relative(values: np.ndarray) -> np.ndarray:
    """Return (n, 2, pairs) over their usual size, and without absurd voxels."""
    with np.errstate(all="ignore"):
        values = values[..., np.isfinite(values).all(axis=(0, 1))]
        if not values.size:
            return values
        typical = np.median(np.abs(values), axis=0)
        values = values[..., np.all(typical < 20 * np.median(typical), axis=0)]
        return np.clip(np.nan_to_num(values / np.median(typical)), -20, 20)


def _odd_members(values: np.ndarray, shell: Shell) -> dict[int, float]:
    """Find the volumes that the others predict poorly, the worst first."""
    # The difference of two neighbours holds less anatomy, and so shows noise better.
    both = np.stack([values[:, 0], values[:, 0] - values[:, 1]])
    covariance = direction_covariance(shell.directions, _DECAY) + np.eye(len(values))
    kept = np.arange(len(values))
    odd: dict[int, float] = {}
    while len(odd) < _MOST_ODD * len(values):
        errors = _leaving_one_out(covariance[np.ix_(kept, kept)]) @ both[:, kept]
        anywhere = _over_usual(errors.std(axis=2))
        throughout = _over_usual(np.median(np.abs(errors), axis=2))
        excess = np.maximum(anywhere / _MOST_RMS, throughout / _MOST_MEDIAN)
        worst = excess.argmax()
        if excess[worst] < 1:
            break
        odd[int(kept[worst])] = float(max(anywhere[worst], throughout[worst]))
        kept = np.delete(kept, worst)
    return odd


def _leaving_one_out(covariance: np.ndarray) -> np.ndarray:
    """Return the matrix (n, n) that gives each volume's standardised error."""
    precision = precision_with_free_mean(covariance)
    return precision / np.sqrt(np.diag(precision))[:, None]


def _over_usual(errors: np.ndarray) -> np.ndarray:
    """Return each volume's largest ratio (n,) among its kinds of `errors` (2, n)."""
    usual = np.median(errors, axis=1, keepdims=True)
    return np.max(errors / np.maximum(usual, _LEAST_ERROR), axis=0)


def _is_shuffled(values: np.ndarray, directions: np.ndarray) -> bool:
    """Tell whether what neighbours have in common is no function of direction."""
    centred = values - values.mean(axis=0)
    centred -= centred.mean(axis=2, keepdims=True)
    here, beside = centred[:, 0], centred[:, 1]
    shared = np.sum(here * beside)
    smooth = np.linalg.qr(basis_matrix(2, directions))[0].T
    share = np.sum((smooth @ here) * (smooth @ beside)) / shared
    by_chance = (len(smooth) - 1) / (len(values) - 1)
    if shared <= _LEAST_COHERENCE * np.sum(here**2):
        return False
    return bool(share - by_chance < _LEAST_ORDER * (1 - by_chance))
