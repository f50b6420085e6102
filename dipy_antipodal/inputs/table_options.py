"""How to read a gradient table. The fit and the checker share these options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dipy_antipodal.acquisition.lengths import BVALUE_SCALINGS
from dipy_antipodal.acquisition.table import B0_THRESHOLD, Table, volume_list
from dipy_antipodal.declarations import Options, PathLike, option
from dipy_antipodal.io.gradients import Values, read_values
from dipy_antipodal.messages import AntipodalError, is_level

INPUTS = "inputs"
SHELLS = "shells and orders"


def _checked_gap(gap: float) -> float:
    if not is_level(gap):
        raise AntipodalError(f"--shell_tolerance must be 0 or more; got {gap!r}.")
    return float(gap)


@dataclass(kw_only=True)
class TableOptions(Options):
    """How to read a gradient table."""

    grad: PathLike | None = option(
        None,
        "Read this MRtrix3 gradient table in place of bval and bvec files. Its rows "
        "are x y z b, in the scanner's axes.",
        INPUTS,
        metavar="TABLE",
        is_source=True,
    )
    b0_threshold: float = option(
        B0_THRESHOLD,
        "Volumes with a b-value up to this count as b0s, which are volumes without "
        "diffusion weighting.",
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
        "Some scanners state one b-value for all volumes, and reach lower ones by "
        "shortening the vectors. This says whether to multiply each b-value by its "
        "vector's squared length. 'auto' does so if the table looks like that.",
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
