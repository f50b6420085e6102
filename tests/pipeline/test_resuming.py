import json
import os
from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.pipeline import run
from helpers import LOCAL_TOKEN, files_in, random_data, save, write_scan


@pytest.fixture
def flags(scan, tmp_path):
    mask = save(tmp_path / "mask.nii", np.ones((4, 3, 2)))
    noise = save(tmp_path / "noise.nii", np.ones((4, 3, 2)))
    return scan, "--mask", mask, "--sigma", noise, "--out_dir", "o", "--skip_existing"


@pytest.mark.parametrize("role", ["dwi", "bval", "bvec", "mask", "sigma"])
def test_a_changed_input_is_noticed(role, fit, flags):
    fit(*flags).succeeded()
    path = Path(json.loads(Path("o/sh.json").read_text())["Inputs"][role]["Path"])
    before = path.stat()
    if role in ("bval", "bvec"):  # the same size and time, but other numbers
        rows = path.read_text().replace("1.0000", "1.0001").splitlines()
        path.write_text("\n".join(rows[::-1]) + "\n")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    else:
        os.utime(path, (1e9, 1e9))
    fit(*flags).refused(f"older {role} file", "--force")
    assert "Wrote" in fit(*flags, "--force").succeeded().out


def test_an_added_or_dropped_mask_is_noticed(fit, flags):
    unmasked = (flags[0], *flags[3:])
    fit(*flags).succeeded()
    fit(*unmasked).refused("mask file")
    fit(*unmasked, "--force").succeeded()
    fit(*flags).refused("mask file")


@pytest.mark.parametrize(
    "change",
    [
        ("--sh_order_max", 2),
        ("--b0_threshold", 10),
        ("--exclude", 0),
        ("--normalize",),
        ("--sh_basis", "tournier07"),
        ("--sh_frame", "world"),
        ("--smooth", 0.01),
        ("--sigma", 2),
        ("--sigma", "auto"),
        ("--odf_type", "csa"),
    ],
)
def test_a_changed_option_is_noticed(change, fit, scan):
    fit(scan).succeeded()
    fit(scan, "--skip_existing", *change).refused(f"another {change[0]}")


def test_an_option_newer_than_the_sidecar_had_its_default(fit, scan):
    fit(scan).succeeded()
    sidecar = json.loads(Path("sh.json").read_text())
    del sidecar["Settings"]["normalize"]
    Path("sh.json").write_text(json.dumps(sidecar))
    assert "skipped" in fit(scan, "--skip_existing").succeeded().out
    fit(scan, "--skip_existing", "--normalize").refused("another --normalize")


def test_a_new_option_must_be_recorded_or_known_to_be_harmless():
    under_other_keys = {"grad", "shell", "mrtrix", "join_runs"}
    under_other_keys |= {"preset", "without", "reverse", "fieldmap", "t1", "atlas"}
    harmless = {"num_threads", "max_memory", "jobs", "scheduler", "bids", "dry_run"}
    harmless |= {"skip_existing", "force", "participant_label", "session_id"}
    names = {o.name for o in FitOptions.declared() if not o.name.startswith("out_")}
    assert (
        names - FitOptions(["dwi.nii"]).record().keys() == under_other_keys | harmless
    )


def test_outputs_with_one_name_in_two_folders(fit, scan):
    flags = (scan, "--out_sh", "a/x.nii", "--out_odf", "b/x.nii", "--skip_existing")
    fit(*flags).succeeded()
    assert "skipped" in fit(*flags).succeeded().out


def test_a_missing_sidecar_of_the_odf_is_made_again(fit, scan):
    flags = (scan, "--out_odf", "odf.nii", "--skip_existing")
    fit(*flags).succeeded()
    os.remove("odf.json")
    fit(*flags).succeeded()
    assert Path("odf.json").exists()


def test_force_names_what_it_leaves_of_the_earlier_result(fit, scan, tmp_path):
    extras = (
        "--out_odf",
        "odf.nii",
        "--out_gfa",
        "maps/gfa.nii",
        "--out_pam",
        "p.pam5",
    )
    fit(scan, "--out_dir", "o", *extras).succeeded()
    before = files_in(tmp_path / "o")
    for _ in range(2):  # the second run knows of them only through the first
        said = fit(scan, "--out_dir", "o", "--mrtrix", "--force").succeeded().err
        assert (
            "earlier result" in said and "o/maps/gfa.nii, o/odf.nii, o/p.pam5." in said
        )
    assert files_in(tmp_path / "o") == before
    os.remove("o/p.pam5")
    assert fit(scan, "--out_dir", "o", *extras[:4], "--force").succeeded().err == ""


def test_a_file_that_appears_after_planning_is_kept(fit, scan, monkeypatch, tmp_path):
    def overtaken(plan):
        Path("o").mkdir()
        Path("o/sh.json").write_text("newer")
        return execute_here(plan)

    execute_here = run.execute_here
    monkeypatch.setattr(run, "execute_here", overtaken)
    fit(scan, "--out_dir", "o").refused("sh.json was written by something else")
    assert files_in(tmp_path / "o") == ["sh.json"]
    assert Path("o/sh.json").read_text() == "newer"


def test_another_shell_under_the_same_name_is_noticed(fit, tmp_path):
    gtab = antipodal_gradient_table(4, [1000, 3000])
    scan = write_scan(tmp_path / "dwi.nii", random_data(gtab), gtab)
    fit(scan, "--shell", 1000).succeeded()
    fit(scan, "--shell", 3000, "--skip_existing").refused("another --shell")


def test_an_edit_at_the_end_of_a_large_result_is_noticed(fit, gtab, tmp_path):
    scan = write_scan(tmp_path / "dwi.nii", random_data(gtab, (20, 20, 20)), gtab)
    fit(scan, "--out_sh", "sh.nii").succeeded()
    Path("sh.nii").write_bytes(Path("sh.nii").read_bytes()[:-4] + bytes(4))
    fit(scan, "--out_sh", "sh.nii", "--skip_existing").refused("sh.nii exists")


def test_a_result_that_a_killed_run_moved_aside_still_needs_force(fit, scan):
    fit(scan).succeeded()
    for name in ("sh.nii.gz", "sh.json"):
        os.rename(name, f".{name}.{LOCAL_TOKEN}.old")
    Path(f".dipy-antipodal.{LOCAL_TOKEN}.lock").touch()
    assert "skipped" in fit(scan, "--skip_existing").succeeded().out


def test_the_signals_sidecar_appears_last(fit, scan, monkeypatch):
    replace, appeared = os.replace, []
    monkeypatch.setattr(os, "replace", lambda a, b: appeared.append(b) or replace(a, b))
    fit(scan, "--out_odf", "odf.nii").succeeded()
    assert list(map(str, appeared)) == ["sh.nii.gz", "odf.nii", "odf.json", "sh.json"]
