"""Describe the runs of one acquisition as a single image, without copying them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dipy_antipodal.acquisition.table import MAX_VOLUMES
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.reader import working_dtype
from dipy_antipodal.messages import AntipodalError


def join_images(runs: Sequence[Image]) -> Image:
    """Return one scan with the volumes of all runs, and the first one's header."""
    first = runs[0]
    for run in runs[1:]:
        if not run.voxel_grid.equals(first.voxel_grid):
            raise AntipodalError(
                f"Runs on different grids cannot be joined: {run.path} has "
                f"{run.voxel_grid},\nbut {first.path} has {first.voxel_grid}. Register "
                "them to each other first, or leave --join_runs out."
            )
    n_volumes = sum(run.n_volumes for run in runs)
    if n_volumes > MAX_VOLUMES:
        raise AntipodalError(
            f"The runs have {n_volumes} volumes; the limit is {MAX_VOLUMES}."
        )
    return replace(
        first,
        shape=(*first.grid, n_volumes),
        compressed=any(run.compressed for run in runs),
        dtype=np.result_type(*map(working_dtype, runs)),
        scaling=(1.0, 0.0),  # each run's reader applies its own
        runs=tuple(runs),
    )
