"""The report, as an output of the fit."""

from dipy_antipodal.corrections.sequence import faults_in
from dipy_antipodal.outputs.base import Output, Run, Writer


class ReportOutput(Output):
    """Takes in every slab, and renders the page at the end."""

    per_shell = False
    bids_name = "{model}_report"
    memory = 130_000_000

    def open(self, run: Run) -> Writer:
        """Start the page."""
        from dipy_antipodal.outputs.scan_report.page import Report

        inputs = self.inputs
        learnt = run.learnt
        paths = {role: record["Path"] for role, record in inputs.records.items()}
        report = Report(
            inputs.image,
            paths,
            inputs.frame,
            learnt.fitter.methods(),
            learnt.state,
            learnt.calibration,
        )

        def finish() -> None:
            faults = faults_in(learnt.state.records).values()
            others = [text for text in run.warnings() if text not in faults]
            page = report.render(others, inputs.advice)
            run.staging[self.path].write_text(page, "utf-8", "replace")

        return Writer(report.add, finish)
