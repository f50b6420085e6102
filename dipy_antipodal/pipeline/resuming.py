"""What to do about outputs that exist: keep them, replace them, or refuse."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from dipy_antipodal import migration
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import is_flipped
from dipy_antipodal.corrections.state import LEFT_OUT
from dipy_antipodal.declarations import NIFTI_SUFFIXES, Json
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.requests import settings_that_ran
from dipy_antipodal.io.image import SIGNATURE, is_damaged, read_description, read_image
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.sidecar import fingerprint, has_form, name_from, read_sidecar
from dipy_antipodal.io.staging import check_writable, recover, stamp
from dipy_antipodal.messages import AntipodalError, warn
from dipy_antipodal.outputs.plan import Plan

# What resuming and the summary read of a sidecar. See `has_form`.
_NUMBER = int | float
_FORM: Json = {
    "Settings": dict,
    "Inputs": {"*": dict},
    "Outputs?": dict,
    "Outdated?": [str],
    "Model": {"Parameters": {"Volumes?": [int]}},
    "Steps?": {"*": {"Status": str, "Faults?": {"*": str}}},
    "FieldSources?": {"*": {"Used": bool, "Likely": bool, "Digest": str | None}},
    "LostData?": {"Dropped": [int]},
    "Motion?": {
        "Mean": _NUMBER,
        "Largest": _NUMBER,
        "Matters": bool,
        "Corrected": bool,
    },
    "Quality?": {
        "Axes": ({"Verdict": str, "Change": str | None}, type(None)),
        "SliceAxis": int,
        "CheckedSlices": int,
        "Outliers": [{"Repaired": bool, "Change": _NUMBER}],
        "BadVolumes": list,
        "LostSlices": list,
        "Gain?": {"Steps": [{"Factor": _NUMBER}], "Drift": _NUMBER, "Corrected": bool},
        "Findings": [str],
        "Advice?": [str],
    },
}
_SHELL = {
    "Shell": int,
    "Order": int,
    "Volumes": [int],
    "BValueRange": [_NUMBER, _NUMBER],
}
_SIGNAL_FORM = _FORM | {
    "Outputs": dict,
    "Warnings": [str],
    "Model": {"Parameters": _SHELL},
}


class _Found(NamedTuple):
    """What there is of one shell's result."""

    complete: bool
    ours: set[Path]  # files of an unfinished or damaged result, which may be replaced


def needs_fitting(plan: Plan) -> bool:
    """Return False if the plan may be skipped; raise if it may not be carried out.

    Also note in the plan which files it may replace, and which it will outdate.
    """
    if not plan.options.dry_run:
        recover(plan.paths())
    if plan.options.skip_existing:
        stamps = {path: stamp(path) for path in plan.paths()}
        found = [_inspect(plan, shell) for shell in range(len(plan.inputs.designs))]
        if all(shell.complete for shell in found):
            return False
        plan.replaceable = {
            path: stamps[path] for shell in found for path in shell.ours
        }
    for path in plan.paths():
        check_writable([path], force=plan.options.force or path in plan.replaceable)
    _check_shared_sidecars(plan)
    plan.outdated = _outdated_files(plan)
    warn_of_outdated(plan.outdated)
    return True


def warn_of_outdated(paths: list[Path]) -> None:
    """Name any files of an earlier result that a new one does not replace."""
    if paths:
        warn(
            "These files belong to the earlier result, and will not match the new "
            f"one: {', '.join(map(str, paths))}. They are left as they are; remove "
            "them, or ask for them again."
        )


def is_complete(plan: Plan) -> bool:
    """Tell whether all that the plan would write is there already."""
    try:
        return all(
            _inspect(plan, shell).complete for shell in range(len(plan.inputs.designs))
        )
    except AntipodalError:
        return False


