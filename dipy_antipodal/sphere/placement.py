"""Where directions go, on rings and off them. People scan with these: never change one.

`workflows/make_free_tables.py` found the tables off the rings. Their file holds one
array for each order, with that order's tables one after another by rising count.
Vectors are stored as integers, so that every platform reads the same directions.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.sphere.harmonics import highest_order, legendre, n_coefficients

RING_PLACEMENTS = ("optimal", "equiangular", "paper")
FREE = "free"
PLACEMENTS = (*RING_PLACEMENTS, FREE)
OPTIMAL_TABLE = Path(__file__).with_name("optimal_colatitudes.json")

FREE_TABLES = Path(__file__).with_name("free_directions.npz")
MAX_DIRECTIONS = 150
"""A shell can have spare directions up to this count."""
MAX_FREE_ORDER = 24
_MAX_OPTIMAL_ORDER = 24


def first_minimum(scores: np.ndarray) -> int:
    """Return the first index that ties for the lowest score.

    Symmetry makes exact ties common. A plain argmin would leave them to rounding,
    which differs between platforms.
    """
    lowest = scores.min()
    return int(np.argmax(scores <= lowest + 1e-9 * (1 + abs(lowest))))


def default_placement(order: int) -> str:
    """Name the best placement of rings that exists at an order."""
    return "optimal" if order <= _MAX_OPTIMAL_ORDER else "equiangular"


@cache
def place_rings(order: int, placement: str) -> tuple[float, ...]:
    """Return the colatitudes of the acquired rings in radians, the pole first."""
    if placement == FREE:
        raise AntipodalError(
            "The free placement has no rings. Get its directions from "
            "antipodal_gradient_table(..., placement='free')."
        )
    check_choice("placement", placement, RING_PLACEMENTS)
    if order == 0:
        return (0.0,)
    band_limit = order + 1
    if placement == "paper":
        odd = 2 * np.arange(order // 2 + 1) + 1
        return _greedy(order, np.pi * odd / (2 * band_limit - 1))
    if placement == "equiangular":
        return _greedy(order, np.pi * (2 * np.arange(order // 2) + 1) / band_limit)
    table = json.loads(OPTIMAL_TABLE.read_text())
    if str(order) not in table:
        raise AntipodalError(
            f"The optimal placement goes up to order {max(map(int, table))}; for "
            f"order {order} use placement 'equiangular'."
        )
    return tuple(np.radians(table[str(order)]).tolist())


def _greedy(order: int, candidates: np.ndarray) -> tuple[float, ...]:
    """Place rings from the largest down, keeping each m's system well conditioned."""
    # Nearest the equator first. For `paper` that is its last candidate: it ties
    # with no other, since the candidates are not symmetric about the equator.
    free = candidates.tolist()
    placed = [free.pop(first_minimum(np.abs(candidates - np.pi / 2)))]
    for m in range(order - 2, 0, -2):
        larger = [angle for theta in placed for angle in (theta, np.pi - theta)]
        scores = [
            _condition(order, m, [theta, *larger])
            + _condition(order, m - 1, [np.pi - theta, theta, *larger])
            for theta in free
        ]
        placed.append(free.pop(first_minimum(np.array(scores))))
    return (0.0, *reversed(placed))


def _condition(order: int, m: int, colatitudes: list[float]) -> float:
    system = legendre(order, m, np.cos(colatitudes), np.sin(colatitudes))
    return float(np.linalg.cond(system))


def available_counts(order: int) -> range:
    """Return the numbers of directions that a shell of `order` can have."""
    minimum = n_coefficients(order)
    return range(minimum, max(minimum, MAX_DIRECTIONS) + 1)


def stored_counts(order: int) -> range:
    """Return the counts in the file. Order 0 borrows the tables of order 2."""
    return range(1, n_coefficients(2)) if order == 0 else available_counts(order)


def check_count(order: int, count: int) -> None:
    """Refuse a number of directions that there is no table for."""
    counts = available_counts(order)
    if count < counts[0]:
        lower = f", or order {highest_order(count)}" if count > 0 else ""
        raise AntipodalError(
            f"Order {order} needs at least {counts[0]} directions; got {count}. Use "
            f"more directions{lower}."
        )
    if count > counts[-1]:
        raise AntipodalError(
            f"A shell of order {order} can have at most {counts[-1]} directions; got "
            f"{count}. Use fewer, and repeat the scan or add a shell."
        )


def free_directions(order: int, count: int) -> np.ndarray:
    """Return the unit vectors (count, 3) that were designed for `order`."""
    if order > MAX_FREE_ORDER:
        raise AntipodalError(
            f"The free placement goes up to order {MAX_FREE_ORDER}; for order {order} "
            "use placement 'equiangular'."
        )
    check_count(order, count)
    if order == 0 and count not in stored_counts(0):
        order = 2
    start = sum(range(stored_counts(order)[0], count))
    with np.load(FREE_TABLES) as tables:
        return from_integers(tables[f"order{order}"][start : start + count])


def from_integers(vectors: np.ndarray) -> np.ndarray:
    """Scale integer vectors (n, 3) to length 1, to the same bit on every platform."""
    # The sum is exact, and IEEE 754 fixes the rounding of roots and quotients.
    squares = np.sum(vectors.astype(np.int64) ** 2, axis=1, keepdims=True)
    return vectors / np.sqrt(squares)
