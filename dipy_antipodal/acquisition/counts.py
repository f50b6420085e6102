"""Each shell's b-value, order and number of directions, for an order or a scan time."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.orders import DEFAULT_MAX_ORDER, order_for_b
from dipy_antipodal.acquisition.table import B0_THRESHOLD, MAX_VOLUMES
from dipy_antipodal.messages import AntipodalError, check_choice, warn
from dipy_antipodal.sphere.harmonics import (
    MAX_ORDER,
    check_order,
    highest_order,
    n_coefficients,
)
from dipy_antipodal.sphere.placement import (
    MAX_DIRECTIONS,
    MAX_FREE_ORDER,
    PLACEMENTS,
    available_counts,
    check_count,
)

_FEWEST_MISTAKEN = 15  # a smaller odd order is more likely the paper's band-limit

VOLUMES_PER_B0 = 12
"""Unless told otherwise, the command gives a scan one b0 in this many volumes."""
SPARE_ADVISED = 3
"""With this many spare directions, losing one leaves a noise gain of about 1.3."""

_LONGEST_TR = 60.0  # seconds; a longer one was given in milliseconds


class PlannedShell(NamedTuple):
    """A shell that has no directions yet."""

    b: float
    order: int
    n_directions: int

    @property
    def spare(self) -> int:
        """How many directions there are beyond the order's minimum."""
        return self.n_directions - n_coefficients(self.order)


def plan_shells(
    sh_order_max: int | Sequence[int] | None,
    bvals: float | Sequence[float],
    n_directions: int | Sequence[int] | None,
    placement: str,
) -> list[PlannedShell]:
    """Check a request. Orders default to what b needs, and counts to the minimum."""
    check_choice("placement", placement, PLACEMENTS)
    shell_bvals = _checked_bvals(bvals)
    counts = None if n_directions is None else _checked_counts(n_directions, bvals)
    if sh_order_max is None:
        orders = [order_for_b(b) for b in shell_bvals]
        if counts is not None:
            orders = [
                min(order, highest_order(count))
                for order, count in zip(orders, counts, strict=True)
            ]
    else:
        orders = _one_a_shell("order", sh_order_max, bvals)
        _refuse_counts_as_orders(_as_list(sh_order_max), placement)
        orders = [check_order(order) for order in orders]
    if counts is None:
        counts = [n_coefficients(order) for order in orders]
    for order, count in zip(orders, counts, strict=True):
        check_count(order, count)
    return list(map(PlannedShell, shell_bvals, orders, counts))


def check_n_b0(n_b0: object) -> None:
    """Refuse a number of b0s that is not one."""
    if not _is_whole(n_b0, 0):
        raise AntipodalError(f"n_b0 must be a whole number, 0 or more; got {n_b0!r}.")


def _is_whole(value: Any, lowest: int) -> bool:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    return is_integer and value >= lowest


def _as_list(values: object) -> list[Any]:
    return np.ravel(np.array(values, dtype=object)).tolist()


def _one_a_shell(name: str, values: object, bvals: object) -> list[Any]:
    given = _as_list(values)
    n_shells = len(_as_list(bvals))
    if len(given) not in (1, n_shells):
        raise AntipodalError(
            f"Give one {name} for each b-value, or one for all; got {len(given)} "
            f"{name}s and {n_shells} b-values."
        )
    repeats = n_shells // len(given)
    return given * repeats


def _checked_bvals(bvals: float | Sequence[float]) -> list[float]:
    shell_bvals = _as_list(bvals)
    if not shell_bvals:
        raise AntipodalError("Give at least one b-value.")
    for b in shell_bvals:
        if not isinstance(b, Real) or not B0_THRESHOLD < float(b) < 1e7:
            raise AntipodalError(
                f"A shell's b-value must be above {B0_THRESHOLD:g} s/mm^2; got {b!r}. "
                "Ask for b0s with n_b0."
            )
    return shell_bvals


def _checked_counts(n_directions: object, bvals: object) -> list[int]:
    counts = _one_a_shell("count", n_directions, bvals)
    if not all(_is_whole(count, 1) for count in counts):
        raise AntipodalError(
            f"n_directions must be whole numbers, each 1 or more; got {n_directions!r}."
        )
    return [int(count) for count in counts]


def _refuse_counts_as_orders(orders: list[Any], placement: str) -> None:
    """Refuse orders that cannot be made, if they would do as numbers of directions."""
    if not all(_is_whole(n, 1) and n <= MAX_DIRECTIONS for n in orders):
        return
    top = MAX_ORDER if placement in ("equiangular", "paper") else MAX_FREE_ORDER
    mistaken = [n for n in orders if n > top or (n % 2 and n >= _FEWEST_MISTAKEN)]
    if not mistaken:
        return
    wrong = mistaken[0]
    if wrong > MAX_ORDER:
        cause = f"{wrong} is too large an order"
    elif wrong % 2:
        cause = f"an order must be even, such as {wrong - 1} or {wrong + 1}"
    else:
        cause = (
            f"order {wrong} would need {n_coefficients(wrong)} of them, and placement "
            f"'equiangular', since '{placement}' goes up to order {top}"
        )
    meant = [min(highest_order(n), DEFAULT_MAX_ORDER) for n in orders]
    raise AntipodalError(
        f"sh_order_max {spaced(orders)} looks like a count of directions: {cause}. "
        f"For counts, use --n_directions {spaced(orders)} --sh_order_max "
        f"{spaced(meant)}."
    )


