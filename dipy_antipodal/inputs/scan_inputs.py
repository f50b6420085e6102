"""One scan's inputs, checked before any voxel is read: images, table and shells."""

import re
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.shells import (
    Shell,
)
from dipy_antipodal.acquisition.table import (
    Table,
    change_of_frame,
)
from dipy_antipodal.corrections.sequence import STEPS
from dipy_antipodal.declarations import Json
from dipy_antipodal.inputs.loader import LoadedScan, load_scan
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.requests import request_of_fit
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.image import Image, read_image, read_map
from dipy_antipodal.io.names import gradients_beside
from dipy_antipodal.io.runs import Sources
from dipy_antipodal.io.sidecar import describe_input
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.driver import pools_shells
from dipy_antipodal.reconst.shell_choice import (
    advising_on_strays,
    make_designs,
    shells_left_out,
)
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.response import TissueResponse


@dataclass(frozen=True)
class ScanFiles:
    """One scan's input files, and where its outputs go."""

    # By role: dwi, bval, bvec, grad, mask, sigma. Joined runs add dwi_2, bval_2, ...
    by_role: Sources
    out_dir: Path
    bids_name: str | None = None  # what the outputs' names start with in a derivative

    @property
    def paths(self) -> list[Path]:
        """The input files."""
        return [one for one in self.by_role.values() if isinstance(one, Path)]


@dataclass(frozen=True)
class ScanInputs(LoadedScan):
    """What is to be fitted, and how. It can be sent to another process."""

    options: FitOptions
    files: ScanFiles
    noise_map: Image | None
    designs: list[Design]  # one for each shell that gets outputs
    response: TissueResponse | None  # its rows for these shells, if one was given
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

    @property
    def advice(self) -> list[str]:
        """What could be better about its table, as far as that concerns this fit."""
        from dipy_antipodal.acquisition.review import protocol_advice

        is_joint = pools_shells(self.options.settings)
        has_runs = bool(self.image.runs)
        return protocol_advice(self.table, is_joint=is_joint, has_runs=has_runs)

    def turn_to(self, frame: str) -> np.ndarray:
        """Return the (3, 3) that takes the coefficients' axes to those of a frame."""
        from_voxel = change_of_frame("voxel", frame, self.image.affine)
        return from_voxel @ self.acquisition.to_voxel

    @property
    def left_out(self) -> list[tuple[Shell, str]]:
        """The shells that get no result though none was chosen, with the reasons."""
        options = self.options
        if options.shell_values:
            return []
        return shells_left_out(self.table, options.settings, options.sh_order_max)

    @property
    def volumes_to_read(self) -> list[int]:
        """The volumes that the fit needs. Any step goes by all of them."""
        if self.request.names:
            return self.table.volumes.tolist()
        shells = [design.shell.volumes.tolist() for design in self.designs]
        return sorted(set(self.table.b0_volumes.tolist()).union(*shells))


def open_scan(files: ScanFiles, options: FitOptions) -> ScanInputs:
    """Load a scan and design its fit, or say what is wrong with its files."""
    request = request_of_fit(options)
    frame = options.frame
    if not read_image(files.by_role["dwi"], is_scan=True).has_axes:
        frame = frame if options.sh_frame or options.mrtrix else "bvec"
        if not options.out_report:
            possible = {step.name for step in STEPS if not step.needs_axes}
            request = replace(request, checks=request.checks & possible)
    scan = load_scan(files.by_role, options, request, frame)

    sources = scan.sources
    noise_map = read_map(sources["sigma"], scan.image) if "sigma" in sources else None
    designs = make_designs(
        scan.table, options.settings, options.shell_values, options.sh_order_max
    )
    return ScanInputs(
        **{field.name: getattr(scan, field.name) for field in fields(scan)},
        options=options,
        files=replace(files, by_role=sources),
        noise_map=noise_map,
        designs=designs,
        response=_response_for(scan.table, designs, options),
        records=_records_of(scan, options),
    )


def _response_for(
    table: Table, designs: list[Design], options: FitOptions
) -> TissueResponse | None:
    if not options.deconvolves:
        return None
    from dipy_antipodal.reconst.deconvolution import check_deconvolution

    with advising_on_strays(designs):
        return check_deconvolution(
            table,
            designs,
            options.settings,
            options.given_response,
            options.n_tissues,
            options.correct_bias,
        )


def _records_of(scan: LoadedScan, options: FitOptions) -> Json:
    """Identify the inputs, so that resuming notices any change in them."""
    records = {
        role: describe_input(path, is_image=not re.search("bval|bvec|grad", role))
        for role, path in scan.sources.items()
        if isinstance(path, Path)
    }
    records["dwi"] |= scan.request.stated
    if scan.acquisition.file_frame == "voxel" and options.frame != "bvec":
        # Which tells these results from those that an earlier release mirrored.
        records["bvec"]["Axes"] = "voxel"
    return records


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
