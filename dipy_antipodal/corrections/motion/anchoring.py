"""Tie the aligned groups to each other, and part the head's motion from eddy currents.

A b0 and a weighted volume differ so much in contrast that their images place them only
roughly. But a head seldom moves far from one volume to the next, and eddy currents are
proportional to the gradient. Those two facts settle most of what is open.

They also expose a false displacement. Fibres at the brain's edge make that edge seem to
move with the direction, as an even function of it, which neither cause would do.
"""

from collections.abc import Collection

import numpy as np

from dipy_antipodal.corrections.motion.alignment import Alignment, BrainImages
from dipy_antipodal.corrections.motion.matching import find_offsets
from dipy_antipodal.geometry.poses import (
    Poses,
    identities,
    rigid_parameters,
    rigid_transforms,
)
from dipy_antipodal.geometry.registration import Offset
from dipy_antipodal.sphere.harmonics import BASIS_SCALE, basis_matrix

_BETWEEN_RUNS = 1e-3  # the weight of a pair of volumes with a pause between them
_ROUNDS = 4
_ARM = 0.6  # the radius at which a turn counts as a shift, over the brain's half length
_FALSE_SHIFT = 0.001  # its usual size in each term, over the brain's half length
_FALSE_SHEAR = 0.003
# An axis must explain this much more strain than another to count as the better one.
_LEAST_LEAD = 0.008
_FEW_TIES = 2.2  # groups that meet less often than this are compared as images too
# How far contrast alone makes two groups' images seem apart, in voxels. Along the phase
# axis it is more, since scanners also shift all weighted images alike.
_IMAGE_ERROR = 0.04
_IMAGE_ERROR_ALONG_PHASE = 0.1
_MOST_BY_CHANCE = 14  # six standard normal values, squared and summed, seldom exceed it


def likeliest_phase_axis(alignment: Alignment) -> int | None:
    """Return the axis along which freely aligned volumes are distorted, if one is.

    Only what is proportional to the gradient counts, and no rotation does.
    """
    linear = alignment.transforms[:, :3, :3]
    strains = (linear @ linear.swapaxes(1, 2) - np.eye(3)).reshape(-1, 9) / 2
    slopes = _fit_to_gradients(alignment, strains)[0][:3]
    powers = np.sum(slopes**2, axis=0).reshape(3, 3)
    # An axis explains its own row and column of the strain, and leaves the rest over.
    left = [np.delete(np.delete(powers, axis, 0), axis, 1).sum() for axis in range(3)]
    best, second, _ = np.argsort(left)
    return int(best) if left[second] > 2 * left[best] + _LEAST_LEAD**2 else None


def even_terms(gradients: np.ndarray) -> np.ndarray:
    """Return the harmonics of degree 2 (n, 5) of gradients (n, 3), and 0 for b0s."""
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    harmonics = basis_matrix(2, gradients / np.maximum(lengths, 1e-9))[:, 1:]
    return np.where(lengths > 0, BASIS_SCALE * harmonics, 0)


