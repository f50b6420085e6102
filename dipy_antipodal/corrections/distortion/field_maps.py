"""Lay a measured field where the head is in the scan, at the size that it shows."""

from functools import partial

import numpy as np

from dipy_antipodal.corrections.distortion.found_field import (
    FoundField,
    check_coverage,
    coverage_of,
    is_possible,
    size_in_mm,
    warp_so_far,
)
from dipy_antipodal.corrections.distortion.images import ScanImages, images_of_scan
from dipy_antipodal.corrections.distortion.magnitude import (
    LEAST_LIKENESS,
    MagnitudeMatch,
    scale_of_magnitude,
)
from dipy_antipodal.corrections.distortion.phases import MeasuredField, read_field
from dipy_antipodal.corrections.distortion.pile_ups import scale_of_pile_ups
from dipy_antipodal.corrections.distortion.scales import (
    CLEAR,
    RADIANS,
    Known,
    Scale,
    describe,
    gain_of,
    likeliest_factor,
)
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.state import State
from dipy_antipodal.geometry.field import Field, stretches
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.io.companions import Encoding
from dipy_antipodal.messages import AntipodalError, listed

_NOISE_BLUR = 0.6  # voxels
_FADING = 8  # mm in an adult
_SHORTEST_USUAL = 0.012  # seconds. A shorter readout time is likelier a map in rad/s.


def from_field_map(state: State, source: FieldSource) -> FoundField:
    """Place the map, and take its sign and its size from the scan if that differs."""
    assert source.field_map is not None and source.axis is not None
    warp = warp_so_far(state)
    scan = images_of_scan(state.whole, warp, ~source.is_opposed, source.axis)
    is_covered = coverage_of(source)
    doubts = check_coverage(is_covered, scan, source, state)
    is_partial = bool(doubts)

    placed = _PlacedMap(read_field(source.field_map), scan, source)
    if not placed.factor:
        raise AntipodalError(_why_it_fails(placed, scan, source))
    readout, changes = _readout_shown(placed, source)
    if source.is_opposed.any():
        doubts.append(
            "A field map does not show how the head moved between opposed runs. Leave "
            "it out, and the field is found from those runs themselves."
        )
    hertz = scan.as_stored(placed.shifts) / np.float32(readout)
    if is_partial:
        hertz = hertz * _fading(is_covered, state.whole.spacing / scan.unit)
    return FoundField(
        Field(hertz, source.axis),
        source.readouts * readout / source.readouts[0],
        warp,
        {readout: scan.as_stored(scan.weighted)},
        "field map",
        [scale._replace(value=scale.value / placed.factor) for scale in placed.scales],
        changes + doubts + _doubts_about(placed, source),
        {"Aligned": placed.is_aligned, "Factor": placed.factor},
    )


class _PlacedMap:
    """A map on the scan's grid. Images are (a, b, n), with the phase axis last.

    Attributes
    ----------
    stated : ndarray
        The shifts by the metadata and the headers alone.
    scales : list of Scale
        The multiple of those that each measure finds in the scan.
    factor : float
        The multiple that is to be applied, or 0 if the map fails.
    shifts : ndarray
        That multiple, moved onto the scan if the map `is_aligned` by its magnitude.
    """

    def __init__(
        self, measured: MeasuredField, scan: ScanImages, source: FieldSource
    ) -> None:
        assert source.field_map is not None
        self.measured = measured
        self._scan = scan
        self._source = source
        self._grid = source.field_map.images[0].grid
        self.stated = self._shifts_from(measured.is_known)
        self.factor = 1.0
        self.is_aligned = False
        if measured.is_raw:
            self._weigh(scale_of_pile_ups(scan, self.stated))
            self._keep_only_brain()
        if measured.magnitude is None:
            self._place_by_headers()
        else:
            on_scan = self._grid.resampled_on(source.grid, measured.magnitude)
            self._place_by(scan.by_columns(on_scan))

    def _place_by_headers(self) -> None:
        self._weigh(scale_of_pile_ups(self._scan, self.stated))
        self.shifts = np.float32(self.factor) * self.stated

    def _place_by(self, magnitude: np.ndarray) -> None:
        scan = self._scan
        has_same_shim = self._source.has_same_shim
        by_magnitude = scale_of_magnitude(scan, magnitude, self.stated, has_same_shim)
        # The pile-ups show best once the map is in place, which takes a first guess.
        self._weigh(by_magnitude or scale_of_pile_ups(scan, self.stated))
        guess = self.factor
        match = MagnitudeMatch(scan, magnitude, self.stated, has_same_shim)
        match.align(guess)
        if match.likeness < LEAST_LIKENESS:
            self._place_by_headers()
            if gain_of(self.scales, self.factor) < CLEAR:
                self.factor = 0  # since nothing shows that the map is this head's
            return
        self._weigh(by_magnitude, scale_of_pile_ups(scan, match.moved))
        if self.factor not in (0, guess):
            match.allow_for(self.factor - guess)
            match.align(self.factor)
        self.is_aligned = True
        self.shifts = match.shifts

    def _weigh(self, *scales: Scale | None) -> None:
        self.scales = [scale for scale in scales if scale is not None]
        is_possible_at = partial(is_possible, self.stated, self._scan)
        self.factor = likeliest_factor(self.scales, self._source.known, is_possible_at)

    def _shifts_from(self, is_known: np.ndarray) -> np.ndarray:
        hertz = _extended(self.measured.hertz, is_known)
        if self.measured.is_raw:
            hertz = _denoised(hertz)
        hertz = self._grid.resampled_on(self._source.grid, hertz, None)
        return self._scan.by_columns(hertz * self._source.readouts[0])

    def _keep_only_brain(self) -> None:
        """Fat in the scalp has a frequency of its own, but gives the scan no signal."""
        shifts = Field(self.stated, 2).shifts(self.factor)
        head = resample(self._scan.head.astype(np.float32), np.eye(4), shifts)
        brain = self._scan.as_stored(np.nan_to_num(head) / stretches(shifts))
        is_brain = self._source.grid.resampled_on(self._grid, brain, None) > 0.5
        if np.any(is_known := self.measured.is_known & is_brain):
            self.stated = self._shifts_from(is_known)


