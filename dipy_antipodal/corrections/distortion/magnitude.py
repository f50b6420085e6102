"""Hold a field map's magnitude image against the scan, which it shows undistorted.

That tells where the head lay for the map, and how much of the field the scan suffered.
Images are (a, b, n), with the phase-encoding axis last.
"""

import numpy as np

from dipy_antipodal.corrections.distortion.images import ScanImages
from dipy_antipodal.corrections.distortion.rigid import (
    details_of,
    from_voxels,
    likeness_of,
    linear_ramp,
    rigid_step,
)
from dipy_antipodal.corrections.distortion.scales import Scale
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.scan.grids import cell_means, cell_size

LEAST_LIKENESS = 0.4
"""One head's magnitude matched its scan at 0.55, and other heads' at up to 0.34."""

_BRIGHT = 0.2  # of the head's mean
_MOST_CELLS = 250_000
_MOST_TRIAL_CELLS = 45_000
# In millimetres, for an adult.
_BLURS = (3.8,) * 5 + (2.55,) * 3 + (1.7,) * 3
_TRIAL_BLURS = (3.8,) * 4 + (2.55,) * 2
_SIZES = (-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8)  # RMS, of the shifts that are tried

_NEAR = np.array([0.5, 0.75, 1, 1.4, 2])  # multiples of the best so far
_AS_GOOD = 0.002  # a likeness that is lower by less is no worse
_SPREAD = 0.15  # of the answers for sound fields, as a share


class MagnitudeMatch:
    """Moves a `magnitude`, and the `shifts` of its field, onto the corrected scan.

    Attributes
    ----------
    moved : ndarray
        The given shifts, after `align` has moved them.
    shifts : ndarray
        Their multiple. Under another shim, it has the linear term that the images show.
    """

    def __init__(
        self,
        scan: ScanImages,
        magnitude: np.ndarray,
        shifts: np.ndarray,
        has_same_shim: bool,
    ) -> None:
        self._scan = scan
        self._magnitude = magnitude
        self._measured = shifts
        self._has_same_shim = has_same_shim
        self._cell = cell_size(magnitude.shape, scan.spacing, _MOST_CELLS)
        self._rigid = np.eye(4)
        self._shim = np.zeros(4)

    def align(self, factor: float = 1, blurs: tuple[float, ...] = _BLURS) -> None:
        """Take a step at each of the `blurs`, with this multiple of the shifts."""
        from scipy.ndimage import affine_transform

        spacing = self._scan.spacing
        points = from_voxels(self._magnitude.shape, spacing)
        for blur in blurs:
            self._blur = blur
            transform = np.linalg.inv(points) @ self._rigid @ points
            self.moved = affine_transform(
                self._measured, transform, order=1, mode="nearest"
            )
            ramp = linear_ramp(self._shim, self.moved.shape, spacing)
            self.shifts = np.float32(factor) * self.moved + ramp
            self._fixed, self._region = self._corrected(self.shifts)
            self._moving = self._details(resample(self._magnitude, transform))
            change, along = rigid_step(
                self._fixed[None],
                self._moving[None],
                spacing * self._cell,
                self._region,
            )
            self._rigid = self._rigid @ change
            if self._has_same_shim:
                self._rigid[2, 3] += along[3]
            else:
                self._shim -= along

    @property
    def likeness(self) -> float:
        """The correlation of the two images' details, as they were last compared."""
        return likeness_of(self._fixed, self._moving, self._region)

    def profile(self, changes: np.ndarray) -> np.ndarray:
        """Return the likeness after each of some `changes` to the factor."""
        rough = self.moved - self._absorbed()[0]

        def likeness(change: float) -> float:
            fixed, region = self._corrected(self.shifts + np.float32(change) * rough)
            return likeness_of(fixed, self._moving, region)

        return np.array([likeness(change) for change in changes])

    def allow_for(self, change: float) -> None:
        """Keep the images aligned through a `change` to the factor."""
        weights = change * self._absorbed()[1]
        if self._has_same_shim:
            self._rigid[2, 3] += weights[3]
        else:
            self._shim -= weights

    def _absorbed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the part of the shifts that aligning can undo, and its weights."""
        spacing = self._scan.spacing
        edges = np.abs(np.nan_to_num(np.gradient(self._moving, axis=2)))[self._region]
        voxels = np.argwhere(self._region)
        to_points = from_voxels(self._region.shape, spacing * self._cell)
        points = np.c_[voxels, np.ones(len(voxels))] @ to_points.T
        if self._has_same_shim:
            points[:, :3] = 0
        millimetres = cell_means(self.moved, self._cell)[self._region] * spacing[2]
        weights = np.linalg.lstsq(points * edges[:, None], millimetres * edges)[0]
        return linear_ramp(weights, self.moved.shape, spacing), weights

    def _corrected(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the corrected scan's details, and where it is bright."""
        scan = self._scan
        corrected = resample(scan.weighted, np.eye(4), Field(shifts, 2).shifts(1))
        least = _BRIGHT * scan.weighted[scan.head].mean()
        region = cell_means(np.nan_to_num(corrected), self._cell) > least
        return self._details(corrected), region

    def _details(self, image: np.ndarray) -> np.ndarray:
        blur = self._blur * self._scan.unit / (self._scan.spacing * self._cell)
        return details_of(cell_means(image, self._cell), blur)


