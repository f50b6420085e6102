"""Find steps and drift in a scan's gain, from the b0s and the shells' means.

The logarithm of a volume's mean signal is its shell's own level, plus a smooth function
of its direction, plus the gain at its time, plus noise. The gain is a polynomial in
time, and some steps. Steps are added one by one, for as long as one explains far more
than chance would, and the degree of the polynomial is chosen in the same way.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from dipy_antipodal.acquisition.shells import BUNCHED_SPAN
from dipy_antipodal.corrections.slices.slice_model import direction_covariance
from dipy_antipodal.estimators.auto import uncorrelated_patterns
from dipy_antipodal.sphere.harmonics import basis_matrix
from dipy_antipodal.sphere.placement import first_minimum

# A smaller change is not a finding, though it is still corrected.
LEAST_STEP = 0.02
LEAST_DRIFT = 0.03

LARGE_CHANGE = 0.06
"""Directions in no particular order give the means of a head no such trend."""

_LEAST_TERM = 0.005  # a smaller one is not worth telling from the head's own changes
_LEAST_EVIDENCE = 14.0  # twice the log likelihood that a term must gain
_MOST_DEGREES = 6  # of the drift
_DEGREE_COST = 3.0  # for each degree after the first
_STEP_COST = 6.0  # a step may lie anywhere, so it needs more
_AT_B0 = 1.0  # and less at a b0, with which runs begin
SHORTEST_RUN = 4  # volumes. Fewer are bad volumes, and not a run.
_MOST_TERMS = 24
_REVISITED = 4  # of the latest terms, which may move when another is added
_LEAST_NOISE = 0.001
_STRAIGHT = 0.7  # the correlation of levels with time
# The share of the variance of time that direction must leave unexplained. Tables that
# are sorted along an axis leave up to 0.15.
_FREE_TIME = 0.2
_MOST_VOLUMES = 1500  # beyond it, the search would take longer than a fit
# The variance that direction gives over the noise's, and its fall with each degree.
_DIRECTION_SCALES = 10.0 ** np.arange(-1, 7)
_DECAYS = (0.03, 0.3)


@dataclass(frozen=True)
class Gain:
    """How a scan's gain changed.

    Attributes
    ----------
    factors : ndarray, shape (volumes,)
        Each volume's gain, over that of the first.
    steps : dict of int to float
        By the volume at which the gain jumps, the factor by which it does.
    drift : float
        The smooth change from the first volume to where it is largest, as a share.
    has_enough_b0s : bool
        Whether b0s were spread through the scan. If not, a change may have been missed.
    is_reordered : bool
        Whether b0s that are stored together drift as if they had been far apart.
    unproven_drift : float
        A steady change that is left, since the order of the directions could cause it.
    """

    factors: np.ndarray
    steps: dict[int, float]
    drift: float
    has_enough_b0s: bool
    is_reordered: bool = False
    unproven_drift: float = 0.0

    def describe(self, least_step: float = 0, least_drift: float = 0) -> str:
        """Name the changes that are larger than these, or return ""."""
        parts = [
            f"steps to {factor:.2f} times at volume {volume}"
            for volume, factor in self.steps.items()
            if abs(factor - 1) > least_step
        ]
        if abs(self.drift) > least_drift:
            parts.append(f"drifts by {self.drift:+.1%}")
        return f"The gain {', and '.join(parts)}" if parts else ""

    @property
    def caveat(self) -> str:
        """Why a change may have been missed, or "" if none can have been."""
        if self.has_enough_b0s:
            return ""
        return "There are too few b0s to tell every change of gain."

    def verdict(self) -> str:
        """Say in a sentence or two what was found, however small."""
        if changes := self.describe():
            return f"{changes}. {self.caveat}".strip()
        return self.caveat or "The gain is steady."


def find_gain(
    levels: np.ndarray,
    groups: list[tuple[np.ndarray, np.ndarray]],
    b0s: np.ndarray,
    run_starts: Collection[int] = (),
) -> Gain:
    """Fit the gain to the log `levels` (volumes,), which are NaN where unknown.

    `groups` holds the volumes and directions of each shell and of the b0s. `run_starts`
    are the volumes at which joined runs begin.
    """
    n_volumes = len(levels)
    has_b0s = len(b0s) > 1 and np.ptp(b0s) >= BUNCHED_SPAN * n_volumes
    groups = [group for group in groups if np.isfinite(levels[group[0]]).all()]
    # A drift that a bunch of b0s shows says nothing of the volumes far from them.
    are_bunched = not has_b0s and len(b0s) > 1 and np.isfinite(levels[b0s]).all()
    if are_bunched:
        groups = [group for group in groups if group[0][0] not in b0s]
    if not groups or n_volumes > _MOST_VOLUMES:
        return Gain(np.ones(n_volumes), {}, 0.0, False)

    terms = _Terms(n_volumes, b0s, run_starts)
    search = _Search(levels, groups, terms)
    chosen = _best_account(search, terms)
    sizes = np.zeros(len(terms.costs))
    sizes[chosen] = search.sizes(chosen)

    steps = sizes[terms.steps]
    steps[np.abs(steps) <= _LEAST_TERM] = 0
    drift = terms.columns[:, terms.drift] @ sizes[terms.drift]
    if np.ptp(drift) <= _LEAST_TERM:
        drift[:] = 0
    jumps = np.cumsum(steps)
    is_reordered = False
    if are_bunched:
        own = (levels - jumps)[b0s]
        is_reordered = _is_steady_change(own - drift[b0s])
        if is_reordered:
            drift = _over_the_same_time(drift, own - own[0], b0s, groups)
    unproven = 0.0
    if not has_b0s:
        volumes, directions = max(groups, key=lambda group: len(group[0]))
        left = (levels - drift - jumps)[volumes]
        slope = _trend(left, volumes)
        if _is_of_time(slope, left, volumes, directions):
            drift = drift + slope * np.arange(n_volumes)
        else:
            unproven = float(np.expm1(slope * np.ptp(volumes)))
    return Gain(
        np.exp(drift + jumps),
        {int(volume): float(np.exp(steps[volume])) for volume in np.flatnonzero(steps)},
        float(np.expm1(drift[np.abs(drift).argmax()])),
        bool(has_b0s),
        is_reordered,
        unproven,
    )


def _trend(levels: np.ndarray, volumes: np.ndarray) -> float:
    """Return the change of a shell's `levels` per volume, if it is large and steady."""
    if len(volumes) < 2 * SHORTEST_RUN or np.ptp(levels) < LEAST_DRIFT:
        return 0.0
    slope = float(np.polyfit(volumes, levels, 1)[0])
    is_straight = abs(np.corrcoef(volumes, levels)[0, 1]) > _STRAIGHT
    return slope if is_straight and abs(slope) * np.ptp(volumes) > LARGE_CHANGE else 0.0


