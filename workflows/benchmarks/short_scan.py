"""Score fits of short scans on the directions that they never saw.

The data folder holds two_shell_brain and faint_brain, which docs/accuracy.md describes,
and bundle_phantom, a simulation by Phantomas (Caruyer et al.) that has no texture. The
rivals need MRtrix3 and scikit-learn, and have the settings of DIPY's tutorials.

The variance of the test volumes' noise is taken off each mean square error. On the
faint brain that variance is somewhat too large, which flatters every method but DIPY's
default. To test for blur, 150 voxels are moved to random places, and 24 patches of
3 x 3 voxels are replaced by simulated lesions.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion

from dipy_antipodal import AntipodalWarning
from scoring import print_table
from short_scan_data import SCANS, ShortScan, rician_mean, short_scans
from short_scan_methods import OURS, RIVALS, Method, dipy_default
from simulate import add_noise, crossings

MOVED_VOXELS = 150
LESIONS = 24
# The b0 signal over the scan's median, and the axial and radial diffusivities.
LESION_KINDS = {
    "restricted lesion": (1.3, (0.7e-3, 0.25e-3)),
    "oedema": (1.8, (1.9e-3, 1.0e-3)),
}


def error_ratio(
    scan: ShortScan, ours: np.ndarray | None, theirs: np.ndarray
) -> float | str:
    """Divide two RMS errors, over the voxels that both predictions have."""
    if ours is None:
        return ""
    where = scan.scored & np.isfinite(ours).all(axis=-1)
    return (scan.error(ours, where) / scan.error(theirs, where)) ** 0.5


def accuracy(scans: list[ShortScan], methods: dict[str, Method]) -> None:
    """Print each method's RMS error over that of DIPY's default."""
    rows = []
    for scan in scans:
        theirs = dipy_default(scan)
        ratios = [
            error_ratio(scan, method(scan), theirs) for method in methods.values()
        ]
        rows.append([scan.name, scan.error(theirs), *ratios])
    header = ["scan", "DIPY's error / noise variance", *methods]
    print_table("RMS error over that of DIPY's default", header, rows)


def with_moved_voxels(scan: ShortScan) -> tuple[ShortScan, np.ndarray, np.ndarray]:
    """Overwrite some voxels by others. Return the scan, their homes and new places."""
    rng = np.random.default_rng(0)
    chosen = rng.permutation(np.argwhere(scan.scored))[: 2 * MOVED_VOXELS]
    source, target = (tuple(half.T) for half in np.split(chosen, 2))
    data, expected = scan.data.copy(), scan.expected.copy()
    data[target], expected[target] = data[source], expected[source]
    home, away = np.zeros((2, *scan.mask.shape), bool)
    home[source] = away[target] = True
    return replace(scan, data=data, expected=expected), home, away


def with_lesions(scan: ShortScan, kind: str) -> tuple[ShortScan, np.ndarray]:
    """Put patches of 3 x 3 simulated voxels in the scan, and say where they are."""
    rng = np.random.default_rng(0)
    brightness, diffusivities = LESION_KINDS[kind]
    b0 = brightness * np.median(scan.data[scan.mask][:, scan.gtab.b0s_mask])
    sigma = np.sqrt(scan.noise_variance)
    data, expected = scan.data.copy(), np.zeros_like(scan.expected)
    where = np.zeros_like(scan.mask)
    inside = np.argwhere(binary_erosion(scan.mask, np.ones((5, 5, 1))))
    for x, y, z in rng.permutation(inside)[:LESIONS]:
        patch = np.s_[x - 1 : x + 2, y - 1 : y + 2, z]
        tissue = crossings(rng, 1, diffusivities=diffusivities)
        fitted, tested = (
            b0 * tissue.signal(gtab.bvals, gtab.bvecs)
            for gtab in (scan.gtab, scan.test_gtab)
        )
        data[patch] = add_noise(rng, np.tile(fitted, (3, 3, 1)), sigma)
        expected[patch], where[patch] = rician_mean(tested, sigma), True
    return replace(scan, data=data, expected=expected, has_truth=True), where


def blur(scan: ShortScan, methods: dict[str, Method]) -> None:
    """Print the error in voxels that are unlike their neighbours."""
    moved, home, away = with_moved_voxels(scan)
    cases = {"at home": (scan, home), "moved": (moved, away)}
    cases |= {kind: with_lesions(scan, kind) for kind in LESION_KINDS}
    rows = [
        [name, *(case.error(method(case), where) for case, where in cases.values())]
        for name, method in ({"DIPY": dipy_default} | methods).items()
    ]
    title = f"Mean square error in noise variances, {scan.name}"
    print_table(title, ["method", *cases], rows)


def main() -> None:
    """Print the tables of docs/accuracy.md that come from real scans."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the scans")
    parser.add_argument("--no_rivals", action="store_true", help="score only our fits")
    args = parser.parse_args()
    warnings.simplefilter("ignore", PendingDeprecationWarning)
    warnings.simplefilter("ignore", AntipodalWarning)  # of auto's lower order
    scans = [scan for name in SCANS for scan in short_scans(args.data / name)]
    accuracy(scans, OURS if args.no_rivals else RIVALS | OURS)
    for scan in scans:
        if scan.name in ("two_shell_brain 28", "faint_brain 15"):
            blur(scan, OURS)


if __name__ == "__main__":
    main()
