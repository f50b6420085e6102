"""What the fit of a scan will write."""

from dataclasses import dataclass, field
from pathlib import Path

from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.scan_inputs import ScanFiles, ScanInputs, open_scan
from dipy_antipodal.io.staging import Stamp
from dipy_antipodal.messages import Message
from dipy_antipodal.outputs.base import ImageOutput, Output
from dipy_antipodal.outputs.kinds import plan_outputs


@dataclass
class Plan:
    """All that fitting one scan needs. It can be sent to another process."""

    inputs: ScanInputs
    files: list[Output]
    messages: list[Message] = field(default_factory=list)  # from planning
    # What was found in the output folder:
    replaceable: dict[Path, Stamp] = field(default_factory=dict)  # without --force
    outdated: list[Path] = field(default_factory=list)  # an earlier run's, which stay
    # The plan of the whole result, if this one only deconvolves the scan again.
    earlier: "Plan | None" = None

    @property
    def options(self) -> FitOptions:
        """The command's options."""
        return self.inputs.options

    @property
    def images(self) -> list[ImageOutput]:
        """The files that have a sidecar."""
        return [file for file in self.files if isinstance(file, ImageOutput)]

    @property
    def records(self) -> list[Path]:
        """The sidecars of each shell's signal, which tell of the whole result."""
        return [f.sidecar for f in (self.earlier or self).images if f.kind == "sh"]

    def files_of(self, shell: int) -> list[Output]:
        """List the files that a shell's sidecars vouch for, the signal's first."""
        return [file for file in self.files if file.shell in (shell, None)]

    def outputs(self) -> dict[str, list[Path]]:
        """List every file to be written, by its kind.

        Sidecars come last, and the signal's last of all: it marks a finished result.
        """
        found: dict[str, list[Path]] = {}
        for file in self.files:
            found.setdefault(file.kind, []).append(file.path)
        for kind in reversed(list(found)):
            sidecars = [f.sidecar for f in self.files if f.kind == kind and f.sidecar]
            if sidecars:
                found[f"{kind}_sidecar"] = sidecars
        if self.earlier:
            found["sh_sidecar"] = self.records
        return found

    def paths(self) -> list[Path]:
        """List every file to be written, in the order of `outputs`."""
        return [path for paths in self.outputs().values() for path in paths]


def make_plan(files: ScanFiles, options: FitOptions) -> Plan:
    """Plan a scan's fit, or say what is wrong with its files."""
    inputs = open_scan(files, options)
    return Plan(inputs, plan_outputs(inputs))
