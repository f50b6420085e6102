"""What every output has in common. The kinds themselves are listed in kinds.py."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from isal import igzip
from nibabel import Nifti1Image

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.corrections.state import State
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.finishing import Fitted
from dipy_antipodal.estimators.interface import Settings
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.io.bids import OTHER_FOLDERS, derivative_name
from dipy_antipodal.io.image import SIGNATURE, output_header
from dipy_antipodal.io.names import split_name, with_extension, with_tag
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.io.staging import Staging
from dipy_antipodal.io.streams import GzipWriter, PlainWriter
from dipy_antipodal.messages import AntipodalError, Message, warn, warn_once
from dipy_antipodal.reconst.driver import Fitter
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import voxel_sizes

if TYPE_CHECKING:
    from dipy_antipodal.reconst.calibration import Calibration

# What BEP016, the BIDS proposal for diffusion derivatives, calls frames and bases.
_BEP016_FRAMES = {"bvec": "bvec", "voxel": "ijk", "world": "xyz"}
_BEP016_BASES = {"tournier07": "mrtrix3", "descoteaux07_legacy": "descoteaux"}


def orientation_encoding(kind: str, frame: str) -> Json:
    """Return what BEP016's ``OrientationEncoding`` says of every kind of image."""
    return {"Type": kind, "EncodingAxis": 3, "Reference": _BEP016_FRAMES[frame]}


def sh_encoding(order: int, sh_basis: str, frame: str) -> Json:
    """Return the whole ``OrientationEncoding`` of SH coefficients."""
    encoding = orientation_encoding("sh", frame) | {"SphericalHarmonicDegree": order}
    if sh_basis in _BEP016_BASES:
        encoding["SphericalHarmonicBasis"] = _BEP016_BASES[sh_basis]
    return encoding


class Learnt(NamedTuple):
    """What is known of a scan before its slabs are fitted."""

    measured: Scan  # as it is stored
    state: State  # what the corrections and checks left
    fitter: Fitter
    calibration: "Calibration | None"  # if an output needs fibre ODFs


class Run(NamedTuple):
    """What an output may use while a scan is being fitted."""

    learnt: Learnt
    staging: Staging
    spool: Spool
    from_planning: list[Message]
    from_fitting: list[Message]

    def warnings(self) -> list[str]:
        """List the warnings that have been given so far."""
        said = self.from_planning + self.from_fitting
        return [text for level, text in said if level == logging.WARNING]


ValuesOfSlab = Callable[[SlabFit], np.ndarray]


class Writer(NamedTuple):
    """An open output. Any number of threads may write to it."""

    write: Callable[[SlabFit], object] = lambda fit: None
    finish: Callable[[], object] = lambda: None  # once every slab has been written
    close: Callable[[], object] = lambda: None  # finished or not


