"""The little of BIDS that is needed: finding scans, inheritance, and derivatives."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from dipy_antipodal.declarations import NIFTI_SUFFIXES, Json
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.names import split_name, with_extension
from dipy_antipodal.io.sidecar import read_json
from dipy_antipodal.io.staging import Staging
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.version import __version__

SCAN_FOLDERS = ("sub-*/dwi", "sub-*/ses-*/dwi")
"""Where the diffusion scans of a dataset lie."""

OTHER_FOLDERS = {"fieldmap": "fmap", "magnitude": "fmap", "T1w": "anat"}
"""Where the outputs go that do not belong in ``dwi/``, by their suffix."""

NO_MAGNITUDES = {"part-phase", "part-real", "part-imag"}
"""The entities of the other parts of a complex image."""

_OF_A_FIELD_MAP = ("sub", "ses", "acq", "run", "chunk", "space", "res", "desc")
_INHERITING = (
    *("dwi", "sbref", "epi", "m0scan"),
    *("fieldmap", "phasediff", "phase1", "phase2"),
    *("magnitude", "magnitude1", "magnitude2"),
)
_DESCRIPTION = "dataset_description.json"

# pybids loads a file of this name by itself. Without the entity, it gives maps that
# differ only in param-<label> one another's metadata.
_PYBIDS_CONFIG = "layout_config.json"
_PYBIDS_ENTITIES = {
    "name": SIGNATURE,
    "entities": [
        {"name": "param", "pattern": "_param-([a-zA-Z0-9+]+)"},
        # Not "model": pybids knows that only in derivatives, and fails on a repeat.
        {"name": "shell", "pattern": "_model-antipodalb([0-9]+)_", "dtype": "int"},
    ],
}

# BEP016 is not part of BIDS yet, so the validator rejects its names unless told.
_IGNORE_FILE = ".bidsignore"
# Nor does it know the table of a derived scan, though QSIPrep writes one too.
_IGNORED = (
    "*_model-antipodal*",
    "*_dwimap.*",
    _PYBIDS_CONFIG,
    "*.log",
    "*_xfm.*",
    "/response_b*",
    "*_desc-preproc_dwi.b*",
    "*_desc-fitted_dwi.b*",
)

_README = f"""\
Spherical harmonic fits of the diffusion signal, made by {SIGNATURE}.

The JSON file beside each image gives its basis, its axes, its shell and its inputs.
Names follow BEP016, the proposal for diffusion derivatives, so {_IGNORE_FILE} lists
them for the validator, and {_PYBIDS_CONFIG} teaches pybids their entities.
"""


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


def suffix_of(path: Path) -> str:
    """Return the last word of a file's name, such as ``dwi``."""
    return split_name(path)[0].rpartition("_")[2]


def source_name(scan: Path) -> str:
    """Return a scan's name without ``_dwi`` and its extension."""
    return split_name(scan)[0].removesuffix("_dwi")


def find_scans(root: Path) -> list[Path]:
    """Return the magnitude diffusion scans of a dataset."""
    if not root.is_dir():
        raise AntipodalError(f"--bids needs a BIDS folder, and {root} is not a folder.")
    scans = sorted(
        path
        for folder in SCAN_FOLDERS
        for suffix in NIFTI_SUFFIXES
        for path in root.glob(f"{folder}/sub-*_dwi{suffix}")
        if not entities(path) & NO_MAGNITUDES
    )
    if not scans:
        raise AntipodalError(f"{root} has no sub-*/[ses-*/]dwi/*_dwi.nii[.gz] files.")
    return scans


def t1_of(scan: Path) -> Path | None:
    """Return the T1 of a scan's session. Of several, the last plain one."""
    folder = scan.parent.parent / "anat"
    images = [
        path
        for suffix in NIFTI_SUFFIXES
        for path in folder.glob(f"sub-*_T1w{suffix}")
        if path.is_file()
        and not entities(path) & NO_MAGNITUDES
        and label(path, "space") == label(scan, "space")
    ]
    return max(images, key=lambda p: ("_ce-" not in p.name, p.name), default=None)


def most_specific(candidates: dict[Path, set[str]], scan: Path) -> Path | None:
    """Choose among files, each with its entities, the one that applies to `scan`."""
    applicable = {p: keys for p, keys in candidates.items() if keys <= entities(scan)}
    if not applicable:
        return None
    best = max(applicable, key=lambda path: len(applicable[path]))
    for other, keys in applicable.items():
        if other != best and not keys < applicable[best]:
            raise AntipodalError(
                f"Both {best} and {other} apply to {scan}, and neither name matches it "
                "more closely than the other. Remove or rename one of them."
            )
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
        raise AntipodalError(
            f"No {extension} file applies to {scan}. Put one with the same name beside "
            "it, or one for several scans in a folder above it."
        )

    def metadata(self, scan: Path) -> Json:
        """Merge the JSON files that apply to a scan. A nearer file's keys win."""
        merged: Json = {}
        for path in self._applicable(scan, ".json"):
            merged = read_json(path) | merged
        return merged

    def _applicable(self, scan: Path, extension: str) -> Iterator[Path]:
        """Yield the one file that applies in each folder, the nearest first."""
        ending = suffix_of(scan) + extension
        for parent in scan.relative_to(self._root).parents:
            if best := most_specific(self._listing(parent, ending), scan):
                yield best

    def _listing(self, parent: Path, ending: str) -> dict[Path, set[str]]:
        if (parent, ending) not in self._listings:
            folder = self._root / parent
            names = (ending, f"[!.]*_{ending}")
            found = sorted(path for name in names for path in folder.glob(name))
            self._listings[parent, ending] = {p: entities(p) for p in found}
        return self._listings[parent, ending]


