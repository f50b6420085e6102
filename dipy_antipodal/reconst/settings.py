"""The choices that shape a fit, checked once for the model and the command."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError, check_choice, warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.layout import Layout
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.odf import ODF_TYPES
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.sphere.harmonics import REAL_BASES

Smoothing = float | str | SignalPrior | JointPrior


def is_level(value: object) -> bool:
    """Tell whether `value` is a finite number from 0."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and 0 <= value < np.inf  # type: ignore[operator]


@dataclass(frozen=True)
class Settings:
    """See `OptimalAntipodalSHModel` for the fields."""

    sh_basis: str
    smooth: Smoothing
    normalize: bool
    odf_type: str
    spatial: bool = False

    def __post_init__(self) -> None:
        check_choice("sh_basis", self.sh_basis, REAL_BASES)
        check_choice("odf_type", self.odf_type, ODF_TYPES)
        smooth = self.smooth
        if not (is_level(smooth) or self.learns or self.prior):
            raise AntipodalError(
                "smooth must be a number from 0, 'auto', 'joint' or a prior; got "
                f"{smooth!r}."
            )
        if self.spatial and not self.is_joint:
            raise AntipodalError(
                "spatial is part of the joint estimator. Add --smooth joint, or "
                "smooth='joint' in Python."
            )
        if self.spatial and isinstance(smooth, JointPrior) and not smooth.spatial:
            raise AntipodalError(
                "This prior was learnt without neighbouring voxels, so it cannot serve "
                "spatial. Learn it again with spatial."
            )

    @property
    def learns(self) -> bool:
        """Whether the prior is yet to be learnt."""
        return isinstance(self.smooth, str) and self.smooth in ("auto", "joint")

    @property
    def prior(self) -> SignalPrior | JointPrior | None:
        """The prior, if there is one yet."""
        smooth = self.smooth
        return smooth if isinstance(smooth, SignalPrior | JointPrior) else None

    @property
    def is_joint(self) -> bool:
        """Whether all shells are fitted together."""
        return isinstance(self.smooth, JointPrior) or self.smooth == "joint"

    def design(self, table: Table, shell: Shell, order: int | None) -> Design:
        """Return a shell's design, or refuse if these settings cannot serve it."""
        kind = "joint" if self.is_joint else "smoothed" if self.smooth else "exact"
        design = Design(table, shell, order, kind)
        self._check(design)
        return design

    def _check(self, design: Design) -> None:
        needs_b0 = self.normalize or self.odf_type == "csa"
        if needs_b0 and not len(design.b0_volumes):
            option = "normalize" if self.normalize else "odf_type csa"
            raise AntipodalError(f"{option} needs a b0 volume, and the table has none.")
        prior = self.smooth
        if isinstance(prior, JointPrior):
            Layout.of(design.table, 0, prior.shells)  # refuses shells that it lacks
        if isinstance(prior, SignalPrior) and self.odf_type == "csa" and not prior.csa:
            raise AntipodalError(
                "This prior has no part for the CSA ODF. Learn it with odf_type csa."
            )
        if isinstance(prior, SignalPrior) and not design.shell.covers(prior.b):
            warn(
                f"The prior was learnt at b = {prior.b:g}, but is applied to the shell "
                f"at {design.shell}."
            )
