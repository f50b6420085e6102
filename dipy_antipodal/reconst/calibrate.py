"""Settle the prior and ``sigma="auto"`` from a sample of the scan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dipy_antipodal.acquisition.orders import joint_order
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import inform, warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.calibration import (
    best_scale,
    learn_and_announce,
    noise_of,
    usable_tissue,
)
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.learning import FEW_VOXELS
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.estimators.learning import (
    ENOUGH_VOXELS,
    can_learn,
    learn_from_tissue,
    learn_prior,
)
from dipy_antipodal.reconst.find_sigma import find_joint_sigma, find_sigma
from dipy_antipodal.reconst.odf import log_log, reciprocal
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.sampling import Sample, foreground
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.reconst.suitability import (
    ENOUGH_TO_CHECK,
    warn_if_denoised,
    warn_if_noise_differs,
    warn_if_scale_differs,
)
from dipy_antipodal.reconst.voxels import Voxels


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
        # The highest shell comes nearest to the noise floor.
        highest = max(designs, key=lambda design: design.shell.b)
        warn_if_denoised(highest, foreground(highest, sample()), voxels)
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
        sigma = find_sigma(design, tissue, prior) if len(tissue) else Sigma()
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
        _check_joint_prior(table, layout, prior, tissue)
    if sigma.learns:
        sigma = find_joint_sigma(designs[0], layout, prior, tissue)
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
    if found := learn_from_tissue(design.at_least_default_order(), tissue):
        warn_if_noise_differs(prior.noise, found.noise)


def _check_joint_prior(
    table: Table, layout: Layout, prior: JointPrior, tissue: Sample
) -> None:
    # A small part of a scan may be darker or brighter than the whole, and still suit.
    is_whole = len(tissue) >= min(prior.n_voxels // 2, FEW_VOXELS)
    if not (is_whole and warn_if_scale_differs(*best_scale(layout, prior, tissue))):
        # Not `layout`, which may have shells without volumes: those cannot be learnt.
        warn_if_noise_differs(
            prior.noise, noise_of(Layout.of(table, prior.order), tissue)
        )


def _settle_prior(design: Design, tissue: Sample, odf_type: str) -> SignalPrior | None:
    """Learn the prior, with its CSA part if needed, and say what came of it."""
    prior = learn_from_tissue(design, tissue)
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
