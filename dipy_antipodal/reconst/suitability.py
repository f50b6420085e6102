"""Warn when a stored prior, or ``sigma="auto"``, does not suit the data."""

import numpy as np

from dipy_antipodal.messages import warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.sampling import Sample
from dipy_antipodal.reconst.voxels import Voxels
from dipy_antipodal.sphere.harmonics import basis_matrix

ENOUGH_TO_CHECK = 50
"""Fewer voxels say too little of a scan's noise."""

_MOST_MISMATCH = 1.8  # scans of one protocol differ by less; twice the scale is caught

# Signs of denoising. In a patch of a raw scan, the lesser singular values are those of
# noise, and a denoiser takes them away. And pure noise has a mean of 1.9 standard
# deviations, which a denoiser leaves while it takes the deviation away.
_STEEP, _FLOOR = 1.25, 2.3
_AT_FLOOR = (
    0.016  # the share of voxels. Raw brains had 2% and more, denoised ones less.
)
_PATCHES, _PATCH_RADIUS, _LEAST_PATCH = 32, 2, 20
_LEAST_VOLUMES = 12


def warn_if_unsuited(scales: dict[str, tuple[float, float]]) -> None:
    """Compare a prior with a scan. Each scale is named, and has a value in both."""
    for name, (learnt, found) in scales.items():
        if not learnt / _MOST_MISMATCH <= found <= learnt * _MOST_MISMATCH:
            warn(
                f"The prior does not suit this scan: it was learnt where the {name} "
                f"was {learnt:.3g}, and here that is {found:.3g}. The fit will be "
                "smoothed too much or too little. Learn the prior from this scan, or "
                "bring the scans to the same scale."
            )
            return


def warn_if_denoised(design: Design, tissue: Sample, voxels: Voxels) -> None:
    """Warn if the data look denoised, since their sigma would come out too low.

    Either sign alone also occurs in raw scans with a high SNR, so it takes both.
    """
    is_image = np.count_nonzero(np.greater(voxels.shape, 1)) in (2, 3)
    if not is_image or len(voxels.shape) > 3 or len(tissue) < ENOUGH_TO_CHECK:
        return
    if len(design.shell.volumes) < _LEAST_VOLUMES or _reaches_floor(design, tissue):
        return
    centres = tissue.thinned(_PATCHES).positions
    patches = (_patch(voxels, centre)[design.shell.volumes] for centre in centres)
    slopes = [_steepness(p) for p in patches if p.shape[1] >= _LEAST_PATCH]
    # The flattest patches, since those of white matter are steep with real detail.
    if slopes and np.quantile(slopes, 0.15) > _STEEP:
        warn(
            "The data look denoised or smoothed already. Their noise floor is still "
            "there, but sigma 'auto' cannot see it and comes out too low. Give the "
            "sigma or the noise map of the raw scan, such as dwidenoise -noise writes."
        )


def _reaches_floor(design: Design, tissue: Sample) -> bool:
    """Tell whether the faintest voxels are as rough, for their mean, as pure noise."""
    signal = tissue.data[design.shell.volumes]
    basis = basis_matrix(4 if len(signal) >= 24 else 2, design.shell.directions)
    residual = signal - basis @ (np.linalg.pinv(basis) @ signal)
    rough = np.sqrt(np.sum(residual**2, axis=0) / (len(basis) - basis.shape[1]))
    return bool(np.mean(signal.mean(axis=0) < _FLOOR * rough) > _AT_FLOOR)


def _patch(voxels: Voxels, centre: int) -> np.ndarray:
    """Return the usable voxels of a cube around one, (volumes, voxels)."""
    width, height, _ = shape = (*voxels.shape, 1)[:3]
    xs, ys, zs = (
        np.arange(
            max(int(at) - _PATCH_RADIUS, 0), min(int(at) + _PATCH_RADIUS + 1, size)
        )
        for at, size in zip(np.unravel_index(centre, shape, "F"), shape, strict=True)
    )
    planes = []
    for z in zs:
        places = ((z * height + ys[:, None]) * width + xs).ravel()
        block = voxels.pick(range(places[0], places[-1] + 1)).take(places - places[0])
        planes.append(Sample.of(block, range(len(places))).data)
    data = np.hstack(planes)
    return data[:, np.isfinite(data).all(axis=0)]


def _steepness(patch: np.ndarray) -> float:
    """Return how fast a patch's lesser singular values fall. White noise gives 1."""

    def fall(values: np.ndarray) -> float:
        centred = values - values.mean(axis=1, keepdims=True)
        singular = np.linalg.svd(centred, compute_uv=False)[: values.shape[1] - 1]
        singular += 1e-9 * singular[0] + 1e-100
        return np.log(singular[len(singular) // 2] / singular[-1 - len(singular) // 10])

    noise = np.random.default_rng(0).standard_normal((3, *patch.shape))
    return float(fall(patch) / np.mean([fall(white) for white in noise]))
