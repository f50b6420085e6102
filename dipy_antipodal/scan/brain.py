"""Find the brain in a raw head, from its mean weighted image and its mean b0.

With diffusion weighting little but the brain is bright, and only thin bridges join the
rest to it. The steps are:

1. Find that bright body, and the coil's shading in it, each from the other in turn. A
   large cavity counts as part of it.
2. Add fluid and lesions. They are bright on the b0 alone, and so are the eyes, but only
   they lie against the brain.
3. Close the gaps, and draw the edge at the image's own resolution.

DIPY's ``median_otsu`` takes longer than a fit, and keeps scalp that is bright on the
b0.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.scan.grids import (
    THINNEST,
    cell_means,
    cell_size,
    grown,
    half_length,
    in_voxels,
    labelled,
    polynomial_terms,
    shrunk,
    unit_coordinates,
    without_holes,
)
from dipy_antipodal.scan.voxels import Mapper, Voxels, runs_of

NO_BRAIN = (
    "No brain was found: nothing in the scan stands out from the noise as a brain "
    "does. Check the scan and its b-values, or give a mask of your own with --mask."
)

FINDING_BYTES = 20
"""The memory that finding the brain takes, for each voxel of the image."""

_LEAST_B = 700  # with less weighting, the scalp is still bright
_LEAST_VOLUMES = 6  # in the mean weighted image, if the scan has as many
_MOST_CELLS = 260_000  # a larger image is averaged over cells of several voxels
_SHADING_CELLS = 8000  # so many are enough to fit the shading to
_MOST_ROUNDS = 12
_SETTLED = 0.004  # the share of the body that may still change in the last round
_LEAST_VOXELS = 30

# Brightness, as a share of the brain's typical brightness at the same place.
_DARKEST = 0.5  # on the weighted image
_DARKEST_B0 = 0.25  # this parts the head from air where weighting cannot
_FLUID_B0 = 0.9
_CAVITY = 1.4  # times that of fluid
_AIR_B0 = 0.4

# Distances, as a share of the brain's half length. They come to 4, 6 and 6 mm in
# adults.
_BRIDGE = 0.047  # what is thinner than twice this is not brain
_GAP = 0.07  # what is narrower than twice this is closed
_RIM = 0.07

_LEAST_PART = 0.2  # of the largest part of the body
_LEAST_PART_OF_A_SLAB = 0.04  # which may cut the temporal lobes off from the rest
_LEAST_CAVITY = 0.01  # of the body, in its core. The eyes are far smaller.
_LEAST_CONTACT = 0.2  # the share of its surface with which a lesion touches the brain
_STEEPER = 2.2  # times as fast as a ball's, a brain's slices may shrink at its ends
_FLAT = (0.23, 0.35)  # the limits of that, as shares of its widest slice
_LEAST_LEFT = 0.3  # a layer is taken off only if it leaves this share of the voxels

# A brain is darker with weighting by this factor, or else brighter than what is around.
_LEAST_ATTENUATION = 1.15
_LEAST_CONTRAST = 1.5


class _Levels(NamedTuple):
    """The brightness from which a voxel counts, in each cell."""

    weighted: np.ndarray
    b0: np.ndarray
    fluid: np.ndarray

    def is_tissue(self, weighted: np.ndarray, b0: np.ndarray) -> np.ndarray:
        return (weighted > self.weighted) & (b0 > self.b0)


def mean_images(
    voxels: Voxels, b0_volumes: np.ndarray, shells: list[Shell], mapper: Mapper = map
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean weighted image and the mean b0, both (x, y, z) and finite.

    The first is of the lowest shell that darkens the scalp. It also stands in for the
    second, if there are no b0s.
    """
    rising = sorted(shells, key=lambda shell: shell.b)
    strong = [shell for shell in rising if shell.b >= _LEAST_B] or rising[-1:]
    weighted = strong.pop(0).volumes
    while strong and len(weighted) < _LEAST_VOLUMES:
        weighted = np.r_[weighted, strong.pop(0).volumes]
    groups = [weighted, b0_volumes if len(b0_volumes) else weighted]
    shape = (*voxels.grid, 1)[:3]
    means = np.empty((2, np.prod(shape)), np.float32)

    def average(run: range) -> None:
        data = voxels.read(run.start, run.stop).data
        with np.errstate(all="ignore"):
            found = np.array([data[g].mean(axis=0, dtype=np.float32) for g in groups])
        is_sound = np.isfinite(found).all(axis=0)
        means[:, run.start : run.stop] = np.where(is_sound, np.maximum(found, 0), 0)

    list(mapper(average, runs_of(voxels)))
    return means[0].reshape(shape, order="F"), means[1].reshape(shape, order="F")


