"""Read the tables that the checker is given, in whatever format."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.scanner_table import Console, read_scanner_values
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import PathLike
from dipy_antipodal.pipeline.inputs import TableOptions


class TableInput(NamedTuple):
    """A table in its file's own axes, and where it came from."""

    table: Table
    paths: list[Path]
    kind: str  # "fsl", "mrtrix" or "scanner"
    b_is_known: bool = True


def read_input(
    names: Sequence[PathLike], options: TableOptions, console: Console
) -> TableInput:
    """Read a bval and a bvec file, either of the two, or a file with a whole table."""
    paths = [Path(name) for name in names]
    if len(paths) == 1:
        paths = fsl_pair(paths[0]) or paths
    if len(paths) == 2:
        return TableInput(options.read_table(paths[0], paths[1], None), paths, "fsl")
    return read_whole(paths[0], options, console)


def read_whole(path: Path, options: TableOptions, console: Console) -> TableInput:
    """Read an MRtrix3, Siemens, GE or Philips file."""
    if read := read_scanner_values(path, console):
        table = options.make_table(read.values)
        return TableInput(table, [path], "scanner", read.b_is_known)
    return TableInput(options.read_table(None, None, path), [path], "mrtrix")


def fsl_pair(path: Path) -> list[Path] | None:
    """Return the bval and bvec files, if `path` is named as one of them."""
    if not (match := re.fullmatch(r"(.*)(?:bval|bvec)(s?)", path.name)):
        return None
    pair = [path.with_name(f"{match[1]}{end}{match[2]}") for end in ("bval", "bvec")]
    for partner in pair:
        if not partner.exists():
            raise AntipodalError(
                f"{partner} does not exist. Give either a bval and a bvec file, or one "
                "file with the whole table."
            )
    return pair