def _is_of_time(
    slope: float, levels: np.ndarray, volumes: np.ndarray, directions: np.ndarray
) -> bool:
    """Tell whether a trend outlasts the removal of all that direction could explain."""
    span = np.linalg.qr(basis_matrix(2, directions))[0]
    times = volumes - span @ (span.T @ volumes)
    if not slope or times.var() < _FREE_TIME * volumes.var():
        return False
    return bool(times @ levels / (times @ times) / slope > 0.5)


def _is_steady_change(levels: np.ndarray) -> bool:
    """Tell whether log levels rise or fall through all of a few volumes."""
    changes = np.diff(levels)
    total = abs(changes.sum())
    is_steady = total > 0.8 * np.abs(changes).sum()
    is_shared = np.abs(changes).max() < 0.8 * total  # and not one odd volume's
    return bool(total > LEAST_STEP and is_steady and is_shared)


def _over_the_same_time(
    drift: np.ndarray,
    b0_drift: np.ndarray,
    b0s: np.ndarray,
    shells: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Return the drift of a scan sorted by b, whose groups each span the whole time."""
    drift = drift.copy()
    for volumes, _ in shells:
        course = np.linspace(0, len(b0s) - 1, len(volumes))
        drift[volumes] = np.interp(course, np.arange(len(b0s)), b0_drift)
    drift[b0s] = b0_drift
    return drift


class _Terms:
    """What the gain may be made of: drift, a step at any volume, and bad volumes.

    Attributes
    ----------
    columns : ndarray, shape (volumes, terms)
        Each term's course through the scan. `drift` and `steps` say which are which.
    costs : ndarray, shape (terms,)
        How much each must explain to be worth having.
    """

    def __init__(
        self, n_volumes: int, b0s: np.ndarray, run_starts: Collection[int]
    ) -> None:
        self._volumes = volumes = np.arange(n_volumes)
        self._run_starts = list(run_starts)
        time = np.linspace(-1, 1, n_volumes)
        drift = np.polynomial.legendre.legvander(time, _MOST_DEGREES)[:, 1:]
        steps = volumes[:, None] >= volumes
        self.columns = np.column_stack([drift - drift[0], steps, np.eye(n_volumes)])
        self.drift = np.arange(_MOST_DEGREES)
        self.steps = _MOST_DEGREES + volumes

        self.costs = np.full(self.columns.shape[1], _LEAST_EVIDENCE + _STEP_COST)
        self.costs[self.drift] = _DEGREE_COST
        self.costs[self.drift[0]] = _LEAST_EVIDENCE
        self.costs[self.steps[b0s]] -= _AT_B0
        self.costs[self.steps[self._run_starts]] = _LEAST_EVIDENCE / 2

    def may_join(self, chosen: list[int]) -> np.ndarray:
        """Tell which steps and bad volumes may be added to the `chosen` terms."""
        taken = self._volumes[np.isin(self.steps, chosen)]
        edges = [0, len(self._volumes), *taken]
        is_apart = np.abs(self._volumes[:, None] - edges).min(axis=1) >= SHORTEST_RUN
        allowed = np.ones(len(self.costs), bool)
        allowed[self.drift] = False
        allowed[self.steps] = is_apart | np.isin(self._volumes, self._run_starts)
        return allowed


def _best_account(search: "_Search", terms: _Terms) -> list[int]:
    """Return the terms that explain the levels best, with a drift of any degree.

    Each degree gets a search of its own, since a step would pass for part of a curve.
    """
    accounts = []
    costs = []
    for degree in range(min(_MOST_DEGREES, search.most_terms) + 1):
        accounts.append(search.complete(terms.drift[:degree].tolist()))
        costs.append(search.total_cost(accounts[-1]))
        if degree - np.argmin(costs) >= 3:
            break
    return accounts[first_minimum(np.array(costs))]


class _Search:
    """Generalised least squares, at the best of some covariances for the directions."""

    def __init__(
        self,
        levels: np.ndarray,
        groups: list[tuple[np.ndarray, np.ndarray]],
        terms: _Terms,
    ) -> None:
        self._terms = terms
        self._rotated = []
        columns = np.column_stack([levels, terms.columns])
        for decay in _DECAYS:
            variances = []
            rows = []
            for volumes, directions in groups:
                covariance = direction_covariance(directions, decay)
                own, patterns = uncorrelated_patterns(
                    covariance, np.ones(len(volumes), bool)
                )
                variances.append(own)
                rows.append(patterns.T @ columns[volumes])
            self._rotated.append((np.concatenate(variances), np.vstack(rows)))
        self.most_terms = min(_MOST_TERMS, len(self._rotated[0][0]) // 3)

    def _whitened(self) -> Iterator[tuple[float, np.ndarray]]:
        for variances, rows in self._rotated:
            for scale in _DIRECTION_SCALES:
                total = 1 + scale * variances
                yield np.log(total).sum(), rows / np.sqrt(total)[:, None]

    def _costs(self, chosen: list[int]) -> tuple[float, np.ndarray]:
        """Return -2 log likelihood with the `chosen` terms, and with each one more."""
        now = after = np.inf
        for log_det, rows in self._whitened():
            span = np.linalg.qr(rows[:, 1:][:, chosen])[0]
            left = rows - span @ (span.T @ rows)
            residual = left[:, 0]
            free = left[:, 1:]
            power = np.sum(free**2, axis=0)
            is_new = power > 1e-9 * np.sum(rows[:, 1:] ** 2, axis=0) + 1e-12
            gains = (residual @ free) ** 2 / np.where(is_new, power, np.inf)
            squares = residual @ residual + len(rows) * _LEAST_NOISE**2
            # Few volumes could be explained by chance, so each term uses one up.
            freedom = len(rows) - len(chosen) - 1
            now = min(now, log_det + freedom * np.log(squares))
            after = np.minimum(after, log_det + freedom * np.log(squares - gains))
        return now, np.asarray(after)

    def total_cost(self, chosen: list[int]) -> float:
        """Return what the `chosen` terms cost, less what each gains in its turn."""
        total = self._terms.costs[chosen].sum()
        for count, term in enumerate(chosen):
            now, after = self._costs(chosen[:count])
            total -= now - after[term]
        return float(total)

    def complete(self, drift: list[int]) -> list[int]:
        """Add the best term while one pays, and after each let every other move."""
        found: list[int] = []

        def add_best() -> bool:
            now, after = self._costs(drift + found)
            profit = now - after - self._terms.costs
            profit[~self._terms.may_join(found)] = -np.inf
            if profit.max() > 0:
                found.append(first_minimum(-profit))
            return profit.max() > 0

        for _ in range(self.most_terms - len(drift)):
            if not add_best():
                break
            for earlier in found[:-1][-_REVISITED:]:
                found.remove(earlier)
                add_best()
        return drift + found

    def sizes(self, chosen: list[int]) -> np.ndarray:
        """Return the coefficients of the `chosen` terms."""

        def solved(log_det: float, rows: np.ndarray) -> tuple[float, np.ndarray]:
            model = rows[:, 1:][:, chosen]
            sizes = np.linalg.lstsq(model, rows[:, 0], None)[0]
            errors = rows[:, 0] - model @ sizes
            squares = errors @ errors + len(rows) * _LEAST_NOISE**2
            return log_det + len(rows) * np.log(squares), sizes

        return min((solved(*one) for one in self._whitened()), key=lambda s: s[0])[1]
