"""Align each volume of a group with its prediction from the others, by Gauss-Newton.

Only some points of the brain are looked at. They lie at random places between the
voxels, or interpolation would favour shifts by half a voxel, which average the noise.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.corrections.prediction import Predictor
from dipy_antipodal.geometry.poses import (
    RIGID_CHANGES,
    Poses,
    identities,
    rms_distances,
)
from dipy_antipodal.geometry.registration import step_between_like
from dipy_antipodal.io.spool import Spool, VolumeStore
from dipy_antipodal.scan.grids import (
    bounding_box,
    cell_counts,
    cell_means,
    cell_size,
    grown,
    half_length,
    shrunk,
)
from dipy_antipodal.scan.scan import Scan

_MOST_CELLS = 400_000  # a larger brain is averaged over cells of several voxels
_VOLUMES_AT_A_TIME = 4
# Distances, as a share of the brain's half length, which is about 85 mm in adults.
_AROUND = 0.04  # the points reach so far beyond the brain, to take in its edge
_DEEP = 0.06  # the inner points lie at least so deep in the brain
_ROOM = 0.2  # the images reach so far, for the head to move in
_SETTLED = 0.0003  # a stage ends when no volume moves further than this
_LEAST_SEEN = 0.1  # of the points. A volume that shows fewer cannot be aligned.


class Stage(NamedTuple):
    """Some steps on images that are blurred alike."""

    blur: float  # a standard deviation, as a share of the brain's half length
    n_points: int
    most_steps: int
    # A pattern of displacement that follows the directions is partly absorbed by the
    # predictions. Less damping undoes more of it, but blurred anatomy mimics it.
    damping: float


STAGES = (
    Stage(0.07, 3000, 7, 1),
    Stage(0.025, 6000, 3, 0.5),
    Stage(0.006, 10_000, 3, 0.04),
    Stage(0.006, 36_000, 2, 0.04),
)


class Group(NamedTuple):
    """The volumes of one shell, or the b0s."""

    rows: np.ndarray  # (n,), in the table
    gradients: np.ndarray  # (n, 3), unit vectors in the image's axes, or zero for b0s


class BrainImages:
    """The part of each volume that holds the brain, small and blurred enough to align.

    Parameters
    ----------
    scan : Scan
        The data.
    volumes : ndarray of int
        Those to align. A *row* is a position in this list.
    bad_slices : ndarray of bool, shape (slices, volumes)
        The slices along `slice_axis` that must not pull the alignment.
    slice_axis : int
    spool : Spool
        Holds the images.

    Attributes
    ----------
    size : float
        The brain's half length, in mm.
    voxel_size : float
        The usual edge of these images' voxels, in mm.
    from_voxels : ndarray, shape (4, 4)
        Takes a voxel's indices to millimetres from the middle of the brain.
    moments : ndarray, shape (4, 4)
        The mean of p p' over those points of the brain.
    """

    def __init__(
        self,
        scan: Scan,
        volumes: np.ndarray,
        bad_slices: np.ndarray,
        slice_axis: int,
        spool: Spool,
    ) -> None:
        self._scan = scan
        self._volumes = volumes
        brain = scan.brain_or_all
        self._bad_slices = bad_slices[:, volumes]
        self._slice_axis = slice_axis
        self.size = half_length(brain, scan.spacing)
        box = bounding_box(brain, np.ceil(_ROOM * self.size / scan.spacing).astype(int))
        self._cell = cell = cell_size(brain[box].shape, scan.spacing, _MOST_CELLS)
        # Whole cells only, so that each lies where the grid says.
        self._box = tuple(
            slice(side.start, side.stop - (side.stop - side.start) % length)
            for side, length in zip(box, cell.tolist(), strict=True)
        )
        self._edges = scan.spacing * cell
        self.voxel_size = float(np.cbrt(self._edges.prod()))
        inside = cell_means(brain[self._box].astype(np.float32), cell) > 0.5
        cells = np.argwhere(inside)
        middle = cells.mean(axis=0)

        self._to_cells = np.diag([*1 / self._edges, 1])
        self._to_cells[:3, 3] = middle
        corner = np.array([side.start for side in self._box]) + (cell - 1) / 2
        self.from_voxels = np.diag([*scan.spacing, 1])
        self.from_voxels[:3, 3] = -(corner + middle * cell) * scan.spacing
        points = np.c_[(cells - middle) * self._edges, np.ones(len(cells))]
        self.moments = points.T @ points / len(points)
        self._region = np.argwhere(grown(inside, _AROUND * self.size, self._edges))
        self._inside = inside

        self._shape = shape = cell_counts(brain[self._box].shape, cell)
        self._sharp = VolumeStore(spool, shape, len(volumes))
        self._blurred = VolumeStore(spool, shape, len(volumes))
        self._blur = np.zeros(3)
        list(scan.mapper(self._cut_out, range(len(volumes))))

    def _cut_out(self, row: int) -> None:
        volume = self._scan.voxels.volume(self._volumes[row])
        with np.errstate(all="ignore"):
            image = cell_means(volume[self._box].astype(np.float32), self._cell)
        image = np.nan_to_num(image, posinf=0, neginf=0)
        # One absurd voxel would outweigh all others once it is blurred.
        limit = 5 * np.quantile(np.abs(image[::2, ::2, ::2]), 0.99)
        self._sharp.put(row, np.clip(image, -limit, limit))

    def blur(self, share: float) -> None:
        """Blur all volumes by a share of the brain's half length."""
        from scipy.ndimage import gaussian_filter1d

        if np.all(self._blur == share * self.size / self._edges):
            return
        self._blur = share * self.size / self._edges
        # As matrix products, which are several times as fast as scipy's filter.
        x, y, z = (
            gaussian_filter1d(np.eye(size, dtype="f4"), blur, axis=0, mode="nearest")
            for size, blur in zip(self._shape, self._blur, strict=True)
        )

        def blur_one(row: int) -> None:
            planes = y @ (self._sharp.get(row).T @ x.T)
            blurred = z @ planes.reshape(len(z), -1)
            self._blurred.put(row, blurred.reshape(planes.shape).T)

        list(self._scan.mapper(blur_one, range(len(self._volumes))))

    def points(self, count: int) -> np.ndarray:
        """Return points (4, count), spread evenly over the brain and its edge."""
        return self._spread(self._region, count)

    def inner_points(self, count: int) -> np.ndarray | None:
        """Return points (4, count) that keep clear of the brain's edge, if any do."""
        inner = np.argwhere(shrunk(self._inside, _DEEP * self.size, self._edges))
        if not len(inner):
            return None
        return self._spread(inner, count)

    def _spread(self, region: np.ndarray, count: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        chosen = (np.arange(count) + rng.random(count)) * len(region) / count
        cells = region[chosen.astype(int)] + rng.random((count, 3)) - 0.5
        cells = cells[np.argsort(cells[:, 2].round(), kind="stable")]  # as in memory
        points = np.linalg.solve(self._to_cells, np.c_[cells, np.ones(count)].T)
        return points.astype(np.float32)

    def sample(
        self, row: int, transform: np.ndarray, points: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Fill `out` (4, n) with a volume's values and gradients at transformed points.

        Returns which of the points it shows: those in view, and clear of bad slices.
        """
        to_cells = (self._to_cells @ transform)[:3].astype(np.float32)
        places = to_cells @ points
        image = self._blurred.get(row)
        slopes = _interpolate(image, places, out[0])
        np.matmul(to_cells[:, :3].T, slopes, out=out[1:])
        # Blurring makes up values beyond the image's edge, and those do not move.
        margin = self._blur[:, None].astype(np.float32)
        last = np.array(image.shape, np.float32)[:, None] - 1
        is_seen = ((places >= margin) & (places <= last - margin)).all(axis=0)
        if self._bad_slices[:, row].any():
            is_seen &= ~self._is_near_bad_slice(row, places[self._slice_axis])
        return is_seen

    def _is_near_bad_slice(self, row: int, places: np.ndarray) -> np.ndarray:
        axis = self._slice_axis
        first = self._box[axis].start
        bad = (np.flatnonzero(self._bad_slices[:, row]) - first) // self._cell[axis]
        reach = 1 + 1.5 * self._blur[axis]
        return np.any([np.abs(places - at) < reach for at in np.unique(bad)], axis=0)


def _interpolate(image: np.ndarray, places: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Interpolate linearly at `places` (3, n) into `out`, and return the slopes (3, n).

    scipy's ``map_coordinates`` would need four calls for these, each slower than this.
    """
    nx, ny, nz = image.shape
    highest = np.array([nx, ny, nz], np.float32)[:, None] - 1.001
    places = np.clip(places, 0, highest)
    corner = np.floor(places)
    x, y, z = places - corner
    first = (np.array([1, nx, nx * ny], np.float32) @ corner).astype(np.intp)
    offsets = np.add.outer([0, 1], np.add.outer([0, nx], [0, nx * ny]))
    corners = image.ravel("F").take(first + offsets[..., None])  # (2, 2, 2, n)

    along_x = corners[1] - corners[0]
    square = corners[0] + x * along_x
    along_x = along_x[0] + y * (along_x[1] - along_x[0])
    along_y = square[1] - square[0]
    line = square[0] + y * along_y
    along_z = line[1] - line[0]
    np.add(line[0], z * along_z, out=out)
    return np.array(
        [
            along_x[0] + z * (along_x[1] - along_x[0]),
            along_y[0] + z * (along_y[1] - along_y[0]),
            along_z,
        ]
    )


class Alignment:
    """The transforms that bring one group's volumes into line with each other.

    On average they stay at their `start` (n, 4, 4), and so the group stays where the
    brain was found.

    Attributes
    ----------
    transforms : ndarray, shape (n, 4, 4)
        From the group's common space to each volume.
    is_aligned : ndarray of bool, shape (n,)
        False for a volume that shows too little of the brain.
    uncertainty : ndarray, shape (n,)
        How far noise may have moved each volume, as an RMS in mm.
    last_step : ndarray, shape (n,)
        How far each volume still moved in the last step, likewise.
    """

    def __init__(
        self, scan: Scan, images: BrainImages, group: Group, start: np.ndarray
    ) -> None:
        self._mapper = scan.mapper
        self._images = images
        self.group = group
        count = len(group.rows)
        self.transforms = start
        self.is_aligned = np.ones(count, bool)
        self.uncertainty = np.zeros(count)
        self.last_step = np.zeros(count)
        self._gains = np.ones(count, np.float32)
        self._batches = [
            range(first, min(first + _VOLUMES_AT_A_TIME, count))
            for first in range(0, count, _VOLUMES_AT_A_TIME)
        ]

    def refine(self, stage: Stage, phase_axis: int | None) -> None:
        """Take a stage's steps. Without a `phase_axis`, any distortion may serve."""
        if len(self.group.rows) == 1:
            return
        points = self._images.points(stage.n_points)
        for _ in range(stage.most_steps):
            before = self.transforms
            self._step(points, phase_axis, stage.damping)
            moved = self.transforms - before
            self.last_step = rms_distances(moved, self._images.moments)
            if self.last_step.max() < _SETTLED * self._images.size:
                break

    def misfits(self, stage: Stage) -> np.ndarray:
        """Return how unlike the first each volume still is, as a share, (n,)."""
        samples, is_seen = self._sample(self._images.points(stage.n_points))
        values = samples[:, 0, is_seen.all(axis=0)]
        values /= np.maximum(values.sum(axis=1, keepdims=True), 1e-30)
        return np.abs(values - values[0]).sum(axis=1)

    def _step(self, points: np.ndarray, phase_axis: int | None, damping: float) -> None:
        samples, is_seen = self._sample(points)
        self.is_aligned = is_seen.mean(axis=1) > _LEAST_SEEN * is_seen.mean()
        directions = np.einsum(
            "nij,ni->nj", self.transforms[:, :3, :3], self.group.gradients
        )
        directions /= np.maximum(
            np.linalg.norm(directions, axis=1, keepdims=True), 1e-9
        )
        weights = Predictor.learn(directions, samples[:, 0, ::4]).from_all_others()
        flat = samples.reshape(len(samples), -1)

        def solve_batch(batch: range) -> list[tuple[np.ndarray, float]]:
            predictions = weights[batch].astype(np.float32) @ flat
            return [
                step_between_like(
                    samples[i, 0],
                    predicted.reshape(4, -1),
                    is_seen[i],
                    points,
                    self._freedoms(i, phase_axis),
                    self._images.moments,
                )
                for i, predicted in zip(batch, predictions, strict=True)
            ]

        found = [
            one for batch in self._mapper(solve_batch, self._batches) for one in batch
        ]
        offsets = np.array([offset for offset, _ in found])
        offsets[~self.is_aligned] = 0
        self.uncertainty = np.array([uncertainty for _, uncertainty in found])

        steps = np.linalg.solve(_coupling(weights, samples, damping), offsets)
        steps[:, -1] = offsets[:, -1] / 2  # the gains need not be exact
        steps -= steps.mean(axis=0)
        gains = np.exp(np.clip(steps[:, -1], -0.2, 0.2)).astype(np.float32)
        self._gains = self._gains * gains
        changes = identities(len(steps))
        changes[:, :3] += steps[:, :-1].reshape(-1, 3, 4)
        self.transforms = self._allowed(self.transforms @ changes, phase_axis)

    def _sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values and gradients (n, 4, points), and where each was seen."""
        count = len(self.group.rows)
        samples = np.empty((count, 4, points.shape[1]), np.float32)
        is_seen = np.empty((count, points.shape[1]), bool)

        def sample_batch(batch: range) -> None:
            for i in batch:
                row = self.group.rows[i]
                is_seen[i] = self._images.sample(
                    row, self.transforms[i], points, samples[i]
                )
                samples[i] *= self._gains[i]

        list(self._mapper(sample_batch, self._batches))
        # What a volume does not show must not enter the others' predictions.
        n_seen = is_seen.sum(axis=0)
        gaps = np.flatnonzero(n_seen < count)
        shown = is_seen[:, None, gaps]
        some = samples[:, :, gaps]
        means = some.sum(axis=0, where=shown) / np.maximum(n_seen[gaps], 1)
        samples[:, :, gaps] = np.where(shown, some, means)
        return samples, is_seen & (n_seen > max(count / 2, 1))

    def _freedoms(self, i: int, phase_axis: int | None) -> np.ndarray:
        """Return the small changes (k, 3, 4) that a volume's transform may make."""
        if not self.group.gradients.any():  # b0s have no eddy currents
            return RIGID_CHANGES
        if phase_axis is None:
            return np.eye(12).reshape(12, 3, 4)
        along = np.linalg.inv(self.transforms[i])[:3, phase_axis]
        shears = along[:, None] * np.eye(3, 4)[:, None]
        return np.concatenate([RIGID_CHANGES, shears])

    def _allowed(self, transforms: np.ndarray, phase_axis: int | None) -> np.ndarray:
        """Take off the distortion that a finite step adds beyond its freedoms."""
        if not self.group.gradients.any():
            return Poses.of(transforms, 0).head
        if phase_axis is None:
            return transforms
        return Poses.of(transforms, phase_axis).transforms


def _coupling(weights: np.ndarray, samples: np.ndarray, damping: float) -> np.ndarray:
    """Return how a step of each volume changes each one's offset, (n, n).

    An offset is from a prediction, which moves with the volumes that it is made of, as
    far as they have the same edges.
    """
    slopes = samples[:, 1:, ::4].reshape(len(samples), -1)
    products = weights @ (slopes @ slopes.T) @ weights.T
    sizes = np.sqrt(np.diag(products)) + 1e-15
    # As correlations, which keeps the matrix positive, and so the steps finite.
    shared = products / np.outer(sizes, sizes)
    return np.eye(len(weights)) - weights * shared / (1 + damping)
