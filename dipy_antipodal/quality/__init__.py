"""Checks on the data: wrong axes and bad slices, and their repair. No files."""