@dataclass(frozen=True)
class Output(ABC):
    """One file that the fit of a scan will write.

    Attributes
    ----------
    kind : str
        Its option's name without ``out_``.
    shell : int or None
        A position in the scan's designs, or None if the file is for all shells.
    per_shell : bool
        Whether each shell has a file of its own.
    bids_name : str
        What follows the source's entities in a BIDS derivative. It may hold the
        output's ``{kind}``, and the ``{model}``, which tells several shells apart.
    memory : int
        The bytes that it needs besides those for slabs.
    uses_responses : bool
        Whether it changes with the response functions.
    """

    inputs: ScanInputs
    kind: str
    path: Path
    shell: int | None = None

    per_shell: ClassVar[bool] = True
    bids_name: ClassVar[str] = "{model}_param-{kind}_dwimap"
    memory: ClassVar[int] = 0
    uses_responses: ClassVar[bool] = False

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list["Output"]:
        """List the files that an option asks for. Refuse, or warn, before any work."""
        if not cls.per_shell:
            return [cls(inputs, kind, cls._path(inputs, kind, name, None))]
        # BIDS names are not the user's to choose, so they always tell shells apart.
        chosen = inputs.options.shell_values if inputs.files.bids_name is None else []
        tagged = len(chosen or find_shells(inputs.table)) > 1
        files = []
        for shell, design in enumerate(inputs.designs):
            path = cls._path(inputs, kind, name, design.shell.b if tagged else None)
            files.append(cls(inputs, kind, path, shell))
        return files

    @classmethod
    def _path(cls, inputs: ScanInputs, kind: str, name: Path, b: int | None) -> Path:
        if inputs.files.bids_name is None:
            return inputs.files.out_dir / with_tag(name, "" if b is None else f"_b{b}")
        return bids_path(inputs, cls.bids_name, name, kind, b)

    @property
    def settings(self) -> Settings:
        """The choices that shape the fit."""
        return self.inputs.options.settings

    @property
    def design(self) -> Design:
        """The design of its shell."""
        assert self.shell is not None
        return self.inputs.designs[self.shell]

    @property
    def n_volumes(self) -> int:
        """How many values it holds for each voxel."""
        return 0 if self.shell is None else self.design.n_coefficients

    @property
    def sidecar(self) -> Path | None:
        """Where its JSON sidecar goes, if it has one."""
        return None

    def own(self, fit: SlabFit) -> Fitted:
        """Pick the fit of its own shell."""
        assert self.shell is not None, "it is for all shells: use fit.shells"
        return fit.shells[self.shell]

    @property
    def step(self) -> str | None:
        """The step without which it may not be written."""
        return None

    def is_made(self, state: State) -> bool:
        """Tell whether the steps have given what it is to hold."""
        return True

    def for_new_responses(self) -> "Output | None":
        """Return what renews the file once the responses change, if it must be."""
        return self if self.uses_responses else None

    @abstractmethod
    def open(self, run: Run) -> Writer:
        """Start writing, to ``run.staging[self.path]``."""


def refuse_output(inputs: ScanInputs, option: str, reason: str) -> list[Output]:
    """Refuse an output that the scan cannot give, unless a preset asked for it."""
    if option not in inputs.options.from_preset:
        raise AntipodalError(f"--{option}: {reason}")
    warn(f"The preset leaves out --{option}. {reason}")
    return []


def text_output(path: Path, text: str, run: Run) -> Writer:
    """Write a small text file at once."""
    run.staging[path].write_text(text, "ascii")
    return Writer()


def bids_path(
    inputs: ScanInputs, bids_name: str, like: Path, kind: str = "", b: int | None = None
) -> Path:
    """Place an output in a derivative, with the ending that `like` has."""
    assert inputs.files.bids_name
    model = "model-antipodal" if b is None else f"model-antipodalb{b}"
    own = bids_name.format(model=model, kind=kind)
    folder = inputs.files.out_dir
    if other := OTHER_FOLDERS.get(own.rpartition("_")[2]):
        folder = folder.parent / other
    return folder / (derivative_name(inputs.files.bids_name, own) + split_name(like)[1])


def finite_values(values: np.ndarray, path: Path) -> np.ndarray:
    """Return (volumes, voxels) as float32, with zeros in voxels that overflow it."""
    values = values.astype(np.float32, copy=False)
    # A product is the quickest way to look at every value.
    is_finite = np.isfinite(np.full(len(values), 1 / len(values), np.float32) @ values)
    if is_finite.all():
        return values
    warn_once(f"{path}: voxels whose values are too large to store are set to zero.")
    return np.where(is_finite, values, 0)


