"""One scan's inputs, checked before any voxel is read: images, table and shells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dipy_antipodal.acquisition.lengths import (
    ZERO_LENGTH,
    is_nominal,
    read_lengths,
)
from dipy_antipodal.acquisition.shells import (
    Shell,
    find_shells,
)
from dipy_antipodal.acquisition.table import (
    Table,
    change_of_frame,
    is_flipped,
)
from dipy_antipodal.corrections.sequence import steps_for
from dipy_antipodal.corrections.step import Request, Step
from dipy_antipodal.declarations import Json
from dipy_antipodal.io import metadata
from dipy_antipodal.io.gradients import Values, read_values
from dipy_antipodal.io.image import Image, join_images, read_map, read_scan
from dipy_antipodal.io.names import gradients_beside
from dipy_antipodal.io.numbers import naming
from dipy_antipodal.io.sidecar import describe_input
from dipy_antipodal.io.streams import mean_intensity
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.pipeline.options import FitOptions
from dipy_antipodal.pipeline.requests import request_of
from dipy_antipodal.pipeline.table_options import TableOptions
from dipy_antipodal.reconst.deconvolution import check_deconvolution
from dipy_antipodal.reconst.shell_choice import (
    advising_on_strays,
    make_designs,
    shells_left_out,
)
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.response import TissueResponse
from dipy_antipodal.scan.scan import Acquisition

_MOST_EXTRA_VOLUMES = 10  # scanners append a few derived images, such as ADC and FA

_SAME_SCALE = 0.1  # drift and head motion change the mean signal by less than this
_VOLUMES_COMPARED = 12  # of a shell, so that their directions average out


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
    table: Table  # in the frame of the coefficients
    designs: list[Design]  # one for each shell that gets outputs
    response: TissueResponse | None  # its rows for these shells, if one was given
    request: Request
    acquisition: Acquisition
    records: Json  # of the input files by role, as the sidecar has them

    @property
    def path(self) -> Path:
        """The image, or its first run."""
        return self.image.path

    @property
    def steps(self) -> list[Step]:
        """The steps that the scan is taken through."""
        return steps_for(self.request, self.image.grid, find_shells(self.table))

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
        if not (self.options.out_corrected or self.options.out_motion):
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
    inputs = files.by_role
    image = read_runs(inputs)
    table = table_in_frame(inputs, image, options, options.frame)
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
    _warn_of_different_scales(image, table, options.correct_gain)
    if options.frame == "bvec" and is_flipped(image.affine):
        inform(
            "det(affine) > 0, so FSL bvecs have x flipped against the image's axes. "
            "The output keeps the bvec axes; --sh_frame voxel gives the image's."
        )
    request = request_of(options)
    if np.linalg.matrix_rank(image.affine[:3, :3]) < 3 and not options.out_report:
        request = replace(request, checks=frozenset())  # which all need its axes
    shells = find_shells(table)
    with naming(image.path):
        steps = steps_for(request, image.grid, shells)
    acquisition = _acquisition_of(image, _own_frame(files), options, steps)
    records = {
        role: describe_input(path, is_image=role.startswith(("dwi", "mask", "sigma")))
        for role, path in inputs.items()
    }
    return ScanInputs(
        options,
        files,
        image,
        mask,
        noise_map,
        table,
        designs,
        response,
        request,
        acquisition,
        records,
    )


def _own_frame(files: ScanFiles) -> str:
    return "world" if "grad" in files.by_role else "bvec"


def describe_acquisition(
    path: Path | None, header: Any, phase_axis: str | None, steps: list[Step]
) -> Acquisition:
    """Gather what a scan's header and metadata say. A given `phase_axis` wins.

    What none of the `steps` uses is not read, so a fault in it does not matter.
    """
    names = {step.name for step in steps}
    found = Acquisition()
    if "slices" in names:
        found = found._replace(slice_axis=metadata.slice_axis(path, header))
    if phase_axis is not None:
        axis = metadata.AXES.index(phase_axis)
        return found._replace(phase_axis=axis, phase_axis_source="as given")
    if "motion" in names:
        stated = metadata.phase_axis(path)
        return found._replace(phase_axis=stated, phase_axis_source="from the JSON file")
    return found


def _acquisition_of(
    image: Image, own_frame: str, options: FitOptions, steps: list[Step]
) -> Acquisition:
    found = describe_acquisition(image.path, image.header, options.phase_axis, steps)
    if not any(step.can_only_look for step in steps):  # then any affine will do
        return found
    lengths = [run.n_volumes for run in image.runs[:-1]]
    return found._replace(
        to_voxel=change_of_frame(options.frame, "voxel", image.affine),
        to_file=change_of_frame(options.frame, own_frame, image.affine),
        run_starts=np.cumsum(lengths, dtype=int).tolist(),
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


def table_in_frame(
    files: dict[str, Path], scan: Image, options: TableOptions, frame: str
) -> Table:
    """Read the gradient table among a scan's `files`, and turn it into `frame`."""
    table = options.make_table(values_of_scan(files, scan, options))
    grad = files.get("grad")
    if not scan.is_oriented and (grad or frame == "world"):
        raise AntipodalError(
            f"{scan.path} has neither a qform nor an sform, so its world axes are "
            "unknown. Repair the header, or use FSL bvecs with --sh_frame bvec."
        )
    if scan.has_two_handednesses and (grad or frame != "bvec"):
        warn(
            f"The qform and sform of {scan.path} disagree about left and right. The "
            "sform is used; check that the result is not mirrored."
        )
    return table.turned(
        change_of_frame("world" if grad else "bvec", frame, scan.affine)
    )


