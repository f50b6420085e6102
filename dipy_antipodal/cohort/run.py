"""Plan every scan, then run the plans, then sum up."""

import logging
from contextlib import closing
from pathlib import Path

from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.resume import needs_fitting
from dipy_antipodal.cohort.runners import run_plans
from dipy_antipodal.cohort.scans import BidsCohort, Cohort
from dipy_antipodal.io.destinations import refuse_overlap
from dipy_antipodal.messages import (
    AntipodalError,
    BatchError,
    Message,
    collect,
    logger,
    replay,
)
from dipy_antipodal.pipeline.execute import describe_failure
from dipy_antipodal.pipeline.plan import Plan, make_plan


class _Tally:
    """Logs what happens to each scan. A lone scan's failure is the command's."""

    def __init__(self, is_batch: bool) -> None:
        self._is_batch = is_batch
        self.failed: list[Path] = []

    def say(self, scan: Path, messages: list[Message]) -> None:
        replay(messages, f"{scan}: " if self._is_batch else "")

    def fail(self, scan: Path, error: str, messages: list[Message]) -> None:
        self.say(scan, [m for m in messages if m[0] == logging.DEBUG])
        if not self._is_batch:
            raise AntipodalError(error)
        logger.error("%s: %s", scan, error)
        self.failed.append(scan)


def run_fit(options: FitOptions) -> list[Plan]:
    """Fit every scan, and return the plans of those that now have results."""
    cohort = (BidsCohort if options.bids else Cohort)(options)
    tally = _Tally(cohort.is_batch)
    plans = _plan_all(cohort, options, tally)
    due: list[Plan] = []
    done: list[Plan] = []
    for plan in plans:
        try:
            with collect() as messages:
                wanted = needs_fitting(plan, skip_existing=options.skip_existing)
            plan.messages += messages
        except (AntipodalError, OSError) as error:
            tally.fail(plan.scan.path, str(error), [])
            continue
        skipping = [(logging.INFO, "Already fitted with these settings; skipped.")]
        tally.say(plan.scan.path, plan.messages if wanted else skipping)
        (due if wanted else done).append(plan)
    n_skipped = len(done)
    if due:
        cohort.begin()
    with closing(run_plans(due, options)) as outcomes:
        for index, (messages, failure) in outcomes:
            if failure is None:
                tally.say(due[index].scan.path, messages)
                done.append(due[index])
            else:
                tally.fail(due[index].scan.path, failure, messages)
    if cohort.is_batch:
        _sum_up(len(done) - n_skipped, n_skipped, tally.failed)
    return sorted(done, key=lambda plan: plan.scan.path)


def _plan_all(cohort: Cohort, options: FitOptions, tally: _Tally) -> list[Plan]:
    plans, inputs = [], cohort.named_files()
    for scan in cohort.scans:
        with collect() as messages:
            try:
                files = cohort.files_of(scan)
                inputs += files.inputs.values()
                plans.append(make_plan(files, options))
                plans[-1].messages = messages
            except Exception as error:
                tally.fail(scan.path, describe_failure(error, messages), messages)
    outputs = [
        (path, f"the {kind.replace('_', ' ')} of {plan.scan.path}")
        for plan in plans
        for kind, paths in plan.outputs().items()
        for path in paths
    ]
    refuse_overlap(outputs, inputs)
    return plans


def _sum_up(n_fitted: int, n_skipped: int, failed: list[Path]) -> None:
    summary = f"{n_fitted} fitted, {n_skipped} skipped, {len(failed)} failed"
    if failed:
        names = ", ".join(map(str, sorted(failed)[:10])) + ", ..." * (len(failed) > 10)
        raise BatchError(f"{summary}: {names}")
    logger.info("%s.", summary)
