"""Gather what the HTML report shows, while a scan is being fitted."""

import numpy as np

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.pipeline.checking import fit_findings
from dipy_antipodal.pipeline.products import Run, SlabFit
from dipy_antipodal.reconst.voxels import Voxels
from dipy_antipodal.report.page import Report, render_page
from dipy_antipodal.report.planes import (
    Geometry,
    Plane,
    anisotropic_planes,
    anisotropic_window,
)
from dipy_antipodal.report.slice_figures import WorstSlice
from dipy_antipodal.report.summary import ShellSummary


class Reporter:
    """Takes in every slab of a fit, and then renders the page."""

    def __init__(self, run: Run) -> None:
        assert run.inspection is not None
        self._run, self._inspection = run, run.inspection
        image, field = run.plan.scan, run.inspection.anisotropy
        affine = image.affine if image.is_oriented else None
        self._geometry = Geometry(image.grid, run.inspection.scan.spacing, affine)
        views = [
            (plane, anisotropic_window(plane, image.grid, field))
            for plane in anisotropic_planes(self._geometry, field)
        ]
        self._shells = [
            ShellSummary(*shell, views)
            for shell in zip(run.plan.designs, run.fitter.calibrations, strict=True)
        ]

    def add(self, start: int, fits: list[SlabFit]) -> None:
        """Take in every shell's fit of the voxels from `start`."""
        stop = start + fits[0].fitted.coeffs.shape[1]
        block = self._run.fitter.voxels.read(start, stop)
        tissue = self._inspection.scan.is_tissue(block)
        for shell, fit in zip(self._shells, fits, strict=True):
            shell.add(start, block.data, tissue, fit.fitted, fit.odf)

    def render(self) -> str:
        """Return the report's HTML."""
        plan = self._run.plan
        image, options = plan.scan, plan.options
        to_frame, to_voxel, to_world = (
            from_bvec_frame(frame, image.affine)
            for frame in (options.frame, "voxel", "world")
        )
        facts = {role: record["Path"] for role, record in plan.inputs.items()} | {
            "grid": " x ".join(map(str, image.grid)),
            "basis": options.settings.sh_basis,
            "frame": options.frame,
        }
        findings = fit_findings(plan, self._inspection)
        report = Report(
            name=image.path.name,
            facts=facts,
            warnings=[text for text in self._run.warnings() if text not in findings],
            inspection=self._inspection,
            repaired=options.repair,
            worst=self._worst_slice(),
            shells=self._shells,
            voxel_to_frame=to_frame @ to_voxel.T,
            frame_to_world=to_world @ to_frame.T if image.is_oriented else None,
        )
        return render_page(report)

    def _worst_slice(self) -> WorstSlice | None:
        inspection = self._inspection
        if (worst := inspection.slices.worst()) is None:
            return None
        plane = self._geometry.plane(inspection.slices.axis, worst.slice)
        predicting = inspection.predicting(worst.slice, worst.volume)
        return WorstSlice(
            worst,
            plane,
            self._read(inspection.scan.voxels, plane, worst.volume),
            self._read(predicting, plane, worst.volume) if predicting else None,
        )

    def _read(self, voxels: Voxels, plane: Plane, volume: int) -> np.ndarray:
        """Read one volume in a plane, a run at a time."""
        image, length = np.zeros(plane.voxels.shape), self._inspection.scan.run_length
        end = int(plane.voxels.max()) + 1
        for start in range(int(plane.voxels.min()), end, length):
            stop = min(start + length, end)
            here, at = plane.within(start, stop)
            if len(at):
                image[here] = voxels.read(start, stop).data[volume, at]
        return np.nan_to_num(image, posinf=0, neginf=0)
