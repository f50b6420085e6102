"""The JSON sidecar of an SH image. docs/outputs.md describes every key."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dipy_antipodal import __version__
from dipy_antipodal.io.image import SIGNATURE, reading
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.settings import Settings

FORMAT_VERSION = 1
"""Raise it when a key changes its meaning, and migrate in `read_sidecar`."""

Json = dict[str, Any]

_REFERENCES = {"bvec": "bvec", "voxel": "ijk", "world": "xyz"}
_BEP016_BASES = {"tournier07": "mrtrix3", "descoteaux07_legacy": "descoteaux"}
_DESCRIPTIONS = {
    "signal": "Spherical harmonic coefficients of the diffusion signal on one shell",
    "qball": "Spherical harmonic coefficients of the Q-ball ODF",
    "csa": "Spherical harmonic coefficients of the constant solid angle ODF",
}
_MAX_BYTES = 10_000_000
_PART = 16_384


def describe_fit(
    quantity: str,
    design: Design,
    settings: Settings,
    frame: str,
    sigma: float | None,
    sigma_source: str | None,
) -> Json:
    """Say what an image of the "signal", or of a "qball" or "csa" ODF, holds."""
    encoding = {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": _REFERENCES[frame],
        "SphericalHarmonicDegree": design.order,
    }
    if settings.sh_basis in _BEP016_BASES:
        encoding["SphericalHarmonicBasis"] = _BEP016_BASES[settings.sh_basis]
    shell, smooth = design.shell, settings.smooth
    parameters = {
        "Shell": shell.b,
        "BValueRange": [float(shell.bvals.min()), float(shell.bvals.max())],
        "Volumes": shell.volumes.tolist(),
        "B0Volumes": design.b0_volumes.tolist(),
        "Order": design.order,
        "Method": design.method,
        "NoiseGain": design.noise_gain,
        "Smoothing": "auto" if isinstance(smooth, SignalPrior) else smooth,
        "Prior": asdict(smooth) if isinstance(smooth, SignalPrior) else None,
        "Sigma": sigma,
        "SigmaSource": sigma_source,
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


def describe_input(path: Path, *, is_image: bool) -> Json:
    """Identify an input: a text file by its content, an image by size and time."""
    with reading(path):
        status = path.stat()
        record: Json = {"Path": str(path.absolute()), "Size": status.st_size}
        if is_image or not path.is_file():  # a pipe cannot be read twice
            return record | {"Modified": status.st_mtime}
        return record | {"SHA256": hashlib.sha256(path.read_bytes()).hexdigest()}


def fingerprint(path: Path) -> Json:
    """Identify an output cheaply: its size, and a hash of 17 evenly spaced parts."""
    size, digest = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for part in range(17):
            file.seek(max(size - _PART, 0) * part // 16)
            digest.update(file.read(_PART))
    return {"Size": size, "Fingerprint": digest.hexdigest()[:16]}


def write_json(path: Path, content: Json) -> None:
    """Write strict JSON."""
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "ascii")


def read_json(path: Path) -> Json:
    """Read a JSON object."""
    with reading(path), path.open("rb") as file:
        raw = file.read(_MAX_BYTES)
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise AntipodalError(f"{path} does not hold a JSON object.")
    return content


def read_sidecar(path: Path) -> Json:
    """Read a sidecar written by this release or an earlier one."""
    content = read_json(path)
    maker = content.get("GeneratedBy")
    if not isinstance(maker, dict) or maker.get("Name") != SIGNATURE:
        raise AntipodalError(f"{path} is not a sidecar of {SIGNATURE}.")
    if content.get("FormatVersion") != FORMAT_VERSION:
        raise AntipodalError(
            f"{path} has format version {content.get('FormatVersion')}, but this "
            f"release reads up to {FORMAT_VERSION}. Upgrade {SIGNATURE}."
        )
    return content


def read_prior(path: Path) -> SignalPrior:
    """Read the prior that an earlier ``--smooth auto`` learnt."""
    content = read_sidecar(path)
    try:
        return SignalPrior(**content["Model"]["Parameters"]["Prior"])
    except (KeyError, TypeError, AntipodalError):
        raise AntipodalError(
            f"{path} holds no usable prior. Give the sidecar of a --smooth auto fit."
        ) from None
