"""Turn a measured field into Hz, and lay it where the head is in the scan."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.distortion.rigid import (
    details_of,
    from_voxels,
    likeness_of,
    linear_ramp,
    rigid_step,
)
from dipy_antipodal.corrections.distortion.sources import FieldMap, FieldSource
from dipy_antipodal.geometry.field import Field, stretches
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.scan.brain import find_brain
from dipy_antipodal.scan.grids import (
    cell_means,
    cell_size,
    half_length,
    labelled,
    shrunk,
)

_HEAD = 0.2  # of the magnitude's bright voxels
_COHERENT = 0.7  # the length of the mean of neighbouring phases, where no magnitude is
_NOISE_BLUR = 0.6  # voxels
_LEAST_LIKENESS = 0.4  # one head gave 0.55, and the maps of other heads 0.32
_MOST_CELLS = 250_000
# As shares of the head's half length, which is about 85 mm in adults.
_BLURS = (0.045,) * 5 + (0.03,) * 3 + (0.02,) * 3
_SURROUNDINGS = 0.15
_STEEP = 0.1  # a stretch from which a voxel's brightness shows it


class PlacedMap(NamedTuple):
    """A field map on the scan's grid."""

    field: Field
    is_aligned: bool  # by its magnitude image. If not, the headers alone place it.
    explained: float | None  # the share of its pile-ups that the scan shows, near 1


def place_field_map(
    source: FieldSource, image: np.ndarray, spacing: np.ndarray
) -> PlacedMap:
    """Lay the map on an `image` (x, y, z) of the scan, which is still distorted."""
    field_map = source.field_map
    assert field_map is not None and source.axis is not None
    magnitude = None
    own_grid = field_map.images[0].grid
    if field_map.magnitude is not None:
        values = np.nan_to_num(field_map.magnitude.read()[0], posinf=0, neginf=0)
        magnitude = field_map.magnitude.grid.resampled_on(own_grid, values, 0)
    hertz, is_known = _in_hertz(field_map, magnitude)

    def on_scan(is_known: np.ndarray) -> Field:
        assert source.axis is not None
        whole = _extended(hertz, is_known)
        if field_map.is_phase:
            whole = _denoised(whole)
        placed = own_grid.resampled_on(source.grid, whole, None)
        return Field(placed.astype(np.float32), source.axis)

    field = on_scan(is_known)
    head = find_brain(image, image, spacing)
    if head is None:
        head = _head_in(image)
    covered = own_grid.resampled_on(source.grid, np.ones(own_grid.shape, "f4"), 0)
    if covered[head].mean() < 0.5:
        raise AntipodalError(
            f"By its header, {field_map.images[0].name} covers less than half of the "
            "scan's head. It may belong to another scan."
        )
    readout = float(source.readouts[0])
    if field_map.is_phase:
        # Fat in the scalp has a frequency of its own, but gives the scan no signal.
        brain = _moved(head.astype(np.float32), field, readout)
        is_brain = source.grid.resampled_on(own_grid, brain, None) > 0.5
        if np.any(is_known & is_brain):
            field = on_scan(is_known & is_brain)
    explained = _explained(image, field, readout, head, spacing)
    if magnitude is None:
        return PlacedMap(field, False, explained)
    magnitude = own_grid.resampled_on(source.grid, magnitude)
    moved, likeness = _aligned(field, magnitude, image, source, spacing)
    if likeness < _LEAST_LIKENESS:
        return PlacedMap(field, False, explained)
    return PlacedMap(moved, True, _explained(image, moved, readout, head, spacing))


def _head_in(image: np.ndarray) -> np.ndarray:
    """Return the largest bright part of an image."""
    labels, sizes = labelled(image > _HEAD * np.quantile(image, 0.98))
    return labels == sizes.argmax()


def _moved(image: np.ndarray, field: Field, readout: float) -> np.ndarray:
    """Undo the shifts, but leave piled-up voxels bright."""
    shifts = field.shifts(readout)
    return np.nan_to_num(resample(image, np.eye(4), shifts)) / stretches(shifts)


