"""Recognise the series of a study that were never meant to be fitted."""

from copy import copy
from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.grouping import FEWEST_DIRECTIONS
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.patterns import Match
from dipy_antipodal.cohort.scans import Cohort
from dipy_antipodal.io.image import read_image
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.numbers import read_numbers
from dipy_antipodal.messages import AntipodalError, collect
from dipy_antipodal.pipeline.inputs import values_of_scan
from dipy_antipodal.pipeline.runs import read_runs
from dipy_antipodal.pipeline.shell_choice import why_left_out

_FEW_DIRECTIONS = "it has too few directions for order 2"


def why_unfit(cohort: Cohort, scan: Match, options: FitOptions) -> str | None:
    """Say why a series cannot be fitted by design, or return None.

    A series with faulty files gives None, so that planning reports the fault.
    """
    with collect():  # planning gives the warnings
        try:
            return _why_unfit(cohort, scan, options)
        except (AntipodalError, OSError):
            return None


def _why_unfit(cohort: Cohort, scan: Match, options: FitOptions) -> str | None:
    n_volumes = sum(read_image(run).n_volumes for run in cohort.runs_of(scan))
    n_rows = _rows_of_own_table(scan.path)
    if n_volumes == 1:
        doubt = f", though its bval file has {n_rows} values; check its conversion"
        return "it is a single 3D volume" + (doubt if n_rows > 1 else "")
    if n_rows > n_volumes:  # cut short, not short by design
        return None
    rules = _without_later_volumes(options, n_volumes)
    most_directions = n_volumes
    try:
        files = cohort.series_files(scan)
        values = values_of_scan(files, read_runs(files), rules)
        most_directions = n_volumes - int(np.sum(values.bvals <= options.b0_threshold))
        return _why_table_is_unfit(rules.make_table(values), options)
    except AntipodalError:
        # Short series often lack gradient files, or have a trace with no direction.
        is_short = most_directions < FEWEST_DIRECTIONS and options.sh_order_max != 0
        return _FEW_DIRECTIONS if is_short else None


def _rows_of_own_table(scan: Path) -> int:
    """Count the b-values in the file named like the scan; 0 if there is none."""
    try:
        return read_numbers(with_extension(scan, ".bval")).size
    except AntipodalError:
        return 0


def _without_later_volumes(options: FitOptions, n_volumes: int) -> FitOptions:
    """Drop the excluded volumes that a short series lacks: they are the main one's."""
    rules = copy(options)
    rules.exclude = [volume for volume in options.exclude or () if volume < n_volumes]
    return rules


def _why_table_is_unfit(table: Table, options: FitOptions) -> str | None:
    if table.is_b0.all():
        return None if _is_in_other_units(table) else "it holds only b0s"
    if options.sh_order_max == 0:
        return None
    if _rows_as_shell(table, ~table.is_b0).has_few_directions or all(
        why_left_out(shell, options) for shell in find_shells(table)
    ):
        return _FEW_DIRECTIONS
    return None


def _is_in_other_units(table: Table) -> bool:
    """Tell whether a table of b0s is an ordinary one with b in ms/um^2, say."""
    higher = (table.bvals > table.bvals.max() / 10) & table.bvecs.any(axis=1)
    return not higher.all() and not _rows_as_shell(table, higher).has_few_directions


def _rows_as_shell(table: Table, rows: np.ndarray) -> Shell:
    return Shell(table.volumes[rows], table.bvals[rows], table.bvecs[rows])
