"""Scan a real head again, on any table, while it moves. The truth is then known."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from scipy.fft import dctn, idctn
from scipy.ndimage import affine_transform, map_coordinates
from scipy.spatial.transform import Rotation

from dipy_antipodal import OptimalAntipodalSHModel, brain_mask, read_gradients


class Truth(NamedTuple):
    """A scan that was simulated, and how it moved."""

    data: np.ndarray  # (x, y, z, n)
    transforms: np.ndarray  # (n, 4, 4), from the first volume's voxels to each one's
    directions: np.ndarray  # (n, 3), as the head felt them, in the image's axes


class RealHead:
    """The smooth fit of a still head, which gives its signal in any direction."""

    def __init__(self, folder: Path) -> None:
        image = nib.load(folder / "dwi.nii.gz")
        names = folder / "dwi.bval", folder / "dwi.bvec"
        gtab = read_gradients(*names, affine=image.affine, frame="voxel")
        self.affine = image.affine
        self.spacing = np.array(image.header.get_zooms()[:3], float)
        self.brain = brain_mask(image, gtab)
        model = OptimalAntipodalSHModel(gtab, smooth="joint", spatial=True)
        self._fit = model.fit(image.get_fdata(dtype="f4"), sigma="auto")
        self._b0 = np.maximum(self._fit.b0, 1e-3)
        self.b0_level = float(np.median(self._b0[self.brain]))

    def signal(self, b: float, direction: np.ndarray) -> np.ndarray:
        """Return one volume. Its attenuation is the measured one, to a power."""
        if b == 0:
            return self._b0
        shell = self._fit.model.shell
        table = gradient_table(np.array([shell]), bvecs=direction[None])
        attenuation = np.clip(self._fit.predict(table)[..., 0] / self._b0, 1e-3, 1)
        return self._b0 * attenuation ** (b / shell)


def plant_motion(
    signal: Callable[[float, np.ndarray], np.ndarray],
    brain: np.ndarray,
    spacing: np.ndarray,
    gtab: GradientTable,
    millimetres: float,
    sigma: float,
    seed: int = 0,
    phase_axis: int = 1,
    eddy: float = 1.0,
    jump_at: int | None = None,
) -> Truth:
    """Scan ``signal(b, direction)`` with motion, eddy currents and Rician noise.

    The head drifts, and jumps three times, by `millimetres` RMS in all. With `eddy` 1,
    eddy currents displace the brain by about 1 mm. `jump_at` puts one of the jumps just
    before that volume.
    """
    rng = np.random.default_rng(seed)
    count = len(gtab.bvals)
    to_millimetres = np.diag([*spacing, 1])
    to_millimetres[:3, 3] = -np.argwhere(brain).mean(axis=0) * spacing
    points = to_millimetres @ np.c_[np.argwhere(brain), np.ones(brain.sum())].T

    steps = rng.standard_normal((count, 6))
    jumps = rng.choice(np.arange(3, count), 3, replace=False)
    if jump_at is not None:
        jumps[0] = jump_at
    steps[jumps] *= 10
    steps[0] = 0
    path = np.cumsum(steps, axis=0) / [1, 1, 1, 50, 50, 50]

    def heads(scale: float) -> np.ndarray:
        turns = Rotation.from_rotvec(scale * path[:, 3:]).as_matrix()
        pairs = zip(turns, scale * path[:, :3], strict=True)
        return np.array([nib.affines.from_matvec(*pair) for pair in pairs])

    small = np.sqrt(np.mean(distances(heads(1e-3), np.eye(4), points[:, ::20]) ** 2))
    head = heads(1e-3 * millimetres / small)
    gradients = gtab.bvecs * np.sqrt(gtab.bvals / gtab.bvals.max())[:, None]
    coupling = np.c_[0.012 * np.eye(3), np.zeros(3)]
    coupling += rng.standard_normal((3, 4)) * [0.004, 0.004, 0.004, 0.7]
    currents = np.tile(np.eye(4), (count, 1, 1))
    currents[:, phase_axis] += eddy * gradients @ coupling
    transforms = np.linalg.inv(to_millimetres) @ currents @ head @ to_millimetres
    directions = np.einsum("nij,ni->nj", head[:, :3, :3], gtab.bvecs)

    data = np.empty((*brain.shape, count), np.float32, "F")
    for i, transform in enumerate(transforms):
        image = signal(gtab.bvals[i], directions[i])
        moved = affine_transform(image, np.linalg.inv(transform), mode="nearest")
        noise = sigma * rng.standard_normal((2, *brain.shape))
        data[..., i] = np.hypot(moved / np.linalg.det(transform) + noise[0], noise[1])
    return Truth(data, transforms, directions)


def distances(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return how far apart transforms (n, 4, 4) put points (4, m), as an RMS, (n,)."""
    return np.sqrt(np.mean(np.sum(((first - second) @ points) ** 2, axis=1), axis=1))


def left_over(
    found: np.ndarray, truth: np.ndarray, brain: np.ndarray, spacing: np.ndarray
) -> float:
    """Return the RMS distance in mm between two sets of transforms of the voxels."""
    points = np.c_[np.argwhere(brain), np.ones(brain.sum())].T[:, ::20]
    scale = np.diag([*spacing, 1])
    return float(np.sqrt(np.mean(distances(scale @ found, scale @ truth, points) ** 2)))


