"""The images that show a scan's distortion, and how each one's phase was encoded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dipy_antipodal.declarations import Json
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.metadata import AXES, phase_axis_in
from dipy_antipodal.io.streams import read_volumes
from dipy_antipodal.io.voxel_grid import VoxelGrid
from dipy_antipodal.messages import AntipodalError, is_level

DIRECTIONS = tuple(axis + sign for axis in AXES for sign in ("", "-"))
"""The phase-encoding directions, as BIDS writes them."""

LONGEST_READOUT = 1.0
"""In seconds. A longer one was given in milliseconds."""


class Encoding(NamedTuple):
    """What is stated of an image's phase encoding."""

    axis: int | None = None
    sign: int = 0  # 1 or -1, or 0 if it is not stated
    readout: float | None = None  # seconds, which are voxels for each Hz
    is_estimate: bool = False  # whether the converter only guessed that time

    @classmethod
    def of_direction(cls, direction: str) -> "Encoding":
        """Read one of the `DIRECTIONS`."""
        return cls(AXES.index(direction[0]), -1 if direction.endswith("-") else 1)

    @property
    def direction(self) -> str:
        """Its name among the `DIRECTIONS`."""
        return "?" if self.axis is None else AXES[self.axis] + "-" * (self.sign < 0)

    def seen_from(self, grid: VoxelGrid, own: VoxelGrid) -> "Encoding":
        """Return it in the axes and the voxels of another `grid`."""
        if self.axis is None or grid.equals(own):
            return self
        step = (np.linalg.pinv(grid.affine) @ own.affine)[:3, self.axis]
        axis = int(np.abs(step).argmax())
        readout = self.readout and self.readout * abs(float(step[axis]))
        sign = self.sign if step[axis] > 0 else -self.sign
        return Encoding(axis, sign, readout, self.is_estimate)


def checked_readout(seconds: float) -> float:
    """Refuse a readout time that a user cannot have meant."""
    if not (is_level(seconds) and 0 < seconds < LONGEST_READOUT):
        raise AntipodalError(
            f"The readout time must be in seconds, such as 0.05; got {seconds!r}."
        )
    return float(seconds)


def given_encoding(
    direction: str | None, readout: float | None, axis: str | None
) -> Encoding:
    """Return what the user's own options say."""
    found = Encoding(None if axis is None else AXES.index(axis))
    if direction is not None:
        if axis not in (None, direction[0]):
            raise AntipodalError(
                f"The phase direction {direction} does not lie along the axis {axis}."
            )
        found = Encoding.of_direction(direction)
    return found._replace(readout=readout)


class Companion(NamedTuple):
    """An image with its metadata. Its voxels are read only when they are needed."""

    image: Image
    volumes: list[int]  # those that count
    keys: Json

    @classmethod
    def of(cls, image: Image, volumes: Sequence[int] | None = None) -> "Companion":
        """Describe some `volumes` of an image, or all of them."""
        chosen = list(range(image.n_volumes) if volumes is None else volumes)
        return cls(image, chosen, metadata_of(image.path) if image.has_file else {})

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.image.path.name

    @property
    def grid(self) -> VoxelGrid:
        """Where its voxels lie."""
        return self.image.voxel_grid

    @property
    def n_volumes(self) -> int:
        """How many volumes count."""
        return len(self.volumes)

    def read(self) -> np.ndarray:
        """Return them as float32, (volumes, x, y, z)."""
        with np.errstate(over="ignore"):
            return np.array(list(read_volumes(self.image, self.volumes)), np.float32)

    def seconds(self, key: str) -> float | None:
        """Return a time from its metadata, if they have it."""
        value = self.keys.get(key)
        if value is not None and not (is_level(value) and 0 < value < LONGEST_READOUT):
            raise AntipodalError(
                f"The JSON metadata of {self.name} give {key} as {value!r}, but it "
                "must be a time in seconds."
            )
        return value

    def encodings(self) -> list[Encoding]:
        """Return each volume's encoding, in the image's own axes."""
        if "pe_scheme" in self.keys:
            return self._scheme()
        direction = self.keys.get("PhaseEncodingDirection")
        found = Encoding(phase_axis_in(self.keys, self.image.header))
        if direction in DIRECTIONS:
            found = Encoding.of_direction(direction)
        readout = self._readout("", found.axis)
        estimate = self._readout("Estimated", found.axis)
        found = found._replace(readout=readout or estimate, is_estimate=not readout)
        return [found] * self.n_volumes

    def _readout(self, prefix: str, axis: int | None) -> float | None:
        if total := self.seconds(f"{prefix}TotalReadoutTime"):
            return total
        spacing = self.seconds(f"{prefix}EffectiveEchoSpacing")
        n_lines = self.keys.get("ReconMatrixPE")
        if not is_level(n_lines) and axis is not None:
            n_lines = self.grid.shape[axis]
        return spacing * (n_lines - 1) if spacing and n_lines else None

    def _scheme(self) -> list[Encoding]:
        """Read MRtrix3's rows of ``x y z seconds``."""
        try:
            rows = np.array(self.keys["pe_scheme"], float)
        except (TypeError, ValueError):
            rows = np.empty(0)
        has_shape = rows.shape in [(self.n_volumes, 3), (self.n_volumes, 4)]
        if not (has_shape and np.all(np.sort(np.abs(rows[:, :3])) == [0, 0, 1])):
            raise AntipodalError(
                f"The pe_scheme of {self.name} must have a row such as "
                f"[0, -1, 0, 0.05] for each of its {self.n_volumes} volumes."
            )
        return [
            Encoding(
                int(np.abs(row[:3]).argmax()),
                int(row[:3].sum()),
                float(row[3]) if len(row) > 3 and row[3] > 0 else None,
            )
            for row in rows
        ]
