"""One estimator over all shells, and on request over neighbouring voxels.

A fit has up to three steps, which `estimator.py` chains:

1. `first_fit.py` takes the posterior mean under a mixture of Gaussian classes that
   prefer no direction (`mixture.py`, learnt in `em.py`).
2. `shapes.py` corrects that fit by products of its own low degrees.
3. `neighbours.py` moves it towards similar voxels nearby, if asked to.

Steps 2 and 3 add up terms that turn with the gradient table. A small network
(`network.py`) weights the terms in each voxel, from numbers that do not turn.
`learning.py` trains it on the scan itself, to predict volumes that were left out.

Arrays have voxels on their last axis. Signals are in units of `JointPrior.unit`, and
the harmonics are scaled so that degree 0 is the mean signal.
"""
