"""Print what each estimator buys a study: signal, fibre ODFs, FA, MD and kurtosis.

The data folder holds the real scans that docs/accuracy.md describes. It needs MRtrix3.

About 3,000 voxels of each scan are scored, away from the brain's edge. The reference is
the same quantity from the volumes that the short scan lacks. The later runs of
five_repeats and five_tilts were resampled, which lowers the reference's FA and RISH.
White matter is the 30% of the voxels in which the reference has the highest FA.

DIPY's best weight is found by leave-one-out cross-validation. For the survival, a
difference of 10% is planted in part of the scan: in anisotropy for FA and RISH, and in
diffusivity for the other measures.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import real_sh_descoteaux
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion

from dipy_antipodal import AntipodalFODModel, OptimalAntipodalSHModel
from fibre_odfs import EROSION, RealScan, subsets_of
from fod_scoring import correlation
from scoring import print_table
from short_scan_methods import cached, dwidenoise

WEIGHTS = (0.0005, 0.001, 0.002, 0.004, 0.006, 0.01, 0.02, 0.05, 0.1, 0.2)
SCORED_VOXELS = 3000
PLANTED = 0.1
# By title, quantity, scan and method.
Tables = dict[str, dict[str, dict[str, dict[str, float]]]]
Predictor = Callable[[GradientTable], np.ndarray]  # gives (scored voxels, volumes)


def shells_of(gtab: GradientTable) -> dict[float, np.ndarray]:
    """Return each shell's volumes."""
    rounded = np.round(gtab.bvals, -2)
    return {b: np.flatnonzero(rounded == b) for b in np.unique(rounded) if b > 50}


