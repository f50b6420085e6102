"""Scan a real head again, on any table, while it moves. The truth is then known."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from scipy.ndimage import affine_transform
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
