"""Write the fitted signal as an ordinary scan, with its gradient table."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from dipy_antipodal.acquisition.frames import from_bvec_frame
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.scanner import FORMATS
from dipy_antipodal.messages import AntipodalError, inform
from dipy_antipodal.pipeline.products import (
    ImageProduct,
    OutputFile,
    Product,
    Run,
    SlabFit,
)
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.prediction import Predictor
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.sphere.harmonics import WORKING_BASIS

if TYPE_CHECKING:
    from dipy_antipodal.pipeline.options import ScanOptions
    from dipy_antipodal.pipeline.plan import Plan

_BIDS_SUFFIX = "desc-fitted_dwi"


def check_fitted_scan(designs: list[Design], options: "ScanOptions") -> None:
    """Refuse a --dwi_table with volumes that the fit cannot predict."""
    table = options.other_table or designs[0].table
    unknown = Predictor(designs, table, WORKING_BASIS).unknown
    if not unknown.any():
        return
    shells = ", ".join(str(design.shell.b) for design in designs)
    if options.other_table is None:
        inform(f"--out_dwi holds only the b0s and the fitted shells, b = {shells}.")
        return
    first = int(np.argmax(unknown))
    remedy = (
        "the scan has no b0" if table.is_b0[first] else f"only b = {shells} is fitted"
    )
    raise AntipodalError(
        f"Volume {first} of --dwi_table has b = {table.bvals[first]:g}, but {remedy}. "
        "Signal can be predicted only on fitted shells."
    )


def _written_table(plan: "Plan") -> Table:
    """Return the volumes of the fitted scan, in the frame of the coefficients."""
    if other := plan.options.other_table:
        return other.turned(from_bvec_frame(plan.options.frame, plan.scan.affine))
    table = plan.designs[0].table
    fitted = np.concatenate([design.shell.volumes for design in plan.designs])
    kept = table.is_b0 | np.isin(table.volumes, fitted)
    count = int(kept.sum())
    return Table(
        table.bvals[kept], table.bvecs[kept], table.is_b0[kept], np.arange(count), count
    )


class _TableFile(Product):
    """One of the text files that go beside the fitted scan."""

    per_shell = False
    file_format: ClassVar[str] = "fsl"
    frame: ClassVar[str] = "bvec"

    @staticmethod
    def bids_suffix(kind: str) -> str:
        return _BIDS_SUFFIX

    def finish(self) -> None:
        plan = self.run.plan
        to_fit, to_file = (
            from_bvec_frame(frame, plan.scan.affine)
            for frame in (plan.options.frame, self.frame)
        )
        table = _written_table(plan).turned(to_file @ to_fit.T)
        text = FORMATS[self.file_format](table).files[self.extensions[0]]
        self.run.staging[self.file.path].write_text(text, "ascii")


class _Bval(_TableFile):
    extensions = (".bval",)


class _Bvec(_TableFile):
    extensions = (".bvec",)


class _Grad(_TableFile):
    extensions = (".b",)
    file_format, frame = "mrtrix", "world"


class FittedScan(ImageProduct):
    """The fitted signal in the data's units, b0s included."""

    per_shell = False

    @staticmethod
    def bids_suffix(kind: str) -> str:
        """Return what ends its name in a BIDS derivative."""
        return _BIDS_SUFFIX

    @staticmethod
    def quantity(settings: Settings) -> str:
        """Name what it holds, for its sidecar."""
        return "dwi"

    @staticmethod
    def companions(options: "ScanOptions") -> list[type[Product]]:
        """Return FSL's two files, and MRtrix3's table too if one came in."""
        return [_Bval, _Bvec, _Grad] if options.grad else [_Bval, _Bvec]

    @classmethod
    def description(cls, options: "ScanOptions") -> str:
        """Return what the image's header says."""
        return f"{SIGNATURE} fitted scan"

    @staticmethod
    def n_volumes(plan: "Plan", file: OutputFile) -> int:
        """Count the volumes."""
        return len(_written_table(plan).bvals)

    def __init__(self, file: OutputFile, run: Run) -> None:
        super().__init__(file, run)
        plan = run.plan
        sh_basis = plan.options.settings.sh_basis
        self._predict = Predictor(plan.designs, _written_table(plan), sh_basis)

    def values(self, fits: list[SlabFit]) -> np.ndarray:
        """Return the signal in a slab, (volumes, voxels)."""
        coeffs = [fit.fitted.coeffs.T for fit in fits]
        first, normalized = fits[0].fitted, fits[0].settings.normalize
        return self._predict(coeffs, first.b0, first.fitted_b0, normalized).T
