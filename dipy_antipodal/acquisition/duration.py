"""How long a scan takes, and the scan that fills a given time."""

import math
from numbers import Real

from dipy_antipodal.acquisition.counts import PlannedShell, check_n_b0, spaced
from dipy_antipodal.acquisition.table import MAX_VOLUMES
from dipy_antipodal.messages import AntipodalError, warn
from dipy_antipodal.sphere.free import available_counts
from dipy_antipodal.sphere.harmonics import n_coefficients

VOLUMES_PER_B0 = 12
"""Unless told otherwise, a scan that fills a time has one b0 in this many volumes."""
SPARE_ADVISED = 3
"""With this many spare directions, losing one leaves a noise gain of about 1.3."""

_LONGEST_TR = 60.0  # seconds; a longer one was given in milliseconds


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
    n_b0 = b0s_for(used) if n_b0 is None else n_b0
    warn(
        f"Every shell has as many directions as it can, which takes only "
        f"{duration_text(used + n_b0, tr)}. To use the rest, add a shell or repeat "
        "the scan."
    )
    return filled, n_b0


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
    other = f"--sh_order_max {spaced(lower)}, which would fit" if lower else None
    if other is None:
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
        orders[max(range(len(orders)), key=lambda i: (orders[i], -shells[i].b))] -= 2
    return orders
