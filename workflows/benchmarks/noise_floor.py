"""Measure whether a preset's fibre ODFs gain from removing the noise floor.

DATA is the folder that holds raw_heads/ and raw_repeats/. Each scan is fitted by the
preset, and again with its own noise map as --sigma.

- Real repeats: each of five raw scans of one head is held against the mean ODF of the
  other four, which it never saw. They are aligned by their headers.
- Added noise: Rician noise is added to a real head, and the fit is held against that of
  the head as it was. A right removal would leave the densities as they were.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import affine_transform

from dipy_antipodal.workflows.cli import fit_main
from fod_scoring import correlation, f_score, white_matter
from scoring import print_table

FLOORS = ("left", "removed")


def both_fits(scan: Path, folder: Path) -> np.ndarray:
    """Return the ODFs (2, x, y, z, 45), with the floor left in and with it removed."""
    common = [scan, "--preset", "tracking", "--mrtrix", "--log_level", "ERROR"]
    runs = [("--out_noise", "noise.nii"), ("--sigma", folder / "left/noise.nii")]
    odfs = []
    for floor, flags in zip(FLOORS, runs, strict=True):
        out = folder / floor
        assert not fit_main(list(map(str, [*common, *flags, "--out_dir", out])))
        odfs.append(nib.load(out / "fod.nii.gz").get_fdata(dtype=np.float32))
    return np.array(odfs)


def on_grid(odf: np.ndarray, affine: np.ndarray, like: nib.Nifti1Image) -> np.ndarray:
    """Resample coefficients in the scanner's axes to another image's voxels."""
    matrix = np.linalg.inv(affine) @ like.affine
    volumes = np.moveaxis(odf, 3, 0)
    moved = [affine_transform(v, matrix, 0, like.shape[:3], order=1) for v in volumes]
    return np.stack(moved, axis=-1)


def repeats(data: Path, folder: Path) -> None:
    """Print how well each repeat agrees with the others."""
    scans = [data / "raw_heads/dark_centre/dwi.nii.gz"]
    scans += sorted(data.glob("raw_repeats/*.nii.gz"))
    first = nib.load(scans[0])
    fits = []
    for scan in scans:
        odfs = both_fits(scan, folder / scan.name)
        fits.append([on_grid(odf, nib.load(scan).affine, first) for odf in odfs])
    in_all = np.all(np.array(fits)[:, 0, ..., 0] > 0, axis=0)
    rows = []
    for name, odfs in zip(FLOORS, np.swapaxes(fits, 0, 1), strict=True):
        odfs = odfs[:, in_all]
        odfs = odfs[:, white_matter(odfs.mean(axis=0), 3)]
        others = (odfs.sum(axis=0) - odfs) / (len(odfs) - 1)
        agreement = np.mean(list(map(correlation, odfs, others)))
        peaks = np.mean(list(map(f_score, odfs, others)))
        scatter = np.median(odfs[..., 0].std(axis=0, ddof=1) / odfs[..., 0].mean(0))
        rows.append([name, f"{agreement:.3f}", f"{peaks:.3f}", f"{scatter:.1%}"])
    print_table("Real repeats", ["floor", "correlation", "peaks", "density's CV"], rows)


def with_twice_the_noise(scan: Path, fitted: Path) -> Path:
    """Write a noisier copy of a scan, beside the results of the scan as it is."""
    image = nib.load(scan)
    brain = nib.load(fitted / "left/mask.nii.gz").get_fdata() > 0
    sigma = np.median(nib.load(fitted / "left/noise.nii").get_fdata()[brain])
    noise = np.random.default_rng(0).normal(0, np.sqrt(3) * sigma, (2, *image.shape))
    values = np.hypot(image.get_fdata() + noise[0], noise[1]).astype(np.float32)
    nib.save(nib.Nifti1Image(values, image.affine), fitted / "dwi.nii")
    for name in ("dwi.bval", "dwi.bvec", "dwi.json"):
        shutil.copy(scan.with_name(name), fitted)
    return fitted / "dwi.nii"


def added_noise(data: Path, folder: Path) -> None:
    """Print how much the fit of each head changes when its noise is doubled."""
    rows = []
    for scan in sorted(data.glob("raw_heads/*/dwi.nii.gz")):
        name = scan.parent.name
        sound = both_fits(scan, folder / name)
        copy = with_twice_the_noise(scan, folder / name)
        noisy = both_fits(copy, folder / name / "noisy")
        brain = (sound[0, ..., 0] > 0) & (noisy[0, ..., 0] > 0)
        for floor, before, after in zip(FLOORS, sound, noisy, strict=True):
            before, after = before[brain], after[brain]
            is_white = white_matter(before, 3)
            before, after = before[is_white], after[is_white]
            change = np.median(after[:, 0] / before[:, 0]) - 1
            agreement = correlation(after, before).mean()
            rows.append([name, floor, f"{agreement:.3f}", f"{change:+.1%}"])
    print_table("Twice the noise", ["head", "floor", "correlation", "density"], rows)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as folder:
        added_noise(data, Path(folder))
        repeats(data, Path(folder))


if __name__ == "__main__":
    main()
