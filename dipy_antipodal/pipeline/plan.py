"""Check one scan's headers and tables, and decide its fit, before any work."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dipy_antipodal.acquisition.frames import is_flipped
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.image import Image, read_map
from dipy_antipodal.io.sidecar import Json, describe_input
from dipy_antipodal.io.staging import Stamp
from dipy_antipodal.messages import Message, inform
from dipy_antipodal.pipeline.designs import make_designs
from dipy_antipodal.pipeline.files import ScanFiles
from dipy_antipodal.pipeline.inputs import table_in_frame
from dipy_antipodal.pipeline.options import ScanOptions
from dipy_antipodal.pipeline.outputs import Output
from dipy_antipodal.pipeline.products import OutputFile
from dipy_antipodal.pipeline.runs import read_runs, warn_of_different_scales
from dipy_antipodal.pipeline.shell_choice import fits_several_shells, shells_left_out
from dipy_antipodal.reconst.design import Design


@dataclass
class Plan:
    """All that fitting one scan needs. It can be sent to another process."""

    options: ScanOptions
    scan: Image
    mask: Image | None
    noise_map: Image | None
    designs: list[Design]  # one for each shell
    files: list[OutputFile]
    inputs: Json  # by role, as the sidecar records them
    left_out: list[tuple[Shell, str]] = field(default_factory=list)  # with the reason
    messages: list[Message] = field(default_factory=list)
    # What was found in the output folder:
    replaceable: dict[Path, Stamp] = field(default_factory=dict)  # without --force
    outdated: list[Path] = field(default_factory=list)  # an earlier run's, which stay

    def files_of(self, shell: int) -> list[OutputFile]:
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
            if sidecars := [
                f.sidecar for f in self.files if f.kind == kind and f.sidecar
            ]:
                found[f"{kind}_sidecar"] = sidecars
        return found

    def paths(self) -> list[Path]:
        """List every file to be written, in the order of `outputs`."""
        return [path for paths in self.outputs().values() for path in paths]


def make_plan(files: ScanFiles, options: ScanOptions) -> Plan:
    """Plan a scan's fit, or say what is wrong with its files."""
    inputs = files.inputs
    scan = read_runs(inputs)
    table = table_in_frame(inputs, scan, options, options.frame)
    mask, noise_map = (
        read_map(inputs[role], scan) if role in inputs else None
        for role in ("mask", "sigma")
    )
    designs = make_designs(table, options)
    warn_of_different_scales(scan, table)
    _note_axes(scan, options)
    for output in options.outputs:
        output.product.check(options, scan)
    names = _shell_names(table, designs, files, options)
    described = {
        role: describe_input(path, is_image=role.startswith(("dwi", "mask", "sigma")))
        for role, path in inputs.items()
    }
    outputs = _output_files(files, options.outputs, names)
    left_out = shells_left_out(table, options)
    return Plan(options, scan, mask, noise_map, designs, outputs, described, left_out)


def _shell_names(
    table: Table, designs: list[Design], files: ScanFiles, options: ScanOptions
) -> Sequence[int | None]:
    """Return the b-value in the names of each shell's files, or None for no b-value."""
    # BIDS names are not the user's to choose, so they always tell shells apart.
    in_bids = files.bids_name is not None and len(find_shells(table)) > 1
    tagged = in_bids or fits_several_shells(table, options)
    return [design.shell.b if tagged else None for design in designs]


def _output_files(
    files: ScanFiles, outputs: list[Output], shell_names: Sequence[int | None]
) -> list[OutputFile]:
    found = []
    for output in outputs:
        shells = enumerate(shell_names) if output.product.per_shell else [(None, None)]
        found += [
            OutputFile(output.kind, output.product, files.output_path(output, b), shell)
            for shell, b in shells
        ]
    return found


def _note_axes(scan: Image, options: ScanOptions) -> None:
    if options.frame == "bvec" and is_flipped(scan.affine):
        inform(
            "det(affine) > 0, so FSL bvecs have x flipped against the image's axes. "
            "The output keeps the bvec axes; --sh_frame voxel gives the image's."
        )
