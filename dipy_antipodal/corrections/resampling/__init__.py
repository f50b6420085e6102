"""Apply all that moves voxels, in one interpolation."""
