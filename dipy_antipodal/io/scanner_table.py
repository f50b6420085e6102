"""Work out the gradient table that a Siemens, GE or Philips file describes."""

import re
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.table import B0_THRESHOLD, MAX_VOLUMES, Table
from dipy_antipodal.io.gradients import Values
from dipy_antipodal.io.numbers import naming, parse_numbers, read_text
from dipy_antipodal.io.scanner_reader import DirectionFile, parse_direction_file
from dipy_antipodal.messages import AntipodalError, inform, warn

ASSUMED_B = 1000.0
"""The b-value given to the longest vector of a file that does not state one."""

_MAX_BYTES = 8_000_000  # a GE file has 1.3 million characters, of up to four bytes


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
            bvals, vectors = _played(path, file, console)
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
    return ScannerValues(values, not file or bool(console.b or file.console_b))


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


def _played(
    path: Path, file: DirectionFile, console: Console
) -> tuple[np.ndarray, np.ndarray]:
    """Return the b-values (n,) and vectors (n, 3) that the scanner plays."""
    count = _chosen_count(file, console)
    leading = file.leading_b0s
    if leading is None:
        leading = int(file.vendor == "GE")  # its console plays a T2 image first
    vectors = np.vstack([np.zeros((min(leading, MAX_VOLUMES), 3)), file.vectors(count)])
    squares = np.sum(vectors**2, axis=1)
    if not squares.any():
        raise AntipodalError("every vector is zero.")
    if stated := console.b or file.console_b:
        # No vector is played stronger than the console's b.
        bvals = stated * squares / max(squares.max(), 1)
    else:
        longest = console.scan.bvals.max() if console.scan else ASSUMED_B
        bvals = longest * squares / squares.max()
        warn(
            f"{path} does not state its b-value, so its longest vector is taken as "
            f"b = {longest:g}. Give the console's value with --console_b."
        )
    inform(
        f"Read {path} as a {file.vendor} file: {count} directions"
        + f" after {leading} b0{'s' * (leading > 1)}" * (leading > 0)
        + f", up to b = {bvals.max():.0f}."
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
        candidates = candidates[file.vendor == "GE" :]
    else:
        candidates = []
    if (count := next((n for n in candidates if n in counts), None)) is None:
        held = ", ".join(map(str, counts))
        held = f"{counts[0]} to {counts[-1]}" if len(counts) > 8 else held
        raise AntipodalError(
            f"it has blocks of {held} directions. Choose one of them with "
            "--n_directions, as on the console."
        )
    return count
