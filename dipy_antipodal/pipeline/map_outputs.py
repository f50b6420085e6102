"""Maps of the scan itself, which owe nothing to its fit: field, noise and tensor."""

from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.steps.correct_distortion import NO_SOURCE
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.tensor import (
    HIGHEST_B,
    LOWER_TRIANGLE,
    Tensors,
    is_too_high,
    tensor_table,
    weighted_tensors,
)
from dipy_antipodal.io.names import with_tag
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.pipeline.inputs import ScanInputs
from dipy_antipodal.pipeline.output_base import (
    ImageOutput,
    Output,
    Run,
    bids_path,
    finite_values,
    orientation_encoding,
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
    "rgb": "Colour FA: red is left to right, green back to front, and blue upwards",
}
_NO_TENSOR = "A tensor needs a b0, and six directions that are well spread."

# Six images are written from each slab, and its tensors go when it does.
_fitted: WeakKeyDictionary[Slab, tuple[np.ndarray, Tensors]] = WeakKeyDictionary()


def _part_of(image: np.ndarray, slab: Slab) -> np.ndarray:
    """Return a slab's voxels (1, voxels) of an image (x, y, z)."""
    return image[np.unravel_index(np.arange(slab.start, slab.stop), image.shape, "F")][
        None
    ]


class FieldMapOutput(ImageOutput):
    """The field that the distortion was corrected with."""

    quantity = "fieldmap"
    title = "field in Hz"
    meaning = "The field that distorted the scan, at the voxels of the corrected scan"
    per_shell = False
    is_3d = True
    bids_name = "desc-preproc_{kind}"

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List the file, unless the scan has nothing to find a field from."""
        if inputs.request.field_source is None:
            is_said = inputs.request.insists_on("distortion")
            if not (is_said or inputs.preprocessed_by):
                warn(NO_SOURCE)
            return []
        files = super().plan(inputs, kind, name)
        if inputs.files.bids_name:  # BIDS allows no field map without a magnitude
            path = cls._path(inputs, "magnitude", name, None)
            files.append(_Magnitude(inputs, f"{kind}_magnitude", path))
        return files

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        """Return the field, or zeros if a preset had to leave the correction out."""
        found = run.learnt.steps.distortion
        if found is None:
            return np.zeros((1, len(fit.slab)))
        return _part_of(found.field.hertz, fit.slab)

    def extra_keys(self, run: Run) -> Json:
        """Return what BIDS asks."""
        return {"Units": "Hz", "SkullStripped": False}


class _Magnitude(ImageOutput):
    quantity = title = "magnitude"
    meaning = "One volume of the corrected scan, which shows where the field map lies"
    per_shell = False
    is_3d = True

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        volume = run.learnt.steps.scan.brightest_volumes[:1]
        return finite_values(np.nan_to_num(fit.slab.read().data[volume]), self.path)

    def extra_keys(self, run: Run) -> Json:
        return {"SkullStripped": False}


class NoiseOutput(ImageOutput):
    """The noise of the scan as it was measured."""

    quantity = "noise"
    title = "standard deviation of the noise"
    meaning = "The standard deviation of the measured scan's noise, in its own units"
    per_shell = False
    is_3d = True

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List the file, if the scan has enough to measure the noise in."""
        if reason := inputs.why_not("measures"):
            return cls._cannot(inputs, kind, reason)
        return super().plan(inputs, kind, name)

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        """Return the map."""
        noise = run.learnt.whole.noise
        assert noise is not None
        return finite_values(_part_of(noise, fit.slab), self.path)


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
            return cls._cannot(inputs, kind, _NO_TENSOR)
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
        return f"{self.measure} of the tensor"

    @property
    def is_3d(self) -> bool:  # type: ignore[override]
        """Whether it has one value in each voxel."""
        return self.n_volumes == 1

    @property
    def n_volumes(self) -> int:
        """How many values it has in each voxel."""
        return {"tensor": 6, "rgb": 3}.get(self.measure, 1)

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
        if fit.slab not in _fitted:
            _fitted[fit.slab] = _fit_slab(fit.slab, run)
        inside, tensors = _fitted[fit.slab]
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
        if self.measure == "ad":
            return tensors.eigenvalues[:, 2]
        if self.measure == "rd":
            return tensors.eigenvalues[:, :2].mean(axis=1)
        return tensors.fa if self.measure == "fa" else tensors.md

    def extra_keys(self, run: Run) -> Json:
        """Return the units, and for directions their axes and their order."""
        keys: Json = {} if self.measure in ("fa", "rgb") else {"Units": "mm^2/s"}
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
    state = run.learnt.whole
    table = state.scan.table
    if state.values is not None and "values" in state.request.corrections:
        # A prediction is smoother than a measurement, and would lower FA.
        table = table.only(np.setdiff1d(table.volumes, state.values.lost_volumes))
    used = tensor_table(table)
    if used is None:
        raise AntipodalError(f"Too many volumes are lost. {_NO_TENSOR}")
    return used


def _fit_slab(slab: Slab, run: Run) -> tuple[np.ndarray, Tensors]:
    """Return the places of a slab's voxels that have a tensor, and their tensors."""
    table = _table(run)
    block = run.learnt.whole.scan.voxels.read(slab.start, slab.stop)
    data = block.data[table.volumes]
    is_fitted = nonzero(data) & np.isfinite(data).all(axis=0)
    inside = np.flatnonzero(is_fitted if block.mask is None else is_fitted & block.mask)
    parts = np.array_split(inside, len(inside) // BLOCK + 1)
    found = [weighted_tensors(data[:, part], table) for part in parts]
    return inside, Tensors(*map(np.concatenate, zip(*found, strict=True)))
