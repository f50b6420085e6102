"""The files that a fit writes. To add one, see docs/development.md."""

from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.table import (
    change_of_frame,
)
from dipy_antipodal.corrections.motion.poses import framewise_displacements
from dipy_antipodal.corrections.sequence import faults_in
from dipy_antipodal.declarations import Json
from dipy_antipodal.pipeline.fibre_outputs import (
    FodOutput,
    PeaksOutput,
    warn_if_mirrored,
)
from dipy_antipodal.pipeline.inputs import ScanInputs
from dipy_antipodal.pipeline.map_outputs import (
    FieldMapOutput,
    NoiseOutput,
    TensorOutput,
)
from dipy_antipodal.pipeline.output_base import (
    ImageOutput,
    Output,
    Run,
    Writer,
)
from dipy_antipodal.pipeline.pam_outputs import PamOutput
from dipy_antipodal.pipeline.written_scans import CorrectedOutput, FittedScan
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
        return {"Type": "Brain" if run.learnt.steps.scan.voxels.is_brain else "ROI"}

    def values(self, fit: SlabFit) -> np.ndarray:
        mask = fit.slab.voxels.mask_image().ravel("F")
        return mask[None, fit.slab.start : fit.slab.stop]


class _MotionTable(Output):
    """The head's position in each volume, under the names that fMRIPrep gives."""

    per_shell = False
    bids_name = "{model}_desc-motion_timeseries"

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        return [] if inputs.why_not("motion") else super().plan(inputs, kind, name)

    def open(self, run: Run) -> Writer:
        motion = run.learnt.whole.motion
        if motion is None:  # a preset found no brain, and has said so
            run.staging[self.path].write_text("volume\n", "ascii")
            return Writer()
        pose = motion.in_axes(
            change_of_frame("voxel", "world", self.inputs.image.affine)
        )
        names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
        columns = {
            "volume": motion.volumes,
            **dict(zip(names, pose.T, strict=True)),
            "framewise_displacement": np.r_[np.nan, framewise_displacements(pose)],
            "displacement": motion.displacements,
            "head_displacement": motion.head_displacements,
            "eddy_displacement": motion.eddy_displacements,
        }
        lines = ["\t".join(columns)]
        for row in np.column_stack(list(columns.values())).round(6):
            lines.append("\t".join("n/a" if np.isnan(x) else f"{x:zg}" for x in row))
        run.staging[self.path].write_text("\n".join(lines) + "\n", "ascii")
        return Writer()


class _Report(Output):
    per_shell = False
    bids_name = "{model}_report"
    memory = 130_000_000

    def open(self, run: Run) -> Writer:
        from dipy_antipodal.report.page import Report

        inputs = self.inputs
        learnt = run.learnt
        paths = {role: record["Path"] for role, record in inputs.records.items()}
        report = Report(
            inputs.image,
            paths,
            inputs.frame,
            learnt.fitter.methods(),
            learnt.steps,
            learnt.calibration,
        )

        def finish() -> None:
            faults = faults_in(learnt.records).values()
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
    "fieldmap": FieldMapOutput,
    "tensor": TensorOutput,
    "noise": NoiseOutput,
    "motion": _MotionTable,
    "report": _Report,
}
"""What writes each ``--out_KIND``. The signal comes first."""


def plan_outputs(inputs: ScanInputs) -> list[Output]:
    """List the files that a scan's options ask for."""
    return [
        file
        for kind, output in KINDS.items()
        if (name := getattr(inputs.options, f"out_{kind}")) is not None
        for file in output.plan(inputs, kind, Path(name))
    ]