def _inspect(plan: Plan, shell: int) -> _Found:
    files = plan.files_of(shell)
    signal = files[0].path
    paths = [file.path for file in files]
    stored = {f.sidecar: sidecar_or_none(f.sidecar) for f in files if f.sidecar}
    sidecars = {path for path, content in stored.items() if content}
    main_sidecar = with_extension(signal, ".json")
    content = stored[main_sidecar]
    if content is None or content.get("Quantity") != "signal":
        sidecars.discard(main_sidecar)
        ours = {path for path in paths if read_description(path).startswith(SIGNATURE)}
        return _Found(False, ours | sidecars if signal in ours else set())
    difference = changed_default(signal, content, plan.options)
    if difference := difference or _difference(content, plan, shell):
        if plan.options.force:
            return _Found(False, set())
        raise AntipodalError(
            f"{signal} was made with {difference}. Add --force to replace it."
        )
    recorded = {
        path: migration.recorded_output(content, name_from(main_sidecar, path))
        for path in paths
    }
    listed = {path for path in paths if recorded[path] and path.is_file()}
    intact = {path for path in listed if fingerprint(path) == recorded[path]}
    # A changed image that still reads is somebody's work.
    changed = {path for path in listed - intact if path.name.endswith(NIFTI_SUFFIXES)}
    left_out = _left_out(content, plan)
    files = [f for f in files if recorded[f.path] or f.step not in left_out]
    files = [f for f in files if not migration.was_not_written(content, f.kind)]
    missing = {file.sidecar for file in files if file.sidecar} - sidecars
    missing -= {f.sidecar for f in files if migration.had_no_sidecar(content, f.kind)}
    complete = {file.path for file in files} <= intact and not missing
    return _Found(complete, sidecars | intact | set(filter(is_damaged, changed)))


def _check_shared_sidecars(plan: Plan) -> None:
    """Mind that sh.nii and sh.nii.gz have the same sidecar, sh.json."""
    for file in plan.images:
        for other in _images_of(file.sidecar):
            if other == file.path:
                continue
            if read_description(other) != file.description:
                raise AntipodalError(
                    f"{file.sidecar} would mislabel {other}, which holds something "
                    "else. Move that away, or choose another name."
                )
            warn(f"{file.sidecar} will describe {file.path}, not {other}.")


def _images_of(sidecar: Path) -> list[Path]:
    names = (with_extension(sidecar, extension) for extension in NIFTI_SUFFIXES)
    return [name for name in names if name.exists()]


def _outdated_files(plan: Plan) -> list[Path]:
    """List what was made with the results that the plan replaces, but will stay."""
    earlier: set[str] = set()
    replaced = [file.sidecar for file in plan.images]
    for sidecar in replaced + (_under_other_names(plan) if plan.options.force else []):
        content = sidecar_or_none(sidecar) or {}
        names = [*content.get("Outputs", ()), *content.get("Outdated", ())]
        earlier |= {os.path.normpath(sidecar.parent / name) for name in names}
    # `_check_shared_sidecars` speaks of these.
    earlier -= {os.path.normpath(p) for path in replaced for p in _images_of(path)}
    earlier -= set(map(os.path.normpath, plan.paths()))
    return [Path(name) for name in sorted(earlier) if os.path.isfile(name)]


def _under_other_names(plan: Plan) -> list[Path]:
    """Find sidecars of the plan's own shells, whatever b-value is in their names."""

    def without_b(path: Path) -> str:
        return re.sub(r"_b\d+$|(?<=_model-antipodal)b\d+", "", path.stem)

    def volumes(path: Path) -> set[int]:
        model = (sidecar_or_none(path) or {}).get("Model", {})
        return set(model.get("Parameters", {}).get("Volumes", ()))

    own = with_extension(plan.files[0].path, ".json")
    fitted = {
        volume for d in plan.inputs.designs for volume in d.shell.volumes.tolist()
    }
    return [
        path
        for path in own.parent.glob("*.json")
        if without_b(path) == without_b(own) and volumes(path) & fitted
    ]


