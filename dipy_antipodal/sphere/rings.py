"""The geometry of a ring scheme, wherever its rings lie."""

import numpy as np
from numpy.typing import ArrayLike

from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.sphere.harmonics import n_coefficients, unit_vectors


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
        self._grid_longitudes = (
            first_longitudes[ring] + mirrored * np.pi / self._grid_sizes
        )
        starts = (np.cumsum(self.ring_sizes) - self.ring_sizes)[ring]
        self._grid_sources = np.concatenate(
            [
                start + np.roll(np.arange(size), size // 2 if flip else 0)
                for start, size, flip in zip(
                    starts, self._grid_sizes, mirrored, strict=True
                )
            ]
        )
        for array in (self.colatitudes, self.ring_sizes, self.directions):
            array.flags.writeable = False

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
