"""A simulated head with curved bundles, placed in the world, for the data checks."""

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff

from helpers import unit

GRID = (26, 28, 20)
AFFINE = nib.affines.from_matvec(np.diag([-2.0, 2, 2.6]), [25, -27, -24.7])
HOOPS = [((1, 2, 3), 17), ((3, -1, 1), 11), ((-1, 3, -1), 20)]  # normal, radius in mm
SIGMA = 30


def fsl_to_world(affine):
    """FSL's rule, written out: flip x if det > 0, then follow the image's axes."""
    flip = [-np.sign(np.linalg.det(affine)), 1, 1]
    return unit(affine[:3, :3].T).T * flip


def fibres(affine=AFFINE, grid=GRID):
    """Return each voxel's fibre in the world (zero if it has none), and the head."""
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices(grid), 0, -1))
    points -= points.mean(axis=(0, 1, 2))
    directions = np.zeros(points.shape)
    for normal, radius in HOOPS:
        normal = unit(np.array(normal, float))
        tangent = np.cross(normal, points)
        off = np.hypot(np.linalg.norm(tangent, axis=-1) - radius, points @ normal)
        directions[off < 4.5] = unit(tangent[off < 4.5])
    return directions, np.linalg.norm(points, axis=-1) < 29


def head(gtab, affine=AFFINE, sigma=SIGMA, seed=0, grid=GRID):
    """Scan the head with FSL's `gtab`. The b0 is 1000, and the noise is Rician."""
    directions, inside = fibres(affine, grid)
    along = (directions @ fsl_to_world(affine) @ gtab.bvecs.T) ** 2
    in_bundle = directions.any(axis=-1, keepdims=True)
    diffusivity = np.where(in_bundle, 0.3e-3 + 1.4e-3 * along, 0.8e-3)
    signal = 1000 * np.exp(-gtab.bvals * diffusivity) * inside[..., None]
    noise = sigma * np.random.default_rng(seed).standard_normal((2, *signal.shape))
    return np.hypot(signal + noise[0], noise[1]).astype(np.float32)


def stored_as(data, affine, bvecs, order, signs):
    """Store the same scan with other axes. Returns its data, affine and FSL bvecs."""
    orientation = np.column_stack([order, signs])
    turned = affine @ inv_ornt_aff(orientation, data.shape[:3])
    in_world = bvecs @ fsl_to_world(affine).T
    vectors = in_world @ np.linalg.inv(fsl_to_world(turned)).T
    return apply_orientation(data, orientation), turned, vectors


def dimmed(data, places, factor=0.75, axis=2):
    """Return a copy with each (volume, slice) of `places` multiplied by `factor`."""
    damaged = data.astype(np.float32)
    for volume, position in places:
        np.moveaxis(damaged, axis, 0)[position, ..., volume] *= factor
    return damaged


def whole_head(gtab, affine=AFFINE, grid=GRID, sigma=SIGMA, seed=0):
    """Like `head`, with a ventricle, and with scalp around it if there is room.

    The scalp's fibres all run along the world's z, and its b0 is as bright as the
    brain's.
    """
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices(grid), 0, -1))
    radius = np.linalg.norm(points - points.mean(axis=(0, 1, 2)), axis=-1)
    signal = head(gtab, affine, 0, grid=grid)
    signal[radius < 6] = 2500 * np.exp(-3e-3 * gtab.bvals)
    along = (gtab.bvecs @ fsl_to_world(affine)[2]) ** 2
    scalp = 900 * np.exp(-gtab.bvals * (0.9e-3 + 2.5e-3 * along))
    signal[(radius > 33) & (radius < 39)] = scalp
    noise = sigma * np.random.default_rng(seed).standard_normal((2, *signal.shape))
    return np.hypot(signal + noise[0], noise[1]).astype(np.float32)


BRAIN_RADII = np.array([62, 78, 55])  # mm
RAW_GRID = (44, 54, 38)


def raw_head(gtab, sigma=20, seed=0, skull=0.17, **unusual):
    """Scan an adult's head with 4 mm voxels. Returns the data, and each part's mask.

    The brain has ventricles and a rim of fluid. It is joined to the scalp by a thin
    bridge, and the eyes are as bright on the b0 as the ventricles. `skull` is a share
    of the brain's radius, and `unusual` gives parts another b0 and diffusivity.
    """
    points = 4 * (np.moveaxis(np.indices(RAW_GRID), 0, -1) - np.divide(RAW_GRID, 2))
    x, y, z = np.moveaxis(points, -1, 0)
    depth = np.linalg.norm(points / BRAIN_RADII, axis=-1)
    sideways = np.stack([np.abs(x), y, z], axis=-1)
    parts = {
        "brain": depth < 1,
        "fluid": (depth < 1) & (depth > 0.96),
        "ventricles": np.linalg.norm((sideways - [10, 0, 5]) / [7, 30, 9], axis=-1) < 1,
        "scalp": (depth > 1 + skull) & (depth < 1.12 + skull),
        "eyes": np.linalg.norm(sideways - [30, 74, -42], axis=-1) < 12,
        "bridge": (depth > 0.96) & (depth < 1.2) & (x == 0) & (y == 0),
    }
    tissues = {
        "brain": (1000, 0.8e-3),
        "fluid": (2200, 3e-3),
        "ventricles": (2200, 3e-3),
        "scalp": (800, 0.7e-3),
        "eyes": (2200, 3e-3),
        "bridge": (1000, 0.8e-3),
    } | unusual
    signal = np.zeros((*RAW_GRID, len(gtab.bvals)))
    for name, (b0, diffusivity) in tissues.items():
        signal[parts[name]] = b0 * np.exp(-gtab.bvals * diffusivity)
    noise = sigma * np.random.default_rng(seed).standard_normal((2, *signal.shape))
    return np.hypot(signal + noise[0], noise[1]).astype(np.float32), parts