def scale_of_magnitude(
    scan: ScanImages, magnitude: np.ndarray, shifts: np.ndarray, has_same_shim: bool
) -> Scale | None:
    """Return the multiple of `shifts` that makes the scan most like the `magnitude`."""
    size = shifts[scan.head].std() * scan.spacing[2] / scan.unit
    if not size > 0:
        return None
    small, magnitude, shifts = _reduced(scan, magnitude, shifts)
    match = MagnitudeMatch(small, magnitude, shifts, has_same_shim)
    match.align(0, _TRIAL_BLURS)
    factors = np.divide(_SIZES, size)
    first, _ = _peak(factors, match.profile(factors))

    match.allow_for(first)
    match.align(first, _TRIAL_BLURS[-2:])
    if match.likeness < LEAST_LIKENESS:
        return None
    factors = first + (_NEAR - 1) * max(abs(first), 1 / size)
    best, width = _peak(factors, match.profile(factors - first))
    return Scale("magnitude", best, width, _SPREAD) if np.isfinite(width) else None


def _reduced(
    scan: ScanImages, magnitude: np.ndarray, shifts: np.ndarray
) -> tuple[ScanImages, np.ndarray, np.ndarray]:
    """Average over cells. Those are short along the columns, where the shifts show."""
    scan, (magnitude, shifts) = scan.cropped(magnitude, shifts)
    cell = cell_size(shifts.shape, scan.spacing * [1, 1, 2], _MOST_TRIAL_CELLS)
    small = scan._replace(
        weighted=cell_means(scan.weighted, cell),
        head=cell_means(scan.head, cell) > 0.5,
        spacing=scan.spacing * cell,
    )
    shifts = cell_means(shifts, cell) / np.float32(cell[2])
    return small, cell_means(magnitude, cell), shifts


def _peak(factors: np.ndarray, likeness: np.ndarray) -> tuple[float, float]:
    """Return where a profile is highest, and how far around that it is as good."""
    middle = int(np.clip(likeness.argmax(), 1, len(factors) - 2))
    near = slice(middle - 1, middle + 2)
    curvature, slope, _ = np.polyfit(factors[near], likeness[near], 2)
    if not curvature < 0:
        return float(factors[likeness.argmax()]), np.inf
    best = np.clip(-slope / (2 * curvature), *factors[near][[0, 2]])
    return float(best), float(np.sqrt(_AS_GOOD / -curvature))
