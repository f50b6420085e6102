"""Learn a joint prior from a scan.

The first fit's mixtures come from the marginal likelihood. The networks come from
cross-validation: some volumes are left out of a voxel and of all its neighbours, and
the networks learn to predict them from the rest. That needs no model of the noise, so
it holds also where noise is correlated between voxels.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_antipodal.reconst.estimators.joint.estimator import JointEstimator
from dipy_antipodal.reconst.estimators.joint.first_fit import VoxelFit, learn_first_fit
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.neighbours import (
    TILE,
    Nearby,
    neighbour_terms,
)
from dipy_antipodal.reconst.estimators.joint.network import (
    LEAST_EXAMPLES,
    Examples,
    train,
)
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior, Networks
from dipy_antipodal.reconst.estimators.joint.regions import Region, RegionReader
from dipy_antipodal.reconst.estimators.joint.shapes import shape_terms
from dipy_antipodal.reconst.sampling import Sample
from dipy_antipodal.reconst.voxels import Voxels

_MIXTURE_VOXELS = 8192
_MOST_FOLDS = 16
_LEAST_VOLUMES = 6  # a shell with fewer has none to leave out, and gets no network
_EXAMPLES = 240_000  # for the largest shell
_ALL_EXAMPLES = 400_000  # for all shells together, which bounds the memory
_BOX = (TILE, 6 * TILE, 6 * TILE)
_MOST_BOXES = 48


class _Fold(NamedTuple):
    """Some volumes that are left out, and the estimator that does without them."""

    estimator: JointEstimator
    # For each: its shell, its place in that shell, and its half of the directions.
    left_out: list[tuple[int, int, int]]


def learn_joint_prior(
    layout: Layout, tissue: Sample, voxels: Voxels, *, spatial: bool
) -> JointPrior:
    """Learn from a sample of a scan, and if `spatial` from boxes around it too."""
    unit, level = signal_scales(layout, tissue)
    data = (tissue.data / unit).astype(voxels.dtype)
    rows = layout.reduce(data[:, :: -(-len(tissue) // _MIXTURE_VOXELS)])
    rough, powers, fine = learn_first_fit(layout, rows)
    noise = fine.typical_noise * unit
    prior = JointPrior(
        layout.shells, noise, level, len(tissue), spatial, unit, rough, powers, fine
    )
    counts = layout.counts[layout.weighted]
    if len(tissue) * counts.max() < LEAST_EXAMPLES:
        return prior

    # This many voxels, each taken through every fold, give enough examples.
    enough = min(_EXAMPLES / counts.max(), _ALL_EXAMPLES / counts.sum())
    lessons = _sample_lessons(data, _folds(layout, prior, data), enough)
    prior = replace(prior, shapes=_train(layout, lessons))
    if not spatial:
        return prior
    reader = RegionReader(voxels, layout.volumes, unit)
    lessons = _box_lessons(
        reader, tissue.positions, _folds(layout, prior, data), enough
    )
    return replace(prior, neighbours=_train(layout, lessons))


def signal_scales(layout: Layout, tissue: Sample) -> tuple[float, float]:
    """Return a prior's `unit`, the signal's spread over directions, and its `level`."""
    shells = [tissue.data[layout.groups[i].volumes] for i in layout.weighted]
    centred = np.vstack([shell - shell.mean(axis=0) for shell in shells if len(shell)])
    level = float(np.median(np.abs(np.vstack(shells)).mean(axis=0)))
    spread = float(np.sqrt(np.mean(centred**2, axis=0)).mean())
    return max(spread, level / 100) or 1.0, level


def _folds(layout: Layout, prior: JointPrior, data: np.ndarray) -> list[_Fold]:
    """Deal the volumes of each shell out to the folds."""
    n_folds = min(_MOST_FOLDS, int(layout.counts[layout.weighted].max()))
    dealt: list[list[tuple[int, int, int]]] = [[] for _ in range(n_folds)]
    for shell in layout.weighted:
        volumes = layout.groups[shell].volumes
        if len(volumes) < _LEAST_VOLUMES:
            continue
        # By brightness, so that the order of the volumes does not matter.
        ranking = np.argsort(data[volumes].sum(axis=1, dtype=float), kind="stable")
        for rank, place in enumerate(ranking.tolist()):
            dealt[rank % n_folds].append((shell, place, rank % 2))
    folds = []
    for left_out in filter(None, dealt):
        dropped = np.array([layout.groups[s].volumes[i] for s, i, _ in left_out])
        estimator = JointEstimator(layout.without(dropped), prior, data.dtype)
        folds.append(_Fold(estimator, left_out))
    return folds


def _sample_lessons(
    data: np.ndarray, folds: list[_Fold], enough: float
) -> Iterator[tuple[Region, list[_Fold]]]:
    """Give each fold its own part of the sample, or all of a small sample."""
    n_voxels = data.shape[1]
    chosen = np.linspace(0, n_voxels, min(int(enough), n_voxels), endpoint=False)
    for i, fold in enumerate(folds):
        yield Region(data[:, (chosen.astype(int) + i) % n_voxels]), [fold]


def _box_lessons(
    reader: RegionReader, positions: np.ndarray, folds: list[_Fold], enough: float
) -> Iterator[tuple[Region, list[_Fold]]]:
    """Read boxes where the sample found tissue, and deal the folds out to them."""
    corners = np.column_stack(np.unravel_index(positions, reader.shape)) // _BOX * _BOX
    corners, hits = np.unique(corners, axis=0, return_counts=True)
    if len(corners) > _MOST_BOXES:  # favour those that are full of tissue
        marks = (np.arange(_MOST_BOXES) + 0.5) * hits.sum() / _MOST_BOXES
        corners = corners[np.unique(np.searchsorted(np.cumsum(hits), marks))]
    boxes = [
        (range(z, z + _BOX[0]), range(y, y + _BOX[1]), range(x, x + _BOX[2]))
        for z, y, x in corners.tolist()
    ]
    sizes = [len(reader.box(box).region.neighbourhood or ()) for box in boxes]
    each = int(np.clip(round(len(folds) * enough / max(sum(sizes), 1)), 1, len(folds)))
    for i, box in enumerate(boxes):
        if sizes[i] and folds:
            turns = range(i * each, (i + 1) * each)
            yield reader.box(box).region, [folds[turn % len(folds)] for turn in turns]


def _train(layout: Layout, lessons: Iterable[tuple[Region, list[_Fold]]]) -> Networks:
    """Train the neighbours' networks if the regions have any, else the shapes'."""
    found: dict[tuple[int, int], list[Examples]] = {}
    for region, folds in lessons:
        for fold in folds:
            for voxels, fit, nearby in fold.estimator.own_fits(region):
                for key, examples in _examples(
                    layout, fold, region.data, voxels, fit, nearby
                ):
                    found.setdefault(key, []).append(examples)

    def joined(key: tuple[int, int]) -> Examples:
        parts = zip(*found.pop(key), strict=True)
        return Examples(*(np.concatenate(part, axis=-1) for part in parts))

    networks = {
        shell: train([joined((shell, 0)), joined((shell, 1))])
        for shell in layout.weighted
        if (shell, 0) in found
    }
    return {shell: network for shell, network in networks.items() if network}


def _examples(
    layout: Layout,
    fold: _Fold,
    data: np.ndarray,
    voxels: np.ndarray,
    fit: VoxelFit,
    nearby: Nearby | None,
) -> Iterator[tuple[tuple[int, int], Examples]]:
    """Yield what each left-out volume teaches, under its shell and its half."""
    estimator = fold.estimator
    # Noisy voxels count for less, but quiet ones not for so much as to rule.
    weight = (fit.noise + estimator.prior.fine.typical_noise**2) ** -0.5
    terms = {
        shell: shape_terms(fit, shell, layout.weighted)
        if nearby is None
        else neighbour_terms(fit, nearby, shell, estimator.layout)
        for shell in {shell for shell, _, _ in fold.left_out}
    }
    for shell, place, half in fold.left_out:
        group = layout.groups[shell]
        harmonics = group.basis[place].astype(data.dtype)
        errors = data[group.volumes[place], voxels] - harmonics @ fit.coeffs[shell]
        basis = harmonics[:, None]
        if nearby is None:
            basis = estimator.posterior.unseen_basis(shell, fit.classes, harmonics)
        values = terms[shell].evaluate(basis) * weight
        yield (shell, half), Examples(values, terms[shell].inputs, errors * weight)
