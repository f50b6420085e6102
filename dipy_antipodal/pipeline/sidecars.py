"""What a sidecar says of a fit. docs/outputs.md describes every key."""

import os
from dataclasses import asdict
from pathlib import Path

from dipy_antipodal import __version__
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.sidecar import (
    FORMAT_VERSION,
    Json,
    fingerprint,
    read_sidecar,
    write_json,
)
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.pipeline.checking import describe_quality
from dipy_antipodal.pipeline.products import OutputFile, Run
from dipy_antipodal.reconst.calibrate import Calibration
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.settings import Settings

_REFERENCES = {"bvec": "bvec", "voxel": "ijk", "world": "xyz"}
_BEP016_BASES = {"tournier07": "mrtrix3", "descoteaux07_legacy": "descoteaux"}
_DESCRIPTIONS = {
    "signal": "Spherical harmonic coefficients of the diffusion signal on one shell",
    "qball": "Spherical harmonic coefficients of the Q-ball ODF",
    "csa": "Spherical harmonic coefficients of the constant solid angle ODF",
    "gfa": "Generalised fractional anisotropy of the ODF of one shell",
    "rish": "Power of the signal on one shell in each degree: 0, 2, and so on",
    "dwi": "The fitted signal, on the gradient table beside it",
}
_COEFFICIENTS = ("signal", "qball", "csa")


def write_sidecars(run: Run) -> None:
    """Describe the finished files of every shell."""
    plan = run.plan
    fingerprints = {f.path: fingerprint(run.staging[f.path]) for f in plan.files}
    for file in plan.files:
        if file.sidecar is None:
            continue
        together = plan.files if file.shell is None else plan.files_of(file.shell)
        content = _describe_image(file, run) | {
            "Settings": plan.options.record(),
            "Inputs": plan.inputs,
            "Outputs": {
                name_from(file.sidecar, other.path): fingerprints[other.path]
                for other in together
            },
            "Warnings": run.warnings(),
        }
        if run.inspection:
            content["Quality"] = describe_quality(plan, run.inspection)
        if plan.outdated:
            content["Outdated"] = [name_from(file.sidecar, p) for p in plan.outdated]
        write_json(run.staging[file.sidecar], content)


def name_from(sidecar: Path, path: Path) -> str:
    """Return the name by which a sidecar refers to another output."""
    return Path(os.path.relpath(path, sidecar.parent)).as_posix()


def _describe_image(file: OutputFile, run: Run) -> Json:
    """Say what an image holds, and how it was fitted."""
    plan, calibrations = run.plan, run.fitter.calibrations
    settings, frame = plan.options.settings, plan.options.frame
    quantity = file.product.quantity(settings)
    content: Json = {
        "FormatVersion": FORMAT_VERSION,
        "GeneratedBy": {"Name": SIGNATURE, "Version": __version__},
        "Quantity": quantity,
    }
    if file.shell is None:  # each shell's own sidecars say the rest
        parameters: Json = {
            "Shells": [design.shell.b for design in plan.designs],
            "Orders": [design.order for design in plan.designs],
            "Normalized": False,
        }
    else:
        design = plan.designs[file.shell]
        parameters = _describe_fit(quantity, design, calibrations[file.shell])
        if quantity in _COEFFICIENTS:
            content |= _describe_coefficients(design.order, settings.sh_basis, frame)
    model = {"Description": _DESCRIPTIONS[quantity], "Parameters": parameters}
    return content | {"Model": model}


def _describe_coefficients(order: int, sh_basis: str, frame: str) -> Json:
    encoding = {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": _REFERENCES[frame],
        "SphericalHarmonicDegree": order,
    }
    if sh_basis in _BEP016_BASES:
        encoding["SphericalHarmonicBasis"] = _BEP016_BASES[sh_basis]
    return {"Basis": sh_basis, "Frame": frame, "OrientationEncoding": encoding}


def _describe_fit(quantity: str, design: Design, calibration: Calibration) -> Json:
    settings, shell = calibration.settings, design.shell
    is_of_odf = quantity not in ("signal", "rish")
    return {
        "Shell": shell.b,
        "BValueRange": [float(shell.bvals.min()), float(shell.bvals.max())],
        "Volumes": shell.volumes.tolist(),
        "B0Volumes": design.b0_volumes.tolist(),
        "Order": design.order,
        "Method": design.method,
        "NoiseGain": design.noise_gain if design.determined else None,
        **_describe_smoothing(settings),
        "Sigma": calibration.sigma.level,
        "SigmaSource": calibration.sigma.source,
        "Normalized": settings.normalize or (is_of_odf and len(design.b0_volumes) > 0),
    }


def _describe_smoothing(settings: Settings) -> Json:
    smooth = settings.smooth
    if isinstance(smooth, JointPrior):
        spatial = settings.spatial and bool(smooth.neighbours)
        return {"Smoothing": "joint", "Spatial": spatial, "Prior": smooth.to_json()}
    if isinstance(smooth, SignalPrior):
        return {"Smoothing": "auto", "Prior": asdict(smooth)}
    return {"Smoothing": smooth, "Prior": None}


def read_prior(path: Path) -> SignalPrior | JointPrior:
    """Read the prior that an earlier ``--smooth auto`` or ``joint`` learnt."""
    content = read_sidecar(path)
    try:
        parameters = content["Model"]["Parameters"]
        if parameters.get("Smoothing") != "joint":
            return SignalPrior(**parameters["Prior"])
        stored = dict(parameters["Prior"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise AntipodalError(
            f"{path} holds no usable prior. Give the sidecar of a --smooth auto or "
            "joint fit."
        ) from None
    try:
        return JointPrior.from_json(stored)
    except AntipodalError as error:
        raise AntipodalError(f"{path}: {error}") from None