def find_brain(
    weighted: np.ndarray, b0: np.ndarray, spacing: np.ndarray
) -> np.ndarray | None:
    """Return the brain's mask (x, y, z), or None if the images show no brain.

    `weighted` and `b0` come from `mean_images`. `spacing` (3,) is the size of a voxel.
    """
    cell = cell_size(weighted.shape, spacing, _MOST_CELLS)
    cells = cell_means(weighted, cell), cell_means(b0, cell)
    edges = spacing * cell
    if np.count_nonzero((cells[0] > 0) & (cells[1] > 0)) < _LEAST_VOXELS:
        return None
    found = _find_body(*cells, edges)
    if found is None:
        return None
    body, levels = found
    body = _across_cavities(body, levels, *cells, edges)
    size = half_length(body, edges)
    brain = _with_fluid(body, cells[1] > levels.fluid, size, edges)
    brain = _without_gaps(brain, size, edges)
    if (cell > 1).any():
        brain = _at_full_resolution(brain, levels, cell, weighted, b0)
    return brain


def flat_cut(brain: np.ndarray) -> tuple[int, int] | None:
    """Return an axis and a slice at which a mask ends as no brain does, if it does."""
    for axis in range(3):
        areas = np.count_nonzero(brain, axis=tuple({0, 1, 2} - {axis}))
        if np.count_nonzero(areas) < 2 * THINNEST:  # then even a ball ends abruptly
            continue
        changes = np.abs(np.diff(areas))
        # From one slice to the next, a ball loses 4 / n of its widest slice at most.
        share = np.clip(_STEEPER * 4 / np.count_nonzero(areas), *_FLAT)
        is_cut = changes > share * areas.max()
        is_cut &= np.minimum(areas[1:], areas[:-1]) < changes / 2
        if is_cut.any():
            return axis, int(np.argmax(is_cut * changes))
    return None


