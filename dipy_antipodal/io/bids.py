"""The little of BIDS that finding scans and naming derivatives needs."""

import re
from collections.abc import Iterator
from pathlib import Path

from dipy_antipodal.io.names import NIFTI_SUFFIXES, split_name
from dipy_antipodal.io.sidecar import Json, read_json
from dipy_antipodal.messages import AntipodalError


def entities(path: Path) -> set[str]:
    """Return the key-value pairs in a file's name, such as ``sub-01``."""
    return {part for part in split_name(path)[0].split("_") if "-" in part}


def label(path: Path, key: str) -> str | None:
    """Return the last label of an entity in a path's folders and name, if it has one.

    >>> label(Path("study/sub-01/dwi/mask.nii"), "sub")
    '01'
    """
    labels = re.findall(rf"(?:^|[/_]){key}-([a-zA-Z0-9+]+)", path.as_posix())
    return labels[-1] if labels else None


def source_name(scan: Path) -> str:
    """Return a scan's name without ``_dwi`` and its extension."""
    return split_name(scan)[0].removesuffix("_dwi")


def find_scans(root: Path) -> list[Path]:
    """Return the magnitude diffusion scans of a dataset."""
    if not root.is_dir():
        raise AntipodalError(f"--bids needs a BIDS folder, and {root} is not a folder.")
    others = {"part-phase", "part-real", "part-imag"}
    scans = sorted(
        path
        for folder in ("sub-*/dwi", "sub-*/ses-*/dwi")
        for suffix in NIFTI_SUFFIXES
        for path in root.glob(f"{folder}/sub-*_dwi{suffix}")
        if not entities(path) & others
    )
    if not scans:
        raise AntipodalError(f"{root} has no sub-*/[ses-*/]dwi/*_dwi.nii[.gz] files.")
    return scans


def most_specific(candidates: dict[Path, set[str]], scan: Path) -> Path | None:
    """Choose among files, each with its entities, the one that applies to `scan`."""
    applicable = {p: keys for p, keys in candidates.items() if keys <= entities(scan)}
    if not applicable:
        return None
    best = max(applicable, key=lambda path: len(applicable[path]))
    for other, keys in applicable.items():
        if other != best and not keys < applicable[best]:
            raise AntipodalError(f"Both {best} and {other} apply to {scan}.")
    return best


class Inheritance:
    """Finds the files that apply to a dataset's scans by the inheritance principle."""

    def __init__(self, root: Path) -> None:
        self._root = root
        # Kept, since every scan looks in the root, which may hold thousands of folders.
        self._listings: dict[tuple[Path, str], dict[Path, set[str]]] = {}

    def nearest(self, scan: Path, extension: str) -> Path:
        """Return the scan's .bval or .bvec."""
        if found := next(self._applicable(scan, extension), None):
            return found
        raise AntipodalError(f"No {extension} file applies to {scan}.")

    def metadata(self, scan: Path) -> Json:
        """Merge the JSON files that apply to a scan. A nearer file's keys win."""
        merged: Json = {}
        for path in self._applicable(scan, ".json"):
            merged = read_json(path) | merged
        return merged

    def _applicable(self, scan: Path, extension: str) -> Iterator[Path]:
        """Yield the one file that applies in each folder, the nearest first."""
        for parent in scan.relative_to(self._root).parents:
            if best := most_specific(self._listing(parent, extension), scan):
                yield best

    def _listing(self, parent: Path, extension: str) -> dict[Path, set[str]]:
        if (parent, extension) not in self._listings:
            folder = self._root / parent
            names = (f"dwi{extension}", f"[!.]*_dwi{extension}")
            found = sorted(path for name in names for path in folder.glob(name))
            self._listings[parent, extension] = {p: entities(p) for p in found}
        return self._listings[parent, extension]


def derivative_name(source: str, shell: int | None, suffix: str, extension: str) -> str:
    """Name an output as BEP016 proposes. A shell goes into the model's label."""
    model = "antipodal" if shell is None else f"antipodalb{shell}"
    return f"{source}_model-{model}_{suffix}{extension}"