def metadata_of(scan: Path) -> Json:
    """Read a scan's JSON, with all that it inherits if it lies in a BIDS dataset."""
    scan = Path(os.path.abspath(scan))
    subjects = [p for p in list(scan.parents)[1:3] if p.name.startswith("sub-")]
    if subjects and "_" in scan.name and suffix_of(scan) in _INHERITING:
        return Inheritance(subjects[0].parent).metadata(scan)
    own = with_extension(scan, ".json")
    return read_json(own) if own.exists() else {}


def derivative_name(source: str, own: str) -> str:
    """Join a source's entities with an output's `own`, whose ``desc`` replaces theirs.

    >>> derivative_name("sub-01_space-ACPC_desc-preproc", "desc-brain_mask")
    'sub-01_space-ACPC_desc-brain_mask'
    >>> derivative_name("sub-01_desc-preproc", "model-tensor_param-fa_dwimap")
    'sub-01_desc-preproc_model-tensor_param-fa_dwimap'
    """
    for key in ("space", "desc"):
        if f"{key}-" in own:
            source = re.sub(f"_{key}-[^_]*", "", source)
    if own.rpartition("_")[2] in OTHER_FOLDERS:
        source = _as_field_source(source)
    return f"{source}_{own}"


def _as_field_source(source: str) -> str:
    """Move the entities that a field map or a T1 may not have into its ``acq`` label.

    >>> _as_field_source("sub-01_acq-fast_dir-AP_run-1")
    'sub-01_acq-fastDirAP_run-1'
    """
    parts = source.split("_")
    kept = [part for part in parts if part.partition("-")[0] in _OF_A_FIELD_MAP]
    moved = [part.partition("-") for part in parts if part not in kept]
    words = "".join(f"{key.capitalize()}{value}" for key, _, value in moved)
    return with_acq_label("_".join(kept), words) if words else source


def with_acq_label(source: str, word: str) -> str:
    """Add a word to a name's ``acq`` label, which it gets if it has none."""
    parts = source.split("_")
    place = sum(part.startswith(("sub-", "ses-", "task-")) for part in parts)
    acq = next((part for part in parts if part.startswith("acq-")), "acq-")
    parts = [part for part in parts if part != acq]
    parts.insert(place, acq + re.sub("[^a-zA-Z0-9]", "", word))
    return "_".join(parts)


def check_derivative(folder: Path) -> None:
    """Refuse to write into a dataset that something else made."""
    path = folder / _DESCRIPTION
    if not path.exists():
        return
    makers = read_json(path).get("GeneratedBy")
    names = [m.get("Name") for m in makers or () if isinstance(m, dict)]
    if SIGNATURE not in names:
        raise AntipodalError(
            f"{path} describes another dataset, which this program did not make. Give "
            "the results a folder of their own with --out_dir."
        )


def describe_derivative(folder: Path, others: Iterable[Path] = ()) -> None:
    """Write those of the dataset's own files that an earlier run has not.

    The validator is also told to ignore `others`, such as a summary table.
    """
    description = {
        "Name": "Spherical harmonic fits of the diffusion signal",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": SIGNATURE, "Version": __version__}],
    }
    texts = {
        _DESCRIPTION: _as_text(description),
        _PYBIDS_CONFIG: _as_text(_PYBIDS_ENTITIES),
        "README": _README,
    }
    due = {
        name: text.encode()
        for name, text in texts.items()
        if not any(folder.glob(f"{name}*"))  # a README.md counts too
    }
    if ignored := _longer_ignore_list(folder, others):
        due[_IGNORE_FILE] = ignored
    for name, content in due.items():
        with Staging(force=True) as staging:  # another run may be writing the same
            staging.add(folder / name).write_bytes(content)
            staging.commit()


def _as_text(content: Json) -> str:
    return json.dumps(content, indent=2) + "\n"


def _longer_ignore_list(folder: Path, others: Iterable[Path]) -> bytes | None:
    """Return the ignore file with the lines that it lacks, or None if it has all."""
    path = folder / _IGNORE_FILE
    root = folder.resolve()
    lines = path.read_bytes().splitlines() if path.exists() else []
    inside = [p.resolve() for p in others if p.resolve().is_relative_to(root)]
    # The validator rejects an unknown folder too, so name the topmost part.
    wanted = [*_IGNORED, *(_ignored_name(p.relative_to(root)) for p in inside)]
    missing = [line.encode() for line in wanted if line.encode() not in lines]
    return b"\n".join([*lines, *missing, b""]) if missing else None


def _ignored_name(path: Path) -> str:
    return path.name if path.parts[0].startswith("sub-") else f"/{path.parts[0]}"
