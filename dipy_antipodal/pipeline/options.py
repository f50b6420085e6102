"""The options that say how one scan is fitted, checked without touching the scan."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.frames import FRAMES
from dipy_antipodal.io.names import NIFTI_SUFFIXES
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import Options, PathLike, at_least_one, option
from dipy_antipodal.pipeline.budget import parse_size
from dipy_antipodal.pipeline.inputs import InputOptions
from dipy_antipodal.pipeline.outputs import OutputOptions
from dipy_antipodal.pipeline.sidecars import read_prior
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.odf import ODF_TYPES
from dipy_antipodal.reconst.settings import Settings, Smoothing, is_level
from dipy_antipodal.reconst.sigma import Sigma
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS, REAL_BASES

ESTIMATOR = "noise and scaling"
AXES = "basis and axes"
RESOURCES = "threads and memory"


def _as_number(value: object) -> object:
    try:
        return value if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return value


def _smoothing(value: object) -> object:
    if isinstance(value, str | os.PathLike) and os.fspath(value).endswith(".json"):
        return read_prior(Path(value))
    return _as_number(value)


def _smoothing_as_json(options: "EstimatorOptions") -> Any:
    smooth = options.settings.smooth
    if isinstance(smooth, JointPrior):  # too large to stand in a sidecar twice
        text = json.dumps(smooth.to_json())
        return {"JointPrior": hashlib.sha256(text.encode()).hexdigest()[:16]}
    # Through JSON, so that it equals what a sidecar gives back.
    return json.loads(json.dumps(smooth, default=asdict))


def _noise(value: object) -> Sigma:
    level = _as_number(value)
    if level is None or level == "auto" or is_level(level):
        return Sigma.of(level or None)
    if isinstance(level, str | os.PathLike):
        name = os.fspath(level)
        if name.lower().endswith(NIFTI_SUFFIXES) or os.path.exists(name):
            return Sigma("map")
    raise AntipodalError(
        f"--sigma must be a number from 0, a NIfTI noise map or 'auto'; got {value!r}."
    )


@dataclass(kw_only=True)
class EstimatorOptions(Options):
    """How coefficients are estimated, and what they refer to."""

    smooth: Smoothing | PathLike = option(
        0.0,
        "How to suppress noise. A number is a Laplace-Beltrami weight, as in DIPY. "
        "'auto' learns from each shell how much to smooth it. 'joint' learns from all "
        "shells together: it is the most accurate, and gives order 8 from any number "
        "of directions. The .json sidecar of an earlier 'auto' or 'joint' fit uses "
        "again what was learnt there.",
        ESTIMATOR,
        metavar="HOW",
        recorded=_smoothing_as_json,
    )
    spatial: bool = option(
        False,
        "With --smooth joint, also use the neighbours of each voxel, as far as they "
        "resemble it. This helps most in noisy scans.",
        ESTIMATOR,
        recorded=True,
    )
    repair: bool = option(
        False,
        "Find slices that motion has spoilt in single volumes, and fit without them at "
        "the same order. It needs a prior: --smooth auto, joint or a sidecar.",
        ESTIMATOR,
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
        "The axes that the coefficients refer to: those of the bvec file (the "
        "default), of the image's voxels, or of the scanner.",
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
        "outputs",
        metavar="KIND",
        choices=ODF_TYPES,
        recorded=True,
    )

    # Worked out from the options above.
    settings: Settings = field(init=False)
    noise: Sigma = field(init=False)
    frame: str = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        defaults = ("tournier07", "world") if self.mrtrix else (DEFAULT_BASIS, "bvec")
        sh_basis, self.frame = (
            self.sh_basis or defaults[0],
            self.sh_frame or defaults[1],
        )
        if self.mrtrix and (sh_basis, self.frame) != defaults:
            raise AntipodalError(
                "--mrtrix means --sh_basis tournier07 --sh_frame world; it cannot be "
                f"combined with {sh_basis} in the {self.frame} frame."
            )
        smooth: Any = _smoothing(self.smooth)
        self.settings = Settings(
            sh_basis, smooth, self.normalize, self.odf_type, self.spatial
        )
        self.noise = _noise(self.sigma)
        if self.repair and not (self.settings.learns or self.settings.prior):
            raise AntipodalError(
                "--repair needs a prior, to stand in for the measurements that it "
                "leaves out. Add --smooth auto or --smooth joint."
            )

    @property
    def noise_map(self) -> Path | None:
        """The file or pattern that --sigma names, if it is not a number or 'auto'."""
        return Path(str(self.sigma)) if self.noise.source == "map" else None


@dataclass(kw_only=True)
class ResourceOptions(Options):
    """What a fit may use of the machine."""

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


# --help lists the last of these first.
@dataclass(kw_only=True)
class ScanOptions(ResourceOptions, OutputOptions, EstimatorOptions, InputOptions):
    """Every option that concerns the fit of one scan."""

    @property
    def inspects(self) -> bool:
        """Whether the fit has to check the data first."""
        return self.repair or self.out_report is not None
