"""Write the files that the steps declare: maps of one volume, and text."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import Nifti1Image

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.corrections.state import State
from dipy_antipodal.corrections.step import StepFile
from dipy_antipodal.declarations import NIFTI_SUFFIXES, Json, is_set
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.io.names import with_extension, with_tag
from dipy_antipodal.outputs.base import (
    ImageOutput,
    Output,
    Run,
    ValuesOfSlab,
    WholeImage,
    Writer,
    bids_path,
    finite_values,
    refuse_output,
    text_output,
)


@dataclass(frozen=True, kw_only=True)
class _StepOutput(Output):
    declared: StepFile
    made_by: str

    @property
    def step(self) -> str:
        return self.made_by

    def is_made(self, state: State) -> bool:
        return self.declared.content(state) is not None


class _StepText(_StepOutput):
    def open(self, run: Run) -> Writer:
        return text_output(self.path, str(self.declared.content(run.learnt.state)), run)


class _StepImage(_StepOutput, WholeImage):
    is_3d = True

    @property
    def quantity(self) -> str:
        return self.declared.quantity

    @property
    def title(self) -> str:
        return self.declared.title

    @property
    def meaning(self) -> str:
        return self.declared.meaning

    def extra_keys(self, run: Run) -> Json:
        return self.declared.keys

    def open(self, run: Run) -> Writer:
        content = self.declared.content(run.learnt.state)
        if not isinstance(content, Nifti1Image):
            return ImageOutput.open(self, run)
        self.save(content, run)
        return Writer()

    def source_of_values(self, run: Run) -> ValuesOfSlab:
        image = np.asarray(self.declared.content(run.learnt.state)).ravel("F")
        values = finite_values(image[None], self.path)
        return lambda fit: values[:, fit.slab.start : fit.slab.stop]


def plan_step_files(inputs: ScanInputs) -> list[Output]:
    """List the steps' files that a scan's options ask for."""
    files: list[Output] = []
    for step in inputs.steps:
        reason = step.why_not(inputs.image.grid, find_shells(inputs.table))
        for declared in step.files(inputs.request):
            if not is_set(inputs.options, declared.option):
                continue
            if reason is None:
                files += _planned(declared, step.name, inputs)
            elif step.name not in inputs.request.corrections:  # which warn themselves
                files += refuse_output(inputs, declared.option, reason)
    return files


def _planned(declared: StepFile, step: str, inputs: ScanInputs) -> list[Output]:
    name = Path(getattr(inputs.options, declared.option))
    kind = declared.option.removeprefix("out_")
    if declared.tag:
        kind += f"_{declared.tag}"
        name = with_tag(name, f"_{declared.tag}")
    if not declared.quantity and name.name.endswith(NIFTI_SUFFIXES):
        name = with_extension(name, ".txt")
    if inputs.files.bids_name:
        path = bids_path(inputs, declared.bids_name, name)
    elif declared.is_only_for_bids:
        return []
    else:
        path = inputs.files.out_dir / name
    form = _StepImage if declared.quantity else _StepText
    return [form(inputs, kind, path, declared=declared, made_by=step)]
