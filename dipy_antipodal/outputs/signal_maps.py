"""The signal's coefficients, the maps that follow from them, and their mask."""

from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.table import is_flipped
from dipy_antipodal.declarations import Json
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.messages import warn_once
from dipy_antipodal.outputs.base import ImageOutput, Output, Run
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.sphere.odf import gfa, rish


class SignalOutput(ImageOutput):
    """The coefficients of one shell's signal."""

    quantity = title = "signal"
    meaning = "Spherical harmonic coefficients of the diffusion signal on one shell"
    holds_harmonics = True

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return a slab's values."""
        return self.own(fit).coeffs


class OdfOutput(ImageOutput):
    """Those of its diffusion ODF."""

    holds_harmonics = is_over_b0 = True

    @property
    def quantity(self) -> str:
        """The kind of ODF."""
        return self.settings.odf_type

    @property
    def title(self) -> str:
        """What the header says."""
        return f"{self.quantity} ODF"

    @property
    def meaning(self) -> str:
        """What it is, in words."""
        name = {"qball": "Q-ball", "csa": "constant solid angle"}[self.quantity]
        return f"Spherical harmonic coefficients of the {name} ODF"

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List a file for each shell, and warn if a tracker would misread it."""
        warn_if_mirrored(inputs)
        return super().plan(inputs, kind, name)

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return a slab's values."""
        return self.own(fit).odf


class GfaOutput(ImageOutput):
    """That ODF's generalised fractional anisotropy."""

    quantity = "gfa"
    meaning = "Generalised fractional anisotropy of the ODF of one shell"
    is_3d = is_over_b0 = True

    @property
    def title(self) -> str:
        """What the header says."""
        return f"GFA of the {self.settings.odf_type} ODF"

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return a slab's values."""
        return gfa(self.own(fit).odf.T, self.settings.sh_basis)[None]


class RishOutput(ImageOutput):
    """The signal's power in each degree."""

    quantity = "rish"
    meaning = "Power of the signal on one shell in each degree: 0, 2, and so on"
    title = "power of the signal in degrees 0, 2, ..."

    @property
    def n_volumes(self) -> int:
        """One for each even degree."""
        return self.design.order // 2 + 1

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return a slab's values."""
        return rish(self.own(fit).coeffs.T, self.settings.sh_basis).T


class MaskOutput(ImageOutput):
    """The voxels that were fitted."""

    quantity = title = "mask"
    meaning = "The voxels that were fitted are 1, and the others are 0"
    per_shell = False
    is_3d = True
    bids_name = "desc-brain_mask"

    def extra_keys(self, run: Run) -> Json:
        """Return what BIDS asks of a mask."""
        return {"Type": "Brain" if run.learnt.state.scan.voxels.is_brain else "ROI"}

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return a slab's values."""
        mask = fit.slab.voxels.mask_image().ravel("F")
        return mask[None, fit.slab.start : fit.slab.stop]


def warn_if_mirrored(inputs: ScanInputs) -> None:
    """Warn that directions in the bvec frame will mislead a tracker, if they will."""
    if inputs.frame == "bvec" and is_flipped(inputs.image.affine):
        warn_once(
            "The ODF is in the bvec frame, where x is mirrored against this image's "
            "axes, so tracks on it would go astray. To track, use --sh_frame voxel for "
            "DIPY, or --mrtrix for MRtrix3."
        )
