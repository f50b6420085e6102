"""Settle a joint fit's prior and sigma from a sample of the scan."""

import numpy as np

from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.reconst.estimators.joint.em import (
    LEAST_NOISE,
    can_tell_noise,
)
from dipy_antipodal.reconst.estimators.joint.estimator import JointEstimator
from dipy_antipodal.reconst.estimators.joint.first_fit import learn_first_fit
from dipy_antipodal.reconst.estimators.joint.layout import Layout, Rows
from dipy_antipodal.reconst.estimators.joint.learning import (
    FEW_VOXELS,
    learn_joint_prior,
    signal_scales,
)
from dipy_antipodal.reconst.estimators.joint.mixture import Posterior
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.rician import rician_amplitude, rician_variance
from dipy_antipodal.reconst.sampling import Sample
from dipy_antipodal.reconst.voxels import Voxels

_MOST_VALUES = 1_500_000  # in the sample, which bounds the memory
_SCALE_VOXELS = 512
_SCALE_STEPS = (2, 1.12, 1.02)  # of ever finer searches, each five steps either way
_ARTEFACT = 20  # times the 99th percentile: such voxels would take a class each


def usable_tissue(layout: Layout, sample: Sample) -> Sample:
    """Drop voxels that are not finite or absurdly bright, and most of any air."""
    sample = sample.thinned(_MOST_VALUES // len(sample.data))
    largest = np.abs(sample.data[layout.volumes]).max(axis=0, initial=0)
    sound = np.isfinite(largest) & (largest > 0)
    if sound.any():
        sound &= largest <= _ARTEFACT * np.quantile(largest[sound], 0.99)
    sample = sample[sound]
    if sample.masked or not len(sample):
        return sample
    keep = _stands_out(layout, sample.data)
    if keep.mean() < 0.02:  # only the tail of the noise, so all may serve
        return sample
    # Some air stays, since it has to be fitted too, and faint tissue looks like it.
    air = np.flatnonzero(~keep)
    keep[air[:: max(-(-3 * len(air) // np.count_nonzero(keep)), 1)]] = True
    return sample[keep]


def _stands_out(layout: Layout, data: np.ndarray) -> np.ndarray:
    """Tell which voxels are unlike air, by more than its noise can explain."""
    fullest = max(layout.weighted, key=lambda shell: layout.counts[shell])
    weighted = data[layout.groups[fullest].volumes]
    mean, noise = weighted.mean(axis=0), np.median(weighted.std(axis=0))
    if layout.shells[0] == 0 and len(b0s := layout.groups[0].volumes):
        return data[b0s].mean(axis=0) - mean > 2.5 * noise * np.sqrt(1 / len(b0s) + 0.1)
    return mean > 3 * noise  # a Rayleigh mean is 1.9 standard deviations


def learn_and_announce(
    layout: Layout, tissue: Sample, voxels: Voxels, *, spatial: bool
) -> JointPrior:
    """Learn the prior, and say what came of it."""
    if not can_tell_noise(layout):
        warn(
            "No shell has more than six volumes, which cannot tell signal from noise. "
            "So smooth 'joint' removes next to none."
        )
    prior = learn_joint_prior(layout, tissue, voxels, spatial=spatial)
    shells = ", ".join(f"{b:g}" for b in prior.shells)
    said = f"Joint prior for b = {shells} learnt from {prior.n_voxels} voxels: "
    if prior.noise**2 < 10 * LEAST_NOISE * prior.unit**2:
        inform(f"{said}no noise stands out.")
    else:
        inform(f"{said}noise {prior.noise:.4g}.")
    if spatial and not prior.neighbours:
        warn(
            "Neighbouring voxels did not help to predict left-out volumes, or there "
            "are too few to learn that from. Each voxel is fitted on its own."
        )
    return prior


def noise_of(layout: Layout, tissue: Sample) -> float:
    """Return the `noise` of a prior learnt from `tissue`, on its table's own layout."""
    tissue = tissue.thinned(FEW_VOXELS)
    unit, _ = signal_scales(layout, tissue)
    fine = learn_first_fit(layout, layout.reduce(tissue.data / unit))[2]
    return fine.typical_noise * unit


def best_scale(
    layout: Layout, prior: JointPrior, tissue: Sample
) -> tuple[float, float]:
    """Find the factor by which the data are brighter than the prior expects.

    Also returns how much dividing by it would raise a voxel's log likelihood.
    """
    values, spare = layout.reduce(tissue.thinned(_SCALE_VOXELS).data / prior.unit)
    posterior = Posterior(layout, prior.rough, values.dtype)

    def likelihood(scale: float) -> float:
        each = posterior.log_likelihood(Rows(values / scale, spare / scale**2))
        return np.median(each) - (len(values) + layout.n_spare) * np.log(scale)

    best = 1.0
    for step in _SCALE_STEPS:
        best = max(best * step ** np.arange(-5.0, 6), key=likelihood)
    return float(best), float(likelihood(best) - likelihood(1.0))


def sigma_from_prior(layout: Layout, prior: JointPrior, tissue: Sample) -> float:
    """Undo the noise floor's compression of the variance that the prior saw."""
    if not can_tell_noise(layout):
        raise AntipodalError(
            "sigma 'auto' needs three b0s or a shell of more than six volumes. Give "
            "sigma as a number or a map."
        )
    data = tissue.thinned(FEW_VOXELS).data / prior.unit
    fit = JointEstimator(layout, prior, data.dtype).own_fit(data)
    magnitudes = np.vstack(
        [layout.groups[i].basis @ fit.coeffs[i] for i in layout.weighted]
    )
    sigma = float(np.sqrt(np.median(fit.noise)))
    for _ in range(4):
        seen = rician_variance(rician_amplitude(magnitudes, sigma), sigma).mean(axis=0)
        sigma *= float(np.sqrt(np.median(fit.noise / seen)))
    return sigma * prior.unit
