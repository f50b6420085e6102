"""The three commands as DIPY workflows.

DIPY's parser finds each type by a substring of its docstring entry, and matches
entries to parameters by position. Keep them in step.
"""

import os
from collections.abc import Sequence
from typing import Any

from dipy.workflows.workflow import Workflow

from dipy_antipodal.io.gradients import PathLike
from dipy_antipodal.reconst.settings import Smoothing
from dipy_antipodal.workflows.check import run_check
from dipy_antipodal.workflows.fit import run_fit
from dipy_antipodal.workflows.gen import run_gen
from dipy_antipodal.workflows.options import FitOptions


def _arguments(local_variables: dict[str, Any]) -> dict[str, Any]:
    arguments = dict(local_variables)
    return arguments | {"force": arguments.pop("self")._force_overwrite}


def _take_inputs(arguments: dict[str, Any], *names: str) -> list[PathLike]:
    """Join positional files, which ``run_flow`` delivers as one list."""
    inputs: list[PathLike] = []
    for value in map(arguments.pop, names):
        inputs += [value] if isinstance(value, str | os.PathLike) else value or []
    return inputs


class FitAntipodalFlow(Workflow):
    """``dipy_fit_antipodal``. Construct it with ``force=True`` to replace outputs.

    After `run`, ``last_generated_outputs`` maps ``out_sh``, ``out_sh_sidecar`` and
    so on to a path, or to a list of paths if there are several shells or scans.
    """

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name used in combined workflows."""
        return "fit_antipodal"

    def run(
        self,
        input_files: PathLike | Sequence[PathLike],
        bvalues_files: PathLike | None = None,
        bvectors_files: PathLike | None = None,
        *,
        grad: PathLike | None = None,
        mask: PathLike | None = None,
        sh_order_max: int | None = None,
        shell: float | None = None,
        b0_threshold: float = 50.0,
        exclude: Sequence[int] | None = None,
        normalize: bool = False,
        sh_basis: str | None = None,
        sh_frame: str | None = None,
        mrtrix: bool = False,
        smooth: Smoothing | PathLike = 0.0,
        sigma: float | PathLike | None = None,
        odf_type: str = "qball",
        num_threads: int | None = None,
        max_memory: str | int = "1G",
        jobs: int = 1,
        scheduler: str | None = None,
        bids: bool = False,
        skip_existing: bool = False,
        out_dir: PathLike = "",
        out_sh: PathLike = "sh.nii.gz",
        out_odf: PathLike | None = None,
        out_gfa: PathLike | None = None,
        out_pam: PathLike | None = None,
        out_report: PathLike | None = None,
    ) -> None:
        """Fit spherical harmonics to each shell of a scan, or of a cohort.

        Bad input, and any failed scan of a cohort, raises AntipodalError.

        Parameters
        ----------
        input_files : variable string
            A 4D NIfTI image or a pattern, optionally followed by BVAL and BVEC.
        bvalues_files : string, optional
            The bval file. By default the one beside the image.
        bvectors_files : string, optional
            The bvec file. By default the one beside the image.
        grad : string, optional
            In their place, an MRtrix3 table in the world frame.
        mask : string, optional
            Fit only where this image is not zero.
        sh_order_max : int, optional
            By default a ring scheme's own order, else the best one up to 8.
        shell : float, optional
            Fit the shell at this b-value only.
        b0_threshold : float, optional
            The highest b-value of a b0.
        exclude : variable int, optional
            Volumes to leave out, counting from 0.
        normalize : bool, optional
            Divide by the mean b0.
        sh_basis : string, optional
            descoteaux07_legacy (used if none is given), descoteaux07, tournier07
            or tournier07_legacy.
        sh_frame : string, optional
            bvec (used if none is given), voxel or world.
        mrtrix : bool, optional
            Short for tournier07 in the world frame.
        smooth : string, optional
            A Laplace-Beltrami weight, auto, or the sidecar of an auto fit.
        sigma : string, optional
            Correct the Rician bias for this noise: a number, a map, or auto.
        odf_type : string, optional
            qball or csa.
        num_threads : int, optional
            Threads in all. By default the CPUs that the process is allowed.
        max_memory : string, optional
            Memory for each scan. The rest spills to a scratch file.
        jobs : int, optional
            Scans to fit at a time, in local processes.
        scheduler : string, optional
            The address of a Dask scheduler to run on.
        bids : bool, optional
            The input is a BIDS folder.
        skip_existing : bool, optional
            Skip scans with complete results from the same settings.
        out_dir : string, optional
            Where outputs go.
        out_sh : string, optional
            The signal's coefficients.
        out_odf : string, optional
            The ODF's coefficients.
        out_gfa : string, optional
            Generalised fractional anisotropy.
        out_pam : string, optional
            Peaks and ODF for dipy_track, as .pam5.
        out_report : string, optional
            A quality report, as .html.
        """
        arguments = _arguments(locals())
        inputs = _take_inputs(
            arguments, "input_files", "bvalues_files", "bvectors_files"
        )
        outputs: dict[str, list[str]] = {}
        for plan in run_fit(FitOptions(inputs, **arguments)):
            for kind, paths in plan.outputs().items():
                outputs.setdefault(f"out_{kind}", []).extend(map(str, paths))
        self.last_generated_outputs = {
            kind: paths[0] if len(paths) == 1 else paths
            for kind, paths in outputs.items()
        }


class GenAntipodalFlow(Workflow):
    """``dipy_gen_antipodal``. ``last_generated_outputs`` lists the files written."""

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name used in combined workflows."""
        return "gen_antipodal"

    def run(
        self,
        sh_order_max: int | Sequence[int] = (),
        bvals: float | Sequence[float] = (),
        *,
        n_b0: int = 1,
        placement: str = "optimal",
        ordering: str = "scan",
        format: str | Sequence[str] = "fsl",
        out_dir: PathLike = "",
        out_prefix: str = "antipodal",
        out_plot: PathLike | None = None,
    ) -> None:
        """Write the gradient table with the fewest directions for each shell's order.

        Parameters
        ----------
        sh_order_max : variable int
            The even SH order of each shell, or one for all. Required.
        bvals : variable float
            The b-value of each shell. Required.
        n_b0 : int, optional
            The number of b0 volumes.
        placement : string, optional
            optimal, equiangular or paper.
        ordering : string, optional
            scan or rings.
        format : variable string, optional
            Any of fsl, mrtrix, siemens, ge and philips.
        out_dir : string, optional
            Where outputs go.
        out_prefix : string, optional
            The start of their names.
        out_plot : string, optional
            Draw the table, as .png, .svg or .pdf.
        """
        self.last_generated_outputs = list(map(str, run_gen(**_arguments(locals()))))


class CheckAntipodalFlow(Workflow):
    """``dipy_check_antipodal``. It prints its verdict."""

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name used in combined workflows."""
        return "check_antipodal"

    def run(
        self,
        bvalues_files: PathLike | Sequence[PathLike],
        bvectors_files: PathLike | None = None,
        *,
        grad: PathLike | None = None,
        b0_threshold: float = 50.0,
        exclude: Sequence[int] | None = None,
        json: bool = False,
        out_plot: PathLike | None = None,
    ) -> None:
        """Judge how well each shell of a gradient table suits spherical harmonics.

        Parameters
        ----------
        bvalues_files : variable string
            The bval file, optionally followed by the bvec file.
        bvectors_files : string, optional
            The bvec file.
        grad : string, optional
            In their place, an MRtrix3 table.
        b0_threshold : float, optional
            The highest b-value of a b0.
        exclude : variable int, optional
            Volumes to leave out, counting from 0.
        json : bool, optional
            Print JSON in place of text.
        out_plot : string, optional
            Draw the table, as .png, .svg or .pdf.
        """
        arguments = _arguments(locals())
        run_check(
            _take_inputs(arguments, "bvalues_files", "bvectors_files"), **arguments
        )
