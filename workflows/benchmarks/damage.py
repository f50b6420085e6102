"""Scans to plant faults in, shared by the benchmarks of the data checks."""

from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy.special import hyp1f1

from dipy_antipodal import antipodal_gradient_table
from simulate import add_noise, mixed_brain

RINGS = [(4, 1000), (6, 2000), (8, 3000)]
"""The order and the b-value of each simulated ring scan."""
_GRID, _SNR = (30, 30, 20), 20


class Case(NamedTuple):
    """A scan with its FSL table."""

    name: str
    data: np.ndarray  # (nx, ny, nz, n)
    affine: np.ndarray
    bvals: np.ndarray  # (n,)
    bvecs: np.ndarray  # (n, 3)
    truth: np.ndarray | None = None  # the mean over all noise, if it is simulated

    @property
    def weighted(self) -> np.ndarray:
        """The volumes that are not b0s."""
        return np.flatnonzero(self.bvals > 50)

    def write(self, folder: Path) -> Path:
        """Write dwi.nii, dwi.bval and dwi.bvec, and return the first."""
        nib.save(nib.Nifti1Image(self.data, self.affine), folder / "dwi.nii")
        np.savetxt(folder / "dwi.bval", self.bvals[None])
        np.savetxt(folder / "dwi.bvec", self.bvecs.T)
        return folder / "dwi.nii"

    def dimmed(self, where: np.ndarray, factor: float) -> "Case":
        """Multiply the slices that `where` (nz, n) marks by `factor`."""
        return self._replace(data=self.data * np.where(where, factor, 1).astype("f4"))


def read_case(folder: Path) -> Case:
    """Read dwi.nii.gz, dwi.bval and dwi.bvec from a folder."""
    image = nib.load(folder / "dwi.nii.gz")
    bvals, bvecs = (np.loadtxt(folder / f"dwi.{end}") for end in ("bval", "bvec"))
    return Case(folder.name, image.get_fdata(dtype="f4"), image.affine, bvals, bvecs.T)


def ring_case(order: int, b: int) -> Case:
    """Simulate a ring scan of white matter, grey matter and CSF, mixed at random."""
    rng, gtab = np.random.default_rng(order), antipodal_gradient_table(order, b)
    signal = mixed_brain(rng, np.prod(_GRID)).signal(gtab.bvals, gtab.bvecs)
    signal, sigma = 1000 * rng.permutation(signal).reshape(*_GRID, -1), 1000 / _SNR
    data = add_noise(rng, signal, sigma).astype("f4")
    truth = sigma * np.sqrt(np.pi / 2) * hyp1f1(-0.5, 1, -0.5 * (signal / sigma) ** 2)
    name = f"rings, order {order}, b = {b}"
    return Case(name, data, np.diag([-2.0, 2, 2, 1]), gtab.bvals, gtab.bvecs, truth)


def in_every_slice(
    case: Case, volumes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Mark `count` of `volumes`, at random, in each slice, as a mask (nz, n)."""
    where = np.zeros(case.data.shape[2:], bool)
    for row in where:
        row[rng.choice(volumes, count, replace=False)] = True
    return where
