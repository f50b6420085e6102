"""The sampling scheme of Bates, Khalid and Kennedy (ICASSP 2015)."""

import numpy as np

from dipy_antipodal.sphere.conditioning import conditioning
from dipy_antipodal.sphere.harmonics import check_order
from dipy_antipodal.sphere.placement import place_rings
from dipy_antipodal.sphere.rings import Rings


class AntipodalScheme(Rings):
    """As many directions as there are even harmonics, placed on rings.

    Parameters
    ----------
    sh_order_max : int
        Even, from 0. The paper's band-limit L is ``sh_order_max + 1``, and there
        are N = L (L + 1) / 2 directions.
    placement : {"optimal", "equiangular", "paper"}, optional
        The rings' colatitudes. ``optimal`` has the lowest noise gain and goes up
        to order 24. The others go up to order 60.

    Attributes
    ----------
    directions : ndarray, shape (N, 3)
        Unit vectors, ring by ring.
    colatitudes : ndarray, shape ((L + 1) / 2,)
        The acquired rings in radians, smallest ring first.
    ring_sizes : ndarray, shape ((L + 1) / 2,)
        The number of directions on each: 1, 5, 9, ...

    Examples
    --------
    >>> scheme = AntipodalScheme(8, placement="equiangular")
    >>> scheme.directions.shape
    (45, 3)
    >>> np.degrees(scheme.colatitudes).round().tolist()
    [0.0, 20.0, 140.0, 60.0, 100.0]
    """

    def __init__(self, sh_order_max: int, *, placement: str = "optimal") -> None:
        super().__init__(np.array(place_rings(check_order(sh_order_max), placement)))
        self.placement = placement

    @property
    def noise_gain(self) -> float:
        """Noise in the coefficients relative to an ideal design; 1 is the floor."""
        return conditioning(self.sh_order_max, self.directions).noise_gain

    def __repr__(self) -> str:
        return f"AntipodalScheme({self.sh_order_max}, placement={self.placement!r})"
