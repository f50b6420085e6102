"""Score the correction of susceptibility distortion, and time it beside PyHySCO.

DATA is the folder that holds raw_heads/ and opposed/. No score uses the images that the
field was found from, unless its row says so.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dti import TensorModel
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage.restoration import unwrap_phase

from dipy_antipodal import PreprocessedScan, preprocess, read_gradients
from dipy_antipodal.corrections.distortion.opposed import find_distortion
from dipy_antipodal.corrections.distortion.shift_solver import Pair
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.scan.grids import polynomial_terms
from scoring import print_table, rms
from speed import OURS

XA30_MM_PER_HZ = 3 * 0.0475693
XA30_ECHO_GAP = 0.00246


def difference(one: np.ndarray, other: np.ndarray, mask: np.ndarray) -> float:
    """Return the RMS difference of two images, each divided by its mean."""
    return rms(one[mask] / one[mask].mean() - other[mask] / other[mask].mean())


def prepared(stem: Path, **options: object) -> PreprocessedScan:
    """Correct a scan as the preset does."""
    gtab = read_gradients(f"{stem}.bval", f"{stem}.bvec")
    return preprocess(nib.load(f"{stem}.nii.gz"), gtab, **options)


def first_volume(path: Path) -> nib.Nifti1Image:
    """Return a run's b0 as an image of its own."""
    image = nib.load(path)
    return nib.Nifti1Image(image.dataobj[..., 0], image.affine)


def from_gradient_echo(folder: Path, scan: PreprocessedScan, mask: np.ndarray) -> float:
    """Return the distance from the measured field in mm, less the shims' difference."""
    phase = nib.load(folder / "fieldmap/phasediff.nii.gz")
    magnitude = nib.load(folder / "fieldmap/magnitude1.nii.gz").get_fdata()
    head = magnitude > 0.25 * np.quantile(magnitude, 0.98)
    radians = unwrap_phase(
        np.ma.array(phase.get_fdata() / 4096 * np.pi, mask=~head), rng=0
    )
    matrix = np.linalg.inv(phase.affine) @ scan.image.affine
    hertz, seen = (
        ndimage.affine_transform(values, matrix, 0, mask.shape, order=1)
        for values in (radians.filled(0) / (2 * np.pi * XA30_ECHO_GAP), head * 1.0)
    )
    inside = ndimage.binary_erosion(mask, iterations=2) & (seen > 0.99)
    errors = (scan.fieldmap.get_fdata() - hertz)[inside] * XA30_MM_PER_HZ
    terms = polynomial_terms(np.argwhere(inside).T / 40, 2).T
    return rms(errors - terms @ np.linalg.lstsq(terms, errors)[0])


def siemens(folder: Path) -> None:
    """Correct each run by itself, and compare the two."""
    stems = [folder / "dwi", folder / "reverse"]
    b0s = [first_volume(Path(f"{stem}.nii.gz")) for stem in stems]
    plain = [prepared(stem) for stem in stems]
    shared = plain[0].mask & plain[1].mask
    whole = prepared(stems[0], reverse=folder / "reverse.nii.gz")
    sources = {
        "none": None,
        "the other run's b0": [{"reverse": b0s[1]}, {"reverse": b0s[0]}],
        "both whole runs": [{"fieldmap": whole.fieldmap}] * 2,
        "phasediff": [{"fieldmap": folder / "fieldmap/phasediff.nii.gz"}] * 2,
    }
    rows = []
    for name, options in sources.items():
        runs = plain
        if options:
            runs = [prepared(s, **o) for s, o in zip(stems, options, strict=True)]
        means = [run.data[..., 1:].mean(axis=-1) for run in runs]
        mask = runs[0].mask
        fa = [TensorModel(r.gtab).fit(r.data[mask]).fa for r in runs]
        is_own = name in ("none", "phasediff")
        distance = "" if is_own else from_gradient_echo(folder, runs[0], shared)
        rows.append([name, difference(*means, mask), np.corrcoef(fa)[0, 1], distance])
    print_table("siemens_xa30", ["field from", "difference", "FA", "mm"], rows)


def unwarped(image: np.ndarray, shifts: np.ndarray, axis: int = 1) -> np.ndarray:
    """Correct one image, given its shifts in voxels."""
    return np.nan_to_num(resample(image, np.eye(4), Field(shifts, axis).shifts(1)))


def shifts_of(one: np.ndarray, other: np.ndarray, spacing: tuple) -> np.ndarray:
    """Return the first image's shifts along j."""
    pair = Pair(one[None], other[None], 1)
    return find_distortion(pair, 1, np.array(spacing, float)).shifts


def bright_part(image: np.ndarray) -> np.ndarray:
    """Return the head or the phantom."""
    smooth = ndimage.gaussian_filter(image, 2)
    return ndimage.binary_fill_holes(smooth > 0.25 * np.quantile(smooth, 0.98))


