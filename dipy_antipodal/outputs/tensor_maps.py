"""The tensor of the corrected scan, and its measures. They owe nothing to the fit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.lost_data.values import ValueCheck
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.tensor import (
    HIGHEST_B,
    LOWER_TRIANGLE,
    Tensors,
    is_too_high,
    tensor_table,
    weighted_tensors,
)
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.io.names import with_tag
from dipy_antipodal.messages import AntipodalError, inform
from dipy_antipodal.outputs.base import (
    ImageOutput,
    Output,
    Run,
    bids_path,
    finite_values,
    orientation_encoding,
    refuse_output,
)
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.scan.voxels import BLOCK, Slab, nonzero

_MRTRIX_ORDER = ("xx", "yy", "zz", "xy", "xz", "yz")
_MEASURES = {
    "tensor": "The diffusion tensor",
    "fa": "Fractional anisotropy",
    "md": "Mean diffusivity",
    "ad": "Axial diffusivity, the largest eigenvalue",
    "rd": "Radial diffusivity, the mean of the two smaller eigenvalues",
    "v1": "The eigenvector of the largest eigenvalue, as a unit vector",
    "rgb": "Colour FA: red is left to right, green back to front, and blue upwards",
}
_NO_TENSOR = "A tensor needs a b0, and six directions that are well spread."


@dataclass(frozen=True)
class TensorOutput(ImageOutput):
    """The tensor of the corrected scan, or one `measure` of it."""

    measure: str = "tensor"

    per_shell = False

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List the tensor's file, and those of its measures."""
        table = tensor_table(inputs.table)
        if table is None:
            return refuse_output(inputs, f"out_{kind}", _NO_TENSOR)
        if is_too_high(table):
            inform(
                f"The shells up to b = {HIGHEST_B} cannot give a tensor, so it takes b "
                f"= {table.bvals.max():.0f}. Its diffusivities are lower than at b = "
                "1000, so compare them only with those of the same protocol."
            )
        files: list[Output] = []
        for measure in _MEASURES:
            tag = "" if measure == "tensor" else f"_{measure}"
            path = inputs.files.out_dir / with_tag(name, tag)
            if inputs.files.bids_name:
                path = bids_path(inputs, f"model-tensor_param-{measure}_dwimap", name)
            files.append(cls(inputs, kind + tag, path, measure=measure))
        return files

    @property
    def quantity(self) -> str:
        """The measure's short name."""
        return self.measure

    @property
    def meaning(self) -> str:
        """What it is, in words."""
        return _MEASURES[self.measure]

    @property
    def title(self) -> str:
        """What the header says."""
        if self.measure == "tensor":
            return f"tensor {' '.join(self._elements)}, {self.inputs.frame} frame"
        if self.measure == "v1":
            return f"v1 of the tensor, {self.inputs.frame} frame"
        return f"{self.measure} of the tensor"

    @property
    def is_3d(self) -> bool:  # type: ignore[override]
        """Whether it has one value in each voxel."""
        return self.n_volumes == 1

    @property
    def n_volumes(self) -> int:
        """How many values it has in each voxel."""
        return {"tensor": 6, "v1": 3, "rgb": 3}.get(self.measure, 1)

    @property
    def _elements(self) -> tuple[str, ...]:
        is_for_mrtrix = (self.settings.sh_basis, self.inputs.frame) == (
            "tournier07",
            "world",
        )
        return _MRTRIX_ORDER if is_for_mrtrix else LOWER_TRIANGLE

    @property
    def is_symmetric_matrix(self) -> bool:
        """Whether its header gives the order of the elements. MRtrix3 takes none."""
        return self.measure == "tensor" and self._elements == LOWER_TRIANGLE

    @property
    def _colour_frame(self) -> str:
        return "world" if self.inputs.image.is_oriented else self.inputs.frame

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        """Return the measure, which is zero outside the mask."""
        inside, tensors = fit.slab.once(fit_slab, run)
        values = np.zeros((self.n_volumes, len(fit.slab)), np.float32)
        values[:, inside] = self._of(tensors)
        return finite_values(values, self.path)

    def _of(self, tensors: Tensors) -> np.ndarray:
        if self.measure == "tensor":
            places = [["xyz".index(axis) for axis in name] for name in self._elements]
            return np.array([tensors.matrices[:, i, j] for i, j in places])
        if self.measure == "rgb":
            turn = np.eye(3)
            if self.inputs.image.is_oriented:
                turn = self.inputs.turn_to("world")
            return np.abs(turn @ tensors.directions.T) * tensors.fa
        if self.measure == "v1":
            return tensors.directions.T
        return np.asarray(getattr(tensors, self.measure))

    def extra_keys(self, run: Run) -> Json:
        """Return the units, and for directions their axes and their order."""
        keys: Json = {} if self.measure in ("fa", "v1", "rgb") else {"Units": "mm^2/s"}
        if self.measure == "v1":
            encoding = orientation_encoding("unit3vector", self.inputs.frame)
            keys |= {"Frame": self.inputs.frame, "OrientationEncoding": encoding}
        if self.measure == "tensor":
            # BEP016's OrientationEncoding would imply yet another order.
            keys |= {"Frame": self.inputs.frame, "Elements": list(self._elements)}
        if self.measure == "rgb":
            frame = self._colour_frame
            keys |= {
                "Frame": frame,
                "OrientationEncoding": orientation_encoding("dec", frame),
            }
        return keys

    def parameters(self, run: Run) -> Json:
        """Return how the tensor was fitted, and to what."""
        table = _table(run)
        shells = [shell.b for shell in find_shells(table)]
        return {
            "FitMethod": "wls",
            "Shells": shells,
            "Orders": [2] * len(shells),
            "Volumes": table.volumes.tolist(),
        }


def _table(run: Run) -> Table:
    state = run.learnt.state
    table = state.scan.table
    values = state.get(ValueCheck)
    if values and "values" in state.request.corrections:
        # A prediction is smoother than a measurement, and would lower FA.
        table = table.only(np.setdiff1d(table.volumes, values.lost_volumes))
    used = tensor_table(table)
    if used is None:
        raise AntipodalError(f"Too many volumes are lost. {_NO_TENSOR}")
    return used


def fit_slab(slab: Slab, run: Run) -> tuple[np.ndarray, Tensors]:
    """Return the places of a slab's voxels that have a tensor, and their tensors."""
    table = _table(run)
    block = slab.read()
    data = block.data[table.volumes]
    is_fitted = nonzero(data) & np.isfinite(data).all(axis=0)
    inside = np.flatnonzero(is_fitted if block.mask is None else is_fitted & block.mask)
    parts = np.array_split(inside, len(inside) // BLOCK + 1)
    found = [weighted_tensors(data[:, part], table) for part in parts]
    return inside, Tensors(*map(np.concatenate, zip(*found, strict=True)))
