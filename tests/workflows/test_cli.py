import json
import os
import pty
import re
import subprocess
import sys
import termios
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames

from dipy_antipodal import (
    OptimalAntipodalSHModel,
    __version__,
    antipodal_gradient_table,
)
from helpers import (
    BASES,
    BIN,
    PHANTOM,
    ROOT,
    SMALL_64D,
    assert_close,
    dipy_fit,
    files_in,
    load,
    ordinary_table,
    program,
    random_data,
    save,
    sidecar,
    write_scan,
)
from scoring import scan as simulate_scan
from simulate import mixed_brain


@pytest.mark.parametrize("sh_basis", BASES)
def test_a_human_scan_equals_sf_to_sh(sh_basis, fit, tmp_path):
    run = fit(*SMALL_64D, "--sh_basis", sh_basis).succeeded()
    assert "least_squares" in run.out and run.err == ""
    assert files_in(tmp_path) == ["sh.json", "sh.nii.gz"]
    expected = dipy_fit(load(SMALL_64D[0]), ordinary_table(), 8, sh_basis)
    assert_close(load("sh.nii.gz"), expected, 5e-7)
    assert np.array_equal(nib.load("sh.nii.gz").affine, nib.load(SMALL_64D[0]).affine)
    named = {"tournier07": "mrtrix3", "descoteaux07_legacy": "descoteaux"}.get(sh_basis)
    assert sidecar()["OrientationEncoding"].get("SphericalHarmonicBasis") == named
    assert sidecar()["Basis"] == sh_basis


def test_the_sidecar(fit, scan, gtab):
    fit(scan, "--mrtrix", "--smooth", 0.01, "--normalize").succeeded()
    found = sidecar()
    assert (
        found["FormatVersion"] == 1 and found["GeneratedBy"]["Version"] == __version__
    )
    assert (found["Quantity"], found["Frame"]) == ("signal", "world")
    assert found["OrientationEncoding"] == {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": "xyz",
        "SphericalHarmonicBasis": "mrtrix3",
        "SphericalHarmonicDegree": 4,
    }
    parameters = found["Model"]["Parameters"]
    expected = {"Shell": 1000, "Method": "rings", "Smoothing": 0.01, "Normalized": True}
    assert expected.items() <= parameters.items()
    assert parameters["NoiseGain"] == pytest.approx(1.046, abs=1e-3)
    assert parameters["B0Volumes"] == np.flatnonzero(gtab.b0s_mask).tolist()
    assert found["Inputs"]["bvec"]["Path"] == str(scan.with_name("dwi.bvec"))


def test_smoothing_and_normalising(fit, scan, gtab):
    data = load(scan)
    expected = dipy_fit(
        data / data[..., gtab.b0s_mask].mean(-1)[..., None], gtab, 4, smooth=0.006
    )
    data[0, 0, 0, gtab.b0s_mask], data[1, 0, 0, 4], expected[:2, 0, 0] = 0, np.inf, 0
    run = fit(save(scan, data), "--normalize", "--smooth", 0.006).succeeded()
    assert run.err.count("\n") == 1 and "2 voxels set to zero" in run.err
    assert_close(load("sh.nii.gz"), expected)


@pytest.fixture
def shells(tmp_path):
    gtab = antipodal_gradient_table([0, 4, 6], [300, 1000, 3000], n_b0=2)
    return write_scan(tmp_path / "in" / "multi.nii.gz", random_data(gtab), gtab), gtab


def test_every_shell_at_its_own_order(fit, shells, tmp_path):
    scan, gtab = shells
    assert "b = 300 (1 volume)" in fit(scan, "--out_dir", "o").succeeded().err
    assert files_in(tmp_path / "o") == [
        f"sh_b{b}.{end}" for b in (1000, 3000) for end in ("json", "nii.gz")
    ]
    for b, order in ((1000, 4), (3000, 6)):
        rows = gtab.bvals == b
        alone = gradient_table(gtab.bvals[rows], bvecs=gtab.bvecs[rows])
        expected = dipy_fit(load(scan)[..., rows], alone, order)
        assert_close(load(f"o/sh_b{b}.nii.gz"), expected)
        fit(scan, "--shell", b, "--force").succeeded()
        assert_close(load("sh.nii.gz"), expected)


