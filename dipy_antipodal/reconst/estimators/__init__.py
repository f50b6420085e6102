"""The estimators, which take samples to coefficients, and how they are learnt."""

# Models that version 0.1.0 pickled look for these two here.
from dipy_antipodal.reconst.estimators.single_shell import (
    LinearEstimator,
    PriorEstimator,
)

__all__ = ["LinearEstimator", "PriorEstimator"]
