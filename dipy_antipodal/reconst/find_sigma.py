"""Estimate the noise level for ``sigma="auto"``."""

import numpy as np

from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.calibration import (
    sigma_from_prior,
)
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.estimators.learning import (
    ENOUGH_VOXELS,
    can_learn,
    learn_from_tissue,
)
from dipy_antipodal.reconst.kernel import Kernel
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.rician import rician_variance
from dipy_antipodal.reconst.sampling import Sample, foreground
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.sphere.harmonics import WORKING_BASIS

ENOUGH_B0S = 3


def find_sigma(design: Design, tissue: Sample, prior: SignalPrior | None) -> Sigma:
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


def find_joint_sigma(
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
    prior = prior or learn_from_tissue(design, tissue)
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
