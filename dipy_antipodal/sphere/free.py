"""Directions off the rings. Released tables never change: people scan with them.

`workflows/make_free_tables.py` found them. The file holds one array for each order,
with that order's tables one after another by rising count. Vectors are stored as
integers, so that every platform reads the same directions.
"""

from pathlib import Path

import numpy as np

from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.sphere.harmonics import highest_order, n_coefficients

FREE_TABLES = Path(__file__).with_name("free_directions.npz")
MAX_DIRECTIONS = 150
"""A shell can have spare directions up to this count."""
MAX_FREE_ORDER = 24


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
