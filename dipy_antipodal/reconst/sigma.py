"""The noise level of the Rician correction, in whichever form it was given."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.settings import is_level


@dataclass(frozen=True)
class Sigma:
    """A noise level and its origin. ``Sigma()`` means no correction.

    Attributes
    ----------
    source : str or None
        ``given`` for a number, ``map`` for a noise map that comes with the voxels,
        or ``auto``, which learning turns into ``b0`` or ``likelihood``.
    level : float or None
        The value, if there is one for all voxels.
    """

    source: str | None = None
    level: float | None = None

    @classmethod
    def of(cls, value: object) -> "Sigma":
        """Take None, a number or "auto"."""
        if value is None:
            return cls()
        plain = np.asarray(value).item()
        if plain == "auto":
            return cls("auto")
        if not is_level(plain):
            raise AntipodalError(
                f"sigma must be a number from 0, a noise map or 'auto'; got {value!r}."
            )
        return cls("given", float(plain))

    @property
    def learns(self) -> bool:
        """Whether the level is yet to be estimated."""
        return self.source == "auto"

    def at(self, map_values: np.ndarray | None) -> np.ndarray | float | None:
        """Return the sigma of some voxels, given any noise map's values there."""
        return map_values if self.source == "map" else self.level or None
