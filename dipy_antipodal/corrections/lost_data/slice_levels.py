"""Find slices that are evenly too dark or too bright, against the slices beside them.

No other volume can show that for a lone b0, or for a slice that is dim in every volume.
Anatomy changes some voxels from one slice to the next, and damage changes them all.
Images here are (slices, voxels), and a weighted image is 1 where it is bright.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

LEAST_JUMP = 0.15
"""A smaller change of the logarithm, from one slice to the next, is not damage."""

_TISSUE = 0.25  # of a weighted image
_LEAST_PAIRS = 60  # of voxels in two slices
_MOST_VOXELS = 0.7  # agree on the sign of a jump in the b0
_PUREST = 0.2  # a quantile of the b0 over the weighted image
_SAME_JUMP = 0.6  # of a jump must be seen in each way of measuring it
_NEARLY_ALL = 0.85  # the same, for a jump in every volume
_SOUND_QUANTILE = 0.65  # where half of the slices differ, the brighter half is right
_FULL_SLICE = 0.5  # of the fullest slice's tissue
_CAP = 0.05  # of the tissue, at each end of the head

Jump = Callable[[np.ndarray, np.ndarray], float]


def offsets_of_b0(
    b0: np.ndarray, weighted: np.ndarray, is_usable: np.ndarray
) -> np.ndarray:
    """Return by how much, in the logarithm, each slice of a b0 alone is too bright."""
    return _offsets(_jump_of_b0, b0, weighted, is_usable)


def offsets_of_all(
    b0: np.ndarray, weighted: np.ndarray, is_usable: np.ndarray
) -> np.ndarray:
    """Return the same for slices that are as wrong in the weighted image."""
    return _offsets(_jump_of_both, b0, weighted, is_usable)


def _offsets(
    jump: Jump, b0: np.ndarray, weighted: np.ndarray, is_usable: np.ndarray
) -> np.ndarray:
    """Add up the jumps between the usable slices. Sound slices get zero."""
    offsets = np.zeros(len(b0))
    at = np.flatnonzero(is_usable)
    amounts = np.sum(np.minimum(weighted[at], 1) ** 2, axis=1)
    if not amounts.any():
        return offsets
    last = 0.0
    for before, now in pairwise(at):
        both = b0[[before, now]], weighted[[before, now]]
        last = jump(*both) or _way_back(last, *both)
        offset = offsets[before] + last
        # A return to an earlier level is exact, or the errors would add up.
        nearest = offsets[np.argmin(np.abs(offsets[:now] - offset))]
        offsets[now] = nearest if abs(nearest - offset) < LEAST_JUMP else offset

    rising = np.argsort(offsets[at])
    below = np.cumsum(amounts[rising])
    sound = rising[np.searchsorted(below, _SOUND_QUANTILE * below[-1])]
    offsets[at] -= offsets[at[sound]]
    offsets[np.abs(offsets) <= LEAST_JUMP] = 0
    offsets[at] = _without_anatomy(offsets[at], amounts)
    return offsets


def _way_back(last: float, b0: np.ndarray, weighted: np.ndarray) -> float:
    """Undo the `last` jump if the b0 turns back, though by too little for a jump.

    Otherwise stripes of about the least size would add up to a slope.
    """
    if not last:
        return 0.0
    logs = _logs_of_tissue(b0, weighted)[0]
    is_back = logs.size and np.median(logs[1] - logs[0]) / last < -0.5
    return -last if is_back else 0.0


def _without_anatomy(offsets: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Clear the offsets that the ends of a head explain, given each slice's tissue.

    There the brain gives way to bright fluid, and then to scalp, in all voxels at once.
    Or the signal fades slice by slice, as the coil's reach ends.
    """
    offsets = offsets.copy()
    offsets[(offsets > 0) & (amounts < _FULL_SLICE * amounts.max())] = 0
    for inwards in (slice(None), slice(None, None, -1)):
        n_outer = int(np.argmax(offsets[inwards] == 0))
        outer = offsets[inwards][:n_outer]
        is_cap = amounts[inwards][:n_outer].sum() < _CAP * amounts.sum()
        is_gradual = n_outer > 1 and outer[-1] != outer[-2]
        outer[is_cap | is_gradual | (outer > 0)] = 0
    return offsets


def _logs_of_tissue(b0: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Return the logarithms (images, slices, n) of the tissue that two slices share."""
    is_tissue = np.all((weighted > _TISSUE) & (b0 > 0) & (b0 < np.inf), axis=0)
    return np.log(np.array([b0, weighted])[..., is_tissue])


def _jump_of_b0(b0: np.ndarray, weighted: np.ndarray) -> float:
    logs = _logs_of_tissue(b0, weighted)
    if logs.shape[2] < _LEAST_PAIRS:
        return 0.0
    own, others = logs[:, 1] - logs[:, 0]
    in_b0 = np.median(own)
    if abs(in_b0) <= LEAST_JUMP:  # as between most slices
        return 0.0
    jump = float(in_b0 - np.median(others))
    # Fluid brightens many voxels of a b0, but not those of the purest tissue.
    before, now = np.quantile(logs[0] - logs[1], _PUREST, axis=1)
    sizes = np.sign(jump) * np.array([jump, in_b0, now - before])
    is_sudden = sizes.min() > max(LEAST_JUMP, _SAME_JUMP * abs(jump))
    is_shared = np.mean(own * jump > 0) > _MOST_VOXELS
    return jump if is_sudden and is_shared else 0.0


def _jump_of_both(b0: np.ndarray, weighted: np.ndarray) -> float:
    # Against each slice's own brightness, or a dim slice would seem to hold no tissue.
    scales = np.quantile(weighted, 0.95, axis=1, keepdims=True)
    if scales.max() < _TISSUE or not scales.all():
        return 0.0
    relative = weighted / np.minimum(scales / scales.max(), 1)
    logs = _logs_of_tissue(b0, relative)
    if logs.shape[2] < _LEAST_PAIRS:
        return 0.0
    own, others = logs[:, 1] - logs[:, 0]
    others += np.log(scales[1] / scales[0])
    in_b0, jump = float(np.median(own)), float(np.median(others))
    is_sudden = min(abs(in_b0), abs(jump)) > LEAST_JUMP
    is_shared = np.mean(others * in_b0 > 0) > _NEARLY_ALL
    # The noise floor holds the weighted image up, so a deep dip is truer in the b0.
    size = in_b0 if abs(jump) > 3 * LEAST_JUMP else jump
    return size if is_sudden and is_shared else 0.0
