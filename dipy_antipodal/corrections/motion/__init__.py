"""Find head motion and eddy currents.

Volumes with different directions do not look alike, so each is aligned to its own
prediction from the others, as by Andersson and Sotiropoulos (NeuroImage 125, 2016).
README.md gives the method. Read the files in this order:

- `align_volumes.py` is the step.
- `movement.py` holds its result.
- `alignment.py` aligns the volumes of each shell with each other, and likewise the b0s.
- `anchoring.py` ties those groups together, and parts motion from eddy currents.
- `matching.py` compares two groups' images, where time ties them only loosely.
- `slice_order.py` says when each slice was taken.
- `path.py` starts from those poses, and follows the head from one slice to the next.
  Each round takes the equations of `slice_equations.py` to `path_solver.py`.
- `motion_tables.py` and `motion_figures.py` show the result.
- `estimation.py` takes a scan through these steps.
"""
