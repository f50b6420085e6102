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


def _applicable(root: Path, scan: Path, extension: str) -> Iterator[Path]:
    """Yield the files that apply to a scan by inheritance, the nearest first."""
    for folder in (root / parent for parent in scan.relative_to(root).parents):
        found = [*folder.glob(f"dwi{extension}"), *folder.glob(f"[!.]*_dwi{extension}")]
        if best := most_specific({p: entities(p) for p in sorted(found)}, scan):
            yield best


def inherited(root: Path, scan: Path, extension: str) -> Path:
    """Find the scan's .bval or .bvec by the inheritance principle."""
    if nearest := next(_applicable(root, scan, extension), None):
        return nearest
    raise AntipodalError(f"No {extension} file applies to {scan}.")


def metadata(root: Path, scan: Path) -> Json:
    """Merge the JSON files that apply to a scan. A nearer file's keys win."""
    merged: Json = {}
    for path in _applicable(root, scan, ".json"):
        merged = read_json(path) | merged
    return merged


def derivative_name(source: str, shell: int | None, suffix: str, extension: str) -> str:
    """Name an output as BEP016 proposes. A shell goes into the model's label."""
    model = "antipodal" if shell is None else f"antipodalb{shell}"
    return f"{source}_model-{model}_{suffix}{extension}"
