"""A scan's gradient table, its axes and its shells, and the options that steer them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.acquisition.lengths import (
    BVALUE_SCALINGS,
    ZERO_LENGTH,
    is_nominal,
    read_lengths,
)
from dipy_antipodal.acquisition.table import B0_THRESHOLD, Table, volume_list
from dipy_antipodal.io.gradients import Values, read_values
from dipy_antipodal.io.image import Image
from dipy_antipodal.messages import AntipodalError, warn
from dipy_antipodal.options import Options, PathLike, option
from dipy_antipodal.sphere.harmonics import check_order

INPUTS = "inputs"
SHELLS = "shells and orders"

_MOST_EXTRA_VOLUMES = 10  # scanners append a few derived images, such as ADC and FA


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < np.inf


def _checked_gap(gap: float) -> float:
    if gap != 0 and not _is_positive(gap):
        raise AntipodalError(f"--shell_tolerance must be a number from 0; got {gap!r}.")
    return float(gap)


def _checked_shells(given: float | Iterable[float]) -> list[float]:
    values = list(given) if isinstance(given, Iterable) else [given]
    if not all(map(_is_positive, values)):
        raise AntipodalError(f"--shell must be b-values above 0; got {given!r}.")
    return sorted(set(map(float, values)))


@dataclass(kw_only=True)
class TableOptions(Options):
    """How to read a gradient table. The fit and the checker share these."""

    grad: PathLike | None = option(
        None,
        "Read this MRtrix3 gradient table in place of bval and bvec files. Its rows "
        "are x y z b, in the scanner's axes.",
        INPUTS,
        metavar="TABLE",
    )
    b0_threshold: float = option(
        B0_THRESHOLD,
        "Volumes with a b-value up to this are b0s.",
        INPUTS,
        metavar="B",
        recorded=lambda options: float(options.b0_threshold),
    )
    exclude: Sequence[int] | None = option(
        None,
        "Leave these volumes out. The first volume is number 0.",
        INPUTS,
        metavar="VOLUME",
        check=volume_list,
        recorded=lambda options: options.exclude or [],
        repeated="extend",
    )
    exclude_directionless: bool = option(
        False,
        "Leave out every volume that has a b-value but no direction, such as a trace "
        "or ADC image.",
        INPUTS,
        recorded=True,
    )
    bvalue_scaling: str = option(
        "auto",
        "Whether to multiply b by each vector's squared length. 'auto' does so if the "
        "table has one nominal b-value and the lengths code the real ones.",
        INPUTS,
        metavar="WHEN",
        choices=BVALUE_SCALINGS,
        recorded=True,
    )
    shell_tolerance: float | None = option(
        None,
        "Start a new shell at each gap between b-values that is wider than this. "
        "Without it, the gap depends on b and on how much b varies.",
        SHELLS,
        metavar="GAP",
        check=_checked_gap,
        recorded=True,
    )

    def read_table(
        self, bval: PathLike | None, bvec: PathLike | None, grad: PathLike | None
    ) -> Table:
        """Read FSL files or an MRtrix3 table, in the file's own axes."""
        return self.make_table(read_values(bval, bvec, grad, self.b0_threshold))

    def make_table(self, values: Values) -> Table:
        """Check the numbers that a file gave, and apply these options to them."""
        table = values.checked(
            b0_threshold=self.b0_threshold,
            exclude=self.exclude,
            bvalue_scaling=self.bvalue_scaling,
            exclude_directionless=self.exclude_directionless,
        )
        return replace(table, shell_tolerance=self.shell_tolerance)


@dataclass(kw_only=True)
class InputOptions(TableOptions):
    """Which voxels and shells to fit."""

    mask: PathLike | None = option(
        None,
        "Fit only the voxels where this image is not zero.",
        INPUTS,
        metavar="IMAGE",
    )
    shell: float | Sequence[float] | None = option(
        None,
        "Fit only the shells at these b-values. If you give several, they name the "
        "files. Without it, every shell is fitted.",
        SHELLS,
        metavar="B",
        check=_checked_shells,
        repeated="extend",
    )
    sh_order_max: int | None = option(
        None,
        "The even SH order to fit. Without it, a ring scheme gets its own order, and "
        "any other table gets the highest order up to 8 that it supports well. With "
        "several shells it is a cap: a shell with too few directions gets less.",
        SHELLS,
        metavar="ORDER",
        check=check_order,
        recorded=True,
    )

    @property
    def shell_values(self) -> list[float]:
        """The b-values that --shell gave, lowest first. Empty means every shell."""
        return _checked_shells(self.shell or [])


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
    if grad:
        table = table.turned(from_bvec_frame("world", scan.affine).T)
    return table.turned(from_bvec_frame(frame, scan.affine))


def role_in_run(role: str, run: int) -> str:
    """Name the role of a file in a joined scan, whose runs count from 0."""
    return f"{role}_{run + 1}" if run else role


def values_of_scan(
    files: dict[str, Path], scan: Image, options: TableOptions
) -> Values:
    """Read a row for each volume of the scan, from the files of each of its runs."""
    parts, first = [], 0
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
    read, first = [], 0
    for source, bvals, bvecs in parts:
        volumes, lengths = first + np.arange(len(bvals)), np.linalg.norm(bvecs, axis=1)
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
