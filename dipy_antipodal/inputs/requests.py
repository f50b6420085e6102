"""Between the options and the steps: what is asked, and what then ran."""

from collections.abc import Collection
from dataclasses import replace

from dipy_antipodal.corrections.sequence import ALL_CHECKS, STEPS
from dipy_antipodal.corrections.state import Request
from dipy_antipodal.declarations import Json, is_set
from dipy_antipodal.inputs.correction_options import CorrectionOptions
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.reconst.driver import pools_shells


def request_of(options: CorrectionOptions) -> Request:
    """Return what some options ask of the steps."""
    corrections, optional, checks, needed, declined = (set[str]() for _ in range(5))
    for step in STEPS:
        if asked_by := step.asked_by(options):
            corrections |= {step.name, "values"} if step.changes_values else {step.name}
            if asked_by <= options.from_preset:
                optional.add(step.name)
        elif step.word in (options.without or ()):
            declined.add(step.name)

        needing = {name for name in step.needed_for if is_set(options, name)}
        if needing - options.from_preset:
            needed.add(step.name)
        is_wanted = needing or any(is_set(options, name) for name in step.looks_for)
        if is_wanted or (step.name in declined and step.looks_if_declined):
            checks.add(step.name)
    return Request(
        frozenset(corrections),
        frozenset(optional),
        frozenset(checks),
        frozenset(needed),
        frozenset(declined),
    )


def request_of_fit(options: FitOptions) -> Request:
    """Add what a fit asks for its own sake."""
    request = request_of(options)
    checks = request.checks | {"convention"}
    if options.out_report:
        checks |= ALL_CHECKS
    # A lost volume would spread to every shell of the joint fit. But only that fit
    # keeps its order with any number of directions.
    is_joint = pools_shells(options.settings)
    if is_joint:
        checks |= {"values"}
    prior = options.settings.prior
    return replace(request, checks=checks, may_drop_volumes=is_joint, prior=prior)


def settings_that_ran(options: FitOptions, left_out: Collection[str]) -> Json:
    """Return the sidecar's ``Settings``, without the preset's steps `left_out`."""
    defaults = FitOptions().record()
    optional = request_of(options).optional.intersection(left_out)
    unused = [step.switch for step in STEPS if step.name in optional and step.switch]
    return options.record() | {name: defaults[name] for name in unused}
