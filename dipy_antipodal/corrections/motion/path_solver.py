"""Solve for one continuous path of the head, together with the eddy currents.

Each excitation has a pose, which its slices' equations pull on. Each step from one
excitation to the next has a cost, whose variance follows the steps found around it. So
a still head stays still, and a nod is free. The path also runs on across the end of a
volume, which ties the b0s to the shells, and parts the head's shift from the eddy
currents'. All values are in mm, with turns and shears taken at one radius.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import splu

from dipy_antipodal.corrections.motion.anchoring import even_terms
from dipy_antipodal.corrections.motion.slice_equations import N_FREEDOMS, Equations
from dipy_antipodal.corrections.motion.slice_order import SliceOrder

# Standard deviations in mm, for an adult. Those of a step are for a volume's duration.
_MISFIT = 0.1  # of one slice's pose, from all that the prediction does not know
_LEAST_STEP = 0.04
_FIRST_STEP = 0.5
_PAUSE = 10.0  # between two runs
_GROUP_OFFSET = 1.0
_EVEN_OFFSET = 0.05  # which fibres at the brain's edge fake
_LONE_VOLUME = 0.5  # from where its image put it
_LEAST_EDDY = 0.03  # from being proportional to the gradient
_FIRST_EDDY = 0.5
_FIXED = 1e-3

_WINDOW = 0.15  # volumes, over which steps are alike
_MEMORY = 0.35  # volumes, for which a head keeps its speed
_LOOSENING = 1.4  # a variance over the power found, since that was itself held back
_N_REWEIGHTINGS = 3
_MOST_KNOTS = 18  # in a volume. Between them, a change of the path is linear.


class Path(NamedTuple):
    """Where the head was, and how each of n volumes was distorted."""

    poses: np.ndarray  # (n, excitations, 6), a shift and a turn
    eddy: np.ndarray  # (n, 4), three shears and a shift


class Schedule(NamedTuple):
    """What the path must know of the n volumes."""

    groups: np.ndarray  # (n,), the number of each one's group. Group 0 stays in place.
    gradients: np.ndarray  # (n, 3), as long as the square root of b
    is_after_pause: np.ndarray  # (n,), bool
    phase_axis: int
    unit: float  # the brain's size over an adult's


def softened(equations: Equations, unit: float) -> Equations:
    """Let no slice claim to know its pose better than `_MISFIT`."""
    spread = np.eye(N_FREEDOMS) + (_MISFIT * unit) ** 2 * equations.curvatures
    both = np.concatenate([equations.curvatures, equations.pulls[..., None]], -1)
    both = np.linalg.solve(spread, both)
    return equations._replace(curvatures=both[..., :-1], pulls=both[..., -1])


def _by_excitation(
    equations: Equations, order: SliceOrder
) -> tuple[np.ndarray, np.ndarray]:
    members = np.eye(order.n_excitations)[order.excitations].T
    n_rows, n_slices = equations.changes.shape
    curvatures = members @ equations.curvatures.reshape(n_rows, n_slices, -1)
    shape = (-1, N_FREEDOMS, N_FREEDOMS)
    return curvatures.reshape(shape), (members @ equations.pulls).reshape(shape[:2])


def improved(
    path: Path,
    start: Path,
    equations: Equations,
    order: SliceOrder,
    schedule: Schedule,
) -> Path:
    """Take a Gauss-Newton step from a `path`, which began at `start`."""
    n_rows, count, _ = path.poses.shape
    unknowns = _Unknowns(path, schedule)
    curvatures, pulls = _by_excitation(equations, order)
    blocks = np.arange(len(pulls) + 1)
    data = sparse.bsr_array((curvatures, blocks[:-1], blocks))
    seen = unknowns.as_seen()
    curvature = seen.T @ (data @ seen)
    pull = seen.T @ pulls.ravel()
    for rows, errors, deviations in unknowns.priors(start):
        weighted = rows.T @ sparse.diags_array(np.ravel(deviations) ** -2.0)
        curvature += weighted @ rows
        pull -= weighted @ errors.ravel()

    swerving = _swerving(n_rows, count, schedule)
    before = swerving @ path.poses.reshape(-1, 6)
    swerving = _kron(swerving, np.eye(6)) @ unknowns.poses
    # A jump between volumes must prove itself anew, or a false offset would stay.
    within = before.copy()
    within[count - 1 :: count] = within[count::count] = 0
    variances = _variances(within, _FIRST_STEP, count, schedule)
    for _ in range(_N_REWEIGHTINGS):
        weighted = swerving.T @ sparse.diags_array(np.repeat(1 / variances, 6))
        change = _solve(
            curvature + weighted @ swerving, pull - weighted @ before.ravel()
        )
        after = before + (swerving @ change).reshape(-1, 6)
        variances = _variances(after, _LEAST_STEP, count, schedule)
    return Path(
        path.poses + (unknowns.poses @ change).reshape(n_rows, count, 6),
        path.eddy + (unknowns.eddy @ change).reshape(n_rows, 4),
    )


def _momentum(count: int) -> float:
    """Return the share of a step that the next is expected to repeat."""
    return float(np.exp(-1 / (_MEMORY * count)))


def _swerving(n_rows: int, count: int, schedule: Schedule) -> sparse.sparray:
    """Return what takes the poses to each step's difference from the expected one."""
    n_steps = n_rows * count - 1
    steps = sparse.diags_array(
        [-1.0, 1.0], offsets=[0, 1], shape=(n_steps, n_steps + 1)
    )
    carried = np.full(n_steps - 1, _momentum(count))
    carried[_pauses(count, schedule)] = 0
    return steps - sparse.diags_array(carried, offsets=-1) @ steps