@pytest.mark.parametrize("cap, counts", [(2, [6, 6]), (6, [15, 28]), (8, [15, 28])])
def test_the_order_is_a_cap_on_several_shells(cap, counts, fit, shells):
    for flags in ((), ("--shell", 3000, 1000)):
        run = fit(shells[0], "--sh_order_max", cap, "--force", *flags).succeeded()
        assert [nib.load(f"sh_b{b}.nii.gz").shape[3] for b in (1000, 3000)] == counts
        assert ("Using order 4" in run.err) == (cap > 4)


def test_a_list_of_shells_names_the_files(fit, shells, tmp_path):
    fit(shells[0], "--out_dir", "all").succeeded()
    fit("--shell", 990, 3020, shells[0], "--out_dir", "a").succeeded()
    fit("--shell", 3020, shells[0], "--shell", 990, "--out_dir", "b").succeeded()
    assert files_in(tmp_path / "a") == files_in(tmp_path / "b")
    for given, found in ((990, 1000), (3020, 3000)):
        assert_close(load(f"a/sh_b{given}.nii.gz"), load(f"all/sh_b{found}.nii.gz"))
        assert sidecar(f"a/sh_b{given}.json")["Model"]["Parameters"]["Shell"] == given
    fit(shells[0], "--shell", 990, 1000).refused("both mean", "--shell_tolerance")


def test_one_chosen_shell_must_give_the_order(fit, shells):
    fit(shells[0], "--shell", 3000, "--sh_order_max", 8).refused("needs 45")
    fit(shells[0], "--shell", 2000).refused("no shell at b = 2000", "b = 3000")


def test_data_without_shells(fit):
    fit(*get_fnames(name="small_101D")).refused("not on shells")


@pytest.mark.parametrize("sigma", [None, 0.05, "auto", "map"])
def test_noise_options_equal_the_models(sigma, fit, tmp_path, rng):
    gtab = antipodal_gradient_table(6, 3000)
    data = simulate_scan(mixed_brain(rng, 72_000), gtab, 20).reshape(45, 40, 40, -1)
    mask, flags = rng.random(data.shape[:3]) < 0.8, ("--sigma", sigma) if sigma else ()
    if sigma == "map":
        sigma = rng.uniform(0.04, 0.06, mask.shape)
        flags = ("--sigma", save(tmp_path / "noise.nii.gz", sigma))
    scan = write_scan(tmp_path / "dwi.nii", data, gtab)
    inside = save(tmp_path / "mask.nii", mask.astype("u1"))
    fit(scan, "--smooth", "auto", "--mask", inside, *flags).succeeded()
    expected = OptimalAntipodalSHModel(gtab, smooth="auto").fit(
        data, mask=mask, sigma=sigma
    )
    assert_close(load("sh.nii.gz"), expected.shm_coeff)
    parameters = sidecar()["Model"]["Parameters"]
    assert parameters["Prior"]["noise"] == pytest.approx(expected.prior.noise)
    if np.ndim(sigma) == 0:
        assert parameters["Sigma"] == pytest.approx(expected.sigma)


def test_a_prior_is_reused_from_a_sidecar(fit):
    scan, flags = PHANTOM / "dwi.nii.gz", ("--odf_type", "csa", "--out_odf", "odf.nii")
    fit(scan, *flags, "--smooth", "auto", "--out_dir", "a").succeeded()
    run = fit(scan, *flags, "--smooth", "a/sh.json", "--out_dir", "b").succeeded()
    assert "learnt" not in run.out
    for name in ("sh.nii.gz", "odf.nii"):
        assert np.array_equal(load(f"a/{name}"), load(f"b/{name}"))
    again = fit(
        scan, *flags, "--smooth", "a/sh.json", "--out_dir", "b", "--skip_existing"
    )
    assert "skipped" in again.out
    fit(scan, "--out_dir", "c").succeeded()
    fit(scan, "--smooth", "c/sh.json").refused("no usable prior", code=2)


def test_stored_results_keep_their_meaning(fit):
    stored = ROOT / "tests/stored/version1"
    fit(stored / "dwi.nii.gz", "--smooth", stored / "sh.json", "--mrtrix").succeeded()
    assert_close(load("sh.nii.gz"), load(stored / "sh.nii.gz"), 1e-5)
    newer = sidecar(stored / "sh.json") | {"FormatVersion": 99}
    Path("newer.json").write_text(json.dumps(newer))
    fit(stored / "dwi.nii.gz", "--smooth", "newer.json").refused("Upgrade", code=2)


