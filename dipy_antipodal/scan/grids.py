"""Work on whole 3D images: coarser grids, shapes in millimetres, and smooth fields.

scipy.ndimage is imported where it is used, since a plain fit needs none of this.
"""

from itertools import combinations_with_replacement

import numpy as np

ADULT = 85
"""The `half_length` of an adult's brain, in mm."""

THINNEST = 8
"""With fewer voxels along an axis, an image is a slab that was cut from a head."""


def cell_size(grid: tuple[int, ...], spacing: np.ndarray, most: int) -> np.ndarray:
    """Grow a cell of voxels along its shortest edge, until there are few enough."""
    cell = np.ones(3, int)
    while np.prod(counts := cell_counts(grid, cell)) > most:
        edges = np.where(np.greater(counts, 1), cell * spacing, np.inf)
        cell[np.argmin(edges)] += 1
    return cell


def cell_counts(grid: tuple[int, ...], cell: np.ndarray) -> tuple[int, ...]:
    """Count the cells along each axis. The last ones may be smaller than the rest."""
    return tuple(np.ceil(np.divide(grid, cell)).astype(int).tolist())


def cell_means(image: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Average an image (x, y, z) over cells of `cell` (3,) voxels."""
    for axis in np.flatnonzero(cell > 1):
        rows = np.moveaxis(image, axis, 0)
        size = cell[axis]
        means = rows[::size].astype(np.float32)
        for step in range(1, size):
            part = rows[step::size]
            means[: len(part)] += (part - means[: len(part)]) / (step + 1)
        image = np.moveaxis(means, 0, axis)
    return image


def in_voxels(cells: np.ndarray, cell: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Give every voxel of `grid` the value of its cell."""
    for axis in np.flatnonzero(cell > 1):
        cells = cells.take(np.arange(grid[axis]) // cell[axis], axis)
    return cells


def bounding_box(mask: np.ndarray, margin: np.ndarray | int = 0) -> tuple[slice, ...]:
    """Return the box around a mask that is not empty, with a margin in voxels."""
    box = []
    for axis, extra in enumerate(np.broadcast_to(margin, 3).tolist()):
        filled = np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis})))
        stop = min(int(filled[-1]) + 1 + extra, mask.shape[axis])
        box.append(slice(max(int(filled[0]) - extra, 0), stop))
    return tuple(box)


def half_length(mask: np.ndarray, spacing: np.ndarray) -> float:
    """Return half the length of the ellipsoid that is most like a mask, in mm.

    It is hardly less for a slab of a brain than for the whole.
    """
    # From the mask's three shadows, since a list of its voxels would be far larger.
    total = np.count_nonzero(mask)
    covariance = np.empty((3, 3))
    for across, (i, j) in enumerate([(1, 2), (0, 2), (0, 1)]):
        shares = np.count_nonzero(mask, axis=across) / total
        places = np.indices(shares.shape).reshape(2, -1) * spacing[[i, j], None]
        pair = np.cov(places, aweights=shares.ravel(), bias=True)
        covariance[np.ix_([i, j], [i, j])] = pair
    variances = np.linalg.eigvalsh(covariance)
    return float(np.sqrt(5 * variances[-1]))


def grown(mask: np.ndarray, distance: float, spacing: np.ndarray) -> np.ndarray:
    """Add what lies within about `distance` of a mask, but not across a slab.

    Steps along the axes take turns with steps that also go diagonally, which gives a
    rounder shape than either.
    """
    n_steps = np.rint(distance / spacing).astype(int)
    n_steps[np.less(mask.shape, THINNEST)] = 0
    for step in range(n_steps.max()):
        before = mask
        mask = mask.copy()
        for axis in np.flatnonzero(n_steps > step):
            if step % 3 == 1:
                before = mask.copy()
            source = np.moveaxis(before, axis, 0)
            target = np.moveaxis(mask, axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
    return mask


def shrunk(mask: np.ndarray, distance: float, spacing: np.ndarray) -> np.ndarray:
    """Take a layer off a mask, but not where the edge of the image cuts it."""
    return ~grown(~mask, distance, spacing)


def labelled(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label the connected parts of a mask from 1, and count each one's voxels."""
    from scipy.ndimage import label

    labels = label(mask)[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return labels, sizes


def without_holes(mask: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Fill what a mask encloses: in space, or else in each plane across `axis`."""
    from scipy.ndimage import binary_fill_holes

    axes = [other for other in range(3) if other != axis]
    return np.asarray(binary_fill_holes(mask, axes=axes))


def polynomial_terms(points: np.ndarray, degree: int) -> np.ndarray:
    """Return the products of up to `degree` coordinates (3, n), as (terms, n)."""
    terms: dict[tuple, np.ndarray] = {(): np.ones(points.shape[1], points.dtype)}
    for power in range(1, degree + 1):
        for axes in combinations_with_replacement(range(3), power):
            terms[axes] = terms[axes[:-1]] * points[axes[-1]]
    return np.array(list(terms.values()))


def unit_coordinates(positions: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Place voxels, counted in Fortran order, from -1 to 1 on each axis, (3, n)."""
    places = np.array(np.unravel_index(positions, grid, order="F"), np.float32)
    sizes = np.array(grid, np.float32)[:, None]
    return (2 * places + 1) / sizes - 1
