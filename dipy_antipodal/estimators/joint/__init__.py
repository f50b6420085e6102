"""One estimator over all shells, and on request over neighbouring voxels.

README.md gives the method in equations. Read the files in this order:

- `layout.py` arranges the volumes, and `prior.py` holds what is learnt.
- `mixture.py` is the posterior mean under Gaussian classes, and learns the classes.
- `network.py` weights correction terms in each voxel, and trains those weights.
- `shapes.py` fits a voxel from its own measurements, with both of those.
- `spatial.py` moves that fit towards similar voxels nearby.
- `regions.py` reads voxels, and takes both steps through an image.
- `learn.py` learns a prior from a scan, and `estimator.py` ties it all together.
- `tuning.py` has the numbers that were tuned.

Arrays have voxels on their last axis. Signals are in units of `JointPrior.unit`, and
the harmonics are scaled so that degree 0 is the mean signal.
"""
