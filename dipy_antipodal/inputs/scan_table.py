"""Read the gradient table of a scan, from the files of each of its runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.lengths import (
    ZERO_LENGTH,
    is_nominal,
    read_lengths,
)
from dipy_antipodal.acquisition.table import (
    Table,
    change_of_frame,
)
from dipy_antipodal.inputs.table_options import TableOptions
from dipy_antipodal.io.conventions import frame_of_bvec
from dipy_antipodal.io.gradients import Values, read_values
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.runs import Sources, role_in_run
from dipy_antipodal.messages import AntipodalError, warn

_MOST_EXTRA_VOLUMES = 10  # scanners append a few derived images, such as ADC and FA


class ScanTable(NamedTuple):
    """A scan's table, and the axes that it is in."""

    table: Table
    frame: str
    own_frame: str  # that of its file


def table_in_frame(
    files: Sources, scan: Image, options: TableOptions, frame: str | None
) -> ScanTable:
    """Read the table among a scan's `files`, and turn it into `frame` if one is given.

    The frame "bvec" leaves a bvec file as it is, in whichever axes it was written.
    """
    values, own_frame = values_of_scan(files, scan, options)
    if "gtab" in files:
        table = files["gtab"].table_of(values.bvals, values.bvecs)
    else:
        table = options.make_table(values)
    if frame is None or (frame == "bvec" and own_frame == "voxel"):
        frame = own_frame
    if not scan.is_oriented and "world" in (frame, own_frame):
        raise AntipodalError(
            f"{scan.path} has neither a qform nor an sform, so its world axes are "
            "unknown. Repair the header, or use FSL bvecs with --sh_frame bvec."
        )
    if scan.has_two_handednesses and (frame, own_frame) != ("bvec", "bvec"):
        warn(
            f"The qform and sform of {scan.path} disagree about left and right. The "
            "sform is used; check that the result is not mirrored."
        )
    turned = table.turned(change_of_frame(own_frame, frame, scan.affine))
    return ScanTable(turned, frame, own_frame)


def values_of_scan(
    files: Sources, scan: Image, options: TableOptions
) -> tuple[Values, str]:
    """Read a row for each volume, in the first run's axes. Also return their frame."""
    parts = []
    frames = []
    first = 0
    for number, run in enumerate(scan.runs or (scan,)):
        values, frame = _values_of_run(files, number, run, options.b0_threshold)
        frames.append(frame)
        if run.placement or frames[-1] != frames[0]:
            to_world = change_of_frame(frames[-1], "world", run.affine)
            turn = change_of_frame("world", frames[0], scan.affine) @ to_world
            values = values._replace(bvecs=values.bvecs @ turn.T)
        parts.append(_one_row_a_volume(values, run, first, options.exclude or ()))
        first += run.n_volumes
    if scan.runs and options.bvalue_scaling == "auto":
        parts = _lengths_read_by_run(parts, options)
    _, bvals, bvecs = zip(*parts, strict=True)
    source = "the tables of the joined runs" if scan.runs else parts[0].source
    return Values(source, np.concatenate(bvals), np.concatenate(bvecs)), frames[0]


def _values_of_run(
    files: Sources, number: int, run: Image, b0_threshold: float
) -> tuple[Values, str]:
    """Read one run's table, and tell its frame."""
    bval, bvec, grad, given = (
        files.get(role_in_run(role, number))
        for role in ("bval", "bvec", "grad", "gtab")
    )
    if given is not None:
        return Values("gtab", given.gtab.bvals, given.gtab.bvecs), given.frame
    values = read_values(bval, bvec, grad, b0_threshold)
    if bvec is None:
        return values, "world"
    return values, frame_of_bvec(bvec, *values[1:], run.affine)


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
