"""Build small BIDS studies from tests/studies, and read their results."""

import csv
import json
import os
import shutil
import subprocess
from importlib.resources import files
from pathlib import Path

import pytest

from helpers import ROOT, files_in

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
