"""Which SH orders a shell supports."""

from dipy_antipodal.acquisition.recognise import RingMatch, match_rings
from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.sphere.conditioning import conditioning
from dipy_antipodal.sphere.harmonics import highest_order, n_coefficients

DEFAULT_MAX_ORDER = 8
HIGH_GAIN = 2.0
"""A noise gain above this earns a warning."""
WELL_CONDITIONED_GAIN = 3.0
"""An ordinary table's default order stays within this."""
_SINGULAR_GAIN = 1e4  # beyond it, float32 data leave no correct digits to speak of
# Up to each b, the order misses under 3% of a single fibre's signal.
_ORDER_BELOW_B = {2: 600, 4: 1500, 6: 2500, 8: 5500, 10: float("inf")}


def order_for_b(b: float) -> int:
    """Return the lowest order that holds the detail of white matter at `b`."""
    return next(order for order, limit in _ORDER_BELOW_B.items() if b < limit)


def why_unsupported(shell: Shell, order: int) -> str | None:
    """Say why `shell` cannot give `order`, or return None if it can."""
    needed, distinct = n_coefficients(order), shell.n_distinct
    if distinct < needed:
        cause = f"which needs {needed}"
    elif conditioning(order, shell.directions).noise_gain > _SINGULAR_GAIN:
        cause = f"since they leave some of its {needed} coefficients undetermined"
    else:
        return None
    return (
        f"Shell {shell}: {distinct} distinct direction{'s' * (distinct != 1)} cannot "
        f"give order {order}, {cause}."
    )


def joint_order(shell: Shell) -> int:
    """Return the joint estimator's default: 8, or a ring scheme's own if higher."""
    if shell.n_distinct <= n_coefficients(DEFAULT_MAX_ORDER):
        return DEFAULT_MAX_ORDER
    order = best_order(shell, match_rings(shell.directions), DEFAULT_MAX_ORDER)
    return max(order, DEFAULT_MAX_ORDER)


def best_order(shell: Shell, match: RingMatch | None, limit: int) -> int:
    """Return a ring scheme's own order, else the highest good one up to `limit`."""
    if match and not why_unsupported(shell, match.rings.sh_order_max):
        return match.rings.sh_order_max
    for order in range(min(highest_order(shell.n_distinct), limit), 0, -2):
        if conditioning(order, shell.directions).noise_gain <= WELL_CONDITIONED_GAIN:
            return order
    return 0
