import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from helpers import (
    BIN,
    ROOT,
    add_scan,
    assert_close,
    files_in,
    load,
    program,
    random_data,
    save,
    write_scan,
)

PATTERNS = ("in/*/dwi.nii.gz", "in/*/dwi.bval", "in/*/dwi.bvec", "--out_dir", "o")


@pytest.fixture
def cohort(fit):
    names = ["s1", "s10", "s2"]
    return {name: add_scan(f"in/{name}/dwi.nii.gz", i) for i, name in enumerate(names)}


def assert_fitted(expected):
    assert sorted(os.listdir("o")) == sorted(expected)
    for name, coeffs in expected.items():
        assert files_in(Path("o", name)) == ["sh.json", "sh.nii.gz"]
        assert_close(load(f"o/{name}/sh.nii.gz"), coeffs)


@pytest.mark.parametrize("jobs", [1, 2])
def test_one_bad_subject_fails_alone(jobs, fit, cohort):
    add_scan("in/s0/dwi.nii.gz", 5)
    os.remove("in/s0/dwi.bvec")  # pairing by position would shift every other one
    add_scan("in/s3/dwi.nii.gz", 6, (20, 20, 20))
    os.truncate("in/s3/dwi.nii.gz", 200_000)
    run = fit(*PATTERNS, "--jobs", jobs, "--num_threads", 2)
    assert run.code == 3 and "Traceback" not in run.err
    assert run.err.splitlines()[-1] == (
        "ERROR: 3 fitted, 0 skipped, 2 failed: in/s0/dwi.nii.gz, in/s3/dwi.nii.gz"
    )
    assert_fitted(cohort)


def test_one_table_may_serve_all(fit, cohort):
    fit(
        "in/*/dwi.nii.gz", "in/s2/dwi.bval", "in/*/dwi.bvec", "--out_dir", "o"
    ).succeeded()
    assert_fitted(cohort)


@pytest.mark.parametrize(
    "layout", ["in/{}/mask.nii", "masks/{}/m.nii", "masks/{}_mask.nii"]
)
def test_masks_are_paired(layout, fit, cohort):
    for i, name in enumerate(cohort):
        mask = np.arange(24).reshape(4, 3, 2) % 3 == i
        save(Path(layout.format(name)), mask.astype("u1"))
        cohort[name] *= mask[..., None]
    save(Path(layout.format("a_stranger")), np.ones((4, 3, 2)))
    fit("in/*/dwi.nii.gz", "--mask", layout.format("*"), "--out_dir", "o").succeeded()
    assert_fitted(cohort)


def test_one_folder_is_paired_by_stem(fit):
    expected = {
        name: add_scan(f"in/{name}.nii", i) for i, name in enumerate(["a", "a-2"])
    }
    add_scan("in/b.nii", 3)
    os.remove("in/b.bvec")
    run = fit("in/*.nii", "in/*.bval", "in/*.bvec", "--out_dir", "o")
    assert run.code == 3 and "belongs with in/b.nii" in run.err
    assert_fitted(expected)


def test_sessions_keep_their_folders(fit):
    for i, folder in enumerate(("s1/ses-1", "s2/ses-1")):
        add_scan(f"in/{folder}/dwi.nii", i)
        save(Path(f"masks/{folder}/m.nii"), np.ones((4, 3, 2)))
    for pattern in ("in/*/ses-1/dwi.nii", "in/**/dwi.nii"):
        fit(
            pattern, "--mask", "masks/*/*/m.nii", "--out_dir", "o", "--force"
        ).succeeded()
        assert files_in(Path("o"))[1::2] == ["s1/ses-1/sh.nii.gz", "s2/ses-1/sh.nii.gz"]


def test_collisions_are_refused_before_any_work(fit, cohort):
    add_scan("in/s2/again.nii.gz", 9)
    fit("in/*/*.nii.gz", "--out_dir", "o").refused(
        "collide", "again.nii.gz", "s2/dwi.nii.gz"
    )
    assert not Path("o").exists()


def test_existing_paths_are_not_patterns(fit):
    expected = {"s[1]": add_scan("in[a]/s[1]/dwi.nii", 0)}
    add_scan("ina/s1/dwi.nii", 1)
    fit("in[a]/s[1]/dwi.nii").succeeded()
    assert_close(load("sh.nii.gz"), expected["s[1]"])
    fit("in[a]/*/dwi.nii", "--out_dir", "o").succeeded()
    assert_fitted(expected)


def test_unquoted_and_empty_patterns(fit, cohort):
    fit(*Path("in").glob("*/dwi.nii.gz")).refused("put it in quotes", code=2)
    fit(*sorted(Path("in").glob("*/dwi.*"))).refused("put it in quotes", code=2)
    fit("in/*/none.nii").refused("No file matches")


