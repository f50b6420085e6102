"""Serve a scan with stand-ins for its lost slices, so that no step trips over them."""

import numpy as np

from dipy_antipodal.corrections.lost_data.values import ValueCheck, is_mostly_lost
from dipy_antipodal.corrections.prediction import Predictor
from dipy_antipodal.corrections.slices.slice_model import direction_covariance
from dipy_antipodal.io.spool import Spool, VolumeStore
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Block, VoxelLayer, Voxels, pick_by_reading

_DECAY = 0.15  # what `Predictor.learn` finds in most brains
_WIDEST_GAP = 4  # slices that may be interpolated between those beside them
_WIDEST_END = 2  # slices that motion or a resampling may have emptied at either end
_FAINTEST = 0.2  # of its signal. A fainter slice is too noisy to be scaled up.
_VOLUMES_AVERAGED = 12


class _PatchedVoxels(VoxelLayer):
    """An image in which some volumes are replaced, and others read as zero."""

    def __init__(self, source: Voxels, dropped: list[int], spool: Spool) -> None:
        super().__init__(source)
        self._dropped = dropped
        self._patched: list[int] = []
        self._store = VolumeStore(spool, (*source.grid, 1)[:3], source.n_volumes)

    def put(self, volume: int, image: np.ndarray) -> None:
        self._store.put(volume, image)
        self._patched = sorted({*self._patched, volume})

    def read(self, start: int, stop: int) -> Block:
        block = self.source.read(start, stop)
        data = block.data.astype(self.dtype)
        data[self._patched] = self._store.read(start, stop)[self._patched]
        data[self._dropped] = 0
        return block._replace(data=data)

    def pick(self, positions: np.ndarray) -> Block:
        return pick_by_reading(self, positions)

    def volume(self, index: int) -> np.ndarray:
        if index in self._patched:
            return self._store.get(index)
        return self.source.volume(index)


def patched(
    scan: Scan, check: ValueCheck, dropped: list[int], spool: Spool
) -> tuple[Voxels, np.ndarray]:
    """Return the voxels with every lost slice predicted, but for `dropped` volumes.

    A slice is predicted from the same slice of other volumes if enough have it, and
    else from the slices beside it. Also return the slices (slices, volumes) for which
    neither can be done.
    """
    voxels = _PatchedVoxels(scan.voxels, dropped, spool)
    unfilled = np.zeros_like(check.lost)
    scan = scan.without(dropped)
    groups = [(shell.volumes, shell.directions) for shell in scan.shells]
    groups.append((scan.b0_volumes, np.zeros((len(scan.b0_volumes), 3))))
    for volumes, directions in groups:
        lost = check.lost[:, volumes]
        covariance = direction_covariance(directions, _DECAY) + np.eye(len(volumes))
        for member, volume in enumerate(volumes.tolist()):
            if not lost[:, member].any():
                continue
            image = _slices_of(scan.voxels, volume, check.axis).copy()
            shares = check.shares[:, volume]
            weights = _weights(
                Predictor(covariance), member, lost, volume in scan.b0_volumes
            )
            predicted = np.zeros_like(image)
            for other in np.flatnonzero(weights.any(axis=0)):
                at = np.flatnonzero(weights[:, other])
                known = _slices_of(scan.voxels, volumes[other], check.axis)[at]
                predicted[at] += weights[at, other, None, None] * known
            is_predicted = weights.any(axis=1)
            for one in np.flatnonzero(is_predicted).tolist():
                image[one] = _mended(image[one], shares[one], predicted[one])
            gaps = lost[:, member] & ~is_predicted
            if gaps.any():
                left = _fill_gaps(image, gaps, volume, scan.with_voxels(voxels), check)
                unfilled[:, volume] = left & (shares == 0)
            voxels.put(volume, np.moveaxis(image, 0, check.axis))
    return voxels, unfilled


def _slices_of(voxels: Voxels, volume: int, axis: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.moveaxis(voxels.volume(volume).astype(np.float32), axis, 0)


def _weights(
    predictor: Predictor, member: int, lost: np.ndarray, is_b0: bool
) -> np.ndarray:
    """Return how much each volume adds to one member's lost slices, (slices, n)."""
    weights = np.zeros(lost.shape, np.float32)
    for at in np.flatnonzero(lost[:, member] & ~is_mostly_lost(lost, is_b0)):
        known = np.flatnonzero(~lost[at])
        weights[at, known] = predictor.from_some(member, known)
    return weights


def _fill_gaps(
    image: np.ndarray, gaps: np.ndarray, volume: int, scan: Scan, check: ValueCheck
) -> np.ndarray:
    """Fill the slices of `image` that no other volume has, and tell which are left."""
    sound = np.flatnonzero(~gaps)
    left = gaps.copy()
    if not len(sound):
        return left
    like_weighted = None
    for at in np.flatnonzero(gaps).tolist():
        before = sound[sound < at].max(initial=-len(gaps))
        after = sound[sound > at].min(initial=2 * len(gaps))
        outermost = np.clip(at, sound[0], sound[-1])
        if after - before - 1 <= _WIDEST_GAP:
            share = (at - before) / (after - before)
            guess = (1 - share) * image[before] + share * image[after]
        elif volume in scan.b0_volumes:
            if like_weighted is None:
                like_weighted = _like_weighted(image, sound, scan, check.axis)
            guess = like_weighted[at]
        elif 0 < abs(at - outermost) <= _WIDEST_END:
            guess = image[outermost]
        else:
            continue
        image[at] = _mended(image[at], check.shares[at, volume], guess)
        left[at] = False
    return left


def _like_weighted(
    b0: np.ndarray, sound: np.ndarray, scan: Scan, axis: int
) -> np.ndarray:
    """Return the mean weighted image, as bright as the `sound` slices of a b0."""
    volumes = scan.main_design.shell.volumes[:_VOLUMES_AVERAGED]
    mean = sum(np.nan_to_num(_slices_of(scan.voxels, v, axis)) for v in volumes)
    assert isinstance(mean, np.ndarray)
    is_bright = mean[sound] > np.quantile(mean[sound], 0.9) / 2
    if not is_bright.any():
        return mean
    return mean * np.nanmedian(b0[sound][is_bright] / mean[sound][is_bright])


def _mended(measured: np.ndarray, share: float, guess: np.ndarray) -> np.ndarray:
    """Scale a slice back from its `share` of the signal, with a guess in any holes."""
    if share < _FAINTEST:
        return guess
    is_tissue = guess >= np.quantile(np.nan_to_num(guess), 0.99) / 4
    is_hole = ~np.isfinite(measured) | ((measured == 0) & is_tissue)
    return np.where(is_hole, guess, measured / np.float32(share))
