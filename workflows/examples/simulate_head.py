"""Simulate the scan of a head on any gradient table, for the tutorials.

It writes dwi.nii.gz with its .bval and .bvec files, and two images of the truth:
true_signal.nii.gz is the scan of the still head without noise or shading, and
true_fibres.nii.gz has the fibres' direction wherever one bundle fills a voxel.
"""

import argparse
import json
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

GRID = (38, 46, 34)
VOXEL = 4  # mm
BRAIN_RADII = np.array([58, 72, 50])  # mm
# The first axis runs to the left, so FSL's bvec axes are the image's own.
TO_WORLD = np.diag([-1.0, 1, 1])
AFFINE = nib.affines.from_matvec(VOXEL * TO_WORLD, -VOXEL * TO_WORLD @ GRID / 2)

# The signal at b = 0, and the diffusivity in mm^2/s.
GREY_MATTER = (1200, 0.8e-3)
FLUID = (2400, 3e-3)
SCALP = (700, 1.5e-3)
FIBRE_B0 = 1000
ALONG_FIBRES = 1.7e-3
ACROSS_FIBRES = 0.3e-3
SIGMA = FIBRE_B0 / 30
READOUT = 0.05  # seconds


class Head(NamedTuple):
    """What lies at some points. Each share runs from 0 to 1."""

    grey_matter: np.ndarray  # (points,)
    fluid: np.ndarray  # (points,)
    scalp: np.ndarray  # (points,)
    bundles: np.ndarray  # (3, points)
    directions: np.ndarray  # (3, points, 3)

    def signal(self, b: float, gradient: np.ndarray) -> np.ndarray:
        """Return the signal (points,) for a unit gradient in the head's own axes."""
        along = (self.directions @ gradient) ** 2
        diffusivity = ACROSS_FIBRES + (ALONG_FIBRES - ACROSS_FIBRES) * along
        signal = FIBRE_B0 * np.sum(self.bundles * np.exp(-b * diffusivity), axis=0)
        for share, (b0, diffusivity) in (
            (self.grey_matter, GREY_MATTER),
            (self.fluid, FLUID),
            (self.scalp, SCALP),
        ):
            signal += share * b0 * np.exp(-b * diffusivity)
        return signal


def within(depth: np.ndarray) -> np.ndarray:
    """Return 1 at a positive `depth` in mm and 0 outside, blurred over a voxel."""
    return (1 + np.tanh(depth / (VOXEL / 2))) / 2


def bundles_at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the three bundles' extents (3, points) and directions (3, points, 3)."""
    x, y, z = points.T
    zero = np.zeros_like(x)
    # A shallow U joins the two sides, as the corpus callosum does.
    across = within(7 - abs(z - 12 - 0.008 * x**2)) * within(34 - abs(y))
    # On each side a sheet rises through it, as the corticospinal tract does.
    rising = within(7 - abs(abs(x) - 23 - 0.15 * z)) * within(16 - abs(y))
    # Further out an arch runs from front to back, as the arcuate fasciculus does.
    arch = within(7 - abs(abs(x) - 39)) * within(9 - abs(z - 2 + 0.012 * y**2))
    directions = np.array(
        [
            np.column_stack([zero + 1, zero, 0.016 * x]),
            np.column_stack([0.15 * np.sign(x), zero, zero + 1]),
            np.column_stack([zero, zero + 1, -0.024 * y]),
        ]
    )
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    return np.array([across, rising, arch]), directions


def head_at(points: np.ndarray) -> Head:
    """Return the anatomy at points (n, 3), in mm from the middle of the brain."""
    x, y, z = points.T
    depth = BRAIN_RADII.mean() * (1 - np.linalg.norm(points / BRAIN_RADII, axis=1))
    brain = within(depth)
    folds = np.sin(x / 5 + 1) * np.sin(y / 6) * np.sin(z / 5 + 2)
    from_ventricle = np.column_stack([abs(x) - 8, y, z + 5]) / [6, 28, 8]
    ventricles = within(8 * (1 - np.linalg.norm(from_ventricle, axis=1)))
    fluid = brain * np.maximum(ventricles, within(1 + 5 * folds - depth))
    bundles, directions = bundles_at(points)
    bundles *= (brain - fluid) * within(depth - 5) / np.maximum(bundles.sum(axis=0), 1)
    grey_matter = brain - fluid - bundles.sum(axis=0)
    scalp = within(2.5 - abs(depth + 11))
    return Head(grey_matter, fluid, scalp, bundles, directions)


