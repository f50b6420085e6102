"""Expand file patterns, and give each scan its own files and never another's."""

import glob
import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from dipy_antipodal.declarations import PathLike
from dipy_antipodal.io import bids
from dipy_antipodal.io.names import is_pattern, split_name, split_pattern
from dipy_antipodal.messages import AntipodalError, warn

_REMEDY = (
    "To give each scan its own file, use a pattern in quotes, with * for the part that "
    "differs. If one file is meant for all scans, give it a name and a folder that "
    "mention no subject or session."
)


@dataclass(frozen=True)
class Match:
    """A file, and what of its path the pattern left open."""

    path: Path
    relative_folder: Path = Path()  # its folders, from the first with a wildcard
    folders: tuple[str, ...] = ()  # those of them that a wildcard matched
    wildcard_text: str | None = None  # what a lone * in the file's name stood for


class Pattern:
    """A command-line argument: one file, or a pattern for many."""

    def __init__(self, text: PathLike) -> None:
        path = Path(text)
        self.text = path
        base, rest = split_pattern(path)
        self.is_literal = not is_pattern(path)
        self.matches = [Match(path)]
        if not self.is_literal:
            found = sorted(glob.glob(str(rest), root_dir=base, recursive=True))
            self.matches = [_describe(base, rest, Path(name)) for name in found]
            if not self.matches:
                raise AntipodalError(f"No file matches {path}.")
        # Indexed, so that pairing a cohort is not quadratic.
        self._by_place: dict[object, list[Match]] = defaultdict(list)
        for match in self.matches:
            self._by_place[os.path.abspath(match.path.parent)].append(match)
            self._by_place[match.folders].append(match)
            self._by_place[match.relative_folder].append(match)

    def partner(self, scan: Match, *, or_only_match: bool = False) -> Path:
        """Return the one file that belongs with `scan`.

        With `or_only_match`, a folder's only match will do, whatever its name.
        """
        if self.is_literal:
            return self.text
        # The last serves masks/sub-01_mask.nii.gz for in/sub-01/dwi.nii.gz.
        found = (
            self._named_like(scan, self._by_place[os.path.abspath(scan.path.parent)])
            or self._named_like(scan, self._by_place[scan.folders])
            or self._named_like(scan, self._by_place[scan.relative_folder])
            or _with_wildcard_text("_".join(scan.folders), self._by_place[()])
        )
        if len(found) > 1:
            raise AntipodalError(
                f"Both {found[0].path} and {found[1].path} could belong with "
                f"{scan.path}. Narrow the pattern."
            )
        if not found and or_only_match and (only := self.only_match_beside(scan)):
            return only
        if not found:
            raise AntipodalError(
                f"No match of {self.text} belongs with {scan.path}. Put the scan's "
                "file in its folder, or in a folder of the same name, and give both "
                "files the same name before the ending."
            )
        return found[0].path

    def only_match_beside(self, scan: Match) -> Path | None:
        """Return the only match in the scan's folder, or in a folder named like it."""
        near = self._by_place[os.path.abspath(scan.path.parent)]
        if not near and scan.relative_folder.parts:
            near = self._by_place[scan.relative_folder]
        if not near and scan.folders:
            near = self._by_place[scan.folders]
        others = [m.path for m in near if m.path.resolve() != scan.path.resolve()]
        return others[0] if len(others) == 1 else None

    def _named_like(self, scan: Match, near: list[Match]) -> list[Match]:
        if not glob.has_magic(self.text.name):
            return near
        stem = split_name(scan.path)[0]
        same_stem = [match for match in near if split_name(match.path)[0] == stem]
        return (
            same_stem
            or _with_wildcard_text(scan.wildcard_text, near)
            or _with_wildcard_text(stem, near)
        )


def _with_wildcard_text(text: str | None, matches: list[Match]) -> list[Match]:
    return [match for match in matches if text and match.wildcard_text == text]


def _describe(base: Path, pattern: Path, name: Path) -> Match:
    folders = name.parent.parts
    if "**" not in pattern.parts:
        pairs = zip(folders, pattern.parent.parts, strict=True)
        folders = tuple(folder for folder, part in pairs if glob.has_magic(part))
    before, star, after = pattern.name.partition("*")
    wildcard_text = None
    if star and not glob.has_magic(before + after):
        wildcard_text = name.name.removeprefix(before).removesuffix(after)
    return Match(base / name, name.parent, folders, wildcard_text)


def pair_by_entities(pattern: Pattern, scan: Match, *, is_alone: bool) -> Path:
    """Find the match of `pattern` that goes with a BIDS scan.

    `is_alone` says that the scan is the only one in its folder.
    """
    candidates = {}
    for match in pattern.matches:
        parts = match.relative_folder.parts
        folders = {part for part in parts if part.startswith(("sub-", "ses-"))}
        named = {e for e in bids.entities(match.path) if not e.startswith("desc-")}
        named -= {"model-antipodal"}  # which our own masks have
        if bids.suffix_of(match.path) == "epi":  # which is meant to go the other way
            way = {entity for entity in named if entity.startswith("dir-")}
            if way & bids.entities(scan.path):
                continue
            named -= way
        if scan.relative_folder.parts[0] in folders | named:
            candidates[match.path] = folders | named
    # Pipelines such as QSIPrep write masks of one name to both anat/ and dwi/.
    in_dwi = {p: keys for p, keys in candidates.items() if p.parent.name == "dwi"}
    found = bids.most_specific(in_dwi, scan.path)
    if not found:
        found = bids.most_specific(candidates, scan.path)
    if not found and is_alone:
        found = pattern.only_match_beside(scan)
    if not found:
        raise AntipodalError(
            f"No match of {pattern.text} has the entities of {scan.path}. Entities are "
            "the parts of a BIDS name, such as sub-01. The file must name the scan's "
            "subject, and no entity but desc that the scan lacks."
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
        subject = bids.label(own, "sub")
        theirs = bids.label(scan.path, "sub")
        if subject and theirs and subject != theirs:
            raise AntipodalError(
                f"{flag} {path} is named for sub-{subject}, not sub-{theirs}. {_REMEDY}"
            )
        if not serves_all:
            other = self._other_name(Path(path.name), scan)
            if other and other not in scan.path.name:
                warn(
                    f"{flag} {path} is named for {other}, but is used for this scan. "
                    "Check that it is the right file."
                )
            return
        session = bids.label(own, "ses")
        if session and session != bids.label(scan.path, "ses"):
            other = f"ses-{session}"
        else:
            other = self._other_name(own, scan)
        if other:
            warn(
                f"{flag} {path} is named for {other}, but is used for this scan too. "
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
    full = os.path.abspath(path)
    folder = os.path.abspath(scan.parent)
    try:
        return Path(os.path.relpath(full, os.path.commonpath([full, folder])))
    except ValueError:  # on another drive
        return path
