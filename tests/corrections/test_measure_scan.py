"""--out_noise, against planted noise."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.workflows.cli import fit_main
from examples.simulate_head import AFFINE, GRID, READOUT, SIGMA
from helpers import (
    assert_close,
    load,
    sidecar,
    write_scan,
)
from scoring import rms
from simulated import BRAIN, GTAB, POINTS, distorted, noisy, scanned, still_signal

KEYS = {"EchoTime": 0.08, "SliceTiming": [0, 1], "TotalReadoutTime": READOUT}


def write_run(root, name, data, **keys):
    path = write_scan(root / f"{name[:6]}/dwi/{name}_dwi.nii", data, GTAB, AFFINE)
    image = nib.Nifti1Image(data, AFFINE)
    image.header.set_zooms((4, 4, 4, 3.5)[: data.ndim])
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    path.with_suffix(".json").write_text(json.dumps(keys))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The derivative of one subject with opposed runs and one without, and the log."""
    root = tmp_path_factory.mktemp("study")
    for name, direction, sign in (("AP", "j-", -1), ("PA", "j", 1)):
        data = noisy(distorted(sign), seed=sign + 1)
        keys = KEYS | {"PhaseEncodingDirection": direction}
        write_run(root, f"sub-01_dir-{name}", data, **keys)
    write_run(root, "sub-02", scanned(), PhaseEncodingDirection="j", **KEYS)
    command = [str(root), "--bids", "--preset", "study", "--smooth", "0"]
    with redirect_stdout(io.StringIO()) as log, redirect_stderr(log):
        assert fit_main(command) == 0, log.getvalue()
        assert fit_main([*command, "--skip_existing"]) == 0
    return root / "derivatives/dipy-antipodal", log.getvalue()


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