def sidecar_or_none(path: Path) -> Json | None:
    """Read a sidecar, unless it is missing, foreign, or edited out of its form."""
    try:
        content = read_sidecar(path)
    except AntipodalError:
        return None
    if content.get("Quantity") != "signal":
        return content if has_form(content, _FORM) else None
    is_sound = has_form(content, _SIGNAL_FORM)
    return migration.upgraded_sidecar(content) if is_sound else None


def changed_default(signal: Path, sidecar: Json, options: FitOptions) -> str | None:
    """Name an earlier release's default that makes a stored result unlike a new one."""
    if not migration.has_old_defaults(sidecar):
        return None
    release = f"release {sidecar['GeneratedBy'].get('Version')}"
    stored = sidecar["Settings"]
    if any(not stored.get(n) for n in {"repair", "correct_axes"} & options.from_preset):
        return f"{release}, whose presets neither repaired every scan nor mended tables"
    is_default_frame = options.sh_frame is None and not options.mrtrix
    if is_default_frame and stored.get("sh_frame") == "bvec" and _is_mirrored(signal):
        return (
            f"{release}, whose default frame was bvec. On a right-handed image, that "
            "is the mirror image of today's default, voxel"
        )
    if options.out_tensor and migration.has_old_tensor(sidecar):
        return f"{release}, which stored the tensor in another layout"
    return None


def _is_mirrored(signal: Path) -> bool:
    """Tell whether the frames bvec and voxel differ for a stored image."""
    try:
        return is_flipped(read_image(signal).affine)
    except AntipodalError:
        return False


def _options_without_effect(sidecar: Json, plan: Plan) -> set[str]:
    """Name the options that serve only outputs which the stored result lacks."""
    stored = {Path(name).name for name in sidecar.get("Outputs", {})}
    made = {f"out_{file.kind}" for file in plan.files if file.path.name in stored}
    return {
        option.name
        for option in FitOptions.declared()
        if option.details.serves and not made.intersection(option.details.serves)
    }


def _left_out(sidecar: Json, plan: Plan) -> list[str]:
    """Name the steps that this scan cannot have, or that it was found not to allow."""
    inputs = plan.inputs
    shells = find_shells(inputs.table)
    cannot = [s.name for s in inputs.steps if s.why_not(inputs.image.grid, shells)]
    steps = sidecar.get("Steps", {})
    return cannot + [name for name in steps if steps[name]["Status"] == LEFT_OUT]


def _difference(sidecar: Json, plan: Plan, shell: int) -> str | None:
    """Name something in which the stored result differs from the planned one."""
    # An option that is newer than the sidecar had its default then.
    stored = FitOptions().record() | sidecar.get("Settings", {})
    unused = _options_without_effect(sidecar, plan)
    frames = {stored["sh_frame"], plan.options.frame}
    if frames == {"bvec", "voxel"} and not is_flipped(plan.inputs.image.affine):
        unused.add("sh_frame")  # they are the same axes
    if not stored["correct_motion"] and "Motion" not in sidecar:
        unused.add("phase_axis")
    for name, value in settings_that_ran(
        plan.options, _left_out(sidecar, plan)
    ).items():
        if stored.get(name) != value and name not in unused:
            return f"another --{name}"
    inputs = sidecar.get("Inputs", {})
    for role in sorted(inputs.keys() | plan.inputs.records.keys()):
        # A dataset may have been moved.
        before = inputs.get(role, {}) | {"Path": None}
        now = plan.inputs.records.get(role, {}) | {"Path": None}
        if before != now:
            return f"another or an older {role} file"
    parameters = sidecar.get("Model", {}).get("Parameters", {})
    # A shell's name may differ: --shell can give it, and the vectors' lengths too.
    dropped = sidecar.get("LostData", {}).get("Dropped", [])
    volumes = plan.inputs.designs[shell].shell.volumes.tolist()
    if parameters.get("Volumes") != [v for v in volumes if v not in dropped]:
        return "another --shell"
    for step in plan.inputs.steps:
        found = step.what_changed(sidecar, plan.inputs.acquisition, plan.inputs.request)
        if found:
            return found
    return None
