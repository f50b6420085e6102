"""Read an atlas, which is a brain template with labels, and check that it is one."""

import csv
import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_antipodal.declarations import PathLike
from dipy_antipodal.geometry.pictures import Picture
from dipy_antipodal.io.image import Image, read_image
from dipy_antipodal.io.numbers import naming, read_verbatim
from dipy_antipodal.io.streams import read_volumes
from dipy_antipodal.messages import AntipodalError, listed, warn
from dipy_antipodal.scan.grids import THINNEST, grown, half_length, without_holes

_MOST_VOXELS = 150_000_000  # of an image, which is a head at 0.4 mm
_MOST_REGIONS = 5000
_MOST_LABEL = 2**24  # which float32 still holds
_MOST_NAMES_BYTES = 2_000_000
# As shares of the brain's half length, which is about 85 mm in adults.
_MOST_OFFSET = 0.12  # between the middles of the two images
_COARSE = 0.025
_SKULL_DEPTH = 0.25
_AROUND = 0.08
_LEAST_INSIDE = 0.9  # of the labelled voxels
_SKULL_DIP = 0.1  # of the brain's brightness
_WRONG_SIDE = 0.75  # of the regions that are named for a side

_NUMBER = re.compile(r"\s*(\d+)(?:\.0*)?\s*")
_ENTRY = re.compile(r"(\d+)(?:\.0*)?[\s,;:]+(.+)")
_QUOTED = re.compile(r'.*?"([^"]*)"$')
_LEFT = re.compile(r"(?<![a-z])(l|lh|left)(?![a-z])", re.IGNORECASE)
_RIGHT = re.compile(r"(?<![a-z])(r|rh|right)(?![a-z])", re.IGNORECASE)


class Atlas(NamedTuple):
    """A checked atlas. It holds no voxel, so it can be sent to another process."""

    template: Image
    labels: Image
    names: dict[int, str | None]  # of every label in the image, rising
    files: list[Path]
    digest: str  # of all that it holds
    is_mirrored: bool  # whether the labels' left and right had to be exchanged


class _Sample(NamedTuple):
    points: np.ndarray  # (4, n), which are labelled
    numbers: np.ndarray  # (n,), their labels


def read_picture(image: Image) -> Picture:
    """Read a 3D image that says where it lies."""
    check_placed(image)
    with np.errstate(over="ignore"):
        values = next(read_volumes(image, [0])).astype(np.float32)
    return Picture(np.nan_to_num(values, copy=False, posinf=0, neginf=0), image.affine)


def check_placed(image: Image) -> None:
    """Refuse, from its header, an image that is no volume with a place in the world."""
    with naming(image.path):
        if image.n_volumes != 1 or min(image.grid) < THINNEST:
            raise AntipodalError(
                f"expected one 3D image, but its shape is {image.shape}."
            )
        if image.n_voxels > _MOST_VOXELS:
            raise AntipodalError(
                f"it has over {_MOST_VOXELS // 10**6} million voxels, which is the "
                "limit. Resample it to larger voxels."
            )
        if not (image.is_oriented and image.has_axes):
            raise AntipodalError(
                "its header does not say which side is left. Set its qform or sform."
            )


def read_atlas(given: Sequence[PathLike] | Atlas) -> Atlas:
    """Take ``TEMPLATE LABELS [NAMES]``, or say what is wrong with them."""
    if isinstance(given, Atlas):
        return given
    if not isinstance(given, list | tuple) or len(given) not in (2, 3):
        raise AntipodalError(
            "--atlas takes a brain template, an image of labels, and optionally a text "
            "file of their names. Put the scan before it."
        )
    files = [Path(name).absolute() for name in given]
    images = [read_image(path) for path in files[:2]]
    template, labels = map(read_picture, images)
    with naming(files[1]):
        numbers = _numbers_in(labels.values)
    with naming(files[0]):
        brain = _brain_of(template)
    sample = _sample_of(labels)
    _check_space(template, brain, labels, sample, files)
    names = _names_of(numbers, files[2]) if len(files) > 2 else dict.fromkeys(numbers)
    is_mirrored = _has_wrong_sides(sample, names, brain)
    if is_mirrored:
        labels = _mirrored(labels, sample, template, files)
        images[1] = replace(images[1], affine=labels.affine)

    digest = hashlib.sha256(repr(names).encode())
    for picture in (template, labels):
        digest.update(picture.affine.round(3).tobytes())
        digest.update(picture.values.tobytes("F"))
    return Atlas(
        images[0], images[1], names, files, digest.hexdigest()[:16], is_mirrored
    )


