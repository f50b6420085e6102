"""Simulate a small BIDS study of two groups, and an atlas for it.

Every head has its own shape and position. Each patient has the anisotropy of one of the
controls, except that the left arch has lost a tenth of it. So the groups truly differ
in nothing else. FOLDER gets study/, template.nii.gz, labels.nii.gz and names.txt.
"""

import argparse
import json
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from dipy_antipodal import antipodal_gradient_table
from simulate_head import (
    ACROSS_FIBRES,
    AFFINE,
    ALONG_FIBRES,
    FIBRE_B0,
    GRID,
    SIGMA,
    TO_WORLD,
    Head,
    head_at,
    save,
)

GTAB = antipodal_gradient_table(4, 1000, n_b0=3)
NAMES = ("bridge", "left sheet", "right sheet", "left arch", "right arch")
PLANTED = "left arch"
LOSS = 0.1
T1_GRID = (60, 70, 56)
T1_AFFINE = nib.affines.from_matvec(2.5 * np.eye(3), -1.25 * np.array(T1_GRID))


def points_of(grid: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Return where a grid's voxels lie, (n, 3)."""
    return nib.affines.apply_affine(affine, np.indices(grid).reshape(3, -1).T)


def t1_of(head: Head, scalp: float) -> np.ndarray:
    """Return a T1-weighted image on `T1_GRID`, whose scalp is so bright."""
    values = 1000 * head.bundles.sum(axis=0) + 600 * head.grey_matter + 200 * head.fluid
    return (values + scalp * head.scalp).reshape(T1_GRID).round().astype(np.int16)


def labels_of(head: Head, points: np.ndarray) -> np.ndarray:
    """Return the place in `NAMES`, from 1, of each point that lies in a bundle."""
    bundle = head.bundles.argmax(axis=0)
    numbers = np.where(bundle == 0, 1, 2 * bundle + (points[:, 0] > 0))
    return np.where(head.bundles.max(axis=0) > 0.6, numbers, 0).astype(np.uint8)


class Participant:
    """One head, which is the template's after a smooth warp."""

    def __init__(self, number: int, is_patient: bool) -> None:
        self._rng = rng = np.random.default_rng(number)
        self._turn = Rotation.from_rotvec(rng.normal(0, 3, 3), True).as_matrix()
        self._sizes = rng.uniform(1.0, 1.08, 3)
        self._shift = rng.normal(0, 1.5, 3)
        self._phases = rng.uniform(0, 2 * np.pi, 3)
        of_pair = np.random.default_rng((number + 1) // 2)
        self._loss = of_pair.normal(0.05, 0.015, (3, 2))  # by bundle and side
        self._is_patient = is_patient

    def in_template(self, points: np.ndarray) -> np.ndarray:
        """Return the template's point for each of the scanner's, (n, 3)."""
        bends = 2 * np.sin(points[:, [1, 2, 0]] / 25 + self._phases)
        return (points + self._shift) @ self._turn * self._sizes + bends

    def scan(self) -> np.ndarray:
        """Return the diffusion scan, (points, volumes)."""
        points = self.in_template(points_of(GRID, AFFINE))
        head = head_at(points)
        losses = self._loss[:, (points[:, 0] > 0).astype(int)]
        losses[2, points[:, 0] < 0] += LOSS * self._is_patient
        volumes = []
        for b, gradient in zip(GTAB.bvals, GTAB.bvecs @ TO_WORLD, strict=True):
            along = (head.directions @ (gradient @ self._turn)) ** 2
            along += losses * (1 / 3 - along)  # which keeps the mean diffusivity
            decays = np.exp(
                -b * (ACROSS_FIBRES + (ALONG_FIBRES - ACROSS_FIBRES) * along)
            )
            rest = head._replace(bundles=0 * head.bundles).signal(b, gradient)
            volumes.append(rest + FIBRE_B0 * np.sum(head.bundles * decays, axis=0))
        signal = np.column_stack(volumes)
        real, imaginary = self._rng.normal(0, SIGMA, (2, *signal.shape))
        return np.hypot(signal + real, imaginary).round()

    def t1(self) -> nib.Nifti1Image:
        """Return the T1, with its scalp."""
        head = head_at(self.in_template(points_of(T1_GRID, T1_AFFINE)))
        return nib.Nifti1Image(t1_of(head, scalp=1200), T1_AFFINE)

    def write(self, study: Path, name: str) -> None:
        """Add it to a study."""
        for folder in ("dwi", "anat"):
            (study / name / folder).mkdir(parents=True, exist_ok=True)
        stem = study / name / "dwi" / f"{name}_dwi"
        save(self.scan(), stem.with_suffix(".nii.gz"))
        np.savetxt(stem.with_suffix(".bval"), GTAB.bvals[None], "%g")
        np.savetxt(stem.with_suffix(".bvec"), GTAB.bvecs.T, "%.8f")
        nib.save(self.t1(), study / name / "anat" / f"{name}_T1w.nii.gz")


def write_atlas(folder: Path) -> None:
    """Write the template, its labels and their names."""
    points = points_of(T1_GRID, T1_AFFINE)
    head = head_at(points)
    labels = labels_of(head, points).reshape(T1_GRID)
    nib.save(nib.Nifti1Image(t1_of(head, 0), T1_AFFINE), folder / "template.nii.gz")
    nib.save(nib.Nifti1Image(labels, T1_AFFINE), folder / "labels.nii.gz")
    lines = [f"{number} {name}\n" for number, name in enumerate(NAMES, start=1)]
    (folder / "names.txt").write_text("".join(lines))


def write_study(study: Path, count: int) -> None:
    """Write so many participants. Every second one is a patient."""
    rows = ["participant_id\tgroup\n"]
    for number in range(1, count + 1):
        is_patient = number % 2 == 0
        Participant(number, is_patient).write(study, f"sub-{number:02}")
        rows.append(f"sub-{number:02}\t{'patient' if is_patient else 'control'}\n")
    (study / "participants.tsv").write_text("".join(rows))
    description = {"Name": "SIMULATED heads", "BIDSVersion": "1.10.0"}
    (study / "dataset_description.json").write_text(json.dumps(description))


def main() -> None:
    """Write it all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--participants", type=int, default=8)
    options = parser.parse_args()
    write_study(options.folder / "study", options.participants)
    write_atlas(options.folder)
    print(f"Wrote a simulated study of {options.participants} participants.")


if __name__ == "__main__":
    main()
