"""The ring scheme of Bates, Khalid and Kennedy (ICASSP 2015)."""

import numpy as np
from numpy.typing import ArrayLike

from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.sphere.harmonics import (
    check_order,
    conditioning,
    n_coefficients,
    unit_vectors,
)
from dipy_antipodal.sphere.placement import default_placement, place_rings


class _Default(str):
    """A default that can be told from the same word given on purpose."""


_BEST = _Default("optimal")


class Rings:
    """Rings of 1, 5, 9, ... equally spaced directions about the z axis.

    Parameters
    ----------
    colatitudes : ndarray, shape (sh_order_max / 2 + 1,)
        Radians, smallest ring first. The first is the pole, 0.
    first_longitudes : ndarray, shape (sh_order_max / 2 + 1,), optional
        Where each ring starts, in radians. Zero by default.
    """

    def __init__(
        self, colatitudes: np.ndarray, first_longitudes: np.ndarray | None = None
    ) -> None:
        self.colatitudes = np.array(colatitudes, dtype=float)
        self.sh_order_max = 2 * (len(colatitudes) - 1)
        self.ring_sizes = 4 * np.arange(len(colatitudes)) + 1
        if first_longitudes is None:
            first_longitudes = np.zeros(len(colatitudes))
        self.directions = _points(self.colatitudes, first_longitudes, self.ring_sizes)

        # The paper's grid puts each ring's antipode just before it. The antipode's
        # longitudes are shifted by pi, which for an odd count is half a step.
        ring = (np.arange(self.sh_order_max + 1) + 1) // 2
        mirrored = np.arange(self.sh_order_max + 1) % 2 == 1
        self._grid_sizes = self.ring_sizes[ring]
        self._grid_colatitudes = np.where(
            mirrored, np.pi - self.colatitudes[ring], self.colatitudes[ring]
        )
        shifts = np.where(mirrored, np.pi / self._grid_sizes, 0.0)
        self._grid_longitudes = first_longitudes[ring] + shifts
        starts = (np.cumsum(self.ring_sizes) - self.ring_sizes)[ring]
        sources = []
        for start, size, flip in zip(starts, self._grid_sizes, mirrored, strict=True):
            roll = size // 2 if flip else 0
            sources.append(start + np.roll(np.arange(size), roll))
        self._grid_sources = np.concatenate(sources)
        for array in (self.colatitudes, self.ring_sizes, self.directions):
            array.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rings) and np.array_equal(
            self.directions, other.directions
        )

    def __hash__(self) -> int:
        return hash(self.directions.tobytes())

    @property
    def grid_directions(self) -> np.ndarray:
        """Unit vectors of the full grid, shape (2N - 1, 3), in `expand`'s order."""
        return _points(self._grid_colatitudes, self._grid_longitudes, self._grid_sizes)

    def expand(self, samples: ArrayLike) -> np.ndarray:
        """Fill the paper's full grid: the acquired rings and their antipodes.

        Parameters
        ----------
        samples : array_like, shape (..., N)
            The signal at `directions`.

        Returns
        -------
        ndarray, shape (..., 2N - 1)
            The signal at `grid_directions`: the pole, then for each acquired ring
            its antipode followed by itself, each by rising longitude.
        """
        return self._checked(samples, "samples")[..., self._grid_sources]

    def _checked(self, values: ArrayLike, name: str) -> np.ndarray:
        array = np.asarray(values)
        count = n_coefficients(self.sh_order_max)
        if array.shape[-1:] != (count,):
            raise AntipodalError(
                f"Order {self.sh_order_max} needs {count} {name} on the last axis; "
                f"got shape {array.shape}."
            )
        return array


def _points(
    colatitudes: np.ndarray, first_longitudes: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    steps = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    return unit_vectors(
        np.repeat(colatitudes, sizes), np.repeat(first_longitudes, sizes) + steps
    )


@pickled_by_public_name
class AntipodalScheme(Rings):
    """As many directions as there are even harmonics, placed on rings.

    Parameters
    ----------
    sh_order_max : int
        Even, from 0. The paper's band-limit L is ``sh_order_max + 1``, and there
        are N = L (L + 1) / 2 directions.
    placement : {"optimal", "equiangular", "paper"}, optional
        The rings' colatitudes. ``optimal`` has the lowest noise gain and goes up
        to order 24. The others go up to order 60. The default is ``optimal`` where
        that exists, and else ``equiangular``.

    Attributes
    ----------
    directions : ndarray, shape (N, 3)
        Unit vectors, ring by ring. **A gradient table has them in another order**, so
        give `forward_sht` the table itself for a signal that was measured on one.
    placement : str
        The placement that was taken.
    colatitudes : ndarray, shape ((L + 1) / 2,)
        The acquired rings in radians, smallest ring first.
    ring_sizes : ndarray, shape ((L + 1) / 2,)
        The number of directions on each: 1, 5, 9, ...

    References
    ----------
    A. P. Bates, Z. Khalid and R. A. Kennedy, "An optimal dimensionality sampling scheme
    on the sphere for antipodal signals in diffusion magnetic resonance imaging",
    ICASSP 2015.

    Examples
    --------
    >>> import numpy as np
    >>> from dipy_antipodal import AntipodalScheme
    >>> scheme = AntipodalScheme(8, placement="equiangular")
    >>> scheme.directions.shape
    (45, 3)
    >>> np.degrees(scheme.colatitudes).round().tolist()
    [0.0, 20.0, 140.0, 60.0, 100.0]
    """

    def __init__(self, sh_order_max: int, *, placement: str = _BEST) -> None:
        order = check_order(sh_order_max)
        self.placement = default_placement(order) if placement is _BEST else placement
        super().__init__(np.array(place_rings(order, self.placement)))

    @property
    def noise_gain(self) -> float:
        """Noise in the coefficients relative to an ideal design; 1 is the floor."""
        return conditioning(self.sh_order_max, self.directions).noise_gain

    def __repr__(self) -> str:
        return f"AntipodalScheme({self.sh_order_max}, placement={self.placement!r})"
