"""Test the axes of a gradient table against the anatomy.

Fibres continue. So a step along a voxel's fibre lands on a voxel like it, but only
if the table's axes are the image's. Every flip and permutation is scored by that.
"""

import math
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.grids import cell_counts, cell_size
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Block
from dipy_antipodal.sphere.odf import fibre_directions

MOST_CELLS = 500_000
"""Larger images are averaged over cells of several voxels, which bounds the memory."""

_SMOOTHING = 0.002  # the Laplace-Beltrami weight; it only steadies an uneven table
_FULL_ANISOTROPY = 0.5  # no cell counts for more than one with this norm

LEAST_MARGIN = 0.03
"""To beat a rival, a candidate must score higher by this share of its own score."""
LEAST_ERRORS = 4.0
"""It must also score higher by this many standard errors."""

_SUSPECT_MARGIN = 0.2  # over the table as it is
_SEED_SHARE = 0.2  # of the tissue, the most anisotropic first
_MOST_SEEDS = 12_000
_STEP = 2  # cells
_PATCH = 3  # seeds within a cube of this many cells count as one observation
_LEAST_PATCHES = 12


class AnisotropyMap(NamedTuple):
    """Each cell's part of degree 2, in the axes of the gradient table.

    The five coefficients are orthonormal, so their inner product is that of the
    traceless matrices which they stand for. Their norm is at most 1.
    """

    coeffs: np.ndarray  # (nx, ny, nz, 5), zero outside the tissue
    tissue: np.ndarray  # (nx, ny, nz), bool
    cell: np.ndarray  # (3,), the voxels in a cell along each axis

    @property
    def strength(self) -> np.ndarray:
        """The norm of each cell's coefficients, (nx, ny, nz)."""
        return np.sqrt(np.einsum("...i,...i", self.coeffs, self.coeffs))


