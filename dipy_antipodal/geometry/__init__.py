"""Poses, warps, interpolation and registration."""
