"""Find the long runs of zeros around a head, which need no arithmetic."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

_CELL = 500


def runs(data: np.ndarray, mask: np.ndarray | None) -> Iterator[tuple[slice, bool]]:
    """Cut data (volumes, voxels) into runs, and tell which may hold anything."""
    n_voxels = data.shape[1]
    if n_voxels <= _CELL:
        yield slice(0, n_voxels), True
        return
    # The first volume proposes the gaps, and only those are read in full.
    hint = data[0] != 0 if mask is None else mask
    filled = np.logical_or.reduceat(hint, np.arange(0, n_voxels, _CELL))
    edges = [0, *(np.flatnonzero(np.diff(filled)) + 1).tolist(), len(filled)]
    for first, last in pairwise(edges):
        at = slice(first * _CELL, min(last * _CELL, n_voxels))
        yield at, bool(filled[first] or (mask is None and nonzero(data[:, at]).any()))


def nonzero(data: np.ndarray) -> np.ndarray:
    """Tell which voxels of data (volumes, voxels) hold anything but zeros."""
    if data.itemsize > 8:
        return np.count_nonzero(data, axis=0) > 0
    # Twice as fast as comparing floats. The shift drops the sign of a negative zero.
    bits = np.bitwise_or.reduce(
        data.view(f"{data.dtype.str[0]}u{data.itemsize}"), axis=0
    )
    return (bits << 1 if data.dtype.kind == "f" else bits) != 0
