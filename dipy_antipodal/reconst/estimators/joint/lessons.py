"""Choose what the networks learn from: which voxels, without which volumes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.neighbours import TILE
from dipy_antipodal.reconst.estimators.joint.regions import Region, RegionReader

_MOST_FOLDS = 16
_LEAST_VOLUMES = 6  # a shell with fewer has none to leave out, and gets no network
_BOX = (TILE, 6 * TILE, 6 * TILE)
_MOST_BOXES = 48
_SQUARE = 8  # the side of the chessboard's cubes, well beyond the reach of any noise
# So many voxels of a box trade places. That teaches the networks to leave alone a voxel
# that is unlike its neighbours, such as a small lesion, even if the scan has none.
_STRANGERS = 0.02


class Fold(NamedTuple):
    """Some volumes that are left out together."""

    rest: Layout  # of the other volumes
    left_out: list[tuple[int, int]]  # each one's shell, and its place in that shell
    probes: dict[int, int]  # by shell, the place of a volume that is not left out


class Lesson(NamedTuple):
    """Some voxels, to be fitted without the volumes of a fold."""

    region: Region
    fold: Fold
    halves: np.ndarray  # (voxels,), 0 or 1: which of the two networks each one trains


def make_folds(layout: Layout, data: np.ndarray) -> list[Fold]:
    """Deal the volumes of each shell out to the folds."""
    n_folds = min(_MOST_FOLDS, int(layout.counts[layout.weighted].max()))
    dealt: list[list[tuple[int, int]]] = [[] for _ in range(n_folds)]
    probes: list[dict[int, int]] = [{} for _ in range(n_folds)]
    for shell in layout.weighted:
        volumes = layout.groups[shell].volumes
        if len(volumes) < _LEAST_VOLUMES:
            continue
        # By brightness, so that the order of the volumes does not matter.
        ranking = np.argsort(data[volumes].sum(axis=1, dtype=float), kind="stable")
        for rank, place in enumerate(ranking.tolist()):
            dealt[rank % n_folds].append((shell, place))
            probes[rank % n_folds].setdefault(
                shell, int(ranking[rank - 1 if rank else 1])
            )
    folds = []
    for left_out, kept in zip(dealt, probes, strict=True):
        if not left_out:
            continue
        dropped = np.array([layout.groups[s].volumes[i] for s, i in left_out])
        folds.append(Fold(layout.without(dropped), left_out, kept))
    return folds


def chessboard(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Part voxels, counted in Fortran order, into halves that share no noise."""
    places = np.unravel_index(positions, shape, order="F")
    sides = (min(_SQUARE, -(-size // 2)) for size in shape)
    return np.sum([at // side for at, side in zip(places, sides, strict=True)], 0) % 2


def sample_lessons(
    data: np.ndarray, halves: np.ndarray, folds: list[Fold], enough: float
) -> Iterator[Lesson]:
    """Give each fold `enough` voxels of a sample, and not all folds the same."""
    n_voxels = data.shape[1]
    even = np.linspace(0, n_voxels, min(int(enough), n_voxels), endpoint=False)
    for i, fold in enumerate(folds):
        chosen = (even.astype(int) + i) % n_voxels
        yield Lesson(Region(data[:, chosen]), fold, halves[chosen])


def box_lessons(
    reader: RegionReader, positions: np.ndarray, folds: list[Fold], enough: float
) -> Iterator[Lesson]:
    """Read boxes where a sample found tissue, and deal them out to the folds."""
    corners = np.column_stack(np.unravel_index(positions, reader.shape)) // _BOX * _BOX
    corners, hits = np.unique(corners, axis=0, return_counts=True)
    # Twice as many as would do if they were full.
    n_boxes = min(math.ceil(2 * len(folds) * enough / math.prod(_BOX)), _MOST_BOXES)
    if len(corners) > n_boxes:  # favour those that are full of tissue
        marks = (np.arange(n_boxes) + 0.5) * hits.sum() / n_boxes
        corners = corners[np.unique(np.searchsorted(np.cumsum(hits), marks))]
    boxes = [
        (range(z, z + _BOX[0]), range(y, y + _BOX[1]), range(x, x + _BOX[2]))
        for z, y, x in corners.tolist()
    ]
    n_voxels = sum(len(reader.box(box).region.neighbourhood or ()) for box in boxes)
    wanted = len(boxes) * enough / max(n_voxels, 1)
    each = min(max(round(wanted), 1), len(boxes))
    rng = np.random.default_rng(0)
    for i, fold in enumerate(folds):
        for turn in range(each):
            # Each fold's boxes are spread over the scan.
            part = reader.box(boxes[(i + turn * len(boxes) // each) % len(boxes)])
            region = part.region._replace(data=_with_strangers(part.region.data, rng))
            yield Lesson(region, fold, chessboard(part.positions, reader.shape[::-1]))


def _with_strangers(data: np.ndarray, rng: "np.random.Generator") -> np.ndarray:
    n_voxels = data.shape[1]
    chosen = rng.permutation(n_voxels)[: int(_STRANGERS * n_voxels)]
    mixed = data.copy()
    mixed[:, chosen] = data[:, chosen[::-1]]
    return mixed
