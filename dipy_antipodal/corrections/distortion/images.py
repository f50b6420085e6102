"""The images that a field is found from and held against: means of volumes."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.distortion.rigid import from_voxels, rigid_step
from dipy_antipodal.corrections.distortion.shift_solver import Pair
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.messages import AntipodalError, listed
from dipy_antipodal.scan.brain import find_brain
from dipy_antipodal.scan.grids import ADULT, bounding_box, half_length, labelled
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.sphere.harmonics import basis_matrix

_B0S_AT_AN_END = 2  # of a reverse image
_SAME_KIND = 0.6  # two b0s' difference from each other, over that from the scan
_LEAST_OVERLAP = 0.25  # of the head
_HEAD = 0.2  # of the bright voxels
_MARGIN = 15  # mm around an adult's head
_FEWEST_DIRECTIONS = 6
_AS_BRIGHT = 0.75  # as the brightest volume. A darker one is weighted, or damaged.
_ALIGNING_STEPS = 4
_FULL_SLICE = 0.4  # of the fullest
_MOST_CHANGE = 1.4  # in a slice's total, which distortion within the slice keeps


class ScanImages(NamedTuple):
    """What a field is held against. Images are (a, b, n), and still distorted."""

    weighted: np.ndarray  # the image that is most evenly bright
    b0: np.ndarray
    head: np.ndarray
    spacing: np.ndarray  # (3,)
    unit: float  # the head's size over an adult's
    axis: int  # of the scan, along which its phase is encoded. Here it is the last.

    def by_columns(self, image: np.ndarray) -> np.ndarray:
        """Put the axes of an image (x, y, z) in the order of these."""
        dtype = bool if image.dtype == bool else np.float32
        return np.ascontiguousarray(np.moveaxis(image, self.axis, 2), dtype)

    def as_stored(self, image: np.ndarray) -> np.ndarray:
        """Undo `by_columns`."""
        return np.moveaxis(image, 2, self.axis)

    def cropped(self, *others: np.ndarray) -> tuple["ScanImages", list[np.ndarray]]:
        """Cut these images, and some `others` on their grid, to the head."""
        margin = np.ceil(_MARGIN * self.unit / self.spacing).astype(int)
        box = bounding_box(self.head, margin)
        own = self._replace(
            weighted=self.weighted[box], b0=self.b0[box], head=self.head[box]
        )
        return own, [image[box] for image in others]


def images_of_scan(
    scan: Scan, warp: Warp, is_wanted: np.ndarray, axis: int, most: int | None = None
) -> ScanImages:
    """Average the wanted volumes (volumes,), or at `most` so many of a shell."""
    volumes = np.intersect1d(np.flatnonzero(is_wanted), scan.table.volumes)
    first = [*np.intersect1d(scan.b0_volumes, volumes), *volumes][0]
    b0 = np.nan_to_num(_mean(scan, warp, np.array([first]), np.ones(1)))
    weighted = b0
    for shell in scan.shells:
        own = np.flatnonzero(np.isin(shell.volumes, volumes))
        if len(own) >= _FEWEST_DIRECTIONS:
            some = np.linspace(0, len(own) - 1, min(most or len(own), len(own)))
            part = shell.part(own[some.astype(int)])
            weighted = np.nan_to_num(_spherical_mean(scan, warp, part))
            break
    head = (
        scan.brain if scan.voxels.is_brain else find_brain(weighted, b0, scan.spacing)
    )
    if head is None:
        head = bright_part(weighted)

    unit = half_length(head, scan.spacing) / ADULT
    spacing = np.r_[np.delete(scan.spacing, axis), scan.spacing[axis]]
    stored = ScanImages(weighted, b0, head, spacing, unit, axis)
    weighted, b0, head = map(stored.by_columns, (weighted, b0, head))
    return stored._replace(weighted=weighted, b0=b0, head=head)


def bright_part(image: np.ndarray) -> np.ndarray:
    """Return the largest bright part of an image."""
    labels, sizes = labelled(image > _HEAD * np.quantile(image, 0.98))
    return labels == sizes.argmax()


def opposed_pairs(
    scan: Scan, warp: Warp, source: FieldSource, n_b0s: int
) -> list[Pair]:
    """Return the b0s of both directions, and a shell too if both have one.

    A reverse image that holds two kinds of b0 gives a pair for each, the likelier
    first.
    """
    is_opposed = source.is_opposed
    sides = [np.flatnonzero(~is_opposed), np.flatnonzero(is_opposed)]
    back = source.readouts[sides[1]].mean() if len(sides[1]) else source.reverse_readout
    ratio = float(-back / source.readouts[sides[0]].mean())
    b0s = [np.intersect1d(scan.b0_volumes, side)[:n_b0s] for side in sides]
    means = [_mean(scan, warp, own, np.ones(len(own))) for own in b0s if len(own)]
    if means and not is_opposed.any():
        own = np.nan_to_num(means[0])
        others = _reverse_b0s(source, scan, own)
        return [Pair(own[None], other[None], ratio) for other in others]

    images = [means] if len(means) == 2 else []
    for shell in scan.shells:
        parts = [shell.part(np.flatnonzero(np.isin(shell.volumes, s))) for s in sides]
        if all(len(part.volumes) >= _FEWEST_DIRECTIONS for part in parts):
            images.append([_spherical_mean(scan, warp, part) for part in parts])
            break
    if not images:
        raise AntipodalError(
            "The two phase-encoding directions share neither a b0 nor a shell, so "
            "their distortions cannot be compared."
        )
    forward, reverse = np.stack(images, axis=1)
    return [Pair(np.nan_to_num(forward), reverse, ratio)]


def without_bad_slices(pair: Pair, slice_axis: int) -> tuple[Pair, list[int]]:
    """Blank the slices whose totals differ between the two, and list them."""
    across = tuple({0, 1, 2} - {slice_axis})
    is_seen = np.isfinite(pair.reverse[0])
    one, other = (np.sum(side[0], across, where=is_seen) for side in pair[:2])
    is_full = one > _FULL_SLICE * one.max()
    ratios = other / np.where(is_full, one, np.inf)
    usual = np.median(ratios[is_full]) if is_full.any() else 0
    is_bad = is_full & (
        (ratios > _MOST_CHANGE * usual) | (ratios < usual / _MOST_CHANGE)
    )
    if is_bad.sum() > is_full.sum() / 4:  # then it is the whole image that differs
        return pair, []
    reverse = pair.reverse.copy()
    np.moveaxis(reverse, slice_axis + 1, 0)[is_bad] = np.nan
    return pair._replace(reverse=reverse), np.flatnonzero(is_bad).tolist()


def _spherical_mean(scan: Scan, warp: Warp, shell: Shell) -> np.ndarray:
    """Average so that uneven directions do not show the fibres."""
    weights = np.linalg.pinv(basis_matrix(2, shell.directions), 0.05)[0]
    return _mean(scan, warp, shell.volumes, weights)


def _mean(
    scan: Scan, warp: Warp, volumes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the weighted mean of aligned volumes, and NaN where most are unseen."""

    def move(volume: int) -> np.ndarray:
        row = int(np.searchsorted(scan.table.volumes, volume))
        with np.errstate(over="ignore"):
            return warp.apply(row, scan.voxels.volume(volume).astype(np.float32))

    total, share = np.zeros((2, *scan.voxels.grid), np.float32)
    images = scan.mapper(move, volumes.tolist())
    for weight, image in zip((weights / weights.sum()).tolist(), images, strict=True):
        is_seen = np.isfinite(image)
        total += weight * np.where(is_seen, image, 0)
        share += np.float32(weight) * is_seen
    return total / np.where(share > 0.5, share, np.nan)


