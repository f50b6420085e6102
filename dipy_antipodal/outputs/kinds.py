"""The list of what a fit can write. To add to it, see docs/development.md."""

from pathlib import Path
from pkgutil import resolve_name

from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.outputs.base import Output
from dipy_antipodal.outputs.step_files import plan_step_files

KINDS = {
    "sh": "signal_maps:SignalOutput",
    "odf": "signal_maps:OdfOutput",
    "fod": "fibres:FodOutput",
    "peaks": "fibres:PeaksOutput",
    "gfa": "signal_maps:GfaOutput",
    "pam": "pam_files:PamOutput",
    "rish": "signal_maps:RishOutput",
    "mask": "signal_maps:MaskOutput",
    "dwi": "written_scans:FittedScan",
    "corrected": "written_scans:CorrectedOutput",
    "tensor": "tensor_maps:TensorOutput",
    "regions": "region_files:RegionsOutput",
    "report": "scan_report.report_file:ReportOutput",
}
"""The `Output` that writes each ``--out_KIND``. The signal comes first.

Each is imported only if it is asked for. The steps declare their own files.
"""


def plan_outputs(inputs: ScanInputs) -> list[Output]:
    """List the files that a scan's options ask for."""
    files: list[Output] = []
    for kind, home in KINDS.items():
        if (name := getattr(inputs.options, f"out_{kind}")) is not None:
            output = resolve_name(f"dipy_antipodal.outputs.{home}")
            files += output.plan(inputs, kind, Path(name))
    return files + plan_step_files(inputs)
