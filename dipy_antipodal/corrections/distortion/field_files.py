"""The files that show a scan's distortion: which they are, and what they are for.

Besides ``dwi``, a scan's files may have these roles:

- ``reverse`` is opposed to the scan. If it is a whole run, it joins the scan.
- ``epi`` is opposed too, but only its b0s count.
- ``fieldmap`` is a field or a phase, with any ``phase2`` and ``magnitude``.
"""

import os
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
from dipy_antipodal.corrections.motion.movement import LEAST_DIRECTIONS
from dipy_antipodal.declarations import NIFTI_SUFFIXES
from dipy_antipodal.io.companions import Companion, Encoding, unlike_timings
from dipy_antipodal.io.image import Image, read_image
from dipy_antipodal.io.names import split_name, with_extension
from dipy_antipodal.io.numbers import read_numbers
from dipy_antipodal.io.runs import GivenTable, Sources, count_runs, role_in_run
from dipy_antipodal.messages import AntipodalError, inform, listed, warn


def with_field_files(files: Sources, b0_threshold: float) -> Sources:
    """Give ``reverse`` its final role, and add what lies beside it or a field map."""
    files = dict(files)
    if "fieldmap" in files and (path := read_image(files["fieldmap"]).file):
        files |= beside_field_map(path)
    if "reverse" not in files:
        return files

    reverse = read_image(files["reverse"], is_scan=True)
    table = {
        role: files.pop(f"reverse_{role}")
        for role in ("bval", "bvec", "gtab")
        if f"reverse_{role}" in files
    }
    if reverse.has_file and "gtab" not in table:
        beside = {r: with_extension(reverse.path, f".{r}") for r in ("bval", "bvec")}
        table = {r: path for r, path in (beside | table).items() if path.is_file()}
    is_b0 = b0s_in(reverse, table.get("gtab") or table.get("bval"), b0_threshold)
    if is_b0 is not None and is_whole_run(is_b0) and table.keys() != {"bval"}:
        scan = read_image(files["dwi"], is_scan=True)
        runs = {"the scan": scan, reverse.path.name: reverse}
        timings = unlike_timings({n: Companion.of(r).keys for n, r in runs.items()})
        if not timings:
            number = count_runs(files)
            run = {"dwi": files["reverse"], **table}
            return files | {role_in_run(role, number): one for role, one in run.items()}
        warn(f"Only the b0s of {reverse.path.name} are used. {timings}")
    files["epi"] = files.pop("reverse")
    if is_b0 is not None:
        files["epi_bval"] = table.get("gtab") or table["bval"]
    return files


def is_whole_run(is_b0: np.ndarray) -> bool:
    """Tell whether a series has enough weighted volumes to be fitted with its scan."""
    return bool(np.count_nonzero(~is_b0) >= LEAST_DIRECTIONS)


def b0s_in(
    image: Image, table: Path | GivenTable | None, b0_threshold: float
) -> np.ndarray | None:
    """Tell which volumes of an image are b0s, or return None if it has no table."""
    if isinstance(table, GivenTable):
        name, is_b0 = "its table", table.gtab.b0s_mask
    elif table is not None and table.is_file():
        name, is_b0 = str(table), read_numbers(table).ravel() <= b0_threshold
    else:
        return None
    if len(is_b0) != image.n_volumes:
        raise AntipodalError(
            f"{image.path} has {image.n_volumes} volumes, but {name} has {len(is_b0)} "
            "b-values."
        )
    return np.asarray(is_b0)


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
        if existing := [n for n in names if os.path.lexists(path.with_name(n))]:
            beside[role] = path.with_name(existing[0])
    if "phase2" in wanted.keys() - beside.keys():
        raise AntipodalError(f"{path} needs {found[1]}phase2 beside it.")
    return beside


def open_field_map(first: Companion, beside: Sources) -> FieldMap:
    """Describe a field map, given its `first` image and the files `beside` it."""
    images = [first]
    if "phase2" in beside:
        images.append(Companion.of(read_image(beside["phase2"])))
    magnitudes = []
    if "magnitude" in beside:
        image = read_image(beside["magnitude"])
        magnitudes.append(Companion.of(image, [0]))
        second = image.path.with_name(image.path.name.replace("itude1", "itude2"))
        if second != image.path and second.is_file():  # only for its echo time
            magnitudes.append(Companion.of(read_image(second), [0]))
    return field_map_of(images, magnitudes)


def open_field_source(
    files: Sources, scan: Image, given: Encoding, b0_threshold: float
) -> FieldSource | None:
    """Read the headers of what `with_field_files` returned."""
    if not (files.keys() & {"epi", "fieldmap"} or scan.runs or _has_scheme(scan)):
        return None
    reverse = []
    if "epi" in files:
        image = read_image(files["epi"], is_scan=True)
        bval = files.get("epi_bval", image.file and with_extension(image.path, ".bval"))
        is_b0 = b0s_in(image, bval, b0_threshold)
        reverse.append(only_b0s(Companion.of(image), is_b0))
    field_map = None
    if "fieldmap" in files:
        first = Companion.of(read_image(files["fieldmap"]))
        field_map = open_field_map(first, files)
    runs = [Companion.of(run) for run in scan.runs or (scan,)]
    if "reverse" in files:
        inform(f"{runs[-1].name} is a whole opposed run, so it joins the scan.")
    return field_source(
        runs,
        given,
        ends_in_reverse="reverse" in files,
        reverse=reverse,
        field_map=field_map,
    )


def _has_scheme(scan: Image) -> bool:
    try:
        return "pe_scheme" in Companion.of(scan).keys
    except AntipodalError:  # the first step warns of a JSON file that does not read
        return False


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
        encodings = Companion.of(scan).encodings()
        directions = sorted({encoding.direction for encoding in encodings})
        if len(directions) > 1:
            warn(
                f"By its pe_scheme, {scan.path.name} has the phase encodings "
                f"{listed(directions)}, so its b0s and its other volumes are distorted "
                "differently. Add --correct_distortion."
            )
