"""Serve a scan with its bad measurements replaced by their predictions.

A prediction adds nothing to what the other measurements say. So a fit under a prior
comes out as it would without those measurements, and needs no special case.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.slices.slice_check import SliceCheck
from dipy_antipodal.estimators.auto import (
    SignalPrior,
    learn_from_tissue,
)
from dipy_antipodal.estimators.interface import Estimator, Prediction, Prior, Settings
from dipy_antipodal.estimators.single_shell import AutoEstimator, predict_mean
from dipy_antipodal.scan.noise import Sigma
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import (
    BLOCK,
    Block,
    VoxelLayer,
    Voxels,
    nonzero,
    position_along,
)

_LEARNING_ROUNDS = 4  # at most; each learns from what the one before predicted
_SETTLED = 0.01  # learning ends once so small a share can still come from the start


Predict = Callable[..., Prediction]


class _Gap(NamedTuple):
    """Some volumes, the slices that have lost just those, and what predicts them."""

    volumes: np.ndarray  # (lost,)
    slices: np.ndarray  # (slices,), bool
    predict: Predict  # from data (volumes, voxels)


class RepairedVoxels(VoxelLayer):
    """The `Voxels` of a scan that is stored in Fortran order, repaired.

    Parameters
    ----------
    scan : Scan
        What was checked.
    axis : int
        The slice axis.
    left_out : ndarray of bool, shape (slices, volumes)
        The measurements to predict. Each group must keep a volume in every slice.
    estimators : list of Estimator
        One for each of the scan's shells, to predict with.
    unusable : list of int
        Slices that stay damaged, so that nothing should be learnt from them.
    """

    def __init__(
        self,
        scan: Scan,
        axis: int,
        left_out: np.ndarray,
        estimators: list[Estimator],
        unusable: list[int],
    ) -> None:
        super().__init__(scan.voxels)
        self.estimators = estimators
        self._axis = axis
        self._left_out = left_out
        self._unusable = unusable
        b0s = scan.b0_volumes
        noise = max((e.prior.noise for e in estimators if e.prior), default=None)

        def predict_b0s(data: np.ndarray, is_lost: np.ndarray) -> Prediction:
            return predict_mean(data[b0s[~is_lost]], int(is_lost.sum()), noise)

        self._gaps = [
            g for e in estimators for g in self._gaps_in(e.volumes, e.predict)
        ]
        self._gaps += self._gaps_in(b0s, predict_b0s)

    def predict_with(self, estimator: Estimator) -> None:
        """From now on, predict with the fit's own estimator, if that sees more."""
        if estimator.pools_shells and estimator.prior:
            self._gaps = self._gaps_in(estimator.volumes, estimator.predict)

    def _gaps_in(self, volumes: np.ndarray, predict: Predict) -> list[_Gap]:
        rows = self._left_out[:, volumes]
        return [
            _Gap(
                volumes[is_lost],
                (rows == is_lost).all(axis=1),
                partial(predict, is_lost=is_lost),
            )
            for is_lost in np.unique(rows[rows.any(axis=1)], axis=0)
        ]

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels, with predictions in place of bad measurements."""
        slices = position_along(self._axis, np.arange(start, stop), self.grid)
        return self._filled(self.source.read(start, stop), slices, None)

    def pick(self, positions: np.ndarray) -> Block:
        """Return some voxels to learn from."""
        return self.for_learning(self.source.pick(positions), positions)

    def for_learning(self, block: Block, positions: np.ndarray) -> Block:
        """Repair the voxels at `positions` (voxels,), so as to learn from them.

        Here a prediction gets the scatter of a real measurement. Without it the
        scan would seem less noisy than it is.
        """
        slices = position_along(self._axis, positions, self.grid)
        block = self._filled(block, slices, np.random.default_rng(positions[:1]))
        if not self._unusable:
            return block
        # Empty voxels are never learnt from.
        usable = ~np.isin(slices, self._unusable)
        return block._replace(data=np.where(usable, block.data, 0))

    def _filled(
        self, block: Block, slices: np.ndarray, rng: "np.random.Generator | None"
    ) -> Block:
        present = np.bincount(slices, minlength=self.grid[self._axis]) > 0
        due = [gap for gap in self._gaps if gap.slices[present].any()]
        if not due:
            return block
        # An array that was just read from a file is nobody else's.
        is_shared = rng is not None or not block.data.flags.owndata
        data = block.data.astype(self.dtype, copy=is_shared)
        wanted = nonzero(block.data)
        if block.mask is not None:
            wanted &= block.mask
        for gap in due:
            voxels = np.flatnonzero(gap.slices[slices] & wanted)
            for first in range(0, len(voxels), BLOCK):
                at = voxels[first : first + BLOCK]
                with np.errstate(all="ignore"):  # the fit counts what is not finite
                    values, variance = gap.predict(data.take(at, axis=1))
                    if rng:
                        scatter = rng.standard_normal((len(gap.volumes), len(at)))
                        values = values + np.sqrt(variance) * scatter
                    for volume, row in zip(gap.volumes, values, strict=True):
                        data[volume, at] = row
        return block._replace(data=data)


class SliceRepair:
    """The repair of the slices that a check has flagged, worked out when it is needed.

    A `stored` prior predicts on its own shell, in place of a learnt one.
    """

    def __init__(self, scan: Scan, slices: SliceCheck, stored: Prior | None) -> None:
        self.scan = scan
        self._slices = slices
        self._stored = stored

    @cached_property
    def _repaired(self) -> RepairedVoxels:
        slices = self._slices
        return _learn_and_repair(
            self.scan, slices.axis, slices.repairable, slices.lost_slices, self._stored
        )

    @property
    def voxels(self) -> Voxels:
        """The scan with predictions in place of the slices that can be repaired."""
        return self._repaired if self._slices.flagged.any() else self.scan.voxels

    def predict_with(self, estimator: Estimator) -> None:
        """Let the fit's estimator make the repairs, now that it has learnt."""
        if self._slices.flagged.any():
            self._repaired.predict_with(estimator)

    def predicting(self, slice_: int, volume: int) -> Voxels | None:
        """Return the scan with one slice of one volume predicted, flagged or not.

        There is no prediction for a slice that has lost most of its volumes.
        """
        slices = self._slices
        if slices.lost[slice_, volume]:
            return None
        left_out = np.zeros_like(slices.flagged)
        left_out[slice_] = slices.repairable[slice_]
        left_out[slice_, volume] = True
        estimators = self._repaired.estimators
        return RepairedVoxels(self.scan, slices.axis, left_out, estimators, [])


