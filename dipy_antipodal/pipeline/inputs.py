"""A scan's gradient table, its axes and its shells, and the options that steer them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.acquisition.orders import why_unsupported
from dipy_antipodal.acquisition.shells import (
    Shell,
    find_shells,
    refuse_disguised_b0,
    select_shell,
)
from dipy_antipodal.acquisition.table import B0_THRESHOLD, Table, volume_list
from dipy_antipodal.io.gradients import read_table
from dipy_antipodal.io.image import Image
from dipy_antipodal.messages import AntipodalError, warn
from dipy_antipodal.options import Options, PathLike, option
from dipy_antipodal.sphere.harmonics import check_order

INPUTS = "inputs"
SHELLS = "shells and orders"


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

    def read_table(
        self, bval: PathLike | None, bvec: PathLike | None, grad: PathLike | None
    ) -> Table:
        """Read FSL files or an MRtrix3 table, in the file's own axes."""
        return read_table(bval, bvec, grad, self.b0_threshold, self.exclude)


@dataclass(kw_only=True)
class InputOptions(TableOptions):
    """Which voxels and shells to fit."""

    mask: PathLike | None = option(
        None,
        "Fit only the voxels where this image is not zero.",
        INPUTS,
        metavar="IMAGE",
    )
    shell: float | None = option(
        None,
        "Fit only the shell at this b-value. Without it, every shell is fitted.",
        SHELLS,
        metavar="B",
        repeated="refuse",
    )
    sh_order_max: int | None = option(
        None,
        "The even SH order to fit. Without it, a ring scheme gets its own order, and "
        "any other table gets the highest order up to 8 that it supports well.",
        SHELLS,
        metavar="ORDER",
        check=check_order,
        recorded=True,
    )


def table_in_frame(
    files: dict[str, Path], scan: Image, options: TableOptions, frame: str
) -> Table:
    """Read the gradient table among a scan's `files`, and turn it into `frame`."""
    bval, bvec, grad = (files.get(role) for role in ("bval", "bvec", "grad"))
    table = options.read_table(bval, bvec, grad)
    if table.n_volumes != scan.n_volumes:
        raise AntipodalError(
            f"{scan.path} has {scan.n_volumes} volumes, but {grad or bval} has "
            f"{table.n_volumes}."
        )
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


def choose_shells(table: Table, options: InputOptions) -> list[Shell]:
    """Return the shells to fit, and warn of any that are left out."""
    if options.shell is not None:
        return [select_shell(table, options.shell)]
    shells = find_shells(table)
    refuse_disguised_b0(shells, table)
    if len(shells) == 1:
        return shells
    order = 2 if options.sh_order_max is None else options.sh_order_max
    reasons = [why_unsupported(shell, order) for shell in shells]
    if all(reasons):
        raise AntipodalError(f"No shell can be fitted. {reasons[-1]}")
    for reason in filter(None, reasons):
        warn(f"{reason} It is left out.")
    return [s for s, reason in zip(shells, reasons, strict=True) if not reason]
