"""Expand file patterns, and pair their matches by folder and stem."""

import glob
import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from dipy_antipodal.io.names import split_name
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import PathLike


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
        path = self.text = Path(text)
        # Whatever exists is a name, brackets and all.
        base = next(
            p for p in (path, *path.parents) if os.path.lexists(p) or not p.name
        )
        rest = path.relative_to(base)
        self.is_literal = not glob.has_magic(str(rest))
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
                f"No match of {self.text} shares a folder and stem with {scan.path}."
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