class ImageOutput(Output):
    """A float32 NIfTI image on the scan's grid, with a sidecar.

    Attributes
    ----------
    quantity, meaning : str
        The sidecar's ``Quantity`` and ``Model.Description``.
    title : str
        What the header says, in case the sidecar gets lost.
    method_url : str
        The sidecar's ``Model.URL``, if a paper describes the method.
    holds_harmonics : bool
        Whether the volumes are SH coefficients, and so have a basis and a frame.
    is_over_b0 : bool
        Whether it is relative to the b0 even without ``--normalize``.
    is_3d : bool
        Whether its one volume is written without a fourth axis.
    keeps_timing : bool
        Whether its volumes are the scan's, so that its header gives their TR.
    """

    quantity: Any
    meaning: Any
    title: Any
    method_url: ClassVar[str] = ""
    holds_harmonics: ClassVar[bool] = False
    is_over_b0: ClassVar[bool] = False
    is_3d: ClassVar[bool] = False
    keeps_timing: ClassVar[bool] = False

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return the image's values (volumes, voxels) in a slab.

        An image that needs more than the fit has its own `checked_values` instead.
        """
        raise NotImplementedError

    @property
    def n_volumes(self) -> int:
        """One if it `is_3d`, and else as many as its shell has coefficients."""
        return 1 if self.is_3d else super().n_volumes

    @property
    def sidecar(self) -> Path:
        """Where its JSON sidecar goes."""
        return with_extension(self.path, ".json")

    @property
    def description(self) -> str:
        """The whole text in its header."""
        axes = f", {self.settings.sh_basis}, {self.inputs.frame} frame"
        return f"{SIGNATURE} {self.title}{axes if self.holds_harmonics else ''}"

    @property
    def is_symmetric_matrix(self) -> bool:
        """Whether its volumes are the lower triangle of a 3 x 3 matrix, by rows."""
        return False

    def volumes_in(self, run: Run) -> int:
        """Return `n_volumes`, less any that the scan turned out to lack."""
        return self.n_volumes

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        """Return `values` as they are written."""
        with np.errstate(all="ignore"):
            return finite_values(self.values(fit), self.path)

    def source_of_values(self, run: Run) -> ValuesOfSlab:
        """Return what gives each slab's `checked_values`."""
        return partial(self.checked_values, run=run)

    def source_keys(self, run: Run) -> Json:
        """Return what its sidecar takes over from the scan's."""
        name = self.inputs.files.bids_name or ""
        keys: Json = {}
        if "_space-" in name:  # the source is the one image known to lie in that space
            source = self.inputs.path.absolute().as_uri()
            keys["SpatialReference"] = self.inputs.metadata.get(
                "SpatialReference", source
            )
        if "_res-" in name:
            sizes = voxel_sizes(self.inputs.image.affine, self.inputs.image.header)
            size = " x ".join(f"{size:.3g}" for size in sizes)
            keys["Resolution"] = self.inputs.metadata.get("Resolution", f"{size} mm")
        return keys

    def extra_keys(self, run: Run) -> Json:
        """Return what its sidecar has at the top, besides the usual."""
        return {}

    def parameters(self, run: Run) -> Json:
        """Return what its sidecar's ``Model.Parameters`` has besides the usual."""
        return {}

    def open(self, run: Run) -> Writer:
        """Start writing the image."""
        image = self.inputs.image
        path = run.staging[self.path]
        count = self.volumes_in(run)
        n_volumes = None if self.is_3d else count
        header = output_header(
            image,
            n_volumes,
            self.description,
            self.keeps_timing,
            self.is_symmetric_matrix,
        )
        file: GzipWriter | PlainWriter
        if self.path.suffix == ".gz":
            file = GzipWriter(path, header, image.n_voxels, run.spool)
        else:
            file = PlainWriter(path, header, image.n_voxels, count)

        values_of = self.source_of_values(run)

        def write(fit: SlabFit) -> None:
            values = values_of(fit)
            assert len(values) == count, f"{self.kind} has n_volumes = {count}"
            file.write(fit.slab.start, values)

        return Writer(write, file.finish)


class WholeImage(ImageOutput):
    """An image with a grid or a data type of its own, which is written all at once."""

    per_shell = False

    def image(self, run: Run) -> Nifti1Image:
        """Return it. One that needs the fit has its own `open` instead."""
        raise NotImplementedError

    def open(self, run: Run) -> Writer:
        """Write it."""
        self.save(self.image(run), run)
        return Writer()

    def save(self, image: Nifti1Image, run: Run) -> None:
        """Write an image to its staged file."""
        image.header["descrip"] = self.description
        content = image.to_bytes()
        if self.path.suffix == ".gz":
            content = igzip.compress(content, 1, mtime=0)
        run.staging[self.path].write_bytes(content)
