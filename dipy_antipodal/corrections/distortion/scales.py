"""Weigh what a scan shows of a field against what the metadata say.

A *factor* multiplies the shifts that the metadata give. It is 1 if they are right, and
0 if the scan never suffered that field. A *misfit* is a squared number of standard
deviations, and so is the cost of each mistake that the metadata would have to hold.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

CLEAR = 4.0
"""By so much one misfit must be below another, to overrule what was stated."""

REFUTED = 7.0
"""By so much no field at all must fit better than a stated one, for that to fail."""

RADIANS = 1 / (2 * math.pi)
"""The factor of a map in rad/s that is taken to be in Hz."""

_PROVEN = 12.0  # a field that the metadata do not give must beat no field by this
# A readout time may be off by a factor of interpolation or of parallel imaging.
_COSTS = {1: 0, 1 / 2: CLEAR, 2: CLEAR, 1 / 3: 7, 3: 7, RADIANS: CLEAR, 1 / RADIANS: 7}
_ANY_SIZE = 9.0
_LIKELY = 1.0


class Scale(NamedTuple):
    """The factor that one measure finds.

    Its standard deviation has a fixed `error`, and a `spread` that is a share of the
    true factor.
    """

    measure: str
    value: float
    error: float
    spread: float

    def misfit(self, factor: float) -> float:
        """Return how badly a factor agrees with it."""
        variance = self.error**2 + (self.spread * factor) ** 2
        return (self.value - factor) ** 2 / variance


class Known(NamedTuple):
    """Which of the things that make a map into shifts are stated."""

    sign: bool = True
    readout: bool = True
    units: bool = True


def gain_of(scales: Sequence[Scale], factor: float) -> float:
    """Return by how much a factor fits the scan better than no field does."""
    return sum(scale.misfit(0) - scale.misfit(factor) for scale in scales)


def likeliest_factor(
    scales: Sequence[Scale], known: Known, is_possible: Callable[[float], bool]
) -> float:
    """Return the factor that the scan and the metadata together favour, or else 0."""
    sizes = dict(_COSTS) if known.readout else {}
    if known.readout and not known.units:
        sizes[RADIANS] = _LIKELY
    if scales:
        errors = np.array([scale.error for scale in scales])
        mean = np.average([scale.value for scale in scales], weights=errors**-2)
        sizes[abs(float(mean))] = _ANY_SIZE if known.readout else 0
    costs = {0.0: REFUTED}
    for size, cost in sizes.items():
        if is_possible(size):
            costs[size] = cost
            costs[-size] = cost + CLEAR * known.sign

    best = min(costs, key=lambda factor: costs[factor] - gain_of(scales, factor))
    is_as_stated = best == 1 and known.sign
    return best if is_as_stated or gain_of(scales, best) > _PROVEN else 0.0


def describe(scales: Sequence[Scale], factor: float = 1) -> str:
    """Say how much of a field, at some factor, each measure found."""
    found = (f"{s.value / factor:z.2g} by its {s.measure}" for s in scales)
    return " and ".join(found)
