"""The order in which a volume's slices were excited, as stated or as is usual.

An order gives each slice the number of its *excitation*, from 0. With multiband,
several slices share one.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import is_level

_SAME_TIME = 0.003  # of a volume's duration. Equal times are stated 2.5 ms apart.
_BANDS = (1, 2, 3, 4, 5, 6, 8)
_FEWEST_EXCITATIONS = 4


class SliceOrder(NamedTuple):
    """An order, and where it comes from."""

    excitations: np.ndarray  # (slices,), int
    source: str  # in a few words
    seconds: np.ndarray | None = None  # (excitations,), from the volume's start

    @property
    def n_excitations(self) -> int:
        """How many excitations a volume has."""
        return int(self.excitations.max()) + 1

    @property
    def first_slices(self) -> np.ndarray:
        """The lowest slice of each excitation, (excitations,)."""
        return np.unique(self.excitations, return_index=True)[1]

    @property
    def is_sequential(self) -> bool:
        """Whether most slices are taken just after a neighbour."""
        return bool(np.median(np.abs(np.diff(self.excitations))) == 1)

    @classmethod
    def of_whole_volumes(cls, n_slices: int) -> "SliceOrder":
        """Return the order in which all slices are taken at once."""
        return cls(np.zeros(n_slices, int), "whole volumes")


def stated_order(metadata: Json, n_slices: int) -> SliceOrder | None:
    """Read BIDS's ``SliceTiming``, if it has a time for each slice."""
    stated = metadata.get("SliceTiming")
    if not (isinstance(stated, list) and len(stated) == n_slices):
        return None
    if not (all(map(is_level, stated)) and np.ptp(stated) > 0):
        return None
    times = np.array(stated, float)
    if str(metadata.get("SliceEncodingDirection")).endswith("-"):
        times = times[::-1]
    rising = np.sort(times)
    starts = rising[np.r_[True, np.diff(rising) > _SAME_TIME * np.ptp(times)]]
    excitations = np.searchsorted(starts, times, "right") - 1
    return SliceOrder(excitations, "as SliceTiming states", starts)


def usual_orders(n_slices: int) -> list[SliceOrder]:
    """List the sequential and the interleaved orders, with any multiband factor."""
    orders: dict[bytes, SliceOrder] = {}
    for bands in _BANDS:
        count, rest = divmod(n_slices, bands)
        if rest or count < _FEWEST_EXCITATIONS:
            continue
        for name, sequence in _sequences(count).items():
            within = np.argsort(sequence)
            name += f", {bands} at a time" if bands > 1 else ""
            for way, step in (("ascending", 1), ("descending", -1)):
                excitations = np.tile(within[::step], bands)
                order = SliceOrder(excitations, f"{way}{name}, as the data show")
                orders.setdefault(excitations.tobytes(), order)
    return list(orders.values())


def _sequences(count: int) -> dict[str, np.ndarray]:
    """Return the slices of one band in the order of time, by what to call that."""
    slices = np.arange(count)
    step = round(count**0.5)  # which Philips uses
    return {
        "": slices,
        " and interleaved": np.r_[slices[::2], slices[1::2]],
        " and interleaved from the second slice": np.r_[slices[1::2], slices[::2]],
        f" in steps of {step}": np.argsort(slices % step, kind="stable"),
    }
