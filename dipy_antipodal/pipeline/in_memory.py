"""Take an image that Python holds through the steps, and return another."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.table import FRAMES, Table
from dipy_antipodal.corrections.sequence import announce, cost_of
from dipy_antipodal.corrections.state import State
from dipy_antipodal.declarations import at_least_one
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.inputs.loader import load_scan
from dipy_antipodal.inputs.requests import request_of
from dipy_antipodal.io.given_images import as_source
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.io.runs import GivenTable, Sources
from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.pipeline.budget import Budget, allowed_cpus
from dipy_antipodal.pipeline.workspace import Workspace
from dipy_antipodal.reconst.arrays import spacing_of_image
from dipy_antipodal.scan.voxels import runs_of


class Corrected(NamedTuple):
    """A scan after the steps. Its state's voxels can no longer be read."""

    image: nib.Nifti1Image
    gtab: GradientTable
    mask: np.ndarray
    state: State


def correct_in_memory(
    image: SpatialImage | ArrayLike,
    table: GivenTable,
    options: CorrectionOptions,
    voxel_size: Sequence[float] | None,
    num_threads: int | None,
    may_drop_volumes: bool,
) -> Corrected:
    """Run the steps that `options` ask for, and warn of what they find."""
    threads = allowed_cpus()
    if num_threads is not None:
        threads = at_least_one("num_threads")(num_threads)
    sources = _sources_of(image, table, options, voxel_size)
    options = replace(
        options, b0_threshold=table.gtab.b0_threshold, bvalue_scaling="no"
    )
    request = replace(request_of(options), may_drop_volumes=may_drop_volumes)
    loaded = load_scan(sources, options, request, None)

    own = loaded.image
    room = cost_of(loaded.steps, own.n_voxels, own.n_volumes).spool
    with Workspace(Budget(0, threads, room), Path(tempfile.gettempdir())) as work:
        state = work.correct(loaded)
        voxels = state.scan.voxels
        kept = state.scan.table.volumes
        data = np.empty((*own.grid, len(kept)), np.float32, "F")
        for run in runs_of(voxels):
            values = voxels.read(run.start, run.stop).data[kept]
            data.reshape(-1, len(kept), order="F")[run.start : run.stop] = values.T
        mask = voxels.mask_image() if voxels.has_mask else np.ones(own.grid, bool)
    announce(state.records)

    shape = np.shape(image)[:-1]
    kind = (
        nib.Nifti2Image if isinstance(own.header, nib.Nifti2Header) else nib.Nifti1Image
    )
    data = data.reshape(*shape, -1, order="F")
    corrected = kind(data, own.affine, own.header, dtype=np.float32)
    gtab = _corrected_gtab(table.gtab, state)
    return Corrected(corrected, gtab, mask.reshape(shape), state)


def _sources_of(
    image: Any,
    table: GivenTable,
    options: CorrectionOptions,
    voxel_size: Sequence[float] | None,
) -> Sources:
    """Describe the arguments as the command's files are described."""
    check_choice("frame", table.frame, FRAMES)
    Table.from_gtab(table.gtab)  # which refuses anything else
    spacing = spacing_of_image(image, voxel_size)
    if getattr(image, "affine", None) is None:
        table = table._replace(frame="voxel")
    scan = as_source(image, "image", np.diag([*np.resize(spacing, 3), 1]))
    assert isinstance(scan, Image) and scan.values is not None
    if len(scan.shape) == 3:  # a single slice
        *sides, n_volumes = scan.shape
        values = scan.values.reshape(-1, n_volumes, order="F")
        scan = replace(scan, shape=(*sides, 1, n_volumes), values=values)

    sources: Sources = {"dwi": scan, "gtab": table}
    for role, given in options.sources.items():
        if isinstance(given, tuple) and isinstance(given[-1], GradientTable):
            given, own = given
            sources[f"{role}_gtab"] = table._replace(gtab=own)
        is_array = not (
            hasattr(given, "affine") or isinstance(given, str | os.PathLike)
        )
        if is_array and (*np.shape(given), 1)[:3] != scan.grid:
            raise AntipodalError(
                f"{role} has shape {np.shape(given)}, but the scan's voxels are "
                f"{scan.grid}. Give it as a NiBabel image, whose affine says where it "
                "lies."
            )
        sources[role] = as_source(given, role, scan.affine)
    return sources


def axis_name(axis: str | int | None) -> str | None:
    """Return a phase-encoding axis as one of `AXES`, however it was given."""
    if isinstance(axis, int | np.integer) and axis in range(3):
        return AXES[axis]
    if axis is None:
        return None
    name = str(axis).removesuffix("-")  # as BIDS writes a direction
    check_choice("phase_axis", name, AXES)
    return name


def _corrected_gtab(gtab: GradientTable, state: State) -> GradientTable:
    """Return the table as the head felt it, with all else that the given one holds."""
    table = state.scan.table
    mend = state.acquisition.mend
    is_whole = len(table.volumes) == len(gtab.bvals)
    if state.warp is None and is_whole and np.trace(mend) == 3:
        return gtab
    btens = None
    if gtab.btens is not None and table.n_volumes == len(gtab.bvals):
        btens = mend @ gtab.btens[table.volumes] @ mend.T
    if btens is not None and state.warp is not None:
        turns = state.warp.turns(state.acquisition.to_voxel)
        btens = turns.swapaxes(1, 2) @ btens @ turns
    return gradient_table(
        table.bvals,
        bvecs=table.bvecs,
        big_delta=gtab.big_delta,
        small_delta=gtab.small_delta,
        b0_threshold=gtab.b0_threshold,
        btens=btens,
    )
