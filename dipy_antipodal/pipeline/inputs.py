"""One scan's inputs, checked before any voxel is read: images, table and shells."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dipy_antipodal.acquisition.review import protocol_advice
from dipy_antipodal.acquisition.shells import (
    Shell,
    find_shells,
)
from dipy_antipodal.acquisition.table import (
    Table,
    change_of_frame,
    is_flipped,
)
from dipy_antipodal.corrections.motion.estimation import why_motion_cannot_be_found
from dipy_antipodal.corrections.sequence import steps_for
from dipy_antipodal.corrections.step import Request, Step
from dipy_antipodal.declarations import Json
from dipy_antipodal.io import metadata
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.conventions import preprocessor_of
from dipy_antipodal.io.image import SIGNATURE, Image, read_map
from dipy_antipodal.io.names import gradients_beside
from dipy_antipodal.io.numbers import naming
from dipy_antipodal.io.sidecar import describe_input
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.pipeline.field_inputs import (
    open_field_source,
    warn_of_opposed_volumes,
    with_field_files,
)
from dipy_antipodal.pipeline.options import FitOptions
from dipy_antipodal.pipeline.requests import request_of
from dipy_antipodal.pipeline.runs import read_runs, warn_of_different_scales
from dipy_antipodal.pipeline.scan_table import table_in_frame
from dipy_antipodal.reconst.deconvolution import check_deconvolution
from dipy_antipodal.reconst.driver import pools_shells
from dipy_antipodal.reconst.shell_choice import (
    advising_on_strays,
    make_designs,
    shells_left_out,
)
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.response import TissueResponse
from dipy_antipodal.scan.scan import AS_GIVEN, Acquisition


@dataclass(frozen=True)
class ScanFiles:
    """One scan's input files, and where its outputs go."""

    # By role: dwi, bval, bvec, grad, mask, sigma. Joined runs add dwi_2, bval_2, ...
    by_role: dict[str, Path]
    out_dir: Path
    bids_name: str | None = None  # what the outputs' names start with in a derivative


@dataclass(frozen=True)
class ScanInputs:
    """What is to be fitted, and how. It can be sent to another process."""

    options: FitOptions
    files: ScanFiles
    image: Image
    mask: Image | None
    noise_map: Image | None
    table: Table
    frame: str  # that of the table, and so of the coefficients
    designs: list[Design]  # one for each shell that gets outputs
    response: TissueResponse | None  # its rows for these shells, if one was given
    request: Request
    acquisition: Acquisition
    records: Json  # of the input files by role, as the sidecar has them

    @property
    def path(self) -> Path:
        """The image, or its first run."""
        return self.image.path

    @cached_property
    def metadata(self) -> Json:
        """The keys on which the JSON files of all its runs agree."""
        try:
            first, *others = (
                metadata_of(r.path) for r in self.image.runs or [self.image]
            )
        except AntipodalError:  # whatever needs them has said so
            return {}
        return {k: v for k, v in first.items() if all(o.get(k) == v for o in others)}

    @cached_property
    def preprocessed_by(self) -> str | None:
        """The program that has corrected the scan already, if any is known to have."""
        if self.metadata.get("Quantity") == "corrected":
            return SIGNATURE
        return preprocessor_of(self.path)

    @property
    def advice(self) -> list[str]:
        """What could be better about its table, as far as that concerns this fit."""
        return protocol_advice(self.table, is_joint=pools_shells(self.options.settings))

    def turn_to(self, frame: str) -> np.ndarray:
        """Return the (3, 3) that takes the coefficients' axes to those of a frame."""
        from_voxel = change_of_frame("voxel", frame, self.image.affine)
        return from_voxel @ self.acquisition.to_voxel

    def why_not(self, step_name: str) -> str | None:
        """Say why the header or the table rules one of its `steps` out."""
        step = next(step for step in self.steps if step.name == step_name)
        return step.why_not(self.image.grid, find_shells(self.table))

    @property
    def steps(self) -> list[Step]:
        """The steps that the scan is taken through."""
        return steps_for(self.request, self.image.grid, find_shells(self.table))

    @property
    def checks_slices(self) -> bool:
        """Whether those include the checks of gain and slices."""
        return _checks_slices(self.steps)

    @property
    def left_out(self) -> list[tuple[Shell, str]]:
        """The shells that get no result though none was chosen, with the reasons."""
        options = self.options
        if options.shell_values:
            return []
        return shells_left_out(self.table, options.settings, options.sh_order_max)

    @property
    def shows_other_shells(self) -> bool:
        """Whether an output covers shells that the fit and its steps leave aside."""
        if self.request.sees_all_shells:
            return False
        options = self.options
        if not (options.out_corrected or options.out_motion or options.out_tensor):
            return False
        return len(find_shells(self.table)) > len(self.designs)

    @property
    def volumes_to_read(self) -> list[int]:
        """The volumes that the fit needs."""
        if self.request.sees_all_shells or self.shows_other_shells:
            return self.table.volumes.tolist()
        shells = [design.shell.volumes.tolist() for design in self.designs]
        return sorted(set(self.table.b0_volumes.tolist()).union(*shells))


