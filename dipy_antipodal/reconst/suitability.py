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
_MOST_GAIN = 1.25  # in a voxel's log likelihood. Another mask gives up to about 1.

# Signs of denoising. In a patch of a raw scan, the lesser singular values are those of
# noise, and a denoiser takes them away. And pure noise has a mean of 1.9 standard
# deviations, which a denoiser leaves while it takes the deviation away.
_STEEP, _VERY_STEEP, _FLOOR = 1.25, 2.0, 2.3
# The share of voxels below _FLOOR. Raw brains had 2% and more, denoised ones less.
_AT_FLOOR = 0.016
_PATCHES, _PATCH_RADIUS, _LEAST_PATCH = 32, 2, 20
_LEAST_VOLUMES = 12


def warn_if_noise_differs(learnt: float, found: float) -> None:
    """Compare the noise that a prior was learnt with to the scan's."""
    if not learnt / _MOST_MISMATCH <= found <= learnt * _MOST_MISMATCH:
        warn(
            "The prior does not suit this scan: it was learnt where the noise was "
            f"{learnt:.3g}, and here that is {found:.3g}. The fit will be smoothed too "
            "much or too little. Learn the prior from this scan, or bring the scans to "
            "the same scale."
        )


def warn_if_scale_differs(scale: float, gain: float) -> bool:
    """Warn, and return True, if rescaling a scan would `gain` it much likelihood."""
    if gain > _MOST_GAIN:
        warn(
            "The prior does not suit this scan, whose values are about "
            f"{scale:.3g} times what it expects, so the fit will be less accurate. "
            "Learn the prior from this scan, or divide the scan by that factor."
        )
    return gain > _MOST_GAIN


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
    if _lack_noise([patch for patch in patches if patch.shape[1] >= _LEAST_PATCH]):
        warn(
            "The data look denoised or smoothed already. Their noise floor is still "
            "there, but sigma 'auto' cannot see it and comes out too low. Give the "
            "sigma or the noise map of the raw scan, such as dwidenoise -noise writes."
        )


def _lack_noise(patches: list[np.ndarray]) -> bool:
    """Tell whether patches (volumes, voxels) vary in fewer ways than noise would."""
    if not patches:
        return False
    # The flattest patches, since those of white matter are steep with real detail.
    slope = np.quantile([_steepness(patch) for patch in patches], 0.15)
    if not _STEEP < slope < _VERY_STEEP:
        return bool(slope > _STEEP)
    # At a high SNR all are, but then in the same way, which whitening undoes.
    centred = [patch - patch.mean(axis=1, keepdims=True) for patch in patches]
    pooled = np.hstack([patch / (patch.std() or 1) for patch in centred])
    axes, sizes, _ = np.linalg.svd(pooled, full_matrices=False)
    whiten = (axes / (sizes + 1e-9 * sizes[0])).T
    return bool(np.median([_steepness(whiten @ patch) for patch in patches]) > _STEEP)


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