def without_rim(brain: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Take off a brain's outer layer, which moves between volumes and mimics fibres."""
    if not brain.any():
        return brain
    size = half_length(brain, spacing)
    # A user's mask may have holes, and the best fibres lie around the ventricles.
    whole = _without_gaps(brain, size, spacing)
    return brain & _core(whole, _RIM * size, spacing)[0]


def _core(
    mask: np.ndarray, depth: float, spacing: np.ndarray
) -> tuple[np.ndarray, float]:
    """Take off a layer, or a thinner one if the mask is thin. Also return its depth."""
    core = shrunk(mask, depth, spacing)
    while np.count_nonzero(core) < _LEAST_LEFT * np.count_nonzero(mask):
        depth *= 0.7
        core = shrunk(mask, depth, spacing)
    return core, depth


def _find_body(
    weighted: np.ndarray, b0: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, _Levels] | None:
    """Return what is bright under weighting, once the shading is allowed for."""
    positions = np.arange(weighted.size).reshape(weighted.shape, order="F")
    terms = polynomial_terms(unit_coordinates(positions.ravel(), weighted.shape), 2)
    usable = (weighted > 0) & (b0 > 0)
    body = _main_body(usable & (weighted >= _otsu(weighted[usable])), spacing)
    for _ in range(_MOST_ROUNDS):
        if not body.any():
            return None
        levels = _find_levels(weighted, b0, body, terms)
        before = body
        body = _main_body(levels.is_tissue(weighted, b0), spacing)
        if np.count_nonzero(body != before) <= _SETTLED * np.count_nonzero(body):
            break
    return (body, levels) if _looks_like_a_brain(body, weighted, b0) else None


def _otsu(values: np.ndarray) -> float:
    """Return the threshold that best parts dark from bright, by Otsu's method."""
    from skimage.filters import threshold_otsu

    # Clipped, or a few absurd values would be the whole of the bright class.
    top = np.quantile(values, 0.99)
    counts, edges = np.histogram(np.minimum(values, top), 256, (0, top))
    if np.count_nonzero(counts) < 2:  # all is equally bright
        return 0.0
    return float(threshold_otsu(hist=(counts, edges[1:])))


def _main_body(bright: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Cut the thin bridges, and keep the large parts."""
    if not bright.any():
        return bright
    core, depth = _core(bright, _BRIDGE * half_length(bright, spacing), spacing)
    labels, sizes = labelled(core)
    is_slab = min(bright.shape) < THINNEST
    least = _LEAST_PART_OF_A_SLAB if is_slab else _LEAST_PART
    is_large = sizes >= least * sizes.max()
    return grown(is_large[labels], depth, spacing) & bright


def _find_levels(
    weighted: np.ndarray, b0: np.ndarray, body: np.ndarray, terms: np.ndarray
) -> _Levels:
    """Fit the shading inside `body`, and set the thresholds by it."""
    typical = _shading(weighted, body, terms)
    typical_b0 = typical * np.median(b0[body] / typical[body])
    # At a high b-value, the noise floor of the air may be half as bright as the brain.
    air = (b0 < _AIR_B0 * typical_b0) & (weighted > 0)
    floor = np.median(weighted[air] / typical[air]) if air.any() else 0
    darkest = np.clip(0.35 + 0.65 * floor, _DARKEST, 0.8).astype(np.float32)
    return _Levels(darkest * typical, _DARKEST_B0 * typical_b0, _FLUID_B0 * typical_b0)


def _shading(image: np.ndarray, body: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Fit a quadratic to the logarithm of an image in `body`, and return its exp."""
    inside = np.flatnonzero(body)
    inside = inside[:: len(inside) // _SHADING_CELLS | 1]
    model = terms[:, inside].astype(float)
    logarithm = np.log(image.ravel()[inside])
    ridge = np.diag([0] + [1e-7 * len(inside)] * (len(model) - 1))  # for a lone slice
    weights = np.ones(len(inside))
    for _ in range(3):  # a lesion counts for less each time
        gram = (model * weights) @ model.T + ridge
        coeffs = np.linalg.solve(gram, model @ (weights * logarithm))
        weights = 1 / (1 + ((logarithm - coeffs @ model) / 0.25) ** 2)
    # Far from the brain a quadratic runs wild, and would make the air look bright.
    fitted = coeffs @ model
    field = coeffs.astype(np.float32) @ terms
    field = np.clip(field, float(fitted.min()), float(fitted.max()))
    return np.exp(field).reshape(image.shape)


def _looks_like_a_brain(body: np.ndarray, weighted: np.ndarray, b0: np.ndarray) -> bool:
    if np.count_nonzero(body) < _LEAST_VOXELS:
        return False
    if np.median(b0[body] / weighted[body]) > _LEAST_ATTENUATION:
        return True
    if np.mean(body) > 0.8:
        return False
    return bool(
        np.median(weighted[body]) > _LEAST_CONTRAST * np.median(weighted[~body])
    )


def _with_fluid(
    body: np.ndarray, fluid: np.ndarray, size: float, spacing: np.ndarray
) -> np.ndarray:
    """Add the thick parts of `fluid` that lie against the body, and a thin layer."""
    depth = _BRIDGE * size
    thick = shrunk(body | fluid, depth, spacing) & ~body
    labels, sizes = labelled(thick)
    step = float(spacing.min())
    surface = thick & ~shrunk(thick, step, spacing)
    touching = surface & grown(body, step, spacing)
    n_surface = np.bincount(labels[surface], minlength=len(sizes))
    n_touching = np.bincount(labels[touching], minlength=len(sizes))
    joins = n_touching > _LEAST_CONTACT * n_surface
    return body | (grown(body | joins[labels], depth, spacing) & fluid)


def _across_cavities(
    body: np.ndarray,
    levels: _Levels,
    weighted: np.ndarray,
    b0: np.ndarray,
    spacing: np.ndarray,
) -> np.ndarray:
    """Find the body again with any large cavity in it, which may have cut parts off."""
    if min(body.shape) < THINNEST:  # in a slab, an eye is as large as a cavity
        return body
    tissue = levels.is_tissue(weighted, b0)
    fluid = (b0 > _CAVITY * levels.fluid) & ~tissue
    depth = _BRIDGE * half_length(body, spacing)
    labels, sizes = labelled(shrunk(fluid, depth, spacing))
    is_large = sizes > _LEAST_CAVITY * np.count_nonzero(body)
    if not is_large.any():
        return body
    cavity = grown(is_large[labels], 2 * depth, spacing) & fluid
    return body | _main_body(tissue | cavity, spacing)


def _without_gaps(brain: np.ndarray, size: float, spacing: np.ndarray) -> np.ndarray:
    """Close narrow gaps, and fill the ventricles, which are holes in some planes."""
    gap = _GAP * size
    # The margin keeps the gap between the brain and the image's edge from closing.
    margins = np.where(np.less(brain.shape, THINNEST), 0, np.ceil(gap / spacing))
    padded = np.pad(brain, margins.astype(int)[:, None])
    closed = shrunk(grown(padded, gap, spacing), gap, spacing)
    pairs = zip(margins.astype(int), brain.shape, strict=True)
    closed = closed[tuple(slice(margin, margin + n) for margin, n in pairs)]
    filled = np.any([without_holes(closed, axis) for axis in range(3)], axis=0)
    return without_holes(filled)


def _at_full_resolution(
    brain: np.ndarray,
    levels: _Levels,
    cell: np.ndarray,
    weighted: np.ndarray,
    b0: np.ndarray,
) -> np.ndarray:
    """Judge each voxel by itself in the cells on both sides of the brain's edge."""
    grid = weighted.shape
    # Only along the axes on which a cell has several voxels.
    steps = np.where(cell > 1, 1.0, np.inf)
    is_bright = weighted > in_voxels(levels.weighted, cell, grid)
    is_bright &= b0 > in_voxels(levels.b0, cell, grid)
    is_bright |= b0 > in_voxels(levels.fluid, cell, grid)
    is_bright &= in_voxels(grown(brain, 1, steps), cell, grid)
    mask = is_bright | in_voxels(shrunk(brain, 1, steps), cell, grid)
    mask = shrunk(grown(mask, 1, steps), 1, steps)
    mask = grown(shrunk(mask, 1, steps), 1, steps)
    return without_holes(mask)
