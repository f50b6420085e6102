"""Which scans a command names, what goes with each, and which cannot be fitted."""

import glob
import os
from collections import Counter
from copy import copy
from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.shells import FEWEST_DIRECTIONS, Shell, find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.cohort.patterns import Match, Owners, Pattern
from dipy_antipodal.declarations import PathLike
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.scan_inputs import (
    ScanFiles,
    input_files,
)
from dipy_antipodal.inputs.scan_table import values_of_scan
from dipy_antipodal.io.image import read_image
from dipy_antipodal.io.names import split_name, with_extension
from dipy_antipodal.io.numbers import read_numbers
from dipy_antipodal.io.runs import Sources, read_runs
from dipy_antipodal.messages import AntipodalError, collect
from dipy_antipodal.reconst.shell_choice import why_left_out

_MAPS = ("mask", "sigma", "reverse", "fieldmap", "t1")

_FEW_DIRECTIONS = "it has too few directions for order 2"


class Cohort:
    """The scans named by a file or a pattern.

    `serving` has the runs that get no result of their own, each with its scan.
    """

    def __init__(self, options: FitOptions) -> None:
        self._options = options
        self._patterns = {
            role: Pattern(self._path(text)) for role, text in options.scan_files.items()
        }
        self.source = self._path(options.inputs[0])
        self.out_dir = self._path(options.out_dir)
        self.is_batch = True
        self.serving: dict[Path, Path] = {}
        self.scans = self._find_scans()
        self._scans_in = Counter(scan.path.parent for scan in self.scans)
        self._owners = Owners(self.scans)
        self._spellings = {os.path.realpath(s.path): s.path for s in self.scans}

    @property
    def own_outputs(self) -> dict[str, Path]:
        """The outputs that speak of all scans at once, by their kind."""
        if self._options.level == "participant":
            return {}
        names = {
            "regions": self._options.out_regions,
            "summary": self._options.out_summary,
            "methods": self._options.out_methods,
        }
        if self.is_batch and self._options.out_report:
            names["index"] = "index.html"
        return {kind: self.out_dir / name for kind, name in names.items() if name}

    @property
    def participants(self) -> Path | None:
        """The table of the participants, if there is one."""
        return None

    @property
    def result_patterns(self) -> list[str]:
        """Glob patterns for the signal's images of any scan, in the output folder."""
        if not self.is_batch:
            return []
        stem, _ = split_name(Path(self._options.out_sh))
        within = glob.escape(str(Path(self._options.out_sh).parent / stem))
        if os.path.isabs(within):
            return []
        depths = {len(self._folder(scan).parts) for scan in self.scans}
        return [f"{'*/' * depth}{within}*" for depth in range(1, max(depths) + 1)]

    def as_named(self, scan: Path) -> Path:
        """Write the path of any scan as this command would have named it."""
        convert = os.path.abspath if self.source.is_absolute() else os.path.relpath
        return self._spellings.get(os.path.realpath(scan)) or Path(convert(scan))

    def _path(self, text: PathLike) -> Path:
        # A cluster's workers have another working folder.
        return Path(text).absolute() if self._options.scheduler else Path(text)

    def _find_scans(self) -> list[Match]:
        pattern = Pattern(self.source)
        self.is_batch = not pattern.is_literal
        return pattern.matches

    def _folder(self, scan: Match) -> Path:
        if not self.is_batch:
            return Path()
        if scan.relative_folder.parts:
            return scan.relative_folder
        stem, _ = split_name(scan.path)
        return Path(stem)

    def _is_alone(self, scan: Match) -> bool:
        return self._scans_in[scan.path.parent] == 1

    def _map(self, pattern: Pattern, scan: Match) -> Path:
        return pattern.partner(scan, or_only_match=self._is_alone(scan))

    def _bids_name(self, scan: Match) -> str | None:
        return None

    def runs_of(self, scan: Match) -> list[Path]:
        """List the images that make up a scan."""
        return [scan.path]

    def separate(self, path: Path, error: str) -> list[Match]:
        """Return the scans to fit in place of one that failed, if there are any."""
        return []

    def series_files(self, scan: Match) -> dict[str, Path]:
        """Gather a scan's image and gradient files, by role."""
        tables = {
            role: pattern.partner(scan)
            for role, pattern in self._patterns.items()
            if role not in _MAPS
        }
        return input_files(scan.path, tables)

    def files_of(self, scan: Match) -> ScanFiles:
        """Gather all of a scan's files. An error here concerns that scan alone."""
        inputs: Sources = self.series_files(scan)
        for role in _MAPS:
            if role not in self._patterns:
                continue
            pattern = self._patterns[role]
            serves_all = pattern.is_literal
            inputs[role] = pattern.text if serves_all else self._map(pattern, scan)
            if self.is_batch:
                self._owners.check(
                    f"--{role}", inputs[role], scan, serves_all=serves_all
                )
        out_dir = self.out_dir / self._folder(scan)
        return ScanFiles(inputs, out_dir, self._bids_name(scan))

    def named_files(self) -> list[Path]:
        """List the files that the arguments name, besides the scans."""
        matches = [
            m.path for pattern in self._patterns.values() for m in pattern.matches
        ]
        return matches + self._options.shared_files

    def begin(self) -> None:
        """Write what the output folder needs besides the results."""


def why_skipped(cohort: Cohort, scan: Match, options: FitOptions) -> str | None:
    """Say why a series cannot be fitted by design, or return None.

    A series with faulty files gives None, so that planning reports the fault.
    """
    with collect():  # planning gives the warnings
        try:
            return _why_skipped(cohort, scan, options)
        except (AntipodalError, OSError):
            return None


def _why_skipped(cohort: Cohort, scan: Match, options: FitOptions) -> str | None:
    n_volumes = sum(read_image(run).n_volumes for run in cohort.runs_of(scan))
    n_rows = _rows_of_own_table(scan.path)
    if n_volumes == 1:
        reason = "it is a single 3D volume"
        if n_rows > 1:
            reason += (
                f", though its bval file has {n_rows} values; check its conversion"
            )
        return reason
    if n_rows > n_volumes:  # cut short, not short by design
        return None
    rules = _without_later_volumes(options, n_volumes)
    most_directions = n_volumes
    try:
        files = cohort.series_files(scan)
        values, _ = values_of_scan(files, read_runs(files), rules)
        most_directions = n_volumes - int(np.sum(values.bvals <= options.b0_threshold))
        return _why_table_is_skipped(rules.make_table(values), options)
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


def _why_table_is_skipped(table: Table, options: FitOptions) -> str | None:
    if table.is_b0.all():
        return None if _is_in_other_units(table) else "it holds only b0s"
    if options.sh_order_max == 0:
        return None
    if _rows_as_shell(table, ~table.is_b0).has_few_directions:
        return _FEW_DIRECTIONS
    if all(
        why_left_out(shell, options.settings, options.sh_order_max)
        for shell in find_shells(table)
    ):
        return _FEW_DIRECTIONS
    return None


def _is_in_other_units(table: Table) -> bool:
    """Tell whether a table of b0s is an ordinary one with b in ms/um^2, say."""
    higher = (table.bvals > table.bvals.max() / 10) & table.bvecs.any(axis=1)
    return not higher.all() and not _rows_as_shell(table, higher).has_few_directions


def _rows_as_shell(table: Table, rows: np.ndarray) -> Shell:
    return Shell(table.volumes[rows], table.bvals[rows], table.bvecs[rows])
