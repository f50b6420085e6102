"""Between the fit's options and the steps: what is asked, and what then ran."""

from collections.abc import Collection

from dipy_antipodal.corrections.sequence import ALL_CHECKS, STEPS
from dipy_antipodal.corrections.step import Request
from dipy_antipodal.declarations import Json
from dipy_antipodal.pipeline.options import FitOptions
from dipy_antipodal.pipeline.presets import PRESET_STEPS
from dipy_antipodal.reconst.driver import pools_shells

# The steps that look at a scan for the sake of an option.
_CHECKS = {
    "preset": {"volumes", "axes"},
    "out_report": set(ALL_CHECKS),
    "out_fod": {"values"},
    "out_peaks": {"values"},
    "out_tensor": {"values"},
    "out_summary": {"motion", "measures"},
}
_NEEDED = {"out_motion": {"motion"}, "out_noise": {"measures"}}


def request_of(options: FitOptions) -> Request:
    """Return what the options ask of the steps."""
    settings = options.record()
    asked = [step for step in STEPS if step.option and settings[step.option]]

    def called_for(steps_by_option: dict[str, set[str]]) -> frozenset[str]:
        given = [name for name in steps_by_option if getattr(options, name)]
        return frozenset().union(*(steps_by_option[name] for name in given))

    # A scan goes without a preset's output that it cannot support.
    insisted = {
        n: steps for n, steps in _NEEDED.items() if n not in options.from_preset
    }
    corrections = frozenset(step.name for step in asked)
    if any(step.changes_values for step in asked):
        corrections |= {"values"}
    checks = called_for(_CHECKS | _NEEDED)
    is_joint = pools_shells(options.settings)
    if is_joint:  # where a lost volume would spread to every shell
        checks |= {"values"}
    turned_off = {PRESET_STEPS[word] for word in options.without or ()}
    return Request(
        corrections=corrections,
        optional=frozenset(s.name for s in asked if s.option in options.from_preset),
        checks=checks,
        needed=called_for(insisted),
        declined=frozenset(s.name for s in STEPS if s.option in turned_off)
        - corrections,
        sees_all_shells=is_joint
        or options.correct_motion
        or options.corrects_distortion,
        # Only that fit keeps its order with any number of directions.
        may_drop_volumes=is_joint,
        prior=options.settings.prior,
    )


def settings_that_ran(options: FitOptions, left_out: Collection[str]) -> Json:
    """Return the sidecar's ``Settings``, without the preset's steps `left_out`."""
    defaults = FitOptions().record()
    unused = [step.option for step in STEPS if step.name in left_out and step.option]
    switched_off = {n: defaults[n] for n in unused if n in options.from_preset}
    return options.record() | switched_off
