"""Serve a scan with its bad measurements replaced by their predictions.

A prediction adds nothing to what the other measurements say. So a fit under a prior
comes out as it would without those measurements, and needs no special case.
"""

from dataclasses import replace

import numpy as np

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.quality.predict import (
    JointPredictor,
    JointPredictors,
    MeanPredictor,
    PriorPredictor,
)
from dipy_antipodal.quality.scan import Scan, position_along
from dipy_antipodal.reconst.background import nonzero
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.estimators.learning import can_learn, learn_prior
from dipy_antipodal.reconst.kernel import BLOCK
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.sampling import Sample, foreground
from dipy_antipodal.reconst.voxels import Block

_LEARNING_ROUNDS = 4  # at most; each learns from what the one before predicted
_SETTLED = 0.01  # learning ends once so small a share can still come from the start


class RepairedVoxels:
    """The `Voxels` of a scan that is stored in Fortran order, repaired.

    Parameters
    ----------
    scan : Scan
        What was checked.
    axis : int
        The slice axis.
    left_out : ndarray of bool, shape (slices, volumes)
        The measurements to predict. Each group must keep a volume in every slice.
    priors : list of SignalPrior or None
        One for each of the scan's shells.
    unusable : list of int
        Slices that stay damaged, so that nothing should be learnt from them.
    """

    def __init__(
        self,
        scan: Scan,
        axis: int,
        left_out: np.ndarray,
        priors: list[SignalPrior | None],
        unusable: list[int],
    ) -> None:
        self.grid, self.dtype = scan.voxels.grid, scan.voxels.dtype
        self.shape, self.spacing = scan.voxels.shape, scan.voxels.spacing
        self.priors = priors
        self._voxels, self._axis, self._unusable = scan.voxels, axis, unusable
        self._left_out = left_out
        # Each predictor, with a mask of the slices that it serves.
        self._predictors: list[tuple[MeanPredictor, np.ndarray]] = []
        noise = max((prior.noise for prior in priors if prior), default=None)
        groups = [*zip(scan.designs, priors, strict=True), (None, None)]
        for design, prior in groups:
            volumes = design.shell.volumes if design else scan.b0_volumes
            rows = left_out[:, volumes]
            for is_lost in np.unique(rows[rows.any(axis=1)], axis=0):
                predictor = (
                    PriorPredictor(design, prior, is_lost, self.dtype)
                    if design and prior
                    else MeanPredictor(volumes, is_lost, None if design else noise)
                )
                self._predictors.append((predictor, (rows == is_lost).all(axis=1)))

    def predict_jointly(self, table: Table, prior: JointPrior) -> None:
        """From now on, predict from all shells under a prior that the fit learnt."""
        family, rows = JointPredictors(table, prior), self._left_out
        self._predictors = [
            (JointPredictor(family, is_lost), (rows == is_lost).all(axis=1))
            for is_lost in np.unique(rows[rows.any(axis=1)], axis=0)
        ]

    def read(self, start: int, stop: int) -> Block:
        """Return a run of voxels, with predictions in place of bad measurements."""
        slices = position_along(self._axis, np.arange(start, stop), self.grid)
        return self._filled(self._voxels.read(start, stop), slices, None)

    def pick(self, run: range) -> Block:
        """Return spaced voxels, which are for learning."""
        positions = np.arange(run.start, run.stop, run.step)
        return self.for_learning(self._voxels.pick(run), positions)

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
        due = [(p, serves) for p, serves in self._predictors if serves[present].any()]
        if not due:
            return block
        # An array that was just read from a file is nobody else's.
        is_shared = rng is not None or not block.data.flags.owndata
        data = block.data.astype(self.dtype, copy=is_shared)
        wanted = nonzero(block.data)
        if block.mask is not None:
            wanted &= block.mask
        for predictor, serves in due:
            voxels = np.flatnonzero(serves[slices] & wanted)
            for first in range(0, len(voxels), BLOCK):
                at = voxels[first : first + BLOCK]
                with np.errstate(all="ignore"):  # the fit counts what is not finite
                    kept = data.take(at, axis=1)[predictor.kept]
                    values, variance = predictor(kept)
                    if rng:
                        scatter = rng.standard_normal((len(predictor.lost), len(at)))
                        values = values + np.sqrt(variance) * scatter
                    for volume, row in zip(predictor.lost, values, strict=True):
                        data[volume, at] = row
        return block._replace(data=data)


def repair(
    scan: Scan,
    axis: int,
    left_out: np.ndarray,
    unusable: list[int],
    stored: SignalPrior | None = None,
) -> RepairedVoxels:
    """Learn each shell's prior without the damage, and repair the scan under it.

    A `stored` prior serves the shell that it was learnt on. See `RepairedVoxels`
    for the other arguments.
    """
    sample = scan.sample
    priors: list[SignalPrior | None] = [
        stored if stored and design.shell.covers(stored.b) else None
        for design in scan.designs
    ]
    due = [i for i, prior in enumerate(priors) if prior is None]
    shares = [left_out[:, design.shell.volumes].mean() for design in scan.designs]
    for rounds in range(1, _LEARNING_ROUNDS + 1):
        voxels = RepairedVoxels(scan, axis, left_out, priors, unusable)
        block = Block(sample.data, None, sample.sigma)
        data = voxels.for_learning(block, sample.positions).data.astype(float)
        for i in due:
            priors[i] = _learn(scan.designs[i], replace(sample, data=data))
        due = [i for i in due if shares[i] ** rounds > _SETTLED]
        if not due:
            break
    return RepairedVoxels(scan, axis, left_out, priors, unusable)


def _learn(design: Design, sample: Sample) -> SignalPrior | None:
    tissue = foreground(design, sample)
    if not len(tissue) or not can_learn(design):
        return None
    return learn_prior(design, tissue.data[design.shell.volumes])
