"""--out_tensor, against DIPY's fit and MRtrix3's tools."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.io.utils import nifti1_symmat
from dipy.reconst import dti

from anatomy import whole_head
from dipy_antipodal import antipodal_gradient_table
from helpers import (
    assert_close,
    load,
    needs_mrtrix,
    oblique,
    program,
    random_data,
    sidecar,
    table,
    write_scan,
)
from scoring import rms
from simulated import GTAB

TWO = antipodal_gradient_table([4, 4], [1000, 3000], n_b0=2)
SMALL = (14, 14, 14)


def test_the_tensor_is_dipys_of_the_low_shell_however_the_signal_is_fitted(fit):
    data = whole_head(TWO, grid=SMALL)
    scan = write_scan(Path("dwi.nii"), data, TWO)
    fit(scan, "--out_tensor", "t.nii", "--shell", 3000, "--smooth", 0.1).succeeded()
    low = TWO.bvals < 1500
    gtab = gradient_table(TWO.bvals[low], bvecs=TWO.bvecs[low])
    expected = dti.TensorModel(gtab).fit(data[..., low])
    is_positive = expected.evals[..., 2] > 1e-6
    elements = load("t.nii")[is_positive][:, 0]
    assert_close(elements, expected.lower_triangular()[is_positive], 1e-4)
    for name in ("fa", "md", "ad", "rd"):
        assert_close(load(f"t_{name}.nii"), getattr(expected, name), 2e-3)
    assert_close(load("t_rgb.nii"), expected.color_fa, 2e-3)
    cosines = np.sum(load("t_v1.nii") * expected.evecs[..., 0], axis=-1)
    assert np.abs(cosines[expected.fa > 0.1]).min() > 0.999
    keys = sidecar("t.json")
    assert keys["Record"] == "sh.json" and not keys.keys() & {"Outputs", "Steps"}
    assert keys["Elements"][:3] == ["xx", "xy", "yy"] and keys["Units"] == "mm^2/s"


@needs_mrtrix
@pytest.mark.parametrize("handedness", [1, -1])
def test_mrtrix_reads_the_tensor_and_agrees_on_the_colours(fit, handedness):
    affine = oblique(handedness)
    scan = write_scan(Path("dwi.nii"), whole_head(GTAB, affine, SMALL), GTAB, affine)
    fit(scan, "--out_tensor", "t.nii", "--mrtrix").succeeded()
    fit(scan, "--out_tensor", "t.nii", "--out_dir", "plain").succeeded()
    program(
        *["dwi2tensor", "dwi.nii", "-fslgrad", "dwi.bvec", "dwi.bval", "theirs.nii"]
    )
    program(*["tensor2metric", "t.nii", "-fa", "fa.nii", "-vector", "v.nii"])
    assert rms(load("t.nii") - load("theirs.nii")) < 0.03 * rms(load("theirs.nii"))
    assert np.quantile(np.abs(load("fa.nii") - load("t_fa.nii")), 0.95) < 1e-4
    assert (
        np.quantile(np.abs(np.abs(load("v.nii")) - load("plain/t_rgb.nii")), 0.95)
        < 1e-3
    )


def test_a_high_shell_gets_a_note_and_no_b0_a_refusal(fit):
    high = antipodal_gradient_table(4, 3000)
    scan = write_scan(Path("dwi.nii"), random_data(high), high)
    assert "takes b = 3000" in fit(scan, "--out_tensor", "t.nii").succeeded().out
    without = table(high.bvecs[1:], n_b0=0)
    scan = write_scan(Path("no_b0.nii"), random_data(without), without)
    fit(scan, "--out_tensor", "t.nii", "--force").refused("needs a b0")
    fit(scan, "--out_noise", "n.nii", "--force").refused("8 voxels")


def test_the_tensor_is_stored_as_dipy_stores_a_symmetric_matrix(fit):
    scan = write_scan(Path("dwi.nii"), whole_head(GTAB, grid=SMALL), GTAB)
    flags = (scan, "--out_tensor", "t.nii", "--skip_existing")
    fit(*flags).succeeded()
    ours = nib.load("t.nii")
    theirs = nifti1_symmat(np.zeros((*SMALL, 6), "f4"), ours.affine)
    assert ours.shape == (*SMALL, 1, 6)
    assert ours.header.get_intent()[0] == theirs.header.get_intent()[0]
    assert "OrientationEncoding" not in sidecar("t.json")
    assert "Already fitted" in fit(*flags).out
