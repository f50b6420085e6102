"""Time the ring transform: beside least squares, and beside one matrix product."""

import argparse
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dipy_antipodal import (
    AntipodalScheme,
    antipodal_gradient_table,
    forward_sht,
    inverse_sht,
)
from dipy_antipodal.sphere.harmonics import basis_matrix
from scoring import print_table

ORDERS = (4, 8, 12, 16, 20, 24, 28, 32, 40, 50, 60)
REAL = "tournier07"


def seconds(work: Callable[[], object], repeats: int = 9) -> float:
    """Return the shortest of some runs."""
    return min(timeit.repeat(work, number=1, repeat=repeats))


def least_squares(samples: np.ndarray, scheme: AntipodalScheme) -> np.ndarray:
    """Solve for one signal from scratch. The system is square, so LU will do."""
    basis = basis_matrix(scheme.sh_order_max, scheme.directions)
    return np.linalg.solve(basis, samples)


def one_signal(path: Path) -> None:
    """Print and draw the time for one signal, with nothing worked out before."""
    rows = []
    for order in ORDERS:
        scheme = AntipodalScheme(order)
        samples = np.random.default_rng(0).random(len(scheme.directions))
        rings = seconds(partial(forward_sht, samples, scheme, sh_basis=REAL))
        solved = seconds(partial(least_squares, samples, scheme))
        rows.append([order, 1000 * rings, 1000 * solved])
    print_table("One signal, ms", ["order", "rings", "least squares"], rows)

    orders, rings, solved = np.transpose(rows)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(orders, rings, "o-", label="the ring transform")
    axes.loglog(orders, solved, "s-", label="least squares")
    axes.set(xlabel="order", ylabel="milliseconds for one signal")
    axes.set_xticks([4, 8, 16, 32, 60], ["4", "8", "16", "32", "60"])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def many_signals() -> None:
    """Print the time for 100,000 signals of order 8, over that of a matrix product."""
    rng = np.random.default_rng(0)
    scheme, gtab = AntipodalScheme(8), antipodal_gradient_table(8, 3000)
    values, matrix = rng.random((100_000, 45)), rng.random((45, 45))
    product = seconds(lambda: values @ matrix)
    cases = {
        "forward, scheme": partial(forward_sht, values, scheme),
        "forward, table": partial(forward_sht, rng.random((100_000, 46)), gtab),
        "inverse": partial(inverse_sht, values, scheme),
    }
    rows = []
    for name, work in cases.items():
        times = [seconds(partial(work, sh_basis=one)) for one in (REAL, "complex")]
        rows.append([name, *np.divide(times, product)])
    print_table(f"Over {1000 * product:.1f} ms", ["", "real basis", "complex"], rows)


def main() -> None:
    """Measure both."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="a PNG file to write")
    one_signal(parser.parse_args().picture)
    many_signals()


if __name__ == "__main__":
    main()
