"""All that exists only so that what an earlier release stored still means the same.

The rest of the package calls these, and otherwise knows only today's forms.

The pickles of releases 0.1.0 and 0.2.0 name private classes by their module, and hold
whole trees of them. A module that has since gone is stood in for here, and each tree is
reduced to today's state. Pickles now name only public classes.
"""

import re
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

State = dict[str, Any]

# The private classes that were pickled, by module.
_OLD_MODULES = {
    "acquisition.recognise": ["RingMatch"],
    "acquisition.shells": ["Shell"],
    "acquisition.table": ["Table"],
    "reconst.design": ["Design"],
    "reconst.estimators": ["LinearEstimator", "PriorEstimator"],
    "reconst.estimators.joint": [],
    "reconst.estimators.joint.prior": ["Mixture", "Network"],
    "reconst.estimators.single_shell": ["LinearEstimator", "PriorEstimator"],
    "reconst.fit": [],
    "reconst.kernel": ["Kernel"],
    "reconst.model": [],
    "reconst.prior": [],
    "reconst.settings": ["Settings"],
    "sphere.rings": ["Rings"],
    "sphere.scheme": [],
}


class OldModules:
    """Makes the old modules that no file provides. It goes last in `sys.meta_path`.

    In them, a private class only holds its attributes, and `public` finds the others.
    """

    def __init__(self, public: Callable[[str], Any]) -> None:
        self._public = public

    def install(self) -> None:
        """Add it to Python's import system."""
        sys.meta_path.append(self)

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Describe an old module."""
        if name not in [f"dipy_antipodal.{old}" for old in _OLD_MODULES]:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill an old module."""
        private = _OLD_MODULES[module.__name__.partition(".")[2]]
        vars(module).update(dict.fromkeys(private, SimpleNamespace))
        vars(module)["__getattr__"] = self._public


def model_state(old: State) -> State:
    """Return today's state of a model."""
    if "options" in old:
        return dict(old)
    designs = [old["_design"], *old.get("_other_designs", ())]
    tolerance = vars(designs[0]._table).get("shell_tolerance")
    gone = {"_settings", "_design", "_other_designs", "_kernel", "_cache"}
    gone |= {"l_values", "m_values"}
    kept = {name: value for name, value in old.items() if name not in gone}
    return kept | {
        "options": vars(old["_settings"]) | {"shell_tolerance": tolerance},
        "shells": [(design.shell.volumes.tolist(), design.order) for design in designs],
    }


def fit_state(old: State) -> State:
    """Return today's state of a fit."""
    state = dict(old)
    if "shm_coeff" in state:
        return state
    renamed = {
        "shm_coeff": state.pop("_shm_coef"),
        "csa": state.pop("_csa"),
        "fitted_b0": state.pop("_fitted_b0", None),
        "other_shells": state.pop("_other_shells", ()),
    }
    return renamed | state


def fod_model_state(old: State) -> State:
    """Return today's state of a model of fibre ODFs. 0.3.0 had fewer options."""
    return {"n_tissues": None, "correct_bias": False} | old


def fod_fit_state(old: State) -> State:
    """Return today's state of a fit of fibre ODFs."""
    return {"bias": None, "b0": None} | old


def joint_prior_json(old: State, encode: Callable[[Any], Any]) -> State:
    """Return a pickled joint prior as JSON values. `encode` does that for its parts."""
    if "version" in old:
        return old
    return encode(_as_dictionaries(old)) | {"version": 1}


def _as_dictionaries(old: Any) -> Any:
    if isinstance(old, SimpleNamespace):
        return vars(old)
    if isinstance(old, dict):
        return {key: _as_dictionaries(value) for key, value in old.items()}
    return old


def upgraded_sidecar(content: State) -> State:
    """Return a sidecar with the record of the steps, which 0.4.0 did not keep."""
    settings = content["Settings"]
    if "Steps" in content or "Motion" in content or not settings.get("correct_motion"):
        return content
    # The preset left the motion out, and yet recorded the option.
    return content | {
        "Settings": settings | {"correct_motion": False},
        "Steps": {"motion": {"Status": "left out"}},
    }


def has_old_defaults(content: State) -> bool:
    """Tell whether a sidecar is from before 0.6.0, which changed several defaults."""
    return "correct_axes" not in content["Settings"]


def has_old_tensor(content: State) -> bool:
    """Tell whether such a result has a tensor in DIPY's order, on the fourth axis."""
    has_tensor = any(re.search(r"[-_]fa(_dwimap)?\.nii", n) for n in content["Outputs"])
    is_for_mrtrix = (content["Basis"], content["Frame"]) == ("tournier07", "world")
    return has_tensor and not is_for_mrtrix


def recorded_output(content: State, name: str) -> State | None:
    """Return a sidecar's record of an output. 0.1.0 left the folder out of its name."""
    outputs = content["Outputs"]
    return outputs.get(name, outputs.get(name.rpartition("/")[2]))


def was_not_written(content: State, kind: str) -> bool:
    """Tell whether the release that wrote `content` left out a file that is now due."""
    is_newer = kind in ("corrected_b", "motion_excitations", "tensor_v1")
    return is_newer and has_old_defaults(content)


def had_no_sidecar(content: State, kind: str) -> bool:
    """Tell whether the release that wrote `content` gave a kind of output none."""
    return kind == "gfa" and content["GeneratedBy"].get("Version") == "0.1.0"
