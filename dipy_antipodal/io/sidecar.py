"""Read and write JSON sidecars, and identify the files that they speak of."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from dipy_antipodal.declarations import Json
from dipy_antipodal.io.image import SIGNATURE, reading
from dipy_antipodal.io.numbers import read_verbatim
from dipy_antipodal.messages import AntipodalError

FORMAT_VERSION = 1
"""Raise it when a key changes its meaning, and migrate in `read_sidecar`."""


_MAX_BYTES = 10_000_000
_PART = 16_384


def describe_input(path: Path, *, is_image: bool) -> Json:
    """Identify an input: a text file by its content, an image by size and time."""
    with reading(path):
        status = path.stat()
        record: Json = {"Path": str(path.absolute()), "Size": status.st_size}
        if is_image or not path.is_file():  # a pipe cannot be read twice
            return record | {"Modified": status.st_mtime}
        return record | {"SHA256": hashlib.sha256(path.read_bytes()).hexdigest()}


def fingerprint(path: Path) -> Json:
    """Identify an output cheaply: its size, and a hash of 17 evenly spaced parts."""
    size = path.stat().st_size
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for part in range(17):
            file.seek(max(size - _PART, 0) * part // 16)
            digest.update(file.read(_PART))
    return {"Size": size, "Fingerprint": digest.hexdigest()[:16]}


def is_strict_json(value: object) -> bool:
    """Tell whether `write_json` can write a value that some other file held."""
    try:
        json.dumps(value, allow_nan=False)
    except ValueError:
        return False
    return True


def write_json(path: Path, content: Json) -> None:
    """Write strict JSON."""
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "ascii")


def read_json(path: Path) -> Json:
    """Read a JSON object."""
    text = read_verbatim(path, _MAX_BYTES, "a JSON file")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise AntipodalError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise AntipodalError(
            f"{path} does not hold a JSON object, which is a set of named values "
            "between { and }."
        )
    return content


def read_sidecar(path: Path) -> Json:
    """Read a sidecar written by this release or an earlier one."""
    content = read_json(path)
    maker = content.get("GeneratedBy")
    if not isinstance(maker, dict) or maker.get("Name") != SIGNATURE:
        raise AntipodalError(
            f"{path} is not a sidecar of {SIGNATURE}. Give a JSON file that "
            "dipy_fit_antipodal wrote beside one of its results."
        )
    if content.get("FormatVersion") != FORMAT_VERSION:
        raise AntipodalError(
            f"{path} has format version {content.get('FormatVersion')}, but this "
            f"release reads up to {FORMAT_VERSION}. Upgrade {SIGNATURE}."
        )
    return content


def name_from(sidecar: Path, path: Path) -> str:
    """Return the name by which a sidecar refers to another output."""
    return Path(os.path.relpath(path, sidecar.parent)).as_posix()


def has_form(value: Any, form: Any) -> bool:
    """Tell whether a JSON value has a form.

    A form is a type, a tuple of forms to choose from, or a list or a dictionary of
    them. A list of one stands for any length. A key may end in "?", or be "*" for every
    key.

    >>> has_form({"a": [1, 2]}, {"a": [int], "b?": str}), has_form({}, {"a": list})
    (True, False)
    """
    if isinstance(form, tuple):
        return any(has_form(value, choice) for choice in form)
    if isinstance(form, list):
        is_list = isinstance(value, list) and len(form) in (1, len(value))
        return is_list and all(has_form(item, form[0]) for item in value)
    if not isinstance(form, dict):
        return isinstance(value, form)
    if not isinstance(value, dict):
        return False
    forms = dict.fromkeys(value, form["*"]) if "*" in form else form
    for key, inner in forms.items():
        name = key.rstrip("?")
        if name in value:
            if not has_form(value[name], inner):
                return False
        elif not key.endswith("?"):
            return False
    return True


class ScanRecord(NamedTuple):
    """One scan's sidecars, by their ``Quantity``. There is always the signal's."""

    sidecars: dict[str, Json]

    @property
    def signal(self) -> Json:
        """The signal's sidecar, which tells of all the steps."""
        return self.sidecars["signal"]

    @property
    def preprocessed_by(self) -> str | None:
        """The program that had corrected the input already, if any."""
        return self.signal.get("PreprocessedBy")

    def has_corrected(self, step: str) -> bool:
        """Tell whether a step changed the scan."""
        return bool(
            self.signal.get("Steps", {}).get(step, {}).get("Status") == "corrected"
        )

    def parameters(self, quantity: str) -> Json:
        """Return how an image was fitted, or nothing if there is none."""
        return dict(
            self.sidecars.get(quantity, {}).get("Model", {}).get("Parameters", {})
        )
