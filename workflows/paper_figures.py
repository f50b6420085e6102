"""Redraw the three figures of Bates, Khalid and Kennedy (ICASSP 2015)."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from dipy_antipodal import AntipodalScheme, forward_sht, inverse_sht, rotate_sh
from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.report.table_figures import scheme_figure

BAND_LIMITS = range(1, 26, 2)
REPEATS = 10


def errors(
    band_limit: int, placement: str, angles: tuple[float, float, float] = (0, 0, 0)
) -> tuple[float, float]:
    """Run the paper's round trip, and return its E_max and E_mean."""
    scheme = AntipodalScheme(band_limit - 1, placement=placement)
    rng = np.random.default_rng(band_limit)
    real, imaginary = rng.uniform(-1, 1, (2, REPEATS, len(scheme.directions)))
    coeffs = rotate_sh(real + 1j * imaginary, Rotation.from_euler("ZYZ", angles))
    error = np.abs(forward_sht(inverse_sht(coeffs, scheme), scheme) - coeffs)
    return error.max(axis=1).mean(), error.sum(axis=1).mean() / band_limit**2


def rotations() -> list[tuple[float, float, float]]:
    """Return no rotation, then five random ones."""
    drawn = np.random.default_rng(0).uniform(0, np.pi, (5, 3)) * (2, 1, 2)
    return [(0, 0, 0), *map(tuple, drawn)]


def plot(curves: dict[str, np.ndarray], label: str, path: Path) -> None:
    """Draw errors against the band-limit."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.semilogy(BAND_LIMITS, values, "o-", markersize=4, label=name)
    axes.set(xlabel="band-limit L", ylabel=label, xticks=BAND_LIMITS)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Write the figures, and print the largest errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--placement", default="paper")
    options = parser.parse_args()
    folder, placement = options.folder, options.placement
    folder.mkdir(parents=True, exist_ok=True)

    directions = AntipodalScheme(6, placement=placement).directions
    shell = Shell(np.arange(28), np.full(28, 1000.0), directions)
    scheme_figure([shell]).savefig(folder / "figure1_scheme.png", dpi=110)

    results = {
        "({:.2f}, {:.2f}, {:.2f})".format(*angles): np.array(
            [errors(band_limit, placement, angles) for band_limit in BAND_LIMITS]
        )
        for angles in rotations()
    }
    plain = next(iter(results.values()))
    curves = {"E_max": plain[:, 0], "E_mean": plain[:, 1]}
    plot(curves, "error", folder / "figure2_accuracy.png")
    curves = {name: values[:, 1] for name, values in results.items()}
    plot(curves, "E_mean", folder / "figure3_rotation.png")
    worst = max(values[:, 0].max() for values in results.values())
    print(f"Largest E_max: {plain[:, 0].max():.1e}; with rotations {worst:.1e}")


if __name__ == "__main__":
    main()
