"""Lay a T1-weighted image on a scan, by a rigid or an affine transform.

The image is sampled at points of the scan's brain, and regressed on the scan's
`Contrasts`. Gauss-Newton steps then shrink what is left, from coarse to fine. A
*transform* (4, 4) takes a point of the scan's world to the image's.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from dipy_antipodal.corrections.anatomy.contrasts import Contrasts
from dipy_antipodal.geometry.pictures import Picture
from dipy_antipodal.geometry.poses import RIGID_CHANGES, rigid_transforms
from dipy_antipodal.geometry.registration import step_to_regressors
from dipy_antipodal.scan.grids import grown, polynomial_terms, shrunk

AFFINE_CHANGES = np.eye(12).reshape(12, 3, 4)


class _Stage(NamedTuple):
    blur: float  # as a share of the brain's half length, which is 85 mm in adults
    n_points: int
    n_steps: int
    shading_degree: int


_SEARCH = _Stage(0.05, 1500, 15, 0)
_STAGES = (_Stage(0.035, 6000, 15, 1), _Stage(0.012, 30_000, 15, 2))
_N_FINALISTS = 2
_FINEST = 0.018  # a finer image is first averaged down to about this
_SETTLED = 0.01  # of the blur
_AROUND = 0.1  # how far beyond the brain a template is looked at
_DETAIL = 0.05  # what is wider does not count towards the likeness


class Match(NamedTuple):
    """A transform, and how much of the image's variance the scan then explains."""

    transform: np.ndarray
    explained: float


class _Comparison:
    """The scan and the image at one stage. Points count from the brain's middle."""

    def __init__(
        self, scan: Contrasts, image: Picture, stage: _Stage, is_template: bool
    ) -> None:
        self._stage = stage
        self._is_template = is_template
        size = scan.size
        self._blur = stage.blur * size
        region = scan.brain
        if is_template:  # whose edge shows the brain's size
            region = grown(region, _AROUND * size, scan.spacing)
        voxels = np.argwhere(region)
        count = min(stage.n_points, len(voxels))
        voxels = voxels[np.random.default_rng(0).permutation(len(voxels))[:count]].T
        self._to_world = from_matvec(np.eye(3), scan.middle)
        to_points = np.linalg.inv(self._to_world) @ scan.affine
        self._points = to_points @ [*voxels, np.ones(count)]
        self._size = size

        blurred = [Picture(one, scan.affine).blurred(self._blur) for one in scan.images]
        contrasts = np.array([one.values[*voxels] for one in blurred])
        terms = polynomial_terms(self._points[:3] / size, stage.shading_degree)
        if is_template:
            terms = terms[:1]
        shaded = (contrasts[:, None] * terms).reshape(-1, count)
        self._regressors = np.vstack([shaded, np.ones(count)])

        # The scan's own voxels have blurred it too.
        width = np.hypot(self._blur, 0.3 * scan.spacing.mean())
        if is_template:
            width *= image.size / size
        self._image = image.shrunk(width).blurred(width)
        slopes = np.gradient(self._image.values)
        self._slopes = [Picture(slope, self._image.affine) for slope in slopes]

    def refined(self, transform: np.ndarray) -> Match:
        """Take steps from a `transform` until it settles."""
        changes = AFFINE_CHANGES if self._is_template else RIGID_CHANGES
        transform = transform @ self._to_world
        explained = 0.0
        for _ in range(self._stage.n_steps):
            sample = self._sample(transform)
            found = step_to_regressors(sample, self._regressors, self._points, changes)
            if found is None:
                explained = 0.0
                break
            step, explained = found
            change = np.eye(4)
            change[:3] += np.tensordot(step, changes, 1)
            if not self._is_template:
                change = rigid_transforms(step[None])[0]
            transform = transform @ change
            moved = np.abs(change - np.eye(4)) @ [*[self._size / 2] * 3, 1]
            if moved.max() < _SETTLED * self._blur:
                break
        return Match(transform @ np.linalg.inv(self._to_world), explained)

    def _sample(self, transform: np.ndarray) -> np.ndarray:
        """Return the image's values and its gradient along the points' axes, (4, n)."""
        places = transform @ self._points
        outside = 0 if self._is_template else np.nan
        slopes = [slope.at(places, outside) for slope in self._slopes]
        to_voxels = (np.linalg.inv(self._image.affine) @ transform)[:3, :3]
        return np.vstack([self._image.at(places, outside), to_voxels.T @ slopes])


