"""Tables as BIDS writes them, which pandas, R and spreadsheets read as they are."""

import csv
import io
from collections.abc import Iterable
from contextlib import suppress
from os.path import isfile
from pathlib import Path

from dipy_antipodal.io.numbers import naming, read_verbatim
from dipy_antipodal.messages import AntipodalError, reads_as_number

MISSING = "n/a"

_FORMULA = ("=", "+", "-", "@")  # a spreadsheet would run text that starts with these
_MOST_BYTES = 50_000_000


def tsv_bytes(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    """Return a table. None is written as `MISSING`."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    text = "" if value is None else str(value)
    if isinstance(value, Path):
        # Escaped and not tidied, so that `path_in` can find the file again.
        if not text.isprintable():
            text = text.encode("unicode_escape").decode()
        return f"./{text}" if text.startswith(_FORMULA) else text
    text = " ".join(text.replace("\t", " ").splitlines()).strip()
    if text.startswith(_FORMULA) and not reads_as_number(text):
        return f"'{text}"
    return text or MISSING


def path_in(cell: str) -> str:
    """Return the file that a cell names."""
    with suppress(UnicodeError):
        if "\\" in cell and not isfile(cell):
            return cell.encode("latin-1", "backslashreplace").decode("unicode_escape")
    return cell


def read_tsv(path: Path) -> list[dict[str, str]]:
    """Return each row's cells by their column. Blank rows are passed over."""
    lines = io.StringIO(read_verbatim(path, _MOST_BYTES, "a table"), newline=None)
    with naming(path):
        try:
            rows = [
                [cell.strip() for cell in row]
                for row in csv.reader(lines, "excel-tab", strict=True)
            ]
        except csv.Error as error:
            raise AntipodalError(
                f"its quotation marks do not pair up: {error}."
            ) from None
        header, *rows = [row for row in rows if any(row)] or [[]]
        if any(any(row[len(header) :]) for row in rows):
            raise AntipodalError("a row has more cells than the header has names.")
    return [dict(zip(header, row, strict=False)) for row in rows]
