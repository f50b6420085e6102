"""The files that show a scan's distortion: which they are, and what they are for.

Besides ``dwi``, a scan's files may have these roles:

- ``reverse`` is opposed to the scan. If it is a whole run, it joins the scan.
- ``epi`` is opposed too, but only its b0s count.
- ``fieldmap`` is a field or a phase, with any ``phase2`` and ``magnitude``.
"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from dipy_antipodal.corrections.distortion.sources import (
    FieldMap,
    FieldSource,
    field_map_of,
    field_source,
)
from dipy_antipodal.corrections.motion.estimation import LEAST_DIRECTIONS
from dipy_antipodal.io.companions import Companion, Encoding
from dipy_antipodal.io.image import Image, read_image
from dipy_antipodal.io.names import NIFTI_SUFFIXES, split_name, with_extension
from dipy_antipodal.io.numbers import read_numbers
from dipy_antipodal.messages import AntipodalError, inform, listed, warn
from dipy_antipodal.pipeline.runs import count_runs, role_in_run


def with_field_files(files: dict[str, Path], b0_threshold: float) -> dict[str, Path]:
    """Give ``reverse`` its final role, and add what lies beside it or a field map."""
    files = dict(files)
    if "fieldmap" in files:
        files |= beside_field_map(files["fieldmap"])
    if "reverse" not in files:
        return files
    reverse = files["reverse"]
    table = {
        role: files.pop(f"reverse_{role}", with_extension(reverse, f".{role}"))
        for role in ("bval", "bvec")
    }
    is_b0 = b0s_in(read_image(reverse, is_scan=True), table["bval"], b0_threshold)
    if is_b0 is not None and is_whole_run(is_b0) and table["bvec"].is_file():
        number = count_runs(files)
        run = {"dwi": reverse, **table}
        return files | {role_in_run(role, number): path for role, path in run.items()}
    files["epi"] = files.pop("reverse")
    return files if is_b0 is None else files | {"epi_bval": table["bval"]}


def is_whole_run(is_b0: np.ndarray) -> bool:
    """Tell whether a series has enough weighted volumes to be fitted with its scan."""
    return bool(np.count_nonzero(~is_b0) >= LEAST_DIRECTIONS)


def b0s_in(image: Image, bval: Path, b0_threshold: float) -> np.ndarray | None:
    """Tell which volumes of an image are b0s, or return None if it has no table."""
    if not bval.is_file():
        return None
    bvals = read_numbers(bval).ravel()
    if len(bvals) != image.n_volumes:
        raise AntipodalError(
            f"{image.path} has {image.n_volumes} volumes, but {bval} has {len(bvals)} "
            "b-values."
        )
    return bvals <= b0_threshold


def beside_field_map(path: Path) -> dict[str, Path]:
    """Find the second phase and the magnitude, by the names that BIDS gives them."""
    stem = split_name(path)[0]
    found = re.fullmatch(r"(.*?)(fieldmap|phasediff|phase1)", stem)
    if not found:
        return {}
    wanted = {"magnitude": ["magnitude1", "magnitude"]}
    if found[2] == "phase1":
        wanted["phase2"] = ["phase2"]
    beside = {}
    for role, words in wanted.items():
        names = (f"{found[1]}{word}{end}" for word in words for end in NIFTI_SUFFIXES)
        if existing := [name for name in names if path.with_name(name).is_file()]:
            beside[role] = path.with_name(existing[0])
    if "phase2" in wanted.keys() - beside.keys():
        raise AntipodalError(f"{path} needs {found[1]}phase2 beside it.")
    return beside


def open_field_map(first: Companion, beside: dict[str, Path]) -> FieldMap:
    """Describe a field map, given its `first` image and the files `beside` it."""
    images = [first]
    if "phase2" in beside:
        images.append(Companion.of_file(read_image(beside["phase2"])))
    magnitude = None
    if "magnitude" in beside:
        magnitude = Companion.of_file(read_image(beside["magnitude"]), [0])
    return field_map_of(images, magnitude)


def open_field_source(
    files: dict[str, Path], scan: Image, given: Encoding, b0_threshold: float
) -> FieldSource | None:
    """Read the headers of what `with_field_files` returned."""
    reverse = []
    if "epi" in files:
        image = read_image(files["epi"], is_scan=True)
        bval = files.get("epi_bval", with_extension(image.path, ".bval"))
        is_b0 = b0s_in(image, bval, b0_threshold)
        reverse.append(only_b0s(Companion.of_file(image), is_b0))
    field_map = None
    if "fieldmap" in files:
        first = Companion.of_file(read_image(files["fieldmap"]))
        field_map = open_field_map(first, files)
    runs = [Companion.of_file(run) for run in scan.runs or (scan,)]
    if "reverse" in files:
        inform(f"{runs[-1].name} is a whole opposed run, so it joins the scan.")
    return field_source(
        runs,
        given,
        ends_in_reverse="reverse" in files,
        reverse=reverse,
        field_map=field_map,
    )


def only_b0s(image: Companion, is_b0: np.ndarray | None) -> Companion:
    """Leave the weighted volumes of a reverse image out, if its table tells them."""
    if is_b0 is None:
        return image
    if not is_b0.any():
        raise AntipodalError(f"{image.name} has no b0 to show the distortion.")
    return image._replace(volumes=np.flatnonzero(is_b0).tolist())


def warn_of_opposed_volumes(scan: Image) -> None:
    """Say so if a scan that is not to be corrected has several phase encodings."""
    with suppress(AntipodalError):  # nothing that was asked for needs its metadata
        encodings = Companion.of_file(scan).encodings()
        directions = sorted({encoding.direction for encoding in encodings})
        if len(directions) > 1:
            warn(
                f"By its pe_scheme, {scan.path.name} has the phase encodings "
                f"{listed(directions)}, so its b0s and its other volumes are distorted "
                "differently. Add --correct_distortion."
            )
