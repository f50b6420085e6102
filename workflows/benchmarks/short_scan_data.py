"""Short scans cut from longer ones, and the score on the volumes that were left out."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from scipy.stats import rice

SCANS = ("two_shell_brain", "faint_brain", "bundle_phantom")


@dataclass(frozen=True)
class ShortScan:
    """The volumes to fit, and what a fit of them should predict."""

    name: str
    data: np.ndarray  # (x, y, z, n)
    gtab: GradientTable
    affine: np.ndarray
    mask: np.ndarray  # (x, y, z), the voxels to fit
    test_gtab: GradientTable  # m volumes on one shell
    expected: np.ndarray  # (x, y, z, m)
    scored: np.ndarray  # (x, y, z), the voxels that count
    noise_variance: float
    has_truth: bool  # whether `expected` is free of noise

    @property
    def shell(self) -> float:
        """The b-value that is scored."""
        return float(np.median(self.test_gtab.bvals))

    def error(self, predicted: np.ndarray, where: np.ndarray | None = None) -> float:
        """Return the mean square error of (x, y, z, m), in noise variances."""
        where = self.scored if where is None else where
        squares = np.mean((predicted[where] - self.expected[where]) ** 2, dtype=float)
        return float(squares / self.noise_variance - (not self.has_truth))


def rician_mean(amplitude: np.ndarray, sigma: float) -> np.ndarray:
    """Return the mean magnitude of `amplitude` under complex noise."""
    snr = np.linspace(0, 30, 601)  # scipy overflows further up, where a series holds
    table = np.interp(amplitude / sigma, snr, rice.mean(snr)) * sigma
    return np.where(amplitude < 30 * sigma, table, np.hypot(amplitude, sigma))


def load(path: Path) -> np.ndarray:
    """Read an image as float32."""
    return nib.load(path).get_fdata(dtype=np.float32)


def short_scans(folder: Path) -> Iterator[ShortScan]:
    """Yield each short scan that the folder's subsets.json defines."""
    data, mask = load(folder / "dwi.nii.gz"), load(folder / "mask.nii.gz") > 0
    affine = nib.load(folder / "dwi.nii.gz").affine
    bvals, bvecs = np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec").T
    has_truth = (folder / "truth.nii.gz").exists()
    for name, subset in json.loads((folder / "subsets.json").read_text()).items():
        fit, test, variance = subset["fit"], subset["test"], subset["noise_variance"]
        expected, scored = data[..., test], mask
        if has_truth:
            truth = load(folder / "truth.nii.gz")[..., test]
            expected = rician_mean(truth, np.sqrt(variance))
            scored = load(folder / "wm.nii.gz") > 0.5
        yield ShortScan(
            f"{folder.name} {name}",
            data[..., fit],
            gradient_table(bvals[fit], bvecs=bvecs[fit]),
            affine,
            mask,
            gradient_table(bvals[test], bvecs=bvecs[test]),
            expected,
            scored,
            variance,
            has_truth,
        )
