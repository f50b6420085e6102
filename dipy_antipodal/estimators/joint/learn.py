"""Learn a joint prior from a scan.

The first fit's mixtures come from the marginal likelihood. The networks come from
cross-validation: some volumes are left out of a voxel and of all its neighbours, and
the networks learn to predict them from the rest. That needs no model of the noise, so
it holds also where noise is correlated between voxels.

Every choice of voxels goes by their `lottery` numbers, never by their order. So the
prior is the same however the image is stored, and a few more voxels hardly change it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_antipodal.estimators.joint import tuning
from dipy_antipodal.estimators.joint.layout import Layout
from dipy_antipodal.estimators.joint.network import Examples, Halves, train
from dipy_antipodal.estimators.joint.prior import JointPrior, Networks
from dipy_antipodal.estimators.joint.regions import RegionReader
from dipy_antipodal.estimators.joint.shapes import (
    FirstFitter,
    VoxelFit,
    VoxelFitter,
    learn_first_fit,
    shape_terms,
)
from dipy_antipodal.estimators.joint.spatial import (
    Neighbourhood,
    NeighbourMeans,
    OwnFits,
    fit_in_blocks,
    neighbour_terms,
)
from dipy_antipodal.scan.sampling import Sample, from_faces, lottery, redraw
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Mapper

FEW_VOXELS = 2048
"""Enough to learn a single number from, such as a scale."""

_RANKING_VOXELS = 32
# Each use of the voxels' lottery numbers redraws them, from its own first turn. Turn 0
# chose the air in the sample.
_FOLDS = 1
_SWAPS = 2
_BATCHES = 100


class Fold(NamedTuple):
    """Some volumes that are left out together."""

    number: int
    first: FirstFitter  # of the other volumes
    left_out: dict[int, list[int]]  # by shell, their places in it
    kept_places: dict[int, int]  # by shell, the place of a volume that is not left out


class TrainingSet(NamedTuple):
    """Some voxels, to be fitted without the volumes of a fold."""

    data: np.ndarray  # (volumes, voxels)
    neighbourhood: Neighbourhood | None
    numbers: np.ndarray  # (voxels,), from `lottery`
    halves: np.ndarray  # (voxels,), 0 or 1: which of the two networks each one trains


SetsOfFold = Callable[[int], Iterator[TrainingSet]]
"""Yields the voxels for a fold, given its number."""


def learn_joint_prior(
    layout: Layout, tissue: Sample, scan: Scan, *, spatial: bool
) -> JointPrior:
    """Learn from tissue that was drawn by lottery, and if `spatial` from boxes too."""
    dtype = scan.voxels.dtype
    unit, level = signal_scales(layout, tissue)
    some = (tissue.thinned(tuning.MIXTURE_VOXELS).data / unit).astype(dtype)
    rough, powers, fine = learn_first_fit(layout, layout.reduce(some), scan.mapper)
    noise = fine.typical_noise * unit
    prior = JointPrior(
        shells=layout.shells,
        noise=noise,
        level=level,
        n_voxels=len(tissue),
        spatial=spatial,
        unit=unit,
        rough=rough,
        powers=powers,
        fine=fine,
    )
    counts = layout.counts[layout.weighted]
    if len(tissue) * counts.max() < tuning.LEAST_EXAMPLES:
        return prior

    # This many voxels in each fold give enough examples.
    enough = tuning.EXAMPLES / counts.sum()
    folds = _make_folds(layout, prior, tissue.thinned(_RANKING_VOXELS).data, scan)
    data = (tissue.data / unit).astype(dtype)
    sets = _sets_from_sample(data, tissue, scan.voxels.shape, enough, len(folds))
    shapes = _train(layout, folds, {}, sets, scan.mapper)
    if not spatial or not folds:
        return replace(prior, shapes=shapes)

    largest = 2 * np.abs(data[layout.volumes]).max()
    reader = RegionReader(scan, layout.volumes, unit, largest)
    sets = _sets_from_boxes(reader, tissue, scan.voxels.shape, enough)
    neighbours = _train(layout, folds, shapes, sets, scan.mapper)
    return replace(prior, shapes=shapes, neighbours=neighbours)


def signal_scales(layout: Layout, tissue: Sample) -> tuple[float, float]:
    """Return a prior's `unit`, the signal's spread over directions, and its `level`."""
    data = tissue.thinned(FEW_VOXELS).data
    shells = [data[layout.groups[i].volumes] for i in layout.weighted]
    centred = np.vstack([shell - shell.mean(axis=0) for shell in shells if len(shell)])
    level = float(np.median(np.abs(np.vstack(shells)).mean(axis=0)))
    spread = float(np.sqrt(np.mean(centred**2, axis=0)).mean())
    return max(spread, level / 100) or 1.0, level


def _train(
    layout: Layout,
    folds: list[Fold],
    shapes: Networks,
    sets: SetsOfFold,
    mapper: Mapper,
) -> Networks:
    """Train the neighbours' networks if the sets have neighbours, else the shapes'.

    They learn to correct a fit that has the `shapes` which are known so far.
    """

    def gather(fold: Fold) -> list[tuple[int, int, Examples]]:
        fitter = VoxelFitter(fold.first, shapes)
        found: list[tuple[int, int, Examples]] = []
        for training_set in sets(fold.number):
            found += _examples(layout, fold, fitter, training_set)
        return found

    parts: dict[int, Halves] = {}
    for found in mapper(gather, folds):
        while found:
            shell, half, examples = found.pop()
            parts.setdefault(shell, ([], []))[half].append(examples)
    return train(parts, mapper)


def _examples(
    layout: Layout, fold: Fold, fitter: VoxelFitter, training_set: TrainingSet
) -> Iterator[tuple[int, int, Examples]]:
    """Yield a shell, a half, and examples for that network."""
    data, neighbourhood, numbers, halves = training_set
    blocks: Iterator[tuple[np.ndarray, VoxelFit, NeighbourMeans | None]]
    if neighbourhood is None:
        blocks = ((at, fit, None) for at, fit in fit_in_blocks(fitter, data))
    else:
        blocks = neighbourhood.survey([OwnFits.of(fitter, data)], fitter.layout)
    for voxels, fit, means in blocks:
        # Noisy voxels count for less, but quiet ones not for so much as to rule.
        weight = (fit.noise + fold.first.typical_noise**2) ** -0.5
        for shell, places in fold.left_out.items():
            if means is None:
                terms = shape_terms(fit, shell, layout.weighted)
            else:
                terms = neighbour_terms(fit, means, shell, fitter.layout)
            _, volumes, basis = layout.groups[shell]
            harmonics = basis[[*places, fold.kept_places[shell]]].astype(data.dtype)
            measured = data[volumes[places]][:, voxels]
            errors = measured - harmonics[:-1] @ fit.coeffs[shell]
            # The last row of each is the restraint, whose target is zero.
            errors = np.vstack([errors, np.zeros_like(weight)]) * weight
            share = min(tuning.RESTRAINED_SHARE * len(places), 1)
            harmonics[-1] *= (tuning.RESTRAINT * len(places) / share) ** 0.5
            if means is None:
                seen = fold.first.posterior.unseen_basis(shell, fit.classes, harmonics)
                values = terms.evaluate_each(seen) * weight
            else:
                values = terms.evaluate(harmonics) * weight
            turns = _BATCHES + fold.number + tuning.MOST_FOLDS * np.arange(len(errors))
            order = np.array([redraw(numbers[voxels], int(turn)) for turn in turns])
            order[-1] /= share  # so that only this share of them is below 1
            for half in (0, 1):
                is_own = (order < 1) & (halves[voxels] == half)
                at = np.flatnonzero(is_own)
                examples = Examples(
                    values.reshape(len(values), -1).take(at, axis=1),
                    terms.inputs.take(at % len(voxels), axis=1),
                    errors.take(at),
                    order.take(at),
                )
                yield shell, half, examples


def _make_folds(
    layout: Layout, prior: JointPrior, data: np.ndarray, scan: Scan
) -> list[Fold]:
    """Deal the volumes of each shell out to the folds, given some voxels' `data`."""
    # By value, so that the order of the volumes does not matter.
    rankings = {}
    for shell, group in enumerate(layout.groups):
        if group.b and len(group.volumes) >= tuning.LEAST_VOLUMES:
            totals = np.cbrt(data[group.volumes]).sum(axis=1)
            rankings[shell] = np.argsort(totals, kind="stable").tolist()
    n_folds = min(tuning.MOST_FOLDS, max(map(len, rankings.values()), default=0))

    def make_fold(i: int) -> Fold:
        left_out = {s: r[i::n_folds] for s, r in rankings.items() if i < len(r)}
        kept = {s: rankings[s][i - 1 if i else 1] for s in left_out}
        dropped = [layout.groups[s].volumes[at] for s, at in left_out.items()]
        rest = layout.without(np.hstack(dropped))
        return Fold(i, FirstFitter(rest, prior, scan.voxels.dtype), left_out, kept)

    return list(scan.mapper(make_fold, range(n_folds)))