def spaced(numbers: Sequence[int]) -> str:
    """Write numbers as they are typed on a command line."""
    return " ".join(map(str, numbers))


def check_tr(tr: float) -> float:
    """Return a repetition time, if it is in seconds."""
    if not isinstance(tr, Real) or not 0 < tr < math.inf:
        raise AntipodalError(f"--tr must be a number of seconds above 0; got {tr!r}.")
    if tr > _LONGEST_TR:
        raise AntipodalError(
            f"--tr is in seconds, and {tr:g} looks like milliseconds. Use --tr "
            f"{tr / 1000:g}."
        )
    return float(tr)


def duration_text(volumes: int, tr: float) -> str:
    """Return the time that `volumes` take, such as ``4 min 05 s``."""
    minutes, seconds = divmod(round(volumes * tr), 60)
    return f"{minutes} min {seconds:02} s"


def usual_n_b0(volumes: int) -> int:
    """Return how many of a scan's `volumes` should be b0s."""
    return math.ceil(volumes / VOLUMES_PER_B0)


def b0s_for(n_directions: int) -> int:
    """Return how many b0s to add to `n_directions`, by the rule of `usual_n_b0`."""
    return math.ceil(n_directions / (VOLUMES_PER_B0 - 1))


def fill_time(
    shells: list[PlannedShell], minutes: float, tr: float, n_b0: int | None
) -> tuple[list[PlannedShell], int]:
    """Add directions to minimal shells until the time is used. Return the b0s too."""
    volumes = _volumes_in(minutes, tr)
    if n_b0 is not None:
        check_n_b0(n_b0)
    budget = volumes - (usual_n_b0(volumes) if n_b0 is None else n_b0)
    if sum(shell.n_directions for shell in shells) > budget:
        raise AntipodalError(_why_too_short(shells, budget, minutes, tr, n_b0))
    filled = share_out(shells, budget)
    used = sum(shell.n_directions for shell in filled)
    if used == budget:
        return filled, volumes - used
    if n_b0 is None:
        n_b0 = b0s_for(used)
    warn(
        f"Every shell has as many directions as it can, which takes only "
        f"{duration_text(used + n_b0, tr)}. To use the rest, add a shell or repeat "
        "the scan."
    )
    return filled, n_b0


def plan_length(bvals: Sequence[float], volumes: int) -> tuple[list[PlannedShell], int]:
    """Plan up to so many volumes as --minutes does, at lower orders if need be."""
    shells = plan_shells(None, bvals, None, "optimal")
    budget = volumes - usual_n_b0(volumes)
    orders = _orders_that_fit(shells, budget)
    if orders is None:
        raise AntipodalError(f"{volumes} volumes are too few for these shells.")
    filled = share_out(plan_shells(orders, bvals, None, "optimal"), budget)
    return filled, b0s_for(sum(shell.n_directions for shell in filled))


def share_out(
    shells: list[PlannedShell], budget: int, exponent: float = 0.0
) -> list[PlannedShell]:
    """Give each shell a few spare directions, and then even out the counts.

    With an `exponent`, the counts follow that power of b instead. Even counts did
    as well as any: see workflows/benchmarks/scan_time.py.
    """
    shells = list(shells)

    def need(i: int) -> tuple[int, float]:
        b, _, count = shells[i]
        return min(shells[i].spare, SPARE_ADVISED), count / b**exponent

    for _ in range(budget - sum(shell.n_directions for shell in shells)):
        with_room = [
            i
            for i, shell in enumerate(shells)
            if shell.n_directions + 1 in available_counts(shell.order)
        ]
        if with_room:
            i = min(with_room, key=need)
            shells[i] = shells[i]._replace(n_directions=shells[i].n_directions + 1)
    return shells


def _volumes_in(minutes: float, tr: float) -> int:
    check_tr(tr)
    if not isinstance(minutes, Real) or not 0 < minutes < math.inf:
        raise AntipodalError(f"--minutes must be a number above 0; got {minutes!r}.")
    # Rounded first, since 4.1 * 60 / 3 falls just short of 82.
    return math.floor(min(round(minutes * 60 / tr, 6), MAX_VOLUMES))


def _why_too_short(
    shells: list[PlannedShell], budget: int, minutes: float, tr: float, n_b0: int | None
) -> str:
    orders = [shell.order for shell in shells]
    needed = sum(shell.n_directions for shell in shells)
    volumes = needed + (b0s_for(needed) if n_b0 is None else n_b0)
    enough = math.ceil(round(volumes * tr / 6, 6)) / 10  # minutes, to one decimal
    lower = _orders_that_fit(shells, budget)
    if lower:
        other = f"--sh_order_max {spaced(lower)}, which would fit"
    else:
        other = "fewer shells or b0s; not even order 2 fits"
    return (
        f"{minutes:g} minutes at a TR of {tr:g} s leave {max(budget, 0)} volumes "
        f"beside the b0s, but --sh_order_max {spaced(orders)} needs {needed}. Use "
        f"--minutes {enough:g}, or {other}."
    )


def _orders_that_fit(shells: list[PlannedShell], budget: int) -> list[int] | None:
    """Lower the highest order, at the lowest b first, until the minimum fits."""
    orders = [shell.order for shell in shells]
    while sum(map(n_coefficients, orders)) > budget:
        if max(orders) <= 2:
            return None
        highest = max(range(len(orders)), key=lambda i: (orders[i], -shells[i].b))
        orders[highest] -= 2
    return orders
