"""What a field is to be found from, as far as headers and metadata show."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dipy_antipodal.io.companions import Companion, Encoding
from dipy_antipodal.io.voxel_grid import VoxelGrid
from dipy_antipodal.messages import AntipodalError, listed

_USUAL_READOUT = 0.05  # seconds


@dataclass(frozen=True)
class FieldMap:
    """A measured field: one image in Hz, a difference of phases, or two phases."""

    images: list[Companion]
    hertz: float  # for each unit of a ready map, or for each radian of a phase
    is_phase: bool
    magnitude: Companion | None


@dataclass(frozen=True)
class FieldSource:
    """A scan's phase encoding, and the images that show its field.

    Attributes
    ----------
    grid : VoxelGrid
        The scan's.
    axis : int or None
        The phase-encoding axis, if it is stated.
    readouts : ndarray, shape (volumes,)
        The voxels by which one Hz moves each volume: its readout time, with a sign.
    reverse : list of Companion
        Opposed b0s that are not part of the scan.
    reverse_readout : float
        The same figure for those.
    has_same_shim : bool
        Whether all images are known to share their shim.
    assumed, doubts : list of str
        What is not stated, in a few words, and what speaks against these images.
    """

    grid: VoxelGrid
    names: list[str]
    axis: int | None
    readouts: np.ndarray
    reverse: list[Companion] = field(default_factory=list)
    reverse_readout: float = 0.0
    field_map: FieldMap | None = None
    has_same_shim: bool = False
    assumed: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def is_opposed(self) -> np.ndarray:
        """Which of the scan's own volumes are opposed to its first, (volumes,)."""
        return self.readouts * self.readouts[0] < 0


def field_map_of(images: list[Companion], magnitude: Companion | None) -> FieldMap:
    """Tell from the metadata what one image holds, or two."""
    first = images[0]
    for image in images:
        if image.n_volumes != 1 or not image.grid.equals(first.grid):
            raise AntipodalError(
                f"{image.name} must be one 3D image, on the field map's grid."
            )
    times = [first.seconds("EchoTime1"), first.seconds("EchoTime2")]
    if len(images) == 2:
        times = [image.seconds("EchoTime") for image in images]
    units = first.keys.get("Units")
    per_unit = {"Hz": 1, "rad/s": 1 / (2 * np.pi), "T": 42.577e6}
    if len(images) == 1 and isinstance(units, str) and units in per_unit:
        return FieldMap(images, per_unit[units], False, magnitude)
    if times[0] and times[1] and times[0] != times[1]:
        return FieldMap(
            images, 1 / (2 * np.pi * (times[1] - times[0])), True, magnitude
        )
    if len(images) == 2 or any(times) or "phasediff" in first.name:
        raise AntipodalError(
            f"{first.name} is a phase, and its JSON metadata must give two echo times: "
            "EchoTime1 and EchoTime2, or an EchoTime for each of two images."
        )
    if units is not None:
        raise AntipodalError(
            f"The Units of {first.name} must be {listed(per_unit)}; got {units!r}."
        )
    return FieldMap(images, 1, False, magnitude)


def field_source(
    runs: Sequence[Companion],
    given: Encoding,
    *,
    ends_in_reverse: bool = False,
    reverse: Sequence[Companion] = (),
    field_map: FieldMap | None = None,
) -> FieldSource | None:
    """Gather what can show the field of a scan's `runs`, or return None.

    What is `given` overrules the first run's metadata. With `ends_in_reverse`, the last
    run is known to be opposed, as the `reverse` images are.
    """
    grid = runs[0].grid
    images = [*runs, *reverse]
    stated = [[e.seen_from(grid, one.grid) for e in one.encodings()] for one in images]
    n_aligned = len(runs) - ends_in_reverse
    main, assumed = _main_encoding(stated, n_aligned, given, field_map)
    readouts = [
        [_readout(one, main, stated[0][0], image, number >= n_aligned) for one in own]
        for number, (image, own) in enumerate(zip(images, stated, strict=True))
    ]
    of_scan = np.concatenate(readouts[: len(runs)])
    if not (reverse or field_map or of_scan.min() < 0 < of_scan.max()):
        return None
    _refuse_other_axes(images, stated, given)

    others = [*images[1:], *(field_map.images if field_map else ())]
    shims = [image.keys.get("ShimSetting") for image in (runs[0], *others)]
    doubts = [
        f"{image.name} was taken with another shim than {runs[0].name} (ShimSetting), "
        "so its field is not quite the scan's, and some distortion will remain."
        for image, shim in zip(others[: len(images)], shims[1:], strict=False)
        if shim and shims[0] and shim != shims[0]
    ]
    return FieldSource(
        grid,
        [image.name for image in others or runs],
        main.axis,
        of_scan,
        list(reverse),
        readouts[-1][0] if reverse else 0.0,
        field_map,
        all(shim and shim == shims[0] for shim in shims),
        assumed,
        doubts,
    )


def _main_encoding(
    stated: list[list[Encoding]],
    n_aligned: int,
    given: Encoding,
    field_map: FieldMap | None,
) -> tuple[Encoding, list[str]]:
    """Complete the first volume's encoding, and say what had to be assumed."""
    own = stated[0][0]
    opposed = stated[n_aligned][0] if n_aligned < len(stated) else Encoding()
    axes = [one.axis for one in (given, own, opposed) if one.axis is not None]
    axis = axes[0] if axes else None
    sign = given.sign or own.sign or -opposed.sign
    readout = given.readout or own.readout or opposed.readout
    if field_map and not (sign and readout):
        raise AntipodalError(
            "A field map needs the scan's PhaseEncodingDirection, with its sign, and "
            "its TotalReadoutTime. Put them in its JSON file, or give "
            "--phase_direction and --readout_time."
        )
    assumed = []
    if not sign:
        assumed.append("a positive polarity")
    if not readout:
        assumed.append(f"a readout time of {_USUAL_READOUT} s")
    elif own.readout and own.is_estimate and not given.readout:
        assumed.append(f"the converter's estimate of the readout time, {readout:.3g} s")
    return Encoding(axis, sign or 1, readout or _USUAL_READOUT), assumed


def _readout(
    own: Encoding, main: Encoding, first: Encoding, image: Companion, is_reverse: bool
) -> float:
    """Return a volume's signed readout time. `first` is what the first one states."""
    assert main.readout
    ratio = own.readout / first.readout if own.readout and first.readout else 1
    agreement = own.sign * (first.sign or main.sign)
    if is_reverse and agreement > 0 and own.axis == main.axis:
        raise AntipodalError(
            f"{image.name} has the same phase encoding as the scan, {own.direction}, "
            "so it cannot show the distortion. Give an image with the opposite one."
        )
    is_opposed = is_reverse or agreement < 0
    return main.readout * ratio * (-main.sign if is_opposed else main.sign)


def _refuse_other_axes(
    images: list[Companion], stated: list[list[Encoding]], given: Encoding
) -> None:
    directions = {
        one.axis: f"{image.name} has {one.direction}"
        for image, own in zip(images, stated, strict=True)
        for one in own
        if one.axis is not None
    }
    if len(directions) > 1 and given.axis is None:
        raise AntipodalError(
            "Distortion is corrected along one axis, but the phase encodings lie along "
            f"several: in the scan's axes, {listed(directions.values())}."
        )
