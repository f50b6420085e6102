"""Check that whole volumes agree with each other, and with their table.

Slices are judged by their means, which noise, stripes or a wrong row of the table
hardly change. This looks at single voxels, and so needs volumes that are aligned.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.slices.slice_model import (
    direction_covariance,
    precision_with_free_mean,
)
from dipy_antipodal.corrections.volumes.table_order import OrderCheck, check_order
from dipy_antipodal.scan.grids import shrunk
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import position_along

_FEWEST_DIRECTIONS = 9
_MOST_PAIRS = 8000
_FEWEST_PAIRS = 1000
# A volume's error over the usual one. A head that moved much had 1.8 and 1.6.
_MOST_RMS = 2.1
_MOST_MEDIAN = 1.75
_LEAST_ERROR = 0.01  # of the signal: a simulation may have none
_MOST_ODD = 0.2  # of a shell's volumes
_DECAY = 0.15  # in the signal's variance, from each degree to the next
_FEWEST_IN_A_SLICE = 20  # voxels
_MOST_ODD_SLICES = 1 / 3  # of a volume's, if the rest is to be worth keeping
_ODD_SLICE = 1.5  # its error over the usual one
_ANISOTROPIC_B = (500, 5000)  # where anisotropy is the largest thing to be seen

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
    odd_slices: dict[int, np.ndarray]  # for each of those, the slices to blame (bool)
    orders: dict[int, OrderCheck]  # by b, for the shells that show any anisotropy
    b0_shortfall: float  # how much brighter a living brain's b0 would be, or 0


def check_volumes(scan: Scan, slice_axis: int) -> VolumeCheck:
    """Compare each volume with its prediction from the others, inside the brain."""
    places = _voxels_in_a_row(scan, slice_axis)
    shells = [shell for shell in scan.shells if shell.n_distinct >= _FEWEST_DIRECTIONS]
    if places.shape[1] < _FEWEST_PAIRS:
        return VolumeCheck(0, {}, {}, {}, 0.0)
    positions, back = np.unique(places, return_inverse=True)
    data = scan.values_at(positions, as_measured=True)[:, back.reshape(places.shape)]
    grid = scan.voxels.grid
    slices = position_along(slice_axis, places[0], grid)

    odd_volumes, odd_slices, orders = {}, {}, {}
    for shell in shells:
        values, is_usable = _relative(data[shell.volumes])
        if not is_usable.any():
            continue
        odd = _odd_members(values, shell)
        is_sound = ~np.isin(np.arange(len(values)), list(odd))
        for member, ratio in odd.items():
            volume = int(shell.volumes[member])
            odd_volumes[volume] = ratio
            errors = _errors(values, shell, np.r_[member, np.flatnonzero(is_sound)])
            odd_slices[volume] = _to_blame(errors, slices[is_usable], grid[slice_axis])
        # Voxels that lie two apart share no noise, even in an interpolated image.
        order = check_order(values[:, ::2], shell.directions, is_sound)
        is_telling = _ANISOTROPIC_B[0] < shell.b < _ANISOTROPIC_B[1] or len(shells) == 1
        if order and is_telling:
            orders[shell.b] = order
    n_checked = sum(len(shell.volumes) for shell in shells)
    shortfall = _b0_shortfall(scan, data[:, 0])
    return VolumeCheck(n_checked, odd_volumes, odd_slices, orders, shortfall)


def _b0_shortfall(scan: Scan, data: np.ndarray) -> float:
    """Compare the loss of signal on the lowest shell with that of a living human."""
    shells = [shell for shell in scan.shells if _USUAL_B[0] < shell.b < _USUAL_B[1]]
    millilitres = np.count_nonzero(scan.brain_or_all) * scan.spacing.prod() / 1000
    if not (shells and len(scan.b0_volumes)) or millilitres < _SMALLEST_HUMAN:
        return 0.0
    shell = min(shells, key=lambda shell: shell.b)
    with np.errstate(all="ignore"):
        weighted = np.median(data[shell.volumes[:_AVERAGED]], axis=0)
        shares = weighted / data[scan.b0_volumes[0]]
    shares = shares[np.isfinite(shares)]
    decay = shell.b * _DIFFUSIVITY
    highest = np.exp(-decay + _KURTOSIS * decay**2 / 6)
    shortfall = np.median(shares) / highest if len(shares) else 0
    return float(shortfall) if shortfall > _MOST_SHORTFALL else 0.0


def _voxels_in_a_row(scan: Scan, slice_axis: int) -> np.ndarray:
    """Return the positions (3, n) of threes of voxels, side by side in a slice."""
    inner = shrunk(scan.brain_or_all, 2, np.ones(3))
    axis = int(slice_axis == 0)
    np.moveaxis(inner, axis, 0)[[0, -1]] = False
    middle = np.flatnonzero(inner.ravel("F"))
    middle = middle[:: len(middle) // _MOST_PAIRS | 1]
    step = inner.shape[0] if axis else 1
    return np.array([middle - step, middle, middle + step])


def _relative(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, 3, places) over their usual size, and which places are not absurd."""
    with np.errstate(all="ignore"):
        is_usable = np.isfinite(values).all(axis=(0, 1))
        if not is_usable.any():
            return values, is_usable
        typical = np.median(np.abs(values), axis=0)
        usual = np.median(typical[:, is_usable])
        is_usable &= np.all(typical < 20 * usual, axis=0)
        relative = np.nan_to_num(values[..., is_usable] / usual)
    return np.clip(relative, -20, 20), is_usable


def _errors(values: np.ndarray, shell: Shell, members: np.ndarray) -> np.ndarray:
    """Predict each of some volumes from the rest. The errors are (2, n, places)."""
    own, beside = values[members, 0], values[members, 1]
    covariance = direction_covariance(shell.directions[members], _DECAY)
    # The difference of two neighbours holds less anatomy, and so shows noise better.
    return _leaving_one_out(covariance + np.eye(len(members))) @ [own, own - beside]


def _to_blame(errors: np.ndarray, slices: np.ndarray, n_slices: int) -> np.ndarray:
    """Tell which slices make the first volume of `errors` odd. It may be all."""
    is_odd = np.zeros(n_slices, bool)
    checked = np.flatnonzero(np.bincount(slices) >= _FEWEST_IN_A_SLICE)
    for at in checked:
        sizes = np.sqrt(np.mean(errors[..., slices == at] ** 2, axis=2))
        is_odd[at] = _over_usual(sizes)[0] > _ODD_SLICE
    is_local = 0 < is_odd.sum() <= _MOST_ODD_SLICES * len(checked)
    return is_odd if is_local else np.ones(n_slices, bool)


def _odd_members(values: np.ndarray, shell: Shell) -> dict[int, float]:
    """Find the volumes that the others predict poorly, the worst first."""
    kept = np.arange(len(values))
    odd: dict[int, float] = {}
    while len(odd) < _MOST_ODD * len(values):
        errors = _errors(values, shell, kept)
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
