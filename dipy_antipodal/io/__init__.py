"""Gradient and scanner files, NIfTI streaming, sidecars and atomic writes."""
