"""The images that a field is found from: the mean of each direction's volumes."""

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.distortion.rigid import from_voxels, rigid_step
from dipy_antipodal.corrections.distortion.shift_solver import Pair
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.messages import AntipodalError, listed
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.sphere.harmonics import basis_matrix

_MOST_B0S = 4
_FEWEST_DIRECTIONS = 6
_AS_BRIGHT = 0.75  # as the brightest volume. A darker one is weighted, or damaged.
_ALIGNING_STEPS = 4
_FULL_SLICE = 0.4  # of the fullest
_MOST_CHANGE = 1.4  # in a slice's total, which distortion within the slice keeps


def image_of_scan(scan: Scan, warp: Warp, volumes: np.ndarray) -> np.ndarray:
    """Return the image (x, y, z) of some `volumes` that is most evenly bright."""
    for shell in scan.shells:
        own = shell.part(np.flatnonzero(np.isin(shell.volumes, volumes)))
        if len(own.volumes) >= _FEWEST_DIRECTIONS:
            return np.nan_to_num(_spherical_mean(scan, warp, own))
    return np.nan_to_num(_mean(scan, warp, volumes[:1], np.ones(1)))


def opposed_pair(scan: Scan, warp: Warp, source: FieldSource, n_b0s: int) -> Pair:
    """Return the b0s of both directions, and a shell too if both have one."""
    is_opposed = source.is_opposed
    sides = [np.flatnonzero(~is_opposed), np.flatnonzero(is_opposed)]
    b0s = [np.intersect1d(scan.b0_volumes, side)[:n_b0s] for side in sides]
    forward, reverse = [], []
    if len(b0s[0]) and (len(b0s[1]) or source.reverse):
        means = [_mean(scan, warp, own, np.ones(len(own))) for own in b0s if len(own)]
        forward.append(means[0])
        reverse.append(means[1] if is_opposed.any() else _reverse_b0(source, scan))
    for shell in scan.shells:
        parts = [shell.part(np.flatnonzero(np.isin(shell.volumes, s))) for s in sides]
        if all(len(part.volumes) >= _FEWEST_DIRECTIONS for part in parts):
            forward.append(_spherical_mean(scan, warp, parts[0]))
            reverse.append(_spherical_mean(scan, warp, parts[1]))
            break
    if not forward:
        raise AntipodalError(
            "The two phase-encoding directions share neither a b0 nor a shell, so "
            "their distortions cannot be compared."
        )
    back = source.readouts[sides[1]].mean() if len(sides[1]) else source.reverse_readout
    ratio = float(-back / source.readouts[sides[0]].mean())
    return Pair(np.nan_to_num(forward), np.array(reverse), ratio)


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


def _reverse_b0(source: FieldSource, scan: Scan) -> np.ndarray:
    """Align and average the reverse images' b0s, on the scan's grid."""
    images = [(one.grid, image) for one in source.reverse for image in one.read()]
    levels = np.array([np.nan_to_num(image, posinf=0).mean() for _, image in images])
    if not levels.max() > 0:
        raise AntipodalError(f"{listed(source.names)} is black, or not finite.")
    chosen = np.flatnonzero(levels > _AS_BRIGHT * levels.max())[:_MOST_B0S]
    first, *others = (
        grid.resampled_on(source.grid, np.where(np.isfinite(image), image, np.nan))
        for grid, image in (images[i] for i in chosen)
    )
    if np.isfinite(first).mean() < _FULL_SLICE:
        raise AntipodalError(
            f"By its header, {listed(source.names)} hardly overlaps with the scan."
        )
    moved = scan.mapper(lambda image: _aligned(image, first, scan.spacing), others)
    return np.mean([first, *(np.where(np.isnan(m), first, m) for m in moved)], axis=0)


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