def _reverse_b0s(source: FieldSource, scan: Scan, own: np.ndarray) -> list[np.ndarray]:
    """Align and average each kind of the reverse images' b0s, on the scan's grid.

    A file may hold both polarities. The kind least like the scan's `own` comes first.
    """
    images = [(one.grid, image) for one in source.reverse for image in one.read()]
    levels = np.array([np.nan_to_num(image, posinf=0).mean() for _, image in images])
    if not levels.max() > 0:
        raise AntipodalError(f"{listed(source.names)} is black, or not finite.")
    bright = np.flatnonzero(levels > _AS_BRIGHT * levels.max())
    chosen = np.union1d(bright[:_B0S_AT_AN_END], bright[-_B0S_AT_AN_END:])
    left = [
        grid.resampled_on(source.grid, np.where(np.isfinite(image), image, np.nan))
        for grid, image in (images[i] for i in chosen)
    ]
    if np.isfinite(left[0][own > own.mean()]).mean() < _LEAST_OVERLAP:
        raise AntipodalError(
            f"By its header, {listed(source.names)} hardly overlaps with the scan."
        )
    kinds = []
    while left:
        mean, left = _first_kind(left, own, scan)
        kinds.append(mean)
    return sorted(kinds, key=lambda kind: -_difference(kind, own))


def _first_kind(
    b0s: list[np.ndarray], own: np.ndarray, scan: Scan
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the mean of the b0s that are like the first, and list the rest."""
    first, *others = b0s
    moved = scan.mapper(lambda image: _aligned(image, first, scan.spacing), others)
    alike, rest = [first], []
    for other, aligned in zip(others, moved, strict=True):
        from_scan = max(_difference(first, own), _difference(other, own))
        if _difference(aligned, first) < _SAME_KIND * from_scan:
            alike.append(np.where(np.isnan(aligned), first, aligned))
        else:
            rest.append(other)
    return np.mean(alike, axis=0), rest


def _difference(one: np.ndarray, other: np.ndarray) -> float:
    """Return the RMS difference of two images' heads, each divided by its mean."""
    both = one / np.nanmean(one) + other / np.nanmean(other)
    one, other = (image[both > 2] for image in (one, other))
    return float(np.std(one / one.mean() - other / other.mean()))


def _aligned(image: np.ndarray, first: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Lay one b0 on another that has the same distortion."""
    points = from_voxels(image.shape, spacing)
    head = first > np.nanmean(first)
    rigid = np.eye(4)
    moved = image
    for _ in range(_ALIGNING_STEPS):
        change, along = rigid_step(first[None], moved[None], spacing, head)
        change[2, 3] += along[3]
        rigid = rigid @ change
        moved = resample(image, np.linalg.inv(points) @ rigid @ points)
    return moved
