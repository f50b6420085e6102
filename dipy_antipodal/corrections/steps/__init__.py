"""A file for each step. `sequence.py`, one folder up, puts them in order."""
