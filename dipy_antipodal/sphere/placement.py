"""Where the rings go. Released placements never change: people scan with them."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.sphere.harmonics import legendre

RING_PLACEMENTS = ("optimal", "equiangular", "paper")
FREE = "free"
PLACEMENTS = (*RING_PLACEMENTS, FREE)
OPTIMAL_TABLE = Path(__file__).with_name("optimal_colatitudes.json")


def first_minimum(scores: np.ndarray) -> int:
    """Return the first index that ties for the lowest score.

    Symmetry makes exact ties common. A plain argmin would leave them to rounding,
    which differs between platforms.
    """
    lowest = scores.min()
    return int(np.argmax(scores <= lowest + 1e-9 * (1 + abs(lowest))))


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