def lone_pairs(folder: Path) -> None:
    """Score the phantom and the head that were scanned only as b0s."""

    def load(name: str) -> np.ndarray:
        return nib.load(folder / f"{name}.nii.gz").get_fdata(dtype=np.float32)

    ap, pa, lr, rl = (load(f"phantom_four_ways/{n}") for n in ("ap", "pa", "lr", "rl"))
    shifts = shifts_of(ap, pa, (2.4, 2.4, 2.4))
    mask = bright_part(unwarped(ap, shifts))
    shifts = shifts * 0.0533986 / 0.0525111  # the readout times differ
    after = difference(unwarped(lr, shifts, 0), unwarped(rl, -shifts, 0), mask)
    rows = [["phantom_four_ways", difference(lr, rl, mask), after]]

    raw, corrected = [], []
    for name in ("first", "second"):
        ap, pa = load(f"ge_twice/{name}_ap"), load(f"ge_twice/{name}_pa")
        shifts = shifts_of(ap, pa, (1.72, 1.72, 3))
        raw.append(ap + pa)
        corrected.append(unwarped(ap, shifts) + unwarped(pa, -shifts))
    mask = bright_part(sum(corrected))
    rows.append(["ge_twice", difference(*raw, mask), difference(*corrected, mask)])
    print_table("Differences", ["scan", "before", "after"], rows)


def distorted(image: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each voxel's signal along j, in small parts. This uses none of our code."""
    fine = [
        ndimage.zoom(v, (1, 8, 1), order=3, grid_mode=True, mode="nearest")
        for v in (image, shifts)
    ]
    i, j, k = np.indices(fine[0].shape)
    places = np.clip((j + 0.5) / 8 + fine[1], 0, image.shape[1] - 1e-3).astype(int)
    moved = np.zeros(image.shape)
    np.add.at(moved, (i, places, k), fine[0] / 8)
    return moved


def blobs_in(brain: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return shifts in mm, like those that the sinuses and the ears cause."""
    voxels = np.moveaxis(np.indices(brain.shape), 0, -1)
    places = spacing * (voxels - np.argwhere(brain).mean(axis=0))
    blobs = [
        (18, [0, 50, -18], 14),
        (-9, [48, 5, -30], 11),
        (-9, [-48, 5, -30], 11),
        (2, [0, -30, 20], 35),
    ]
    return sum(
        size * np.exp(-np.sum((places - at) ** 2, axis=-1) / (2 * width**2))
        for size, at, width in blobs
    )


def planted(folder: Path) -> None:
    """Plant a field in a real head, which then moves by 2 mm."""
    scan = prepared(folder / "dwi", without=["motion"])
    true = blobs_in(scan.mask, np.full(3, 3))
    turn = Rotation.from_rotvec([1, 1, 1], degrees=True).as_matrix()
    middle = np.argwhere(scan.mask).mean(axis=0)
    offset = middle - turn @ middle + [0.4, 0, 0.33]
    rng = np.random.default_rng(0)
    rows = []
    for polarity, handedness in [(1, 1), (-1, 1), (1, -1), (-1, -1)]:
        one, other = (
            distorted(scan.data[..., 0], s * polarity * true / 3) for s in (1, -1)
        )
        other = ndimage.affine_transform(other, turn, offset, mode="nearest")
        noisy = [(v + rng.normal(0, 2.5, v.shape))[::handedness] for v in (one, other)]
        found = polarity * 3 * shifts_of(*noisy, (3, 3, 3))[::handedness]
        rows.append(
            [polarity, handedness, rms(true[scan.mask]), rms((found - true)[scan.mask])]
        )
    print_table("Planted", ["polarity", "handedness", "mm planted", "mm left"], rows)


def speed(folder: Path, peer: Path, n_rounds: int = 5) -> None:
    """Time whole processes in turn: without a reverse b0, with one, and PyHySCO."""
    with tempfile.TemporaryDirectory() as name:
        b0s = [f"{name}/{stem}.nii.gz" for stem in ("dwi", "reverse")]
        for path in b0s:
            nib.save(first_volume(folder / Path(path).name), path)
        ours = [OURS, folder / "dwi.nii.gz", "--correct_motion", "--mask", "auto"]
        ours += ["--out_dir", name, "--force"]
        theirs = [peer, *b0s, "2", "--output_dir", f"{name}/", "--correction", "jac"]

        def seconds(command: list) -> float:
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            return time.perf_counter() - start

        rows = []
        for _ in range(n_rounds):
            plain, both, other = map(
                seconds, [ours, [*ours, "--reverse", b0s[1]], theirs]
            )
            rows.append([plain, both - plain, other, (both - plain) / other])
    print_table("Seconds", ["without", "added", "PyHySCO", "ratio"], rows)


def main() -> None:
    """Print the scores, or with a peer the times."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--peer", type=Path, help="the pyhysco command, to time beside")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.peer:
        speed(options.data / "raw_heads/siemens_xa30", options.peer)
        return
    siemens(options.data / "raw_heads/siemens_xa30")
    lone_pairs(options.data / "opposed")
    planted(options.data / "raw_heads/dark_centre")


if __name__ == "__main__":
    main()
