"""Warp a template onto a scan, and carry values between the two."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from dipy_antipodal.corrections.anatomy.contrasts import Contrasts
from dipy_antipodal.geometry.pictures import Picture

# As shares of the brain's half length, which is about 85 mm in adults.
_VOXEL = 0.028  # of the grid that SyN works on
_MARGIN = 0.1
_BLUR = 0.012
_FINEST = 0.75  # of the scan's own voxels
_FEWEST_VOXELS = 32  # along an axis, for the coarsest level to hold a window
_ROUNDS = [40, 30, 5]
_WINDOW_RADIUS = 2
_FAR = 1e6  # mm


class Deformation(NamedTuple):
    """Takes the points of one world to those of another."""

    displacements: np.ndarray  # (x, y, z, 3), float32, in mm
    affine: np.ndarray  # (4, 4), of their grid

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points (4, n). Those beyond the grid end outside any image."""
        moved = points.copy()
        for axis in range(3):
            along = Picture(self.displacements[..., axis], self.affine)
            moved[axis] += along.at(points, _FAR)
        return moved

    def jacobian(self) -> Picture:
        """Return by how much it enlarges a volume."""
        slopes = np.stack(np.gradient(self.displacements, axis=(0, 1, 2)), axis=-1)
        matrices = np.eye(3) + slopes @ np.linalg.inv(self.affine[:3, :3])
        return Picture(np.abs(np.linalg.det(matrices)), self.affine)


class Warped(NamedTuple):
    """What SyN found."""

    to_scan: Deformation  # from the template's world
    to_template: Deformation  # for points that the affine transform has moved already
    before: float  # the correlation of the two images in the brain
    after: float


def warp_template(scan: Contrasts, template: Picture, transform: np.ndarray) -> Warped:
    """Go on from an affine `transform`, which takes the scan's world to its."""
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    size = template.size
    template = template.shrunk(_VOXEL * size / 2).tamed()
    scale = np.linalg.det(transform) ** (1 / 3)
    voxel = max(_VOXEL * size, _FINEST * scale * scan.spacing.min())
    grid = _grid_around(template, voxel, _MARGIN * size)
    points = grid.points()
    back = np.linalg.inv(transform)
    like_t1 = Picture(scan.like_t1, scan.affine)
    moving = like_t1.at(back @ points)
    # Or the whole brain would be squeezed into the part that was scanned.
    is_seen = np.isfinite(moving)
    static = np.where(is_seen, template.blurred(_BLUR * size).at(points, 0), 0)
    moving = np.nan_to_num(moving)

    metric = CCMetric(3, radius=_WINDOW_RADIUS)
    syn = SymmetricDiffeomorphicRegistration(metric, level_iters=_ROUNDS)
    syn.verbosity = 0
    shape = grid.values.shape
    mapping = syn.optimize(
        static.reshape(shape),
        moving.reshape(shape),
        static_grid2world=grid.affine,
        moving_grid2world=grid.affine,
    )
    forward = mapping.get_forward_field().reshape(-1, 3).T
    in_scan = back[:, :3] @ forward + back @ points
    total = (in_scan - points)[:3].T.reshape(*shape, 3).astype(np.float32)

    def correlation(values: np.ndarray) -> float:
        return float(np.corrcoef(static[static > 0.1], values[static > 0.1])[0, 1])

    return Warped(
        Deformation(total, grid.affine),
        Deformation(mapping.get_backward_field(), grid.affine),
        correlation(moving),
        correlation(like_t1.at(in_scan, 0)),
    )


def _grid_around(template: Picture, voxel: float, margin: float) -> Picture:
    points = template.points(np.argwhere(template.values > 0.1))[:3]
    low, high = points.min(axis=1) - margin, points.max(axis=1) + margin
    shape = np.maximum(np.ceil((high - low) / voxel).astype(int) + 1, _FEWEST_VOXELS)
    corner = (low + high - voxel * (shape - 1)) / 2
    # As it will be stored, so that the stored field gives the same results.
    affine = from_matvec(voxel * np.eye(3), corner).astype(np.float32).astype(float)
    return Picture(np.zeros(shape, bool), affine)