@pytest.mark.parametrize(
    "flags, words",
    [
        (["--sh_order_max", 5], "Use 4 or 6"),
        (["--sh_order_max", "x"], "invalid int"),
        (["--mrtrix", "--sh_frame", "voxel"], "cannot be combined"),
        (["--sh_basis", "mrtrix"], "tournier07"),
        (["--smooth", "much"], "smooth must be"),
        (["--smooth", "nan"], "smooth must be"),
        (["--sigma", "-1"], "--sigma must be"),
        (["--out_sh", "sh.mif"], ".nii.gz or .nii"),
        (["--out_pam", "peaks.h5"], ".pam5"),
        (["--max_memory", "lots"], "like 500M"),
        (["--num_threads", 0], "1 or more"),
        (["--jobs", 2, "--scheduler", "x"], "not both"),
        (["only.bval"], "both its bval and bvec"),
        (["a", "b", "--grad", "c"], "not both"),
        (["--norm"], "unrecognized"),
        (["--shell", 1000, 0], "above 0"),
        (["--shell_tolerance", -1], "0 or more"),
        (["--bvalue_scaling", "false"], "auto, yes, no"),
    ],
)
def test_bad_options(flags, words, fit, scan):
    fit(scan, *flags).refused(words, code=2)


def test_an_empty_result_is_a_warning(fit, scan, tmp_path):
    empty = save(tmp_path / "mask.nii", np.zeros((4, 3, 2)))
    for flags in (("--mask", empty), ("--sigma", 5000)):
        assert "every voxel came out as zero" in fit(scan, *flags, "--force").err


def test_missing_files(fit, scan):
    fit("nothing.nii").refused("nothing.nii: no such file")
    fit(scan.parent).refused("--bids")
    fit(scan, "--mask", "nothing.nii").refused("nothing.nii")
    fit(scan.with_name("dwi.bval")).refused("not a NIfTI image")
    scan.with_name("dwi.bvec").unlink()
    fit(scan).refused("no dwi.bvec beside")


def test_logging_and_version(fit, gen, check, scan):
    assert fit(scan, "--log_level", "warning").succeeded().out == ""
    fit(scan, "--log_file", "logs/fit.log").refused("exists")
    fit(scan, "--log_file", "logs/fit.log", "--force").succeeded()
    log = Path("logs/fit.log").read_text()
    assert "ERROR: sh.nii.gz exists" in log and "method rings" in log
    for command in (fit, gen, check):
        assert command("--version").succeeded().out == f"dipy-antipodal {__version__}\n"
        assert "Exit codes" in command("--help").succeeded().out


def test_start_up_is_light_and_survives_without_docstrings(scan, tmp_path):
    code = (
        "import sys; from dipy_antipodal.workflows.cli import fit_main;"
        "code = fit_main(sys.argv[1:]); print(*sys.modules); sys.exit(code)"
    )
    arguments = [scan, "--smooth", "auto", "--log_level", "ERROR"]
    modules = program(
        sys.executable, "-OO", "-c", code, *arguments, cwd=tmp_path
    ).split()
    unused = ("estimators.joint", "estimators.fod", "corrections.motion.alignment")
    assert not [name for name in unused if f"dipy_antipodal.{name}" in modules]
    heavy = {
        "dipy",
        "matplotlib",
        "scipy.special",
        "scipy.linalg",
        "tqdm",
        "loky",
        "distributed",
    }
    assert "nibabel" in modules and not heavy & set(modules)


def test_a_progress_bar_only_on_a_terminal(scan, tmp_path):
    command = [BIN / "dipy_fit_antipodal", scan, "--out_dir", tmp_path, "--force"]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(command, stderr=terminal, stdout=subprocess.DEVNULL, check=True)
    assert b"dwi.nii.gz:   0%|" in os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)


def test_the_brief_help_is_one_screen_of_real_options(fit, gen, check):
    for command in (fit, gen, check):
        brief = command("-h").succeeded().out
        assert len(brief.splitlines()) <= 24 and "For every option" in brief
        whole = command("--help").out
        assert all(flag in whole for flag in re.findall(r"--\w+", brief))
