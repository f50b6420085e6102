"""The one loader. The fit, the checker and `preprocess` all open a scan with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table, change_of_frame
from dipy_antipodal.corrections.sequence import STEPS, steps_for
from dipy_antipodal.corrections.state import Request
from dipy_antipodal.corrections.step import Headers, Step
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.inputs.scan_table import table_in_frame
from dipy_antipodal.io.image import Image, read_map
from dipy_antipodal.io.numbers import naming
from dipy_antipodal.io.runs import Sources, read_runs
from dipy_antipodal.scan.scan import Acquisition


@dataclass(frozen=True)
class LoadedScan:
    """A scan that is ready for its steps. None of its voxels has been read."""

    sources: Sources
    image: Image
    mask: Image | None
    table: Table
    frame: str  # that of the table
    request: Request
    acquisition: Acquisition

    @cached_property
    def steps(self) -> list[Step]:
        """The steps that it is taken through."""
        return steps_for(self.request, self.image.grid, find_shells(self.table))


def load_scan(
    sources: Sources, options: CorrectionOptions, request: Request, frame: str | None
) -> LoadedScan:
    """Read a scan's headers and its table, or say what is wrong with them.

    The table is turned into `frame`, or left in its own axes if that is None.
    """
    for step in STEPS:
        sources = step.gather(sources, options)
    image = read_runs(sources)
    table, frame, own_frame = table_in_frame(sources, image, options, frame)
    mask = read_map(sources["mask"], image) if "mask" in sources else None

    request = replace(request, keeps_vectors=frame == "bvec")
    headers = Headers(sources, image, table, own_frame)
    for step in STEPS:
        request = step.open(headers, options, request)

    acquisition = _geometry_of(image, frame, own_frame)
    if request.names:
        with naming(image.path):
            steps = steps_for(request, image.grid, find_shells(table))
        if not image.has_axes and any(step.needs_axes for step in steps):
            change_of_frame("voxel", "world", image.affine)  # which refuses it
        for step in steps:
            acquisition = step.describe(acquisition, image, options)
    return LoadedScan(sources, image, mask, table, frame, request, acquisition)


def _geometry_of(image: Image, frame: str, own_frame: str) -> Acquisition:
    """Relate the table's axes to the image's, and the runs to each other."""
    if not image.has_axes:
        return Acquisition()
    lengths = [run.n_volumes for run in image.runs[:-1]]
    return Acquisition(
        to_voxel=change_of_frame(frame, "voxel", image.affine),
        to_file=change_of_frame(frame, own_frame, image.affine),
        to_world=change_of_frame("voxel", "world", image.affine),
        file_frame=own_frame,
        run_starts=np.cumsum(lengths, dtype=int).tolist(),
        placements=image.placements,
    )
