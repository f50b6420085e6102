"""Ways in which a real scan gets damaged, each at a random size and place.

Every function changes a `Head`, and returns a pattern that any warning of its cause
must match.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from dipy_antipodal.corrections.axes.anisotropy import CHANGES


@dataclass
class Head:
    """A scan that is being damaged, and what is still true of it."""

    data: np.ndarray  # (x, y, z, n), with slices along z and a b0 first
    affine: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray  # (n, 3)
    metadata: dict[str, object]
    brain: np.ndarray  # what remains of it
    sigma: float
    units: str = "mm"
    mask: np.ndarray | None = None  # a user's own
    spoilt: list[int] = field(default_factory=list)  # volumes that are of no use
    is_beyond_mending: bool = False  # what was lost is in no other measurement

    @property
    def spacing(self) -> np.ndarray:
        """The size of a voxel."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def a_volume(self, rng: Generator) -> int:
        """Choose a diffusion-weighted volume."""
        return int(rng.choice(np.flatnonzero(self.bvals > 0)))

    def a_slice(self, rng: Generator) -> int:
        """Choose a slice, more often one with much brain."""
        return int(rng.choice(np.nonzero(self.brain)[2]))

    def places(self, rng: Generator | None = None) -> np.ndarray:
        """Return each voxel's place in mm, from the middle or from a random point."""
        inside = np.argwhere(self.brain)
        origin = inside.mean(axis=0) if rng is None else rng.choice(inside)
        return (
            np.moveaxis(np.indices(self.brain.shape), 0, -1) - origin
        ) * self.spacing

    def darken(self, at: tuple, factor: float, rng: Generator) -> None:
        """Scale some values. Half of the time the noise stays, as in a real dropout."""
        values = self.data[at] * factor
        if 0 <= factor < 1 and rng.random() < 0.5:
            values = self.noisy(values, self.sigma * np.sqrt(1 - factor**2), rng)
        self.data[at] = values

    def noisy(self, values: np.ndarray, sigma: float, rng: Generator) -> np.ndarray:
        """Add Rician noise."""
        real, imaginary = rng.normal(0, sigma, (2, *values.shape))
        return np.hypot(values + real, imaginary)


def _a_factor(rng: Generator) -> float:
    return float(rng.choice([0, np.nan, rng.uniform(0, 0.2), rng.uniform(0.2, 0.8)]))


def _naming(noun: str, numbers: list[int]) -> str:
    return rf"{noun}s? (\d+, )*({'|'.join(map(str, numbers))})\b"


def _some_slices(head: Head, rng: Generator) -> list[int]:
    """Choose one slice, a block of them, or stripes."""
    step = int(rng.integers(1, 3))
    count = int(rng.choice([1, 1, 3, 8]))
    first = head.a_slice(rng)
    return list(range(first, min(first + step * count, head.data.shape[2]), step))


def lost_volumes(head: Head, rng: Generator) -> str:
    """Make one or two volumes black, dim or not finite."""
    volumes = [head.a_volume(rng) for _ in range(rng.integers(1, 3))]
    for volume in volumes:
        head.darken((..., volume), _a_factor(rng), rng)
    head.spoilt += volumes
    return _naming("volume", volumes)


def odd_volume(head: Head, rng: Generator) -> str:
    """Make a volume too bright, far noisier, or a copy of the b0."""
    volume = head.a_volume(rng)
    own = head.data[..., volume]
    choices = [
        own * rng.uniform(1.3, 4),
        head.noisy(own, head.sigma * rng.uniform(3, 10), rng),
        head.data[..., 0],
    ]
    head.data[..., volume] = choices[rng.integers(3)]
    head.spoilt.append(volume)
    return _naming("volume", [volume])


def lost_b0(head: Head, rng: Generator) -> str:
    """Make the whole b0 black, dim or not finite."""
    head.darken((..., 0), _a_factor(rng), rng)
    head.is_beyond_mending = True
    return "b0"


def second_b0_lost(head: Head, rng: Generator) -> str:
    """Add a b0 at the end that is black, dim or not finite."""
    head.data = np.concatenate([head.data, head.data[..., :1]], axis=-1)
    head.bvals = np.r_[head.bvals, 0]
    head.bvecs = np.r_[head.bvecs, np.zeros((1, 3))]
    head.darken((..., -1), _a_factor(rng), rng)
    return _naming("volume", [len(head.bvals) - 1]) + "|b0s"


def lost_slices(head: Head, rng: Generator) -> str:
    """Darken slices in up to three weighted volumes."""
    volumes = [head.a_volume(rng) for _ in range(rng.integers(1, 4))]
    for volume in volumes:
        head.darken((..., _some_slices(head, rng), volume), _a_factor(rng), rng)
    return _naming("volume", volumes)


def slices_of_b0(head: Head, rng: Generator) -> str:
    """Darken slices of the b0."""
    slices = _some_slices(head, rng)
    head.darken((..., slices, 0), _a_factor(rng), rng)
    return _naming("slice", slices)


def slices_of_all(head: Head, rng: Generator) -> str:
    """Darken the same slices in every volume."""
    slices = _some_slices(head, rng)
    factor = _a_factor(rng)
    head.darken((..., slices, slice(None)), factor, rng)
    head.is_beyond_mending |= not factor >= 0.2
    return _naming("slice", slices) + "|flat cut"


def cut_short(head: Head, rng: Generator) -> str:
    """Fill the end of the file with zeros."""
    head.data[:, :, head.a_slice(rng) :, -1] = 0
    return _naming("volume", [len(head.bvals) - 1])