def test_skip_existing(fit, cohort):
    def resume(*flags):
        run = fit(*PATTERNS, "--skip_existing", *flags)
        return (run.err or run.out).splitlines()[-1], run.err

    assert "3 fitted, 0 skipped" in resume()[0]
    assert "0 fitted, 3 skipped" in resume("--num_threads", 1)[0]
    os.truncate("o/s1/sh.nii.gz", 100)
    os.remove("o/s2/sh.json")
    assert "2 fitted, 1 skipped" in resume()[0]
    assert_fitted(cohort)

    summary, errors = resume("--normalize")
    assert "3 failed" in summary and "another --normalize. Add --force" in errors
    assert_fitted(cohort)
    cohort["s1"] = add_scan("in/s1/dwi.nii.gz", 8)
    assert "0 fitted, 2 skipped, 1 failed" in resume()[0]
    assert "1 fitted, 2 skipped" in resume("--force")[0]
    assert_fitted(cohort)
    assert "3 fitted" in resume("--out_gfa", "gfa.nii")[0]


def test_skip_existing_spares_other_peoples_files(fit, scan):
    shutil.copy(scan, "sh.nii.gz")
    fit(scan, "--skip_existing").refused("sh.nii.gz exists")


def test_skip_existing_notices_and_keeps_an_edited_result(fit, scan):
    fit(scan, "--out_sh", "sh.nii").succeeded()
    image = nib.load("sh.nii", mmap=False)
    halved = image.get_fdata() / 2
    nib.save(nib.Nifti1Image(halved, image.affine, image.header), "sh.nii")
    fit(scan, "--out_sh", "sh.nii", "--skip_existing").refused("sh.nii exists")
    assert_close(load("sh.nii"), halved)


def test_bids(fit):
    own = add_scan("raw/sub-01/ses-a/dwi/sub-01_ses-a_run-1_dwi.nii.gz", 0)
    inherited = add_scan("raw/sub-02/dwi/sub-02_acq-x_dwi.nii", 1)
    os.rename("raw/sub-02/dwi/sub-02_acq-x_dwi.bval", "raw/dwi.bval")
    os.rename("raw/sub-02/dwi/sub-02_acq-x_dwi.bvec", "raw/acq-x_dwi.bvec")
    Path("raw/acq-y_dwi.bvec").write_text("not for these scans")
    add_scan("raw/sub-02/dwi/sub-02_part-phase_dwi.nii", 2)
    gtab = antipodal_gradient_table([2, 4], [700, 2000])
    write_scan(Path("raw/sub-03/dwi/sub-03_dwi.nii"), random_data(gtab), gtab)
    for name in ("sub-01_ses-a", "sub-02", "sub-03"):
        save(Path(f"masks/{name}_desc-brain_mask.nii"), np.ones((4, 3, 2)))

    fit("raw", "--bids", "--mask", "masks/*_mask.nii").succeeded()
    out = Path("raw/derivatives/dipy-antipodal")
    images = [name for name in files_in(out) if name.endswith(".gz")]
    assert images == [
        "sub-01/ses-a/dwi/sub-01_ses-a_run-1_model-antipodal_param-sh_dwimap.nii.gz",
        "sub-02/dwi/sub-02_acq-x_model-antipodal_param-sh_dwimap.nii.gz",
        "sub-03/dwi/sub-03_model-antipodalb2000_param-sh_dwimap.nii.gz",
        "sub-03/dwi/sub-03_model-antipodalb700_param-sh_dwimap.nii.gz",
    ]
    assert_close(load(out / images[0]), own)
    assert_close(load(out / images[1]), inherited)
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"

    for name in ("sub-01", "sub-02", "sub-03"):
        save(Path(f"folders/{name}/mask.nii"), np.ones((4, 3, 2)))
    fit(
        "raw",
        "--bids",
        "--mask",
        "folders/*/mask.nii",
        "--shell",
        700,
        "--out_dir",
        "b",
    )
    assert files_in(Path("b"))[-1] == images[-1]

    Path("raw/dataset_description.json").write_text('{"Name": "raw"}')
    fit("raw", "--bids", "--out_dir", "raw", "--force").refused("another dataset")
    fit("masks", "--bids").refused("no sub-*")


def test_the_example_scripts(cohort):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    program("bash", ROOT / "workflows/examples/batch.sh", "in", "o", env=environment)
    Path("o/fit.log").unlink()
    assert_fitted(cohort)
    said = program(
        "bash", ROOT / "workflows/examples/batch.sh", "in", "o", env=environment
    )
    assert "0 fitted, 3 skipped" in said


def test_a_folders_only_mask_is_doubted_if_named_for_another_scan(fit, cohort):
    for name, owner in (("s1", "s1"), ("s10", "brain"), ("s2", "s1")):
        save(Path(f"in/{name}/{owner}_mask.nii"), np.ones((4, 3, 2)))
    run = fit("in/*/dwi.nii.gz", "--mask", "in/*/*_mask.nii", "--out_dir", "o")
    (warning,) = run.succeeded().err.splitlines()
    assert "in/s2/s1_mask.nii is named for s1" in warning