def _in_hertz(
    field_map: FieldMap, magnitude: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the field on its own grid, and where it was measured."""
    images = [image.read()[0] for image in field_map.images]
    is_known = np.isfinite(images).all(axis=0)
    images = [np.where(is_known, image, 0) for image in images]
    if not np.ptp(images[0]):
        raise AntipodalError(f"{field_map.images[0].name} holds only one value.")
    if not field_map.is_phase:
        return field_map.hertz * images[0], is_known & (images[0] != 0)

    phases = list(map(_in_radians, images))
    waves = np.exp(1j * (phases[1] - phases[0] if len(phases) == 2 else phases[0]))
    is_known &= _coherent(waves) if magnitude is None else _head_in(magnitude)
    if not is_known.any():
        raise AntipodalError(f"{field_map.images[0].name} shows no head.")
    return field_map.hertz * _unwrapped(waves, is_known), is_known


def _in_radians(phase: np.ndarray) -> np.ndarray:
    """Undo a scanner's scaling. The noise in the air fills the whole range."""
    if np.ptp(phase) < 2.1 * np.pi:
        return phase
    return 2 * np.pi * (phase - phase.min()) / np.ptp(phase) - np.pi


def _coherent(waves: np.ndarray) -> np.ndarray:
    from scipy.ndimage import uniform_filter

    labels, sizes = labelled(np.abs(uniform_filter(waves, 3)) > _COHERENT)
    return (labels == sizes.argmax()) & (labels > 0)


def _unwrapped(waves: np.ndarray, head: np.ndarray) -> np.ndarray:
    """Return the phase without its jumps, and as near to zero as whole turns allow."""
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.array(np.angle(waves).astype(float), mask=~head)
    phase = unwrap_phase(wrapped, rng=0).filled(0)
    return phase - 2 * np.pi * np.rint(np.median(phase[head]) / (2 * np.pi))


def _extended(hertz: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Give each voxel that has no value about that of the nearest ones which do."""
    from scipy.ndimage import distance_transform_edt, gaussian_filter

    if is_known.all():
        return hertz
    nearest = distance_transform_edt(~is_known, None, False, True)
    return np.where(is_known, hertz, gaussian_filter(hertz[tuple(nearest)], 1))


def _denoised(hertz: np.ndarray) -> np.ndarray:
    """Take out the spikes and the noise of a measured phase."""
    from scipy.ndimage import gaussian_filter, generate_binary_structure, median_filter

    cross = generate_binary_structure(3, 1)
    return gaussian_filter(median_filter(hertz, footprint=cross), _NOISE_BLUR)


def _explained(
    image: np.ndarray,
    field: Field,
    readout: float,
    head: np.ndarray,
    spacing: np.ndarray,
) -> float | None:
    """Regress the scan's brightness on the pile-ups that the field would cause.

    The slope is positive for the right field, and negative for the opposite one. It is
    None if the field is too smooth to show in the brightness.
    """
    from scipy.ndimage import gaussian_filter

    stretch = np.gradient(field.hertz * readout, axis=field.axis)
    if np.mean(np.abs(stretch[head]) > _STEEP) < 0.01:
        return None
    blur = _SURROUNDINGS * half_length(head, spacing) / spacing
    slopes = []
    for sign in (1, -1):
        lengths = np.clip(stretches(field.shifts(sign * readout)), 0.5, 2)
        moved = _moved(image, field, sign * readout)
        inside = _moved(head.astype(np.float32), field, sign * readout) > 0.5
        inside = shrunk(inside, 1, np.ones(3)) & (moved > 0)
        weights = np.maximum(gaussian_filter(inside * 1.0, blur), 1e-6)
        details = [
            (values - gaussian_filter(values * inside, blur) / weights)[inside]
            for values in (np.log(np.where(inside, moved, 1)), -np.log(lengths))
        ]
        slopes.append(np.vdot(*details) / np.vdot(details[1], details[1]))
    return float(slopes[0] - slopes[1]) / 2


def _aligned(
    field: Field,
    magnitude: np.ndarray,
    image: np.ndarray,
    source: FieldSource,
    spacing: np.ndarray,
) -> tuple[Field, float]:
    """Move the field as its magnitude must move to lie on the corrected scan.

    Under another shim, the field also gets the linear term that the images show.
    """
    from scipy.ndimage import affine_transform

    order = [*np.delete(range(3), field.axis), field.axis]
    full_hertz, magnitude, image = (
        one.transpose(order) for one in (field.hertz, magnitude, image)
    )
    spacing = spacing[order]
    readout = float(source.readouts[0])
    points = from_voxels(image.shape, spacing)
    head = _head_in(image)
    size = half_length(head, spacing)
    cell = cell_size(image.shape, spacing, _MOST_CELLS)

    rigid = np.eye(4)
    shim = np.zeros(4)
    for blur in _BLURS:
        transform = np.linalg.inv(points) @ rigid @ points
        hertz = affine_transform(full_hertz, transform, order=1, mode="nearest")
        hertz += linear_ramp(shim, hertz.shape, spacing) / readout
        corrected = resample(image, np.eye(4), Field(hertz, 2).shifts(readout))
        fixed, moving = (
            details_of(cell_means(one, cell), blur * size / (spacing * cell))
            for one in (corrected, resample(magnitude, transform))
        )
        region = cell_means(np.nan_to_num(corrected), cell) > _HEAD * image[head].mean()
        change, along = rigid_step(fixed[None], moving[None], spacing * cell, region)
        rigid = rigid @ change
        if source.has_same_shim:
            rigid[2, 3] += along[3]
        else:
            shim -= along

    likeness = likeness_of(fixed, moving, region)
    return Field(np.moveaxis(hertz, 2, field.axis), field.axis), likeness
