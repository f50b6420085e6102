"""Measure whether a preset's fibre ODFs gain from removing the noise floor.

DATA is the folder that holds raw_heads/ and raw_repeats/. Each fit is made as the
presets make it, without sigma and with the scan's noise map as sigma.

- Real repeats: each of five raw scans of one head is held against the mean ODF of the
  other four, which it never saw. They are aligned by their headers.
- Added noise: Rician noise is added to a real head, and the fit is held against that of
  the head as it was. A right removal would leave the densities as they were.
"""

import argparse
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from scipy.ndimage import affine_transform

from dipy_antipodal import AntipodalFODModel, preprocess, read_gradients
from dipy_antipodal.pipeline.preprocess import PreprocessedScan
from fod_scoring import correlation, f_score, white_matter
from scoring import print_table

PRESET = {"n_tissues": 3, "correct_bias": True, "smooth": "joint", "spatial": True}


def read(folder: Path) -> tuple[nib.Nifti1Image, GradientTable]:
    """Return a raw scan, and its table in the scanner's axes."""
    image = nib.load(folder / "dwi.nii.gz")
    names = folder / "dwi.bval", folder / "dwi.bvec"
    return image, read_gradients(*names, affine=image.affine, frame="world")


def both_fits(scan: PreprocessedScan) -> list[np.ndarray]:
    """Return the ODFs with the floor left in, and with it removed."""
    model = AntipodalFODModel(scan.gtab, sh_basis="tournier07", **PRESET)
    sigmas = (None, scan.noise)
    return [model.fit(scan.image, scan.mask, sigma=s).shm_coeff for s in sigmas]


def on_grid(odf: np.ndarray, affine: np.ndarray, like: nib.Nifti1Image) -> np.ndarray:
    """Resample coefficients in the scanner's axes to another image's voxels."""
    matrix = np.linalg.inv(affine) @ like.affine
    volumes = np.moveaxis(odf, 3, 0)
    moved = [affine_transform(v, matrix, 0, like.shape[:3], order=1) for v in volumes]
    return np.stack(moved, axis=-1)


def repeats(data: Path) -> None:
    """Print how well each repeat agrees with the others."""
    folders = [data / "raw_heads/dark_centre", *(data / "raw_repeats").glob("*/")]
    scans = [preprocess(*read(folder), frame="world") for folder in folders]
    fits = [
        [on_grid(odf, scan.image.affine, scans[0].image) for odf in both_fits(scan)]
        for scan in scans
    ]
    rows = []
    for name, odfs in zip(("left", "removed"), np.swapaxes(fits, 0, 1), strict=True):
        odfs = odfs[:, np.all(np.array(fits)[:, 0, ..., 0] > 0, axis=0)]
        odfs = odfs[:, white_matter(odfs.mean(axis=0), 3)]
        others = (odfs.sum(axis=0) - odfs) / (len(odfs) - 1)
        agreement = np.mean(list(map(correlation, odfs, others)))
        peaks = np.mean(list(map(f_score, odfs, others)))
        scatter = np.median(odfs[..., 0].std(axis=0, ddof=1) / odfs[..., 0].mean(0))
        rows.append([name, f"{agreement:.3f}", f"{peaks:.3f}", f"{scatter:.1%}"])
    print_table("Real repeats", ["floor", "correlation", "peaks", "density's CV"], rows)


def added_noise(data: Path) -> None:
    """Print how much the fit of each still head changes when its noise is doubled."""
    rows = []
    for name in ("dark_centre", "thick_slices", "toshiba"):
        image, gtab = read(data / "raw_heads" / name)
        options = {"frame": "world", "without": ["motion", "gain", "repair"]}
        sound = preprocess(image, gtab, **options)
        noise = np.random.default_rng(0).standard_normal((2, *image.shape))
        noise *= np.sqrt(3) * np.median(sound.noise[sound.mask])
        values = np.hypot(sound.data + noise[0], noise[1]).astype(np.float32)
        image = nib.Nifti1Image(values, image.affine)
        noisy = preprocess(image, gtab, mask=sound.mask, **options)
        pairs = zip(both_fits(sound), both_fits(noisy), strict=True)
        for floor, (before, after) in zip(("left", "removed"), pairs, strict=True):
            before, after = before[sound.mask], after[sound.mask]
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
    warnings.simplefilter("ignore")
    added_noise(data)
    repeats(data)


if __name__ == "__main__":
    main()
