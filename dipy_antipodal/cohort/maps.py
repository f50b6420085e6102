"""Give each scan of a cohort its own mask or noise map, and never another's."""

import os
import re
from collections import defaultdict
from pathlib import Path

from dipy_antipodal.cohort.patterns import Match, Pattern
from dipy_antipodal.io import bids
from dipy_antipodal.messages import AntipodalError, warn

_REMEDY = (
    "Give a pattern in quotes, with * for the part that differs. If one file is meant "
    "for all scans, give it a neutral name and folder."
)


def pair_by_entities(pattern: Pattern, scan: Match, *, is_alone: bool) -> Path:
    """Find the match of `pattern` that goes with a BIDS scan.

    `is_alone` says that the scan is the only one in its folder.
    """
    candidates = {}
    for match in pattern.matches:
        parts = match.relative_folder.parts
        folders = {part for part in parts if part.startswith(("sub-", "ses-"))}
        named = {e for e in bids.entities(match.path) if not e.startswith("desc-")}
        if scan.relative_folder.parts[0] in folders | named:
            candidates[match.path] = folders | named
    # Pipelines such as QSIPrep write masks of one name to both anat/ and dwi/.
    in_dwi = {p: keys for p, keys in candidates.items() if p.parent.name == "dwi"}
    found = (
        bids.most_specific(in_dwi, scan.path)
        or bids.most_specific(candidates, scan.path)
        or (is_alone and pattern.only_match_beside(scan))
    )
    if not found:
        raise AntipodalError(
            f"No match of {pattern.text} has the entities of {scan.path}."
        )
    return found


class Owners:
    """Knows the names by which the scans of a cohort differ."""

    def __init__(self, scans: list[Match]) -> None:
        self._scans: dict[str, list[Path]] = defaultdict(list)
        for scan in scans:
            for name in {*scan.folders, scan.wildcard_text} - {None, ""}:
                self._scans[str(name)].append(scan.path)

    def check(self, flag: str, path: Path, scan: Match, *, serves_all: bool) -> None:
        """Refuse a map that is named for another subject, and warn if it may be."""
        own = _own_part(path, scan.path)
        subject, theirs = bids.label(own, "sub"), bids.label(scan.path, "sub")
        if subject and theirs and subject != theirs:
            raise AntipodalError(
                f"{flag} {path} is named for sub-{subject}, not sub-{theirs}. {_REMEDY}"
            )
        if not serves_all:
            other = self._other_name(Path(path.name), scan)
            if other and other not in scan.path.name:
                warn(f"{flag} {path} is named for {other}, but serves this scan.")
            return
        session, theirs = bids.label(own, "ses"), bids.label(scan.path, "ses")
        other = f"ses-{session}" if session and session != theirs else None
        if other := other or self._other_name(own, scan):
            warn(
                f"{flag} {path} is named for {other}, but serves this scan too. "
                f"{_REMEDY}"
            )

    def _other_name(self, path: Path, scan: Match) -> str | None:
        """Return a name in `path` that belongs to other scans, but not to `scan`."""
        for part in path.parts:
            # Any run of whole words, such as "s1" or "s1_a" in "s1_a_mask.nii".
            starts = [0, *(gap.end() for gap in re.finditer("[-_.]", part))]
            stops = [*(start - 1 for start in starts[1:]), len(part)]
            for name in (part[start:stop] for start in starts for stop in stops):
                if name in self._scans and scan.path not in self._scans[name]:
                    return name
        return None


def _own_part(path: Path, scan: Path) -> Path:
    """Drop the leading folders that `path` shares with the scan."""
    full, folder = os.path.abspath(path), os.path.abspath(scan.parent)
    try:
        return Path(os.path.relpath(full, os.path.commonpath([full, folder])))
    except ValueError:  # on another drive
        return path
