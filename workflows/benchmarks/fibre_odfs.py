"""Print the tables of docs/accuracy.md on fibre ODFs. It needs MRtrix3.

The data folder holds the real scans that the page describes. The reference is dwi2fod
msmt_csd of the volumes that the short scan lacks. All methods have the same responses,
from dwi2response dhollander.

Only white matter is scored. There the reference's density exceeds 0.6 times its 90th
percentile, and on one shell the size of degree 2 exceeds 0.35 times the density. For
the F score, a peak counts if it exceeds both 0.1 and a quarter of the voxel's highest,
and is right if it lies within 20 degrees of one of the reference.

The simulated bundles cross at 45 to 90 degrees, and the second holds 20 to 50% of the
fibre. There a peak counts from a tenth of the highest.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table

from dipy_antipodal import AntipodalFODModel, AntipodalWarning, antipodal_gradient_table
from fod_scoring import (
    Responses,
    correlation,
    dhollander,
    f_score,
    msmt_csd,
    second_fibres,
    white_matter,
)
from scoring import print_table
from short_scan_data import load
from short_scan_methods import cached, dwidenoise
from simulate import add_noise, crossing_volume

SCORED_VOXELS = 6000  # of a mask, since dwi2fod is slow
# dhollander's erosion, in passes. Slabs have nothing to spare.
EROSION = {
    "two_shell_brain": 0,
    "five_repeats": 1,
    "five_tilts": 1,
    "whole_brain": 3,
    "faint_brain": 0,
}
SIMULATED = {
    "28 at b = 2000, SNR 25": (antipodal_gradient_table(6, 2000, n_b0=2), 25),
    "15 + 28 at b = 1000 and 3000, SNR 25": (
        antipodal_gradient_table([4, 6], [1000, 3000], n_b0=2),
        25,
    ),
    "45 at b = 3000, SNR 15": (antipodal_gradient_table(8, 3000, n_b0=3), 15),
    "45 at b = 3000, SNR 40": (antipodal_gradient_table(8, 3000, n_b0=3), 40),
}


class RealScan(NamedTuple):
    """A scan, the voxels that are scored, and dhollander's responses."""

    data: np.ndarray
    gtab: GradientTable
    affine: np.ndarray
    mask: np.ndarray
    scored: np.ndarray
    responses: Responses

    @classmethod
    def read(cls, folder: Path, n_scored: int = SCORED_VOXELS) -> "RealScan":
        """Read a folder of the data."""
        data, mask = load(folder / "dwi.nii.gz"), load(folder / "mask.nii.gz") > 0
        gtab = gradient_table(str(folder / "dwi.bval"), bvecs=str(folder / "dwi.bvec"))
        chance = np.random.default_rng(0).random(mask.shape)
        scored = mask & (chance < n_scored / mask.sum())
        responses = cached(dhollander, data, gtab, mask, EROSION[folder.name])
        affine = nib.load(folder / "dwi.nii.gz").affine
        return cls(data, gtab, affine, mask, scored, responses)

    def part(self, volumes: list[int]) -> "RealScan":
        """Keep some of the volumes."""
        gtab = gradient_table(self.gtab.bvals[volumes], bvecs=self.gtab.bvecs[volumes])
        return self._replace(data=self.data[..., volumes], gtab=gtab)

    def theirs(self, denoised: bool = False) -> np.ndarray:
        """Deconvolve the scored voxels with MRtrix3."""
        data = cached(dwidenoise, self.data, self.mask) if denoised else self.data
        return cached(msmt_csd, data[self.scored], self.gtab, self.responses)

    def ours(self, masked: bool = True, **options: object) -> np.ndarray:
        """Fit the scan, and return the scored voxels as `theirs` does."""
        options = {"response": self.responses, "sh_basis": "tournier07"} | options
        image = nib.Nifti1Image(self.data, self.affine)
        model = AntipodalFODModel(self.gtab, **options)
        fit = model.fit(image, self.mask if masked else None)[self.scored]
        densities = [values for values in (fit.gm, fit.csf) if values is not None]
        return np.column_stack([fit.shm_coeff, *densities])

    def methods(self) -> dict[str, np.ndarray]:
        """Deconvolve the scan in each way that is compared."""
        return {
            "raw": self.theirs(),
            "dwidenoise": self.theirs(denoised=True),
            "joint": self.ours(smooth="joint"),
            "spatial": self.ours(smooth="joint", spatial=True),
        }


