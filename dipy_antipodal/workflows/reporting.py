"""Gather what the HTML report shows of a finished fit."""

import numpy as np

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.reconst.sampling import Sample
from dipy_antipodal.report.page import render_page
from dipy_antipodal.report.summary import summarise_shell
from dipy_antipodal.workflows.plan import Plan
from dipy_antipodal.workflows.products import ShellProducts
from dipy_antipodal.workflows.source import Source


def render_report(
    plan: Plan,
    source: Source,
    sample: Sample,
    products: list[ShellProducts],
    warnings: list[str],
) -> str:
    """Return the report's HTML."""
    scan, frame = plan.scan, plan.options.frame
    nx, ny, nz = scan.grid
    slices = sorted({nz * quarter // 4 for quarter in (1, 2, 3)})
    slabs = {z: source.read(z * nx * ny, (z + 1) * nx * ny) for z in slices}
    voxel_to_frame = (
        from_bvec_frame(frame, scan.affine) @ from_bvec_frame("voxel", scan.affine).T
    )
    shells = [
        summarise_shell(
            shell.kernel,
            shell.calibration,
            sample,
            {z: shell.fit(slab)[0] for z, slab in slabs.items()},
            (nx, ny),
        )
        for shell in products
    ]
    facts = {role: record["Path"] for role, record in plan.inputs.items()} | {
        "grid": " x ".join(map(str, scan.grid)),
        "basis": plan.options.settings.sh_basis,
        "frame": frame,
    }
    spacing = np.linalg.norm(scan.affine[:3, :2], axis=0)
    aspect = float(spacing[1] / spacing[0])
    return render_page(scan.path.name, facts, warnings, shells, voxel_to_frame, aspect)
