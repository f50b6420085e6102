"""The scans of a BIDS dataset, and what goes with each."""

from pathlib import Path

from dipy_antipodal.cohort.maps import pair_by_entities
from dipy_antipodal.cohort.multipart import (
    Acquisition,
    find_acquisitions,
    note_unjoined_runs,
    unreadable_metadata,
    warn_of_different_phase_encodings,
)
from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.participants import select_scans
from dipy_antipodal.cohort.patterns import Match, Pattern
from dipy_antipodal.cohort.scans import Cohort
from dipy_antipodal.io import bids
from dipy_antipodal.io.derivative import check_derivative, describe_derivative
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.messages import AntipodalError, inform, listed
from dipy_antipodal.pipeline.inputs import role_in_run


class BidsCohort(Cohort):
    """The diffusion scans of a BIDS dataset. A joined scan goes by its first run."""

    def __init__(self, options: FitOptions) -> None:
        self._joined: dict[Path, Acquisition] = {}
        self._faults: dict[Path, str] = {}  # by folder
        super().__init__(options)
        if not str(options.out_dir):
            self.out_dir = self._source / "derivatives" / SIGNATURE
        check_derivative(self.out_dir)

    def _find_scans(self) -> list[Match]:
        root, options = self._source, self._options
        paths = select_scans(
            root, bids.find_scans(root), options.participant_label, options.session_id
        )
        self._dataset = dataset = bids.Inheritance(root)
        if options.join_runs:
            self._faults = unreadable_metadata(dataset, paths)
            sound = [path for path in paths if path.parent not in self._faults]
            self._joined = {a.runs[0]: a for a in find_acquisitions(dataset, sound)}
            if not self._joined:
                inform("No runs share a MultipartID, so --join_runs joins nothing.")
        else:
            note_unjoined_runs(dataset, paths)
        later = {run for joined in self._joined.values() for run in joined.runs[1:]}
        return [Match(p, p.parent.relative_to(root)) for p in paths if p not in later]

    def runs_of(self, scan: Match) -> list[Path]:
        """List the images that make up a scan."""
        joined = self._joined.get(scan.path)
        return joined.runs if joined else [scan.path]

    def series_files(self, scan: Match) -> dict[str, Path]:
        """Gather each run's image and the gradient files that it inherits."""
        if fault := self._faults.get(scan.path.parent):
            raise AntipodalError(f"Cannot tell which runs to join: {fault}")
        files, runs = {}, self.runs_of(scan)
        for number, run in enumerate(runs):
            files[role_in_run("dwi", number)] = run
            for role in ("bval", "bvec"):
                found = self._dataset.nearest(run, f".{role}")
                files[role_in_run(role, number)] = found
        if len(runs) > 1:
            inform(f"Joining {listed(run.name for run in runs)}.")
            warn_of_different_phase_encodings(self._dataset, runs)
        return files

    def _map(self, pattern: Pattern, scan: Match) -> Path:
        return pair_by_entities(pattern, scan, is_alone=self._is_alone(scan))

    def _bids_name(self, scan: Match) -> str:
        joined = self._joined.get(scan.path)
        return joined.name if joined else bids.source_name(scan.path)

    def begin(self) -> None:
        """Write the files that describe the derivative as a whole."""
        describe_derivative(self.out_dir, self.own_outputs.values())
