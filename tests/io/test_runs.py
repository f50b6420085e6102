"""--join_runs."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from dipy_antipodal import antipodal_gradient_table
from helpers import (
    LAS,
    assert_close,
    dipy_fit,
    load,
    random_data,
    save,
    unit,
    write_scan,
)
from study_helpers import DERIVATIVE, add_series, copy_study, images_in, place

JOIN = ("study", "--bids", "--join_runs")
RESULT = DERIVATIVE / "sub-01/dwi/sub-01_model-antipodal_param-sh_dwimap.nii.gz"


@pytest.fixture
def runs(fit):
    copy_study("multipart")
    return [Path(f"{place(f'sub-01_run-{run}')}.nii.gz") for run in (1, 2, 3, 4)]


def beside(run, extension):
    return run.with_name(run.name.split(".")[0] + extension)


def joined_fit(runs, dropped=()):
    data = np.concatenate([load(run) for run in runs], axis=-1)
    bvals, bvecs = (
        np.delete(np.hstack([np.loadtxt(beside(r, end)) for r in runs]), dropped, -1)
        for end in (".bval", ".bvec")
    )
    bvecs[:, bvals > 0] = unit(bvecs.T[bvals > 0]).T
    gtab = gradient_table(bvals, bvecs=bvecs)
    return dipy_fit(np.delete(data, dropped, -1), gtab, 8)


def test_runs_are_fitted_as_one_scan(fit, runs):
    assert fit(*JOIN).succeeded().err == ""
    assert images_in() == ["sub-01_model-antipodal"]
    assert_close(load(RESULT), joined_fit(runs))
    assert "0 fitted, 1 skipped" in fit(*JOIN, "--skip_existing").out
    os.utime(runs[2], (0, 0))
    assert "another or an older dwi_3 file" in fit(*JOIN, "--skip_existing").err


def test_without_the_flag_there_is_a_note(fit, runs):
    assert "--join_runs" in fit("study", "--bids").succeeded().out
    assert len(images_in()) == 4


def test_runs_may_be_stored_differently_and_volumes_count_across_them(fit, runs):
    image = nib.Nifti1Image(load(runs[1]), LAS)
    image.set_data_dtype(np.int16)  # nibabel then gives it a slope
    runs[1].unlink()
    runs[1] = beside(runs[1], ".nii")
    nib.save(image, runs[1])
    assert fit(*JOIN, "--exclude", 3, 20, 63).succeeded().err == ""
    assert_close(load(RESULT), joined_fit(runs, [3, 20, 63]), 1e-5)


def test_a_3d_b0_may_be_a_run(fit, runs):
    extra = save(Path(f"{place('sub-01_run-10')}.nii.gz"), load(runs[0])[..., 0])
    for end, text in (
        (".bval", "0"),
        (".bvec", "0\n0\n0"),
        (".json", '{"MultipartID": "a"}'),
    ):
        beside(extra, end).write_text(text)
    fit(*JOIN).succeeded()
    sidecar = json.loads(beside(RESULT, ".json").read_text())
    assert sidecar["Model"]["Parameters"]["B0Volumes"] == [0, 16, 32, 48, 64]


def test_different_grids_are_refused(fit, runs):
    save(runs[3], load(runs[3]), nib.affines.from_matvec(LAS[:3, :3], [0, 1, 0]))
    run = fit(*JOIN)
    assert run.code == 3 and "different grids" in run.err and "run-4" in run.err
    assert not DERIVATIVE.exists()


@pytest.mark.parametrize("flags", [(), ("--exclude", 32)], ids=["b0s", "a shell"])
def test_different_scales_are_a_warning(flags, fit, runs):
    save(runs[2], 1.5 * load(runs[2]))
    warning = fit(*JOIN, *flags).succeeded().err
    assert "intensity scale: sub-01_run-3_dwi.nii.gz is 1." in warning
    assert "run-2" not in warning


def test_different_phase_encodings_are_a_warning(fit, runs):
    Path("study/dwi.json").write_text('{"PhaseEncodingDirection": "j"}')
    assert fit(*JOIN, "--out_dir", "o").succeeded().err == ""
    own = {"MultipartID": "a", "PhaseEncodingDirection": "j-"}
    beside(runs[1], ".json").write_text(json.dumps(own))
    assert "run-2_dwi.nii.gz has j-" in fit(*JOIN).succeeded().err


def test_two_acquisitions_in_one_session_get_their_own_names(fit, runs):
    for run in runs[2:]:
        beside(run, ".json").write_text('{"MultipartID": "dwi_2"}')
    fit(*JOIN).succeeded()
    assert images_in() == [
        f"sub-01_acq-{name}_model-antipodal" for name in ("a", "dwi2")
    ]


def test_a_broken_json_matters_only_when_joining(fit, runs):
    beside(runs[0], ".json").write_text("{")
    assert "run-1_dwi.json is not valid JSON" in fit(*JOIN).err
    assert "Cannot tell" in fit("study", "--bids").succeeded().err


def test_an_extra_volume_in_a_run_has_its_number_in_the_whole_scan(fit, runs):
    expected, data = joined_fit(runs), load(runs[1])
    save(runs[1], np.concatenate([data, 9 * data[..., :1]], axis=-1))
    assert "--exclude 32." in fit(*JOIN).err
    fit(*JOIN, "--exclude", 32).succeeded()
    assert_close(load(RESULT), expected)


def test_a_run_whose_lengths_code_its_shells_keeps_them(fit):
    add_series("sub-1_run-1", "long_vectors_code_b", MultipartID="a")  # 1000 and 2000
    stem = place("sub-1_run-2")
    stem.with_suffix(".json").write_text('{"MultipartID": "a"}')
    gtab = antipodal_gradient_table(4, 3000)
    first = nib.load(f"{place('sub-1_run-1')}.nii.gz")
    write_scan(
        Path(f"{stem}.nii"), random_data(gtab, first.shape[:3]), gtab, first.affine
    )
    fit(*JOIN).succeeded()
    assert images_in() == [f"sub-1_model-antipodalb{b}" for b in (1000, 2000, 3000)]


def test_broken_metadata_fail_only_their_own_folder(fit, runs):
    add_series("sub-02", "bruker_one_shell")
    beside(runs[1], ".json").write_text('{"MultipartID": "a",}')
    run = fit(*JOIN)
    assert run.code == 3 and "not valid JSON" in run.err and "line 1" in run.err
    assert images_in() == ["sub-02_model-antipodal"]
