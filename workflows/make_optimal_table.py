"""Search for the ring colatitudes with the lowest noise gain, at orders 2 to 24.

This made dipy_antipodal/sphere/optimal_colatitudes.json. That table is permanent,
so the script prints what it finds beside it, and writes only where --out says.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from dipy_antipodal import AntipodalScheme
from dipy_antipodal.sphere.harmonics import basis_matrix
from dipy_antipodal.sphere.placement import OPTIMAL_TABLE
from dipy_antipodal.sphere.rings import Rings

SEED = 2015
RESTARTS = 60


def log_gain(colatitudes: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log noise gain of rings (the pole left out), and its gradient."""
    order = 2 * len(colatitudes)

    def matrix(shift: float) -> np.ndarray:
        return basis_matrix(order, Rings(np.r_[0, colatitudes + shift]).directions)

    inverse = np.linalg.inv(matrix(0))
    trace = np.sum(inverse**2)
    # A row depends on its own ring alone, so one difference serves all rings.
    slope = (matrix(1e-6) - matrix(-1e-6)) / 2e-6
    by_row = -np.sum((inverse.T @ inverse @ inverse.T) * slope, axis=1) / trace
    sizes = 4 * np.arange(len(colatitudes) + 1) + 1
    gradient = np.add.reduceat(by_row, np.cumsum(sizes) - sizes)[1:]
    return 0.5 * np.log(trace / (4 * np.pi)), gradient


def search(order: int) -> list[float]:
    """Return the best colatitudes found, in degrees, the pole first."""
    rng = np.random.default_rng([SEED, order])
    starts = [
        AntipodalScheme(order, placement=name).colatitudes[1:]
        for name in ("equiangular", "paper")
    ]
    runs = [minimize(log_gain, start, jac=True) for start in starts]
    best = min(runs, key=lambda run: run.fun)
    # The best rings are not always sorted by size: try swapping nearby ones, and
    # moving rings to the other hemisphere.
    for _ in range(RESTARTS if order > 2 else 0):
        start = best.x.copy()
        for _ in range(rng.integers(1, 4)):
            i = rng.integers(len(start) - 1)
            j = min(i + rng.integers(1, 4), len(start) - 1)
            start[[i, j]] = start[[j, i]]
        start = np.where(rng.random(len(start)) < 0.3, np.pi - start, start)
        run = minimize(log_gain, start, jac=True)
        if run.fun < best.fun - 1e-6:
            best = run
    return [0.0, *np.degrees(np.arccos(np.cos(best.x))).round(4).tolist()]


def main() -> None:
    """Run the search."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="write the table found as JSON")
    out = parser.parse_args().out
    shipped = json.loads(OPTIMAL_TABLE.read_text()) if OPTIMAL_TABLE.exists() else {}
    rows = []
    for order in range(2, 25, 2):
        degrees = search(order)
        gain = np.exp(log_gain(np.radians(degrees[1:]))[0])
        same = "as shipped" if shipped.get(str(order)) == degrees else "not as shipped"
        print(f"order {order:2}  noise gain {gain:.4f}  {same}  {degrees}")
        rows.append(f'  "{order}": {json.dumps(degrees)}')
    if out:
        out.write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    main()
