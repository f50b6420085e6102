"""Settle the prior and ``sigma="auto"`` from a sample of the scan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dipy_antipodal.acquisition.orders import joint_order
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.calibration import (
    learn_and_announce,
    scales_of,
    sigma_from_prior,
    usable_tissue,
)
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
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
from dipy_antipodal.reconst.suitability import (
    ENOUGH_TO_CHECK,
    warn_if_denoised,
    warn_if_unsuited,
)
from dipy_antipodal.reconst.voxels import Voxels
from dipy_antipodal.sphere.harmonics import WORKING_BASIS

ENOUGH_B0S = 3


@dataclass(frozen=True)
class Calibration:
    """A shell's settings and sigma, with nothing left to learn."""

    settings: Settings
    sigma: Sigma


def calibrate(
    designs: Sequence[Design],
    settings: Settings,
    sigma: Sigma,
    voxels: Voxels,
    sample: Callable[[], Sample],
) -> list[Calibration]:
    """Learn the prior and sigma where asked to, and check a prior that was given."""
    checks = settings.prior is not None and math.prod(voxels.grid) >= ENOUGH_TO_CHECK
    if not (settings.learns or sigma.learns or checks):
        return [Calibration(settings, sigma)] * len(designs)
    if sigma.learns:
        warn_if_denoised(max(designs, key=lambda d: len(d.shell.volumes)), sample())
    if settings.is_joint:
        return [_calibrate_joint(designs, settings, sigma, voxels, sample())] * len(
            designs
        )
    return [_calibrate_shell(design, settings, sigma, sample()) for design in designs]


def _calibrate_shell(
    design: Design, settings: Settings, sigma: Sigma, sample: Sample
) -> Calibration:
    tissue, prior = foreground(design, sample), None
    if settings.learns or sigma.learns:
        _warn_if_few(tissue, "auto")
    if settings.learns:
        prior = _settle_prior(design, tissue, settings.odf_type)
        settings = replace(settings, smooth=prior or 0.0)
    elif isinstance(settings.smooth, SignalPrior) and len(tissue) >= ENOUGH_TO_CHECK:
        _check_shell_prior(design, settings.smooth, tissue)
    if sigma.learns:
        sigma = _settle_sigma(design, tissue, prior) if len(tissue) else Sigma()
    return Calibration(settings, sigma)


def _calibrate_joint(
    designs: Sequence[Design],
    settings: Settings,
    sigma: Sigma,
    voxels: Voxels,
    sample: Sample,
) -> Calibration:
    table, prior = designs[0].table, settings.smooth
    if isinstance(prior, JointPrior):
        layout = Layout.of(table, prior.order, prior.shells)
    else:
        # Not only the shells that get outputs, or those would depend on the choice.
        orders = [joint_order(shell) for shell in find_shells(table)]
        layout = Layout.of(table, max(orders + [design.order for design in designs]))
    tissue = usable_tissue(layout, sample)
    if not len(tissue):  # so every voxel will be zero
        plain = replace(settings, smooth=0.0, spatial=False)
        return Calibration(plain, Sigma() if sigma.learns else sigma)
    if not isinstance(prior, JointPrior):
        _warn_if_few(tissue, "joint")
        prior = learn_and_announce(layout, tissue, voxels, spatial=settings.spatial)
    elif len(tissue) >= ENOUGH_TO_CHECK:
        noise, level = scales_of(layout, tissue)
        warn_if_unsuited(
            {"noise": (prior.noise, noise), "mean signal": (prior.level, level)}
        )
    if sigma.learns:
        sigma = _settle_joint_sigma(designs[0], layout, prior, tissue)
    return Calibration(replace(settings, smooth=prior), sigma)


def _warn_if_few(tissue: Sample, learner: str) -> None:
    if 0 < len(tissue) < ENOUGH_VOXELS:
        warn(
            f"'{learner}' has fewer than {ENOUGH_VOXELS} voxels to learn from, which "
            "is slow and less accurate. Fit the whole volume once, then pass its "
            "fit.prior as smooth= and its fit.sigma as sigma=."
        )


def _check_shell_prior(design: Design, prior: SignalPrior, tissue: Sample) -> None:
    """Learn the prior anew, only to compare it with the one that was given."""
    if found := _learn(design.at_least_default_order(), tissue):
        warn_if_unsuited({"noise": (prior.noise, found.noise)})


def _settle_joint_sigma(
    design: Design, layout: Layout, prior: JointPrior, tissue: Sample
) -> Sigma:
    """Estimate one sigma for all shells, and say how."""
    b0s = foreground(design, tissue).data[design.b0_volumes]
    if len(b0s) >= ENOUGH_B0S and (level := _sigma_from_b0s(b0s)):
        source, origin = "b0", "the repeated b0s"
    else:
        level = sigma_from_prior(layout, prior, tissue)
        source, origin = "likelihood", "the likelihood"
    inform(f"Sigma {level:.4g}, estimated from {origin}.")
    return Sigma(source, level)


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
