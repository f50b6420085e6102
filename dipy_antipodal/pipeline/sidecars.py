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
from dipy_antipodal.pipeline.products import Run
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
}


def write_sidecars(run: Run) -> None:
    """Describe the finished files of every shell."""
    plan = run.plan
    fingerprints = {f.path: fingerprint(run.staging[f.path]) for f in plan.files}
    for file in plan.files:
        if file.sidecar is None or file.shell is None:
            continue
        calibration = run.fitter.calibrations[file.shell]
        quantity = file.product.quantity(calibration.settings)
        design, frame = plan.designs[file.shell], plan.options.frame
        content = _describe_fit(quantity, design, calibration, frame) | {
            "Settings": plan.options.record(),
            "Inputs": plan.inputs,
            "Outputs": {
                name_from(file.sidecar, other.path): fingerprints[other.path]
                for other in plan.files_of(file.shell)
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


def _describe_fit(
    quantity: str, design: Design, calibration: Calibration, frame: str
) -> Json:
    """Say what an image of the "signal", or of a "qball" or "csa" ODF, holds."""
    settings = calibration.settings
    encoding = {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": _REFERENCES[frame],
        "SphericalHarmonicDegree": design.order,
    }
    if settings.sh_basis in _BEP016_BASES:
        encoding["SphericalHarmonicBasis"] = _BEP016_BASES[settings.sh_basis]
    shell = design.shell
    parameters = {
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
        "Normalized": settings.normalize
        or (quantity != "signal" and len(design.b0_volumes) > 0),
    }
    return {
        "FormatVersion": FORMAT_VERSION,
        "GeneratedBy": {"Name": SIGNATURE, "Version": __version__},
        "Quantity": quantity,
        "Basis": settings.sh_basis,
        "Frame": frame,
        "OrientationEncoding": encoding,
        "Model": {"Description": _DESCRIPTIONS[quantity], "Parameters": parameters},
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
