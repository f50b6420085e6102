"""What a corrected scan shows of its tissues, free of the coil's shading.

Fluid is bright on the b0, tissue is bright when weighted, and white matter varies with
direction. Each of those images is a sum over the tissues in a voxel, and so is a T1.
So a T1 is nearly a sum of them, and no response function is needed to compare the two.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.state import State
from dipy_antipodal.geometry.pictures import Picture
from dipy_antipodal.io.image import Image
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.scan.brain import mean_images, without_rim
from dipy_antipodal.scan.grids import (
    THINNEST,
    half_length,
    polynomial_terms,
    unit_coordinates,
)
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Block

_SMOOTHING = 0.002  # the Laplace-Beltrami weight; it only steadies an uneven table
_SHADING_DEGREE = 3
_MOST_VOXELS = 20_000  # that the shading is fitted to
_FULL_ANISOTROPY = 0.9  # the quantile that counts as pure white matter
_BRIGHTEST = 0.999  # the quantile at which each image is cut off


class Contrasts(NamedTuple):
    """Three images that are zero outside the brain, and where they lie."""

    weighted: np.ndarray  # (x, y, z), which is 1 in typical tissue
    b0: np.ndarray
    anisotropy: np.ndarray
    brain: np.ndarray  # (x, y, z), bool
    affine: np.ndarray  # (4, 4)

    @property
    def images(self) -> np.ndarray:
        """The three, and the brain itself, (4, x, y, z)."""
        return np.array([self.weighted, self.b0, self.anisotropy, self.brain], "f4")

    @property
    def like_t1(self) -> np.ndarray:
        """An image that is 1 in white matter, 0.5 in grey, and 0.25 in fluid."""
        full = np.quantile(self.anisotropy[self.brain], _FULL_ANISOTROPY) or 1
        is_white = np.minimum(self.anisotropy / full, 1)
        return (0.2 * self.weighted + 0.6 * is_white + 0.2 * self.brain).astype("f4")

    @property
    def spacing(self) -> np.ndarray:
        """The size of a voxel, (3,)."""
        return Picture(self.brain, self.affine).spacing

    @property
    def points(self) -> np.ndarray:
        """Where the brain's voxels lie in the world, (4, n)."""
        return Picture(self.brain, self.affine).points(np.argwhere(self.brain))

    @property
    def size(self) -> float:
        """The brain's half length in mm."""
        return half_length(self.brain, self.spacing)

    @property
    def middle(self) -> np.ndarray:
        """The brain's centre in the world, (3,)."""
        return self.affine[:3] @ [*np.argwhere(self.brain).mean(axis=0), 1]


def with_contrasts(state: State, image: Image) -> State:
    """Add the `Contrasts` of the corrected scan, or say why it has none."""
    if state.get(Contrasts):
        return state
    scan = state.whole.in_whole_brain()
    if not image.is_oriented:
        raise AntipodalError("The scan's header does not say which side is left.")
    if not scan.has_brain or min(image.grid) < THINNEST or not len(scan.b0_volumes):
        raise AntipodalError(
            f"Aligning takes a brain with {THINNEST} slices or more, and a b0."
        )
    return state.having(contrasts_of(scan, image.affine))


def contrasts_of(scan: Scan, affine: np.ndarray) -> Contrasts:
    """Return those of a scan that has a brain."""
    brain = scan.brain_or_all
    weighted, b0 = mean_images(scan.voxels, scan.b0_volumes, scan.shells, scan.mapper)
    shading = _shading(weighted, b0, without_rim(brain, scan.spacing), brain)
    images = []
    for image in (weighted, b0, _anisotropy(scan)):
        values = image[brain] / shading
        even = np.zeros(brain.shape, np.float32)
        even[brain] = np.minimum(values, np.quantile(values, _BRIGHTEST))
        images.append(even)
    return Contrasts(images[0], images[1], images[2], brain, affine)


def _anisotropy(scan: Scan) -> np.ndarray:
    """Return the norm of the signal's part of degree 2, over all shells."""
    operator = np.zeros((5, scan.n_volumes), np.float32)
    for design in scan.designs:
        if design.order >= 2:
            volumes = design.shell.volumes
            operator[:, volumes] = design.smoothed(_SMOOTHING)[1:6] * len(volumes)
    operator /= len(scan.table.volumes)

    def norms(start: int, block: Block) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = np.linalg.norm(operator @ np.nan_to_num(block.data), axis=0)
        return np.nan_to_num(found, posinf=0)

    values = np.concatenate(list(scan.map_runs(norms)))
    return values.reshape(scan.voxels.grid, order="F")


def _shading(
    weighted: np.ndarray, b0: np.ndarray, inner: np.ndarray, brain: np.ndarray
) -> np.ndarray:
    """Fit a smooth field to the tissue without fluid, and give it in the `brain`."""

    def terms_at(where: np.ndarray) -> np.ndarray:
        positions = np.ravel_multi_index(where.T, brain.shape, order="F")
        return polynomial_terms(
            unit_coordinates(positions, brain.shape), _SHADING_DEGREE
        )

    is_usable = (inner if inner.any() else brain) & (weighted > 0) & (b0 > 0)
    kept = weighted[is_usable] / b0[is_usable]
    tissue = np.argwhere(is_usable)[kept >= np.quantile(kept, 0.4)]
    tissue = tissue[:: len(tissue) // _MOST_VOXELS | 1]
    terms = terms_at(tissue).astype(float)
    coeffs = np.linalg.lstsq(terms.T, np.log(weighted[*tissue.T]), rcond=1e-6)[0]
    fitted = coeffs @ terms
    # Beyond the tissue, a polynomial runs wild.
    logarithm = coeffs @ terms_at(np.argwhere(brain))
    return np.exp(np.clip(logarithm, fitted.min(), fitted.max()))
