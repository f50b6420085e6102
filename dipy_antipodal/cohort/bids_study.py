"""The scans of a BIDS dataset: which were asked for, and which runs are one scan."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dipy_antipodal.cohort.field_links import FieldLinks
from dipy_antipodal.cohort.patterns import Match, Pattern, pair_by_entities
from dipy_antipodal.cohort.scans import Cohort
from dipy_antipodal.corrections.motion.movement import LEAST_DIRECTIONS
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.requests import request_of
from dipy_antipodal.inputs.scan_inputs import ScanFiles
from dipy_antipodal.io import bids
from dipy_antipodal.io.bids import check_derivative, describe_derivative
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.numbers import read_numbers
from dipy_antipodal.io.runs import role_in_run
from dipy_antipodal.messages import AntipodalError, inform, is_level, listed, warn

# What each key of the metadata is, and by what share it may differ between runs.
_TIMINGS = {"EchoTime": ("echo time", 0.02), "RepetitionTime": ("repetition time", 0.2)}


class _Acquisition(NamedTuple):
    """Runs that belong together."""

    runs: list[Path]
    name: str  # what its results' names start with


class BidsCohort(Cohort):
    """The diffusion scans of a BIDS dataset. A joined scan goes by its first run."""

    def __init__(self, options: FitOptions) -> None:
        self._joined: dict[Path, _Acquisition] = {}
        self._faults: dict[Path, str] = {}  # by folder
        self._fields: dict[Path, dict[str, Path]] = {}  # each scan's files, by role
        self._field_faults: dict[Path, str] = {}
        self._opposed_names: dict[Path, str] = {}
        self._corrects_distortion = "distortion" in request_of(options).corrections
        super().__init__(options)
        if not str(options.out_dir):
            self.out_dir = self.source / "derivatives" / SIGNATURE
        check_derivative(self.out_dir)

    @property
    def result_patterns(self) -> list[str]:
        """Glob patterns for the signal's images of any scan, in the output folder."""
        return [f"{folder}/*_param-sh_dwimap.*" for folder in bids.SCAN_FOLDERS]

    def _find_scans(self) -> list[Match]:
        root = self.source
        options = self._options
        paths = _select_scans(
            root, bids.find_scans(root), options.participant_label, options.session_id
        )
        self._dataset = dataset = bids.Inheritance(root)
        if options.join_runs:
            self._faults = _unreadable_metadata(dataset, paths)
            sound = [path for path in paths if path.parent not in self._faults]
            self._joined = {a.runs[0]: a for a in _find_acquisitions(dataset, sound)}
            if not self._joined:
                inform("No runs share a MultipartID, so --join_runs joins nothing.")
        else:
            _note_unjoined_runs(dataset, paths)
        later = {run for joined in self._joined.values() for run in joined.runs[1:]}
        later |= self._link_fields([path for path in paths if path not in later])
        return [Match(p, p.parent.relative_to(root)) for p in paths if p not in later]

    def _link_fields(self, scans: list[Path]) -> set[Path]:
        """Find what shows each scan's distortion. Return the runs that only serve."""
        options = self._options
        if options.sources.keys() & {"reverse", "fieldmap"}:
            return set()
        links = FieldLinks(self.source, self._dataset)
        for scan in scans:
            try:
                self._fields[scan] = links.files_for(scan)
            except AntipodalError as error:
                self._field_faults[scan] = str(error)
        if not self._corrects_distortion:
            _note_uncorrected([scan for scan, files in self._fields.items() if files])
            self._fields, self._field_faults = {}, {}
            return set()

        absorbed = set()
        for scan in sorted(self._fields, key=self._fullest_first):
            files = self._fields[scan]
            reverse = files.get("reverse")
            if scan in absorbed or reverse is None:
                continue
            if reverse in self.runs_of(Match(scan)):  # --join_runs has joined them
                files.clear()
            elif self._can_absorb(scan, reverse):
                absorbed.add(reverse)
                if self._n_weighted(reverse) >= LEAST_DIRECTIONS:
                    self._opposed_names[scan] = _shared_name([scan, reverse])
            else:
                files["epi"] = files.pop("reverse")
        _keep_names_apart(self._opposed_names, [s for s in scans if s not in absorbed])
        return absorbed

    def _can_absorb(self, scan: Path, reverse: Path) -> bool:
        """Tell whether two lone runs are each other's only partner."""
        if scan in self._joined or reverse in self._joined:
            return False
        back = self._fields.get(reverse)
        return back is not None and back.get("reverse", scan) == scan

    def _n_weighted(self, run: Path) -> int:
        try:
            bvals = read_numbers(self._dataset.nearest(run, ".bval"))
        except AntipodalError:
            return 0
        return int((bvals > self._options.b0_threshold).sum())

    def _fullest_first(self, run: Path) -> tuple[bool, Path]:
        return self._n_weighted(run) < LEAST_DIRECTIONS, run

    def files_of(self, scan: Match) -> ScanFiles:
        """Gather all of a scan's files, with those that show its distortion."""
        if fault := self._field_faults.get(scan.path):
            raise AntipodalError(f"Cannot tell what shows its distortion: {fault}")
        found = super().files_of(scan)
        fields = dict(self._fields.get(scan.path, {}))
        if fields:
            inform(
                f"For its distortion, taking {listed(p.name for p in fields.values())}."
            )
        for role in {"reverse", "epi"} & fields.keys():
            for table in ("bval", "bvec") if role == "reverse" else ("bval",):
                with suppress(AntipodalError):  # a reverse b0 needs none
                    path = self._dataset.nearest(fields[role], f".{table}")
                    fields[f"{role}_{table}"] = path
        return replace(found, by_role=found.by_role | fields)

    def runs_of(self, scan: Match) -> list[Path]:
        """List the images that make up a scan."""
        joined = self._joined.get(scan.path)
        return joined.runs if joined else [scan.path]

    def series_files(self, scan: Match) -> dict[str, Path]:
        """Gather each run's image and the gradient files that it inherits."""
        if fault := self._faults.get(scan.path.parent):
            raise AntipodalError(f"Cannot tell which runs to join: {fault}")
        files = {}
        runs = self.runs_of(scan)
        for number, run in enumerate(runs):
            files[role_in_run("dwi", number)] = run
            for role in ("bval", "bvec"):
                found = self._dataset.nearest(run, f".{role}")
                files[role_in_run(role, number)] = found
        if len(runs) > 1:
            inform(f"Joining {listed(run.name for run in runs)}.")
            if not self._corrects_distortion:
                _warn_of_different_phase_encodings(self._dataset, runs)
            _warn_of_different_timings(self._dataset, runs)
        return files

    def _map(self, pattern: Pattern, scan: Match) -> Path:
        return pair_by_entities(pattern, scan, is_alone=self._is_alone(scan))

    def _bids_name(self, scan: Match) -> str:
        joined = self._joined.get(scan.path)
        own = self._opposed_names.get(scan.path) or bids.source_name(scan.path)
        return joined.name if joined else own

    def begin(self) -> None:
        """Write the files that describe the derivative as a whole."""
        describe_derivative(self.out_dir, self.own_outputs.values())


