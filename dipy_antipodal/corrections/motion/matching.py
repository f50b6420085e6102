"""Measure how far apart two groups of volumes lie, although their contrasts differ.

Across a whole brain, a b0 is no function of a weighted image. So their mean images are
compared in small patches.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.motion.alignment import BrainImages
from dipy_antipodal.geometry.poses import (
    rigid_parameters,
    rigid_transforms,
    rms_distances,
)
from dipy_antipodal.geometry.registration import Offset, step_between_unlike

_N_PATCHES = 6000
_PATCH_POINTS = 16
# In voxels. Wider patches or blurred images mix more tissues, and can be far off.
_PATCH_REACH = 1.1
_MOST_VOLUMES = 24  # that are averaged into a group's image
_MOST_STEPS = 30
_LONGEST_STEP = 0.5  # in voxels. From further than a patch's width, steps overshoot.
_SETTLED = 0.005  # in voxels


class _FixedImage(NamedTuple):
    """The image that the others are aligned with, in its patches."""

    points: np.ndarray  # (4, patches * points)
    sample: np.ndarray  # (4, patches, points), its values and its gradient
    is_seen: np.ndarray  # (patches, points)


def find_offsets(
    images: BrainImages,
    transforms: np.ndarray,
    fixed_rows: np.ndarray,
    moving_groups: list[np.ndarray],
) -> list[Offset | None]:
    """Find the rigid change that aligns each group's mean image with a fixed one.

    A change follows the `transforms` (n, 4, 4) of its group's rows in the matrix
    product. It is None if the images do not settle it.
    """
    if not moving_groups:
        return []
    points = _patches(images)
    if points is None:
        return [None] * len(moving_groups)
    image, is_seen = _mean_image(images, transforms, fixed_rows, points)
    fixed = _FixedImage(points, image, is_seen)
    return [_find_offset(images, transforms, fixed, rows) for rows in moving_groups]


def _find_offset(
    images: BrainImages,
    transforms: np.ndarray,
    fixed: _FixedImage,
    moving_rows: np.ndarray,
) -> Offset | None:
    points = fixed.points
    offset = np.eye(4)
    for _ in range(_MOST_STEPS):
        moving, is_seen = _mean_image(images, transforms @ offset, moving_rows, points)
        is_whole = (is_seen & fixed.is_seen).all(axis=1)
        step = step_between_unlike(
            fixed.sample[:, is_whole],
            moving[:, is_whole],
            points.reshape(moving.shape)[:, is_whole],
        )
        if step is None:
            return None
        change = rigid_transforms(step.parameters[None]) - np.eye(4)
        length = rms_distances(change, images.moments)[0] / images.voxel_size
        share = _LONGEST_STEP / max(length, _LONGEST_STEP)
        offset = offset @ rigid_transforms(share * step.parameters[None])[0]
        if length < _SETTLED:
            return Offset(rigid_parameters(offset[None])[0], step.variances)
    return None


def _patches(images: BrainImages) -> np.ndarray | None:
    """Return points (4, patches * points) in small cubes, or None for a tiny brain."""
    centres = images.inner_points(_N_PATCHES)
    if centres is None:
        return None
    points = np.repeat(centres, _PATCH_POINTS, axis=1)
    reach = _PATCH_REACH * images.voxel_size
    points[:3] += np.random.default_rng(0).uniform(-reach, reach, points[:3].shape)
    return points


def _mean_image(
    images: BrainImages, transforms: np.ndarray, rows: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return values and gradients (4, patches, points), and which points were seen."""
    rows = rows[:_MOST_VOLUMES]
    total = np.zeros_like(points)
    n_seen = np.zeros(points.shape[1], np.float32)
    sample = np.empty_like(points)
    for row in rows:
        is_seen = images.sample(row, transforms[row], points, sample)
        total += sample * is_seen
        n_seen += is_seen
    mean = total / np.maximum(n_seen, 1)
    is_seen = n_seen > len(rows) / 2
    return mean.reshape(4, -1, _PATCH_POINTS), is_seen.reshape(-1, _PATCH_POINTS)
