"""Turn what a field map stores into Hz, whatever its units, and undo its wraps."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion.images import bright_part
from dipy_antipodal.corrections.distortion.sources import FieldMap
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.scan.grids import labelled

_TURN = 2 * np.pi
_COHERENT = 0.7  # the length of the mean of neighbouring phases, where no magnitude is
_WRAP = 0.6  # of an image's range. No field changes so much from voxel to voxel.
_LEAST_WRAPS = 20
_JUMP = 0.35  # of a period
_MASKED = 0.2  # the share of zeros from which a phase has been masked


class MeasuredField(NamedTuple):
    """A field map on its own grid. Images are (x, y, z)."""

    hertz: np.ndarray
    is_known: np.ndarray
    magnitude: np.ndarray | None
    is_raw: bool  # whether it came from a phase, and so has its noise and the scalp


def read_field(field_map: FieldMap) -> MeasuredField:
    """Read a map's voxels."""
    name = field_map.images[0].name
    images, magnitude = _read(field_map)
    is_known = np.isfinite(np.sum(images, axis=0))
    images = [np.where(is_known, image, 0) for image in images]
    first = images[0]
    if not np.ptp(first):
        raise AntipodalError(f"{name} holds only one value.")
    if field_map.echo_gap is None or np.mean(first == 0) > _MASKED:
        is_known &= first != 0
    periods = [_period(image, is_known, magnitude) for image in images]

    if field_map.echo_gap is not None:
        phases = list(map(_in_radians, images, periods))
        phase = phases[1] - phases[0] if len(phases) == 2 else phases[0]
        per_turn = 1 / field_map.echo_gap
    elif periods[0] is not None:
        phase = first * _TURN / periods[0]
        per_turn = periods[0] * field_map.per_unit
    else:
        return MeasuredField(field_map.per_unit * first, is_known, magnitude, False)

    waves = np.exp(1j * phase)
    is_known &= _coherent(waves) if magnitude is None else bright_part(magnitude)
    if not is_known.any():
        raise AntipodalError(f"{name} shows no head.")
    turns = _unwrapped(waves, is_known) / _TURN
    # The scanner tunes to the head. A phase from 0 upwards may start at either sign.
    step = 0.5 if len(images) == 1 and first.min() >= 0 else 1
    turns -= step * np.rint(np.median(turns[is_known]) / step)
    return MeasuredField(per_turn * turns, is_known, magnitude, True)


def _read(field_map: FieldMap) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return the field or its phases, and any magnitude on their grid."""
    first, *others = field_map.images
    volumes = list(first.read())
    magnitude = None
    if len(volumes) == 2:  # a magnitude is never negative
        volumes.sort(key=lambda volume: -np.mean(volume < 0))
        magnitude = np.nan_to_num(volumes.pop(), posinf=0, neginf=0)
    elif field_map.magnitude is not None:
        values = np.nan_to_num(field_map.magnitude.read()[0], posinf=0, neginf=0)
        magnitude = field_map.magnitude.grid.resampled_on(first.grid, values, 0)
    if magnitude is not None and not magnitude.any():
        magnitude = None
    return volumes + [image.read()[0] for image in others], magnitude


def _period(
    image: np.ndarray, is_known: np.ndarray, magnitude: np.ndarray | None
) -> float | None:
    """Return the step by which an image wraps, or None if it never does.

    That is its whole range, or half of that if two wrapped phases were subtracted.
    """
    span = float(np.ptp(image))
    if np.count_nonzero(np.abs(_steps(image, is_known)) > _WRAP * span) < _LEAST_WRAPS:
        return None
    head = is_known if magnitude is None else is_known & bright_part(magnitude)
    steps = _steps(image, head)

    def count_jumps(period: float) -> int:
        turns = steps / period
        return int(np.count_nonzero(np.abs(turns - np.rint(turns)) > _JUMP))

    return min([span, span / 2], key=count_jumps)


def _steps(image: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return the differences between all neighbours within a region."""
    values = np.where(region, image, np.nan)
    steps = np.concatenate([np.diff(values, axis=axis).ravel() for axis in range(3)])
    return steps[np.isfinite(steps)]


def _in_radians(phase: np.ndarray, period: float | None) -> np.ndarray:
    """Undo a scanner's scaling. The noise in the air fills the whole range."""
    span = float(np.ptp(phase))
    is_scaled = np.all(phase == np.rint(phase)) or period is not None
    if span < 2.1 * _TURN or not is_scaled:
        return phase
    middle = phase.min() + span / 2
    return _TURN * (phase - middle) / (period or span)


def _coherent(waves: np.ndarray) -> np.ndarray:
    from scipy.ndimage import uniform_filter

    labels, sizes = labelled(np.abs(uniform_filter(waves, 3)) > _COHERENT)
    return (labels == sizes.argmax()) & (labels > 0)


def _unwrapped(waves: np.ndarray, head: np.ndarray) -> np.ndarray:
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.array(np.angle(waves).astype(float), mask=~head)
    return np.asarray(unwrap_phase(wrapped, rng=0).filled(0))
