"""The outputs of a fit. To add one, write its `Product` and declare its option."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.frames import is_flipped
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.extras import require_extra
from dipy_antipodal.io.gradients import read_values
from dipy_antipodal.io.image import SIGNATURE, Image
from dipy_antipodal.io.names import split_name, with_extension
from dipy_antipodal.messages import AntipodalError, warn
from dipy_antipodal.options import Details, PathLike, option
from dipy_antipodal.pipeline.fitted_scan import FittedScan
from dipy_antipodal.pipeline.inputs import TableOptions
from dipy_antipodal.pipeline.products import (
    OutputFile,
    Product,
    Run,
    ShellImage,
    SlabFit,
)
from dipy_antipodal.reconst.odf import gfa, rish
from dipy_antipodal.reconst.peaks import PeakFinder
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS

if TYPE_CHECKING:
    from dipy_antipodal.pipeline.options import ScanOptions
    from dipy_antipodal.pipeline.plan import Plan

OUTPUTS = "outputs"


def _describe_coefficients(of: str, options: "ScanOptions") -> str:
    return f"{SIGNATURE} {of}, {options.settings.sh_basis}, {options.frame} frame"


class _Signal(ShellImage):
    @staticmethod
    def quantity(settings: Settings) -> str:
        return "signal"

    @classmethod
    def description(cls, options: "ScanOptions") -> str:
        return _describe_coefficients("signal", options)

    def shell_values(self, fit: SlabFit) -> np.ndarray:
        return fit.fitted.coeffs


class _Odf(ShellImage):
    @staticmethod
    def quantity(settings: Settings) -> str:
        return settings.odf_type

    @classmethod
    def description(cls, options: "ScanOptions") -> str:
        return _describe_coefficients(f"{options.odf_type} ODF", options)

    @staticmethod
    def check(options: "ScanOptions", scan: Image) -> None:
        if options.frame == "bvec" and is_flipped(scan.affine):
            warn(
                "The ODF is in the bvec frame, where x is mirrored against this "
                "image's axes, so tracks on it would go astray. To track, use "
                "--sh_frame voxel for DIPY, or --mrtrix for MRtrix3."
            )

    def shell_values(self, fit: SlabFit) -> np.ndarray:
        return fit.odf


class _Gfa(ShellImage):
    is_3d = True

    @staticmethod
    def quantity(settings: Settings) -> str:
        return "gfa"

    @classmethod
    def description(cls, options: "ScanOptions") -> str:
        return f"{SIGNATURE} GFA of the {options.odf_type} ODF"

    @staticmethod
    def n_volumes(plan: "Plan", file: OutputFile) -> int:
        return 1

    def shell_values(self, fit: SlabFit) -> np.ndarray:
        return gfa(fit.odf.T, fit.settings.sh_basis)[None]


class _Rish(ShellImage):
    @staticmethod
    def quantity(settings: Settings) -> str:
        return "rish"

    @classmethod
    def description(cls, options: "ScanOptions") -> str:
        return f"{SIGNATURE} power of the signal in degrees 0, 2, ..."

    @staticmethod
    def n_volumes(plan: "Plan", file: OutputFile) -> int:
        assert file.shell is not None
        return plan.designs[file.shell].order // 2 + 1

    def shell_values(self, fit: SlabFit) -> np.ndarray:
        return rish(fit.fitted.coeffs.T, fit.settings.sh_basis).T


class _Pam(Product):
    extensions = (".pam5",)
    memory = 130_000_000

    @staticmethod
    def check(options: "ScanOptions", scan: Image) -> None:
        frame, sh_basis = options.frame, options.settings.sh_basis
        mirrored = frame == "bvec" and is_flipped(scan.affine)
        if mirrored or frame == "world" or sh_basis != DEFAULT_BASIS:
            warn(
                f"dipy_track reads a PAM file as {DEFAULT_BASIS} in the image's axes. "
                f"This one is {sh_basis} in the {frame} frame; to track on FSL bvecs, "
                "use the default basis and --sh_frame voxel."
            )

    def __init__(self, file: OutputFile, run: Run) -> None:
        from dipy.data import default_sphere

        from dipy_antipodal.io.pam import PamWriter

        super().__init__(file, run)
        assert file.shell is not None
        self._shell, plan = file.shell, run.plan
        order, sh_basis = plan.designs[file.shell].order, plan.options.settings.sh_basis
        vertices, edges = default_sphere.vertices, default_sphere.edges
        self._finder = PeakFinder(vertices, edges, order, sh_basis)
        self._writer = PamWriter(
            run.staging[file.path], plan.scan, vertices, self._finder.basis, run.spool
        )

    def write(self, start: int, fits: list[SlabFit]) -> None:
        fit = fits[self._shell]
        peaks = self._finder(fit.odf)
        arrays = {
            "shm_coeff": fit.odf.T,
            "gfa": gfa(fit.odf.T, fit.settings.sh_basis),
            "peak_dirs": self._finder.directions(peaks),
            "peak_values": peaks.values,
            "peak_indices": peaks.vertices,
            "qa": peaks.heights,
        }
        self._writer.write(start, arrays)

    def finish(self) -> None:
        self._writer.finish()

    def close(self) -> None:
        self._writer.close()


class _Report(Product):
    extensions = (".html", ".htm")
    per_shell = False
    extra = "plot"
    memory = 130_000_000

    @staticmethod
    def bids_suffix(kind: str) -> str:
        return kind

    def __init__(self, file: OutputFile, run: Run) -> None:
        from dipy_antipodal.pipeline.reporting import Reporter

        super().__init__(file, run)
        self._reporter = Reporter(run)

    def write(self, start: int, fits: list[SlabFit]) -> None:
        self._reporter.add(start, fits)

    def finish(self) -> None:
        page = self._reporter.render()
        self.run.staging[self.file.path].write_text(page, "utf-8", "replace")


def output(default: str | None, help: str, product: type[Product]) -> Any:
    """Declare a field as the option that names an output."""
    help += f" The name ends in {' or '.join(product.extensions)}."
    details = Details(help, OUTPUTS, metavar="FILE")
    return field(default=default, metadata={Details: details, Product: product})


class Output(NamedTuple):
    """An output that was asked for."""

    kind: str  # its option's name without "out_"
    product: type[Product]
    name: Path


@dataclass(kw_only=True)
class OutputOptions(TableOptions):
    """What to write, and where."""

    out_dir: PathLike = option(
        "",
        "The folder for all outputs. Without it, they go to the current folder.",
        OUTPUTS,
        metavar="FOLDER",
    )
    out_sh: PathLike = output("sh.nii.gz", "The signal's SH coefficients.", _Signal)
    out_odf: PathLike | None = output(
        None, "Also write the ODF's SH coefficients, which tracking takes.", _Odf
    )
    out_gfa: PathLike | None = output(
        None, "Also write the ODF's generalised fractional anisotropy (GFA).", _Gfa
    )
    out_pam: PathLike | None = output(
        None, "Also write the ODF and its peaks for dipy_track.", _Pam
    )
    out_rish: PathLike | None = output(
        None,
        "Also write the signal's power in each degree: the rotation-invariant (RISH) "
        "features that harmonisation uses.",
        _Rish,
    )
    out_dwi: PathLike | None = output(
        None,
        "Also write the fitted signal as an ordinary scan, with its .bval and .bvec "
        "files beside it, for tools such as dwi2tensor and dwi2fod.",
        FittedScan,
    )
    dwi_table: Sequence[PathLike] | None = option(
        None,
        "Give --out_dwi these volumes in place of the measured ones. They may have any "
        "directions, in FSL's axes, but must lie on the fitted shells.",
        OUTPUTS,
        metavar=("BVAL", "BVEC"),
        recorded=lambda options: options.other_table and _digest(options.other_table),
    )
    out_report: PathLike | None = output(
        None,
        "Also check the gradient axes and the slices, and write a page for judging "
        "the scan and its fit.",
        _Report,
    )

    outputs: list[Output] = field(init=False)  # the signal's comes first
    other_table: Table | None = field(init=False)  # what --dwi_table holds

    def __post_init__(self) -> None:
        super().__post_init__()
        asked = [
            _checked_output(f.name, f.metadata[Product], getattr(self, f.name))
            for f in fields(self)
            if Product in f.metadata
            and (getattr(self, f.name) is not None or f.default)
        ]
        self.outputs = asked + [
            Output(f"{kind}_{end[1:]}", companion, with_extension(name, end))
            for kind, product, name in asked
            for companion in product.companions(self)  # type: ignore[arg-type]
            for end in companion.extensions
        ]
        self.other_table = None if self.dwi_table is None else self._read_dwi_table()

    def _read_dwi_table(self) -> Table:
        names = self.dwi_table
        if not isinstance(names, list | tuple) or len(names) != 2:
            raise AntipodalError(
                f"--dwi_table takes a bval file and a bvec file; got {names!r}."
            )
        if self.out_dwi is None:
            raise AntipodalError(
                "--dwi_table is the table of --out_dwi: give that too."
            )
        values = read_values(names[0], names[1], None, self.b0_threshold)
        return values.checked(
            b0_threshold=self.b0_threshold, bvalue_scaling=self.bvalue_scaling
        )


def _digest(table: Table) -> str:
    """Identify a table by its content, so that resuming notices another."""
    numbers = np.c_[table.bvals, table.bvecs].round(6) + 0.0
    return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]


def _checked_output(flag: str, product: type[Product], name: PathLike | None) -> Output:
    if name is None or split_name(Path(name))[1] not in product.extensions:
        raise AntipodalError(
            f"--{flag} must end in {' or '.join(product.extensions)}; got {name}."
        )
    if product.extra:
        require_extra(product.extra, f"--{flag}")
    return Output(flag.removeprefix("out_"), product, Path(name))
