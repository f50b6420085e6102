"""The scans of a BIDS dataset: which were asked for, and which runs are one scan."""

import glob
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dipy_antipodal.cohort.field_links import (
    Kind,
    Offer,
    as_candidates,
    in_order,
    match_partners,
    offers_for,
)
from dipy_antipodal.cohort.joined_runs import (
    Parts,
    find_parts,
    names_of,
    shared_name,
    sharing_an_id,
)
from dipy_antipodal.cohort.patterns import Match, Pattern, pair_by_entities
from dipy_antipodal.cohort.scans import Cohort
from dipy_antipodal.cohort.series import Series, Study
from dipy_antipodal.corrections.distortion.candidates import CANDIDATES
from dipy_antipodal.declarations import is_set
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.requests import request_of
from dipy_antipodal.inputs.scan_inputs import ScanFiles
from dipy_antipodal.io import bids
from dipy_antipodal.io.bids import check_derivative, describe_derivative
from dipy_antipodal.io.companions import unlike_timings
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.runs import role_in_run
from dipy_antipodal.messages import AntipodalError, inform, listed, warn


class BidsCohort(Cohort):
    """The diffusion scans of a BIDS dataset. A joined scan goes by its first run."""

    def __init__(self, options: FitOptions) -> None:
        self._corrects_distortion = "distortion" in request_of(options).corrections
        self._faults: dict[Path, str] = {}  # why a scan cannot be planned
        self._parts: dict[Path, Parts] = {}  # what --join_runs has found
        self._names: dict[Series, str] = {}  # of the scans that have several runs
        self._offers: dict[Series, list[Offer]] = {}  # for each scan's field
        self._partners: dict[Series, Series] = {}
        self._opposed: dict[Series, Series] = {}  # the runs that join as reverse ones
        self._not_joined: dict[Series, str] = {}  # why a partner does not
        super().__init__(options)
        if not str(options.out_dir):
            self.out_dir = self.source / "derivatives" / SIGNATURE
        check_derivative(self.out_dir)

    @property
    def participants(self) -> Path | None:
        """The table of the participants, if there is one."""
        path = self.source / "participants.tsv"
        return path if path.is_file() else None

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
        self._study = Study(root, options.b0_threshold)
        scans = [self._study[path] for path in paths]
        if options.join_runs:
            self._join_runs(scans)
        else:
            _note_unjoined_runs(scans)
        if not options.sources.keys() & {"reverse", "fieldmap"}:
            self._link_fields([s for s in scans if s.path not in self.serving])
        return [self._match(path) for path in paths if path not in self.serving]

    def _match(self, path: Path) -> Match:
        return Match(path, path.parent.relative_to(self.source))

    def _join_runs(self, scans: list[Series]) -> None:
        faults = {s.path.parent: fault for s in scans if (fault := _unreadable(s))}
        for scan in scans:
            if fault := faults.get(scan.path.parent):
                self._faults[scan.path] = f"Cannot tell which runs to join: {fault}"
        sound = [scan for scan in scans if scan.path not in self._faults]
        found = find_parts(sound, self._corrects_distortion)
        self._parts = {parts.runs[0].path: parts for parts in found}
        joined = [parts for parts in found if len(parts.runs) > 1]
        if not joined:
            inform("No runs belong together, so --join_runs joins nothing.")
        self._names = names_of(joined, sound)
        for first, *others in (parts.runs for parts in joined):
            self.serving |= {run.path: first.path for run in others}

    def _link_fields(self, scans: list[Series]) -> None:
        """Find what may show each scan's distortion, and which runs only serve."""
        offers = {}
        for scan in scans:
            if not (fault := _unreadable(scan)):
                runs = [self._study[run] for run in self.runs_of(Match(scan.path))]
                offers[scan] = offers_for(runs, self._study.showing_fields(scan.path))
            elif self._corrects_distortion:
                cause = f"Cannot tell what shows its distortion: {fault}"
                self._faults.setdefault(scan.path, cause)
        if not self._corrects_distortion:
            _note_uncorrected(offers)
            return

        self._offers = offers
        self._partners = match_partners(offers)
        for scan in sorted(offers, key=lambda scan: (not scan.is_whole_run, scan.path)):
            partner = self._partners.get(scan)
            if partner in offers and scan.path not in self.serving:
                self._take_partner(scan, partner)
        # Opposed runs share their name, unless another scan would then have it too.
        names = {s: shared_name([s, other]) for s, other in self._opposed.items()}
        left = [scan for scan in scans if scan.path not in self.serving]
        uses = Counter(names.get(s) or self._bids_name(Match(s.path)) for s in left)
        self._names |= {scan: name for scan, name in names.items() if uses[name] == 1}

    def _take_partner(self, scan: Series, partner: Series) -> None:
        """Let an opposed run join a scan, or only serve it if that run is short."""
        ranked = in_order(self._offers[scan], partner)
        first = ranked[0] if ranked and ranked[0].series is partner else None
        if not (first and first.rank and first.rank.kind == Kind.OPPOSED):
            return
        if partner.path in self.serving or partner in self._names:
            return
        if not partner.is_whole_run:
            self.serving[partner.path] = scan.path
        elif timings := unlike_timings({s.name: s.keys for s in (scan, partner)}):
            self._not_joined |= dict.fromkeys((scan, partner), timings)
        elif scan.is_whole_run and scan not in self._names:
            self.serving[partner.path] = scan.path
            self._opposed[scan] = partner

    def separate(self, path: Path, error: str) -> list[Match]:
        """Take two opposed runs apart, since they failed as one scan."""
        scan = self._study[path]
        partner = self._opposed.pop(scan, None)
        if partner is None:
            return []
        del self.serving[partner.path]
        self._names.pop(scan, None)
        reason = f"{scan.name} and {partner.name} failed as one scan. {error}"
        self._not_joined |= dict.fromkeys((scan, partner), reason)
        return [self._match(path), self._match(partner.path)]

    def files_of(self, scan: Match) -> ScanFiles:
        """Gather all of a scan's files, with those that may show its distortion."""
        found = super().files_of(scan)
        is_wanted = is_set(self._options, "out_t1") and "t1" not in found.by_role
        if is_wanted and (t1 := bids.t1_of(scan.path)):
            found = replace(found, by_role=found.by_role | {"t1": t1})
        series = self._study[scan.path]
        if reason := self._not_joined.get(series):
            warn(reason)
        if partner := self._opposed.get(series):
            self._warn_of_lone_results([series, partner], found)
        candidates = as_candidates(
            self._offers.get(series, []),
            self._partners.get(series),
            series in self._opposed,
        )
        if not candidates:
            return found
        files = found.by_role | candidates[0].files | {CANDIDATES: candidates}
        return replace(found, by_role=files)

    def _warn_of_lone_results(self, runs: list[Series], files: ScanFiles) -> None:
        """Name the results of runs that were once fitted apart, and are now joined."""
        names = {bids.source_name(run.path) for run in runs} - {files.bids_name}
        patterns = (
            f"{glob.escape(name)}_model-*_param-sh_dwimap.nii*" for name in names
        )
        found = sorted(path for one in patterns for path in files.out_dir.glob(one))
        if found:
            warn(
                "An earlier command fitted these runs apart, and its results stay: "
                f"{listed(path.name for path in found)}. If the runs now succeed as "
                "one scan, remove those, or the study will count them twice."
            )

    def runs_of(self, scan: Match) -> list[Path]:
        """List the images that make up a scan."""
        parts = self._parts.get(scan.path)
        return [run.path for run in parts.runs] if parts else [scan.path]

    def series_files(self, scan: Match) -> dict[str, Path]:
        """Gather each run's image and the gradient files that it inherits."""
        if fault := self._faults.get(scan.path):
            raise AntipodalError(fault)
        files = {}
        runs = self.runs_of(scan)
        for number, run in enumerate(runs):
            files[role_in_run("dwi", number)] = run
            for role in ("bval", "bvec"):
                found = self._study.inheritance.nearest(run, f".{role}")
                files[role_in_run(role, number)] = found
        if len(runs) > 1:
            inform(f"Joining {listed(run.name for run in runs)}.")
        if parts := self._parts.get(scan.path):
            for warning in parts.warnings:
                warn(warning)
        return files

    def _map(self, pattern: Pattern, scan: Match) -> Path:
        return pair_by_entities(pattern, scan, is_alone=self._is_alone(scan))

    def _bids_name(self, scan: Match) -> str:
        return self._names.get(self._study[scan.path]) or bids.source_name(scan.path)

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


def _unreadable(scan: Series) -> str | None:
    """Say why a scan's JSON metadata cannot be read, if so."""
    try:
        _ = scan.keys
    except AntipodalError as error:
        return str(error)
    return None


def _note_uncorrected(offers: dict[Series, list[Offer]]) -> None:
    names = [
        scan.name
        for scan, own in offers.items()
        if any(offer.rank and not offer.is_guess for offer in own)
    ]
    if names:
        inform(
            "Susceptibility distortion is not corrected, although these scans have a "
            f"field map or an opposed run: {listed(names, most=3)}. Add "
            "--correct_distortion."
        )


def _note_unjoined_runs(scans: list[Series]) -> None:
    """Say so if runs that belong together are about to be fitted apart."""
    try:
        groups = sharing_an_id(scans).values()
    except AntipodalError as error:  # the fit itself needs none of these files
        warn(f"Cannot tell whether any runs belong together: {error}")
        return
    if groups:
        runs = listed(run.name for group in groups for run in group)
        inform(
            "Runs that share a MultipartID belong together, but are fitted apart. Add "
            f"--join_runs to fit each set as one scan: {runs}."
        )