def pose(time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the head's rotation (3, 3) and shift (3,) at a `time` from 0 to 1.

    It drifts all the while, and nods sharply in the middle of the scan.
    """
    degrees = time * np.array([1.0, -2.0, 4.0])
    shift = time * np.array([2.5, -1.0, 1.5])
    if time > 0.5:
        degrees += [5, 0, 0]
        shift += [0, 2, 2]
    return Rotation.from_rotvec(degrees, degrees=True).as_matrix(), shift


def field_at(points: np.ndarray) -> np.ndarray:
    """Return the field in Hz that air in the sinuses and the ears causes, (points,)."""
    sideways = np.column_stack([abs(points[:, 0]), points[:, 1:]])
    sinus = np.exp(-np.sum(((points - [0, 50, -22]) / 26) ** 2, axis=1))
    ears = np.exp(-np.sum(((sideways - [48, -5, -25]) / 22) ** 2, axis=1))
    return 70 * sinus - 35 * ears


def distorted(
    signal_at: Callable[[np.ndarray], np.ndarray], points: np.ndarray, polarity: int
) -> np.ndarray:
    """Return a signal (points,) as the field displaces it along y, one way or other."""
    step = np.array([0, polarity * READOUT * VOXEL, 0])  # mm for each Hz
    sources = points
    for _ in range(12):  # find where the signal at each point came from
        sources = points - field_at(sources)[:, None] * step
    slope = field_at(sources + step / 2) - field_at(sources - step / 2)
    return signal_at(sources) / (1 + slope)


def moving_volume(
    points: np.ndarray, b: float, gradient: np.ndarray, time: float
) -> np.ndarray:
    """Return the signal (points,) of the moving head, distorted by eddy currents."""
    # Eddy currents shear, stretch and shift the image along the phase encoding, y.
    strength = np.sqrt(b / 3000) * gradient
    undistorted = points.copy()
    undistorted[:, 1] -= 0.015 * points @ strength + 0.7 * strength[1]
    stretch = 1 - 0.015 * strength[1]
    rotation, shift = pose(time)
    head = head_at((undistorted - shift) @ rotation)
    return stretch * head.signal(b, gradient @ rotation)


def save(values: np.ndarray, path: Path) -> None:
    """Write (points, volumes) as an image that says it is simulated."""
    image = nib.Nifti1Image(values.reshape(*GRID, -1).astype(np.float32), AFFINE)
    image.header["descrip"] = "SIMULATED head, not a real scan"
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)


def main() -> None:
    """Scan the head."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bval", type=Path)
    parser.add_argument("bvec", type=Path)
    parser.add_argument("folder", type=Path, help="where the scan goes")
    parser.add_argument(
        "--moving", action="store_true", help="add head motion and eddy currents"
    )
    parser.add_argument(
        "--shaded", action="store_true", help="make one side brighter, as a coil does"
    )
    parser.add_argument(
        "--distorted",
        action="store_true",
        help="add susceptibility distortion, and write an opposed b0 to reverse.nii.gz",
    )
    options = parser.parse_args()
    bvals = np.loadtxt(options.bval)
    gradients = np.loadtxt(options.bvec).T @ TO_WORLD
    points = nib.affines.apply_affine(AFFINE, np.indices(GRID).reshape(3, -1).T)

    still = head_at(points)
    truth = np.column_stack(list(map(still.signal, bvals, gradients)))

    def signal_at(places: np.ndarray, volume: int) -> np.ndarray:
        b, gradient = bvals[volume], gradients[volume]
        if options.moving:
            signal = moving_volume(places, b, gradient, volume / (len(bvals) - 1))
        else:
            signal = head_at(places).signal(b, gradient)
        return signal * np.exp(options.shaded * places @ [0.005, -0.002, 0])

    def scanned(volumes: range, polarity: int, seed: int) -> np.ndarray:
        signals = [partial(signal_at, volume=volume) for volume in volumes]
        if options.distorted:
            signal = np.column_stack([distorted(s, points, polarity) for s in signals])
        else:
            signal = np.column_stack([s(points) for s in signals])
        real, imaginary = np.random.default_rng(seed).normal(
            0, SIGMA, (2, *signal.shape)
        )
        return np.hypot(signal + real, imaginary).round()

    folder = options.folder
    folder.mkdir(parents=True, exist_ok=True)
    if options.distorted:
        save(scanned(range(1), 1, seed=1), folder / "reverse.nii.gz")
        save(field_at(points), folder / "true_field.nii.gz")
        for name, direction in (("dwi", "j-"), ("reverse", "j")):
            keys = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT}
            (folder / f"{name}.json").write_text(json.dumps(keys))
    measured = scanned(range(len(bvals)), -1, seed=0)
    save(measured, folder / "dwi.nii.gz")
    shutil.copy(options.bval, folder / "dwi.bval")
    shutil.copy(options.bvec, folder / "dwi.bvec")
    save(truth.round(1), folder / "true_signal.nii.gz")
    is_alone = still.bundles[..., None] > 0.9
    save(np.sum(still.directions * is_alone, axis=0), folder / "true_fibres.nii.gz")
    print(f"Wrote a simulated scan of {len(bvals)} volumes to {folder}/dwi.nii.gz.")


if __name__ == "__main__":
    main()