def hole(head: Head, rng: Generator) -> str:
    """Blank a box in the b0 or in another volume."""
    volume = int(rng.choice([0, head.a_volume(rng)]))
    box = np.abs(head.places(rng)).max(axis=-1) < rng.uniform(5, 40)
    head.data[box, volume] = rng.choice([0, np.nan, np.inf])
    return _naming("volume", [volume]) + "|NaN"


def spikes(head: Head, rng: Generator) -> str:
    """Add the stripes of a spike in k-space to some slices of a volume."""
    volume = head.a_volume(rng)
    height = rng.uniform(0.5, 3) * np.median(head.data[head.brain, 0]) / 4
    for at in _some_slices(head, rng):
        phase = np.indices(head.data.shape[:2]).T @ rng.uniform(-1, 1, 2)
        plane = head.data[:, :, at, volume]
        plane[:] = np.abs(plane + height * np.exp(1j * phase.T))
    return _naming("volume", [volume])


def overflow(head: Head, rng: Generator) -> str:
    """Clip the brightest values, or let them wrap around to negative ones."""
    top = np.nanquantile(head.data[head.brain, 0], rng.uniform(0.8, 0.99))
    is_clipped = rng.random() >= 0.5
    beyond = top if is_clipped else head.data - 2 * top
    head.data = np.where(head.data > top, beyond, head.data)
    head.is_beyond_mending |= is_clipped
    return "overflow|clipped"


def gain_change(head: Head, rng: Generator) -> str:
    """Let the gain step or drift."""
    count = len(head.bvals)
    step = np.where(
        np.arange(count) < rng.integers(4, count - 3), 1, rng.uniform(0.5, 2)
    )
    drift = np.linspace(1, rng.uniform(0.85, 1.1), count)
    head.data = head.data * (step if rng.random() < 0.5 else drift)
    return "gain"


def jump(head: Head, rng: Generator) -> str:
    """Shift the head by up to 10 mm, in one volume or from one on."""
    first = head.a_volume(rng)
    shift = rng.uniform(-6, 6, 3) / head.spacing
    for volume in range(first, rng.choice([first + 1, len(head.bvals)])):
        image = np.nan_to_num(head.data[..., volume], posinf=0)
        head.data[..., volume] = np.abs(ndimage.shift(image, shift, mode="nearest"))
    return "head|align"


def wrong_axes(head: Head, rng: Generator) -> str:
    """Flip or swap the table's axes."""
    head.bvecs = head.bvecs @ CHANGES[rng.integers(1, len(CHANGES))].matrix.T
    return "gradient table"


def wrong_order(head: Head, rng: Generator) -> str:
    """Store the volumes in another order than the table's."""
    order = np.arange(len(head.bvals))
    choices = [np.roll(order, 1), np.r_[0, rng.permutation(order[1:])]]
    head.data = head.data[..., choices[rng.integers(2)]]
    head.is_beyond_mending = True
    return "gradient table|b-values"


def loose_mask(head: Head, rng: Generator) -> str:
    """Give a mask that is too wide, or the whole image."""
    steps = int(rng.choice([1, 2, 4, 100]))
    head.mask = ndimage.binary_dilation(head.brain, iterations=steps)
    return "mask"


def cavity(head: Head, rng: Generator) -> str:
    """Put fluid in place of a ball of tissue."""
    inside = head.brain & (
        np.linalg.norm(head.places(rng), axis=-1) < rng.uniform(15, 45)
    )
    weighted = np.nan_to_num(head.data[..., 1:], posinf=0).mean(axis=-1)
    blur = 9 / head.spacing
    shading = ndimage.gaussian_filter(weighted * head.brain, blur)
    shading /= np.maximum(ndimage.gaussian_filter(head.brain * 1.0, blur), 1e-6)
    level = np.nanquantile(head.data[head.brain, 0] / shading[head.brain], 0.98)
    fluid = level * shading[inside, None] * np.exp(-3e-3 * head.bvals)
    head.data[inside] = head.noisy(fluid, head.sigma, rng)
    head.brain = head.brain & ~inside
    return "mask"


def shading(head: Head, rng: Generator) -> str:
    """Make one side up to ten times as bright as the other."""
    slope = rng.standard_normal(3)
    slope *= rng.uniform(0.3, 1.15) / np.linalg.norm(slope)
    head.data = head.data * np.exp(head.places() @ slope / 80)[..., None]
    return "bias field"


def other_units(head: Head, rng: Generator) -> str:
    """Give the header in microns or metres."""
    head.units, scale = [("micron", 1e3), ("meter", 1e-3)][rng.integers(2)]
    head.affine = np.diag([scale, scale, scale, 1]) @ head.affine
    return "unit"


def stale_axis(head: Head, rng: Generator) -> str:
    """State the wrong phase-encoding axis."""
    head.metadata = {"PhaseEncodingDirection": str(rng.choice(["i", "i-", "k"]))}
    return "--phase_axis"


HARMS: list[Callable[[Head, Generator], str]] = [
    *(cavity, shading, loose_mask, jump, gain_change, overflow, spikes),
    *(odd_volume, lost_volumes, lost_slices, slices_of_b0, slices_of_all, hole),
    *(cut_short, lost_b0, second_b0_lost, wrong_axes, wrong_order, stale_axis),
    other_units,
]
"""In the order in which two are done to one head."""
