"""What a field is to be found from, as far as headers and metadata show."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion.scales import RADIANS, Known
from dipy_antipodal.io.companions import Companion, Encoding, shims_agree
from dipy_antipodal.io.voxel_grid import VoxelGrid
from dipy_antipodal.messages import AntipodalError, listed

_USUAL_READOUT = 0.05  # seconds
_OTHER_READOUT = 1.25  # times as long as the scan's
_HERTZ_PER_UNIT = {
    **dict.fromkeys(["hz", "hertz"], 1.0),
    **dict.fromkeys(["rad/s", "rad/sec", "radians/s", "rads"], RADIANS),
    **dict.fromkeys(["t", "tesla"], 42.577e6),
}


class Candidate(NamedTuple):
    """An image of a study that might show a scan's field."""

    name: str
    files: dict[str, Path]  # by role. There are none if it is not to be tried.
    note: str  # why it is taken, if it is the first to be tried, and else why not
    is_guess: bool  # whether neither a link nor a polarity speaks for it
    doubts: tuple[str, ...] = ()  # to be told if it is used


class FieldMap(NamedTuple):
    """A measured field: a ready map, a difference of phases, or two phases."""

    images: list[Companion]  # the first may hold its magnitude too
    magnitude: Companion | None
    echo_gap: float | None = None  # seconds, for a phase
    per_unit: float = 1  # Hz, for a ready map
    has_units: bool = True


class FieldSource(NamedTuple):
    """A scan's phase encoding, and the images that show its field.

    Attributes
    ----------
    grid : VoxelGrid
        The scan's.
    views : list of VoxelGrid
        Those of the images that show the field.
    axis : int or None
        The phase-encoding axis, if it is stated.
    readouts : ndarray, shape (volumes,)
        The voxels by which one Hz moves each volume: its readout time, with a sign.
    given, known
        What the user said of the encoding, and what anything states.
    reverse : list of Companion
        Opposed b0s that are not part of the scan.
    reverse_readout : float
        The same figure for those.
    agreement : int
        The stated polarity of the opposed images, times the scan's. It should be -1.
    has_same_shim : bool
        Whether all images are known to share their shim.
    assumed, doubts : list of str
        What is not stated, in a few words, and what speaks against these images.
    is_guess : bool
        As in `Candidate`.
    """

    grid: VoxelGrid
    names: list[str]
    views: list[VoxelGrid]
    axis: int | None
    readouts: np.ndarray
    given: Encoding
    known: Known
    reverse: list[Companion]
    reverse_readout: float
    agreement: int
    field_map: FieldMap | None
    has_same_shim: bool
    assumed: list[str]
    doubts: list[str]
    is_guess: bool = False

    @property
    def is_opposed(self) -> np.ndarray:
        """Which of the scan's own volumes are opposed to its first, (volumes,)."""
        return self.readouts * self.readouts[0] < 0

    @property
    def direction(self) -> str:
        """The phase-encoding direction of the scan's first volume."""
        return Encoding.of_readout(self.axis, self.readouts[0]).direction


def field_map_of(images: list[Companion], magnitudes: list[Companion]) -> FieldMap:
    """Tell from the metadata what one image holds, or two."""
    first = images[0]
    if first.n_volumes > 2:
        raise AntipodalError(
            f"{first.name} has {first.n_volumes} volumes. Split it into the field, and "
            "a magnitude image beside it."
        )
    for image in images[1:]:
        if image.n_volumes != 1 or not image.grid.equals(first.grid):
            raise AntipodalError(
                f"{image.name} must be one 3D image, on the field map's grid."
            )
    magnitude = magnitudes[0] if magnitudes else None
    units = first.keys.get("Units")
    if len(images) == 1 and (per_unit := _HERTZ_PER_UNIT.get(str(units).lower())):
        return FieldMap(images, magnitude, per_unit=per_unit)
    if units is None and "fieldmap" in first.name:
        return FieldMap(images, magnitude, has_units=False)
    if gap := _echo_gap(images, magnitudes):
        return FieldMap(images, magnitude, gap)
    is_timed = first.keys.keys() & {"EchoTime1", "EchoTime2"}
    if len(images) == 2 or is_timed or "phasediff" in first.name:
        raise AntipodalError(
            f"{first.name} is a phase, and its JSON metadata must give two echo times: "
            "EchoTime1 and EchoTime2, or an EchoTime for each of two images."
        )
    if units is not None:
        raise AntipodalError(
            f"The Units of {first.name} must be Hz, rad/s or T; got {units!r}."
        )
    return FieldMap(images, magnitude, has_units=False)