def _numbers_in(labels: np.ndarray) -> list[int]:
    is_labelled = labels != 0
    numbers = np.unique(labels[is_labelled])
    if not len(numbers):
        raise AntipodalError("every voxel is zero, so it labels no region.")
    is_even = (labels[1:] == labels[:-1])[is_labelled[1:]]
    is_whole = np.all((numbers == numbers.round()) & (numbers > 0))
    if not is_whole or numbers[-1] > _MOST_LABEL or is_even.mean() < 0.4:
        raise AntipodalError(
            "this is no image of labels, which has one whole number in each region. "
            "Give the template first, and then the labels."
        )
    if len(numbers) > _MOST_REGIONS:
        raise AntipodalError(
            f"it has over {_MOST_REGIONS} regions, which is the limit."
        )
    return numbers.astype(int).tolist()


def _brain_of(template: Picture) -> Picture:
    """Return a coarse mask of the template, unless that shows a whole head."""
    from scipy.ndimage import binary_closing, distance_transform_edt

    if not template.values.max() > template.values.min():
        raise AntipodalError("it is blank.")
    size = template.size
    coarse = template.shrunk(_COARSE * size).tamed()
    head = binary_closing(np.pad(coarse.values > 0.1, 4), iterations=3)
    head = without_holes(without_holes(head, axis=int(coarse.upward_axis)))
    depths = distance_transform_edt(head, coarse.spacing)[4:-4, 4:-4, 4:-4]

    # Under the top of a head, bright scalp is followed by dark bone.
    heights = coarse.points()[2].reshape(depths.shape)
    is_top = (depths > 0) & (heights > np.quantile(heights[depths > 0], 0.6))
    layers = (depths[is_top] / coarse.spacing.max()).astype(int)
    means = np.bincount(layers, coarse.values[is_top]) / np.maximum(
        np.bincount(layers), 1
    )
    means = means[: int(_SKULL_DEPTH * size / coarse.spacing.max())]
    if np.max(np.maximum.accumulate(means) - means, initial=0) > _SKULL_DIP / 2:
        raise AntipodalError(
            "this template seems to have a skull. Give the brain alone, which is often "
            "named like *_brain, or multiply the template by its brain mask."
        )
    return Picture(depths > 0, coarse.affine)


def _check_space(
    template: Picture,
    brain: Picture,
    labels: Picture,
    sample: _Sample,
    files: list[Path],
) -> None:
    size = half_length(brain.values, brain.spacing)
    around = grown(brain.values, _AROUND * size, brain.spacing)
    inside = (
        Picture(around.astype(np.float32), brain.affine).at(sample.points, 0).mean()
    )
    offset = np.linalg.norm(template.middle - labels.middle)
    if inside < _LEAST_INSIDE:
        cause = f"{1 - inside:.0%} of its labels lie outside that brain"
    elif offset > _MOST_OFFSET * size:
        cause = f"the middles of the two images are {offset:.0f} mm apart"
    else:
        return
    raise AntipodalError(
        f"{files[1]} is not in the space of {files[0]}: {cause}. Give the template "
        "that the labels were made on. If they are only cropped, resample them to its "
        "grid."
    )


