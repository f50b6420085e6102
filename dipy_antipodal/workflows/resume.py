"""Decide what to do about outputs that are already there."""

from pathlib import Path

from dipy_antipodal.io.atomic import check_writable
from dipy_antipodal.io.image import is_our_image
from dipy_antipodal.io.sidecar import Json, read_sidecar
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.workflows.plan import Plan, ShellPlan


def needs_fitting(plan: Plan) -> bool:
    """Return False if the plan may be skipped; raise if it may not be carried out."""
    force = plan.options.force
    if not plan.options.skip_existing:
        check_writable(plan.paths(), force=force)
        return True
    complete, ours = True, set()
    for shell in plan.shells:
        sidecar = _sidecar_or_none(shell.sidecars["sh"])
        difference = sidecar and _difference(sidecar, plan, shell)
        if difference and not force:
            raise AntipodalError(
                f"{shell.files['sh']} was made with {difference}. Add --force to "
                "replace it."
            )
        sizes = sidecar.get("Outputs", {}) if sidecar and not difference else {}
        results = plan.results(shell)
        complete &= all(_size(path) == sizes.get(path.name, -1) for path in results)
        complete &= all(map(_sidecar_or_none, shell.sidecars.values()))
        ours |= {path for path in results if path.name in sizes}
        if sidecar or is_our_image(shell.files["sh"]):
            ours |= {*shell.sidecars.values(), *filter(is_our_image, results)}
    if not complete:
        # The remains of an unfinished run may go; anything else needs --force.
        for path in plan.paths():
            check_writable([path], force=force or path in ours)
    return not complete


def _size(path: Path) -> int | None:
    return path.stat().st_size if path.is_file() else None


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
