"""Plan every scan, then run the plans, then sum up."""

from contextlib import closing

from dipy_antipodal.cohort.bids_cohort import BidsCohort
from dipy_antipodal.cohort.index import write_index
from dipy_antipodal.cohort.ledger import Ledger
from dipy_antipodal.cohort.likeness import warn_of_differences
from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.planning import plan_scans, plans_due
from dipy_antipodal.cohort.results import gather_results
from dipy_antipodal.cohort.runners import run_plans
from dipy_antipodal.cohort.scans import Cohort
from dipy_antipodal.cohort.summary import check_summary, write_summary
from dipy_antipodal.messages import collect, replay
from dipy_antipodal.pipeline.plan import Plan


def run_fit(options: FitOptions) -> dict[str, list[str]]:
    """Fit every scan, and list the outputs that now exist, by their kind."""
    with collect() as messages:
        cohort = (BidsCohort if options.bids else Cohort)(options)
    replay(messages)
    ledger = Ledger(cohort.is_batch)
    summary = cohort.own_outputs.get("summary")

    plans = plan_scans(cohort, options, ledger)
    if summary:
        check_summary(summary, options)
    due = plans_due(plans, cohort, options, ledger)
    if due or ledger.resumed or summary:
        cohort.begin()
    _fit(due, options, ledger)

    results = gather_results(ledger)
    warn_of_differences(results, options)
    if summary:
        write_summary(summary, results, options)
    if index := cohort.own_outputs.get("index"):
        write_index(index, results, ledger.with_results)
    ledger.close()
    return _outputs(ledger.with_results, cohort)


def _fit(plans: list[Plan], options: FitOptions, ledger: Ledger) -> None:
    with closing(run_plans(plans, options)) as outcomes:
        for index, (messages, failure) in outcomes:
            if failure is None:
                ledger.add_fitted(plans[index], messages)
            else:
                ledger.add_failed(plans[index].scan.path, failure, messages)


def _outputs(plans: list[Plan], cohort: Cohort) -> dict[str, list[str]]:
    outputs: dict[str, list[str]] = {}
    for plan in plans:
        for kind, paths in plan.outputs().items():
            outputs.setdefault(kind, []).extend(map(str, paths))
    return outputs | {kind: [str(path)] for kind, path in cohort.own_outputs.items()}