def role_in_run(role: str, run: int) -> str:
    """Name the role of a file in a joined scan, whose runs count from 0."""
    return f"{role}_{run + 1}" if run else role


def values_of_scan(
    files: dict[str, Path], scan: Image, options: TableOptions
) -> Values:
    """Read a row for each volume of the scan, from the files of each of its runs."""
    parts = []
    first = 0
    for number, run in enumerate(scan.runs or (scan,)):
        bval, bvec, grad = (
            files.get(role_in_run(role, number)) for role in ("bval", "bvec", "grad")
        )
        values = read_values(bval, bvec, grad, options.b0_threshold)
        parts.append(_one_row_a_volume(values, run, first, options.exclude or ()))
        first += run.n_volumes
    if scan.runs and options.bvalue_scaling == "auto":
        parts = _lengths_read_by_run(parts, options)
    _, bvals, bvecs = zip(*parts, strict=True)
    source = "the tables of the joined runs" if scan.runs else parts[0].source
    return Values(source, np.concatenate(bvals), np.concatenate(bvecs))


def _lengths_read_by_run(parts: list[Values], options: TableOptions) -> list[Values]:
    """Apply each run's vector lengths to its own b-values, unless all runs share one b.

    Joined, the b-values would differ, and a run's coded shells would pass for one.
    """
    stated = np.concatenate([part.bvals for part in parts])
    if is_nominal(stated[stated > options.b0_threshold]):
        return parts
    read = []
    first = 0
    for source, bvals, bvecs in parts:
        volumes = first + np.arange(len(bvals))
        lengths = np.linalg.norm(bvecs, axis=1)
        lengths[np.isin(volumes, options.exclude or ())] = np.nan
        meant = read_lengths(
            bvals, lengths, volumes, options.b0_threshold, "auto"
        ).bvals
        unit = bvecs / np.where(lengths > ZERO_LENGTH, lengths, 1)[:, None]
        read.append(Values(source, meant, unit))
        first += len(bvals)
    return read


def _one_row_a_volume(
    values: Values, run: Image, first: int, exclude: Sequence[int]
) -> Values:
    """Give a table empty rows for the image's last volumes, if those are excluded.

    `first` is the number that the image's first volume has in the scan.
    """
    n_rows = len(values.bvals)
    extra = range(first + n_rows, first + run.n_volumes)
    if n_rows > run.n_volumes or not set(extra) <= set(exclude):
        message = (
            f"{run.path} has {run.n_volumes} volumes, but the table in "
            f"{values.source} has {n_rows}."
        )
        if 0 < len(extra) <= _MOST_EXTRA_VOLUMES:
            message += (
                " If the scanner added images at the end, such as a trace or ADC, use "
                f"--exclude {' '.join(map(str, extra))}."
            )
        raise AntipodalError(message)
    bvals = np.pad(values.bvals, (0, len(extra)))
    return Values(values.source, bvals, np.pad(values.bvecs, ((0, len(extra)), (0, 0))))


def read_runs(files: dict[str, Path]) -> Image:
    """Read the header of the scan among `files`, joining its runs if it has several."""
    paths = [files["dwi"]]
    while (role := role_in_run("dwi", len(paths))) in files:
        paths.append(files[role])
    return read_scan(paths[0]) if len(paths) == 1 else join_images(paths)


def _warn_of_different_scales(scan: Image, table: Table, is_corrected: bool) -> None:
    """Compare each joined run with the first, on b0s or else on a shell they share."""
    if not scan.runs:
        return
    groups = [table.b0_volumes, *(s.volumes for s in find_shells(table))]
    first = scan.runs[0]
    start = first.n_volumes
    odd = []
    for run in scan.runs[1:]:
        ratio = _intensity_ratio(first, run, start, groups)
        start += run.n_volumes
        if ratio is None:
            warn(
                f"{run.path.name} shares neither a b0 nor a shell with "
                f"{first.path.name}, so their intensity scales cannot be compared."
            )
        elif not 1 / (1 + _SAME_SCALE) <= ratio <= 1 + _SAME_SCALE:
            odd.append(f"{run.path.name} is {ratio:.2f} times as bright")
    if odd and not is_corrected:
        warn(
            f"The joined runs differ in intensity scale: {', '.join(odd)} as "
            f"{first.path.name}. The fit takes that for anisotropy, so use "
            "--correct_gain."
        )


def _intensity_ratio(
    first: Image, run: Image, start: int, groups: list[np.ndarray]
) -> float | None:
    """Divide a run's signal by the first's. `groups` holds the b0s, then each shell."""
    for position, volumes in enumerate(groups):
        most = _VOLUMES_COMPARED if position else 1
        in_first = volumes[volumes < first.n_volumes][:most]
        in_run = volumes[(volumes >= start) & (volumes < start + run.n_volumes)][:most]
        if len(in_first) and len(in_run):
            reference = mean_intensity(first, in_first.tolist())
            level = mean_intensity(run, (in_run - start).tolist())
            return level / reference if reference else np.inf
    return None
