"""Each shell's b-value, order and number of directions, from what a user asked for."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.orders import DEFAULT_MAX_ORDER, order_for_b
from dipy_antipodal.acquisition.table import B0_THRESHOLD
from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.sphere.free import MAX_DIRECTIONS, MAX_FREE_ORDER, check_count
from dipy_antipodal.sphere.harmonics import (
    MAX_ORDER,
    check_order,
    highest_order,
    n_coefficients,
)
from dipy_antipodal.sphere.placement import PLACEMENTS

_FEWEST_MISTAKEN = 15  # a smaller odd order is more likely the paper's band-limit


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
            orders = list(map(min, orders, map(highest_order, counts)))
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
        raise AntipodalError(f"n_b0 must be a whole number from 0; got {n_b0!r}.")


def _is_whole(value: Any, lowest: int) -> bool:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    return is_integer and value >= lowest


def _as_list(values: object) -> list[Any]:
    return np.ravel(np.array(values, dtype=object)).tolist()


def _one_a_shell(name: str, values: object, bvals: object) -> list[Any]:
    given, n_shells = _as_list(values), len(_as_list(bvals))
    if len(given) not in (1, n_shells):
        raise AntipodalError(
            f"Give one {name} for each b-value, or one for all; got {len(given)} "
            f"{name}s and {n_shells} b-values."
        )
    return given * (n_shells // len(given))


def _checked_bvals(bvals: float | Sequence[float]) -> list[float]:
    if not (shell_bvals := _as_list(bvals)):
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
            f"n_directions must be whole numbers from 1; got {n_directions!r}."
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
