"""Measure motion correction: on real heads, against planted motion, and on FA and ODFs.

DATA is the folder that holds raw_heads/. docs/accuracy.md describes the scans.

On real heads, each weighted volume is predicted from the others. One error uses a
Gaussian process, as the alignment does, and so favours it. The other uses a free
regression, which absorbs much of a misalignment. The sharpness, which is the RMS
gradient of the mean weighted image, shows that the errors did not fall through blur.

The planted head is the smooth fit of dark_centre or toshiba. It drifts and jumps three
times, and eddy currents displace it by about 1 mm more.
"""

import argparse
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorModel
from scipy.ndimage import binary_erosion

from dipy_antipodal import (
    AntipodalFODModel,
    antipodal_gradient_table,
    brain_mask,
    correct_motion,
    read_gradients,
)
from fod_scoring import correlation
from moving_head import RealHead, left_over, plant_motion


def prediction_error(data: np.ndarray, gtab: GradientTable, mask: np.ndarray) -> float:
    """Return the RMS error of each weighted volume's prediction from the others.

    The weights are a Gaussian process's on the sphere, the best of a grid of those.
    """
    values = data[mask][:, ~gtab.b0s_mask].astype(float)
    moment = values.T @ values / len(values)
    directions = gtab.bvecs[~gtab.b0s_mask]
    errors = []
    for decay in (0.03, 0.1, 0.3):
        spectrum = [1e4, 0, 1, 0, decay, 0, decay**2]
        kernel = np.polynomial.legendre.legval(directions @ directions.T, spectrum)
        for noise in np.geomspace(0.01, 100, 17):
            precision = np.linalg.inv(kernel + noise * np.eye(len(kernel)))
            residual = precision / np.diag(precision)[:, None]
            errors.append(np.trace(residual @ moment @ residual.T) / len(kernel))
    return float(np.sqrt(min(errors)))


def regression_error(data: np.ndarray, gtab: GradientTable, mask: np.ndarray) -> float:
    """Do the same with free weights for each volume, which absorb much misalignment."""
    covariance = np.cov(data[mask][:, ~gtab.b0s_mask].T)
    return float(np.sqrt(np.mean(1 / np.diag(np.linalg.inv(covariance)))))


def sharpness(data: np.ndarray, gtab: GradientTable, mask: np.ndarray) -> float:
    """Return the RMS gradient of the mean weighted image."""
    slopes = np.array(np.gradient(data[..., ~gtab.b0s_mask].mean(axis=-1)))
    return float(np.sqrt(np.mean(slopes[:, mask] ** 2)))


def _read(folder: Path) -> tuple[nib.Nifti1Image, GradientTable]:
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    return nib.load(folder / "dwi.nii.gz"), gtab


def real_heads(folder: Path) -> None:
    """Print each head's displacement, and its figures after correction over before."""
    print("| head | mean, largest mm | error | with free weights | sharpness |")
    for head in sorted((folder / "raw_heads").iterdir()):
        image, gtab = _read(head)
        found = correct_motion(image, gtab)
        mask = brain_mask(image, gtab)
        ratios = [
            measure(found.data, found.gtab, mask)
            / measure(image.get_fdata(), gtab, mask)
            for measure in (prediction_error, regression_error, sharpness)
        ]
        sizes = f"{found.displacements.mean():.1f}, {found.displacements.max():.1f}"
        print("|", head.name, "|", sizes, *(f"| {ratio:.2f}" for ratio in ratios), "|")


