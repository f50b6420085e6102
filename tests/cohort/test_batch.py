"""One BIDS study that holds every kind in tests/studies, run as a user would."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from helpers import BIN, files_in
from study_helpers import STUDIES, add_series, place, read_summary, validation_errors

# Each participant is named after its folder. These are the shells and their orders.
EXPECTED = {
    "bad_quaternion_no_sform": {1000: 6},
    "bids_b0_only": {1000: 6},
    "bruker_one_shell": {1000: 6},
    "bruker_two_shells": {500: 6, 1500: 6},
    "eight_shells": {1500: 2, 2250: 2, 3000: 2, 3750: 4, 4500: 4, 5250: 4, 6000: 4},
    "extra_volumes": {},  # only the user can say which volumes are extra
    "few_at_b100": {700: 2, 2000: 2},
    "fsl_folder": {1000: 6},
    "long_vectors_code_b": {1000: 6, 2000: 6},
    "mask_other_axis_order": {1000: 6},
    "multipart": {3000: 8},
    "one_direction": {},
    "order_is_not_a_maximum": {500: 2, 1000: 4, 2000: 4, 3000: 8},
    "qsiprep_masks": {1000: 6},
    "reverse_pe_three_directions": {1000: 8, 2000: 8},
    "scaled_already": {300: 2, 1100: 8},
    "shell_name_varies": {800: 2, 850: 2, 2000: 6},
    "split_shell": {800: 6},
    "trace_in_some_scans": {1000: 6},
    "two_tight_shells": {2000: 8},
    "vectors_2_percent_long": {1000: 6},
    "wide_shell": {750: 4, 1300: 6, 1900: 8},
}
COMMAND = (
    "study --bids --join_runs --exclude_directionless --skip_existing --out_dir fits "
    "--out_summary summary.tsv --out_gfa gfa.nii.gz --out_odf odf.nii.gz "
    "--out_rish rish.nii.gz --out_dwi dwi.nii.gz --log_file fits/fit.log"
)


def participant(case):
    return f"sub-{case.replace('_', '')}"


def add_participant(case):
    """Copy a folder into the study. The subjects of a study become sessions."""
    if case == "fsl_folder":
        for name, end in (
            ("data.nii.gz", "nii.gz"),
            ("bvals", "bval"),
            ("bvecs", "bvec"),
        ):
            shutil.copy(STUDIES / case / name, f"{place(participant(case))}.{end}")
    add_series(participant(case), case)
    for path in (STUDIES / case).glob("study/sub-*/dwi/*"):
        name = path.name.replace("sub-", f"{participant(case)}_ses-")
        shutil.copy(path, place(name).with_name(name))


def run_command(folder, *more):
    command = [BIN / "dipy_fit_antipodal", *COMMAND.split(), *more]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Return the folder in which the study was fitted, and how the command ended."""
    folder = tmp_path_factory.mktemp("mixed")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for case in EXPECTED:
            add_participant(case)
    return folder, run_command(folder, "--jobs", "2", "--num_threads", "2")


def test_every_kind_is_in_it():
    assert sorted(EXPECTED) == sorted(p.name for p in STUDIES.iterdir() if p.is_dir())


def test_each_scan_gets_its_shells_and_orders(study):
    folder, done = study
    rows = read_summary(folder / "fits/summary.tsv")
    for case, expected in EXPECTED.items():
        own = [row for row in rows if f"/{participant(case)}/" in row["scan"]]
        fitted = [row for row in own if row["status"] == "fitted"]
        assert own and {int(r["b"]): int(r["order"]) for r in fitted} == expected, case
        assert all((folder / row["output"]).is_file() for row in fitted)
    assert done.returncode == 3 and "Traceback" not in done.stderr
    last = done.stderr.splitlines()[-1]
    assert "22 fitted, 3 skipped, 1 failed: study/sub-extravolumes" in last
    for words in ("have different shells", "differ in name", "differ in SH order"):
        assert words in done.stderr


def test_resuming_fits_nothing_and_gives_the_same_table(study):
    folder, _ = study
    before = (folder / "fits/summary.tsv").read_text()
    assert "0 fitted, 25 skipped, 1 failed" in run_command(folder).stderr
    assert (folder / "fits/summary.tsv").read_text() == before


def test_the_validator_passes_the_derivative(study, tmp_path):
    assert not validation_errors(study[0] / "fits")
    shutil.copytree(study[0] / "fits/sub-multipart", tmp_path / "sub-multipart")
    shutil.copy(study[0] / "fits/dataset_description.json", tmp_path)
    assert "NOT_INCLUDED" in validation_errors(tmp_path)  # it has no .bidsignore


@pytest.mark.slow
@pytest.mark.parametrize("is_derivative", [True, False])
def test_pybids_gives_each_image_its_own_metadata(is_derivative, study):
    bids, fits = pytest.importorskip("bids"), study[0] / "fits"
    layout = bids.BIDSLayout(fits, validate=False, is_derivative=is_derivative)
    images = [fits / name for name in files_in(fits) if name.endswith(".nii.gz")]
    quantities = set()
    for image in images:
        own = json.loads(Path(str(image).replace(".nii.gz", ".json")).read_text())
        assert dict(layout.get_metadata(str(image))) == own, image
        quantities.add(own["Quantity"])
    assert quantities == {"signal", "qball", "gfa", "rish", "dwi"}
    (found,) = layout.get(param="gfa", shell=1300, extension=".nii.gz")
    assert found.filename.startswith("sub-wideshell_model-antipodalb1300_param-gfa")
