"""Take an image that Python holds through the steps, and return another."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import FRAMES, Table, change_of_frame
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.sequence import announce, cost_of, run_steps, steps_for
from dipy_antipodal.corrections.step import Request, State
from dipy_antipodal.declarations import at_least_one
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.messages import check_choice
from dipy_antipodal.pipeline.budget import Budget, allowed_cpus
from dipy_antipodal.pipeline.inputs import describe_acquisition
from dipy_antipodal.pipeline.workspace import Workspace
from dipy_antipodal.reconst.arrays import VoxelArray, serve_image
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import spacing_of


class GivenScan(NamedTuple):
    """The arguments that say what is to be corrected, once they are checked."""

    voxels: VoxelArray
    gtab: GradientTable
    table: Table
    frame: str  # the table's
    affine: np.ndarray
    header: Any
    path: Path | None  # of the image's file, beside which its JSON file may lie
    field_source: FieldSource | None = None
    # As in `Acquisition`, once an opposed run has been joined.
    run_starts: Sequence[int] = ()
    placements: np.ndarray | None = None

    @property
    def to_voxel(self) -> np.ndarray:
        """What turns the table's axes into the image's, (3, 3)."""
        return change_of_frame(self.frame, "voxel", self.affine)


class Corrected(NamedTuple):
    """A scan after the steps. Its state's voxels can no longer be read."""

    image: nib.Nifti1Image
    gtab: GradientTable
    state: State


def open_in_memory(
    image: SpatialImage | ArrayLike,
    gtab: GradientTable,
    mask: SpatialImage | ArrayLike | None,
    frame: str,
    voxel_size: Sequence[float] | None,
) -> GivenScan:
    """Check a scan that is given as an image or as an array."""
    check_choice("frame", frame, FRAMES)
    table = Table.from_gtab(gtab)
    name = image.get_filename() if isinstance(image, SpatialImage) else None
    voxels = serve_image(
        _as_the_command_reads(image), table.n_volumes, mask, voxel_size
    )
    affine = getattr(image, "affine", None)
    if affine is None:
        affine = np.diag([*spacing_of(voxels), 1])
        frame = "voxel"
    return GivenScan(
        voxels,
        gtab,
        table,
        frame,
        affine,
        getattr(image, "header", None),
        None if name is None else Path(name),
    )


def _as_the_command_reads(image: Any) -> Any:
    """Scale a file's short integers in single precision, which halves the memory."""
    stored = getattr(image, "dataobj", None)
    if not isinstance(stored, ArrayProxy) or not np.can_cast(stored.dtype, np.float32):
        return image
    values = np.multiply(stored.get_unscaled(), stored.slope, dtype=np.float32)
    values += stored.inter
    return nib.Nifti1Image(values, image.affine, image.header)


def correct_in_memory(
    given: GivenScan,
    request: Request,
    phase_axis: str | int | None,
    num_threads: int | None,
) -> Corrected:
    """Run the steps that are requested, and warn of what they find."""
    voxels = given.voxels
    shells = find_shells(given.table)
    steps = steps_for(request, voxels.grid, shells)
    acquisition = describe_acquisition(
        given.path, given.header, axis_name(phase_axis), steps
    )._replace(
        to_voxel=given.to_voxel,
        run_starts=given.run_starts,
        placements=given.placements,
    )
    threads = allowed_cpus()
    if num_threads is not None:
        threads = at_least_one("num_threads")(num_threads)
    room = cost_of(steps, voxels.n_voxels, voxels.n_volumes).spool

    with Workspace(Budget(0, threads, room), Path(tempfile.gettempdir())) as work:
        scan = Scan.of_shells(voxels, given.table, shells, work.map)
        state = run_steps(work.start(scan, acquisition, request))
        values = state.scan.voxels.read(0, scan.n_voxels).data
    announce(state.records)
    if len(state.scan.table.volumes) < len(values):
        values = values[state.scan.table.volumes]
    # What was not resampled may still be the caller's own array.
    data = voxels.reshape(values).astype(np.float32, copy=state.unmoved is None)
    image = nib.Nifti1Image(data, given.affine, given.header, dtype=np.float32)
    return Corrected(image, _corrected_gtab(given, state), state)


def axis_name(axis: str | int | None) -> str | None:
    """Return a phase-encoding axis as one of `AXES`, however it was given."""
    if isinstance(axis, int | np.integer) and axis in range(3):
        return AXES[axis]
    if axis is None:
        return None
    name = str(axis).removesuffix("-")  # as BIDS writes a direction
    check_choice("phase_axis", name, AXES)
    return name


def _corrected_gtab(given: GivenScan, state: State) -> GradientTable:
    """Return the table as the head felt it, with all else that the given one holds."""
    gtab = given.gtab
    kept = state.scan.table.volumes
    mend = state.acquisition.mend
    if state.warp is None and len(kept) == len(gtab.bvals) and np.trace(mend) == 3:
        return gtab
    btens = None if gtab.btens is None else mend @ gtab.btens[kept] @ mend.T
    if btens is not None and state.warp is not None:
        turns = state.warp.turns(given.to_voxel)
        btens = turns.swapaxes(1, 2) @ btens @ turns
    return gradient_table(
        gtab.bvals[kept],
        bvecs=state.scan.table.bvecs,
        big_delta=gtab.big_delta,
        small_delta=gtab.small_delta,
        b0_threshold=gtab.b0_threshold,
        btens=btens,
    )
