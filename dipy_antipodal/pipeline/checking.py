"""Check a scan's data for a fit or for the checker, and record what was found."""

from typing import TYPE_CHECKING

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.sidecar import Json, read_json
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.quality.inspection import Inspection
from dipy_antipodal.quality.repair import RepairedVoxels
from dipy_antipodal.quality.scan import Mapper, Scan
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.fitter import Fitter
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.voxels import Voxels

if TYPE_CHECKING:
    from dipy_antipodal.pipeline.plan import Plan

_SLICE_DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")


def slice_axis(image: Image) -> int:
    """Return the slice axis that the scan's JSON or header names, or else the third."""
    path = with_extension((image.runs or [image])[0].path, ".json")
    try:
        stated = (
            read_json(path).get("SliceEncodingDirection") if path.exists() else None
        )
        if stated in _SLICE_DIRECTIONS:
            return _SLICE_DIRECTIONS.index(stated) % 3
        if stated is not None:
            raise AntipodalError(f"{path} has the SliceEncodingDirection {stated!r}.")
    except AntipodalError as error:
        warn(f"{error} The header's slice axis is used, or else the third.")
    in_header = image.header.get_dim_info()[2]
    return 2 if in_header is None else int(in_header)


def inspect_scan(
    image: Image, scan: Scan, table_frame: str, stored: SignalPrior | None = None
) -> Inspection:
    """Check the slices of `scan`, whose table is in `table_frame`."""
    to_voxel = (
        from_bvec_frame("voxel", image.affine)
        @ from_bvec_frame(table_frame, image.affine).T
    )
    return Inspection(scan, slice_axis(image), to_voxel, stored)


def inspect_for_fit(
    plan: "Plan", voxels: Voxels, volumes: list[int], mapper: Mapper
) -> Inspection | None:
    """Run the checks that a fit's options need, if any, and log what they find.

    `volumes` are those that the fit reads.
    """
    options = plan.options
    if not options.inspects:
        return None
    # Back to the file's own axes, since that is what a user would have to mend.
    frame, affine = "world" if "grad" in plan.inputs else "bvec", plan.scan.affine
    table = plan.designs[0].table.turned(
        from_bvec_frame(frame, affine) @ from_bvec_frame(options.frame, affine).T
    )
    shells = [shell for shell in find_shells(table) if shell.volumes[0] in volumes]
    smooth = options.settings.smooth
    stored = smooth if isinstance(smooth, SignalPrior) else None
    scan = Scan.of(voxels, table, shells, mapper)
    inspection = inspect_scan(plan.scan, scan, frame, stored)
    if options.repair:
        _announce_repair(inspection)
    for finding in fit_findings(plan, inspection):
        warn(finding)
    return inspection


def make_fitter(plan: "Plan", source: Voxels, inspection: Inspection | None) -> Fitter:
    """Return the fitter of the scan, which reads it repaired if that was asked for."""
    options = plan.options
    voxels = inspection.repaired if inspection and options.repair else source
    fitter = Fitter(plan.designs, options.settings, options.noise, voxels)
    prior = fitter.calibrations[0].settings.prior
    if isinstance(voxels, RepairedVoxels) and isinstance(prior, JointPrior):
        voxels.predict_jointly(plan.designs[0].table, prior)
    return fitter


def _announce_repair(inspection: Inspection) -> None:
    slices = inspection.slices
    if slices.repairable.any():
        inform(f"Repaired {inspection.describe_repairable()}.")
    elif not slices.n_checked:
        warn("No slice has enough tissue to be checked, so --repair does nothing.")
    elif not slices.flagged.any():
        inform(f"None of {slices.n_checked} slices needs repair.")


def fit_findings(plan: "Plan", inspection: Inspection) -> list[str]:
    """Say what is still wrong after any repair. Only a report checks the axes."""
    axes = inspection.axes_findings() if plan.options.out_report else []
    return axes + inspection.slice_findings(repaired=plan.options.repair)


def describe_quality(plan: "Plan", inspection: Inspection) -> Json:
    """Return the sidecar's ``Quality``. docs/quality.md describes every key."""
    slices, axes = inspection.slices, None
    if plan.options.out_report:
        found = inspection.axes
        axes = {
            "Verdict": found.verdict,
            "Change": found.change and str(found.change),
            "Margin": round(found.margin, 3),
            "Suspect": found.is_suspect,
        }
    repaired = slices.repairable & plan.options.repair
    return {
        "Axes": axes,
        "SliceAxis": slices.axis,
        "CheckedSlices": slices.n_checked,
        "Outliers": [
            {
                "Volume": outlier.volume,
                "Slice": outlier.slice,
                "Score": round(outlier.score, 1),
                "Change": round(outlier.change, 3),
                "Repaired": bool(repaired[outlier.slice, outlier.volume]),
            }
            for outlier in slices.outliers()
        ],
        "BadVolumes": slices.bad_volumes,
        "LostSlices": slices.lost_slices,
        "Findings": fit_findings(plan, inspection),
    }
