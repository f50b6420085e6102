"""How a scan was acquired, as its JSON file or its header tell it."""

from pathlib import Path
from typing import Any

from dipy_antipodal.declarations import Json
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.image import Image
from dipy_antipodal.messages import AntipodalError, warn

AXES = ("i", "j", "k")
"""The names of an image's axes, as in BIDS."""

_PHASE, _SLICE = 1, 2  # their places in dim_info
_TIMING_KEYS = ["SliceTiming", "SliceEncodingDirection"]
_PHASE_KEYS = ["PhaseEncodingDirection", "PhaseEncodingAxis"]


def slice_axis(path: Path | None, header: Any) -> int:
    """Return the slice axis that the metadata or header names, or else the third."""
    otherwise = (
        "The slice axis is taken from the image's header instead, or is the third axis "
        "if the header names none."
    )
    stated = _stated_axis(path, ["SliceEncodingDirection"], otherwise)
    if stated is not None:
        return stated
    in_header = _in_header(header, _SLICE)
    return 2 if in_header is None else in_header


def slice_timing(image: Image) -> Json:
    """Return the keys that time a scan's slices, from the first run that has them."""
    for run in image.runs or [image]:
        try:
            keys = metadata_of(run.path) if run.has_file else {}
        except AntipodalError:  # `slice_axis` has warned of it
            continue
        if "SliceTiming" in keys:
            return {key: keys.get(key) for key in _TIMING_KEYS}
    return {}


def phase_axis(path: Path | None, header: Any) -> tuple[int | None, str]:
    """Return the phase-encoding axis that the metadata or header name, and which."""
    otherwise = "The phase-encoding axis is taken from the header, or from the data."
    stated = _stated_axis(path, _PHASE_KEYS, otherwise)
    if stated is not None:
        return stated, "from the JSON file"
    return _in_header(header, _PHASE), "from the header"


def phase_axis_in(metadata: Json, header: Any) -> int | None:
    """Do the same for metadata that have been read, and pass over any faulty key."""
    for key in _PHASE_KEYS:
        stated = str(metadata.get(key)).removesuffix("-")
        if stated in AXES:
            return AXES.index(stated)
    return _in_header(header, _PHASE)


def _in_header(header: Any, role: int) -> int | None:
    """Return the axis that a NIfTI header's ``dim_info`` gives a role."""
    axis = header.get_dim_info()[role] if hasattr(header, "get_dim_info") else None
    return None if axis is None else int(axis)


def _stated_axis(path: Path | None, keys: list[str], otherwise: str) -> int | None:
    """Return the axis under the first of some keys that a scan's metadata have."""
    if path is None:
        return None
    try:
        metadata = metadata_of(path)
    except AntipodalError as error:
        warn(f"{error} {otherwise}")
        return None
    for key in keys:
        stated = metadata.get(key)
        if isinstance(stated, str) and stated.removesuffix("-") in AXES:
            return AXES.index(stated[0])
        if stated is not None:
            warn(f"The JSON metadata of {path} give {key} as {stated!r}. {otherwise}")
            break
    return None
