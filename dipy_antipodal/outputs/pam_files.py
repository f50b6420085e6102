"""ODFs with their peaks, in the PAM5 files that ``dipy_track`` reads."""

from functools import cached_property
from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.table import is_flipped
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.messages import warn
from dipy_antipodal.outputs.base import Output, Run, Writer, finite_values
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.scan.response import FOD_ORDER
from dipy_antipodal.sphere.coefficients import convert_sh, rotate_sh
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS, n_coefficients
from dipy_antipodal.sphere.odf import PeakFinder, gfa


class PamOutput(Output):
    """The diffusion ODF of one shell, in the basis and the frame that were chosen."""

    memory = 130_000_000

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List a file for each shell, and warn if DIPY will misread it."""
        frame = inputs.frame
        sh_basis = inputs.options.settings.sh_basis
        mirrored = frame == "bvec" and is_flipped(inputs.image.affine)
        if mirrored or frame == "world" or sh_basis != DEFAULT_BASIS:
            warn(
                f"dipy_track reads a PAM file as {DEFAULT_BASIS} in the image's axes. "
                f"This one is {sh_basis} in the {frame} frame; to track on FSL bvecs, "
                "use the default basis and --sh_frame voxel."
            )
        return super().plan(inputs, kind, name)

    @property
    def harmonics(self) -> tuple[int, str]:
        """The order and the basis of what it holds."""
        return self.design.order, self.settings.sh_basis

    def odf(self, fit: SlabFit) -> np.ndarray:
        """Return the coefficients (K, voxels) in a slab."""
        return self.own(fit).odf

    def open(self, run: Run) -> Writer:
        """Start writing the ODFs and their peaks."""
        from dipy.data import default_sphere

        from dipy_antipodal.io.pam import PamWriter

        order, sh_basis = self.harmonics
        vertices = default_sphere.vertices
        finder = PeakFinder(vertices, default_sphere.edges, order, sh_basis)
        path = run.staging[self.path]
        file = PamWriter(path, self.inputs.image, vertices, finder.basis, run.spool)

        def write(fit: SlabFit) -> None:
            odf = self.odf(fit)
            # Zero where its squares overflow, which the peaks and the GFA need.
            with np.errstate(all="ignore"):
                odf = np.where(finite_values(np.square(odf), self.path).any(0), odf, 0)
            peaks = finder(odf)
            arrays = {
                "shm_coeff": odf.T,
                "gfa": gfa(odf.T, sh_basis),
                "peak_dirs": finder.directions(peaks),
                "peak_values": peaks.values,
                "peak_indices": peaks.vertices,
                "qa": peaks.heights,
            }
            file.write(fit.slab.start, arrays)

        return Writer(write, file.finish, file.close)


class FodPamOutput(PamOutput):
    """The fibre ODF, always in the basis and the axes that DIPY tracks in."""

    n_volumes = n_coefficients(FOD_ORDER)
    harmonics = (FOD_ORDER, DEFAULT_BASIS)
    uses_responses = True

    @cached_property
    def _to_dipy(self) -> np.ndarray:
        turn = self.inputs.turn_to("voxel")
        own = convert_sh(np.eye(self.n_volumes), self.settings.sh_basis, DEFAULT_BASIS)
        return rotate_sh(own, turn, DEFAULT_BASIS).T.astype(np.float32)

    def odf(self, fit: SlabFit) -> np.ndarray:
        """Return white matter's coefficients (K, voxels) in a slab."""
        assert fit.tissues is not None
        return self._to_dipy @ finite_values(fit.tissues.odf, self.path)
