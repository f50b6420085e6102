"""The tutorials' head, scanned once for all the tests that need a whole brain."""

from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import simulate_head
from dipy_antipodal import antipodal_gradient_table
from helpers import write_scan
from simulate_head import AFFINE, GRID, SIGMA, TO_WORLD

GTAB = antipodal_gradient_table(4, 1500, n_b0=3)
POINTS = nib.affines.apply_affine(AFFINE, np.indices(GRID).reshape(3, -1).T)
BRAIN = np.linalg.norm(POINTS / simulate_head.BRAIN_RADII, axis=1).reshape(GRID) < 1
SHADING = np.exp(POINTS @ [0.005, -0.002, 0.006]).reshape(GRID)


def noisy(signal, sigma=SIGMA, seed=0):
    noise = np.random.default_rng(seed).normal(0, sigma, (2, *signal.shape))
    return np.hypot(signal + noise[0], noise[1]).astype(np.float32)


@cache
def anatomy():
    return simulate_head.head_at(POINTS)


def still_signal(gtab=GTAB):
    """What the head gives without motion, shading or noise."""
    volumes = list(map(anatomy().signal, gtab.bvals, gtab.bvecs @ TO_WORLD))
    return np.column_stack(volumes).reshape(*GRID, -1)


@cache
def _scanned(is_moving):
    signal = still_signal()
    if is_moving:
        times = np.linspace(0, 1, len(GTAB.bvals))
        for i, one in enumerate(
            zip(GTAB.bvals, GTAB.bvecs @ TO_WORLD, times, strict=True)
        ):
            signal[..., i] = simulate_head.moving_volume(POINTS, *one).reshape(GRID)
    return noisy(signal * SHADING[..., None])


def scanned(is_moving=False):
    """The shaded, noisy scan on GTAB. It is a copy, so it may be damaged."""
    return _scanned(is_moving).copy()


def write_head(data, gtab=GTAB, name="in/dwi.nii", affine=AFFINE):
    return write_scan(Path(name), data, gtab, affine)


FIELD = simulate_head.field_at(POINTS).reshape(GRID)
TURN = Rotation.from_rotvec([2.0, 0, -2], degrees=True).as_matrix()


@cache
def distorted(polarity, turned=False):
    """The shaded scan on GTAB with its phase along j or j-, and without noise.

    A `turned` head has moved by about 3 mm, and its field with it.
    """
    turn = TURN if turned else np.eye(3)
    points = (POINTS - turned * np.array([2, 0, -1.5])) @ turn

    def signal_at(places):
        head = simulate_head.head_at(places)
        signals = map(head.signal, GTAB.bvals, GTAB.bvecs @ TO_WORLD @ turn)
        return np.array(list(signals)) * np.exp(places @ [0.005, -0.002, 0.006])

    return simulate_head.distorted(signal_at, points, polarity).T.reshape(*GRID, -1)


MAP_GRID = (42, 50, 31)


def gradient_echo():
    """A field map's affine, points and magnitude. The head lay 4 mm away."""
    affine = AFFINE @ np.diag([0.9, 0.9, 1.1, 1])
    points = nib.affines.apply_affine(affine, np.indices(MAP_GRID).reshape(3, -1).T)
    points -= [3, 0, -2.5]
    voxels = nib.affines.apply_affine(np.linalg.inv(AFFINE), points).T
    magnitude = ndimage.map_coordinates(still_signal()[..., 1:6].mean(-1), voxels)
    return affine, points, magnitude
