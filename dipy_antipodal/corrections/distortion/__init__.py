"""Find the field that distorts an echo-planar image along its phase-encoding axis.

A field of f Hz moves the signal of a voxel by f times the readout time, in voxels. An
opposed scan is moved the other way (Chang and Fitzpatrick, IEEE TMI 11, 1992).
README.md gives the method. `correct_distortion.py` is the step.

From headers and metadata:

- `candidates.py` lists what is to be tried, and `field_files.py` opens each.
- `sources.py` gathers the images that show a scan's field, and their encodings.

From opposed images:

- `pairs.py` finds the field and judges it. `images.py` averages each direction.
- `opposed.py` goes from coarse grids to fine, with `shift_solver.py` on each.
- `rigid.py` finds how the head moved between two images.
- `totals.py` compares two images in what no field can change.
- `blending.py` lets two opposed runs stand in for each other.

From a field map:

- `phases.py` turns it into Hz, and `field_maps.py` lays it on the scan.

Every field is then held against the scan:

- `found_field.py` checks its size, and how much of the brain it covers.
- `pile_ups.py` and `magnitude.py` measure how much of it the scan shows.
- `scales.py` weighs that against the metadata.
"""