def _learn_and_repair(
    scan: Scan,
    axis: int,
    left_out: np.ndarray,
    unusable: list[int],
    stored: Prior | None = None,
) -> RepairedVoxels:
    """Learn each shell's prior without the damage, and repair the scan under it.

    The fit's own estimator learns from this repair, so it cannot make it. A `stored`
    prior serves the shell that it was learnt on. See `RepairedVoxels` for the rest.
    """
    sample = scan.sample
    settings = Settings(smooth="auto")
    estimators: list[Estimator] = [
        AutoEstimator(scan, [design], settings, Sigma()) for design in scan.designs
    ]
    for estimator, design in zip(estimators, scan.designs, strict=True):
        if isinstance(stored, SignalPrior) and design.shell.covers(stored.b):
            estimator.prior = stored
    due = [estimator for estimator in estimators if estimator.prior is None]
    for rounds in range(1, _LEARNING_ROUNDS + 1):
        voxels = RepairedVoxels(scan, axis, left_out, estimators, unusable)
        block = voxels.for_learning(Block(sample.data, None, None), sample.positions)
        repaired = replace(sample, data=block.data.astype(float), sigma=None)
        for estimator in due:
            (design,) = estimator.designs
            estimator.prior = learn_from_tissue(
                design, scan.tissue_in(repaired, design)
            )
        due = [e for e in due if left_out[:, e.volumes].mean() ** rounds > _SETTLED]
        if not due:
            break
    return RepairedVoxels(scan, axis, left_out, estimators, unusable)
