"""The checker's ``--dwi``: test a table, and the slices, against the image."""

import io
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.io.gradients import read_values
from dipy_antipodal.io.image import Image, read_map, read_scan
from dipy_antipodal.io.names import gradients_beside
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.messages import AntipodalError, warn
from dipy_antipodal.options import PathLike, option
from dipy_antipodal.pipeline.budget import parse_size
from dipy_antipodal.pipeline.checking import inspect_scan
from dipy_antipodal.pipeline.inputs import TableOptions, table_in_frame
from dipy_antipodal.pipeline.source import Source
from dipy_antipodal.quality.axes import AxesCheck, Change
from dipy_antipodal.quality.outliers import SliceCheck
from dipy_antipodal.quality.scan import Scan
from dipy_antipodal.workflows.check_inputs import TableInput, fsl_pair

DATA = "checking the data"
_WORKING_MEMORY = 130_000_000  # bytes, with the interpreter; rounded up from peaks


@dataclass(kw_only=True)
class DataOptions(TableOptions):
    """The options that bring an image to the checker."""

    dwi: PathLike | None = option(
        None,
        "Also test the table's axes against this scan's anatomy, and look for bad "
        "slices. Without a table, the bval and bvec files beside it are read.",
        DATA,
        metavar="IMAGE",
    )
    mask: PathLike | None = option(
        None,
        "Check only the voxels where this image is not zero. None is needed.",
        DATA,
        metavar="IMAGE",
    )
    out_bvec: PathLike | None = option(
        None,
        "Write the vectors with their axes mended, unless the verdict is undecided. "
        "A name that ends in .b gets a whole MRtrix3 table.",
        DATA,
        metavar="FILE",
    )
    max_memory: str | int = option(
        "1G",
        "The most memory to use. What does not fit goes to a temporary file.",
        DATA,
        metavar="SIZE",
        check=parse_size,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("mask", "out_bvec"):
            if self.dwi is None and getattr(self, name) is not None:
                raise AntipodalError(f"--{name} needs the scan. Add --dwi IMAGE.")


class DataCheck:
    """A scan and its table. Creating it reads the headers, and `run` the voxels.

    `names` are the table's files on the command line, if any.
    """

    def __init__(self, options: DataOptions, names: Sequence[PathLike]) -> None:
        assert options.dwi is not None
        self._options, self._image = options, read_scan(Path(options.dwi))
        self._mask = read_map(Path(options.mask), self._image) if options.mask else None
        tables = _table_files(names, options, self._image)
        is_fsl = len(tables) == 2
        self._frame = "bvec" if is_fsl else "world"
        roles = ("bval", "bvec") if is_fsl else ("grad",)
        self._files = dict(zip(roles, tables, strict=True))
        table = table_in_frame(self._files, self._image, options, self._frame)
        paths = tables + [image.path for image in self._images()]
        self.given = TableInput(table, paths, "fsl" if is_fsl else "mrtrix")

    def _images(self) -> list[Image]:
        return [image for image in (self._image, self._mask) if image]

    def run(self) -> tuple[AxesCheck, SliceCheck, list[str]]:
        """Check the axes and the slices, and list the findings."""
        table, image = self.given.table, self._image
        shells = find_shells(table)
        unpacked = sum(found.n_bytes for found in self._images() if found.compressed)
        room = parse_size(self._options.max_memory) - _WORKING_MEMORY
        if room < 0:
            warn(
                f"--max_memory is below the {_WORKING_MEMORY // 10**6} MB that the "
                "checks may need; using as little as possible."
            )
        with Spool(max(min(unpacked, room), 0), Path(tempfile.gettempdir())) as spool:
            source = Source(image, self._mask, None, spool, table.volumes.tolist())
            found = inspect_scan(image, Scan.of(source, table, shells), self._frame)
            findings = found.axes_findings() + found.slice_findings(repaired=False)
            return found.axes, found.slices, findings

    def mended_file(self, axes: AxesCheck) -> dict[Path, bytes]:
        """Return what ``--out_bvec`` is to hold, by its path, if anything."""
        if self._options.out_bvec is None:
            return {}
        path = Path(self._options.out_bvec)
        if axes.verdict == "undecided":
            warn(f"The axes are undecided, so {path} is not written.")
            return {}
        return {path: self._table_text(axes.candidates[0], path.suffix == ".b")}

    def _table_text(self, change: Change, as_mrtrix: bool) -> bytes:
        # From the file's own numbers, so that lengths and excluded volumes stay.
        bval, bvec, grad = map(self._files.get, ("bval", "bvec", "grad"))
        values = read_values(bval, bvec, grad, self._options.b0_threshold)
        vectors = np.nan_to_num(values.bvecs, posinf=0, neginf=0) @ change.matrix.T
        if (frame := "world" if as_mrtrix else "bvec") != self._frame:
            affine = self._image.affine
            vectors = vectors @ from_bvec_frame(self._frame, affine)
            vectors = vectors @ from_bvec_frame(frame, affine).T
        rows = np.column_stack([vectors, values.bvals]) if as_mrtrix else vectors.T
        text = io.BytesIO()
        np.savetxt(text, rows + 0.0, "%.10g")  # adding zero removes negative zeros
        return text.getvalue()


def _table_files(
    names: Sequence[PathLike], options: DataOptions, image: Image
) -> list[Path]:
    """Return a bval and a bvec file, or an MRtrix3 table."""
    paths = [Path(name) for name in names]
    if len(paths) > (2 if options.grad is None else 0):
        raise AntipodalError("Give either a bval and a bvec file, or a grad table.")
    if options.grad is not None:
        return [Path(options.grad)]
    if len(paths) == 1:
        return fsl_pair(paths[0]) or paths
    return paths or list(gradients_beside(image.path))


def data_as_json(axes: AxesCheck, slices: SliceCheck) -> dict[str, Any]:
    """Return what the checks add to the checker's JSON."""
    change = axes.change
    return {
        "axes": {
            "verdict": axes.verdict,
            "change": change and str(change),
            "matrix": change and change.matrix.astype(int).tolist(),
            "margin": axes.margin,
            "standard_errors": axes.standard_errors,
            "candidates": list(map(str, axes.candidates)),
        },
        "slice_axis": slices.axis,
        "checked_slices": slices.n_checked,
        "outliers": [outlier._asdict() for outlier in slices.outliers()],
    }


def data_as_text(axes: AxesCheck, slices: SliceCheck) -> str:
    """Give the verdict on the axes, and the count of bad slices."""
    return "\n".join(
        [
            f"Axes: {axes.verdict}. {axes.explain()}",
            f"Bad slices: {slices.flagged.sum()} of {slices.n_checked} checked, along "
            f"image axis {'ijk'[slices.axis]}.",
        ]
    )