def _sample_of(labels: Picture) -> _Sample:
    voxels = np.argwhere(labels.values)
    voxels = voxels[:: len(voxels) // 50_000 | 1]
    return _Sample(labels.points(voxels), labels.values[*voxels.T].astype(int))


def _has_wrong_sides(
    sample: _Sample, names: dict[int, str | None], brain: Picture
) -> bool:
    """Tell whether the regions that are named for one side lie on the other."""
    points, numbers = sample
    midline = brain.points(np.argwhere(brain.values))[0].mean()
    are_wrong = []
    for number in np.unique(numbers).tolist():
        name = names[number] or ""
        is_left, is_right = bool(_LEFT.search(name)), bool(_RIGHT.search(name))
        if is_left != is_right:
            lies_right = points[0, numbers == number].mean() > midline
            are_wrong.append(lies_right != is_right)
    return len(are_wrong) > 1 and bool(np.mean(are_wrong) >= _WRONG_SIDE)


def _mirrored(
    labels: Picture, sample: _Sample, template: Picture, files: list[Path]
) -> Picture:
    """Undo a reversal of the labels' voxels, if the template shows that there was one.

    Copies of the JHU atlas have this fault (Rohlfing, Front. Neurosci. 7, 2013).
    """
    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = 2 * labels.middle[0]
    mirrored = sample._replace(points=mirror @ sample.points)
    fault = f"The regions of {files[1].name} lie on the opposite side to their names"
    if _misfit(mirrored, template) >= _misfit(sample, template):
        raise AntipodalError(
            f"{fault}, yet they fit the template as they are. So either {files[2]} has "
            "left and right exchanged, or both images are mirrored. Mend that."
        )
    warn(f"{fault}. They fit the template better once mirrored, so they are mirrored.")
    return Picture(labels.values, mirror @ labels.affine)


def _misfit(sample: _Sample, template: Picture) -> float:
    """Return how much the template varies within the regions."""
    points, numbers = sample
    values = template.at(points, 0)
    regions = np.unique(numbers, return_inverse=True)[1]
    means = np.bincount(regions, values) / np.bincount(regions)
    return float(np.std(values - means[regions]))


def _names_of(numbers: list[int], path: Path) -> dict[int, str | None]:
    names = read_names(path)
    unnamed = [number for number in numbers if number not in names]
    if 2 * len(unnamed) > len(numbers):
        raise AntipodalError(
            f"{path} has no name for {len(unnamed)} of the {len(numbers)} labels. Give "
            "this atlas's names, as lines of an index and then a name."
        )
    if unnamed:
        warn(f"{path} has no name for these labels: {listed(unnamed)}.")
    return {number: names.get(number) for number in numbers}


def read_names(path: Path) -> dict[int, str]:
    """Read lines of an index and a name, FreeSurfer's table, or BIDS's dseg.tsv."""
    text = read_verbatim(path, _MOST_NAMES_BYTES, "a list of names")
    with naming(path):
        lines = [line.strip() for line in text.splitlines()]
        lines = [line for line in lines if line and not line.startswith("#")]
        entries = _from_table(lines) or _from_lines(lines)
        names = dict(entries)
        for number, name in entries:
            if names[number] != name:
                raise AntipodalError(f"it gives label {number} two names.")
    return names


def _from_table(lines: list[str]) -> list[tuple[int, str]]:
    """Read a table whose header has the columns index and name, if this is one."""
    for delimiter in "\t,;":
        header, *rows = list(csv.reader(lines, delimiter=delimiter)) or [[]]
        header = [cell.strip().lower() for cell in header]
        if {"index", "name"} <= set(header):
            cells = [dict(zip(header, row, strict=False)) for row in rows]
            return [
                (int(number[1]), one["name"].strip())
                for one in cells
                if (number := _NUMBER.fullmatch(one.get("index", "")))
                and one.get("name")
            ]
    return []


def _from_lines(lines: list[str]) -> list[tuple[int, str]]:
    """Drop the columns of numbers, such as colours, that follow every name."""
    found = [match for line in lines if (match := _ENTRY.fullmatch(line))]
    if all(_QUOTED.match(match[2]) for match in found):  # as ITK-SNAP writes them
        return [(int(match[1]), _QUOTED.sub(r"\1", match[2])) for match in found]
    words = [match[2].split() for match in found]
    while all(len(own) > 1 and own[-1].isdecimal() for own in words):
        if len({tuple(own[:-1]) for own in words}) <= len(set(map(tuple, words))) / 2:
            break  # these tell the regions apart, as in "Area 4"
        words = [own[:-1] for own in words]
    return [(int(m[1]), " ".join(own)) for m, own in zip(found, words, strict=True)]
