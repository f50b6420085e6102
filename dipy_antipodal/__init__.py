"""The ring sampling scheme of Bates, Khalid and Kennedy, and its transform, for DIPY.

The diffusion signal is the same in opposite directions, so even spherical harmonics
describe it. The scheme measures only as many directions as there are such harmonics.
They lie on rings, which makes the transform from signal to coefficients exact.

- `antipodal_gradient_table` designs a scan on the rings.
- `OptimalAntipodalSHModel` fits that scan, or any other whose b-values form shells.
- `AntipodalScheme`, `forward_sht` and `inverse_sht` are the rings and the transform.

For an ordinary scan, `read_gradients` reads the table, `preprocess` corrects the head,
and `AntipodalFODModel` gives fibre orientation distributions for tracking. `brain_mask`
and `correct_motion` are two of those corrections by themselves. The commands
``dipy_gen_antipodal``, ``dipy_check_antipodal`` and ``dipy_fit_antipodal`` do this work
on files.

References
----------
A. P. Bates, Z. Khalid and R. A. Kennedy, "An optimal dimensionality sampling scheme on
the sphere for antipodal signals in diffusion magnetic resonance imaging", ICASSP 2015.

Examples
--------
Design a scan of order 8, which has 45 directions and one b0. The fit of a simulated
fibre has 45 coefficients, and gives every measurement back.

>>> import numpy as np
>>> from dipy_antipodal import OptimalAntipodalSHModel, antipodal_gradient_table
>>> gtab = antipodal_gradient_table(8, 3000)
>>> signal = np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * gtab.bvecs[:, 0] ** 2))
>>> fit = OptimalAntipodalSHModel(gtab, 8).fit(signal)
>>> fit.shm_coeff.shape
(45,)
>>> bool(np.abs(fit.predict() - signal).max() < 1e-12)
True
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dipy_antipodal.messages import AntipodalError, AntipodalWarning
from dipy_antipodal.migration import OldModules
from dipy_antipodal.version import __version__ as __version__

if TYPE_CHECKING:
    from dipy_antipodal.acquisition.generate import antipodal_gradient_table
    from dipy_antipodal.corrections.state import StepRecord
    from dipy_antipodal.estimators.auto import SignalPrior
    from dipy_antipodal.estimators.joint.prior import JointPrior
    from dipy_antipodal.io.gradients import read_gradients
    from dipy_antipodal.pipeline.correct_motion import CorrectedScan, correct_motion
    from dipy_antipodal.pipeline.preprocess import PreprocessedScan, preprocess
    from dipy_antipodal.reconst.fod_model import AntipodalFODFit, AntipodalFODModel
    from dipy_antipodal.reconst.masking import brain_mask
    from dipy_antipodal.reconst.model import (
        OptimalAntipodalSHFit,
        OptimalAntipodalSHModel,
    )
    from dipy_antipodal.reconst.protocols import TableComparison, compare_tables
    from dipy_antipodal.reconst.transforms import forward_sht, inverse_sht
    from dipy_antipodal.scan.response import TissueResponse
    from dipy_antipodal.sphere.coefficients import convert_sh, rotate_sh
    from dipy_antipodal.sphere.rings import AntipodalScheme

__all__ = [
    "AntipodalError",
    "AntipodalFODFit",
    "AntipodalFODModel",
    "AntipodalScheme",
    "AntipodalWarning",
    "CorrectedScan",
    "JointPrior",
    "OptimalAntipodalSHFit",
    "OptimalAntipodalSHModel",
    "PreprocessedScan",
    "SignalPrior",
    "StepRecord",
    "TableComparison",
    "TissueResponse",
    "antipodal_gradient_table",
    "brain_mask",
    "compare_tables",
    "convert_sh",
    "correct_motion",
    "forward_sht",
    "inverse_sht",
    "preprocess",
    "read_gradients",
    "rotate_sh",
]

# Loaded on first use: importing DIPY takes about as long as fitting a brain.
_HOMES = {
    "AntipodalFODFit": "reconst.fod_model",
    "AntipodalFODModel": "reconst.fod_model",
    "AntipodalScheme": "sphere.rings",
    "CorrectedScan": "pipeline.correct_motion",
    "JointPrior": "estimators.joint.prior",
    "OptimalAntipodalSHFit": "reconst.model",
    "OptimalAntipodalSHModel": "reconst.model",
    "PreprocessedScan": "pipeline.preprocess",
    "SignalPrior": "estimators.auto",
    "StepRecord": "corrections.step",
    "TableComparison": "reconst.protocols",
    "TissueResponse": "scan.response",
    "antipodal_gradient_table": "acquisition.generate",
    "brain_mask": "reconst.masking",
    "compare_tables": "reconst.protocols",
    "convert_sh": "sphere.coefficients",
    "correct_motion": "pipeline.correct_motion",
    "forward_sht": "reconst.transforms",
    "inverse_sht": "reconst.transforms",
    "preprocess": "pipeline.preprocess",
    "read_gradients": "io.gradients",
    "rotate_sh": "sphere.coefficients",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


OldModules(__getattr__).install()