def _fit_to_gradients(
    alignment: Alignment, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a group's `values` (n, k) by the gradient, a constant and `even_terms`.

    Returns the coefficients (9, k) in that order, and the terms (n, 9).
    """
    gradients = alignment.group.gradients
    terms = np.c_[gradients, np.ones(len(gradients)), even_terms(gradients)]
    known = terms[alignment.is_aligned]
    # Where few directions cannot part the terms, the ridge favours the gradient.
    gram = known.T @ known + np.diag([1e-3] * 3 + [0.05] + [3.0] * 5)
    return np.linalg.solve(gram, known.T @ values[alignment.is_aligned]), terms


def anchor(
    alignments: list[Alignment],
    images: BrainImages,
    gradients: np.ndarray,
    phase_axis: int,
    run_starts: Collection[int],
    reference: int,
) -> tuple[Poses, list[int]]:
    """Return every volume's poses, relative to the head in the row `reference`.

    `gradients` (n, 3) are as long as the square root of b. `run_starts` are the rows at
    which joined runs begin. Also returns the numbers of the groups that neither time
    nor their images tie firmly.
    """
    count = len(gradients)
    head = identities(count)
    eddy = identities(count)
    group_of = np.empty(count, int)
    is_aligned = np.empty(count, bool)
    for number, alignment in enumerate(alignments):
        rows = alignment.group.rows
        head[rows], eddy[rows] = _without_shared_distortion(alignment, phase_axis)
        group_of[rows] = number
        is_aligned[rows] = alignment.is_aligned

    known = np.flatnonzero(is_aligned)
    runs = np.searchsorted(sorted(run_starts), known, "right")
    trust = np.where(np.diff(runs) > 0, _BETWEEN_RUNS, 1)
    terms = np.c_[np.eye(len(alignments))[group_of], even_terms(gradients)]
    aligned = head
    false = np.zeros((count, 6))
    for _ in range(_ROUNDS):  # since rotations do not simply add
        jumps = np.diff(rigid_parameters(head[known]) + false[known], axis=0)
        coeffs, slope = _fit_jumps(
            jumps,
            np.diff(terms[known], axis=0),
            np.diff(gradients[known], axis=0),
            trust,
            phase_axis,
            images.size,
        )
        false = terms @ coeffs
        head = aligned @ np.linalg.inv(rigid_transforms(false))
    shifts = identities(count)
    shifts[:, phase_axis, 3] = gradients @ slope
    eddy = eddy @ shifts
    head = np.linalg.inv(shifts) @ head
    offsets, untied = _loose_group_offsets(
        images, Poses(head, eddy), known, group_of[known], trust, phase_axis
    )
    head[known] @= offsets

    # A volume that shows too little lies where its neighbours in time do.
    parameters = rigid_parameters(head)
    for row in np.flatnonzero(~is_aligned):
        between = [np.interp(row, known, column) for column in parameters[known].T]
        head[row] = rigid_transforms(np.array([between]))[0]
    return Poses(head @ np.linalg.inv(head[reference]), eddy), untied


def _loose_group_offsets(
    images: BrainImages,
    poses: Poses,
    rows: np.ndarray,
    groups: np.ndarray,
    trust: np.ndarray,
    phase_axis: int,
) -> tuple[np.ndarray, list[int]]:
    """Return the changes (m, 4, 4) of the `rows` (m,), whose numbers are in `groups`.

    A group that seldom meets the first in time, such as a lone b0, is off by however
    far the head moved just then. Only the images can show that. The groups whose
    images did not are returned too.
    """
    jumps = np.diff(rigid_parameters(poses.head[rows]), axis=0)
    jump_variances = (1.48 * np.median(np.abs(jumps), axis=0)) ** 2
    errors = np.full(6, _IMAGE_ERROR * images.voxel_size)
    errors[phase_axis] = _IMAGE_ERROR_ALONG_PHASE * images.voxel_size
    errors[3:] /= _ARM * images.size

    others = np.setdiff1d(groups, 0).tolist()
    ties = {group: _count_ties(groups, trust, group) for group in others}
    loose = [group for group in others if ties[group] <= _FEW_TIES]
    members = [rows[groups == group] for group in loose]
    offsets = find_offsets(images, poses.transforms, rows[groups == 0], members)

    changes = np.zeros((len(rows), 6))
    untied = []
    for group, seen in zip(loose, offsets, strict=True):
        if seen is None:
            untied.append(group)
        else:
            seen = Offset(seen.parameters, seen.variances + errors**2)
            time_variances = jump_variances / ties[group]
            changes[groups == group] = _believed_part(seen, time_variances)
    return rigid_transforms(changes), untied


def _count_ties(groups: np.ndarray, trust: np.ndarray, group: int) -> float:
    """Return how many direct meetings would tie a group as well to group 0.

    Meetings with other groups count too, as resistors in a network do.
    """
    members = np.eye(groups.max() + 1)
    meetings = np.diff(members[groups], axis=0)
    covariance = np.linalg.pinv(meetings.T * trust @ meetings)
    between = members[group] - members[0]
    return float(1 / (between @ covariance @ between))


def _believed_part(seen: Offset, time_variances: np.ndarray) -> np.ndarray:
    """Weigh the offset that the images show against time, which says there is none."""
    # A head's steps are mostly small, but one that is plain to see is a real jump. Then
    # time says little about any of the six parameters.
    usual = time_variances + seen.variances
    surprise = max(np.sum(seen.parameters**2 / usual) - _MOST_BY_CHANCE, 0)
    variances = time_variances + surprise * usual / 2
    return seen.parameters * variances / (variances + seen.variances)


def _without_shared_distortion(alignment: Alignment, phase_axis: int) -> Poses:
    """Take off the distortion that does not reverse with the gradient.

    They agree with each other, but may all be distorted alike.
    """
    transforms = alignment.transforms
    unsheared = np.eye(3)[phase_axis]
    shears = Poses.of(transforms, phase_axis).eddy[:, phase_axis, :3] - unsheared
    coeffs, terms = _fit_to_gradients(alignment, shears)
    # Much more than fibres can cause is a real distortion, of a less simple kind.
    even = terms[:, 4:] @ coeffs[4:]
    even /= 1 + np.mean(even**2) / _FALSE_SHEAR**2
    false = identities(len(transforms))
    false[:, phase_axis, :3] += coeffs[3] + even
    poses = Poses.of(transforms @ np.linalg.inv(false), phase_axis)
    unknown = ~alignment.is_aligned
    poses.eddy[unknown, phase_axis, :3] = unsheared + terms[unknown, :3] @ coeffs[:3]
    return poses


def _fit_jumps(
    jumps: np.ndarray,
    terms: np.ndarray,
    gradients: np.ndarray,
    trust: np.ndarray,
    phase_axis: int,
    size: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Explain the `jumps` (m, 6) of the rigid parameters from one volume to the next.

    `terms` (m, groups + 5) and `gradients` (m, 3) are what changes with each jump.
    Returns the terms' coefficients (groups + 5, 6), and the eddy currents' shift (3,).
    """
    to_millimetres = np.array([1, 1, 1, *[_ARM * size] * 3])
    weights = trust
    ridge = np.full(terms.shape[1], 1e-9)
    for _ in range(10):  # a real jump of the head counts for less each time
        coeffs = _weighted_fit(terms, jumps, weights, ridge)
        # Along the phase axis, eddy currents have real shifts that only seem even.
        both = _weighted_fit(
            np.c_[terms, gradients],
            jumps[:, [phase_axis]],
            weights,
            np.r_[20 * ridge, [1e-3] * 3],
        )
        coeffs[:, phase_axis] = both[:-3, 0]
        slope = both[-3:, 0]
        left = jumps - terms @ coeffs
        left[:, phase_axis] -= gradients @ slope
        distances = np.linalg.norm(left * to_millimetres, axis=1)
        usual = np.median(distances) + 1e-4 * size
        weights = trust / (1 + (distances / (1.5 * usual)) ** 2)
        # The more the head really moves, the less of that is put down to fibres.
        ridge[-5:] = usual**2 / 6 / (_FALSE_SHIFT * size) ** 2
    return coeffs, slope


def _weighted_fit(
    model: np.ndarray, values: np.ndarray, weights: np.ndarray, ridge: np.ndarray
) -> np.ndarray:
    weighted = model.T * weights
    return np.linalg.solve(weighted @ model + np.diag(ridge), weighted @ values)