def _pauses(count: int, schedule: Schedule) -> np.ndarray:
    return np.flatnonzero(schedule.is_after_pause[1:]) * count + count - 1


def _variances(
    swerves: np.ndarray, least: float, count: int, schedule: Schedule
) -> np.ndarray:
    """Return how free each step is, given the `swerves` (m, 6) around it."""
    pauses = _pauses(count, schedule)
    powers = np.mean(swerves**2, axis=1)
    powers[pauses] = 0
    around = gaussian_filter1d(powers, max(_WINDOW * count, 0.5))
    floor = (least * schedule.unit * (1 - _momentum(count))) ** 2 / count
    variances = _LOOSENING * around + floor
    variances[pauses] = (_PAUSE * schedule.unit) ** 2
    return variances


def _solve(matrix: sparse.sparray, pull: np.ndarray) -> np.ndarray:
    """Solve a positive system. In their own order, its unknowns hardly fill it in."""
    factors = splu(
        sparse.csc_array(matrix), "NATURAL", 0, options={"SymmetricMode": True}
    )
    return np.asarray(factors.solve(pull))


class _Unknowns:
    """The changes that a step finds. Each attribute picks some out of the whole.

    Attributes
    ----------
    poses, eddy : sparse array
        As in `Path`.
    offsets : sparse array
        How each group moves as a whole, and with each of the `even_terms`. The
        predictions move along, so they cannot show that.
    slopes : sparse array
        The eddy currents' four values for each of the gradient's three.
    """

    def __init__(self, path: Path, schedule: Schedule) -> None:
        self._path = path
        self._schedule = schedule
        n_rows, self._count, _ = path.poses.shape
        self._n_groups = schedule.groups.max() + 1
        members = np.eye(self._n_groups)[schedule.groups]
        self._patterns = np.c_[members, even_terms(schedule.gradients)]
        between = _between_knots(self._count)
        own = np.arange(n_rows * (6 * between.shape[1] + 4)).reshape(n_rows, -1)
        total = own.size + N_FREEDOMS * self._patterns.shape[1] + 12
        everything = sparse.eye_array(total, format="csr")
        knots = everything[own[:, :-4].ravel()]
        self.poses = _kron(n_rows, np.kron(between, np.eye(6))) @ knots
        self.eddy = everything[own[:, -4:].ravel()]
        self.offsets = everything[own.size : -12]
        self.slopes = everything[-12:]

    def as_seen(self) -> sparse.sparray:
        """Return the freedoms of each excitation against its prediction."""
        n_rows = len(self._path.eddy)
        each = np.ones((self._count, 1))
        of_eddy = np.zeros((N_FREEDOMS, 4))
        of_eddy[6:, :3] = np.eye(3)
        of_eddy[self._schedule.phase_axis, 3] = 1
        return sparse.csr_array(
            _kron(n_rows * self._count, np.eye(N_FREEDOMS, 6)) @ self.poses
            + _kron(n_rows, np.kron(each, of_eddy)) @ self.eddy
            - _kron(np.kron(self._patterns, each), np.eye(N_FREEDOMS)) @ self.offsets
        )

    def priors(
        self, start: Path
    ) -> list[tuple[sparse.sparray, np.ndarray, np.ndarray]]:
        """List what should be near zero: its rows, its values, and their deviations."""
        groups, gradients, _, phase_axis, unit = self._schedule
        is_weighted = np.linalg.norm(gradients, axis=1) > 0
        spreads = np.full(4, _FIRST_EDDY)
        if self._path is not start:
            spreads = _eddy_spreads(
                self._path.eddy[is_weighted], gradients[is_weighted]
            )
            spreads = spreads / unit + _LEAST_EDDY
        eddy = np.where(is_weighted[:, None], spreads, _FIXED)
        offsets = np.full((self._patterns.shape[1], N_FREEDOMS), _EVEN_OFFSET)
        offsets[: self._n_groups] = _GROUP_OFFSET
        # Along the phase axis, eddy currents have real shifts that only seem even.
        offsets[self._n_groups :, [phase_axis, 6, 7, 8]] = _FIXED
        offsets[0, :6] = _FIXED
        # A volume that is alone in its group has no prediction, and so no equations.
        is_alone = np.bincount(groups)[groups] == 1
        lone = np.flatnonzero(np.repeat(is_alone, 6 * self._count))
        moved = (self._path.poses - start.poses).ravel()[lone]
        unexplained = self.eddy - _kron(gradients, np.eye(4)) @ self.slopes
        return [
            (unexplained, self._path.eddy, eddy * unit),
            (self.slopes, np.zeros(12), np.full(12, _PAUSE * unit)),
            (self.offsets, 0 * offsets, offsets * unit),
            (
                self.poses[lone],
                moved,
                0 * moved + _LONE_VOLUME * unit * self._count**0.5,
            ),
        ]


