"""Take an estimator through its learning: the tissue, the prior, and then the noise."""

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.estimators.interface import Estimator
from dipy_antipodal.messages import inform, listed, warn
from dipy_antipodal.scan.foreground import is_constant
from dipy_antipodal.scan.noise import NoiseEvidence, Sigma, check_sigma, find_sigma
from dipy_antipodal.scan.sampling import ENOUGH_TO_CHECK, ENOUGH_VOXELS, Sample


def teach(estimator: Estimator, sample: Sample) -> None:
    """Learn the prior and sigma where that was asked for, and check any given ones."""
    tissue = estimator.choose_tissue(sample)
    if not len(tissue):
        if estimator.sigma.learns:
            estimator.sigma = Sigma()
        return
    if len(tissue) < ENOUGH_VOXELS:
        _warn_of_few_voxels(estimator)
    can_check = len(tissue) >= ENOUGH_TO_CHECK

    if estimator.settings.kind != "linear" and can_check:
        estimator.constant = _constant_volumes(estimator, tissue)

    if estimator.settings.learns:
        estimator.prior = estimator.learn_prior(tissue)
    elif can_check and (reason := estimator.why_unsuited(tissue)):
        warn(reason)

    if estimator.sigma.learns:
        estimator.sigma = find_sigma(_noise_evidence(estimator, tissue))
    elif estimator.sigma.source and can_check:
        evidence = _noise_evidence(estimator, tissue)
        highest = max(estimator.designs, key=lambda design: design.shell.b)
        check_sigma(estimator.sigma, evidence, highest, estimator.scan.voxels)


def _noise_evidence(estimator: Estimator, tissue: Sample) -> NoiseEvidence:
    evidence = estimator.noise_evidence(tissue)
    voxels = estimator.scan.voxels
    if not voxels.is_interpolated:
        return evidence
    return evidence.before_resampling(voxels.noise_kept)


def _warn_of_few_voxels(estimator: Estimator) -> None:
    if estimator.settings.learns:
        learner = estimator.settings.kind
    elif estimator.sigma.learns and not estimator.pools_shells:
        learner = "auto"
    else:
        return
    warn(
        f"'{learner}' has fewer than {ENOUGH_VOXELS} voxels to learn from, which is "
        "slow and less accurate. Give it the whole volume, or a larger mask. To fit a "
        "few voxels in Python, fit the whole volume once, and then pass its fit.prior "
        "as smooth= and its fit.sigma as sigma=."
    )


def _constant_volumes(estimator: Estimator, tissue: Sample) -> np.ndarray:
    """Return the volumes that hold one value throughout, and name them."""
    volumes = estimator.volumes
    constant = volumes[is_constant(tissue.data[volumes])]
    if estimator.pools_shells:
        shells = find_shells(estimator.scan.table)
    else:
        shells = [design.shell for design in estimator.designs]
    if any(np.isin(shell.volumes, constant).mean() >= 0.5 for shell in shells):
        return constant[:0]  # a simulation, and not a fault

    faulty = constant
    b0s = estimator.scan.b0_volumes
    uses_b0s = estimator.pools_shells and len(b0s) > 0
    if uses_b0s and is_constant(tissue.data[b0s].mean(axis=0, keepdims=True)):
        inform(
            "The b0 is the same in every voxel, as in a scan that was divided by its "
            "b0. So it is not used to learn the prior."
        )
        faulty = constant[~np.isin(constant, b0s)]
        constant = np.union1d(constant, b0s)
    if len(faulty):
        numbers = listed(faulty, " ")
        warn(
            "These volumes hold one value in every voxel, so nothing is learnt from "
            f"them: {numbers}. Check the scan, and use --exclude {numbers}."
        )
    return constant
