"""Settle ``smooth="auto"`` and ``sigma="auto"`` from a sample of the scan."""

from dataclasses import dataclass, replace

import numpy as np

from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.learning import (
    ENOUGH_VOXELS,
    can_learn,
    learn_prior,
)
from dipy_antipodal.reconst.estimators.single_shell import relative_noise
from dipy_antipodal.reconst.kernel import Kernel
from dipy_antipodal.reconst.odf import log_log, reciprocal
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.rician import rician_variance
from dipy_antipodal.reconst.sampling import Sample, foreground
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.sphere.harmonics import WORKING_BASIS

ENOUGH_B0S = 3


@dataclass(frozen=True)
class Calibration:
    """A shell's settings and sigma, with nothing left to learn."""

    settings: Settings
    sigma: Sigma


def calibrate(
    design: Design, settings: Settings, sigma: Sigma, sample: Sample
) -> Calibration:
    """Learn whichever of the prior and sigma is set to "auto"."""
    tissue = foreground(design, sample)
    if 0 < len(tissue) < ENOUGH_VOXELS:
        warn(
            f"'auto' has fewer than {ENOUGH_VOXELS} voxels to learn from, which is "
            "slow and less accurate. Fit the whole volume once, then pass its "
            "fit.prior as smooth= and its fit.sigma as sigma=."
        )
    prior = None
    if settings.learns:
        prior = _settle_prior(design, tissue, settings.odf_type)
        settings = replace(settings, smooth=prior or 0.0)
    if sigma.learns:
        sigma = _settle_sigma(design, tissue, prior) if len(tissue) else Sigma()
    return Calibration(settings, sigma)


def _settle_prior(design: Design, tissue: Sample, odf_type: str) -> SignalPrior | None:
    """Learn the prior, with its CSA part if needed, and say what came of it."""
    prior = _learn(design, tissue)
    if prior is None:
        if design.order and not can_learn(design):
            warn(
                f"Shell {design.shell}: six directions cannot tell signal from noise, "
                "so smooth 'auto' leaves the fit unsmoothed."
            )
        return None
    if odf_type == "csa":
        b0 = tissue.data[design.b0_volumes].mean(axis=0)
        attenuation = tissue.data[design.shell.volumes] * reciprocal(b0)
        prior = replace(prior, csa=learn_prior(design, log_log(attenuation)))
    said = (
        f"Shell {design.shell}: prior learnt from {prior.n_voxels} voxels: "
        f"noise {prior.noise:.4g}, decay {prior.decay:.3g}."
    )
    if prior.noise**2 < 1e-9 * prior.variance:
        said += " No noise stands out, so nothing is smoothed."
    inform(said)
    return prior


def _settle_sigma(design: Design, tissue: Sample, prior: SignalPrior | None) -> Sigma:
    """Estimate sigma, and say how."""
    doubtful = len(design.shell.volumes) < 28 and design.shell.b > 1500
    enough = len(design.b0_volumes) >= (2 if doubtful else ENOUGH_B0S)
    if enough and (sigma := _sigma_from_b0s(tissue.data[design.b0_volumes])):
        source, origin = "b0", "the repeated b0s"
    else:
        source, origin = "likelihood", "the likelihood"
        # A lower output order would leave real detail over, to be taken for noise.
        detailed = design.at_least_default_order()
        known = prior if detailed is design else None
        sigma = _sigma_from_likelihood(detailed, tissue, known)
        if doubtful:
            warn(
                f"Shell {design.shell}: with so few directions, sigma 'auto' cannot "
                "tell fine detail from noise, and may be far off. Give a number or map."
            )
    inform(f"Shell {design.shell}: sigma {sigma:.4g}, estimated from {origin}.")
    return Sigma(source, sigma)


def _learn(design: Design, tissue: Sample) -> SignalPrior | None:
    if not len(tissue) or not can_learn(design):
        return None
    samples = tissue.data[design.shell.volumes]
    if tissue.sigma is None or not tissue.sigma.any():
        return learn_prior(design, samples)
    level = float(np.median(tissue.sigma[tissue.sigma > 0]))
    return learn_prior(design, samples / relative_noise(tissue.sigma, level), level)


def _sigma_from_b0s(b0s: np.ndarray) -> float | None:
    """Pool the spread of b0s (n, voxels). None if they are identical."""
    if not np.median(np.ptp(b0s, axis=0)):
        return None
    from scipy.special import chdtri

    if b0s.shape[1] >= ENOUGH_VOXELS and (levels := b0s.mean(axis=1)).min() > 0:
        b0s = b0s * (levels.mean() / levels)[:, None]  # drift is not noise
    # The median, because motion and pulsation inflate a minority of voxels.
    freedom = len(b0s) - 1
    return float(np.sqrt(np.median(b0s.var(axis=0)) * len(b0s) / chdtri(freedom, 0.5)))


def _sigma_from_likelihood(
    design: Design, tissue: Sample, prior: SignalPrior | None
) -> float:
    """Undo the noise floor's compression of the variance that the prior saw."""
    if not can_learn(design):
        raise AntipodalError(
            f"sigma 'auto' needs {ENOUGH_B0S} b0s or more than six directions on the "
            f"shell at {design.shell}. Give sigma as a number or a map."
        )
    prior = prior or _learn(design, tissue)
    if prior is None:
        return 0.0
    data = tissue.data[:, :: -(-len(tissue) // 4096)]
    kernel = Kernel(design, Settings(WORKING_BASIS, prior, False, "qball"), data.dtype)
    fitted = kernel.allocate(data.shape[1])
    sigma = prior.noise
    for _ in range(4):
        kernel.fit(data, None, sigma, fitted)
        seen = rician_variance(design.basis @ fitted.coeffs, sigma).mean()
        sigma *= prior.noise / float(np.sqrt(seen))
    return sigma
