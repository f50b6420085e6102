"""Read a grid of numbers from a text file, however it was typed or saved."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dipy_antipodal.io.image import reading
from dipy_antipodal.messages import AntipodalError

MAX_BYTES = 2_000_000

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("[]", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"|": ";"}
)
# A spreadsheet's error, such as #DIV/0!, is a bad value and not a comment.
_COMMENT = re.compile(
    r"(?:^|(?<=\s))(?:#(?!N/A|DIV/0|NAME\?|(?:NUM|REF|VALUE)!)|%|//).*"
)
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?", re.I)
_NUMBER_LIKE = re.compile(r"[-+.]*\d")
_MISSING = re.compile(r"[-+]?(nan(\(ind\))?|inf)|n/?a", re.I)
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+(e[-+]?[0-9]+)?", re.I)
_THOUSANDS = {
    mark: re.compile(rf"[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}") for mark in ",."
}

_Cells = dict[int, list[str]]  # by line number


def read_numbers(path: Path) -> np.ndarray:
    """Return the numbers in `path`, shape (rows, columns). Missing ones are NaN."""
    with naming(path):
        return parse_numbers(_read_bytes(path, MAX_BYTES))


def read_text(path: Path, max_bytes: int) -> str:
    """Return a file's text, with plain minus signs and spaces for square brackets."""
    with naming(path):
        return _decode(_read_bytes(path, max_bytes), max_bytes)


def read_verbatim(path: Path, max_bytes: int, what: str) -> str:
    """Return a file's text as it is, unless it is too large for `what` it should be."""
    with reading(path), path.open("rb") as file:
        raw = file.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise AntipodalError(
            f"{path} is larger than {max_bytes // 10**6} MB, the limit for {what}. "
            "Check that it is the right file."
        )
    with naming(path):
        return decode_text(raw)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Start the message of any `AntipodalError` with the file's name."""
    try:
        yield
    except AntipodalError as error:
        raise AntipodalError(f"{path}: {error}") from None


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read one byte more than `max_bytes` at most, which shows a file too large."""
    try:
        with path.open("rb") as file:
            return file.read(max_bytes + 1)
    except OSError as error:
        raise AntipodalError(f"cannot read it: {error.strerror}.") from None


def parse_numbers(raw: bytes) -> np.ndarray:
    """Return the numbers in a file's bytes, shape (rows, columns)."""
    lines = _data_lines(_decode(raw, MAX_BYTES))
    if not lines:
        raise AntipodalError("holds no numbers.")
    rows = _split(lines)
    _refuse_thousands_dots(rows)
    values = [[_value(cell, row) for cell in cells] for row, cells in rows.items()]
    first = next(iter(rows))
    for row, cells in rows.items():
        if len(cells) != len(rows[first]):
            raise AntipodalError(
                f"row {row} has {len(cells)} values, but row {first} has "
                f"{len(rows[first])}."
            )
    return np.array(values)


def _decode(raw: bytes, max_bytes: int) -> str:
    if len(raw) > max_bytes:
        raise AntipodalError(
            f"larger than {max_bytes // 10**6} MB, the limit for a gradient file."
        )
    return decode_text(raw).translate(_TYPOGRAPHY)


def decode_text(raw: bytes) -> str:
    """Decode UTF-8, -16 or -32. Other code pages keep their numbers and their keys."""
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    if "\0" in text:
        raise AntipodalError("not a text file.")
    return text


def _data_lines(text: str) -> dict[int, str]:
    """Drop comments, blank rows and the titles above the numbers."""
    lines: dict[int, str] = {}
    for row, line in enumerate(text.splitlines(), start=1):
        content = _COMMENT.sub("", line)
        words = re.findall(r'[^\s,;"]+', content)
        # A row of numbers with a typo in it is not a title.
        numeric = [bool(_NUMBER_LIKE.match(w) or _MISSING.fullmatch(w)) for w in words]
        mostly = 2 * sum(numeric) > len(words) and (numeric[0] or sum(numeric) > 1)
        if words and (lines or mostly):
            lines[row] = _unquote(content).strip().strip(",;").strip()
        elif not lines:
            _check_column_names(line, row)
    return lines


def _check_column_names(title: str, row: int) -> None:
    names = "".join(re.findall(r"\b(?:g|bvec_?)?([xyzb])(?:vals?)?\b", title.lower()))
    is_header = len(re.findall(r"\w+", title)) == len(names)
    if is_header and set(names) >= set("xyz") and names not in ("xyz", "xyzb"):
        raise AntipodalError(
            f"row {row} names the columns {' '.join(names)}; reorder them as "
            f"{'x y z b' if 'b' in names else 'x y z'}."
        )


def _unquote(line: str) -> str:
    if '"' not in line:
        return line
    bare = re.sub(r'"[^"]*"', "", line)
    if "," not in bare:
        return line.replace('"', " ")
    try:
        return ";".join(next(csv.reader([line], skipinitialspace=True)))
    except csv.Error:
        return line


def _split(lines: dict[int, str]) -> _Cells:
    """Split into cells, deciding once for the file what its commas mean."""
    rows = {row: re.split(r"\s*;\s*|\s+", line) for row, line in lines.items()}
    cells = [(row, cell) for row, found in rows.items() for cell in found]
    commas = [(row, cell) for row, cell in cells if "," in cell]
    if len(cells) == 1 or not all(_DECIMAL_COMMA.fullmatch(c) for _, c in commas):
        return {row: re.split(r"\s*[,;]\s*|\s+", line) for row, line in lines.items()}
    if commas:
        row, cell = commas[0]
        if all(_THOUSANDS[","].fullmatch(c) for _, c in commas):
            raise _ambiguous(cell, row)
        if any("." in c for _, c in cells):
            raise AntipodalError(
                f"row {row} has the decimal comma {cell[:20]!r}, but other values "
                "have decimal points. Use one mark."
            )
    return {row: [c.replace(",", ".") for c in found] for row, found in rows.items()}


def _refuse_thousands_dots(rows: _Cells) -> None:
    """Refuse 1.000 beside 0 or 500: read as 1, it would silently become a b0."""
    cells = [(row, cell) for row, found in rows.items() for cell in found]
    dotted = [(row, cell) for row, cell in cells if "." in cell]
    if (
        0 < len(dotted) < len(cells)
        and all(_THOUSANDS["."].fullmatch(c) and len(c) < 7 for _, c in dotted)
        and all(len(cell) < 4 for _, cell in cells if "." not in cell)
    ):
        row, cell = dotted[0]
        raise _ambiguous(cell, row)


def _ambiguous(cell: str, row: int) -> AntipodalError:
    whole = re.sub("[,.]", "", cell)
    decimal = float(cell.replace(",", "."))
    return AntipodalError(
        f"row {row}: {cell!r} could mean {whole} or {decimal:g}. Write numbers "
        "without a thousands separator."
    )


def _value(cell: str, row: int) -> float:
    if _NUMBER.fullmatch(cell):
        return float(cell)
    if _MISSING.fullmatch(cell):
        return np.nan
    cause = f"{cell[:20]!r} is not a number" if cell else "a value is missing"
    raise AntipodalError(f"row {row}: {cause}.")
