"""The options of ``dipy_fit_antipodal``, checked without touching a scan."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.frames import FRAMES
from dipy_antipodal.acquisition.table import B0_THRESHOLD, volume_list
from dipy_antipodal.io.gradients import PathLike
from dipy_antipodal.io.names import NIFTI_SUFFIXES, split_name
from dipy_antipodal.io.sidecar import read_prior
from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.reconst.settings import Settings, Smoothing, is_level
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS, check_order
from dipy_antipodal.workflows.extras import require_extra

_EXTENSIONS = {
    "sh": NIFTI_SUFFIXES,
    "odf": NIFTI_SUFFIXES,
    "gfa": NIFTI_SUFFIXES,
    "pam": (".pam5",),
    "report": (".html", ".htm"),
}


@dataclass
class FitOptions:
    """See `FitAntipodalFlow.run` for the fields. The last five are derived."""

    inputs: Sequence[PathLike]
    grad: PathLike | None = None
    mask: PathLike | None = None
    sh_order_max: int | None = None
    shell: float | None = None
    b0_threshold: float = B0_THRESHOLD
    exclude: Sequence[int] | None = None
    normalize: bool = False
    sh_basis: str | None = None
    sh_frame: str | None = None
    mrtrix: bool = False
    smooth: Smoothing | PathLike = 0.0
    sigma: float | PathLike | None = None
    odf_type: str = "qball"
    num_threads: int | None = None
    max_memory: str | int = "1G"
    jobs: int = 1
    scheduler: str | None = None
    bids: bool = False
    skip_existing: bool = False
    force: bool = False
    out_dir: PathLike = ""
    out_sh: PathLike = "sh.nii.gz"
    out_odf: PathLike | None = None
    out_gfa: PathLike | None = None
    out_pam: PathLike | None = None
    out_report: PathLike | None = None

    settings: Settings = field(init=False)
    frame: str = field(init=False)
    noise_map: PathLike | None = field(init=False)
    memory: int = field(init=False)
    out_names: dict[str, Path] = field(init=False)

    def __post_init__(self) -> None:
        self._check_inputs()
        if self.sh_order_max is not None:
            self.sh_order_max = check_order(self.sh_order_max)
        self.exclude = volume_list(self.exclude)
        self._check_resources()
        sh_basis, self.frame = self._basis_and_frame()
        self.settings = Settings(
            sh_basis, _smoothing(self.smooth), bool(self.normalize), self.odf_type
        )
        self.sigma, self.noise_map = _noise(self.sigma)
        self.memory = parse_size(self.max_memory)
        self.out_names = self._output_names()

    def _check_inputs(self) -> None:
        names = [os.fspath(name) for name in self.inputs]
        images = [name for name in names[1:] if name.lower().endswith(NIFTI_SUFFIXES)]
        if len(names) > 3 or images:
            raise AntipodalError(
                f"Expected DWI [BVAL BVEC], but got {len(names)} files. If the shell "
                "expanded a pattern, put it in quotes: 'in/*/dwi.nii.gz'."
            )
        if len(names) not in (1, 3):
            raise AntipodalError(
                "Give the image with both its bval and bvec files, or with neither."
            )
        if len(names) == 3 and self.grad is not None:
            raise AntipodalError("Give either BVAL and BVEC, or --grad, not both.")
        if self.bids and (len(names) == 3 or self.grad is not None):
            raise AntipodalError("--bids finds the gradient files; give none with it.")

    def _check_resources(self) -> None:
        for name, count in (("num_threads", self.num_threads), ("jobs", self.jobs)):
            if count is not None and (not isinstance(count, Integral) or count < 1):
                raise AntipodalError(f"--{name} must be 1 or more; got {count!r}.")
        if self.scheduler is not None:
            if self.jobs > 1:
                raise AntipodalError("Use either --jobs or --scheduler, not both.")
            require_extra("cluster", "--scheduler")

    def _basis_and_frame(self) -> tuple[str, str]:
        defaults = ("tournier07", "world") if self.mrtrix else (DEFAULT_BASIS, "bvec")
        chosen = (self.sh_basis or defaults[0], self.sh_frame or defaults[1])
        check_choice("sh_frame", chosen[1], FRAMES)
        if self.mrtrix and chosen != defaults:
            raise AntipodalError(
                "--mrtrix means --sh_basis tournier07 --sh_frame world; it cannot be "
                f"combined with {chosen[0]} in the {chosen[1]} frame."
            )
        return chosen

    def _output_names(self) -> dict[str, Path]:
        names = {}
        for kind, extensions in _EXTENSIONS.items():
            name = getattr(self, f"out_{kind}")
            if name is None and kind != "sh":
                continue
            if name is None or split_name(Path(name))[1] not in extensions:
                raise AntipodalError(
                    f"--out_{kind} must end in {' or '.join(extensions)}; got {name}."
                )
            names[kind] = Path(name)
        if "report" in names:
            require_extra("plot", "--out_report")
        return names

    @property
    def learns(self) -> bool:
        """Whether a prior or a noise level is to be learnt from the scan."""
        return self.settings.learns or self.sigma == "auto"

    def record(self) -> dict[str, Any]:
        """Return, as JSON values, every option that changes a result."""
        # Through JSON, so that it equals what a sidecar gives back.
        smoothing = json.loads(json.dumps(self.settings.smooth, default=asdict))
        return {
            "sh_order_max": self.sh_order_max,
            "b0_threshold": float(self.b0_threshold),
            "exclude": self.exclude,
            "normalize": self.settings.normalize,
            "sh_basis": self.settings.sh_basis,
            "sh_frame": self.frame,
            "smooth": smoothing,
            "sigma": self.sigma,
            "odf_type": self.settings.odf_type,
        }


def _as_number(value: object) -> object:
    try:
        return value if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return value


def _smoothing(value: object) -> Any:
    if isinstance(value, str | os.PathLike) and os.fspath(value).endswith(".json"):
        return read_prior(Path(value))
    return _as_number(value)


def _noise(value: object) -> tuple[Any, PathLike | None]:
    """Split --sigma into a level (None, a number or "auto") and a map's name."""
    level = _as_number(value)
    if level is None or level == "auto" or is_level(level):
        return level or None, None
    if isinstance(level, str | os.PathLike):
        name = os.fspath(level)
        if name.lower().endswith(NIFTI_SUFFIXES) or os.path.exists(name):
            return None, name
    raise AntipodalError(
        f"--sigma must be a number from 0, a NIfTI noise map or 'auto'; got {value!r}."
    )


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
