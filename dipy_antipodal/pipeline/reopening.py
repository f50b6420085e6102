"""Open a finished result, to deconvolve its corrected scan with other responses.

No correction is computed again, and neither is a joint prior.
"""

from dataclasses import replace
from pathlib import Path

from dipy_antipodal.corrections.anatomy.findings import Regions
from dipy_antipodal.corrections.anatomy.warping import Deformation
from dipy_antipodal.corrections.axes.anisotropy import map_anisotropy
from dipy_antipodal.corrections.sequence import run_steps
from dipy_antipodal.corrections.state import Request
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.inputs.loader import LoadedScan, load_scan
from dipy_antipodal.io.itk import read_itk_field
from dipy_antipodal.io.sidecar import read_sidecar
from dipy_antipodal.messages import collect, inform
from dipy_antipodal.outputs.base import Learnt
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.pipeline.workspace import Workspace
from dipy_antipodal.reconst.calibration import calibrate
from dipy_antipodal.reconst.driver import Fitter
from dipy_antipodal.reconst.shell_choice import make_designs
from dipy_antipodal.reconst.stored_prior import read_prior
from dipy_antipodal.scan.noise import Sigma
from dipy_antipodal.scan.scan import Scan


def reopen(plan: Plan, work: Workspace) -> Learnt:
    """Return what the files of a plan with an `earlier` one need."""
    assert plan.earlier is not None
    inputs = plan.inputs
    options = inputs.options
    paths = {file.kind: file.path for file in plan.earlier.files}
    settings = options.settings
    if settings.kind == "joint":
        prior = read_prior(plan.records[0])
        spatial = settings.spatial and getattr(prior, "spatial", False)
        settings = replace(settings, smooth=prior, spatial=spatial)
    stored = [read_sidecar(path)["Model"]["Parameters"] for path in plan.records]
    sigmas = [Sigma(one["SigmaSource"], one["Sigma"]) for one in stored]

    with collect():  # the first fit has said it all
        loaded = _load_corrected(plan, paths)
        shells = options.shell_values
        designs = make_designs(loaded.table, settings, shells, options.sh_order_max)
        voxels = work.read(loaded, loaded.table.volumes.tolist(), inputs.noise_map)
        scan = Scan(voxels, loaded.table, designs, work.map)
        state = run_steps(work.start(scan, loaded))
        fitter = Fitter(state.scan, settings, sigmas)
    if "report" in paths:
        state = state.having(map_anisotropy(state.scan))
    if "regions_warp" in paths and paths["regions_warp"].exists():
        warp = Deformation(*read_itk_field(paths["regions_warp"]))
        state = state.having(Regions(options.atlas, warp))

    inform("Deconvolving it with the study's responses.")
    calibration = calibrate(
        fitter, inputs.response, options.n_tissues, options.correct_bias
    )
    return Learnt(scan, state, fitter, calibration)


def _load_corrected(plan: Plan, paths: dict[str, Path]) -> LoadedScan:
    inputs = plan.inputs
    sources = {"dwi": paths["corrected"], "grad": paths["corrected_b"]}
    request = Request()
    if inputs.frame == "bvec":  # which only that file holds
        sources = {
            "dwi": paths["corrected"],
            "bval": paths["corrected_bval"],
            "bvec": paths["corrected_bvec"],
        }
        request = Request(checks=frozenset({"values", "convention"}))
    if mask := paths.get("mask", inputs.sources.get("mask")):
        sources["mask"] = mask
    options = CorrectionOptions(
        b0_threshold=inputs.options.b0_threshold,
        shell_tolerance=inputs.options.shell_tolerance,
        bvalue_scaling="no",
    )
    return load_scan(sources, options, request, inputs.frame)
