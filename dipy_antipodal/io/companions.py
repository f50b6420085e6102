"""The images that show a scan's distortion, and how each one's phase was encoded."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dipy_antipodal.declarations import Json
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.metadata import AXES, phase_axis_in
from dipy_antipodal.io.streams import read_volumes
from dipy_antipodal.io.voxel_grid import VoxelGrid
from dipy_antipodal.messages import AntipodalError, is_level, listed

DIRECTIONS = tuple(axis + sign for axis in AXES for sign in ("", "-"))
"""The phase-encoding directions, as BIDS writes them."""

LONGEST_READOUT = 1.0
"""In seconds. A longer one was given in milliseconds."""

SHAPING_KEYS = (
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "pe_scheme",
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "EstimatedTotalReadoutTime",
    "EstimatedEffectiveEchoSpacing",
    "EchoSpacing",
    "WaterFatShift",
    "ShimSetting",
    "Units",
)
"""The metadata that a field hangs on, besides its echo times."""

_REAL_READOUTS = (0.002, 0.3)  # seconds
_SAME_READOUT = 0.15
_FAT = 3.4  # parts in a million, by which its frequency is below water's
_MEGAHERTZ_PER_TESLA = 42.577
_SAME_SHIM = 2  # steps of a shim current
# What each key is, and by what share it may differ between the runs of one scan.
_TIMINGS = {"EchoTime": ("echo time", 0.02), "RepetitionTime": ("repetition time", 0.2)}


class Encoding(NamedTuple):
    """What is stated of an image's phase encoding."""

    axis: int | None = None
    sign: int = 0  # 1 or -1, or 0 if it is not stated
    readout: float | None = None  # seconds, which are voxels for each Hz
    is_estimate: bool = False  # whether that time was only guessed from other keys
    other_readout: float | None = None  # one that a second key gives instead

    @classmethod
    def of_direction(cls, direction: str) -> "Encoding":
        """Read one of the `DIRECTIONS`."""
        return cls(AXES.index(direction[0]), -1 if direction.endswith("-") else 1)

    @classmethod
    def of_readout(cls, axis: int | None, readout: float) -> "Encoding":
        """Read a readout time that has a sign."""
        return cls(axis, 1 if readout > 0 else -1, abs(readout))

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
        readout, other = (
            time and time * abs(float(step[axis]))
            for time in (self.readout, self.other_readout)
        )
        sign = self.sign if step[axis] > 0 else -self.sign
        return Encoding(axis, sign, readout, self.is_estimate, other)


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
        stated = self._stated_readouts(found.axis).values()
        real = list(filter(_is_real, stated))
        times = real or list(filter(_is_real, self._estimated_readouts(found.axis)))
        if times:
            found = found._replace(readout=times[0], is_estimate=not real)
        if real and not np.isclose(real[0], real[-1], _SAME_READOUT):
            found = found._replace(other_readout=real[-1])
        return [found] * self.n_volumes

    def doubts_about_readout(self, used: float | None) -> list[str]:
        """Say so if its readout times disagree or cannot be, given the one `used`."""
        stated = self._stated_readouts(phase_axis_in(self.keys, self.image.header))
        if (
            all(map(_is_real, stated.values()))
            and not self.encodings()[0].other_readout
        ):
            return []
        given = " and ".join(
            f"{time:.3g} s by {key}" if is_level(time) else f"{time!r} by {key}"
            for key, time in stated.items()
        )
        fault = "which disagree" if len(stated) > 1 else "which no scanner has"
        outcome = f"{used:.3g} s is used" if used else "It is not used"
        return [f"The readout time of {self.name} is {given}, {fault}. {outcome}."]

    def _number(self, *keys: str) -> float:
        """Return the first of some keys that holds a positive number, or else 0."""
        values = (self.keys.get(key) for key in keys)
        return next((float(v) for v in values if v and is_level(v)), 0.0)

    def _n_lines(self, axis: int | None) -> float:
        return self._number("ReconMatrixPE") or (
            0 if axis is None else self.grid.shape[axis]
        )

    def _stated_readouts(self, axis: int | None) -> Json:
        """Return the readout time that each of BIDS's two keys gives, if any."""
        spacing = self._number("EffectiveEchoSpacing")
        times = {
            "TotalReadoutTime": self.keys.get("TotalReadoutTime"),
            "EffectiveEchoSpacing": spacing * max(self._n_lines(axis) - 1, 0) or None,
        }
        return {key: time for key, time in times.items() if time is not None}

    def _estimated_readouts(self, axis: int | None) -> list[float]:
        """Return what other keys suggest, the best first. Most are 0 or less."""
        n_lines = self._n_lines(axis)
        acceleration = self._number("ParallelReductionFactorInPlane") or 1
        megahertz = self._number("ImagingFrequency")
        megahertz = megahertz or (
            _MEGAHERTZ_PER_TESLA * self._number("MagneticFieldStrength")
        )
        n_echoes = self._number("EPIFactor", "EchoTrainLength")
        fat_shift = self._number("WaterFatShift")  # in voxels, as Philips states it
        if n_echoes:
            fat_shift *= n_echoes / (n_echoes + 1)
        return [
            self._number("EstimatedTotalReadoutTime"),
            self._number("EstimatedEffectiveEchoSpacing") * (n_lines - 1),
            self._number("EchoSpacing") * (n_lines // acceleration - 1),
            megahertz and fat_shift / (_FAT * megahertz),
        ]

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


def _is_real(readout: Any) -> bool:
    return is_level(readout) and _REAL_READOUTS[0] < readout < _REAL_READOUTS[1]


def shims_agree(one: Companion, other: Companion) -> bool | None:
    """Tell whether two images had nearly the same shim, if both state theirs."""
    shims = [image.keys.get("ShimSetting") for image in (one, other)]
    if not all(shim and isinstance(shim, list) for shim in shims):
        return None
    try:
        return bool(np.abs(np.subtract(*np.array(shims, float))).max() <= _SAME_SHIM)
    except (TypeError, ValueError):  # they are no two lists of as many numbers
        return bool(shims[0] == shims[1])


def unlike_timings(runs: dict[str, Json]) -> str | None:
    """Say why some runs have other contrasts, given the metadata of each by name."""
    for key, (name, tolerance) in _TIMINGS.items():
        stated = {run: keys.get(key, 0) for run, keys in runs.items()}
        times = {run: time for run, time in stated.items() if is_level(time) and time}
        if times and max(times.values()) > (1 + tolerance) * min(times.values()):
            each = listed(f"{run} has {1000 * t:g} ms" for run, t in times.items())
            return (
                f"The runs differ in {name} ({key}): {each}. That changes the contrast "
                "between tissues, so they are not fitted as one scan."
            )
    return None
