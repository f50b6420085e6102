"""What a sidecar says of a fit. docs/outputs.md describes every key."""

from typing import Any

import nibabel
import numpy
import scipy

from dipy_antipodal.corrections.sequence import facts_in, faults_in, left_out
from dipy_antipodal.corrections.state import Records
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.interface import Estimator
from dipy_antipodal.inputs.requests import settings_that_ran
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.io.conventions import preprocessor_of
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.sidecar import (
    FORMAT_VERSION,
    fingerprint,
    name_from,
    read_sidecar,
    write_json,
)
from dipy_antipodal.outputs.base import ImageOutput, Run, sh_encoding
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.scan.design import Design
from dipy_antipodal.sphere.harmonics import highest_order
from dipy_antipodal.version import __version__

_DECIMALS = {
    "Score": 1,
    "Factor": 4,
    "Drift": 4,
    "Factors": 6,
    "TotalReadoutTime": 7,
    "WhiteMatterMD": 8,
}  # the rest get 3


def write_sidecars(plan: Plan, run: Run) -> None:
    """Describe the finished files.

    The sidecar of a shell's signal tells of the steps, the prior and all the files.
    Any other only describes its own image, and names that one as its ``Record``.
    """
    fingerprints = {f.path: fingerprint(run.staging[f.path]) for f in plan.files}
    for shell, path in enumerate(plan.records):
        record = read_sidecar(path) if plan.earlier else _record(plan, shell, run)
        for file in plan.files_of(shell):
            record["Outputs"][name_from(path, file.path)] = fingerprints[file.path]
        record["Warnings"] = list(dict.fromkeys(record["Warnings"] + run.warnings()))
        write_json(run.staging[path], record)

    shared = {key: record[key] for key in ("Settings", "Inputs")}
    steps = run.learnt.state.records
    for file in plan.images:
        if file.kind != "sh":
            content = file.source_keys(run) | _describe_image(file, run) | shared
            content["Model"]["Parameters"].pop("Prior", None)
            if file.step and not file.for_new_responses():
                # The figures of its own step, with what other steps added to them.
                content |= {key: record[key] for key in steps[file.step].facts}
            content["Record"] = name_from(file.sidecar, plan.records[file.shell or 0])
            write_json(run.staging[file.sidecar], content)


def _record(plan: Plan, shell: int, run: Run) -> Json:
    """Return the sidecar of a shell's signal, with its lists still empty."""
    file = next(file for file in plan.images if file.shell == shell)
    records = run.learnt.state.records
    content = file.source_keys(run) | _describe_image(file, run)
    content |= {
        "Settings": settings_that_ran(plan.options, left_out(records)),
        "Inputs": plan.inputs.records,
        "Outputs": {},
        "Warnings": [],
    }
    content |= _describe_steps(plan.inputs, records)
    if preprocessor := preprocessor_of(plan.inputs.path):
        content["PreprocessedBy"] = preprocessor
    if plan.outdated:
        content["Outdated"] = [name_from(file.sidecar, p) for p in plan.outdated]
    return content


def _describe_image(file: ImageOutput, run: Run) -> Json:
    """Say what an image holds, and how it was fitted."""
    fitter = run.learnt.fitter
    content: Json = {
        "FormatVersion": FORMAT_VERSION,
        "GeneratedBy": {
            "Name": SIGNATURE,
            "Version": __version__,
            "Libraries": _libraries(),
        },
        "Quantity": file.quantity,
    }
    if file.holds_harmonics:
        order = highest_order(file.n_volumes)
        frame = file.inputs.frame
        content["Basis"] = file.settings.sh_basis
        content["Frame"] = frame
        content["OrientationEncoding"] = sh_encoding(
            order, file.settings.sh_basis, frame
        )
    if file.shell is None:  # each shell's own sidecars say the rest
        parameters: Json = {
            "Shells": [design.shell.b for design in file.inputs.designs],
            "Orders": [design.order for design in file.inputs.designs],
            "Normalized": False,
        }
    else:
        parameters = _describe_fit(
            file, fitter.scan.designs[file.shell], fitter.estimators[file.shell]
        )
    parameters |= file.parameters(run)
    content |= file.extra_keys(run)
    content["Model"] = {"Description": file.meaning, "Parameters": parameters}
    if file.method_url:
        content["Model"]["URL"] = file.method_url
    return content


def _libraries() -> dict[str, str]:
    """Return the versions that the fit ran on. None of these imports is slow."""
    return {
        "NumPy": numpy.__version__,
        "SciPy": scipy.__version__,
        "NiBabel": nibabel.__version__,
    }


def _describe_fit(file: ImageOutput, design: Design, estimator: Estimator) -> Json:
    shell = design.shell
    is_over_b0 = file.is_over_b0 and len(design.table.b0_volumes) > 0
    return {
        "Shell": shell.b,
        "BValueRange": [float(shell.bvals.min()), float(shell.bvals.max())],
        "Volumes": shell.volumes.tolist(),
        "B0Volumes": design.table.b0_volumes.tolist(),
        "Order": design.order,
        "Method": design.method,
        "NoiseGain": design.noise_gain if design.determined else None,
        **estimator.store(),
        "Sigma": estimator.sigma.level,
        "SigmaSource": estimator.sigma.source,
        "Normalized": file.settings.normalize or is_over_b0,
    }


def _describe_steps(inputs: ScanInputs, records: Records) -> Json:
    """Return ``Steps``, and the keys that the steps' own figures fill."""
    if not records:
        return {}
    keys = _rounded(facts_in(records))
    if "Quality" in keys:
        advice = inputs.advice if inputs.options.out_report else []
        findings = [*advice, *faults_in(records).values()]
        usual = {"Axes": None, "Findings": findings, "Advice": advice}
        keys["Quality"] = usual | keys["Quality"]
    steps = {
        name: {
            "Status": record.status,
            "Summary": record.summary,
            "Faults": record.faults,
        }
        for name, record in records.items()
    }
    return keys | {"Steps": steps}


def _rounded(value: Any, key: str = "") -> Any:
    """Round the figures in a JSON value, each as finely as its `key` deserves."""
    if isinstance(value, dict):
        return {name: _rounded(inner, name) for name, inner in value.items()}
    if isinstance(value, list):
        return [_rounded(item, key) for item in value]
    if isinstance(value, float):
        return round(value, _DECIMALS.get(key, 3))
    return value
