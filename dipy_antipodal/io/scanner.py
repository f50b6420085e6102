"""The direction files of scanners: write them, and work out what one would play.

Siemens and GE files hold blocks of vectors whose squared length is b over the
console's b. The console chooses a block by its number of directions.

- Siemens's ``Normalisation`` is applied first. If a vector is still longer than 1, the
  longest gets the console's b.
- GE's files that are known to load have a block for every count, so ours do too. One b0
  is taken to come first, unless a comment gives their number.
- Philips's rows are ``x y z b``, and a vector's length does not change its b.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.table import B0_THRESHOLD, MAX_VOLUMES, Table
from dipy_antipodal.io.gradients import Values
from dipy_antipodal.io.numbers import naming, parse_numbers, read_text
from dipy_antipodal.messages import AntipodalError, counted, inform, warn

_GE_COUNTS = range(6, 301)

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

ASSUMED_B = 1000.0
"""The b-value given to the longest vector of a file that does not state one."""
_LEAST_SHELL = 0.011  # of the highest b. A vector shorter than that is a b0's.

_MAX_BYTES = 8_000_000  # a GE file has 1.3 million characters, of up to four bytes


class Rendered(NamedTuple):
    """A table in one format."""

    files: dict[str, str]  # the text, by what follows the prefix in its name
    console: str | None = None  # what to set on the scanner


def _fixed(values: np.ndarray, decimals: int, separator: str = " ") -> str:
    # "z" drops the sign of a zero, which depends on the platform's rounding.
    return separator.join(f"{value:z.{decimals}f}" for value in values)


def _text(lines: list[str]) -> str:
    return "\n".join(lines) + "\n"


def _scaled(table: Table) -> np.ndarray:
    """Return vectors (n, 3) whose squared norm is b over the console's b."""
    return table.bvecs * np.sqrt(table.bvals / table.bvals.max())[:, None]


def _fsl(table: Table) -> Rendered:
    bvals = " ".join(f"{b:.10g}" for b in table.bvals)
    bvecs = [_fixed(axis, 12) for axis in table.bvecs.T]
    return Rendered({".bval": _text([bvals]), ".bvec": _text(bvecs)})


def _mrtrix(table: Table) -> Rendered:
    rows = zip(table.bvecs, table.bvals, strict=True)
    return Rendered({".b": _text([f"{_fixed(g, 12)} {b:.10g}" for g, b in rows])})


def _siemens(table: Table) -> Rendered:
    count = len(table.bvals)
    b_max = table.bvals.max()
    console = (
        f"diffusion mode Free, {count} directions, one weighting with b = {b_max:g}"
    )
    lines = [
        f"# Console: {console}",
        f"[directions={count}]",
        "CoordinateSystem = xyz",
        "Normalisation = none",
    ]
    for i, vector in enumerate(_scaled(table)):
        lines.append(f"Vector[{i}] = ( {_fixed(vector, 6, ', ')} )")
    return Rendered({".dvs": _text(lines)}, f"Import the .dvs file. Set {console}.")


def _ge(table: Table) -> Rendered:
    leading = int(np.argmin(table.is_b0))
    rows = [_fixed(vector, 6) for vector in _scaled(table)[leading:]]
    if len(rows) not in _GE_COUNTS:
        raise AntipodalError(
            f"A GE tensor file holds {_GE_COUNTS[0]} to {_GE_COUNTS[-1]} directions; "
            f"this table has {len(rows)} after its leading b0s."
        )
    console = (
        f"b = {table.bvals.max():g}, {len(rows)} directions, "
        f"{counted(leading, 'T2 image')} (the leading b0s)"
    )
    lines = [
        f"# Console: {console}",
        f"# The block of {len(rows)} is the design. The others cut or repeat it.",
    ]
    # Files known to load hold every count; nobody confirms that one block is enough.
    for count in _GE_COUNTS:
        lines += [str(count), *(rows[i % len(rows)] for i in range(count))]
    advice = (
        "Rename the .dat file to tensorNNN.dat with a free number NNN, and give NNN "
        f"as the tensor file number (CV11). Set {console}."
    )
    return Rendered({"_tensor.dat": _text(lines)}, advice)


def _philips(table: Table) -> Rendered:
    if not table.is_b0[0]:
        raise AntipodalError(
            "A Philips table must start with a b0. Use --n_b0 1 or more."
        )
    vectors = table.bvecs.copy()
    # Each b0 needs a direction of its own, which has no effect on the image.
    n_b0 = np.count_nonzero(table.is_b0)
    angles = np.pi * (np.arange(n_b0) + 0.5) / n_b0
    vectors[table.is_b0] = np.column_stack(
        [0.6 * np.cos(angles), 0.6 * np.sin(angles), np.full(n_b0, 0.8)]
    )
    rows = zip(vectors, table.bvals, strict=True)
    lines = ["antipodal", *(f"{_fixed(g, 6)} {b:.10g}" for g, b in rows)]
    advice = (
        "Rename the .txt file to dti_vectors_input.txt. Set diffusion mode DTI and "
        f"directional resolution From File; expect {len(vectors)} volumes, up to "
        f"b = {table.bvals.max():g}."
    )
    return Rendered({"_dti_vectors_input.txt": _text(lines)}, advice)


