"""Gibbs removal, against a closed form and against MRtrix3's mrdegibbs."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from anatomy import AFFINE, whole_head
from dipy_antipodal import antipodal_gradient_table, preprocess
from dipy_antipodal.corrections.ringing import without_ringing
from helpers import assert_close, load, needs_mrtrix, program, write_scan
from scoring import rms

GTAB = antipodal_gradient_table(4, 1000)
HEAD = whole_head(GTAB)
FINE = 8  # points in a voxel


def ringing_disc(shape):
    """Return a disc as a scanner sees it, and each voxel's distance from its edge."""
    fine = np.moveaxis(np.indices(np.multiply(shape, FINE)), 0, -1) / FINE
    beyond = np.linalg.norm(fine - np.divide(shape, 2.1), axis=-1) - 12.3
    kept = np.ix_(*(np.rint(np.fft.fftfreq(n) * n).astype(int) for n in shape))
    image = np.fft.ifft2(np.fft.fft2(1.0 + (beyond < 0))[kept]).real / FINE**2
    return image, beyond[::FINE, ::FINE]


@pytest.mark.parametrize("shape", [(40, 44), (41, 39)])
@pytest.mark.parametrize("axis", range(3))
def test_the_ripples_go_and_the_edge_stays(shape, axis):
    image, beyond = ringing_disc(shape)
    volume = np.moveaxis(np.array([image, 2 * image]), 0, axis)
    found = np.moveaxis(without_ringing(volume, axis), axis, 0)
    true = 1.0 + (beyond < 0)
    is_flat = np.abs(beyond) > 1.5
    assert rms((found[0] - true)[is_flat]) < 0.3 * rms((image - true)[is_flat])
    assert np.abs(found[0] - true)[np.abs(beyond) > 1].max() < 0.1
    assert_close(found[1], 2 * found[0], 1e-3)


def test_what_was_not_measured_stays_so():
    volume = HEAD[..., :1].copy()[..., 0]
    volume[:3], volume[10, 10, 10] = 0, np.nan
    found = without_ringing(volume, 2)
    assert not found[:3].any() and np.isnan(found).sum() == 1 and np.nanmin(found) == 0


@needs_mrtrix
@pytest.mark.parametrize("direction, plane", [("k", "0,1"), ("i", "1,2")])
def test_it_is_near_to_mrdegibbs_in_the_acquired_plane(fit, direction, plane):
    write_scan(Path("dwi.nii"), HEAD, GTAB, np.eye(4))
    Path("dwi.json").write_text(json.dumps({"SliceEncodingDirection": direction}))
    fit("dwi.nii", "--correct_ringing", "--out_corrected", "c.nii").succeeded()
    program("mrdegibbs", "dwi.nii", "theirs.nii", "-axes", plane)
    theirs = np.maximum(load("theirs.nii"), 0)
    assert rms(load("c.nii") - theirs) < 0.3 * rms(theirs - HEAD)


@pytest.mark.slow
def test_it_reaches_the_help_the_sidecar_the_methods_the_report_and_python(fit):
    assert "--correct_ringing Remove Gibbs" in " ".join(fit("--help").out.split())
    scan = write_scan(Path("dwi.nii"), HEAD, GTAB, AFFINE)
    outputs = ("--out_corrected=c.nii", "--out_methods=m.md", "--out_report=r.html")
    fit(scan, "--correct_ringing", *outputs).succeeded()
    keys = json.loads(Path("sh.json").read_text())
    assert keys["Settings"]["correct_ringing"]
    assert keys["Steps"]["ringing"]["Status"] == "corrected"
    assert Path("m.md").read_text().count("Kellner") == 2
    assert "<h2>Gibbs ringing</h2>" in Path("r.html").read_text()

    image = nib.Nifti1Image(HEAD, AFFINE)
    found = preprocess(image, GTAB, without="motion", correct_ringing=True)
    assert_close(found.data, load("c.nii"))
    assert "ringing" not in preprocess(image, GTAB, without="motion").steps
    with pytest.raises(TypeError, match="correct_rings"):
        preprocess(image, GTAB, correct_rings=True)


def test_the_noise_is_measured_without_it(fit):
    gtab = antipodal_gradient_table(4, 1000, n_b0=4)
    noise = np.random.default_rng(0).normal(0, 30, (2, 24, 24, 8, len(gtab.bvals)))
    data = np.hypot(1000 * np.exp(-1e-3 * gtab.bvals) + noise[0], noise[1])
    scan = write_scan(Path("dwi.nii"), data.astype("f4"), gtab)
    fit(scan, "--out_noise", "n.nii", "--out_dir", "raw").succeeded()
    fit(scan, "--out_noise", "n.nii", "--sigma=auto", "--correct_ringing").succeeded()
    assert_close(load("n.nii"), load("raw/n.nii"), 1e-5)
    parameters = json.loads(Path("sh.json").read_text())["Model"]["Parameters"]
    assert parameters["Sigma"] == pytest.approx(30, rel=0.1)
