"""Fit one shell of each slab, and send the results to that shell's files."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from dipy_antipodal.io.atomic import Staging
from dipy_antipodal.io.image import output_header
from dipy_antipodal.io.reader import working_dtype
from dipy_antipodal.io.sidecar import describe_fit, fingerprint, write_json
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.io.writer import GzipWriter, ImageWriter, PlainWriter
from dipy_antipodal.messages import warn
from dipy_antipodal.reconst.calibrate import Calibration
from dipy_antipodal.reconst.kernel import Fitted, Kernel
from dipy_antipodal.reconst.odf import gfa
from dipy_antipodal.workflows.plan import Plan, ShellPlan
from dipy_antipodal.workflows.source import Slab

if TYPE_CHECKING:
    from dipy_antipodal.io.pam import PamWriter


class ShellProducts:
    """The images, PAM file and sidecars of one shell."""

    def __init__(
        self,
        plan: Plan,
        shell: ShellPlan,
        calibration: Calibration,
        staging: Staging,
        spool: Spool,
        cleanup: ExitStack,
    ) -> None:
        self._plan, self._shell, self._staging = plan, shell, staging
        self.calibration = calibration
        self._has_signal = False
        self.kernel = Kernel(
            shell.design, calibration.settings, working_dtype(plan.scan)
        )
        self._images = {
            kind: self._open_image(kind, spool) for kind in shell.files if kind != "pam"
        }
        self._pam: PamWriter | None = None
        if "pam" in shell.files:
            from dipy_antipodal.io import pam

            path, sh_basis = staging[shell.files["pam"]], calibration.settings.sh_basis
            self._pam = pam.PamWriter(path, plan.scan, shell.design.order, sh_basis)
            cleanup.callback(self._pam.close)

    def _open_image(self, kind: str, spool: Spool) -> ImageWriter:
        scan, path = self._plan.scan, self._shell.files[kind]
        n_volumes = 1 if kind == "gfa" else self._shell.design.n_coefficients
        label = self._plan.label(kind)
        header = output_header(scan, None if kind == "gfa" else n_volumes, label)
        if path.suffix == ".gz":
            return GzipWriter(self._staging[path], header, scan.n_voxels, spool)
        return PlainWriter(self._staging[path], header, scan.n_voxels, n_volumes)

    def fit(self, slab: Slab) -> tuple[Fitted, np.ndarray]:
        """Return a slab's fit and its fault codes."""
        fitted = self.kernel.allocate(slab.data.shape[1])
        sigma = (self.calibration.sigma or None) if slab.sigma is None else slab.sigma
        return fitted, self.kernel.fit(slab.data, slab.mask, sigma, fitted)

    def write(self, slab: Slab) -> np.ndarray:
        """Fit a slab, store all that is asked for, and return its fault codes."""
        fitted, faults = self.fit(slab)
        if not self._has_signal and fitted.coeffs[0].any():
            self._has_signal = True
        self._images["sh"].write(slab.start, fitted.coeffs)
        if len(self._shell.files) > 1:
            settings = self.kernel.settings
            odf = fitted.odf(settings.normalize)
            if "odf" in self._images:
                self._images["odf"].write(slab.start, odf)
            if "gfa" in self._images:
                self._images["gfa"].write(
                    slab.start, gfa(odf.T, settings.sh_basis)[None]
                )
            if self._pam:
                self._pam.write(slab.start, odf)
        return faults

    def finish(self) -> None:
        """Complete the files, once every slab is written."""
        for writer in self._images.values():
            writer.finish()
        if self._pam:
            self._pam.finish()

    def warn_if_empty(self) -> None:
        """Warn if the whole result is zero."""
        if not self._has_signal:
            warn(
                f"Shell {self._shell.design.shell}: every voxel came out as zero. "
                "Check the scan, and any mask or sigma."
            )

    def write_sidecars(self, warnings: list[str]) -> None:
        """Describe the finished files."""
        plan, shell, calibration = self._plan, self._shell, self.calibration
        outputs = {p.name: fingerprint(self._staging[p]) for p in plan.results(shell)}
        provenance = {
            "Settings": plan.options.record(),
            "Inputs": plan.inputs,
            "Outputs": outputs,
            "Warnings": warnings,
        }
        for kind, path in shell.sidecars.items():
            description = describe_fit(
                "signal" if kind == "sh" else plan.options.odf_type,
                shell.design,
                calibration.settings,
                plan.options.frame,
                calibration.sigma,
                calibration.sigma_source,
            )
            write_json(self._staging[path], description | provenance)
