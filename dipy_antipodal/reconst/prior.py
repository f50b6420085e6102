"""The prior on one shell's coefficients that ``smooth="auto"`` learns.

Degree 0 is free. The other coefficients are Gaussian, with ``scale * variance`` at
degree 2 and less at each degree above. The scale differs between voxels and has a
learnt distribution, which lets white matter keep its detail while grey matter and
CSF lose their noise.
"""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.messages import AntipodalError


@dataclass(frozen=True)
class SignalPrior:
    """What ``smooth="auto"`` learnt. Pass it as ``smooth=`` to use it again.

    It does not depend on the basis, the frame or the order. It is in the data's
    units, so it suits scans with the same b-value, scale and noise.

    Attributes
    ----------
    b : float
        The shell it was learnt on.
    noise : float
        The standard deviation of what the harmonics do not explain.
    variance : float
        The mean variance of an orthonormal coefficient of degree 2.
    decay : float
        The factor from degree 2's variance to degree 4's. Later steps are steeper.
    scales, weights : tuple of float
        Multiples of `variance`, and the share of voxels at each.
    n_voxels : int
        How many voxels it was learnt from.
    map_level : float or None
        If it was learnt with a noise map, the map's value where `noise` applies.
    csa : SignalPrior or None
        If it was learnt for the CSA ODF, the like prior of log(-log(signal / b0)).
    """

    b: float
    noise: float
    variance: float
    decay: float
    scales: tuple[float, ...]
    weights: tuple[float, ...]
    n_voxels: int
    map_level: float | None = None
    csa: "SignalPrior | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "scales", tuple(self.scales))
        object.__setattr__(self, "weights", tuple(self.weights))
        if not isinstance(self.csa, SignalPrior | None):  # as read from JSON
            object.__setattr__(self, "csa", SignalPrior(**self.csa))
        numbers = [self.noise, self.variance, self.decay, *self.scales, *self.weights]
        numbers += [self.b] if self.map_level is None else [self.b, self.map_level]
        paired = len(self.scales) == len(self.weights) > 0
        if not paired or not all(0 < number < np.inf for number in numbers):
            raise AntipodalError(
                "A prior needs positive, finite numbers, and a weight for each scale."
            )
