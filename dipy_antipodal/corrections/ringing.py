"""Remove Gibbs ringing by subvoxel shifts (Kellner et al., MRM 76, 2016).

An edge rings because its spectrum was cut off. The ripples cross zero at the voxels'
pitch, so there is a shift of less than a voxel at which the image is read just at those
crossings. Each voxel takes the shift under which its neighbours vary least.
"""

from dataclasses import replace
from functools import cache
from typing import ClassVar

import numpy as np

from dipy_antipodal.corrections.state import CORRECTED, State, StepRecord
from dipy_antipodal.corrections.step import CORRECTIONS, Cost, Step
from dipy_antipodal.declarations import option, option_group
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.io.spool import StoredVoxels, VolumeStore
from dipy_antipodal.report.html import heading
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.grids import THINNEST

# In voxels. The smallest come first, so that they win a tie.
_SHIFTS = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5]) / 10
_WINDOW = 3  # differences on each side of a voxel, of which the nearest is passed over
_VALUES_AT_A_TIME = 40_000  # so that the work stays in the CPU's cache


class RemoveRinging(Step):
    """What ``--correct_ringing`` does. It must come before any resampling."""

    name = "ringing"
    switch = "correct_ringing"
    sentence = (
        "Gibbs ringing was removed by local subvoxel shifts (Kellner et al., 2016)"
    )
    references: ClassVar = {
        "Kellner et al., 2016": (
            "Kellner E, Dhital B, Kiselev VG, Reisert M. Gibbs-ringing artifact "
            "removal based on local subvoxel-shifts. Magnetic Resonance in Medicine "
            "76, 1574-1581 (2016)."
        )
    }

    @option_group
    class Options:
        """Its options."""

        correct_ringing: bool = option(
            False,
            "Remove Gibbs ringing in the plane of the slices, as MRtrix3's mrdegibbs "
            "does. This lowers FA, so treat all scans of a study alike.",
            CORRECTIONS,
            recorded=True,
        )

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what a few copies of a volume take, and the corrected scan."""
        return Cost(thread_memory=16 * n_voxels, spool=4 * n_voxels * n_volumes)

    def run(self, state: State) -> State:
        """Correct every volume. The noise is still measured on the scan as it was."""
        scan = state.scan
        axis = state.acquisition.slice_axis
        sides = np.delete(scan.voxels.grid, axis)
        if sides.min() < THINNEST:
            reason = f"Removing ringing takes slices of {THINNEST} voxels each way."
            return self.leave_out(state, reason)
        store = VolumeStore(state.spool, scan.voxels.grid, scan.n_volumes)

        def correct(volume: int) -> None:
            store.put(volume, without_ringing(scan.voxels.volume(volume), axis))

        list(scan.mapper(correct, scan.table.volumes.tolist()))
        noise = np.random.default_rng(0).standard_normal((*sides, 1))
        noise_kept = float(without_ringing(noise, 2).std() / noise.std())
        voxels = StoredVoxels(scan.voxels, store, noise_kept)
        plane = " and ".join(np.delete(AXES, axis))
        record = StepRecord(CORRECTED, f"Gibbs ringing was removed along {plane}.")
        state = replace(state, measured=state.as_measured)
        return state.after(self.name, record, scan=scan.with_voxels(voxels))

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Draw the middle slice of a b0 before and after, and what was removed."""
        from dipy_antipodal.report.figures import picture
        from dipy_antipodal.report.outlines import comparison_figure

        if self.name not in state.records:
            return []
        scan = state.as_measured
        axis = state.acquisition.slice_axis
        before = scan.voxels.volume(scan.brightest_volumes[0])
        after = without_ringing(before, axis)
        brain = scan.brain_or_all
        plane = geometry.plane(axis, int(np.median(np.argwhere(brain)[:, axis])))
        images = {"before": before, "after": after}
        figure = comparison_figure([plane], images, brain, {"removed": before - after})
        caption = (
            "One slice as it was acquired. What is removed should follow the edges."
        )
        return [heading("Gibbs ringing"), picture(figure, caption)]


def without_ringing(image: np.ndarray, slice_axis: int) -> np.ndarray:
    """Return a volume (x, y, z) without ringing in the plane of its slices.

    Zeros and values that are not finite mark what was not measured, so they stay. A
    magnitude image gets no negative values.
    """
    with np.errstate(over="ignore"):
        slices = np.moveaxis(image, slice_axis, 0).astype(np.float32, order="C")
    is_measured = (slices != 0) & (np.abs(slices) < 1e30)
    values = np.where(is_measured, slices, 0)
    n_parts = min(values.size // _VALUES_AT_A_TIME + 1, len(values))
    found = np.concatenate([_in_plane(p) for p in np.array_split(values, n_parts)])
    if values.min() >= 0:
        found = np.maximum(found, 0)
    return np.moveaxis(np.where(is_measured, found, slices), 0, slice_axis)


def _in_plane(slices: np.ndarray) -> np.ndarray:
    """Part slices (n, a, b) into what rings along each axis, and correct both parts."""
    from scipy import fft

    _, a, b = slices.shape
    along_a = 1 + np.cos(2 * np.pi * fft.fftfreq(a))[:, None]
    along_b = 1 + np.cos(2 * np.pi * fft.rfftfreq(b))
    total = np.maximum(along_a + along_b, 1e-9)
    spectra = fft.rfft2(slices)
    first = fft.irfft2(spectra * (along_b / total).astype(np.float32), (a, b))
    second = fft.irfft2(spectra * (along_a / total).astype(np.float32), (a, b))
    first = _along_first_axis(first.transpose(1, 0, 2)).transpose(1, 0, 2)
    return first + _along_first_axis(second.transpose(2, 0, 1)).transpose(1, 2, 0)


def _along_first_axis(values: np.ndarray) -> np.ndarray:
    """Read each value at the shift that leaves least variation on one side of it."""
    n = len(values)
    columns = values.reshape(n, -1)
    least = np.full(columns.shape, np.inf, np.float32)
    best = np.zeros_like(least)
    for shifting, interpolating in _operators(n):
        steps = np.abs(shifting @ columns)
        windows = sum(
            steps[at : len(steps) - _WINDOW + 1 + at] for at in range(_WINDOW)
        )
        variation = np.minimum(windows[:n], windows[-n:])  # type: ignore[index]
        best += (variation < least) * (interpolating @ columns - best)
        np.minimum(least, variation, out=least)
    return best.reshape(values.shape)


@cache
def _operators(n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return two matrices for each shift of n values.

    The first gives the differences between the shifted values, and runs on for a window
    beyond both ends. The second shifts, and then interpolates back to the voxels.
    """
    frequencies = np.fft.rfftfreq(n)[:, None]
    spectra = np.fft.rfft(np.eye(n), axis=0)
    places = np.arange(-_WINDOW - 1, n + _WINDOW + 1) % n
    operators = []
    for shift in _SHIFTS:
        # The highest frequency of an even n has no phase to shift.
        phases = np.exp(2j * np.pi * frequencies * shift) * (frequencies < 0.5)
        shifted = np.fft.irfft(spectra * phases, n, axis=0) if shift else np.eye(n)
        beside = np.roll(shifted, int(np.sign(shift)), axis=0)
        back = (1 - abs(shift)) * shifted + abs(shift) * beside
        differences = np.diff(shifted[places], axis=0)
        operators.append((differences.astype(np.float32), back.astype(np.float32)))
    return operators
