"""Find the runs of a BIDS dataset that are one acquisition, by their MultipartID."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from dipy_antipodal.io import bids
from dipy_antipodal.messages import AntipodalError, inform, listed, warn


class Acquisition(NamedTuple):
    """Runs that belong together."""

    runs: list[Path]
    name: str  # what its results' names start with


def find_acquisitions(
    dataset: bids.Inheritance, scans: list[Path]
) -> list[Acquisition]:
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
        name = name if uses[name] == 1 else _with_identifier(name, identifier)
        found.append(Acquisition(runs, name))
    return found


def unreadable_metadata(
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


def _with_identifier(name: str, identifier: str) -> str:
    """Put the MultipartID in the acq label, to tell the name from another's."""
    parts = name.split("_")
    place = sum(part.startswith(("sub-", "ses-", "task-")) for part in parts)
    acq = next((part for part in parts if part.startswith("acq-")), "acq-")
    parts = [part for part in parts if part != acq]
    parts.insert(place, acq + re.sub("[^a-zA-Z0-9]", "", identifier))
    return "_".join(parts)


def note_unjoined_runs(dataset: bids.Inheritance, scans: list[Path]) -> None:
    """Say so if runs that belong together are about to be fitted apart."""
    try:
        acquisitions = find_acquisitions(dataset, scans)
    except AntipodalError as error:  # the fit itself needs none of these files
        warn(f"Cannot tell whether any runs belong together: {error}")
        return
    if acquisitions:
        runs = listed(run.name for found in acquisitions for run in found.runs)
        inform(
            "Runs that share a MultipartID belong together, but are fitted apart. Add "
            f"--join_runs to fit each set as one scan: {runs}."
        )


def warn_of_different_phase_encodings(
    dataset: bids.Inheritance, runs: list[Path]
) -> None:
    """Warn if joined runs are distorted differently."""
    directions = {
        run.name: dataset.metadata(run).get("PhaseEncodingDirection") for run in runs
    }
    if sum(map(bool, directions.values())) < 2:
        directions = {run.name: bids.label(run, "dir") for run in runs}
    known = {name: str(found) for name, found in directions.items() if found}
    if len(set(known.values())) > 1:
        warn(
            "The joined runs differ in phase encoding, so their distortions differ "
            "unless they have been corrected: "
            f"{listed(f'{name} has {found}' for name, found in known.items())}."
        )
