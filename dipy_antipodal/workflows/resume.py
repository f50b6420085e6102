"""Decide what to do about outputs that are already there."""

from pathlib import Path

from dipy_antipodal.io.atomic import check_writable
from dipy_antipodal.io.image import SIGNATURE, is_damaged, read_label
from dipy_antipodal.io.names import NIFTI_SUFFIXES, with_extension
from dipy_antipodal.io.sidecar import Json, fingerprint, read_sidecar
from dipy_antipodal.messages import AntipodalError, warn
from dipy_antipodal.workflows.plan import Plan, ShellPlan


def needs_fitting(plan: Plan) -> bool:
    """Return False if the plan may be skipped; raise if it may not be carried out."""
    force, remains = plan.options.force, set()
    if plan.options.skip_existing:
        found = [_inspect(plan, shell) for shell in plan.shells]
        if all(complete for complete, _ in found):
            return False
        remains = set().union(*(paths for _, paths in found))
    for path in plan.paths():
        check_writable([path], force=force or path in remains)
    _check_twins(plan)
    return True


def _inspect(plan: Plan, shell: ShellPlan) -> tuple[bool, set[Path]]:
    """Tell whether a shell is done, and which files are an unfinished run's remains."""
    stored = {path: _sidecar_or_none(path) for path in shell.sidecars.values()}
    labels = {path for path, content in stored.items() if content}
    sidecar = stored[shell.sidecars["sh"]]
    if sidecar is None:
        ours = {p for p in shell.files.values() if read_label(p).startswith(SIGNATURE)}
        return False, ours | labels if shell.files["sh"] in ours else set()
    if difference := _difference(sidecar, plan, shell):
        if plan.options.force:
            return False, set()
        raise AntipodalError(
            f"{shell.files['sh']} was made with {difference}. Add --force to "
            "replace it."
        )
    recorded, results = sidecar.get("Outputs", {}), plan.results(shell)
    listed = {path for path in results if path.name in recorded and path.is_file()}
    intact = {path for path in listed if fingerprint(path) == recorded[path.name]}
    # A changed image that still reads is somebody's work.
    changed = {path for path in listed - intact if path.name.endswith(NIFTI_SUFFIXES)}
    complete = len(intact) == len(results) and len(labels) == len(shell.sidecars)
    return complete, labels | intact | set(filter(is_damaged, changed))


def _check_twins(plan: Plan) -> None:
    """Mind that sh.nii and sh.nii.gz share one sidecar."""
    for shell in plan.shells:
        for kind, sidecar in shell.sidecars.items():
            for twin in (with_extension(sidecar, end) for end in NIFTI_SUFFIXES):
                if twin == shell.files[kind] or not twin.exists():
                    continue
                if read_label(twin) != plan.label(kind):
                    raise AntipodalError(
                        f"{sidecar} would mislabel {twin}, which holds something "
                        "else. Move that away, or choose another name."
                    )
                warn(f"{sidecar} will describe {shell.files[kind]}, not {twin}.")


def _sidecar_or_none(path: Path) -> Json | None:
    try:
        return read_sidecar(path)
    except AntipodalError:
        return None


def _difference(sidecar: Json, plan: Plan, shell: ShellPlan) -> str | None:
    """Name something in which the stored result differs from the planned one."""
    stored = sidecar.get("Settings", {})
    for name, value in plan.options.record().items():
        if stored.get(name) != value:
            return f"another --{name}"
    inputs = sidecar.get("Inputs", {})
    for role in sorted(inputs.keys() | plan.inputs.keys()):
        # A dataset may have been moved.
        before, now = (
            found.get(role, {}) | {"Path": None} for found in (inputs, plan.inputs)
        )
        if before != now:
            return f"another or an older {role} file"
    parameters = sidecar.get("Model", {}).get("Parameters", {})
    return (
        None if parameters.get("Shell") == shell.design.shell.b else "another --shell"
    )