def match_t1(scan: Contrasts, t1: Picture) -> Match:
    """Align a head with its skull. Its header is only one of the starts."""
    t1 = t1.shrunk(_FINEST * scan.size).tamed()
    starts = [np.eye(4), *_starts_around(scan, _middle_of_head(t1, scan.size))]
    return _best_match(scan, t1, starts, is_template=False)


def match_template(scan: Contrasts, template: Picture) -> Match:
    """Align a brain without a skull, of any size."""
    template = template.shrunk(_FINEST * template.size).tamed()
    middle = template.points(np.argwhere(template.values > 0.2))[:3].mean(axis=1)
    scale = template.size / scan.size
    starts = _starts_around(scan, middle, scale)
    return _best_match(scan, template, starts, is_template=True)


def likeness(scan: Contrasts, image: Picture, transform: np.ndarray) -> float:
    """Return how well the scan explains an image's fine detail, as a correlation.

    Any two heads agree in their outlines, but only one head's folds are the same.
    """
    points = transform @ scan.points
    width = 0.4 * scan.spacing.mean()
    laid = np.zeros(scan.brain.shape, np.float32)
    laid[scan.brain] = image.shrunk(2 * width).tamed().blurred(width).at(points, 0)

    def blurred(values: np.ndarray) -> np.ndarray:
        return Picture(values, scan.affine).blurred(_DETAIL * scan.size).values[inner]

    inner = shrunk(scan.brain, _DETAIL * scan.size, scan.spacing)
    *images, brain = scan.images
    weights = blurred(brain)
    own, *others = (one[inner] - blurred(one) / weights for one in (laid, *images))
    if not (own.size and own.any()):
        return 0.0
    terms = np.transpose(others)
    predicted = terms @ np.linalg.lstsq(terms, own)[0]
    return float(np.linalg.norm(predicted) / np.linalg.norm(own))


def _middle_of_head(t1: Picture, size: float) -> np.ndarray:
    """Guess where the brain's centre is, from the top of the head."""
    coarse = t1.shrunk(0.05 * size)
    inside = np.argwhere(coarse.values >= 0.25)
    if not len(inside):
        return coarse.middle
    points = coarse.points(inside)[:3].T
    heights = points[:, 2]
    return points[heights > np.quantile(heights, 0.995) - 1.6 * size].mean(axis=0)


def _starts_around(
    scan: Contrasts, middle: np.ndarray, scale: float = 1
) -> list[np.ndarray]:
    """List transforms that put the brain near a `middle`, with some nods."""
    starts = []
    for rise, nod in product((0, 0.2, -0.2), (0, 0.3, -0.3)):
        shift = middle + np.array([0, 0, rise * scale * scan.size])
        turned = rigid_transforms(np.array([[*shift, nod, 0, 0]]))[0]
        starts.append(turned @ from_matvec(scale * np.eye(3), -scale * scan.middle))
    return starts


def _best_match(
    scan: Contrasts, image: Picture, starts: list[np.ndarray], is_template: bool
) -> Match:
    matches = list(map(_Comparison(scan, image, _SEARCH, is_template).refined, starts))
    for stage, count in zip(_STAGES, (_N_FINALISTS, 1), strict=True):
        best = sorted(matches, key=lambda match: -match.explained)[:count]
        comparison = _Comparison(scan, image, stage, is_template)
        matches = [comparison.refined(match.transform) for match in best]
    return matches[0]
