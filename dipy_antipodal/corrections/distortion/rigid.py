"""Find how the head moved between two images that are corrected for distortion.

Images are (k, a, b, n), with the phase-encoding axis last. Points are in millimetres
from the middle of the image.
"""

import numpy as np

from dipy_antipodal.geometry.poses import RIGID_CHANGES, rigid_transforms
from dipy_antipodal.geometry.registration import step_between_like

_MOST_POINTS = 40_000
_OUTLIER = 2.0  # in RMS residuals. It is low, since pile-ups differ in the two images.
# A shift along the phase axis cannot be told from a constant field.
_ACROSS = [0, 1, 3, 4, 5]
_ALONG = np.eye(12).reshape(12, 3, 4)[8:]


def from_voxels(shape: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    """Return the matrix (4, 4) that takes a grid's voxels to their points."""
    matrix = np.diag([*spacing, 1])
    matrix[:3, 3] = -spacing * (np.array(shape) - 1) / 2
    return matrix


def rigid_step(
    fixed: np.ndarray,
    moving: np.ndarray,
    spacing: np.ndarray,
    region: np.ndarray,
    reach: float = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Take a Gauss-Newton step that brings `moving` nearer to `fixed` in a `region`.

    Returns a rigid change (4, 4) of the points at which `moving` is read, and the
    weights (4,) of a linear displacement along the phase axis that is to follow it.
    `reach` lengthens the step.
    """
    errors = fixed - moving
    slopes = np.array(np.gradient((fixed + moving) / 2, *spacing, axis=(1, 2, 3)))
    is_known = np.isfinite(errors + slopes.sum(axis=0)).all(axis=0)
    voxels = np.argwhere(region & is_known)
    voxels = voxels[:: len(voxels) // _MOST_POINTS | 1].T
    points = from_voxels(region.shape, spacing) @ [*voxels, np.ones(voxels.shape[1])]

    # Each of the k images counts as a set of points of its own.
    sample = np.concatenate([fixed[None], slopes])[:, :, *voxels].reshape(4, -1)
    values = moving[:, *voxels].ravel()
    points = np.tile(points, len(fixed)).astype(np.float32)
    moments = points @ points.T / max(len(values), 1)
    freedoms = np.concatenate([RIGID_CHANGES[_ACROSS], _ALONG])
    is_seen = np.ones(len(values), bool)
    change, _ = step_between_like(
        values, sample, is_seen, points, freedoms, moments, _OUTLIER
    )
    found = reach * np.linalg.pinv(freedoms.reshape(-1, 12).T) @ change[:12]

    parameters = np.zeros(6)
    parameters[_ACROSS] = found[: len(_ACROSS)]
    return rigid_transforms(parameters[None])[0], found[len(_ACROSS) :]


def linear_ramp(
    weights: np.ndarray, shape: tuple[int, ...], spacing: np.ndarray
) -> np.ndarray:
    """Return the displacement that `rigid_step` found, in voxels, on a centred grid."""
    row = weights @ from_voxels(shape, spacing) / spacing[2]
    i, j, k = np.ogrid[tuple(map(slice, shape))]
    return (row[0] * i + row[1] * j + row[2] * k + row[3]).astype(np.float32)


def details_of(image: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Return what stands out at one scale, whatever the brightness around it."""
    from scipy.ndimage import gaussian_filter

    is_seen = np.isfinite(image).astype(np.float32)
    values = np.nan_to_num(image)
    near, wide = (
        gaussian_filter(values, width)
        / np.maximum(gaussian_filter(is_seen, width), 1e-6)
        for width in (blur, 3 * blur)
    )
    details = (near - wide) / (wide + values.mean())
    return np.where(is_seen, details / max(details.std(), 1e-12), np.nan)


def likeness_of(one: np.ndarray, other: np.ndarray, region: np.ndarray) -> float:
    """Return the correlation of two images' `details_of` in a region."""
    region = region & np.isfinite(one + other)
    one, other = one[region], other[region]
    if not (one.size and one.std() and other.std()):
        return 0.0
    return float(np.corrcoef(one, other)[0, 1])