def nodding_path(
    n_volumes: int, n_excitations: int, size: float, n_nods: int, seed: int
) -> np.ndarray:
    """Return poses (n, excitations, 6), in mm and radians about the brain's middle.

    Nods are about `size` mm and degrees large. Each lasts about a volume, and leaves
    the head a little from where it was.
    """
    rng = np.random.default_rng(seed)
    times = np.linspace(0, n_volumes, n_volumes * n_excitations, endpoint=False)
    poses = np.zeros((len(times), 6))
    for middle in rng.uniform(1.5, n_volumes, n_nods):
        phase = np.clip((times - middle) / rng.uniform(0.4, 1.2), -1, 1)
        nod, rest = rng.normal(0, size, (2, 6)) * [0.5, 0.7, 1, 1.5, 0.7, 0.7]
        poses += np.outer(np.cos(np.pi * phase / 2) ** 2, nod)
        poses += np.outer((1 + np.sin(np.pi * phase / 2)) / 2, rest / 4)
    poses[:, 3:] = np.radians(poses[:, 3:])
    poses -= poses[:n_excitations].mean(axis=0)
    return poses.reshape(n_volumes, n_excitations, 6)


def scan_restless(
    signal: Callable[[float, np.ndarray], np.ndarray],
    brain: np.ndarray,
    spacing: np.ndarray,
    gtab: GradientTable,
    poses: np.ndarray,
    excitations: np.ndarray,
    eddy: float = 0.0,
    shifts: np.ndarray | None = None,
) -> np.ndarray:
    """Return the slices (x, y, z, n) of a moving head, without noise.

    `excitations` (z,) says when each is taken. With `eddy` 1, eddy currents displace
    the brain along y by about 1 mm. So do any `shifts` (x, y, z), in voxels.
    """
    middle = np.argwhere(brain).mean(axis=0)
    points = (np.moveaxis(np.indices(brain.shape), 0, -1) - middle) * spacing
    coupling = eddy * np.array([[0.012, 0.003, 0, 0.5], [0, 0.012, 0.003, -0.8]])
    coupling = np.vstack([coupling, eddy * np.array([0.003, 0, 0.012, 0.4])])
    gradients = gtab.bvecs * np.sqrt(gtab.bvals / gtab.bvals.max())[:, None]
    data = np.empty((*brain.shape, len(poses)), np.float32, "F")
    if shifts is None:
        shifts = np.zeros(brain.shape)
    undone, lengths = _undone(shifts)
    for volume, own in enumerate(poses):
        turns = Rotation.from_rotvec(own[excitations, 3:])
        image = signal(gtab.bvals[volume], turns.mean().inv().apply(gtab.bvecs[volume]))
        *shears, shift = gradients[volume] @ coupling
        currents = np.eye(3) + np.outer([0, 1, 0], shears)
        places = (points - [0, shift, 0]) @ np.linalg.inv(currents).T
        places = np.einsum(
            "zji,xyzj->xyzi", turns.as_matrix(), places - own[excitations, :3]
        )
        voxels = np.moveaxis(places / spacing + middle, -1, 0)
        stretch = np.linalg.det(currents)
        if shifts.any():
            stretch = stretch * _linear(lengths, voxels)
            voxels[1] -= _linear(undone, voxels)
        data[..., volume] = _band_limited(image, voxels) / stretch
    return data


def _band_limited(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Interpolate without blurring, so that moving costs the simulation no detail."""
    spectrum = dctn(image.astype(np.float32), norm="forward")
    fine = idctn(spectrum, s=np.multiply(image.shape, 2), norm="forward")
    return map_coordinates(fine, 2 * voxels + 0.5, mode="nearest")


def _linear(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    return map_coordinates(image, voxels, order=1, mode="nearest")


def _undone(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each voxel's signal has come along y, and how it was stretched."""
    sources = np.indices(shifts.shape).astype(float)
    places = sources[1].copy()
    for _ in range(8):
        sources[1] = places - _linear(shifts, sources)
    return places - sources[1], _linear(1 + np.gradient(shifts, axis=1), sources)


def with_noise(data: np.ndarray, sigma: float, seed: int = 1) -> np.ndarray:
    """Add Rician noise."""
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *data.shape))
    return np.hypot(data + real, imaginary).astype(np.float32)


def pose_error(
    table: Path,
    poses: np.ndarray,
    affine: np.ndarray,
    brain: np.ndarray,
    mask: np.ndarray,
) -> float:
    """Return the RMS distance in mm of a table of excitations from the true poses.

    The truth turns about the middle of the `brain`, and the table about the `mask`'s.
    """
    rows = np.genfromtxt(table, names=True)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    found = np.column_stack([rows[name] for name in names])
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    to_world = affine[:3, :3] / spacing
    voxels = np.argwhere(brain)
    points = ((voxels - voxels.mean(axis=0)) * spacing)[:: len(voxels) // 300]

    def moved(parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        turns = Rotation.from_rotvec(parameters[:, 3:]).as_matrix()
        return places @ turns.swapaxes(1, 2) + parameters[:, None, :3]

    true = moved(poses.reshape(-1, 6), points) @ to_world.T
    found = found.repeat(len(true) // len(found), axis=0)
    apart = to_world @ (
        (voxels.mean(axis=0) - np.argwhere(mask).mean(axis=0)) * spacing
    )
    errors = moved(found, points @ to_world.T + apart) - apart - true
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=-1))))
