"""Find the field that distorts an echo-planar image along its phase-encoding axis.

A field of f Hz moves the signal of a voxel by f times the readout time, in voxels. An
opposed scan is moved the other way (Chang and Fitzpatrick, IEEE TMI 11, 1992).
docs/method.md gives the method. Read the files in this order:

- `correct_distortion.py` is the step, and `field_files.py` finds its inputs.
- `sources.py` gathers the images that show a scan's field, and their encodings.
- `images.py` averages the volumes of each direction.
- `shift_solver.py` finds the shifts that make two opposed images equal, on one grid.
- `rigid.py` finds how the head moved between two images.
- `totals.py` compares two images in what no field can change.
- `opposed.py` takes a pair through these, from coarse grids to fine.
- `field_maps.py` lays a measured field on the scan.
- `blending.py` lets two opposed runs stand in for each other.
"""