def _between_knots(count: int) -> np.ndarray:
    """Return the weights (count, knots) of linear interpolation within a volume."""
    n_knots = min(count, _MOST_KNOTS)
    places = np.linspace(0, n_knots - 1, count)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(n_knots)), 0).round(12)


def _eddy_spreads(eddy: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return how far the eddy currents (n, 4) are from following the gradient, (4,)."""
    residuals = eddy - gradients @ np.linalg.lstsq(gradients, eddy)[0]
    return np.sqrt(np.mean(residuals**2, axis=0))


def _kron(
    outer: int | np.ndarray | sparse.sparray, inner: np.ndarray
) -> sparse.sparray:
    """Return the Kronecker product. A number stands for an identity of that size."""
    left = (
        sparse.eye_array(outer) if isinstance(outer, int) else sparse.coo_array(outer)
    )
    return sparse.kron(left, sparse.coo_array(inner), format="csr")


def evidence_for(
    orders: list[SliceOrder], equations: Equations, start: Path, schedule: Schedule
) -> np.ndarray:
    """Return the log of how much likelier each order is than whole volumes are.

    The `equations` are those at the `start`, where each volume has one pose.
    """
    n_rows, n_slices = equations.changes.shape
    curvatures = equations.curvatures[..., :6, :6]
    pulls = equations.pulls[..., :6]
    # How far a volume's slices lie apart does not hang on their order.
    excess = np.sum(pulls**2, (1, 2)) - np.trace(curvatures, 0, 2, 3).sum(axis=1)
    sizes = np.sum(curvatures**2, (1, 2, 3)) + 1e-9
    walks = 3 * np.maximum(excess / sizes, 0) + (_LEAST_STEP * schedule.unit) ** 2
    jumps = np.diff(start.poses[:, 0], axis=0)
    at_ends = np.mean(jumps**2, axis=1) / 4 + (0.2 * schedule.unit) ** 2
    at_ends[schedule.is_after_pause[1:]] = _PAUSE**2

    def evidence(order: SliceOrder) -> float:
        count = order.n_excitations
        own, pull = _by_excitation(equations, order)
        variances = np.repeat(walks / count, count)[:-1]
        variances[count - 1 :: count] += at_ends
        steps = np.zeros((n_rows * count - 1, 6))
        steps[count - 1 :: count] = jumps
        return _log_evidence(own[:, :6, :6], pull[:, :6], steps, 1 / variances)

    whole = evidence(SliceOrder.of_whole_volumes(n_slices))
    return np.array([evidence(order) - whole for order in orders])


def _log_evidence(
    curvatures: np.ndarray, pulls: np.ndarray, steps: np.ndarray, stiffness: np.ndarray
) -> float:
    """Integrate over all changes (m, 6) to a path that has these `steps` (m - 1, 6)."""
    bands = np.zeros((7, len(pulls), 6))
    for below in range(6):
        bands[below, :, : 6 - below] = np.diagonal(curvatures, -below, 1, 2)
    bands[0] += (np.r_[stiffness, 0] + np.r_[0, stiffness])[:, None] + 1e-6
    bands[6, :-1] = -stiffness[:, None]
    tension = stiffness[:, None] * steps
    pulls = (pulls + np.diff(tension, axis=0, prepend=0, append=0)).ravel()
    factor = cholesky_banded(bands.reshape(7, -1), lower=True)
    gain = pulls @ cho_solve_banded((factor, True), pulls) - np.vdot(tension, steps)
    return float(gain / 2 - np.log(factor[0]).sum() + 3 * np.log(stiffness).sum())
