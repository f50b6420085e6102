"""Read what the checker is given: a table in any format, and perhaps its scan."""

import io
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.table import Table, change_of_frame
from dipy_antipodal.corrections.sequence import ALL_CHECKS
from dipy_antipodal.corrections.state import Request, State
from dipy_antipodal.declarations import Json, PathLike
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.inputs.loader import load_scan
from dipy_antipodal.inputs.options import parse_size
from dipy_antipodal.inputs.presets import AUTO
from dipy_antipodal.inputs.table_options import TableOptions
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.gradients import read_values
from dipy_antipodal.io.image import read_scan
from dipy_antipodal.io.names import gradients_beside
from dipy_antipodal.io.scanner import Console, read_scanner_values
from dipy_antipodal.messages import AntipodalError, is_level, warn
from dipy_antipodal.pipeline.budget import budget_for_checks
from dipy_antipodal.pipeline.workspace import Workspace


class TableInput(NamedTuple):
    """A table in its file's own axes, and where it came from."""

    table: Table
    paths: list[Path]
    kind: str  # "fsl", "mrtrix" or "scanner"
    b_is_known: bool = True

    @property
    def repetition_time(self) -> float | None:
        """The TR that a JSON file beside it states, if one does."""
        try:
            stated = metadata_of(self.paths[0]).get("RepetitionTime")
        except AntipodalError:
            return None
        return stated if is_level(stated) and stated else None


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


class DataCheck:
    """A scan and its table. Creating it reads the headers, and `run` the voxels.

    `names` are the table's files on the command line, if any.
    """

    def __init__(
        self,
        dwi: PathLike,
        mask: PathLike | None,
        names: Sequence[PathLike],
        options: TableOptions,
    ) -> None:
        self._options = options
        read_scan(Path(dwi))  # so that its faults are named before those of its table
        tables = _table_files(names, options, Path(dwi))
        is_fsl = len(tables) == 2
        roles = ("bval", "bvec") if is_fsl else ("grad",)
        sources = {"dwi": Path(dwi), **dict(zip(roles, tables, strict=True))}
        # The checks find the brain by themselves, so --mask auto adds nothing.
        if mask and mask != AUTO:
            sources["mask"] = Path(mask)
        own = {one.name: getattr(options, one.name) for one in TableOptions.declared()}
        request = Request(checks=ALL_CHECKS)
        self._scan = load_scan(sources, CorrectionOptions(**own), request, None)
        kind = "fsl" if is_fsl else "mrtrix"
        self.given = TableInput(self._scan.table, [*tables, *sources.values()], kind)

    def run(self, max_memory: str | int) -> State:
        """Take the scan through every step that can merely look."""
        scan = self._scan
        images = [image for image in (scan.image, scan.mask) if image]
        budget = budget_for_checks(scan.steps, images, parse_size(max_memory))
        with Workspace(budget, Path(tempfile.gettempdir())) as work:
            return work.correct(scan)

    def mended_file(self, path: Path, axes: Json) -> dict[Path, bytes]:
        """Return what ``--out_bvec`` is to hold, by its path, if anything."""
        if axes["Verdict"] == "undecided":
            warn(
                "The axes are undecided: the scan does not show clearly whether the "
                f"table's axes are flipped or swapped. So {path} is not written."
            )
            return {}
        change = np.array(axes["Matrix"] or np.eye(3))
        return {path: self._table_text(change, path.suffix == ".b")}

    def _table_text(self, change: np.ndarray, as_mrtrix: bool) -> bytes:
        # From the file's own numbers, so that lengths and excluded volumes stay.
        bval, bvec, grad = map(self._scan.sources.get, ("bval", "bvec", "grad"))
        values = read_values(bval, bvec, grad, self._options.b0_threshold)
        vectors = np.nan_to_num(values.bvecs, posinf=0, neginf=0) @ change.T
        if (frame := "world" if as_mrtrix else "bvec") != self._scan.frame:
            turn = change_of_frame(self._scan.frame, frame, self._scan.image.affine)
            vectors = vectors @ turn.T
        rows = np.column_stack([vectors, values.bvals]) if as_mrtrix else vectors.T
        text = io.BytesIO()
        np.savetxt(text, rows + 0.0, "%.10g")  # adding zero removes negative zeros
        return text.getvalue()


def _table_files(
    names: Sequence[PathLike], options: TableOptions, image: Path
) -> list[Path]:
    """Return a bval and a bvec file, or an MRtrix3 table."""
    paths = [Path(name) for name in names]
    if len(paths) > (2 if options.grad is None else 0):
        raise AntipodalError("Give either a bval and a bvec file, or a grad table.")
    if options.grad is not None:
        return [Path(options.grad)]
    if len(paths) == 1:
        return fsl_pair(paths[0]) or paths
    return paths or list(gradients_beside(image))
