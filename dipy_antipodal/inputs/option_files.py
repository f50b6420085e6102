"""Read the files that options name, and identify what they hold for the sidecar."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.declarations import NIFTI_SUFFIXES
from dipy_antipodal.estimators.interface import Settings
from dipy_antipodal.inputs.table_options import TableOptions
from dipy_antipodal.io.gradients import read_values
from dipy_antipodal.io.sidecar import read_sidecar
from dipy_antipodal.messages import AntipodalError, is_level
from dipy_antipodal.reconst.stored_prior import read_prior
from dipy_antipodal.scan.given_responses import GivenResponse, TensorResponse
from dipy_antipodal.scan.noise import Sigma

DENSE = "dense"


def _as_number(value: object) -> object:
    try:
        return value if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return value


def read_smoothing(value: object) -> Any:
    """Return --smooth as a number, a word, or the prior in the sidecar it names."""
    if isinstance(value, str | os.PathLike) and os.fspath(value).endswith(".json"):
        return read_prior(Path(value))
    return _as_number(value)


def smoothing_as_json(given: object, settings: Settings) -> Any:
    """Return --smooth as a sidecar records it."""
    smooth = settings.smooth
    if settings.kind != "joint" or settings.learns:
        # Through JSON, so that it equals what a sidecar gives back.
        return json.loads(json.dumps(smooth, default=asdict))
    # It is too large to stand in a sidecar twice. A file's is hashed as it was stored.
    if isinstance(given, str | os.PathLike):
        content = read_sidecar(Path(given))["Model"]["Parameters"]["Prior"]
    else:
        content = settings.prior.to_json()  # type: ignore[union-attr]
    return {"JointPrior": hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]}


def read_sigma(value: object) -> Sigma:
    """Return --sigma as a level, or as the promise of a map or an estimate."""
    level = _as_number(value)
    if level is None or level == "auto" or is_level(level):
        return Sigma.of(level or None)
    if isinstance(level, str | os.PathLike):
        name = os.fspath(level)
        if name.lower().endswith(NIFTI_SUFFIXES) or os.path.exists(name):
            return Sigma("map")
    raise AntipodalError(
        f"--sigma must be a number from 0, a NIfTI noise map or 'auto'; got {value!r}."
    )


def _digest(numbers: np.ndarray) -> str:
    """Identify numbers by their content, so that resuming notices others."""
    rounded = numbers.round(6) + 0.0
    return hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()[:16]


def read_dwi_table(names: object, options: TableOptions) -> Table:
    """Read the bval and the bvec file of --dwi_table."""
    if not isinstance(names, list | tuple) or len(names) != 2:
        raise AntipodalError(
            f"--dwi_table takes a bval and a bvec file, or '{DENSE}'; got {names!r}."
        )
    values = read_values(names[0], names[1], None, options.b0_threshold)
    return values.checked(
        b0_threshold=options.b0_threshold, bvalue_scaling=options.bvalue_scaling
    )


def table_digest(table: Table | None) -> str:
    """Return --dwi_table as a sidecar records it. None stands for the dense table."""
    return DENSE if table is None else _digest(np.c_[table.bvals, table.bvecs])


def response_digest(response: GivenResponse | None) -> str | None:
    """Return --response as a sidecar records it."""
    if response is None:
        return None
    if isinstance(response, TensorResponse):
        tensors = np.vstack([one for one in response if one is not None])
        return _digest(tensors * [1e3, 1e3, 1e3, 1])  # or rounding would lose them
    return _digest(np.column_stack([response.wm, *response.isotropic.values()]))
