"""What ``smooth="joint"`` learns from a scan, and its form in JSON."""

import base64
from dataclasses import dataclass, field, fields, is_dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from dipy_antipodal import migration
from dipy_antipodal.estimators.interface import Prior, damaged_prior
from dipy_antipodal.messages import AntipodalError, counted, listed
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.sphere.harmonics import MAX_ORDER
from dipy_antipodal.sphere.products import PRODUCT_ORDER

PRIOR_VERSION = 1
"""Stored networks depend on their terms and inputs. Raise it if those change."""

MOST_CLASSES, MOST_SHELLS, MOST_UNITS = 64, 200, 256
"""Limits on a stored prior, far above what is learnt. More would stall a fit."""

_LARGEST = 1e7  # in units of `JointPrior.unit`


@dataclass(frozen=True, eq=False)
class _Arrays:
    """Holds its fields at the precision of JSON, so that reuse is exact."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            stored = np.ascontiguousarray(value, np.float32)
            object.__setattr__(self, name, stored)


@dataclass(frozen=True, eq=False)
class Mixture(_Arrays):
    """Classes of voxels. In each, the coefficients are Gaussian."""

    weights: np.ndarray  # (classes,), the share of voxels
    noise: np.ndarray  # (classes,), a variance
    means: np.ndarray  # (classes, shells), of degree 0
    # (classes, degrees, shells, shells): F F' is the covariance of a coefficient.
    factors: np.ndarray

    @property
    def typical_noise(self) -> float:
        """The standard deviation of the noise, as a geometric mean over voxels."""
        return float(np.exp(np.average(np.log(self.noise), weights=self.weights) / 2))


@dataclass(frozen=True, eq=False)
class Network(_Arrays):
    """One hidden layer, from a voxel's inputs to a weight for each term."""

    limits: np.ndarray  # (2, inputs), the range that training saw
    hidden: np.ndarray  # (units, inputs + 1), the bias last
    output: np.ndarray  # (terms, units + 1), the bias last


Networks = dict[int, Network]
"""By the shell's place in `JointPrior.shells`. It has none if nothing was gained."""


@pickled_by_public_name
@dataclass(frozen=True, eq=False)
class JointPrior(Prior):
    """What ``smooth="joint"`` learnt. Pass it as ``smooth=`` to use it again.

    It does not depend on the directions, the basis or the frame. It is in the data's
    units, so it suits scans with the same shells, scale and noise.

    Attributes
    ----------
    shells : tuple of float
        The b-values that it was learnt on, with 0 first if there were b0s.
    noise : float
        The typical standard deviation of what the harmonics do not explain.
    level : float
        The median of the voxels' mean weighted signal. It is only for information.
    n_voxels : int
        How many voxels it was learnt from.
    spatial : bool
        Whether it was learnt with neighbouring voxels, and so can use them.

    Examples
    --------
    Learn a prior from 500 noisy voxels on two shells, and use it to fit a single one.

    >>> import numpy as np
    >>> from dipy_antipodal import OptimalAntipodalSHModel, antipodal_gradient_table
    >>> gtab = antipodal_gradient_table([4, 6], [1000, 2000])
    >>> signal = 100 * np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * gtab.bvecs[:, 0] ** 2))
    >>> data = np.random.default_rng(0).normal(signal, 3, (500, 44))
    >>> learner = OptimalAntipodalSHModel(gtab, shell=2000, smooth="joint")
    >>> prior = learner.fit(data).prior
    >>> prior.shells
    (0.0, 1000.0, 2000.0)
    >>> model = OptimalAntipodalSHModel(gtab, shell=2000, smooth=prior)
    >>> model.fit(data[0]).shm_coeff.shape
    (45,)
    """

    kind: ClassVar[str] = "joint"

    shells: tuple[float, ...]
    noise: float
    level: float
    n_voxels: int
    spatial: bool
    unit: float  # of the signal, for all that follows
    rough: Mixture  # of the signal itself
    powers: np.ndarray  # (shells, 3), see `predict_high_degrees`
    fine: Mixture  # of what the powers leave over
    shapes: Networks = field(default_factory=dict)
    neighbours: Networks = field(default_factory=dict)

    @property
    def order(self) -> int:
        """The highest degree that it describes."""
        return 2 * (self.fine.factors.shape[1] - 1)

    def __repr__(self) -> str:
        shells = listed(f"{b:g}" for b in self.shells)
        neighbours = " and their neighbours" if self.spatial else ""
        return (
            f"<JointPrior for b = {shells}, noise {self.noise:.3g}, learnt from "
            f"{counted(self.n_voxels, 'voxel')}{neighbours}>"
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JointPrior) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((self.shells, self.unit, self.noise))

    def __getstate__(self) -> dict[str, Any]:
        return self.to_json()

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = migration.joint_prior_json(state, _encode)
        vars(self).update(vars(self.from_json(content)))

    def to_json(self) -> dict[str, Any]:
        """Return the prior as plain values. Arrays are float32, in Base64."""
        return {"kind": "joint", "version": PRIOR_VERSION} | _encode(self)

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "JointPrior":
        """Rebuild a prior from what `to_json` returned."""
        if content.get("version") != PRIOR_VERSION:
            raise AntipodalError(
                f"The joint prior has version {content.get('version')}, but this "
                f"release reads version {PRIOR_VERSION}. Use the release that wrote "
                "it, or learn the prior again from a scan."
            )
        try:
            prior = cls(
                tuple(map(float, content["shells"])),
                float(content["noise"]),
                float(content["level"]),
                int(content["n_voxels"]),
                bool(content["spatial"]),
                float(content["unit"]),
                _decode_parts(Mixture, content["rough"]),
                _decode(content["powers"]),
                _decode_parts(Mixture, content["fine"]),
                _decode_networks(content["shapes"]),
                _decode_networks(content["neighbours"]),
            )
            _check(prior)
        except ValueError as error:
            raise damaged_prior(str(error)) from None
        except (AttributeError, LookupError, OverflowError, TypeError) as error:
            raise damaged_prior(repr(error)) from None
        return prior


