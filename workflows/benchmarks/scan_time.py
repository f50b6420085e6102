"""Measure error against scan time, and how best to share the time between shells.

Of 2,000 simulated voxels, 40% hold two crossing fibres, 45% grey matter and 15% CSF.
The noise is Rician, and white matter has an SNR of 30 at b = 0, or of 20 and 50 where
the rules for sharing time are compared.

The error is the RMS over the sphere, divided by the RMS signal. It is measured against
the mean of the noisy magnitudes, so it leaves out the noise floor, which no table can
remove.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.reconst.shm import sf_to_sh, sh_to_sf
from matplotlib.figure import Figure
from scipy.special import i0e, i1e

from dipy_antipodal import AntipodalWarning, OptimalAntipodalSHModel
from dipy_antipodal.acquisition.counts import (
    PlannedShell,
    b0s_for,
    fill_time,
    plan_shells,
    share_out,
)
from dipy_antipodal.acquisition.generate import design_table
from scoring import on_sphere, print_table, scan, truth
from simulate import Tissue, mixed_brain, relative_error

VOXELS, SNR, TR = 2000, 30, 4.0
MINUTES = {
    (1000,): (1.2, 1.5, 2, 3, 4, 6, 8, 10),
    (3000,): (3.4, 4, 5, 6, 8, 10),
    (1000, 3000): (4.4, 5, 6, 8, 10, 12, 15),
}
EXPONENTS = (-0.5, 0, 0.5, 1)
SHARED = (
    ((1000, 2000), 80),
    ((1000, 3000), 90),
    ((1000, 3000), 160),
    ((700, 1500, 3000), 150),
)
"""The b-values of each scan whose directions are shared out, and their total."""


def table_of(
    shells: list[PlannedShell], n_b0: int, placement: str = "optimal"
) -> GradientTable:
    """Return the table that the generator makes of `shells`."""
    return design_table(shells, n_b0, placement, "scan").to_gtab()


def plain(data: np.ndarray, gtab: GradientTable, shells: list[PlannedShell]) -> list:
    """Fit each shell by least squares, at the order that it was designed for."""
    models = (
        OptimalAntipodalSHModel(gtab, shell=s.b, sh_order_max=s.order) for s in shells
    )
    return [on_sphere(model.fit(data)) for model in models]


def dipy(data: np.ndarray, gtab: GradientTable, shells: list[PlannedShell]) -> list:
    """Fit each shell at order 8, with the weight 0.006."""
    basis = {"sh_order_max": 8, "legacy": False}
    fits = (
        sf_to_sh(data[:, rows], Sphere(xyz=gtab.bvecs[rows]), smooth=0.006, **basis)
        for rows in (gtab.bvals == shell.b for shell in shells)
    )
    return [sh_to_sf(coefficients, default_sphere, **basis) for coefficients in fits]


def joint(data: np.ndarray, gtab: GradientTable, shells: list[PlannedShell]) -> list:
    """Fit all shells together."""
    fit = OptimalAntipodalSHModel(gtab, shell=shells[0].b, smooth="joint").fit(data)
    return [on_sphere(fit.for_shell(shell.b)) for shell in shells]


FITS = {"plain fit": plain, "DIPY's default": dipy, "joint fit": joint}


def mean_magnitude(signal: np.ndarray, sigma: float) -> np.ndarray:
    """Return the Rician mean, which an endless scan would measure."""
    x = (signal / (2 * sigma)) ** 2
    return sigma * np.sqrt(np.pi / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))


def error(
    fit: str,
    tissue: Tissue,
    gtab: GradientTable,
    shells: list[PlannedShell],
    snr: float,
) -> float:
    """Return each shell's RMS error over its RMS signal, averaged, in per cent."""
    fitted = FITS[fit](scan(tissue, gtab, snr), gtab, shells)
    true = [mean_magnitude(truth(tissue, shell.b), 1 / snr) for shell in shells]
    return 100 * np.mean(list(map(relative_error, fitted, true)))


def named(bvals: Sequence[float]) -> str:
    """Name a scan by its b-values."""
    return "b = " + ", ".join(f"{b:g}" for b in bvals)


def against_time(tissue: Tissue, plot: Path) -> None:
    """Print and draw the error of each fit, on the tables that --minutes gives."""
    figure, rows = Figure(figsize=(9, 3.2), layout="constrained"), []
    panels = figure.subplots(1, len(MINUTES))
    for axes, (bvals, times) in zip(panels, MINUTES.items(), strict=True):
        errors = []
        for minutes in times:
            minimal = plan_shells(None, bvals, None, "optimal")
            shells, n_b0 = fill_time(minimal, minutes, TR, None)
            gtab = table_of(shells, n_b0)
            errors.append([error(fit, tissue, gtab, shells, SNR) for fit in FITS])
            counts = " + ".join(str(shell.n_directions) for shell in shells)
            cells = [f"{value:.1f}" for value in errors[-1]]
            rows.append([named(bvals), f"{minutes:g}", counts, *cells])
        axes.plot(times, errors, marker="o", markersize=4, label=list(FITS))
        axes.set(title=named(bvals), xlim=(0, None), ylim=(0, None))
        axes.set_xlabel(f"minutes, at {TR:g} s a volume")
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("error, % of the signal")
    panels[0].legend(frameon=False)
    figure.savefig(plot, dpi=110)
    print_table("Error against time", ["shells", "minutes", "directions", *FITS], rows)


def sharing(tissue: Tissue) -> None:
    """Print the joint fit's error for each rule, in per cent above the best rule's."""
    rows = []
    for bvals, total in SHARED:
        minimal = plan_shells(None, bvals, None, "optimal")
        for snr in (20, 50):
            errors = []
            for exponent in EXPONENTS:
                shells = share_out(minimal, total, exponent)
                gtab = table_of(shells, b0s_for(total))
                errors.append(error("joint fit", tissue, gtab, shells, snr))
            excess = 100 * (np.array(errors) / min(errors) - 1)
            rows.append([named(bvals), total, snr, *(f"{e:.1f}" for e in excess)])
    powers = [f"b^{exponent:g}" for exponent in EXPONENTS]
    print_table("Sharing out", ["shells", "directions", "SNR", *powers], rows)


def placements(tissue: Tissue) -> None:
    """Print the error of each fit on each placement of 45 directions, and on 48."""
    rows = []
    tables = [(name, 45) for name in ("paper", "optimal", "free")] + [("free", 48)]
    for placement, count in tables:
        shells = plan_shells(8, 3000, count, placement)
        gtab = table_of(shells, b0s_for(45), placement)
        errors = [f"{error(fit, tissue, gtab, shells, SNR):.1f}" for fit in FITS]
        rows.append([f"`{placement}`", count, *errors])
    print_table("Placements", ["placement", "directions", *FITS], rows)


def main() -> None:
    """Run the three measurements."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plot", type=Path, help="the picture to write")
    plot = parser.parse_args().plot
    warnings.simplefilter("ignore", AntipodalWarning)  # of the paper's noise gain
    tissue = mixed_brain(np.random.default_rng(0), VOXELS)
    against_time(tissue, plot)
    placements(tissue)
    sharing(tissue)


if __name__ == "__main__":
    main()
