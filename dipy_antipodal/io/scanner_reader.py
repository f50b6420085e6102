"""Parse the direction files of Siemens and GE scanners.

Both hold blocks of vectors whose squared length is b over the console's b. The
console chooses a block by its number of directions.
"""

import re
from typing import NamedTuple

import numpy as np

from dipy_antipodal.io.numbers import parse_numbers
from dipy_antipodal.messages import AntipodalError

Lines = dict[int, str]  # by line number

# Square brackets have become spaces when these are matched.
_SECTION = re.compile(r"directions\s*=\s*(\d+)", re.I)
_VECTOR = re.compile(r"vector\s*(\d+)\s*=\s*\(?([^()]*)\)?[\s;]*", re.I)
_NORMALISATION = re.compile(r"normali[sz]ation\s*=\s*(\w*)", re.I)
_COUNT = re.compile(r"([0-9]+)[\s,;]*")
_CONSOLE_B = re.compile(
    r"(?:console|diffusion tab|run with|\bmax(?:imum)?\b).*?"
    r"\bb(?:[- ]?val(?:ue)?)?\s*(?:[=:]|to|of)\s*(\d+\.?\d*)"
    r"|\bb[-_ ]?max\s*[=:]\s*(\d+\.?\d*)",
    re.I,
)
_CONSOLE_COUNT = re.compile(
    r"console:.*?(\d+) directions|number of directions[^:=\n]*[:=]\s*(\d+)", re.I
)
_T2_IMAGES = re.compile(r"console:.*?(\d+) T2 image|T2 images\s*[:=]\s*(\d+)", re.I)


class DirectionFile(NamedTuple):
    """A Siemens or GE file, and the console settings that its comments give."""

    vendor: str
    blocks: dict[int, Lines]  # by number of directions
    console_b: float | None
    n_directions: int | None
    leading_b0s: int | None  # those that the console adds

    def vectors(self, count: int) -> np.ndarray:
        """Return the block of `count` directions as it is played, (count, 3)."""
        lines = self.blocks[count]
        if self.vendor == "Siemens":
            return _siemens_vectors(lines, count)
        return _rows_of_three(lines, count)


def parse_direction_file(text: str) -> DirectionFile | None:
    """Split the text of a Siemens or GE file into blocks. None is any other file."""
    stripped = (line.partition("#")[0].strip() for line in text.splitlines())
    lines = {row: line for row, line in enumerate(stripped, start=1) if line}
    if any(_VECTOR.match(line) for line in lines.values()):
        vendor, heading = "Siemens", _SECTION
    elif _looks_like_ge(list(lines.values())):
        vendor, heading = "GE", _COUNT
    else:
        return None
    notes = "\n".join(re.findall(r"#.*|^\s*comment\s*=.*", text, re.I | re.M))
    count, leading = _stated(_CONSOLE_COUNT, notes), _stated(_T2_IMAGES, notes)
    return DirectionFile(
        vendor,
        _blocks(lines, heading),
        console_b=_stated(_CONSOLE_B, notes) or None,
        n_directions=None if count is None else int(count),
        leading_b0s=None if leading is None else int(leading),
    )


def _looks_like_ge(lines: list[str]) -> bool:
    """Tell whether the numbers start with a count, and go on with three to a row."""
    first = next((i for i, line in enumerate(lines) if not line[0].isalpha()), 0)
    if len(lines) < first + 2 or not _COUNT.fullmatch(lines[first]):
        return False
    return len(re.findall(r"[\d.]+(?:e[-+]?\d+)?", lines[first + 1], re.I)) >= 3


def _stated(pattern: re.Pattern[str], notes: str) -> float | None:
    """Return the number that the comments give, unless they give several."""
    found = {float("".join(groups)) for groups in pattern.findall(notes)}
    return found.pop() if len(found) == 1 else None


def _blocks(lines: Lines, heading: re.Pattern[str]) -> dict[int, Lines]:
    blocks: dict[int, Lines] = {}
    block: Lines = {}  # lines above the first heading are titles
    for row, line in lines.items():
        if not (match := heading.fullmatch(line)):
            block[row] = line
        elif (count := int(match[1])) in blocks:
            raise AntipodalError(
                f"row {row} starts a second block of {count} directions. Keep one."
            )
        else:
            block = blocks[count] = {}
    if not blocks:
        raise AntipodalError("the vectors have no [directions=N] line above them.")
    return blocks


def _rows_of_three(lines: Lines, count: int) -> np.ndarray:
    if len(lines) != count or not count:
        raise AntipodalError(
            f"the block of {count} directions holds {len(lines)} vectors. Correct the "
            "count, or the rows."
        )
    # Blank rows keep the file's own row numbers in any error.
    text = "\n".join(lines.get(row, "") for row in range(1, max(lines) + 1))
    vectors = parse_numbers(text.encode())
    if vectors.shape != (count, 3) or not np.isfinite(vectors).all():
        raise AntipodalError(
            f"rows {min(lines)} to {max(lines)} must each hold three numbers, x y z."
        )
    return vectors


def _siemens_vectors(lines: Lines, count: int) -> np.ndarray:
    rows, indices, normalisation = {}, [], "unity"  # the scanner's default
    for row, line in lines.items():
        if match := _VECTOR.fullmatch(line):
            indices.append(int(match[1]))
            rows[row] = match[2]
        elif match := _NORMALISATION.match(line):
            normalisation = match[1].lower()
        elif line.lower().startswith("vector"):
            raise AntipodalError(f"row {row} is not like Vector[0] = ( x, y, z ).")
    vectors = _rows_of_three(rows, count)
    if absent := set(range(count)) - set(indices):
        raise AntipodalError(
            f"Vector[{min(absent)}] is missing; number the vectors from 0 to "
            f"{count - 1}."
        )
    return _normalised(vectors[np.argsort(indices)], normalisation)


def _normalised(vectors: np.ndarray, normalisation: str) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    divisors = {"none": np.ones(1), "unity": lengths, "maximum": lengths.max()}
    if normalisation not in divisors:
        raise AntipodalError(
            f"Normalisation must be none, unity or maximum; got {normalisation!r}."
        )
    return vectors / np.where(lengths > 0, divisors[normalisation], 1)
