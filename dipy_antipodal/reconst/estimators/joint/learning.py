"""Learn a joint prior from a scan.

The first fit's mixtures come from the marginal likelihood. The networks come from
cross-validation: some volumes are left out of a voxel and of all its neighbours, and
the networks learn to predict them from the rest. That needs no model of the noise, so
it holds also where noise is correlated between voxels.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dipy_antipodal.reconst.estimators.joint.estimator import JointEstimator
from dipy_antipodal.reconst.estimators.joint.first_fit import VoxelFit, learn_first_fit
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.lessons import (
    Lesson,
    box_lessons,
    chessboard,
    make_folds,
    sample_lessons,
)
from dipy_antipodal.reconst.estimators.joint.neighbours import (
    Nearby,
    neighbour_terms,
)
from dipy_antipodal.reconst.estimators.joint.network import (
    LEAST_EXAMPLES,
    Examples,
    ExampleStore,
    train,
)
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior, Networks
from dipy_antipodal.reconst.estimators.joint.regions import RegionReader
from dipy_antipodal.reconst.estimators.joint.shapes import shape_terms
from dipy_antipodal.reconst.sampling import Sample
from dipy_antipodal.reconst.voxels import Voxels

FEW_VOXELS = 2048
"""Enough to learn a single number from, such as a scale."""

_MIXTURE_VOXELS = 8192
# A change can be small at a left-out direction and yet large at the measured ones,
# where it would only add noise. So further examples ask for no change at a measured
# direction. These are their weight in all, and the step between their voxels.
_RESTRAINT, _RESTRAINT_STEP = 0.4, 4
_EXAMPLES = 240_000  # for the largest shell
_ALL_EXAMPLES = 360_000  # for all shells together, which bounds the memory
_ROOM = 0.7  # in each half, over the examples wanted: half, the restraints, and slack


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
    halves = chessboard(tissue.positions, voxels.shape)
    folds = make_folds(layout, data)
    lessons = sample_lessons(data, halves, folds, enough)
    prior = replace(prior, shapes=_train(layout, prior, lessons, enough))
    if not spatial or not folds:
        return prior
    reader = RegionReader(voxels, layout.volumes, unit)
    lessons = box_lessons(reader, tissue.positions, folds, enough)
    return replace(prior, neighbours=_train(layout, prior, lessons, enough))


def signal_scales(layout: Layout, tissue: Sample) -> tuple[float, float]:
    """Return a prior's `unit`, the signal's spread over directions, and its `level`."""
    data = tissue.thinned(FEW_VOXELS).data
    shells = [data[layout.groups[i].volumes] for i in layout.weighted]
    centred = np.vstack([shell - shell.mean(axis=0) for shell in shells if len(shell)])
    level = float(np.median(np.abs(np.vstack(shells)).mean(axis=0)))
    spread = float(np.sqrt(np.mean(centred**2, axis=0)).mean())
    return max(spread, level / 100) or 1.0, level


def _train(
    layout: Layout, prior: JointPrior, lessons: Iterable[Lesson], enough: float
) -> Networks:
    """Train the neighbours' networks if the regions have any, else the shapes'."""
    stores: dict[int, list[ExampleStore]] = {}
    for shell, examples, at, halves in _all_examples(layout, prior, lessons):
        if shell not in stores:
            room = int(_ROOM * enough * layout.counts[shell])
            stores[shell] = [ExampleStore(room, examples) for _ in range(2)]
        for half, store in enumerate(stores[shell]):
            store.add(examples, at[halves[at] == half])
    networks = {
        shell: train([store.examples() for store in stores[shell]])
        for shell in sorted(stores)
    }
    return {shell: network for shell, network in networks.items() if network}


def _all_examples(
    layout: Layout, prior: JointPrior, lessons: Iterable[Lesson]
) -> Iterator[tuple[int, Examples, np.ndarray, np.ndarray]]:
    """Yield what `_examples` does for every lesson, with each voxel's half."""
    estimator = None
    for lesson in lessons:
        if estimator is None or estimator.layout is not lesson.fold.rest:
            estimator = JointEstimator(
                lesson.fold.rest, prior, lesson.region.data.dtype
            )
        for voxels, fit, nearby in estimator.own_fits(lesson.region):
            for found in _examples(layout, estimator, lesson, voxels, fit, nearby):
                yield *found, lesson.halves[voxels]


def _examples(
    layout: Layout,
    estimator: JointEstimator,
    lesson: Lesson,
    voxels: np.ndarray,
    fit: VoxelFit,
    nearby: Nearby | None,
) -> Iterator[tuple[int, Examples, np.ndarray]]:
    """Yield what each left-out volume teaches, with its shell and which to use."""
    fold, data = lesson.fold, lesson.region.data
    # Noisy voxels count for less, but quiet ones not for so much as to rule.
    weight = (fit.noise + estimator.prior.fine.typical_noise**2) ** -0.5
    terms = {
        shell: shape_terms(fit, shell, layout.weighted)
        if nearby is None
        else neighbour_terms(fit, nearby, shell, estimator.layout)
        for shell in {shell for shell, _ in fold.left_out}
    }

    def examples(shell: int, harmonics: np.ndarray, errors: np.ndarray) -> Examples:
        basis = harmonics[:, None]
        if nearby is None:
            basis = estimator.posterior.unseen_basis(shell, fit.classes, harmonics)
        values = terms[shell].evaluate(basis) * weight
        return Examples(values, terms[shell].inputs, errors * weight)

    for shell, place in fold.left_out:
        volumes, basis = layout.groups[shell].volumes, layout.groups[shell].basis
        harmonics = basis[place].astype(data.dtype)
        errors = data[volumes[place], voxels] - harmonics @ fit.coeffs[shell]
        yield shell, examples(shell, harmonics, errors), np.arange(len(voxels))
        measured = basis[fold.probes[shell]] * (_RESTRAINT * _RESTRAINT_STEP) ** 0.5
        still = examples(shell, measured.astype(data.dtype), np.zeros_like(errors))
        yield shell, still, np.arange(0, len(voxels), _RESTRAINT_STEP)
