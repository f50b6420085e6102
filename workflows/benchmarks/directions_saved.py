"""Draw the error against the number of directions.

The tissue is simulated, so that any count can be tried and the truth is known.
short_scan.py makes the same comparison on real scans.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dipy.data import default_sphere

from dipy_antipodal import OptimalAntipodalSHModel, antipodal_gradient_table
from noise import dipy_default
from scoring import on_sphere, print_table, scan, truth
from short_scan_data import rician_mean
from simulate import brain_like_volume, relative_error

ORDERS = (4, 6, 8, 10, 12)  # ring schemes of 15 to 91 directions
SHAPE, B, SNR = (24, 24, 16), 2000, 20
THEIRS = "DIPY's default"
OURS = {
    "--smooth auto": {"smooth": "auto"},
    "--smooth joint": {"smooth": "joint"},
    "--smooth joint --spatial": {"smooth": "joint", "spatial": True},
}
COLOURS = ("#555555", "#e69f00", "#0072b2", "#009e73")


def measure() -> tuple[list[int], dict[str, list[float]]]:
    """Return the counts of directions, and each method's relative RMS errors."""
    tissue = brain_like_volume(np.random.default_rng(0), SHAPE)
    # As on real scans, the noise floor counts as signal, since DIPY leaves it in.
    expected = rician_mean(truth(tissue, B), 1 / SNR)
    counts, errors = [], {name: [] for name in (THEIRS, *OURS)}
    for order in ORDERS:
        gtab = antipodal_gradient_table(order, B)
        data = scan(tissue, gtab, SNR).astype(np.float32)
        counts.append(int(np.count_nonzero(~gtab.b0s_mask)))
        errors[THEIRS].append(relative_error(dipy_default(data, gtab, 8), expected))
        for name, options in OURS.items():
            fit = OptimalAntipodalSHModel(gtab, **options).fit(data.reshape(*SHAPE, -1))
            signal = on_sphere(fit).reshape(-1, len(default_sphere.vertices))
            errors[name].append(relative_error(signal, expected))
    return counts, errors


def draw(counts: list[int], errors: dict[str, list[float]], path: Path) -> None:
    """Plot the errors, with a line at what DIPY's default reaches in 45 directions."""
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for (name, values), colour in zip(errors.items(), COLOURS, strict=True):
        percent = 100 * np.array(values)
        axes.plot(counts, percent, "o-", color=colour, label=name)
    level = 100 * errors[THEIRS][counts.index(45)]
    axes.axhline(level, color=COLOURS[0], linestyle=":", linewidth=1)
    axes.text(counts[-1], level, "DIPY with 45 directions", ha="right", va="bottom")
    axes.set_xticks(counts)
    axes.set(xlabel="directions measured", ylabel="RMS error of the signal (%)")
    axes.set(ylim=(0, None), title=f"Simulated brain tissue, b = {B}, SNR {SNR}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=2, loc="lower left")
    figure.savefig(path, dpi=110, metadata={"Software": None})


def main() -> None:
    """Print the errors, and write the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path, help="such as docs/images/directions.png")
    path = parser.parse_args().figure
    warnings.simplefilter("ignore", PendingDeprecationWarning)
    counts, errors = measure()
    rows = [[name, *values] for name, values in errors.items()]
    print_table("Relative RMS error", ["directions", *map(str, counts)], rows)
    draw(counts, errors, path)


if __name__ == "__main__":
    main()
