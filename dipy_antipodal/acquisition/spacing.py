"""Angles between the directions of a table."""

from collections.abc import Iterator

import numpy as np

DUPLICATE_DEGREES = 0.5
"""Directions this close to each other, or to each other's antipode, are one."""


def _earlier_cosines(directions: np.ndarray) -> Iterator[np.ndarray]:
    """Yield |cos| between each direction from the second and those before it."""
    for i in range(1, len(directions)):
        yield np.abs(directions[:i] @ directions[i])


def duplicates(directions: np.ndarray) -> list[tuple[int, int]]:
    """Pair each repeat among unit vectors (n, 3) with its first occurrence."""
    limit = np.cos(np.radians(DUPLICATE_DEGREES))
    return [
        (int(np.argmax(cosines > limit)), i)
        for i, cosines in enumerate(_earlier_cosines(directions), start=1)
        if cosines.max() > limit
    ]


def smallest_angle(directions: np.ndarray) -> float | None:
    """Return the degrees between the two closest axes, or None if there is one."""
    largest = max((c.max() for c in _earlier_cosines(directions)), default=None)
    return None if largest is None else float(np.degrees(np.arccos(min(largest, 1))))