def map_anisotropy(scan: Scan) -> AnisotropyMap:
    """Fit degree 2 to all shells at once, in the tissue of the brain."""
    grid = scan.voxels.grid
    cell = cell_size(grid, scan.spacing, MOST_CELLS)
    shape = cell_counts(grid, cell)
    # Scalp and neck are noisy and anisotropic, but their fibres lead nowhere.
    in_brain = scan.brain_or_all.ravel("F")
    operator = np.zeros((6, scan.n_volumes), scan.voxels.dtype)
    for design in scan.designs:
        operator[:, design.shell.volumes] = _low_degrees(design)
    used = operator.any(axis=0)

    def fit_run(start: int, block: Block) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            coeffs = operator[:, used] @ block.data[used].astype(operator.dtype)
        usable = np.flatnonzero(scan.is_tissue(block) & np.isfinite(coeffs).all(axis=0))
        usable = usable[in_brain[start + usable]]
        position = np.array(np.unravel_index(start + usable, grid, order="F"))
        cells = np.ravel_multi_index(tuple(position // cell[:, None]), shape)
        return cells, coeffs[:, usable]

    sums = np.zeros((6, math.prod(shape)), np.float32)
    for cells, coeffs in scan.map_runs(fit_run):
        for total, values in zip(sums, coeffs.astype(np.float32), strict=True):
            np.add.at(total, cells, values)
    tissue = sums[0] > 0
    norm = np.sqrt(np.einsum("ij,ij->j", sums[1:], sums[1:]))
    divisor = np.where(tissue, np.maximum(_FULL_ANISOTROPY * sums[0], norm), np.inf)
    sums[1:] /= divisor
    return AnisotropyMap(sums[1:].T.reshape(*shape, 5), tissue.reshape(shape), cell)


def _low_degrees(design: Design) -> np.ndarray:
    """Return the operator (6, n) to degrees 0 and 2, weighted by the shell's size."""
    if design.order < 2:
        return np.zeros((6, len(design.shell.volumes)))
    return design.smoothed(_SMOOTHING)[:6] * len(design.shell.volumes)


class Change(NamedTuple):
    """A flip and permutation: new axis i is ``signs[i]`` times old axis ``order[i]``.

    >>> str(Change((1, 0, 2), (1, 1, -1)))
    'y, x, -z'
    """

    order: tuple[int, ...]
    signs: tuple[int, ...]

    @property
    def matrix(self) -> np.ndarray:
        """The (3, 3) that takes an old vector to the new one."""
        return np.eye(3)[list(self.order)] * np.array(self.signs)[:, None]

    def __str__(self) -> str:
        pairs = zip(self.order, self.signs, strict=True)
        names = [f"-{'xyz'[i]}" if sign < 0 else "xyz"[i] for i, sign in pairs]
        return ", ".join(names)


# Negating all three axes changes nothing, so negating two is negating the third.
# The first is no change.
CHANGES = [
    Change(order, signs)
    for order in permutations(range(3))
    for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
]
AS_WRITTEN, MIRRORED = CHANGES[:2]


@dataclass(frozen=True)
class AxesCheck:
    """What the anatomy says of a table's axes.

    Attributes
    ----------
    candidates : list of Change
        Those that no other beats, the best first.
    margin : float
        The best one's lead over its closest rival, as a share of its own score.
    standard_errors : float
        The same lead in standard errors.
    is_suspect : bool
        Whether some change is far better than none, even if it does not beat all.
    """

    candidates: list[Change]
    margin: float = 0.0
    standard_errors: float = 0.0
    is_suspect: bool = False

    @property
    def verdict(self) -> str:
        """One of "agree", "disagree" and "undecided"."""
        if len(self.candidates) > 1:
            return "undecided"
        return "agree" if self.candidates == CHANGES[:1] else "disagree"

    @property
    def change(self) -> Change | None:
        """The change that would mend the table, if it disagrees."""
        return self.candidates[0] if self.verdict == "disagree" else None

    def explain(self) -> str:
        """Give the reason for the verdict, in a sentence."""
        if self.verdict == "undecided":
            return (
                f"The data cannot choose among {len(self.candidates)} of the "
                f"{len(CHANGES)} flips and permutations."
            )
        best = f"The change to ({self.change})" if self.change else "The table as it is"
        return (
            f"{best} beats the next best axes by {self.margin:.0%}, or "
            f"{self.standard_errors:.0f} standard errors."
        )


def check_axes(
    field: AnisotropyMap, table_to_voxel: np.ndarray, spacing: np.ndarray
) -> AxesCheck:
    """Score all 24 changes of the table that `field` was fitted with.

    `table_to_voxel` (3, 3) takes the table's axes to the image's, and `spacing` (3,)
    is the size of a voxel.
    """
    seeds = _choose_seeds(field)
    if not len(seeds):
        return AxesCheck(CHANGES)
    edges = spacing * field.cell
    length = _STEP * np.prod(edges) ** (1 / 3)
    own = field.coeffs[tuple(seeds.T)]
    fibres = fibre_directions(own)
    steps = (fibres @ (table_to_voxel @ c.matrix).T * length / edges for c in CHANGES)
    scores = np.array([_similarity(field, seeds, own, step) for step in steps])
    patches = np.unique(seeds // _PATCH @ [2**40, 2**20, 1], return_inverse=True)[1]

    best, *rivals = _rank(scores)
    leads = {i: _lead(scores[best], scores[i], patches) for i in rivals}
    unbeaten = [
        i
        for i, (margin, errors) in leads.items()
        if margin < LEAST_MARGIN or errors < LEAST_ERRORS
    ]
    margin, errors = min(leads[i] for i in unbeaten or rivals)
    beaten = [i for i in rivals if i not in unbeaten]
    # An image that is merely smoother along one axis favours a permutation, but it
    # cannot tell that from its own flips.
    sees_fibres = any(CHANGES[i].order == CHANGES[best].order for i in beaten)
    suspect = sees_fibres and 0 in beaten and leads[0][0] > _SUSPECT_MARGIN
    return AxesCheck([CHANGES[i] for i in [best, *unbeaten]], margin, errors, suspect)


def _rank(scores: np.ndarray) -> list[int]:
    """Order the candidates by their total lead over the others, the best first."""
    flat = scores.reshape(len(scores), -1)
    shared = np.nan_to_num(flat) @ np.isfinite(flat).T.astype(flat.dtype)
    return np.argsort((shared.T - shared).sum(axis=1), kind="stable").tolist()


def _choose_seeds(field: AnisotropyMap) -> np.ndarray:
    """Return the positions (n, 3) of the most anisotropic cells."""
    strength = field.strength
    if not strength.any():
        return np.empty((0, 3), int)
    # Rounded, so that the cells at full strength tie exactly.
    strength = strength.round(5)
    least = np.quantile(strength[field.tissue], 1 - _SEED_SHARE)
    seeds = np.argwhere(field.tissue & (strength >= least))
    return seeds[:: math.ceil(len(seeds) / _MOST_SEEDS)]


def _similarity(
    field: AnisotropyMap, seeds: np.ndarray, own: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Compare seeds with the cells a `step` (n, 3) either way, giving (2, n).

    Where there is no tissue the result is NaN, not a low score: otherwise a thin
    slab would favour whichever change keeps the most steps inside it.
    """
    ends = np.rint([seeds + step, seeds - step]).astype(int)
    clipped = np.clip(ends, 0, np.array(field.tissue.shape) - 1)
    at = tuple(np.moveaxis(clipped, -1, 0))
    known = (ends == clipped).all(axis=-1) & (ends != seeds).any(axis=-1)
    similarity = np.einsum("sni,ni->sn", field.coeffs[at], own)
    return np.where(known & field.tissue[at], similarity, np.nan)


def _lead(
    best: np.ndarray, rival: np.ndarray, patches: np.ndarray
) -> tuple[float, float]:
    """Return the margin and its standard errors, over the steps that both can take."""
    way, seed = np.nonzero(np.isfinite(best + rival))
    counts = np.bincount(patches[seed])
    total = best[way, seed].sum()
    if np.count_nonzero(counts) < _LEAST_PATCHES or total <= 0:
        return 0.0, 0.0
    leads = np.bincount(patches[seed], best[way, seed] - rival[way, seed])
    error = np.linalg.norm(leads - counts * leads.sum() / counts.sum())
    return float(leads.sum() / total), float(leads.sum() / error) if error else 0.0
