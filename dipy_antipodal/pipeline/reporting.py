"""Gather what the HTML report shows of a finished fit."""

import numpy as np

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.pipeline.products import Run
from dipy_antipodal.report.page import render_page
from dipy_antipodal.report.summary import summarise_shell


def render_report(run: Run) -> str:
    """Return the report's HTML."""
    plan, fitter = run.plan, run.fitter
    scan, frame = plan.scan, plan.options.frame
    nx, ny, nz = scan.grid
    slices = sorted({nz * quarter // 4 for quarter in (1, 2, 3)})
    fits = {z: fitter.fit(z * nx * ny, (z + 1) * nx * ny) for z in slices}
    voxel_to_frame = (
        from_bvec_frame(frame, scan.affine) @ from_bvec_frame("voxel", scan.affine).T
    )
    shells = [
        summarise_shell(
            design,
            fitter.calibrations[shell],
            fitter.sample,
            {z: fitted[shell] for z, fitted in fits.items()},
            (nx, ny),
        )
        for shell, design in enumerate(plan.designs)
    ]
    facts = {role: record["Path"] for role, record in plan.inputs.items()} | {
        "grid": " x ".join(map(str, scan.grid)),
        "basis": plan.options.settings.sh_basis,
        "frame": frame,
    }
    spacing = np.linalg.norm(scan.affine[:3, :2], axis=0)
    aspect = float(spacing[1] / spacing[0])
    name, warnings = scan.path.name, run.warnings()
    return render_page(name, facts, warnings, shells, voxel_to_frame, aspect)
