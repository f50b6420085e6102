"""Fit many scans: plan them all, run the plans somewhere, and sum up."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from dipy_antipodal.cohort.bids_study import BidsCohort
from dipy_antipodal.cohort.differences import warn_of_differences
from dipy_antipodal.cohort.dry_run import print_plans
from dipy_antipodal.cohort.jobs import run_in_processes
from dipy_antipodal.cohort.output_folder import (
    Result,
    gather_results,
    refuse_old_defaults,
    results_in,
    warn_of_old_defaults,
)
from dipy_antipodal.cohort.patterns import Match
from dipy_antipodal.cohort.region_table import read_participants, write_regions
from dipy_antipodal.cohort.scans import Cohort, why_skipped
from dipy_antipodal.cohort.shared_responses import (
    give_stored_responses,
    share_responses,
)
from dipy_antipodal.cohort.summary import (
    check_summary,
    read_summary,
    write_index,
    write_methods,
    write_summary,
)
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.messages import AntipodalError, collect, logger, replay
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.pipeline.budget import allowed_cpus
from dipy_antipodal.pipeline.ledger import Ledger, Outcome
from dipy_antipodal.pipeline.run import execute_here

_NOT_FITTED = (
    "It has no complete result. Run the participant level for it first, with the same "
    "options."
)


def fit_cohort(options: FitOptions) -> dict[str, list[str]]:
    """Fit every scan, and list the outputs that now exist, by their kind."""
    with collect() as messages:
        cohort = BidsCohort(options) if options.bids else Cohort(options)
    replay(messages)
    ledger = Ledger(cohort.is_batch, is_quiet=options.dry_run)
    own_outputs = cohort.own_outputs
    _plan(cohort.scans, cohort, ledger, options)
    ledger.refuse_overlap(cohort.named_files(), own_outputs)
    summary = own_outputs.get("summary")
    for kind, path in own_outputs.items():
        if kind != "index":
            check_summary(path, options)
    participants = {}
    if "regions" in own_outputs:
        participants = read_participants(cohort.participants)
    if not options.force:
        refuse_old_defaults(results_in(cohort.out_dir, cohort.result_patterns), options)

    due = ledger.due()
    if options.dry_run:
        print_plans(ledger, due, cohort.serving)
        ledger.raise_failures()
        return {}
    if due or ledger.resumed or summary:
        cohort.begin()
    if apart := _carry_out(due, cohort, ledger, options):
        _plan(apart, cohort, ledger, options)
        _carry_out(ledger.due(), cohort, ledger, options)
    if options.level == "participant":
        ledger.close()
        return ledger.outputs()
    if options.share_responses:
        _share_responses(cohort, ledger, options)

    results = gather_results(ledger, _earlier_results(cohort, summary))
    warn_of_old_defaults(results, options)
    warn_of_differences(results, options)
    if summary:
        write_summary(summary, results, options)
    if methods := own_outputs.get("methods"):
        write_methods(methods, results, options)
    if regions := own_outputs.get("regions"):
        write_regions(regions, results, participants, options)
    if index := own_outputs.get("index"):
        write_index(index, results)
    ledger.close()
    return ledger.outputs() | {kind: [str(path)] for kind, path in own_outputs.items()}


def _plan(
    scans: list[Match], cohort: Cohort, ledger: Ledger, options: FitOptions
) -> None:
    for scan in scans:
        apart = []
        with ledger.planning(cohort.runs_of(scan)):
            if cohort.is_batch and (reason := why_skipped(cohort, scan, options)):
                ledger.skip(scan.path, reason)
                continue
            try:
                ledger.plan(cohort.files_of(scan), options)
            except AntipodalError as error:
                if not (apart := cohort.separate(scan.path, str(error))):
                    raise
        _plan(apart, cohort, ledger, options)


def _carry_out(
    due: list[Plan], cohort: Cohort, ledger: Ledger, options: FitOptions
) -> list[Match]:
    """Run some plans. Return the runs that failed together, and may do better apart."""
    if options.share_responses and not _starts_afresh(options):
        give_stored_responses(due, cohort.out_dir)
    if options.level == "group":
        outcomes = ((number, Outcome([], _NOT_FITTED)) for number in range(len(due)))
    else:
        outcomes = run_plans(due, options)
    apart = []
    with closing(outcomes):
        for number, outcome in outcomes:
            plan = due[number]
            runs = outcome.error and cohort.separate(plan.inputs.path, outcome.error)
            if runs:
                apart += runs
            else:
                ledger.record(plan, outcome)
    return apart


def _starts_afresh(options: FitOptions) -> bool:
    """Tell whether the whole study is fitted again, its shared responses too."""
    is_part = options.level or options.participant_label or options.session_id
    return options.force and not (is_part or options.skip_existing)


def _share_responses(cohort: Cohort, ledger: Ledger, options: FitOptions) -> None:
    due = share_responses(ledger.with_results, cohort.out_dir, _starts_afresh(options))
    with closing(run_plans(due, options)) as outcomes:
        for number, outcome in outcomes:
            ledger.record_again(due[number], outcome)


def _earlier_results(cohort: Cohort, summary: Path | None) -> list[Result]:
    """List what the output folder holds now, which other runs may have added to."""
    results = results_in(cohort.out_dir, cohort.result_patterns)
    if summary:  # which alone knows of the scans that were not fitted
        results += read_summary(summary, cohort.source)
    for result in results:
        result.scan = cohort.as_named(result.scan)
    return results


def run_plans(
    plans: list[Plan], options: FitOptions
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each plan's number and outcome. Closing the result cancels the rest."""
    if options.scheduler is not None and plans:
        from dipy_antipodal.cohort.cluster import run_on_cluster

        # A worker runs one task on each of its own threads.
        return run_on_cluster(plans, options.scheduler, options.num_threads or 1)
    threads = options.num_threads or allowed_cpus()
    if threads < min(options.jobs, len(plans)):
        logger.info("Running %d at a time: one for each thread allowed.", threads)
    jobs = min(options.jobs, len(plans), threads)
    if jobs > 1:
        return run_in_processes(plans, jobs, threads // jobs)
    return ((number, execute_here(plan)) for number, plan in enumerate(plans))
