"""Write the corrected or the fitted signal as a scan, with a table that agrees."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np

from dipy_antipodal.acquisition.orders import DEFAULT_MAX_ORDER
from dipy_antipodal.acquisition.shells import tight_clusters
from dipy_antipodal.acquisition.table import Table, change_of_frame, from_bvec_frame
from dipy_antipodal.corrections.sequence import STEPS
from dipy_antipodal.corrections.state import CORRECTED
from dipy_antipodal.declarations import Json
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.io.conventions import is_named_as_by_qsiprep
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.scanner import FORMATS
from dipy_antipodal.io.sidecar import is_strict_json
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.outputs.base import ImageOutput, Output, Run, Writer, text_output
from dipy_antipodal.reconst.driver import SignalPredictor
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.sphere.harmonics import WORKING_BASIS, n_coefficients
from dipy_antipodal.sphere.placement import MAX_FREE_ORDER, free_directions
from dipy_antipodal.sphere.rings import AntipodalScheme

_DENSE_DIRECTIONS = 60
_B0_SPREAD = 10  # in b. More changes the signal of CSF by over 3%.

# Keys of the source's metadata, by what makes them untrue.
_OF_THE_FILE = ("dw_scheme", "command_history", "Sources", "RawSources", "Description")
_OF_A_FIT = (
    "Steps",
    "Quality",
    "Motion",
    "LostData",
    "Convention",
    "PreprocessedBy",
    "Distortion",
    "Measures",
    "Outdated",
    "Outputs",
    "Warnings",
    "FieldSources",
)


class _ScanOutput(ImageOutput):
    """An image that any diffusion tool can read, with its gradient table beside it."""

    per_shell = False
    has_mrtrix_table: ClassVar[bool] = False  # even if the input had none

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List the image and its table's files."""
        path = cls._path(inputs, kind, name, None)
        image = cls(inputs, kind, path)
        files: list[Output] = [image]
        is_ambiguous = is_named_as_by_qsiprep(with_extension(path, ".bvec"))
        has_b = inputs.options.grad or cls.has_mrtrix_table or is_ambiguous
        for ending in ("bval", "bvec", "b") if has_b else ("bval", "bvec"):
            beside = with_extension(path, f".{ending}")
            files.append(_TableFile(inputs, f"{kind}_{ending}", beside, image=image))
        return files

    @abstractmethod
    def table(self, run: Run) -> Table:
        """Return its volumes, in the frame of the coefficients."""

    def extra_keys(self, run: Run) -> Json:
        """Return what BIDS asks of a derived scan."""
        return {"SkullStripped": self.inputs.metadata.get("SkullStripped") is True}


@dataclass(frozen=True, kw_only=True)
class _TableFile(Output):
    """One of the text files that go beside a scan."""

    image: _ScanOutput

    def open(self, run: Run) -> Writer:
        ending = self.path.suffix
        table = replace(self.image, inputs=self.inputs).table(run)
        form = FORMATS["mrtrix" if ending == ".b" else "fsl"]
        text = form(table.turned(self._turn())).files[ending]
        return text_output(self.path, text, run)

    def _turn(self) -> np.ndarray:
        """Return what takes the coefficients' axes to those that its readers expect."""
        if self.path.suffix == ".b":
            return self.inputs.turn_to("world")
        if is_named_as_by_qsiprep(self.path):
            return self.inputs.turn_to("voxel")
        return change_of_frame(self.inputs.frame, "bvec", self.inputs.image.affine)


class CorrectedOutput(_ScanOutput):
    """The whole scan after its corrections, without any volumes that were excluded."""

    quantity = "corrected"
    meaning = "The measured signal after its corrections, on the table beside it"
    title = "corrected scan"
    bids_name = "desc-preproc_dwi"
    has_mrtrix_table = True
    keeps_timing = True

    @property
    def n_volumes(self) -> int:
        """How many volumes are in use."""
        return len(self.inputs.table.volumes)

    def table(self, run: Run) -> Table:
        """Return the scan's table, with its directions as the head felt them."""
        return run.learnt.state.scan.table

    def source_keys(self, run: Run) -> Json:
        """Keep what still holds of how the scan was acquired, for the next tool."""
        keys = self.inputs.metadata
        state = run.learnt.state
        outdated = set(_OF_THE_FILE)
        if "FormatVersion" in keys:  # it is a sidecar of ours
            outdated |= set(_OF_A_FIT)
        for step in STEPS:
            record = state.records.get(step.name)
            if record and record.status == CORRECTED:
                outdated |= set(step.outdates)
        if (
            len(state.scan.table.volumes) < state.scan.n_volumes
            or self.inputs.image.runs
        ):
            outdated |= {"pe_scheme", "MultipartID"}
        kept = {
            key: value
            for key, value in keys.items()
            if key not in outdated and is_strict_json(value)
        }
        return kept | super().source_keys(run)

    def volumes_in(self, run: Run) -> int:
        """Return how many volumes were neither excluded nor dropped."""
        return len(self.table(run).volumes)

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return the signal in a slab, with zeros for values that are not finite."""
        return np.nan_to_num(fit.slab.read().data, posinf=0, neginf=0)

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        """Return the table's volumes, even of shells that are not fitted."""
        return super().checked_values(fit, run)[self.table(run).volumes]