def _select_scans(
    root: Path,
    scans: list[Path],
    participants: Sequence[str] | None,
    sessions: Sequence[str] | None,
) -> list[Path]:
    """Keep the scans with one of the labels given. None stands for every label."""
    if participants:
        scans = _with_labels(root, scans, "sub", participants, "--participant_label")
    if sessions:
        scans = _with_labels(root, scans, "ses", sessions, "--session_id")
    return scans


def _with_labels(
    root: Path, scans: list[Path], key: str, labels: Sequence[str], flag: str
) -> list[Path]:
    found = {scan: bids.label(scan.relative_to(root), key) for scan in scans}
    kept = [scan for scan in scans if found[scan] in labels]
    missing = [f"{key}-{label}" for label in labels if label not in found.values()]
    if not missing:
        return kept
    lack = f"{flag}: no diffusion scan was found for {listed(missing)}"
    # A label without a folder is a typing mistake; one without a scan is ordinary.
    folders = {folder.name for folder in (*root.glob("sub-*"), *root.glob("*/ses-*"))}
    if not kept or not folders.issuperset(missing):
        known = sorted(set(filter(None, found.values())))
        choices = f"Choose from {listed(known)}." if known else "The scans have none."
        raise AntipodalError(f"{lack}. {choices}")
    warn(f"{lack}.")
    return kept


