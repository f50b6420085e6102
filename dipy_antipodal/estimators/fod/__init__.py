"""Fibre ODFs by multi-tissue constrained spherical deconvolution.

`response_learning.py` learns from a scan what a voxel of each tissue measures, and
`operators.py` sets the problem up with that. `solver.py` finds the ODFs, `lobes.py`
keeps them from ringing, and `bias.py` finds the coil's shading. README.md gives
the method.
"""
