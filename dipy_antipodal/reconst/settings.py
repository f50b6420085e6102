"""The choices that shape a fit, checked once for the model and the command."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from dipy_antipodal.messages import AntipodalError, check_choice, warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.odf import ODF_TYPES
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.sphere.harmonics import REAL_BASES

Smoothing = float | str | SignalPrior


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

    def __post_init__(self) -> None:
        check_choice("sh_basis", self.sh_basis, REAL_BASES)
        check_choice("odf_type", self.odf_type, ODF_TYPES)
        smooth = self.smooth
        if not (is_level(smooth) or self.learns or isinstance(smooth, SignalPrior)):
            raise AntipodalError(
                f"smooth must be a number from 0, 'auto' or a prior; got {smooth!r}."
            )

    @property
    def learns(self) -> bool:
        """Whether the prior is yet to be learnt."""
        return isinstance(self.smooth, str) and self.smooth == "auto"

    def check(self, design: Design) -> None:
        """Refuse settings that `design` cannot serve."""
        needs_b0 = self.normalize or self.odf_type == "csa"
        if needs_b0 and not len(design.b0_volumes):
            option = "normalize" if self.normalize else "odf_type csa"
            raise AntipodalError(f"{option} needs a b0 volume, and the table has none.")
        prior = self.smooth
        if isinstance(prior, SignalPrior) and self.odf_type == "csa" and not prior.csa:
            raise AntipodalError(
                "This prior has no part for the CSA ODF. Learn it with odf_type csa."
            )
        if isinstance(prior, SignalPrior) and not design.shell.covers(prior.b):
            warn(
                f"The prior was learnt at b = {prior.b:g}, but is applied to the shell "
                f"at {design.shell}."
            )
