"""Build small BIDS studies from tests/studies, and read their results."""

import csv
import json
import os
import re
import shutil
import subprocess
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from helpers import LAS, ROOT, files_in, save, write_scan
from simulate_head import READOUT

STUDIES = ROOT / "tests" / "studies"
DERIVATIVE = Path("study/derivatives/dipy-antipodal")


def copy_study(case):
    """Copy a folder's study into the working folder."""
    shutil.copytree(STUDIES / case / "study", "study")


def place(name):
    """Return where a series such as sub-01_ses-a_run-1 goes, without an extension."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    folder = Path("study", *folders, "dwi")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name}_dwi"


def add_series(name, case, **metadata):
    """Copy a single-scan folder into the study, under a BIDS name."""
    for path in (STUDIES / case).glob("dwi.*"):
        shutil.copy(path, f"{place(name)}{path.name.removeprefix('dwi')}")
    if metadata:
        place(name).with_suffix(".json").write_text(json.dumps(metadata))


def put(name, values=None, gtab=None, affine=LAS, way="j-", **keys):
    """Write an image such as "ses-a/fmap/dir-PA_epi" into sub-01, and return its path.

    Only its header is of use if it has no `values`. A key given as None is left out.
    """
    *folders, own = name.split("/")
    stem = "_".join(["sub-01", *folders[:-1], own])
    path = Path("study/sub-01", *folders, f"{stem}.nii")
    if values is None:
        gtab = antipodal_gradient_table(4, 1000) if name.endswith("_dwi") else None
        values = np.ones((8, 8, 8, 16 if gtab else 1), np.float32)
    if gtab is None:
        save(path, values, affine)
    else:
        write_scan(path, values, gtab, affine)
    keys = {"PhaseEncodingDirection": way, "TotalReadoutTime": READOUT} | keys
    stated = {key: value for key, value in keys.items() if value is not None}
    path.with_suffix(".json").write_text(json.dumps(stated))
    return path


def dry_run(fit, *flags):
    """Return what --dry_run says of each series, by its name without sub-01."""
    said = fit("study", "--bids", "--preset", "study", "--dry_run", *flags).out
    paragraphs = re.split(r"^study/\S*/sub-01_", said, flags=re.M)[1:]
    texts = (text.replace("sub-01_", "").split(".nii ", 1) for text in paragraphs)
    return dict(texts)


def images_in(folder=DERIVATIVE):
    """List the SH images below a folder, by their names up to the parameter."""
    names = [Path(name).name for name in files_in(Path(folder))]
    return [name.split("_param")[0] for name in names if "param-sh_dwimap.nii" in name]


def read_summary(path=DERIVATIVE / "summary.tsv"):
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def validation_errors(folder):
    """Run bids-validator without the permission to use the network."""
    deno = pytest.importorskip("deno").find_deno_bin()
    bundle = files(pytest.importorskip("bids_validator_deno")) / "bids-validator.js"
    allowed = ["--allow-read", "--allow-env", "--allow-run=git"]
    done = subprocess.run(
        [deno, "run", *allowed, bundle, folder, "--format", "json"],
        capture_output=True,
        text=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
    )
    issues = json.loads(done.stdout)["issues"]["issues"]
    errors = {issue["code"] for issue in issues if issue["severity"] == "error"}
    assert bool(done.returncode) == bool(errors), done.stderr
    return errors
