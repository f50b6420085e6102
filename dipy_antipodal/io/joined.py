"""Describe the runs of one acquisition as a single image, without copying them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.table import MAX_VOLUMES
from dipy_antipodal.io.image import Image, open_stream, read_image, read_scan, reading
from dipy_antipodal.io.reader import working_dtype
from dipy_antipodal.messages import AntipodalError


def join_images(paths: Sequence[Path]) -> Image:
    """Return one scan with the volumes of all runs, and the first one's header."""
    # A run may be a single b0, which is a 3D image.
    runs = [read_image(path, is_scan=True) for path in paths]
    runs = [run if run.n_volumes == 1 else read_scan(run.path) for run in runs]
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


def mean_intensity(run: Image, volumes: Sequence[int]) -> float:
    """Return the mean of some volumes, reading the file only as far as they go."""
    means = []
    with reading(run.path), open_stream(run.path, run.compressed) as stream:
        stream.read(run.header.get_data_offset())
        for volume in range(max(volumes) + 1):
            raw = stream.read(run.n_bytes // run.n_volumes)
            if len(raw) < run.n_bytes // run.n_volumes:
                raise EOFError
            if volume in volumes:
                values = np.frombuffer(raw, run.dtype)
                total = values.sum(where=np.isfinite(values), dtype=float)
                means.append(total / run.n_voxels)
    slope, intercept = run.scaling
    return float(slope * np.mean(means) + intercept)