def planted(folder: Path) -> None:
    """Print what is left of planted motion, as a range over two heads and two seeds."""
    heads = [RealHead(folder / "raw_heads" / n) for n in ("dark_centre", "toshiba")]
    print("| directions | b | b0s | mm | SNR | mm left | degrees | warned |")
    for order, b, n_b0, millimetres, snr, jump_at in [
        (6, 2000, 1, 3, 20, None),
        (6, 2000, 3, 3, 20, None),
        (8, 3000, 1, 3, 20, None),
        (8, 3000, 4, 3, 20, None),
        (6, 2000, 1, 3, 20, 1),
        (8, 3000, 1, 3, 20, 1),
        (6, 2000, 3, 8, 20, None),
        (6, 2000, 3, 20, 20, None),
        (8, 3000, 4, 3, 10, None),
        (8, 3000, 4, 3, 6, None),
    ]:
        gtab = antipodal_gradient_table(order, b, n_b0=n_b0)
        runs = [
            _plant(head, gtab, millimetres, snr, seed, jump_at)
            for head in heads
            for seed in (10, 11)
        ]
        b0s = f"{n_b0}, then a jump" if jump_at else n_b0
        left, degrees, warned = np.transpose(runs)
        print(
            f"| {len(gtab.bvals) - n_b0} | {b} | {b0s} | {millimetres} | {snr} | "
            f"{left.min():.2f} to {left.max():.2f} | {degrees.min():.2f} to "
            f"{degrees.max():.2f} | {warned.sum():.0f} of {len(runs)} |"
        )


def _plant(
    head: RealHead,
    gtab: GradientTable,
    millimetres: float,
    snr: float,
    seed: int,
    jump_at: int | None,
) -> tuple[float, float, bool]:
    sigma = head.b0_level / snr
    truth = plant_motion(
        head.signal,
        head.brain,
        head.spacing,
        gtab,
        millimetres,
        sigma,
        seed,
        jump_at=jump_at,
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = correct_motion(truth.data, gtab, voxel_size=head.spacing)
    affine = found.image.affine
    transforms = np.linalg.inv(affine) @ found.transforms @ affine
    cosines = np.sum(found.gtab.bvecs * truth.directions, axis=1)[~gtab.b0s_mask]
    degrees = np.sqrt(np.mean(np.degrees(np.arccos(np.minimum(cosines, 1))) ** 2))
    left = left_over(transforms, truth.transforms, head.brain, head.spacing)
    return left, degrees, any("out of view" not in str(one.message) for one in said)


def effects(folder: Path) -> None:
    """Print FA, and how well the ODFs of a scan's odd and even volumes agree."""
    print(
        "| head | | FA at the edge | FA of white matter | FA error | ODF correlation |"
    )

    for name in ("siemens_xa30", "philips_achieva"):
        image, gtab = _read(folder / "raw_heads" / name)
        found = correct_motion(image, gtab)
        mask = brain_mask(found.image, gtab)
        inner = binary_erosion(mask, iterations=2, border_value=1)[mask]
        response = AntipodalFODModel(found.gtab).fit(found.image, mask).response
        pairs = {
            "raw": (image.get_fdata(), gtab),
            "corrected": (found.data, found.gtab),
        }
        fas = {k: _fa(data[mask], table) for k, (data, table) in pairs.items()}
        white = inner & (fas["raw"] + fas["corrected"] > 0.8)
        for label, (data, table) in pairs.items():
            halves = [_half(data[mask][white], table, first) for first in (1, 2)]
            odfs = [AntipodalFODModel(t, response).fit(d).shm_coeff for d, t in halves]
            error = np.std(_fa(*halves[0]) - _fa(*halves[1]))
            print(
                f"| {name} | {label} | {fas[label][~inner].mean():.3f} | "
                f"{fas[label][white].mean():.3f} | {error:.3f} | "
                f"{correlation(*odfs).mean():.3f} |"
            )


def _fa(data: np.ndarray, gtab: GradientTable) -> np.ndarray:
    return TensorModel(gtab, fit_method="LS").fit(data).fa


def _half(data: np.ndarray, gtab: GradientTable, first: int) -> tuple:
    kept = np.r_[0, first : len(gtab.bvals) : 2]
    return data[:, kept], gradient_table(gtab.bvals[kept], bvecs=gtab.bvecs[kept])


def main() -> None:
    """Print the tables that are asked for."""
    tables = {table.__name__: table for table in (real_heads, planted, effects)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=tables, nargs="+", default=list(tables))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.only:
        tables[name](arguments.data)


if __name__ == "__main__":
    main()
