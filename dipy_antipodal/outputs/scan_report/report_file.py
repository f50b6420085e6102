"""The report, as an output of the fit."""

from dipy_antipodal.corrections.sequence import faults_in
from dipy_antipodal.outputs.base import Output, Run, Writer


class ReportOutput(Output):
    """Takes in every slab, and renders the page at the end."""

    per_shell = False
    bids_name = "{model}_report"
    memory = 130_000_000

    def for_new_responses(self) -> Output:
        """Return what renews its section on the fibre ODFs."""
        return _NewFibres(self.inputs, self.kind, self.path)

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


class _NewFibres(Output):
    def open(self, run: Run) -> Writer:
        from dipy_antipodal.outputs.scan_report.fibre_section import FibreSection
        from dipy_antipodal.outputs.scan_report.fit_views import Views

        state, calibration = run.learnt.state, run.learnt.calibration
        assert calibration is not None
        views = Views(self.inputs.image, state)
        section = FibreSection(views, state, calibration, self.settings.sh_basis)

        def finish() -> None:
            page = section.renewed_in(self.path.read_text("utf-8"), run.warnings())
            run.staging[self.path].write_text(page, "utf-8", "replace")

        return Writer(section.add, finish)
