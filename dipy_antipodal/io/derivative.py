"""The files at the top of a BIDS derivative, which other programs need to read it."""

import json
from collections.abc import Iterable
from pathlib import Path

from dipy_antipodal import __version__
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.sidecar import Json, read_json
from dipy_antipodal.io.staging import Staging
from dipy_antipodal.messages import AntipodalError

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
_IGNORED = ("*_model-antipodal*", "*_dwimap.*", _PYBIDS_CONFIG, "*.log")

_README = f"""\
Spherical harmonic fits of the diffusion signal, made by {SIGNATURE}.

The JSON file beside each image gives its basis, its axes, its shell and its inputs.
Names follow BEP016, the proposal for diffusion derivatives, so {_IGNORE_FILE} lists
them for the validator, and {_PYBIDS_CONFIG} teaches pybids their entities.
"""


def check_derivative(folder: Path) -> None:
    """Refuse to write into a dataset that something else made."""
    path = folder / _DESCRIPTION
    if not path.exists():
        return
    makers = read_json(path).get("GeneratedBy")
    names = [m.get("Name") for m in makers or () if isinstance(m, dict)]
    if SIGNATURE not in names:
        raise AntipodalError(f"{path} describes another dataset. Change --out_dir.")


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
    path, root = folder / _IGNORE_FILE, folder.resolve()
    lines = path.read_bytes().splitlines() if path.exists() else []
    inside = [p.resolve() for p in others if p.resolve().is_relative_to(root)]
    # The validator rejects an unknown folder too, so name the topmost part.
    wanted = [*_IGNORED, *(_ignored_name(p.relative_to(root)) for p in inside)]
    missing = [line.encode() for line in wanted if line.encode() not in lines]
    return b"\n".join([*lines, *missing, b""]) if missing else None


def _ignored_name(path: Path) -> str:
    return path.name if path.parts[0].startswith("sub-") else f"/{path.parts[0]}"
