"""A field in Hz, and the shifts that it causes."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.geometry.splines import Shifts

THINNEST_VOXEL = 0.05
"""No voxel is squeezed to less than this share of its length."""


class Field(NamedTuple):
    """A field that moves with the head.

    Attributes
    ----------
    hertz : ndarray, shape (x, y, z)
        At the voxels of the corrected scan.
    axis : int
        The phase-encoding axis.
    """

    hertz: np.ndarray
    axis: int

    def shifts(self, readout: float) -> Shifts:
        """Return what it does to a volume whose signed readout time is this."""
        columns = np.moveaxis(self.hertz, self.axis, -1) * np.float32(readout)
        return Shifts(self.axis, _unfolded(at_faces(columns)))


def at_faces(columns: np.ndarray) -> np.ndarray:
    """Interpolate values (..., n) at the faces (..., n + 1) around them."""
    return _halfway(columns, 2)


def at_middles(faces: np.ndarray) -> np.ndarray:
    """Undo `at_faces`."""
    return _halfway(faces, 1)


def _halfway(values: np.ndarray, margin: int) -> np.ndarray:
    """Return the cubic's value between each two, after extending both ends."""
    padded = np.pad(values, [(0, 0), (0, 0), (margin, margin)], "edge")
    near = padded[..., 1:-2] + padded[..., 2:-1]
    far = padded[..., :-3] + padded[..., 3:]
    return np.ascontiguousarray((9 * near - far) / 16, np.float32)


def _unfolded(shifts: np.ndarray) -> np.ndarray:
    """Keep the faces of each column in their order, and change no other shift."""
    slack = (1 - THINNEST_VOXEL) * np.arange(shifts.shape[-1], dtype=np.float32)
    places = shifts + slack
    pushed = np.maximum.accumulate(places, axis=-1)
    pulled = np.minimum.accumulate(places[..., ::-1], axis=-1)[..., ::-1]
    return (pushed + pulled) / 2 - slack


def stretches(shifts: Shifts) -> np.ndarray:
    """Return the length (x, y, z) that each voxel had in the measured image."""
    return np.moveaxis(1 + np.diff(shifts.faces), -1, shifts.axis)


def inverse(shifts: Shifts) -> Shifts:
    """Return the shifts that distort a corrected image again."""
    faces = shifts.faces
    # All columns are laid end to end, far enough apart not to meet.
    pitch = faces.shape[-1] + 2 * np.abs(faces).max() + 1
    starts = pitch * np.arange(faces[..., 0].size).reshape(*faces.shape[:-1], 1)
    regular = starts + np.arange(faces.shape[-1])
    moved = regular + faces
    inside = np.clip(regular, moved[..., :1], moved[..., -1:])
    back = np.interp(inside.ravel(), moved.ravel(), -faces.ravel())
    return Shifts(shifts.axis, back.reshape(faces.shape).astype(np.float32))
