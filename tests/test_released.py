"""Hold this version to what version 0.1.0 did, as store_release.py recorded it."""

import json
import os
import pickle
import shutil
from pathlib import Path

import nibabel as nib
import pytest

from helpers import ROOT, assert_close, files_in, load
from store_release import SCAN, public_signatures

STORED = ROOT / "tests/stored/release-0.1.0"
COMMANDS = json.loads((STORED / "commands.json").read_text())


@pytest.fixture
def release(fit, tmp_path):
    """The stored inputs and results, with the times that git does not keep."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    for sidecar in Path("results").rglob("*.json"):
        for record in json.loads(sidecar.read_text()).get("Inputs", {}).values():
            if "Modified" in record:
                os.utime(record["Path"], (record["Modified"],) * 2)


def assert_holds(new, old, where=""):
    """Everything in the old JSON value is in the new one."""
    if isinstance(old, dict):
        for key in old.keys() - {"Version", "Path", "Outputs", "Warnings"}:
            assert_holds(new[key], old[key], f"{where}/{key}")
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item, where)
    else:
        assert new == (pytest.approx(old, 1e-5) if type(old) is float else old), where


@pytest.mark.parametrize("name", COMMANDS)
def test_command_lines_give_the_same_files(name, fit, release):
    fit(*COMMANDS[name].split(), "--out_dir", "new").succeeded()
    stored = files_in(Path("results", name))
    added = set(files_in(Path("new"))) - set(stored)
    assert not [file for file in added if ".nii" in file]
    for file in stored:
        new, old = Path("new", file), Path("results", name, file)
        if old.suffix == ".json":
            assert_holds(json.loads(new.read_text()), json.loads(old.read_text()))
        else:
            assert nib.load(new).header == nib.load(old).header
            assert_close(load(new), load(old), 1e-5)


@pytest.mark.parametrize("name", COMMANDS)
def test_resuming_recognises_the_results(name, fit, release):
    folder = Path("results", name)
    before = {path: path.read_bytes() for path in folder.rglob("*.nii*")}
    arguments = [*COMMANDS[name].split(), "--out_dir", folder, "--skip_existing"]
    assert "Already fitted" in fit(*arguments, "--log_level", "INFO").succeeded().out
    assert {path: path.read_bytes() for path in before} == before
    assert "another --b0_threshold" in fit(*arguments, "--b0_threshold", 9).err


@pytest.mark.parametrize("name", ["plain", "learnt"])
def test_pickled_fits_and_models_still_work(name):
    fit, predicted = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    on_shell = fit.model.gtab.bvals == 1000
    again = fit.model.fit(load(STORED / f"{SCAN}.nii.gz"))
    for found in (fit, again, pickle.loads(pickle.dumps(fit))):
        assert_close(found.predict()[..., on_shell], predicted[..., on_shell])
        assert_close(found[1].gfa, fit.gfa[1])
    assert (fit.model.method, fit.model.shell) == ("rings", 1000)


def test_every_released_call_is_still_valid():
    current = public_signatures()
    for name, released in json.loads((STORED / "signatures.json").read_text()).items():
        order = [parameter for parameter, _, _ in current[name]]
        now = {parameter: (kind, default) for parameter, kind, default in current[name]}
        for position, (parameter, kind, default) in enumerate(released):
            new_kind, new_default = now.pop(parameter)
            assert new_default == default or "empty" in default, (name, parameter)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert (new_kind, order[position]) == (kind, parameter), name
        assert not any("empty" in default for _, default in now.values()), name