class FittedScan(_ScanOutput):
    """The fitted signal in the data's units, b0s included."""

    quantity = "dwi"
    meaning = "The fitted signal, on the gradient table beside it"
    title = "fitted scan"
    bids_name = "desc-fitted_dwi"

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List the image and its table's files, and check --dwi_table."""
        _check_dwi_table(inputs)
        return super().plan(inputs, kind, name)

    def table(self, run: Run) -> Table:
        """Return the volumes that are predicted."""
        return _written_table(self.inputs)

    @property
    def n_volumes(self) -> int:
        """How many volumes its table has."""
        return len(_written_table(self.inputs).bvals)

    @cached_property
    def _predict(self) -> SignalPredictor:
        table = _written_table(self.inputs)
        return SignalPredictor(self.inputs.designs, table, self.settings.sh_basis)

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return the signal in a slab."""
        coeffs = [shell.coeffs.T for shell in fit.shells]
        first = fit.shells[0]
        return self._predict(coeffs, first.b0, first.fitted_b0, first.is_normalized).T

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        """Return the signal, which is not negative in a voxel whose input is not."""
        values = super().checked_values(fit, run)
        if values.min(initial=0) < 0:
            stored = run.learnt.measured.voxels
            measured = stored.read(fit.slab.start, fit.slab.stop).data
            np.maximum(values, 0, out=values, where=~(measured < 0).any(axis=0))
        return values

    def extra_keys(self, run: Run) -> Json:
        """Return what BIDS asks of a derived scan."""
        is_masked = self.inputs.options.mask is not None
        return {"SkullStripped": is_masked or super().extra_keys(run)["SkullStripped"]}


def _check_dwi_table(inputs: ScanInputs) -> None:
    """Refuse a --dwi_table with volumes that the fit cannot predict."""
    designs = inputs.designs
    options = inputs.options
    b0_values = inputs.table.bvals[inputs.table.is_b0]
    if len(b0_values) and np.ptp(b0_values) > _B0_SPREAD:
        warn(
            f"The b0s have b-values from {b0_values.min():g} to {b0_values.max():g}, "
            "so they differ. --out_dwi holds their mean, at b = "
            f"{b0_values.mean():.3g}. To keep them apart, lower --b0_threshold."
        )
    table = options.other_table or inputs.table
    unknown = SignalPredictor(designs, table, WORKING_BASIS).unknown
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


def _written_table(inputs: ScanInputs) -> Table:
    """Return the fitted scan's volumes, in the frame of the coefficients.

    All b0s get one image, and so do a shell's b-values in one direction. The table says
    so, wherever that matters.
    """
    table = _asked_table(inputs)
    measured = inputs.table
    bvals, bvecs = table.bvals.copy(), table.bvecs.copy()
    b0_values = measured.bvals[measured.is_b0]
    if len(set(b0_values) | set(bvals[table.is_b0])) > 1:
        bvals[table.is_b0] = round(b0_values.mean(), 1)
        bvecs[table.is_b0] = 0
    shells = [design.shell for design in inputs.designs]
    nearest = np.argmin([np.abs(table.bvals - shell.b) for shell in shells], axis=0)
    for i, shell in enumerate(shells):
        own = (nearest == i) & ~table.is_b0
        # Jitter stays: it follows the direction, and so does the fit.
        if not tight_clusters(shell.bvals):
            lowest = 0.99 * shell.bvals.min()
            highest = 1.01 * shell.bvals.max()
            own &= (bvals <= lowest) | (bvals >= highest)
        bvals[own] = round(shell.bvals.mean())
    return replace(table, bvals=bvals, bvecs=bvecs)


def _asked_table(inputs: ScanInputs) -> Table:
    if inputs.options.dwi_table:
        table = inputs.options.other_table or _dense_table(inputs)
        return table.turned(from_bvec_frame(inputs.frame, inputs.image.affine))
    volumes = [inputs.table.b0_volumes, *(d.shell.volumes for d in inputs.designs)]
    return inputs.table.only(np.concatenate(volumes))


def _dense_table(inputs: ScanInputs) -> Table:
    """Return any b0, and on each shell enough directions for its order and for 8."""
    bvals = [0.0] if inputs.table.is_b0.any() else []
    vectors = [np.zeros((len(bvals), 3))]
    for design in inputs.designs:
        order = max(design.order, DEFAULT_MAX_ORDER)
        if order > MAX_FREE_ORDER:
            vectors.append(AntipodalScheme(order, placement="equiangular").directions)
        else:
            count = max(n_coefficients(order), _DENSE_DIRECTIONS)
            vectors.append(free_directions(order, count))
        bvals += [round(design.shell.bvals.mean())] * len(vectors[-1])
    threshold = inputs.table.b0_threshold
    return Table.from_values(
        np.array(bvals), np.vstack(vectors), b0_threshold=threshold
    )
