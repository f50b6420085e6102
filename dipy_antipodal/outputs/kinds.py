"""The files that a fit writes. To add one, see docs/development.md."""

from pathlib import Path

import numpy as np

from dipy_antipodal.corrections.sequence import faults_in
from dipy_antipodal.declarations import Json
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.outputs.base import (
    ImageOutput,
    Output,
    Run,
    Writer,
)
from dipy_antipodal.outputs.fibres import (
    FodOutput,
    PeaksOutput,
    warn_if_mirrored,
)
from dipy_antipodal.outputs.pam_files import PamOutput
from dipy_antipodal.outputs.step_files import plan_step_files
from dipy_antipodal.outputs.tensor_maps import (
    TensorOutput,
)
from dipy_antipodal.outputs.written_scans import CorrectedOutput, FittedScan
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.sphere.odf import gfa, rish


class _Signal(ImageOutput):
    quantity = title = "signal"
    meaning = "Spherical harmonic coefficients of the diffusion signal on one shell"
    holds_harmonics = True

    def values(self, fit: SlabFit) -> np.ndarray:
        return self.own(fit).coeffs


class _Odf(ImageOutput):
    holds_harmonics = is_over_b0 = True

    @property
    def quantity(self) -> str:
        return self.settings.odf_type

    @property
    def title(self) -> str:
        return f"{self.quantity} ODF"

    @property
    def meaning(self) -> str:
        name = {"qball": "Q-ball", "csa": "constant solid angle"}[self.quantity]
        return f"Spherical harmonic coefficients of the {name} ODF"

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        warn_if_mirrored(inputs)
        return super().plan(inputs, kind, name)

    def values(self, fit: SlabFit) -> np.ndarray:
        return self.own(fit).odf


class _Gfa(ImageOutput):
    quantity = "gfa"
    meaning = "Generalised fractional anisotropy of the ODF of one shell"
    is_3d = is_over_b0 = True

    @property
    def title(self) -> str:
        return f"GFA of the {self.settings.odf_type} ODF"

    def values(self, fit: SlabFit) -> np.ndarray:
        return gfa(self.own(fit).odf.T, self.settings.sh_basis)[None]


class _Rish(ImageOutput):
    quantity = "rish"
    meaning = "Power of the signal on one shell in each degree: 0, 2, and so on"
    title = "power of the signal in degrees 0, 2, ..."

    @property
    def n_volumes(self) -> int:
        return self.design.order // 2 + 1

    def values(self, fit: SlabFit) -> np.ndarray:
        return rish(self.own(fit).coeffs.T, self.settings.sh_basis).T


class _Mask(ImageOutput):
    quantity = title = "mask"
    meaning = "The voxels that were fitted are 1, and the others are 0"
    per_shell = False
    is_3d = True
    bids_name = "desc-brain_mask"

    def extra_keys(self, run: Run) -> Json:
        return {"Type": "Brain" if run.learnt.state.scan.voxels.is_brain else "ROI"}

    def values(self, fit: SlabFit) -> np.ndarray:
        mask = fit.slab.voxels.mask_image().ravel("F")
        return mask[None, fit.slab.start : fit.slab.stop]


class _Report(Output):
    per_shell = False
    bids_name = "{model}_report"
    memory = 130_000_000

    def open(self, run: Run) -> Writer:
        from dipy_antipodal.outputs.scan_report.page import Report

        inputs = self.inputs
        learnt = run.learnt
        paths = {role: record["Path"] for role, record in inputs.records.items()}
        report = Report(
            inputs.image,
            paths,
            inputs.frame,
            learnt.fitter.methods(),
            learnt.state,
            learnt.calibration,
        )

        def finish() -> None:
            faults = faults_in(learnt.state.records).values()
            others = [text for text in run.warnings() if text not in faults]
            page = report.render(others, inputs.advice)
            run.staging[self.path].write_text(page, "utf-8", "replace")

        return Writer(report.add, finish)


KINDS: dict[str, type[Output]] = {
    "sh": _Signal,
    "odf": _Odf,
    "fod": FodOutput,
    "peaks": PeaksOutput,
    "gfa": _Gfa,
    "pam": PamOutput,
    "rish": _Rish,
    "mask": _Mask,
    "dwi": FittedScan,
    "corrected": CorrectedOutput,
    "tensor": TensorOutput,
    "report": _Report,
}
"""What writes each ``--out_KIND``. The signal comes first, and the steps add theirs."""


def plan_outputs(inputs: ScanInputs) -> list[Output]:
    """List the files that a scan's options ask for."""
    files = [
        file
        for kind, output in KINDS.items()
        if (name := getattr(inputs.options, f"out_{kind}")) is not None
        for file in output.plan(inputs, kind, Path(name))
    ]
    return files + plan_step_files(inputs)