def _chessboard(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Part voxels, counted in Fortran order, into halves that share no noise."""
    places = np.unravel_index(positions, shape, order="F")
    cubes = (
        from_faces(at, size) // min(tuning.CUBE_SIDE, math.ceil(size / 4))
        for at, size in zip(places, shape, strict=True)
    )
    return np.sum(list(cubes), axis=0) % 2


def _sets_from_sample(
    data: np.ndarray,
    tissue: Sample,
    shape: tuple[int, ...],
    enough: float,
    n_folds: int,
) -> SetsOfFold:
    """Give each fold `enough` voxels of a sample, and not all folds the same."""
    numbers = tissue.numbers
    assert numbers is not None
    halves = _chessboard(tissue.positions, shape)
    places = redraw(numbers, _FOLDS)

    def sets(fold: int) -> Iterator[TrainingSet]:
        chosen = (places + fold / n_folds) % 1 < enough / len(tissue)
        yield TrainingSet(data[:, chosen], None, numbers[chosen], halves[chosen])

    return sets


def _sets_from_boxes(
    reader: RegionReader, tissue: Sample, shape: tuple[int, ...], enough: float
) -> SetsOfFold:
    """Lay the boxes with tissue end to end, and give each fold the next stretch."""
    numbers = tissue.numbers
    assert numbers is not None
    # Mirror images have the same number, so their values settle their order.
    order = np.lexsort((tissue.data.sum(axis=0), numbers))
    edges = _box_edges(reader.shape)
    places = np.unravel_index(tissue.positions[order], reader.shape)
    cells = [
        np.searchsorted(e, at, "right") - 1 for e, at in zip(edges, places, strict=True)
    ]
    counts = [len(e) - 1 for e in edges]
    found, firsts, hits = np.unique(
        np.ravel_multi_index(cells, counts), return_index=True, return_counts=True
    )
    # A box full of tissue is likely to hold a low number, and so to come early.
    by_number = np.argsort(firsts)
    found = found[by_number]
    sizes = hits[by_number] / numbers.max()
    middles = np.cumsum(sizes) - sizes / 2
    total = sizes.sum()

    def sets(fold: int) -> Iterator[TrainingSet]:
        for cell in found[(middles - fold * enough) % total < enough]:
            corner = np.unravel_index(cell, counts)
            z, y, x = (range(*e[i : i + 2]) for e, i in zip(edges, corner, strict=True))
            data, positions, around = reader.box((z, y, x))
            if around is not None:
                own = lottery(positions, shape)
                _swap_some(data, redraw(own, _SWAPS + fold))
                yield TrainingSet(data, around, own, _chessboard(positions, shape))

    return sets


def _box_edges(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Cut each axis into parts that look the same from both of its ends."""
    side = 1
    while side < max(shape) and np.minimum(shape, side).prod() < tuning.BOX_VOXELS:
        side += 1
    edges = []
    for size in shape:
        n_parts = max(round(size / side), 1)
        if size % 2 == 1 and n_parts % 2 == 0:  # no cut through the middle voxel
            n_parts += 1
        lower = np.arange(n_parts // 2 + 1) * size // n_parts
        edges.append(np.unique(np.r_[lower, size - lower]))
    return edges


def _swap_some(data: np.ndarray, numbers: np.ndarray) -> None:
    chosen = np.flatnonzero(numbers < tuning.SWAPPED_SHARE)
    chosen = chosen[np.lexsort((data[:, chosen].sum(axis=0), numbers[chosen]))]
    data[:, chosen] = data[:, chosen[::-1]]