def subsets_of(folder: Path) -> dict[str, list[int]]:
    """Read which volumes make the short scan, and which the reference."""
    subsets = json.loads((folder / "subsets.json").read_text())
    if "short" in subsets:
        return subsets
    short = (subsets.get("15+28") or subsets["15"])["fit"]
    n_volumes = len(np.loadtxt(folder / "dwi.bval"))
    return {"short": short, "reference": sorted(set(range(n_volumes)) - set(short))}


def short_and_reference(
    scan: RealScan, folder: Path
) -> tuple[RealScan, np.ndarray, np.ndarray]:
    """Return the short scan, the ODFs of the other volumes, and white matter."""
    subsets = subsets_of(folder)
    reference = scan.part(subsets["reference"]).theirs()
    white = white_matter(reference, len(scan.responses))
    return scan.part(subsets["short"]), reference, white


def agreement(folder: Path) -> None:
    """Compare the solver with dwi2fod, and the learnt responses with dhollander's."""
    rows = []
    for name in EROSION:
        scan = RealScan.read(folder / name)
        theirs, ours = scan.theirs(), scan.ours()
        white = white_matter(theirs, len(scan.responses))
        densities = np.abs(ours - theirs)[:, [0, *range(45, ours.shape[1])]]
        row = [name, correlation(ours, theirs)[white].mean()]
        row.append(densities.mean(axis=0).max() * np.sqrt(4 * np.pi))
        for masked in (True, False):
            learnt = scan.ours(masked, response=None)[white]
            row.append(correlation(learnt, ours[white]).mean())
            row.append(learnt[:, 0].mean() / ours[white, 0].mean())
        rows.append(row)
    header = ["scan", "solver: correlation", "density error"]
    header += [
        "learnt in a mask: correlation",
        "scale",
        "without: correlation",
        "scale",
    ]
    print_table("Agreement with MRtrix3", header, rows)


def short_scans(folder: Path) -> None:
    """Score short scans against dwi2fod of the volumes that they lack."""
    correlations, scores = [], []
    for name in ("two_shell_brain", "five_repeats", "five_tilts"):
        scan = RealScan.read(folder / name)
        short, reference, white = short_and_reference(scan, folder / name)
        found = short.methods()
        if twice := subsets_of(folder / name).get("twice"):
            found["raw, twice as long"] = scan.part(twice).theirs()
        pairs = [(odf[white], reference[white]) for odf in found.values()]
        correlations.append([name, *(correlation(*pair).mean() for pair in pairs)])
        scores.append([name, *(f_score(*pair) for pair in pairs)])
    print_table("Angular correlation", ["scan", *found], correlations)
    print_table("F score of the peaks", ["scan", *found], scores)


def simulations(_: Path) -> None:
    """Count second fibres and false peaks, against a known truth."""
    shape, rng = (30, 20, 14), np.random.default_rng(1)
    tissue, mask = crossing_volume(rng, shape), np.ones(shape, bool)
    scored = (tissue.weights[:, 1] > 0) & (rng.random(mask.size) < 0.5)
    found, false = [], []
    for name, (gtab, snr) in SIMULATED.items():
        signal = tissue.signal(gtab.bvals, gtab.bvecs).reshape(*shape, -1)
        data = 100 * add_noise(rng, signal, 1 / snr).astype(np.float32)
        responses = cached(dhollander, data, gtab, mask, 0)
        scan = RealScan(data, gtab, np.eye(4), mask, scored.reshape(shape), responses)
        methods = scan.methods()
        axes = tissue.axes[scored]
        counts = [second_fibres(odf, axes, faint=True) for odf in methods.values()]
        found.append([name, *(share for share, _ in counts)])
        false.append([name, *(count for _, count in counts)])
    print_table("Share of second fibres found", ["scan", *methods], found)
    print_table("False peaks a voxel", ["scan", *methods], false)


def run_parts(description: str | None, *parts: Callable[[Path], None]) -> None:
    """Run the parts that the command line asks for, on its folder of scans."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds the scans")
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named))
    options = parser.parse_args()
    warnings.simplefilter("ignore", AntipodalWarning)
    for name in options.parts:
        named[name](options.data)


if __name__ == "__main__":
    run_parts(__doc__, agreement, short_scans, simulations)