def _echo_gap(images: list[Companion], magnitudes: list[Companion]) -> float | None:
    """Return the time between a phase's two echoes, wherever those are stated."""
    first = images[0]
    own = [image.seconds("EchoTime") for image in images]
    if len(images) == 2:
        choices = [own]
    else:
        others = [magnitude.seconds("EchoTime") for magnitude in magnitudes]
        choices = [[first.seconds("EchoTime1"), first.seconds("EchoTime2")], others]
        if "phasediff" in first.name:  # which a converter may give one of the two
            choices.append([*sorted(filter(None, {*own, *others}))])
    for times in choices:
        if len(times) == 2 and times[0] and times[1] and times[0] != times[1]:
            return times[1] - times[0]
    return None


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
    run is taken to be opposed, as the `reverse` images are.
    """
    grid = runs[0].grid
    images = [*runs, *reverse]
    stated = [[e.seen_from(grid, one.grid) for e in one.encodings()] for one in images]
    stated = _reconciled(stated)
    n_aligned = len(runs) - ends_in_reverse
    own = stated[0][0]
    opposed = stated[n_aligned][0] if n_aligned < len(stated) else Encoding()
    main = _main_encoding(given, own, opposed)
    readouts = [
        [_readout(one, main, own, number >= n_aligned) for one in encodings]
        for number, encodings in enumerate(stated)
    ]
    of_scan = np.concatenate(readouts[: len(runs)])
    if not (reverse or field_map or of_scan.min() < 0 < of_scan.max()):
        return None
    _refuse_other_axes(images, stated, given)
    if field_map and main.axis is None:
        raise AntipodalError(
            "A field map needs the scan's phase-encoding axis. Put its "
            "PhaseEncodingDirection and TotalReadoutTime in its JSON file, or give "
            "--phase_direction and --readout_time."
        )

    maps = field_map.images if field_map else []
    agreements = [shims_agree(runs[0], image) for image in (*images[1:], *maps)]
    is_opposed = [np.any(np.multiply(times, of_scan[0]) < 0) for times in readouts]
    showing = maps or list(compress(images, is_opposed))
    has_units = field_map is None or field_map.has_units
    return FieldSource(
        grid,
        [image.name for image in showing],
        [image.grid for image in showing],
        main.axis,
        of_scan,
        given,
        Known(bool(main.sign), bool(main.readout), has_units),
        list(reverse),
        readouts[-1][0] if reverse else 0.0,
        opposed.sign * (own.sign or given.sign),
        field_map,
        all(agreements),
        [] if field_map else _assumptions(main),
        _doubts(images, stated, given),
    )


def _reconciled(stated: list[list[Encoding]]) -> list[list[Encoding]]:
    """Where an image states two readout times, take one that another image shares."""
    usual = [one[0].readout for one in stated if not one[0].other_readout]

    def reconciled(own: Encoding) -> Encoding:
        other = own.other_readout
        if other and any(time and np.isclose(time, other, 0.02) for time in usual):
            return own._replace(readout=other, other_readout=own.readout)
        return own

    return [list(map(reconciled, encodings)) for encodings in stated]


def _main_encoding(given: Encoding, own: Encoding, opposed: Encoding) -> Encoding:
    """Gather what anything says of the first volume's encoding."""
    axes = [one.axis for one in (given, own, opposed) if one.axis is not None]
    timed = next((one for one in (given, own, opposed) if one.readout), given)
    sign = given.sign or own.sign or -opposed.sign
    return timed._replace(axis=axes[0] if axes else None, sign=sign)


def _assumptions(main: Encoding) -> list[str]:
    """Say what the Hz of a pair's field hang on. Its shifts need none of this."""
    assumed = [] if main.sign else ["a positive polarity"]
    if not main.readout:
        assumed.append(f"a readout time of {_USUAL_READOUT} s")
    elif main.is_estimate:
        assumed.append(f"an estimate of the readout time, {main.readout:.3g} s")
    return assumed


def _readout(own: Encoding, main: Encoding, first: Encoding, is_reverse: bool) -> float:
    """Return a volume's signed readout time. `first` is what the first one states."""
    ratio = own.readout / first.readout if own.readout and first.readout else 1
    readout = (main.readout or _USUAL_READOUT) * ratio * (main.sign or 1)
    is_opposed = is_reverse or own.sign * (first.sign or main.sign or 1) < 0
    return -readout if is_opposed else readout


def _doubts(
    images: list[Companion], stated: list[list[Encoding]], given: Encoding
) -> list[str]:
    """Say what is odd about the scan's metadata, and about its partners'."""
    scan = images[0]
    own = stated[0][0].readout
    doubts = [] if given.readout else scan.doubts_about_readout(own)
    for image, (encoding, *_) in zip(images[1:], stated[1:], strict=True):
        time = encoding.readout
        doubts += image.doubts_about_readout(time)
        if own and time and max(own / time, time / own) > _OTHER_READOUT:
            doubts.append(
                f"The stated readout times of {scan.name} and {image.name} differ: "
                f"{own:.3g} and {time:.3g} s. The images cannot confirm that, and if "
                "one is wrong, some distortion will remain."
            )
        if shims_agree(scan, image) is False:
            doubts.append(
                f"{image.name} was taken with another shim than {scan.name} "
                "(ShimSetting), so its field is not quite the scan's, and some "
                "distortion will remain."
            )
    return doubts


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
