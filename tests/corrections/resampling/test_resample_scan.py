"""Resampling heads that moved, and joined runs that differ in position or timing."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation

from dipy_antipodal import read_gradients
from helpers import (
    OUTSIDE,
    degrees_between,
    load,
    needs_outside_data,
    random_data,
    write_scan,
)
from scoring import rms
from simulate_head import AFFINE, GRID, TO_WORLD, head_at
from simulated import BRAIN, GTAB, noisy, still_signal

JOINED = ("study", "--bids", "--join_runs", "--out_dir", "out")


def write_run(number, data, gtab, affine=AFFINE, **keys):
    path = Path(f"study/sub-01/dwi/sub-01_run-{number}_dwi.nii")
    write_scan(path, data, gtab, affine)
    path.with_suffix(".json").write_text(json.dumps({"MultipartID": "a", **keys}))


def test_a_run_whose_view_has_moved_is_joined_in_the_first_ones_axes(fit):
    turn = Rotation.from_euler("x", 8, degrees=True).as_matrix()
    affine = nib.affines.from_matvec(turn, [1, -2, 6]) @ AFFINE
    head = head_at(nib.affines.apply_affine(affine, np.indices(GRID).reshape(3, -1).T))
    in_world = GTAB.bvecs @ TO_WORLD @ turn.T
    tilted = np.column_stack(list(map(head.signal, GTAB.bvals, in_world)))
    write_run(1, noisy(still_signal(), 10), GTAB)
    write_run(2, noisy(tilted.reshape(*GRID, -1), 10, seed=1), GTAB, affine)
    assert "only by --correct_motion" in fit(*JOINED).err

    fit(*JOINED, "--correct_motion", "--out_corrected", "c.nii").succeeded()
    stem = "out/sub-01/dwi/sub-01_desc-preproc_dwi"
    later = np.s_[..., len(GTAB.bvals) :]
    expected = gradient_table(GTAB.bvals, bvecs=in_world @ TO_WORLD)
    vectors = np.loadtxt(f"{stem}.bvec")[later].T
    weighted = ~GTAB.b0s_mask
    assert degrees_between(vectors[weighted], expected.bvecs[weighted]).max() < 1
    true = still_signal(expected)[BRAIN]
    assert rms(load(f"{stem}.nii")[later][BRAIN] - true) < 0.06 * rms(true)


def test_other_echo_times_and_phase_axes_are_named(fit, gtab):
    write_run(1, random_data(gtab), gtab, EchoTime=0.079, PhaseEncodingAxis="j")
    write_run(2, random_data(gtab), gtab, EchoTime=0.109, PhaseEncodingAxis="i")
    said = fit(*JOINED).succeeded().err
    assert "run-1_dwi.nii has 79 ms" in said and "run-2_dwi.nii has 109 ms" in said
    assert "differ in phase encoding" in said and "run-2_dwi.nii has i" in said


@needs_outside_data
def test_a_volume_that_is_too_bright_is_not_excused_by_having_moved(fit):
    folder = OUTSIDE / "raw_heads" / "philips_achieva"
    image = nib.load(folder / "dwi.nii.gz")
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    data = image.get_fdata(dtype=np.float32)
    data[..., 26] *= 3  # in which the head had moved across the slices
    scan = write_scan(Path("dwi.nii"), data, gtab, image.affine)
    result = fit(scan, "--correct_motion", "--repair", "--mask", "auto")
    assert "Volume 26 is unlike all the others" in result.err
