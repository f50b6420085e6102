"""Check one scan's headers and tables, and decide its fit, before any work."""

from dataclasses import dataclass, field
from pathlib import Path

from dipy_antipodal.acquisition.frames import from_bvec_frame, is_flipped
from dipy_antipodal.acquisition.orders import why_unsupported
from dipy_antipodal.acquisition.shells import (
    Shell,
    find_shells,
    refuse_disguised_b0,
    select_shell,
)
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.gradients import read_table
from dipy_antipodal.io.image import SIGNATURE, Image, read_map, read_scan
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.sidecar import Json, describe_input
from dipy_antipodal.messages import AntipodalError, Message, inform, warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.sphere.harmonics import DEFAULT_BASIS
from dipy_antipodal.workflows.cohort import Subject
from dipy_antipodal.workflows.options import FitOptions


@dataclass(frozen=True)
class ShellPlan:
    """One shell's design and its files."""

    design: Design
    files: dict[str, Path]  # by kind: sh, odf, gfa, pam

    @property
    def sidecars(self) -> dict[str, Path]:
        """The sidecar of each SH image, by kind. The signal's comes last."""
        kinds = [kind for kind in ("odf", "sh") if kind in self.files]
        return {kind: with_extension(self.files[kind], ".json") for kind in kinds}


@dataclass
class Plan:
    """All that fitting one scan needs. It can be sent to another process."""

    options: FitOptions
    scan: Image
    mask: Image | None
    noise_map: Image | None
    shells: list[ShellPlan]
    report: Path | None
    inputs: Json  # by role, as the sidecar records them
    messages: list[Message] = field(default_factory=list)

    def label(self, kind: str) -> str:
        """Describe an image in its header, for whoever meets it without a sidecar."""
        settings = self.options.settings
        if kind == "gfa":
            return f"{SIGNATURE} GFA of the {settings.odf_type} ODF"
        holds = "signal" if kind == "sh" else f"{settings.odf_type} ODF"
        return f"{SIGNATURE} {holds}, {settings.sh_basis}, {self.options.frame} frame"

    def results(self, shell: ShellPlan) -> list[Path]:
        """List the files that a shell's sidecar vouches for."""
        return [*shell.files.values(), *filter(None, [self.report])]

    def outputs(self) -> dict[str, list[Path]]:
        """List every file to be written, by its kind."""
        found = {"report": [self.report]} if self.report else {}
        for shell in self.shells:
            labels = {f"{kind}_sidecar": path for kind, path in shell.sidecars.items()}
            for kind, path in (shell.files | labels).items():
                found.setdefault(kind, []).append(path)
        return found

    def paths(self) -> list[Path]:
        """List every file to be written."""
        return [path for paths in self.outputs().values() for path in paths]


def make_plan(subject: Subject, options: FitOptions) -> Plan:
    """Plan a subject's fit, or say what is wrong with its files."""
    files = subject.inputs
    scan = read_scan(files["dwi"])
    table = _table_in_frame(files, scan, options)
    mask, noise_map = (
        read_map(files[role], scan) if role in files else None
        for role in ("mask", "sigma")
    )
    shells, several = _choose_shells(table, options)
    kinds = [kind for kind in subject.out_names if kind != "report"]
    plans = []
    for shell in shells:
        design = Design(table, shell, options.sh_order_max)
        options.settings.check(design)
        design.announce()
        label = shell.b if several else None
        plans.append(ShellPlan(design, {k: subject.output(k, label) for k in kinds}))
    _note_axes(scan, options)
    inputs = {
        role: describe_input(path, is_image=role in ("dwi", "mask", "sigma"))
        for role, path in files.items()
    }
    report = subject.output("report") if "report" in subject.out_names else None
    return Plan(options, scan, mask, noise_map, plans, report, inputs)


def _table_in_frame(files: dict[str, Path], scan: Image, options: FitOptions) -> Table:
    bval, bvec, grad = (files.get(role) for role in ("bval", "bvec", "grad"))
    table = read_table(bval, bvec, grad, options.b0_threshold, options.exclude)
    if table.n_volumes != scan.n_volumes:
        raise AntipodalError(
            f"{scan.path} has {scan.n_volumes} volumes, but {grad or bval} has "
            f"{table.n_volumes}."
        )
    if not scan.is_oriented and (grad or options.frame == "world"):
        raise AntipodalError(
            f"{scan.path} has neither a qform nor an sform, so its world axes are "
            "unknown. Repair the header, or use FSL bvecs with --sh_frame bvec."
        )
    if scan.has_two_handednesses and (grad or options.frame != "bvec"):
        warn(
            f"The qform and sform of {scan.path} disagree about left and right. The "
            "sform is used; check that the result is not mirrored."
        )
    if grad:
        table = table.turned(from_bvec_frame("world", scan.affine).T)
    return table.turned(from_bvec_frame(options.frame, scan.affine))


def _choose_shells(table: Table, options: FitOptions) -> tuple[list[Shell], bool]:
    """Return the shells to fit, and whether their outputs need telling apart."""
    if options.shell is not None:
        # BIDS names are not the user's to choose, so they always tell shells apart.
        several = options.bids and len(find_shells(table)) > 1
        return [select_shell(table, options.shell)], several
    shells = find_shells(table)
    refuse_disguised_b0(shells, table)
    if len(shells) == 1:
        return shells, False
    if isinstance(options.settings.smooth, SignalPrior):
        raise AntipodalError("A stored prior suits one shell: choose it with --shell.")
    order = 2 if options.sh_order_max is None else options.sh_order_max
    reasons = [why_unsupported(shell, order) for shell in shells]
    if all(reasons):
        raise AntipodalError(f"No shell can be fitted. {reasons[-1]}")
    for reason in filter(None, reasons):
        warn(f"{reason} It is left out.")
    return [s for s, reason in zip(shells, reasons, strict=True) if not reason], True


def _note_axes(scan: Image, options: FitOptions) -> None:
    flipped = options.frame == "bvec" and is_flipped(scan.affine)
    if flipped:
        inform(
            "det(affine) > 0, so FSL bvecs have x flipped against the image's axes. "
            "The output keeps the bvec axes; --sh_frame voxel gives the image's."
        )
    if "pam" in options.out_names and (
        flipped
        or options.frame == "world"
        or options.settings.sh_basis != DEFAULT_BASIS
    ):
        warn(
            f"dipy_track reads a PAM file as {DEFAULT_BASIS} in the image's axes. This "
            f"one is {options.settings.sh_basis} in the {options.frame} frame; to "
            "track on FSL bvecs, use the default basis and --sh_frame voxel."
        )
