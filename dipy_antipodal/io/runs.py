"""The sources of a scan, and the runs that it is joined from."""

from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.table import (
    Table,
)
from dipy_antipodal.io.image import Image, join_images, read_scan

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

Sources = dict[str, Any]
"""A scan's files by their role: dwi, bval, bvec, grad, mask and so on.

Joined runs add dwi_2, bval_2 and so on. In place of a path, Python may give an `Image`,
and in place of a run's gradient files a `GivenTable`, whose role is gtab. A study adds
the ``candidates`` for the scan's field.
"""


class GivenTable(NamedTuple):
    """A DIPY table, and the axes that it is in."""

    gtab: "GradientTable"
    frame: str

    def table_of(self, bvals: np.ndarray, bvecs: np.ndarray) -> Table:
        """Take these rows, and those of any joined run, as DIPY would."""
        from dipy.core.gradients import gradient_table

        threshold = self.gtab.b0_threshold
        return Table.from_gtab(
            gradient_table(bvals, bvecs=bvecs, b0_threshold=threshold)
        )


def role_in_run(role: str, run: int) -> str:
    """Name the role of a file in a joined scan, whose runs count from 0."""
    return f"{role}_{run + 1}" if run else role


def count_runs(files: Sources) -> int:
    """Count the runs among a scan's files."""
    return next(run for run in count() if role_in_run("dwi", run) not in files)


def read_runs(files: Sources) -> Image:
    """Read the header of the scan among `files`, joining its runs if it has several."""
    paths = [files[role_in_run("dwi", run)] for run in range(count_runs(files))]
    return read_scan(paths[0]) if len(paths) == 1 else join_images(paths)
