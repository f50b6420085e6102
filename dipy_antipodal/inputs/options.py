"""The options of the fit, each declared once, and checked before a scan is read."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.table import FRAMES
from dipy_antipodal.corrections.sequence import STEPS
from dipy_antipodal.corrections.step import ANATOMY
from dipy_antipodal.declarations import (
    NIFTI_SUFFIXES,
    OUTPUTS,
    PathLike,
    at_least_one,
    option,
    output,
)
from dipy_antipodal.estimators.interface import Settings, Smoothing
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.inputs.option_files import (
    DENSE,
    read_dwi_table,
    read_sigma,
    read_smoothing,
    response_digest,
    smoothing_as_json,
    table_digest,
)
from dipy_antipodal.inputs.table_options import SHELLS
from dipy_antipodal.io.names import is_pattern
from dipy_antipodal.messages import AntipodalError, is_level, listed
from dipy_antipodal.scan.given_responses import (
    ONLY_WHITE_MATTER,
    TISSUE_COUNTS,
    GivenResponse,
    count_tissues,
    why_too_few,
)
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS, REAL_BASES, check_order
from dipy_antipodal.sphere.odf import ODF_TYPES

ESTIMATOR = "noise and scaling"
AXES = "basis and axes"
FIBRES = "fibre ODFs"
RESOURCES = "threads and memory"
COHORTS = "many scans"
FOD_OUTPUTS = ("out_fod", "out_peaks")


def _checked_shells(given: float | Iterable[float]) -> list[float]:
    values = list(given) if isinstance(given, Iterable) else [given]
    if not all(is_level(b) and b > 0 for b in values):
        raise AntipodalError(f"--shell must be b-values above 0; got {given!r}.")
    return sorted(set(map(float, values)))


def _labels_of(key: str) -> Callable[[object], list[str]]:
    """Make the check of an option that takes labels, with or without ``key-``."""

    def check(given: object) -> list[str]:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        words = given if several else [given]
        return [str(word).removeprefix(f"{key}-") for word in words]  # type: ignore[attr-defined]

    return check


def parse_size(size: str | int) -> int:
    """Return the bytes in a size such as 500M, 2GB or 1.5GiB.

    >>> parse_size("500M"), parse_size("1.5 GiB")
    (500000000, 1610612736)
    """
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([KMGT])(I?))?B?", str(size).upper())
    if not found or not 0 < float(found[1]) < 1e18:
        raise AntipodalError(f"--max_memory must be like 500M or 2G; got {size!r}.")
    power = " KMGT".index(found[2] or " ")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def _require_dask() -> None:
    if find_spec("distributed") is None:
        raise AntipodalError(
            "--scheduler needs the [cluster] extra. Run: pip install distributed"
        )


def _needs_neighbours(options: "FitOptions") -> str | None:
    try:
        Settings(smooth=options.smoothing, spatial=True)
    except AntipodalError as error:
        return str(error)
    return None


def _needs_responses(options: "FitOptions") -> str | None:
    given = options.given_response
    if given is None or options.n_tissues is None:
        return None
    return why_too_few(count_tissues(given), options.n_tissues)


def _needs_two_tissues(options: "FitOptions") -> str | None:
    given = options.given_response
    count = options.n_tissues or (given is not None and count_tissues(given))
    return ONLY_WHITE_MATTER if count == 1 else None


def _needs_study(options: "FitOptions") -> str | None:
    if options.response is not None:
        return "Use either --response or --share_responses, not both."
    if not options.has_many_scans:
        return "--share_responses needs many scans. Give a pattern, or use --bids."
    if options.out_corrected is None and _needs_correction(options) is None:
        return (
            "--share_responses goes on from the corrected scans. Add --out_corrected."
        )
    return None


def _needs_mask(options: "FitOptions") -> str | None:
    if options.mask is not None:
        return None
    return (
        "--out_mask writes the mask that was used, and there is none. Add --mask auto."
    )


def _needs_correction(options: "FitOptions") -> str | None:
    steps = [step for step in STEPS if step.switch and step.switch != "mask"]
    if any(step.asked_by(options) for step in steps):
        return None
    flags = listed((f"--{step.switch}" for step in steps), most=len(steps))
    return f"--out_corrected needs a correction. Add any of {flags}."


@dataclass(kw_only=True)
class FitOptions(CorrectionOptions):
    """The options of ``dipy_fit_antipodal``.

    Attributes
    ----------
    inputs : sequence of path
        The image, a pattern or a BIDS folder, and optionally the bval and bvec.
    level : {"participant", "group"} or None
        The part of a study's work that a BIDS App is to do. None means both.
    settings, noise, frame, other_table
        What these options come to: the estimator's, --sigma, the axes, and the files of
        --dwi_table.
    """

    inputs: Sequence[PathLike] = field(default=(), kw_only=False)
    level: str | None = None
    shell: float | Sequence[float] | None = option(
        None,
        "Fit only the shells at these b-values. If you give several, they name the "
        "files. Without it, every shell is fitted.",
        SHELLS,
        metavar="B",
        check=_checked_shells,
        repeated="extend",
    )
    sh_order_max: int | None = option(
        None,
        "The even SH order to fit. Without it, a ring scheme gets its own order, and "
        "any other table gets the highest order up to 8 that it supports well. With "
        "several shells it is a cap: a shell with too few directions gets less.",
        SHELLS,
        metavar="ORDER",
        check=check_order,
        recorded=True,
    )
    smooth: Smoothing | PathLike = option(
        0.0,
        "How to suppress noise. Choose 'joint', and not 'auto', unless time is short. "
        "'joint' learns what this scan's signals look like from "
        "all shells together. It gives order 8 from any number of directions, and "
        "improves the signal and most fibre ODFs, but not a tensor's FA or MD. 'auto' "
        "is quicker and learns from each shell alone, but lowers FA. A number is the "
        "weight of DIPY's Laplace-Beltrami smoothing. To reuse what an earlier 'auto' "
        "or 'joint' fit learnt, give that fit's .json sidecar.",
        ESTIMATOR,
        metavar="HOW",
        recorded=lambda options: options.smooth_record,
    )
    spatial: bool = option(
        False,
        "With --smooth joint, also use the neighbours of each voxel, as far as they "
        "resemble it. This helps most in noisy scans.",
        ESTIMATOR,
        needs=_needs_neighbours,
        recorded=True,
    )
    sigma: float | PathLike | None = option(
        None,
        "Remove the Rician noise floor. Give the noise's standard deviation, a NIfTI "
        "map of it, or 'auto' to estimate it.",
        ESTIMATOR,
        metavar="NOISE",
        recorded=lambda options: (
            "auto" if options.noise.learns else options.noise.level
        ),
    )
    normalize: bool = option(
        False, "Divide the coefficients by the mean b0.", ESTIMATOR, recorded=True
    )
    sh_basis: str | None = option(
        None,
        f"The SH basis. Without it, {DEFAULT_BASIS} is used, which is what DIPY reads "
        "by default.",
        AXES,
        metavar="BASIS",
        choices=REAL_BASES,
        recorded=lambda options: options.settings.sh_basis,
    )
    sh_frame: str | None = option(
        None,
        "The axes that the coefficients refer to: those of the image's voxels (the "
        "default), of the scanner, or of the bvec file as it is written.",
        AXES,
        metavar="FRAME",
        choices=FRAMES,
        recorded=lambda options: options.frame,
    )
    mrtrix: bool = option(
        False,
        "Write for MRtrix3. This is short for --sh_basis tournier07 --sh_frame world.",
        AXES,
    )
    odf_type: str = option(
        "qball",
        "The kind of orientation distribution function (ODF) in the ODF, GFA and PAM "
        "outputs.",
        OUTPUTS,
        metavar="KIND",
        choices=ODF_TYPES,
        recorded=True,
    )
    out_dir: PathLike = option(
        "",
        "The folder for all outputs. Without it, they go to the current folder, or "
        "under --bids to derivatives/dipy-antipodal in the dataset.",
        OUTPUTS,
        metavar="FOLDER",
    )
    out_sh: PathLike = output(
        "sh.nii.gz",
        "The signal's SH coefficients. The name of this and of any other image ends in "
        ".nii.gz or .nii.",
    )
    out_odf: PathLike | None = output(
        None, "Also write the SH coefficients of the diffusion ODF."
    )
    out_fod: PathLike | None = output(
        None,
        "Also write fibre ODFs, by multi-tissue constrained spherical deconvolution "
        "(CSD). The densities of CSF and grey matter, and the responses, go beside "
        "them. A .pam5 file is for dipy_track, and also holds their peaks.",
        (*NIFTI_SUFFIXES, ".pam5"),
        group=FIBRES,
    )
    out_peaks: PathLike | None = output(
        None,
        "Also write the three highest peaks of each fibre ODF, as MRtrix3's sh2peaks "
        "does: x, y and z of each, scaled by its amplitude, and NaN if it is missing.",
        group=FIBRES,
    )
    n_tissues: int | None = option(
        None,
        "How many tissues to fit. 1 is white matter alone on the highest shell, which "
        "is plain CSD. 2 adds CSF, and 3 adds grey matter, even on one shell. Without "
        "it, several shells get 3 and one shell gets 2.",
        FIBRES,
        metavar="N",
        choices=TISSUE_COUNTS,
        check=int,
        needs=_needs_responses,
        recorded=True,
        serves=FOD_OUTPUTS,
    )
    response: Sequence[PathLike] | None = option(
        None,
        "Use these response functions, which are the signals of the pure tissues. Give "
        "files of MRtrix3 or scilpy: white matter's alone, WM and CSF, or WM, GM and "
        "CSF, in that order. Without it, they are learnt from each scan.",
        FIBRES,
        metavar="FILE",
        recorded=lambda options: response_digest(options.given_response),
        serves=FOD_OUTPUTS,
    )
    share_responses: bool = option(
        False,
        "Deconvolve all scans of one protocol with the mean of their responses, so "
        "that their densities can be compared. The mean is stored in the output "
        "folder, and also serves the scans that are added later.",
        FIBRES,
        needs=_needs_study,
        recorded=True,
        serves=("out_fod",),
    )
    correct_bias: bool = option(
        False,
        "Take the coil's shading out of the fibre ODFs and the densities, so that the "
        "tissues sum to a full voxel, as MRtrix3's mtnormalise does. The field that "
        "they were divided by is written beside them.",
        FIBRES,
        needs=_needs_two_tissues,
        recorded=True,
        serves=FOD_OUTPUTS,
    )
    out_gfa: PathLike | None = output(
        None, "Also write the ODF's generalised fractional anisotropy (GFA)."
    )
    out_pam: PathLike | None = output(
        None, "Also write the ODF and its peaks for dipy_track.", (".pam5",)
    )
    out_rish: PathLike | None = output(
        None,
        "Also write the signal's power in each degree: the rotation-invariant (RISH) "
        "features. Harmonisation takes them with --normalize.",
    )
    out_dwi: PathLike | None = output(
        None,
        "Also write the fitted signal as an ordinary scan, with its .bval and .bvec "
        "files beside it. Unlike --out_corrected, it holds no measurement, but what "
        "the fit predicts, and so is as smooth as the fit.",
    )
    dwi_table: Sequence[PathLike] | None = option(
        None,
        "Give --out_dwi these volumes in place of the measured ones. They may have any "
        "directions, in FSL's axes, but must lie on the fitted shells. The one word "
        "'dense' gives a b0 and at least 60 even directions on each shell.",
        OUTPUTS,
        metavar=("BVAL", "BVEC"),
        keyword=DENSE,
        recorded=lambda options: (
            options.dwi_table and table_digest(options.other_table)
        ),
        serves=("out_dwi",),
    )
    out_mask: PathLike | None = output(
        None,
        "Also write the mask that was used, such as the one from --mask auto.",
        needs=_needs_mask,
    )
    out_corrected: PathLike | None = output(
        None,
        "Also write the scan as it was measured, after its corrections and before "
        "any fit, with its .bval and .bvec files beside it. Other tools can go on "
        "from it.",
        needs=_needs_correction,
    )
    out_tensor: PathLike | None = output(
        None,
        "Also write the diffusion tensor of the corrected, unsmoothed scan. Its FA, "
        "MD, AD, RD, first eigenvector and colour FA go beside it.",
    )
    out_regions: PathLike | None = output(
        None,
        "With --atlas, the table that has a row for each scan and region.",
        (".tsv",),
        ANATOMY,
        only_for=("atlas",),
    )
    out_methods: PathLike | None = output(
        None,
        "Also write a paragraph for a paper, with references, on the steps that ran.",
        (".md",),
    )
    out_report: PathLike | None = output(
        None,
        "Also check the gradient axes, the gain, the motion and the slices, and write "
        "a page for judging the scan and its fit.",
        (".html", ".htm"),
    )
    num_threads: int | None = option(
        None,
        "The total number of threads. Without it, one for each CPU that this process "
        "may use.",
        RESOURCES,
        metavar="N",
        check=at_least_one("num_threads"),
    )
    max_memory: str | int = option(
        "1G",
        "The most memory to use for one scan, such as 500M or 2G. Data that do not "
        "fit go to a temporary file in the output folder.",
        RESOURCES,
        metavar="SIZE",
        check=parse_size,
    )
    bids: bool = option(
        False, "The input is a BIDS folder. Fit every diffusion scan in it.", COHORTS
    )
    participant_label: Sequence[str] | None = option(
        None,
        "With --bids, fit only these participants. The sub- may be left out.",
        COHORTS,
        metavar="LABEL",
        check=_labels_of("sub"),
        alias="participant-label",
        repeated="extend",
    )
    session_id: Sequence[str] | None = option(
        None,
        "With --bids, fit only these sessions. The ses- may be left out.",
        COHORTS,
        metavar="LABEL",
        check=_labels_of("ses"),
        alias="session-id",
        repeated="extend",
    )
    join_runs: bool = option(
        False,
        "With --bids, fit the runs of a session as one scan if they share a "
        "MultipartID, or if they have none but share a protocol.",
        COHORTS,
    )
    out_summary: PathLike | None = option(
        None,
        "Also write a table with a row for each scan and shell: its status, order, "
        "motion, noise and warnings. The name ends in .tsv.",
        COHORTS,
        metavar="FILE",
        endings=(".tsv",),
    )
    skip_existing: bool = option(
        False,
        "Resume an earlier run: skip scans that have complete results from the same "
        "inputs and options.",
        COHORTS,
    )
    dry_run: bool = option(
        False,
        "Only print what would be done to each scan: what is joined, skipped or "
        "refused, what its distortion would be corrected from, and the steps. No "
        "voxel of a scan is read, and no result is written.",
        COHORTS,
    )
    jobs: int = option(
        1,
        "Fit this many scans at a time, each in its own process.",
        COHORTS,
        metavar="N",
        check=at_least_one("jobs"),
    )
    scheduler: str | None = option(
        None,
        "Fit the scans on the Dask cluster whose scheduler has this address.",
        COHORTS,
        metavar="ADDRESS",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        defaults = ("tournier07", "world") if self.mrtrix else (DEFAULT_BASIS, "voxel")
        sh_basis = self.sh_basis or defaults[0]
        self.frame = self.sh_frame or defaults[1]
        if self.mrtrix and (sh_basis, self.frame) != defaults:
            raise AntipodalError(
                "--mrtrix means --sh_basis tournier07 --sh_frame world; it cannot be "
                f"combined with {sh_basis} in the {self.frame} frame."
            )
        self.settings = Settings(
            sh_basis,
            self.smoothing,
            self.normalize,
            self.odf_type,
            self.spatial,
        )
        self.smooth_record = smoothing_as_json(self.smooth, self.settings)
        self.noise = read_sigma(self.sigma)
        self._check_combinations()
        _ = self.given_response  # which refuses faulty files before any scan is read
        self.other_table = None
        if self.dwi_table in (DENSE, [DENSE], (DENSE,)):
            self.dwi_table = [DENSE]
        elif self.dwi_table is not None:
            self.other_table = read_dwi_table(self.dwi_table, self)

    @cached_property
    def smoothing(self) -> Smoothing:
        """What --smooth gives: a number, a word or a prior."""
        smoothing: Smoothing = read_smoothing(self.smooth)
        return smoothing

    @cached_property
    def given_response(self) -> GivenResponse | None:
        """What the files of --response hold."""
        from dipy_antipodal.io.responses import read_response

        return None if self.response is None else read_response(self.response)

    def _check_combinations(self) -> None:
        for name in ("participant_label", "session_id", "join_runs"):
            if getattr(self, name) and not self.bids:
                raise AntipodalError(f"--{name} needs --bids, and a BIDS folder.")
        if self.scheduler is not None:
            if self.jobs > 1:
                raise AntipodalError("Use either --jobs or --scheduler, not both.")
            _require_dask()

    @property
    def shell_values(self) -> list[float]:
        """The b-values that --shell gave, lowest first. Empty means every shell."""
        return _checked_shells(self.shell or [])

    @property
    def has_many_scans(self) -> bool:
        """Whether the input is a BIDS folder or a pattern."""
        return self.bids or any(map(is_pattern, self.inputs[:1]))

    @property
    def deconvolves(self) -> bool:
        """Whether an output needs fibre ODFs."""
        return any(getattr(self, name) is not None for name in FOD_OUTPUTS)

    @property
    def scan_files(self) -> dict[str, PathLike]:
        """The files or patterns that go with the image, by their role."""
        named: dict[str, Any] = dict(
            zip(("bval", "bvec"), self.inputs[1:], strict=False)
        )
        if self.noise.source == "map":
            named["sigma"] = self.sigma
        return named | self.sources

    @property
    def shared_files(self) -> list[Path]:
        """The input files that serve every scan alike."""
        names = [str(self.smooth)] if str(self.smooth).endswith(".json") else []
        table_files = None if self.other_table is None else self.dwi_table
        is_one_file = isinstance(self.response, str | Path)
        responses = [self.response] if is_one_file else self.response
        for given in (table_files, responses):
            if isinstance(given, list | tuple):
                names += [str(name) for name in given if isinstance(name, str | Path)]
        return [*map(Path, names), *(self.atlas.files if self.atlas else ())]