FORMATS: dict[str, Callable[[Table], Rendered]] = {
    "fsl": _fsl,
    "mrtrix": _mrtrix,
    "siemens": _siemens,
    "ge": _ge,
    "philips": _philips,
}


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
    count = _stated(_CONSOLE_COUNT, notes)
    leading = _stated(_T2_IMAGES, notes)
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
        match = heading.fullmatch(line)
        if match is None:
            block[row] = line
            continue
        count = int(match[1])
        if count in blocks:
            raise AntipodalError(
                f"row {row} starts a second block of {count} directions. Keep one."
            )
        block = {}
        blocks[count] = block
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
    rows = {}
    indices = []
    normalisation = "unity"  # the scanner's default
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


@dataclass(frozen=True)
class Console:
    """The scanner settings that a Siemens or GE file needs. None asks the file."""

    b: float | None = None
    n_directions: int | None = None
    scan: Table | None = None  # what was played, if the file is its design

    def __post_init__(self) -> None:
        b = self.b
        if b is not None and not (isinstance(b, Real) and B0_THRESHOLD < b < 1e7):
            raise AntipodalError(
                f"--console_b must be a b-value above {B0_THRESHOLD:g}; got {b!r}."
            )


class ScannerValues(NamedTuple):
    """What a direction file makes a scanner play."""

    values: Values
    b_is_known: bool  # or only the ratios of the b-values


def read_scanner_values(path: Path, console: Console) -> ScannerValues | None:
    """Read a Siemens, GE or Philips direction file. Return None for any other."""
    if path.exists() and not path.is_file():  # a pipe cannot be read twice
        return None
    text = "\n".join(read_text(path, _MAX_BYTES).splitlines())
    with naming(path):
        if file := parse_direction_file(text):
            bvals, vectors = _expand_block(path, file, console)
        elif "dti_vectors" in path.name.lower():  # its rows are like MRtrix3's
            bvals, vectors = _philips_rows(text)
        elif path.suffix.lower() == ".dvs":
            raise AntipodalError("has no line like Vector[0] = ( x, y, z ).")
        elif path.match("tensor*.dat"):
            raise AntipodalError("does not start with a count and then x y z rows.")
        else:
            return None
    # The lengths are in the b-values by now, and must not scale them again.
    values = Values(bvals=bvals, bvecs=_unit(vectors), source=str(path))
    b_is_known = file is None or bool(console.b or file.console_b)
    return ScannerValues(values, b_is_known)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _philips_rows(text: str) -> tuple[np.ndarray, np.ndarray]:
    # The scheme's name may hold numbers, but does not start with one.
    rows = parse_numbers(re.sub(r"\A(\s*)[^\W\d].*", r"\1", text).encode())
    if rows.shape[1] != 4:
        raise AntipodalError(
            f"expected rows of 4 values, x y z b; found {rows.shape[1]} in each."
        )
    return rows[:, 3], rows[:, :3]


def _expand_block(
    path: Path, file: DirectionFile, console: Console
) -> tuple[np.ndarray, np.ndarray]:
    """Return the b-values (n,) and vectors (n, 3) that the scanner plays."""
    count = _chosen_count(file, console)
    leading = file.leading_b0s
    if leading is None:
        leading = 1 if file.vendor == "GE" else 0  # its console plays a T2 image first
    vectors = np.vstack([np.zeros((min(leading, MAX_VOLUMES), 3)), file.vectors(count)])
    squares = np.sum(vectors**2, axis=1)
    if not squares.any():
        raise AntipodalError("every vector is zero.")
    if stated := console.b or file.console_b:
        # No vector is played stronger than the console's b.
        bvals = stated * squares / max(squares.max(), 1)
    else:
        # High enough that no shell passes for b0s.
        lowest = squares[squares > _LEAST_SHELL * squares.max()].min() / squares.max()
        assumed = ASSUMED_B * (B0_THRESHOLD // (ASSUMED_B * lowest - 0.1) + 1)
        longest = console.scan.bvals.max() if console.scan else assumed
        bvals = longest * squares / squares.max()
        warn(
            f"{path} does not state its b-value, so its longest vector is taken as "
            f"b = {longest:g}. Give the console's value with --console_b."
        )
    played = f"{count} directions"
    if leading > 0:
        played += f" after {counted(leading, 'b0')}"
    inform(
        f"Read {path} as a {file.vendor} file: {played}, up to b = {bvals.max():.0f}."
    )
    return bvals.round(1), vectors


def _chosen_count(file: DirectionFile, console: Console) -> int:
    counts = sorted(file.blocks)
    if console.n_directions is not None:
        candidates = [console.n_directions]
    elif len(counts) == 1:
        candidates = counts
    elif file.n_directions is not None:
        candidates = [file.n_directions]
    elif console.scan is not None:
        # The scan may start with b0s that are in the file, or that the console added.
        added = range(int(np.argmin(console.scan.is_b0)) + 1)
        candidates = [console.scan.n_volumes - b0s for b0s in added]
        if file.vendor == "GE":  # its console adds at least one
            candidates = candidates[1:]
    else:
        candidates = []
    count = next((n for n in candidates if n in counts), None)
    if count is None:
        if len(counts) > 8:
            held = f"{counts[0]} to {counts[-1]}"
        else:
            held = ", ".join(map(str, counts))
        raise AntipodalError(
            f"it has blocks of {held} directions. Choose one of them with "
            "--n_directions, as on the console."
        )
    return count
