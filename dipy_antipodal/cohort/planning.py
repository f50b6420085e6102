"""Check every scan of a cohort before any is fitted."""

import os

from dipy_antipodal.cohort.ledger import Ledger
from dipy_antipodal.cohort.misuse import RESUME_ADVICE
from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.resume import needs_fitting
from dipy_antipodal.cohort.scans import Cohort
from dipy_antipodal.cohort.unfit import why_unfit
from dipy_antipodal.io.destinations import refuse_overlap
from dipy_antipodal.messages import AntipodalError, collect
from dipy_antipodal.pipeline.execute import describe_failure
from dipy_antipodal.pipeline.plan import Plan, make_plan


def plan_scans(cohort: Cohort, options: FitOptions, ledger: Ledger) -> list[Plan]:
    """Plan each scan that can be fitted, and refuse outputs that collide."""
    plans, inputs = [], cohort.named_files()
    for scan in cohort.scans:
        with collect() as messages:
            try:
                if cohort.is_batch and (reason := why_unfit(cohort, scan, options)):
                    ledger.add_unfit(scan.path, reason)
                    continue
                files = cohort.files_of(scan)
                inputs += files.inputs.values()
                plans.append(make_plan(files, options))
                plans[-1].messages = messages
            except Exception as error:
                failure = describe_failure(error, messages)
                ledger.add_failed(scan.path, failure, messages)
    outputs = [
        (path, f"the {kind.replace('_', ' ')} of {plan.scan.path}")
        for plan in plans
        for kind, paths in plan.outputs().items()
        for path in paths
    ]
    outputs += [(path, f"the {kind}") for kind, path in cohort.own_outputs.items()]
    refuse_overlap(outputs, inputs)
    return plans


def plans_due(
    plans: list[Plan], cohort: Cohort, options: FitOptions, ledger: Ledger
) -> list[Plan]:
    """Keep the plans that have yet to be carried out, and that may be."""
    is_plain_run = cohort.is_batch and not (options.skip_existing or options.force)
    due = []
    for plan in plans:
        try:
            with collect() as messages:
                wanted = needs_fitting(plan, skip_existing=options.skip_existing)
        except (AntipodalError, OSError) as error:
            is_rerun = is_plain_run and any(map(os.path.isfile, plan.paths()))
            failure = f"{error} {RESUME_ADVICE}" if is_rerun else str(error)
            ledger.add_failed(plan.scan.path, failure, [])
            continue
        if wanted:
            plan.messages += messages
            ledger.say(plan.scan.path, plan.messages)
            due.append(plan)
        else:
            ledger.add_resumed(plan)
    return due
