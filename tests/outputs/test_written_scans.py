"""The joint estimator in the command, and the fitted scan that other tools take."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

from dipy_antipodal import (
    AntipodalError,
    OptimalAntipodalSHModel,
    antipodal_gradient_table,
)
from dipy_antipodal.pipeline import budget, run
from dipy_antipodal.workflows import FitAntipodalFlow
from helpers import (
    PHANTOM,
    assert_close,
    degrees_between,
    fibre_signal,
    load,
    needs_mrtrix,
    oblique,
    program,
    table,
    write_scan,
)
from scoring import scan
from simulate import brain_like_volume


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


GTAB = antipodal_gradient_table([2, 4], [1000, 2000], n_b0=2)
SHAPE = (9, 8, 10)
FIBRE = np.array([0.48, 0.6, 0.64])


def fit(**options):
    FitAntipodalFlow().run("dwi.nii", **options)


def test_the_command_equals_the_model_and_reuses_its_prior(monkeypatch):
    tissue = brain_like_volume(np.random.default_rng(0), SHAPE)
    data = scan(tissue, GTAB, 15).reshape(*SHAPE, -1).astype(np.float32)
    write_scan(Path("dwi.nii"), data, GTAB, oblique(-1))
    fit(smooth="joint", spatial=True, out_rish="rish.nii", out_dwi="fitted.nii")
    model = OptimalAntipodalSHModel(GTAB, shell=2000, smooth="joint", spatial=True)
    expected = model.fit(nib.load("dwi.nii"))
    assert_close(load("fitted.nii"), expected.predict(), 1e-4)
    for b in (1000, 2000):
        assert_close(load(f"sh_b{b}.nii.gz"), expected.for_shell(b).shm_coeff, 1e-4)
        assert_close(load(f"rish_b{b}.nii"), expected.for_shell(b).rish, 1e-4)
    recorded = json.loads(Path("sh_b1000.json").read_text())["Model"]["Parameters"]
    assert (recorded["Smoothing"], recorded["Spatial"]) == ("joint", True)

    # Slabs that end in the middle of a row, on two threads.
    monkeypatch.setattr(
        run, "make_budget", lambda *a: budget.make_budget(*a)._replace(slab=100)
    )
    fit(
        smooth="sh_b1000.json", spatial=True, shell=2000, num_threads=2, out_dir="again"
    )
    assert_close(load("again/sh.nii.gz"), load("sh_b2000.nii.gz"), 1e-5)


@pytest.mark.parametrize("options", [{}, {"mrtrix": True, "normalize": True}])
def test_the_fitted_scan_takes_any_directions_in_fsl_axes(options):
    gtab = antipodal_gradient_table([8, 8], [500, 1000])
    signal = np.tile(fibre_signal(gtab, FIBRE), (2, 2, 2, 1))
    write_scan(Path("dwi.nii"), signal, gtab, oblique(1))
    other = table(default_sphere.vertices[:20], np.tile([500, 1000], 10), n_b0=2)
    write_scan(Path("other.nii"), signal, other)
    fit(out_dwi="fitted.nii", dwi_table=["other.bval", "other.bvec"], **options)
    assert_close(load("fitted.nii")[0, 0, 0], fibre_signal(other, FIBRE), 1e-3)
    assert_close(np.loadtxt("fitted.bvec").T, other.bvecs)
    assert_close(np.loadtxt("fitted.bval"), other.bvals)

    fit(
        out_dwi="f.nii", shell=1000, exclude=[1], out_dir="part", smooth=1e-6, **options
    )
    written = gradient_table("part/f.bval", bvecs="part/f.bvec")
    kept = (gtab.bvals != 500) & (np.arange(len(gtab.bvals)) != 1)
    assert_close(written.gradients, gtab.gradients[kept])
    assert_close(load("part/f.nii"), signal[..., kept], 1e-2)


def test_a_table_off_the_shells_is_refused():
    signal = np.tile(fibre_signal(GTAB, FIBRE), (2, 2, 2, 1))
    write_scan(Path("dwi.nii"), signal, GTAB)
    write_scan(Path("other.nii"), signal, table(np.eye(3), 3000))
    with pytest.raises(AntipodalError, match="Volume 1 of --dwi_table has b = 3000"):
        fit(out_dwi="fitted.nii", dwi_table=["other.bval", "other.bvec"])
    with pytest.raises(AntipodalError, match="only for --out_dwi"):
        fit(dwi_table=["other.bval", "other.bvec"])


def test_the_other_table_is_an_input_and_is_read_like_the_scans():
    signal = np.tile(fibre_signal(GTAB, FIBRE), (2, 2, 2, 1))
    write_scan(Path("dwi.nii"), signal, GTAB)
    np.savetxt("t.bval", [[1000] * 4])
    np.savetxt("t.bvec", [[1, 0, 0, 0.3], [0, 1, 0, 0], [0, 0, 1, 0]])
    options = {"dwi_table": ["t.bval", "t.bvec"], "bvalue_scaling": "no"}
    with pytest.raises(AntipodalError, match=r"overwrite the input t\.bval"):
        fit(out_dwi="t.nii", **options)
    fit(out_dwi="fitted.nii", **options)
    assert np.loadtxt("fitted.bval").tolist() == [1000] * 4


@needs_mrtrix
def test_dwi2tensor_finds_the_fibre_with_either_table():
    gtab = antipodal_gradient_table(4, 1000)
    signal = np.tile(fibre_signal(gtab, FIBRE), (3, 3, 3, 1))
    write_scan(Path("dwi.nii"), signal, gtab, oblique(1))
    np.savetxt("world.b", np.c_[gtab.bvecs, gtab.bvals])
    fit(grad="world.b", smooth="joint", out_dwi="fitted.nii")
    for given in (["-grad", "fitted.b"], ["-fslgrad", "fitted.bvec", "fitted.bval"]):
        program("dwi2tensor", "fitted.nii", "tensor.mif", "-force", *given)
        program("tensor2metric", "tensor.mif", "-vector", "axis.nii", "-force")
        assert degrees_between(load("axis.nii")[1, 1, 1], FIBRE) < 0.5


@pytest.mark.slow
@needs_mrtrix
def test_deconvolving_the_fitted_scan_finds_both_bundles_of_the_phantom():
    dense = table(default_sphere.vertices[::4], 2000)
    write_scan(Path("dense.nii"), np.zeros((1, 1, 1)), dense)
    FitAntipodalFlow().run(
        str(PHANTOM / "dwi.nii.gz"),
        smooth="joint",
        exclude=list(range(4, 48, 2)),  # half of the directions
        out_dwi="fitted.nii",
        dwi_table=["dense.bval", "dense.bvec"],
    )
    crossing = load(PHANTOM / "bundles.nii.gz") == 3
    response = (np.array([1.7e-3, 0.3e-3, 0.3e-3]), 1000)
    csd = ConstrainedSphericalDeconvModel(
        gradient_table("fitted.bval", bvecs="fitted.bvec"), response
    )
    sphere = default_sphere.subdivide(n=1)
    in_dipy = peaks_from_model(
        csd, load("fitted.nii")[crossing], sphere, 0.5, 25, return_sh=False
    )

    np.savetxt("response.txt", [[1, -0.6, 0.2, -0.04, 0.006]])  # about that tensor's
    given = ["-fslgrad", "fitted.bvec", "fitted.bval"]
    program("dwi2fod", "csd", "fitted.nii", "response.txt", "fod.mif", *given)
    program("sh2peaks", "fod.mif", "peaks.nii", "-num", "2")
    # The phantom's first axis runs against the scanner's x.
    in_mrtrix = load("peaks.nii")[crossing].reshape(-1, 2, 3) * [-1, 1, 1]
    for peaks in (in_dipy.peak_dirs[:, :2], in_mrtrix):
        for angle in np.radians([10, 80]):
            bundle = [np.cos(angle), np.sin(angle), 0]
            assert np.median(degrees_between(peaks, bundle).min(axis=1)) < 6
