"""--out_noise, against planted noise."""

from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from helpers import (
    assert_close,
    load,
    sidecar,
    write_scan,
)
from scoring import rms
from simulate_head import AFFINE, GRID, SIGMA
from simulated import BRAIN, GTAB, POINTS, scanned, still_signal


@pytest.mark.parametrize("order, b", [(4, 1000), (8, 3000)])
def test_the_noise_map_of_rings_follows_a_planted_field(fit, order, b):
    gtab = antipodal_gradient_table(order, b)
    true = SIGMA * np.exp(POINTS @ [0.006, 0, -0.008]).reshape(GRID)
    noise = np.random.default_rng(0).standard_normal((2, *GRID, len(gtab.bvals)))
    real, imaginary = noise * true[..., None]
    data = np.hypot(still_signal(gtab) + real, imaginary).astype(np.float32)
    scan = write_scan(Path("dwi.nii"), data, gtab, AFFINE)
    fit(scan, "--out_noise", "n.nii").succeeded()
    assert rms((load("n.nii") / true - 1)[BRAIN]) < 0.1


def test_the_noise_is_that_of_the_scan_before_it_was_resampled(fit):
    scan = write_scan(Path("dwi.nii"), scanned(is_moving=True), GTAB, AFFINE)
    fit(scan, "--out_noise", "n.nii", "--out_dir", "raw").succeeded()
    fit(scan, "--out_noise", "n.nii", "--correct_motion").succeeded()
    assert sidecar("sh.json")["Motion"]["Corrected"]
    assert_close(load("n.nii"), load("raw/n.nii"), 1e-5)
