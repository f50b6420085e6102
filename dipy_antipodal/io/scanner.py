"""Write a gradient table for analysis software and for scanners."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError

_GE_COUNTS = range(6, 301)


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
    count, b_max = len(table.bvals), table.bvals.max()
    console = (
        f"diffusion mode Free, {count} directions, one weighting with b = {b_max:g}"
    )
    lines = [
        f"# Console: {console}",
        f"[directions={count}]",
        "CoordinateSystem = xyz",
        "Normalisation = none",
        *(
            f"Vector[{i}] = ( {_fixed(vector, 6, ', ')} )"
            for i, vector in enumerate(_scaled(table))
        ),
    ]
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
        f"b = {table.bvals.max():g}, {len(rows)} directions, {leading} T2 "
        f"image{'s' * (leading != 1)} (the leading b0s)"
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
        raise AntipodalError("A Philips table starts with a b0: use n_b0 1 or more.")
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