def open_scan(files: ScanFiles, options: FitOptions) -> ScanInputs:
    """Read a scan's headers and its table, or say what is wrong with them."""
    inputs = with_field_files(files.by_role, options.b0_threshold)
    files = replace(files, by_role=inputs)
    image = read_runs(inputs)
    has_axes = np.linalg.matrix_rank(image.affine[:3, :3]) == 3
    is_chosen = options.sh_frame or options.mrtrix
    wanted = options.frame if has_axes or is_chosen else "bvec"
    table, frame, own_frame = table_in_frame(inputs, image, options, wanted)
    mask = read_map(inputs["mask"], image) if "mask" in inputs else None
    noise_map = read_map(inputs["sigma"], image) if "sigma" in inputs else None
    designs = make_designs(
        table, options.settings, options.shell_values, options.sh_order_max
    )
    response = None
    if options.deconvolves:
        with advising_on_strays(designs):
            response = check_deconvolution(
                table,
                designs,
                options.settings,
                options.given_response,
                options.n_tissues,
                options.correct_bias,
            )
    warn_of_different_scales(image, table, options.correct_gain)
    request = replace(request_of(options), keeps_vectors=frame == "bvec")
    if not (has_axes or options.out_report):
        request = _without_steps_that_need_axes(request)
    convention = None
    if is_flipped(image.affine) and _is_open(own_frame, options.frame, request):
        convention = own_frame
        request = replace(request, checks=request.checks | {"convention"})
    if options.corrects_distortion:
        source = open_field_source(
            inputs, image, options.encoding, options.b0_threshold
        )
        request = replace(request, field_source=source)
    else:
        warn_of_opposed_volumes(image)
    shells = find_shells(table)
    with naming(image.path):
        steps = steps_for(request, image.grid, shells)
    acquisition = describe_acquisition(
        image.path, image.header, options.stated_axis, steps
    )._replace(convention=convention)
    if has_axes or _checks_slices(steps):
        acquisition = _with_geometry(acquisition, image, frame, own_frame)
    _refuse_runs_apart(image, request, shells)
    records = {
        role: describe_input(path, is_image=not re.search("bval|bvec|grad", role))
        for role, path in inputs.items()
    }
    if source := request.field_source:  # which its metadata decide
        times = [*dict.fromkeys(source.readouts.tolist()), source.reverse_readout]
        records["dwi"]["PhaseEncoding"] = [source.axis, *times]
    if own_frame == "voxel" and options.frame != "bvec":
        # Which tells these results from those that an earlier release mirrored.
        records["bvec"]["Axes"] = own_frame
    return ScanInputs(
        options,
        files,
        image,
        mask,
        noise_map,
        table,
        frame,
        designs,
        response,
        request,
        acquisition,
        records,
    )


def _without_steps_that_need_axes(request: Request) -> Request:
    """Keep only the check for lost data, which makes do with a singular affine."""
    return replace(request, checks=request.checks & {"values"})


def _is_open(own_frame: str, frame: str, request: Request) -> bool:
    """Tell whether the convention of a right-handed image's table is to be found."""
    if frame != "bvec":
        return own_frame != "world"
    # The vectors stay as they are, but a step may have to know how they lie.
    return own_frame == "bvec" and bool(request.corrections or request.checks)


def _checks_slices(steps: list[Step]) -> bool:
    return any(step.name == "slices" for step in steps)


def _refuse_runs_apart(image: Image, request: Request, shells: list[Shell]) -> None:
    """Refuse runs on different grids, unless correcting the motion will join them."""
    moved = [run for run in image.runs if run.placement]
    can_align = not why_motion_cannot_be_found(image.grid, shells)
    source = request.field_source
    if source is not None and source.is_opposed.any() and len(image.runs) == 2:
        return  # finding their field aligns them
    if moved and not ("motion" in request.corrections and can_align):
        raise AntipodalError(
            f"Runs on different grids are joined only by --correct_motion: "
            f"{moved[0].path} has {moved[0].voxel_grid},\nbut {image.path} has "
            f"{image.voxel_grid}. Add that option, or leave --join_runs out."
        )


def describe_acquisition(
    path: Path | None, header: Any, phase_axis: str | None, steps: list[Step]
) -> Acquisition:
    """Gather what a scan's header and metadata say. A given `phase_axis` wins.

    What none of the `steps` uses is not read, so a fault in it does not matter.
    """
    names = {step.name for step in steps}
    found = Acquisition()
    if "values" in names:
        found = found._replace(slice_axis=metadata.slice_axis(path, header))
    if phase_axis is not None:
        axis = metadata.AXES.index(phase_axis)
        return found._replace(phase_axis=axis, phase_axis_source=AS_GIVEN)
    if "motion" in names:
        stated, source = metadata.phase_axis(path, header)
        return found._replace(phase_axis=stated, phase_axis_source=source)
    return found


def _with_geometry(
    found: Acquisition, image: Image, frame: str, own_frame: str
) -> Acquisition:
    lengths = [run.n_volumes for run in image.runs[:-1]]
    return found._replace(
        to_voxel=change_of_frame(frame, "voxel", image.affine),
        to_file=change_of_frame(frame, own_frame, image.affine),
        to_world=change_of_frame("voxel", "world", image.affine),
        run_starts=np.cumsum(lengths, dtype=int).tolist(),
        placements=image.placements,
    )


def input_files(image: Path, named: dict[str, Path]) -> dict[str, Path]:
    """Gather a scan's files by role. A table that is not `named` lies beside it."""
    if not image.exists():
        raise AntipodalError(f"{image}: no such file.")
    if image.is_dir():
        raise AntipodalError(f"{image} is a folder. If it is BIDS, add --bids.")
    files = {"dwi": image}
    if not named.keys() & {"bval", "grad"}:
        files["bval"], files["bvec"] = gradients_beside(image)
    return files | named