def harmonics(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return DIPY's basis (n, 45) and the Laplace-Beltrami penalty (45, 45)."""
    x, y, z = directions.T
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    basis, _, degree = real_sh_descoteaux(8, theta, phi)
    return basis, np.diag((degree * (degree + 1.0)) ** 2)


def best_weight(signal: np.ndarray, directions: np.ndarray) -> float:
    """Choose DIPY's weight for (voxels, n) by leaving out one direction at a time."""
    basis, penalty = harmonics(directions)

    def error(weight: float) -> float:
        hat = basis @ np.linalg.solve(basis.T @ basis + weight * penalty, basis.T)
        return float(np.mean(((signal - signal @ hat) / (1 - np.diag(hat))) ** 2))

    return min(WEIGHTS, key=error)


def linear(scan: RealScan, weight: float | None) -> Predictor:
    """Fit each shell as ``sf_to_sh`` does, by default with its best weight."""
    data, coeffs = scan.data[scan.scored], {}
    for b, volumes in shells_of(scan.gtab).items():
        directions = scan.gtab.bvecs[volumes]
        own = weight or best_weight(data[:, volumes], directions)
        basis, penalty = harmonics(directions)
        solve = np.linalg.solve(basis.T @ basis + own * penalty, basis.T)
        coeffs[b] = data[:, volumes] @ solve.T

    def predict(gtab: GradientTable) -> np.ndarray:
        b0 = data[:, scan.gtab.b0s_mask].mean(axis=1, keepdims=True)
        signal = np.tile(b0, len(gtab.bvals))
        for b, volumes in shells_of(gtab).items():
            signal[:, volumes] = coeffs[b] @ harmonics(gtab.bvecs[volumes])[0].T
        return signal

    return predict


def deconvolved(scan: RealScan, signal: np.ndarray) -> np.ndarray:
    """Return the fibre ODFs of measurements (voxels, n), as dwi2fod would."""
    model = AntipodalFODModel(scan.gtab, scan.responses, sh_basis="tournier07")
    return model.fit(signal).shm_coeff


def methods(scan: RealScan) -> Iterator[tuple[str, Predictor, np.ndarray, np.ndarray]]:
    """Yield each method's name, predictor, signal at the scan's own table, and ODFs."""
    denoised = scan._replace(data=cached(dwidenoise, scan.data, scan.mask))
    for name, source in (("raw", scan), ("dwidenoise", denoised)):
        signal = source.data[scan.scored]
        # To predict other directions, even these need a fit.
        predict = linear(source, 0.006 if source is scan else None)
        yield name, predict, signal, deconvolved(scan, signal)

    image, top = nib.Nifti1Image(scan.data, scan.affine), max(shells_of(scan.gtab))
    model = partial(OptimalAntipodalSHModel, scan.gtab)
    own = [
        model(shell=b, smooth="auto").fit(image, scan.mask)[scan.scored]
        for b in shells_of(scan.gtab)
    ]

    def auto(gtab: GradientTable) -> np.ndarray:
        return np.nanmean([fit.predict(gtab) for fit in own], axis=0)

    for name, predict in (("DIPY, best weight", linear(scan, None)), ("auto", auto)):
        signal = predict(scan.gtab)
        yield name, predict, signal, deconvolved(scan, signal)

    spatial = model(shell=top, smooth="joint", spatial=True).fit(image, scan.mask)
    joint = model(shell=top, smooth=spatial.prior).fit(scan.data[scan.scored])
    for name, fit in (("joint", joint), ("spatial", spatial[scan.scored])):
        odf = AntipodalFODModel(
            scan.gtab,
            scan.responses,
            sh_basis="tournier07",
            smooth=spatial.prior,
            spatial=name == "spatial",
        )
        if name == "spatial":
            found = odf.fit(image, scan.mask)[scan.scored]
        else:
            found = odf.fit(scan.data[scan.scored])
        yield name, fit.predict, fit.predict(scan.gtab), found.shm_coeff


def measures(gtab: GradientTable, signal: np.ndarray, odf: np.ndarray) -> dict:
    """Return each quantity (voxels,). Kurtosis needs two shells."""
    signal, shells = np.maximum(signal, 1e-3), shells_of(gtab)
    tensor = TensorModel(gtab).fit(signal)
    top = shells[max(shells)]
    basis = harmonics(gtab.bvecs[top])[0][:, :6]
    found = {
        "RISH": np.sum((signal[:, top] @ np.linalg.pinv(basis)[1:].T) ** 2, axis=1),
        "fibre density": odf[:, 0] * np.sqrt(4 * np.pi),
        "FA": tensor.fa,
        "MD": tensor.md * 1000,
    }
    if len(shells) > 1:
        found["kurtosis"] = DiffusionKurtosisModel(gtab).fit(signal).mkt(0, 3)
    return found


def with_noise(scan: RealScan) -> RealScan:
    """Add Gaussian noise as strong as the scan's own, which halves the SNR squared."""
    volumes = max(shells_of(scan.gtab).values(), key=len)
    basis = harmonics(scan.gtab.bvecs[volumes])[0][:, :6]
    signal = scan.data[scan.mask][:, volumes]
    left = signal - signal @ (basis @ np.linalg.pinv(basis))
    sigma = np.sqrt(np.median(np.sum(left**2, axis=1)) / (len(volumes) - 6))
    noise = np.random.default_rng(0).normal(0, sigma, scan.data.shape)
    data = np.abs(scan.data + noise) * scan.mask[..., None]
    return scan._replace(data=data.astype(np.float32))


def with_planted(scan: RealScan) -> tuple[RealScan, np.ndarray, np.ndarray]:
    """Take a tenth off the anisotropy in one quarter, and the diffusion in another.

    Both are planted by way of a smooth fit, so the noise stays as it is. Also returns
    which of the scored voxels lie in each quarter.
    """
    x, y = (at > np.median(at[scan.mask]) for at in np.indices(scan.mask.shape)[:2])
    rounder, slower = x & y, ~x & ~y
    smooth = linear(scan._replace(scored=scan.mask), 0.001)(scan.gtab)
    change, b0 = np.zeros_like(smooth), smooth[:, [np.argmax(scan.gtab.b0s_mask)]]
    for volumes in shells_of(scan.gtab).values():
        shell = smooth[:, volumes]
        mean = shell.mean(axis=1, keepdims=True)
        rise = np.clip(mean / np.maximum(b0, 1), 0.02, 1) ** -PLANTED - 1
        change[:, volumes] = slower[scan.mask, None] * rise * shell
        change[:, volumes] -= rounder[scan.mask, None] * PLANTED * (shell - mean)
    data = scan.data.copy()
    data[scan.mask] += change
    return scan._replace(data=data), rounder[scan.scored], slower[scan.scored]


def split(scan: RealScan, folder: Path) -> tuple[RealScan, RealScan]:
    """Return the short scan and its reference. A scan with no subsets loses a third."""
    if (folder / "subsets.json").exists():
        subsets = subsets_of(folder)
        short, reference = subsets["short"], subsets["reference"]
    else:
        reference = list(range(3, len(scan.gtab.bvals), 3))
        short = sorted(set(range(len(scan.gtab.bvals))) - set(reference))
    if not scan.gtab.b0s_mask[reference].any():
        reference = [int(np.argmax(scan.gtab.b0s_mask)), *reference]
    return scan.part(short), scan.part(reference)


def study(folder: Path) -> Iterator[tuple[str, str, str, float]]:
    """Yield a table's title, a quantity, a method and its figure."""
    scan = RealScan.read(folder)
    flat = scan.mask.shape[2] < 4
    inner = binary_erosion(
        scan.mask, np.ones((3, 3, 1 if flat else 3)), 1 + (min(scan.mask.shape) > 9)
    )
    chance = np.random.default_rng(0).random(inner.shape)
    scan = scan._replace(scored=inner & (chance < SCORED_VOXELS / inner.sum()))
    short, reference = split(scan, folder)
    measured, weighted = reference.data[scan.scored], ~reference.gtab.b0s_mask
    has_tensor = weighted.sum() >= 12
    odf = deconvolved(reference, measured)
    expected = measures(reference.gtab, measured, odf)
    # White matter is chosen by the reference, whose noise the short scan lacks.
    white = expected["FA"] > np.quantile(expected["FA"], 0.7)
    planted, rounder, slower = with_planted(short)

    changes = {}
    runs = zip(*map(methods, (short, with_noise(short), planted)), strict=True)
    for (name, predict, signal, own_odf), *others in runs:
        error = (predict(reference.gtab) - measured)[:, weighted]
        yield (
            "Error",
            "signal",
            name,
            np.sqrt(np.mean(error**2)) / measured[:, weighted].mean(),
        )
        if not has_tensor:
            continue
        yield "Error", "fibre ODF", name, 1 - correlation(own_odf, odf)[white].mean()
        found = measures(short.gtab, signal, own_odf)
        noisy, changed = (measures(short.gtab, *other[2:]) for other in others)
        for key, values in found.items():
            difference = (values - expected[key])[white]
            if key not in ("RISH", "fibre density"):
                yield "Error", key, name, np.sqrt(np.mean(difference**2))
            yield (
                "Bias, %",
                key,
                name,
                100 * difference.mean() / expected[key][white].mean(),
            )
            drift = noisy[key][white].mean() / values[white].mean() - 1
            yield "Drift, %", key, name, 100 * drift
            where = white & (rounder if key in ("FA", "RISH") else slower)
            changes[key, name] = (changed[key] - values)[where].mean()
            yield "Survival", key, name, changes[key, name] / changes[key, "raw"]


def draw(tables: Tables, path: Path) -> None:
    """Plot each table's quantities, without the faint brain, which is off the scale."""
    quantities = ["FA", "MD", "kurtosis", "RISH", "fibre density"]
    figure = Figure((12, 8), layout="constrained")
    panels = figure.subplots(len(tables), len(quantities), sharey=True)
    for row, (title, table) in zip(panels, tables.items(), strict=True):
        for panel, quantity in zip(row, quantities, strict=True):
            for i, scan in enumerate(("two_shell_brain", "five_repeats", "five_tilts")):
                if found := table.get(quantity, {}).get(scan):
                    panel.plot(
                        list(found.values()),
                        list(found),
                        "osD"[i],
                        c=f"C{i}",
                        label=scan,
                    )
            if quantity in table:
                panel.axvline(title == "Survival", c="grey", lw=0.8)
                panel.set_title(f"{quantity}: {title.lower()}", size=10)
                panel.grid(axis="y", alpha=0.3)
            else:
                panel.set_axis_off()
    panels[0, 0].invert_yaxis()
    panels[0, -1].legend(*panels[0, 0].get_legend_handles_labels(), loc="center")
    figure.savefig(path, dpi=80)


def main() -> None:
    """Print each table, with a row for each quantity and scan."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the scans")
    parser.add_argument("--scans", nargs="+", choices=EROSION, default=list(EROSION))
    parser.add_argument("--figure", type=Path, help="such as docs/images/study.png")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    tables: Tables = {}
    for scan in options.scans:
        for title, quantity, method, figure in study(options.data / scan):
            row = tables.setdefault(title, {}).setdefault(quantity, {})
            row.setdefault(scan, {})[method] = figure
    for title, quantities in tables.items():
        rows = [
            [quantity, scan, *row.values()]
            for quantity, scans in quantities.items()
            for scan, row in scans.items()
        ]
        names = next(iter(quantities["FA"].values()))
        print_table(title, ["quantity", "scan", *names], rows)
    if options.figure:
        draw(tables, options.figure)


if __name__ == "__main__":
    main()