def _fading(is_covered: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return weights that leave the scan alone beyond the map's view."""
    from scipy.ndimage import distance_transform_edt

    distances = distance_transform_edt(~is_covered, spacing)
    return np.exp(-((distances / _FADING) ** 2)).astype(np.float32)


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


def _why_it_fails(placed: _PlacedMap, scan: ScanImages, source: FieldSource) -> str:
    names = listed(source.names)
    known = source.known
    if not (known.sign and known.readout):
        return (
            f"{names} needs the scan's PhaseEncodingDirection, with its sign, and its "
            "TotalReadoutTime, and the scan does not show them. Put them in its JSON "
            "file, or give --phase_direction and --readout_time."
        )
    if not is_possible(placed.stated, scan, 1):
        advice = "Check its Units, and the scan's TotalReadoutTime."
        if placed.measured.hertz.min() >= 0:
            advice = "It is nowhere negative, so it may be a magnitude image."
        return (
            f"{names} would move the brain by {size_in_mm(placed.stated, scan):.0f} mm "
            f"RMS, or fold it over, which no real field does. {advice}"
        )
    if any(scale.misfit(-1) + CLEAR < scale.misfit(0) for scale in placed.scales):
        return _wrong_sign(names)
    if placed.measured.magnitude is not None and not placed.is_aligned:
        return (
            f"The magnitude image of {names} cannot be laid on the scan, and the scan "
            "does not show the map's pile-ups. It may belong to another head."
        )
    return (
        f"{names} would not make the scan better. As a multiple of the map's, the "
        f"scan's own distortion should be 1, but is {describe(placed.scales)}. The map "
        "may have other Units or belong to another head, or the scan may be corrected "
        "already."
    )


def _wrong_sign(names: str) -> str:
    return (
        f"With this sign, {names} makes the distortion worse: the scan is piled up "
        "where the map says that it is stretched. Check --phase_direction, or the "
        "scan's PhaseEncodingDirection, and that the map is this head's."
    )


def _readout_shown(placed: _PlacedMap, source: FieldSource) -> tuple[float, list[str]]:
    """Return the signed readout time that the scan shows, and what that overrules."""
    names = listed(source.names)
    stated = float(source.readouts[0])
    readout = stated * placed.factor
    changes = []
    if units := _other_units(abs(placed.factor), abs(readout), source.known):
        readout /= units
        finding = "in rad/s" if units < 1 else "in Hz"
        changes.append(
            f"By the scan's own distortion, {names} is {finding}, and it is read so. "
            "Give that as the Units in its JSON file."
        )
    if placed.factor < 0 and source.given.sign:
        raise AntipodalError(_wrong_sign(names))
    if placed.factor < 0 and source.known.sign:
        before, now = (Encoding.of_readout(source.axis, t) for t in (stated, readout))
        changes.append(
            f"The scan is distorted the opposite way to what {names} gives for "
            f"{before.direction}, so it is corrected as {now.direction}. Check its "
            "PhaseEncodingDirection, and the order of the map's echoes."
        )
    if source.known.readout and not np.isclose(abs(readout), abs(stated)):
        finding = (
            f"The scan shows {abs(readout / stated):.2g} times the distortion that "
            f"{names} gives with a readout time of {abs(stated):.3g} s"
        )
        if source.given.readout:
            raise AntipodalError(f"{finding}. Check --readout_time, or leave it out.")
        changes.append(
            f"{finding}, so {abs(readout):.3g} s is used. Check the scan's "
            "TotalReadoutTime, and the map's echo times."
        )
    return readout, changes


def _other_units(size: float, readout: float, known: Known) -> float | None:
    """Return the part of a factor's `size` that the map's units explain, if any."""
    if size in (RADIANS, 1 / RADIANS):
        return size
    return RADIANS if not known.units and readout < _SHORTEST_USUAL else None


def _doubts_about(placed: _PlacedMap, source: FieldSource) -> list[str]:
    names = listed(source.names)
    assert source.field_map is not None
    if source.field_map.magnitude and placed.measured.magnitude is None:
        return [f"The magnitude image of {names} is black, so it is not used."]
    if placed.measured.magnitude is not None and not placed.is_aligned:
        return [
            f"The magnitude image of {names} cannot be laid on the scan, so the "
            "headers alone place the map. Look at the corrected scan."
        ]
    if placed.scales and min(s.misfit(placed.factor) for s in placed.scales) > CLEAR:
        return [
            f"As a multiple of what {names} gives, the scan's own distortion should be "
            f"1, but is {describe(placed.scales, placed.factor)}. Check the readout "
            "time, and look at the corrected scan."
        ]
    return []