def _check(prior: JointPrior) -> None:
    """Raise ValueError unless every shape and value is one that learning can give."""
    shells = prior.shells
    n_shells = len(shells)
    is_rising = all(0 <= low < high for low, high in pairwise(shells))
    _require(0 < n_shells <= MOST_SHELLS, "shells")
    _require(is_rising and 0 < shells[-1] < 1e7, "shells")
    _require(all(1e-30 < x < 1e30 for x in (prior.unit, prior.noise)), "unit or noise")
    _require(np.isfinite(prior.level), "level")
    _require(prior.n_voxels > 0, "n_voxels")
    _require_array("powers", prior.powers, (n_shells, 3), 1e3)
    n_degrees = prior.fine.factors.shape[1]
    _require(PRODUCT_ORDER <= prior.order <= MAX_ORDER, "order")
    for name, mixture in (("rough", prior.rough), ("fine", prior.fine)):
        count = len(mixture.weights)
        _require(0 < count <= MOST_CLASSES, f"{name} mixture's number of classes")
        _require_array(f"{name} weights", mixture.weights, (count,), 1)
        _require_array(f"{name} noise", mixture.noise, (count,), _LARGEST)
        _require_array(f"{name} means", mixture.means, (count, n_shells), _LARGEST)
        shape = (count, n_degrees, n_shells, n_shells)
        _require_array(f"{name} factors", mixture.factors, shape, _LARGEST)
        _require(mixture.weights.min() > 0, f"{name} weights")
        _require(mixture.noise.min() > 1e-7, f"{name} noise")
    weighted = [i for i, b in enumerate(shells) if b]
    for shell, network in prior.shapes.items():
        nearby = sum(0 < abs(other - shell) <= 2 for other in weighted)
        _check_network(network, n_shells + 7, 18 + n_degrees + 2 * nearby)
    for network in prior.neighbours.values():
        _check_network(network, n_shells + 11, 12)
    _require({*prior.shapes, *prior.neighbours} <= {*weighted}, "networks' shells")


def _check_network(network: Network, n_inputs: int, n_terms: int) -> None:
    """Check a network against the counts of `shape_terms` or `neighbour_terms`."""
    n_units = len(network.hidden)
    _require(n_units <= MOST_UNITS, "networks' number of units")
    _require_array("networks' limits", network.limits, (2, n_inputs), 1e3)
    _require_array("hidden layer", network.hidden, (n_units, n_inputs + 1), 1e5)
    _require_array("output layer", network.output, (n_terms, n_units + 1), _LARGEST)


def _require_array(
    name: str, array: np.ndarray, shape: tuple[int, ...], largest: float
) -> None:
    if array.shape != shape:
        raise ValueError(f"the shape of its {name} is {array.shape}, and not {shape}")
    _require(np.abs(array).max(initial=0) <= largest, name)


def _require(is_sound: Any, name: str) -> None:
    if not is_sound:
        raise ValueError(f"it is out of range in its {name}")


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        text = base64.b64encode(value.astype("<f4").tobytes()).decode()
        return {"shape": list(value.shape), "float32": text}
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _encode(item) for key, item in value.items()}
    if is_dataclass(value):
        return {f.name: _encode(getattr(value, f.name)) for f in fields(value)}
    return value


def _decode(stored: dict[str, Any]) -> np.ndarray:
    array = np.frombuffer(base64.b64decode(stored["float32"]), "<f4")
    if not np.isfinite(array).all():
        raise ValueError("it holds NaN or infinity")
    return array.reshape(stored["shape"])


def _decode_networks(stored: dict[str, Any]) -> Networks:
    return {int(key): _decode_parts(Network, item) for key, item in stored.items()}


def _decode_parts(kind: type, stored: dict[str, Any]) -> Any:
    return kind(**{name: _decode(array) for name, array in stored.items()})
