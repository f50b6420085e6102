"""Relate a corrected scan to anatomy: its own T1, and the regions of an atlas.

- `align_t1.py` and `find_regions.py` are the two steps.
- `findings.py` holds their results.
- `contrasts.py` makes images of the scan that can be compared with a T1.
- `overlay.py` finds the rigid or the affine transform to such an image.
- `warping.py` goes on from there to a template, with DIPY's SyN.
- `anatomy_figures.py` shows both results.
"""