def _find_acquisitions(
    dataset: bids.Inheritance, scans: list[Path]
) -> list[_Acquisition]:
    """Group the runs that share a folder and a MultipartID. Lone runs are left out."""
    groups: dict[tuple[Path, str], list[Path]] = defaultdict(list)
    for scan in sorted(scans, key=_in_natural_order):
        identifier = dataset.metadata(scan).get("MultipartID")
        if identifier not in (None, ""):
            groups[scan.parent, str(identifier)].append(scan)
    groups = {key: runs for key, runs in groups.items() if len(runs) > 1}
    joined = {run for runs in groups.values() for run in runs}
    uses = Counter(_shared_name(runs) for runs in groups.values())
    uses.update(bids.source_name(scan) for scan in scans if scan not in joined)
    found = []
    for (_, identifier), runs in groups.items():
        name = _shared_name(runs)
        if uses[name] != 1:
            name = bids.with_acq_label(name, identifier)
        found.append(_Acquisition(runs, name))
    return found


def _unreadable_metadata(
    dataset: bids.Inheritance, scans: list[Path]
) -> dict[Path, str]:
    """Return the error for each folder in which a scan's JSON cannot be read."""
    faults = {}
    for scan in scans:
        try:
            dataset.metadata(scan)
        except AntipodalError as error:
            faults[scan.parent] = str(error)
    return faults


def _in_natural_order(scan: Path) -> str:
    """Sort run-2 before run-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(scan))


def _shared_name(runs: list[Path]) -> str:
    """Keep the entities that all runs have, such as sub-01 but not run-1."""
    names = [bids.source_name(run).split("_") for run in runs]
    return "_".join(part for part in names[0] if all(part in name for name in names))


def _keep_names_apart(names: dict[Path, str], scans: list[Path]) -> None:
    """Take back the shorter `names` that two scans would share."""
    uses = Counter(names.get(scan) or bids.source_name(scan) for scan in scans)
    for scan in [scan for scan, name in names.items() if uses[name] > 1]:
        del names[scan]


def _note_uncorrected(scans: list[Path]) -> None:
    if scans:
        inform(
            "Susceptibility distortion is not corrected, although these scans have a "
            f"field map or an opposed run: {listed((s.name for s in scans), most=3)}. "
            "Add --correct_distortion."
        )


def _note_unjoined_runs(dataset: bids.Inheritance, scans: list[Path]) -> None:
    """Say so if runs that belong together are about to be fitted apart."""
    try:
        acquisitions = _find_acquisitions(dataset, scans)
    except AntipodalError as error:  # the fit itself needs none of these files
        warn(f"Cannot tell whether any runs belong together: {error}")
        return
    if acquisitions:
        runs = listed(run.name for found in acquisitions for run in found.runs)
        inform(
            "Runs that share a MultipartID belong together, but are fitted apart. Add "
            f"--join_runs to fit each set as one scan: {runs}."
        )


def _warn_of_different_phase_encodings(
    dataset: bids.Inheritance, runs: list[Path]
) -> None:
    """Warn if joined runs are distorted differently."""
    metadata = {run.name: dataset.metadata(run) for run in runs}
    directions = {
        name: keys.get("PhaseEncodingDirection") or keys.get("PhaseEncodingAxis")
        for name, keys in metadata.items()
    }
    if not all("PhaseEncodingDirection" in keys for keys in metadata.values()):
        # Some give no polarity, so only their axes can be compared.
        axes = {name: str(found)[0] for name, found in directions.items() if found}
        directions = dict(axes) if len(set(axes.values())) > 1 else {}
    stated = [direction for direction in directions.values() if direction]
    if len(stated) < 2:
        directions = {run.name: bids.label(run, "dir") for run in runs}
    known = {name: str(found) for name, found in directions.items() if found}
    if len(set(known.values())) > 1:
        each = listed(f"{name} has {found}" for name, found in known.items())
        warn(
            "The joined runs differ in phase encoding, so their distortions differ "
            f"unless they have been corrected: {each}. See --correct_distortion."
        )


def _warn_of_different_timings(dataset: bids.Inheritance, runs: list[Path]) -> None:
    """Warn if joined runs have other contrasts between their tissues."""
    for key, (name, tolerance) in _TIMINGS.items():
        stated = {run.name: dataset.metadata(run).get(key) for run in runs}
        times = {run: time for run, time in stated.items() if is_level(time) and time}
        if times and max(times.values()) > (1 + tolerance) * min(times.values()):
            each = listed(f"{run} has {1000 * t:g} ms" for run, t in times.items())
            warn(
                f"The joined runs differ in {name} ({key}): {each}. That changes the "
                "contrast between tissues, which no correction of gain undoes."
            )
