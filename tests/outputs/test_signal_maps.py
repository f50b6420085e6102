"""Frames and bases, proved with the programs that consume the output."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.io.peaks import load_pam
from dipy.reconst.shm import CsaOdfModel, QballModel

from dipy_antipodal import antipodal_gradient_table, read_gradients
from dipy_antipodal.io import pam
from dipy_antipodal.pipeline import budget
from helpers import (
    BIN,
    PHANTOM,
    SMALL_64D,
    assert_close,
    degrees_between,
    dipy_fit,
    fibre_signal,
    load,
    needs_mrtrix,
    oblique,
    ordinary_table,
    program,
    random_data,
    unit,
    write_scan,
)

RINGS = antipodal_gradient_table(8, 3000)


def in_world(gtab, affine):
    """FSL's rule, written out: flip x if det > 0, then follow the image's axes."""
    flip = [-np.sign(np.linalg.det(affine)), 1, 1]
    return gradient_table(
        gtab.bvals, bvecs=(gtab.bvecs * flip) @ unit(affine[:3, :3].T)
    )


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("use_grad", [False, True])
def test_the_three_frames(handedness, use_grad, fit, gtab, tmp_path):
    affine, data = oblique(handedness), random_data(gtab)
    scan = write_scan(tmp_path / "dwi.nii", data, gtab, affine)
    world = in_world(gtab, affine)
    np.savetxt("grad.b", np.c_[world.bvecs, world.bvals])
    voxel = gradient_table(gtab.bvals, bvecs=gtab.bvecs * [-handedness, 1, 1])
    for frame, reference, table in (
        ("bvec", "bvec", gtab),
        ("voxel", "ijk", voxel),
        ("world", "xyz", world),
    ):
        source = ["--grad", "grad.b"] * use_grad
        said = fit(scan, *source, "--sh_frame", frame, "--force").succeeded().out
        assert_close(load("sh.nii.gz"), dipy_fit(data, table, 4))
        is_open = frame != "bvec" and handedness > 0 and not use_grad
        assert said.count("since the anatomy cannot tell") == is_open
        assert "method rings" in said
        encoding = json.loads(Path("sh.json").read_text())["OrientationEncoding"]
        assert encoding["Reference"] == reference


@needs_mrtrix
@pytest.mark.parametrize("gtab", [RINGS, ordinary_table()])
@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("shear", [0, 0.1])
def test_equals_amp2sh(gtab, handedness, shear, fit, tmp_path):
    affine = oblique(handedness, shear)
    scan = write_scan(tmp_path / "dwi.nii", random_data(gtab), gtab, affine)
    fsl = ("-fslgrad", "dwi.bvec", "dwi.bval")
    program("amp2sh", "-quiet", *fsl, scan, "theirs.nii")
    program("mrinfo", "-quiet", *fsl, scan, "-export_grad_mrtrix", "grad.b")
    theirs = nib.as_closest_canonical(nib.load("theirs.nii"))
    for source in ((), ("--grad", "grad.b")):
        fit(scan, *source, "--mrtrix", "--force").succeeded()
        ours = nib.as_closest_canonical(nib.load("sh.nii.gz"))
        assert_close(ours.affine, theirs.affine)
        assert_close(ours.get_fdata(), theirs.get_fdata(), 2e-6)


@needs_mrtrix
@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("odf_type", ["qball", "csa"])
def test_sh2peaks_finds_the_true_directions(handedness, odf_type, fit, tmp_path):
    affine, fibres = oblique(handedness), np.array([[2, 1, 2], [1, 2, -2]])
    world = in_world(RINGS, affine)
    signal = 0.6 * fibre_signal(world, fibres[0]) + 0.4 * fibre_signal(world, fibres[1])
    scan = write_scan(
        tmp_path / "dwi.nii", np.tile(signal, (2, 2, 2, 1)), RINGS, affine
    )
    fit(scan, "--mrtrix", "--odf_type", odf_type, "--out_odf", "odf.nii.gz").succeeded()
    program("sh2peaks", "-quiet", "-num", 2, "odf.nii.gz", "peaks.nii")
    assert degrees_between(load("peaks.nii").reshape(-1, 2, 3), fibres).max() < 2


def test_headers_that_do_not_fix_the_world_axes(fit, scan):
    image = nib.load(scan)
    image = nib.Nifti1Image(image.get_fdata(), None)
    nib.save(image, scan)
    fit(scan, "--mrtrix").refused("neither a qform nor an sform")
    image.set_qform(oblique(1), 1)
    image.set_sform(oblique(-1), 1)
    nib.save(image, scan)
    assert "disagree about left and right" in fit(scan, "--mrtrix").succeeded().err


@pytest.mark.parametrize(
    "odf_type, theirs", [("qball", QballModel), ("csa", CsaOdfModel)]
)
def test_odf_gfa_and_pam_are_dipys(odf_type, theirs, fit, monkeypatch):
    # Slabs that end in the middle of a row, and chunks that span several slabs.
    monkeypatch.setattr(pam, "_CHUNK_VOXELS", 30 if odf_type == "csa" else 2048)
    monkeypatch.setattr(
        "dipy_antipodal.pipeline.run.make_budget",
        lambda *_: budget.Budget(37, 2, 10**6),
    )
    outputs = ("--out_odf", "odf.nii", "--out_gfa", "gfa.nii.gz", "--out_pam", "p.pam5")
    fit(*SMALL_64D, "--smooth", 0.006, "--odf_type", odf_type, *outputs).succeeded()
    data, model = load(SMALL_64D[0]), theirs(ordinary_table(), 8)
    assert_close(load("odf.nii"), model.fit(data).shm_coeff, 1e-5)
    assert_close(load("gfa.nii.gz"), model.fit(data).gfa, 1e-3)
    assert json.loads(Path("odf.json").read_text())["Quantity"] == odf_type

    ours, expected = (
        load_pam("p.pam5"),
        peaks_from_model(model, data, default_sphere, 0.5, 25),
    )
    assert_close(ours.affine, nib.load(SMALL_64D[0]).affine)
    for name in ("shm_coeff", "B"):
        assert_close(getattr(ours, name), getattr(expected, name), 1e-5)
    same = (ours.peak_indices == expected.peak_indices).all(axis=-1)
    assert same.mean() > 0.995  # but for ties in single precision
    for name in ("peak_dirs", "peak_values", "qa"):
        assert_close(getattr(ours, name)[same], getattr(expected, name)[same], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["LAS", "RAS"])
def test_dipy_track_follows_the_bundles(stored, fit, tmp_path):
    scan, labels = (
        nib.load(PHANTOM / "dwi.nii.gz"),
        nib.load(PHANTOM / "bundles.nii.gz"),
    )
    if stored == "RAS":  # FSL's bvecs stay as they are
        scan, labels = map(nib.as_closest_canonical, (scan, labels))
    gtab = read_gradients(PHANTOM / "dwi.bval", PHANTOM / "dwi.bvec")
    write_scan(tmp_path / "dwi.nii", scan.get_fdata(), gtab, scan.affine)
    nib.save(labels, "bundles.nii")
    seeds = np.isin(labels.get_fdata(), (1, 2)) & (np.arange(3) == 1)
    nib.save(nib.Nifti1Image(seeds.astype("u1"), labels.affine), "seeds.nii")

    flags = ("dwi.nii", "--smooth", "auto", "--odf_type", "csa", "--out_pam", "p.pam5")
    assert ("--sh_frame voxel" in fit(*flags, "--sh_frame=bvec").err) == (
        stored == "RAS"
    )
    assert fit(*flags, "--force").succeeded().err == ""
    program(
        BIN / "dipy_track",
        "p.pam5",
        "bundles.nii",
        "seeds.nii",
        "--out_tractogram",
        "t.trk",
    )
    lines = nib.streamlines.load("t.trk").streamlines
    spans = np.array([line[-1] - line[0] for line in lines])
    angles = np.radians([10, 80])
    bundles = np.c_[-np.cos(angles), np.sin(angles), [0, 0]]  # in the world
    off = degrees_between(spans[:, None], bundles)
    assert len(lines) > 0.9 * seeds.sum() and np.mean(off.min(axis=1) < 8) > 0.85
    for bundle in range(2):  # some get through the crossing, from end to end
        assert np.sum((off[:, bundle] < 8) & (np.linalg.norm(spans, axis=1) > 40)) > 20


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_mirrored_odf_earns_a_warning(handedness, fit, gtab, tmp_path):
    scan = write_scan(tmp_path / "d.nii", random_data(gtab), gtab, oblique(handedness))
    assert fit(scan).succeeded().err == ""
    flags = (scan, "--force", "--out_odf", "odf.nii")
    said = fit(*flags, "--sh_frame", "bvec").succeeded().err
    assert ("--sh_frame voxel" in said) == (handedness > 0)
    for safe in ((), ("--mrtrix",)):
        assert fit(*flags, *safe).succeeded().err == ""
