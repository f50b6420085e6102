"""Read the prior that an earlier ``--smooth auto`` or ``joint`` left in a sidecar."""

from pathlib import Path

from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.interface import Prior
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.numbers import naming
from dipy_antipodal.io.sidecar import has_form, read_sidecar
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.driver import estimator_of

_WITH_PRIOR = {"Model": {"Parameters": {"Prior": dict}}}
_OF_ONE_SHELL = {"Record": str, "Model": {"Parameters": {"Shell": int}}}


def read_prior(path: Path) -> Prior:
    """Return the prior in a sidecar, or say why it has none."""
    content = read_sidecar(path)
    if has_form(content, _OF_ONE_SHELL):  # such as that of an ODF
        path = path.parent / content["Record"]
        content = read_sidecar(path)
    if not has_form(content, _WITH_PRIOR):
        raise AntipodalError(f"{path} holds no usable prior. {_why_not(path, content)}")
    parameters = content["Model"]["Parameters"]
    kind = "joint" if parameters.get("Smoothing") == "joint" else "auto"
    with naming(path):
        return estimator_of(kind).restore(parameters["Prior"])


def _why_not(path: Path, content: Json) -> str:
    """Say why a sidecar has no prior, and which file to give in its place."""
    if has_form(content, {"Model": {"Parameters": {"Shells": list}}}):
        cause = (
            "It describes an image made from all shells, such as a fibre ODF, and a "
            "prior is stored only beside each shell's own images."
        )
        if other := _neighbour_with_prior(path, content):
            return f"{cause} Give {other} instead."
    else:
        cause = "The fit that it describes did not learn one."
    return (
        f"{cause} Give the JSON file beside the coefficients (such as sh.json) of a "
        "fit with --smooth auto or --smooth joint."
    )


def _neighbour_with_prior(path: Path, content: Json) -> Path | None:
    """Find a sidecar that has a prior among those of the same fit's other outputs."""
    if not has_form(content, {"Record?": str, "Outputs?": dict}):
        return None
    names = [content["Record"]] if "Record" in content else content.get("Outputs", ())
    for name in names:
        other = with_extension(path.parent / name, ".json")
        try:
            if has_form(read_sidecar(other), _WITH_PRIOR):
                return other
        except AntipodalError:  # not every output has a sidecar
            continue
    return None
