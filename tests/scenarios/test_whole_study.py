"""--preset study, and the outputs that it adds: tensor, noise, methods and figures."""

import csv
import io
import json
import shutil
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from anatomy import whole_head
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.cohort.measures import MEASURES
from dipy_antipodal.workflows.cli import fit_main
from dipy_antipodal.workflows.fit import make_options
from helpers import (
    assert_close,
    files_in,
    load,
    random_data,
    save,
    sidecar,
    write_scan,
)
from simulate_head import AFFINE, READOUT, SIGMA
from simulated import BRAIN, GTAB, distorted, noisy, scanned
from study_helpers import validation_errors

pytestmark = pytest.mark.slow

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


def test_the_files_have_the_names_that_other_tools_look_for(study):
    folder, log = study
    ends = ("nii.gz", "bval", "bvec", "b", "json")
    expected = [f"sub-01/dwi/sub-01_desc-preproc_dwi.{end}" for end in ends] + [
        "sub-01/dwi/sub-01_desc-brain_mask.nii.gz",
        "sub-01/dwi/sub-01_model-tensor_param-fa_dwimap.nii.gz",
        "sub-01/fmap/sub-01_desc-preproc_fieldmap.nii.gz",
        "sub-02/dwi/sub-02_model-antipodal_param-noise_dwimap.nii.gz",
        "sub-02/dwi/sub-02_model-antipodal_report.html",
        *("methods.md", "summary.tsv", "index.html"),
    ]
    assert set(expected) <= set(files_in(folder)) and "0 fitted, 2 skipped" in log
    assert (
        max(line.count(".nii") for line in log.splitlines()[1:] if "adds" not in line)
        < 4
    )

    layout = pytest.importorskip("bids").BIDSLayout(folder, False, is_derivative=True)
    for desc, suffix in (("preproc", "dwi"), ("brain", "mask")):
        assert len(layout.get(desc=desc, suffix=suffix, extension=".nii.gz")) == 2


def test_the_validator_sees_and_passes_the_scan_the_mask_and_the_field(study, tmp_path):
    folder = shutil.copytree(study[0], tmp_path / "copy")
    assert not validation_errors(folder)
    for name in ("dwi/sub-01_desc-preproc_dwi", "dwi/sub-01_desc-brain_mask"):
        (folder / f"sub-01/{name}.nii.gz").write_bytes(b"")
    (folder / "sub-01/fmap/sub-01_desc-preproc_fieldmap.json").write_text("{")
    assert {"EMPTY_FILE", "JSON_INVALID"} <= validation_errors(folder)


def test_the_corrected_scan_keeps_what_still_holds(study):
    stems = [study[0] / f"sub-0{n}/dwi/sub-0{n}_desc-preproc_dwi" for n in (1, 2)]
    corrected, untouched = (sidecar(f"{stem}.json") for stem in stems)
    assert corrected["EchoTime"] == 0.08 and untouched.items() >= KEYS.items()
    assert not corrected.keys() & {"SliceTiming", "TotalReadoutTime"}
    assert nib.load(f"{stems[0]}.nii.gz").header.get_zooms()[3] == 3.5


def test_the_methods_say_what_ran_for_how_many(study):
    text = (study[0] / "methods.md").read_text()
    paragraph, _, counts = text.partition("## In how many of the 2 scans")
    assert "Where available, susceptibility distortion was corrected from" in paragraph
    assert "no usable field, susceptibility distortion was not corrected" in paragraph
    assert " of 2" not in paragraph and "too small" not in paragraph
    assert "- 1: Susceptibility distortion was not corrected." in counts
    assert "The diffusion tensor" in text and "b = 0 and 1500" in text
    assert "- Ruthotto L" in text and "- Bates AP" in text
    assert "Jezzard" not in text and "Bayesian" not in text


def test_the_summary_has_the_figures_of_the_simulation(study):
    with (study[0] / "summary.tsv").open() as file:
        first, second = csv.DictReader(file, delimiter="\t")
    data = scanned()
    assert float(second["b0_snr"]) == pytest.approx(
        np.median(data[BRAIN, 0]) / SIGMA, 0.15
    )
    assert float(second["brain_volume"]) == pytest.approx(BRAIN.sum() * 0.064, 0.15)
    assert float(second["framewise_mean"]) < 1 and second["distortion_rms"] == "n/a"
    assert 1.5 < float(first["distortion_rms"]) < 3 and float(second["cnr"]) > 0.5
    assert 0.3 < float(second["wm_fa"]) < 0.8 and 6e-4 < float(second["wm_md"]) < 9e-4
    assert "<h2>Measures</h2>" in (study[0] / "index.html").read_text()


def test_only_a_figure_that_is_far_off_on_its_bad_side_is_an_outlier():
    snr = next(measure for measure in MEASURES if measure.name == "b0_snr")
    assert snr.outliers_among([30, 31, None, 29, 12, 30.5, 60]) == {4: 30.25}
    assert snr.outliers_among([30, 30, 30, 30, 29]) == snr.outliers_among([30, 5]) == {}


def test_a_scan_goes_without_what_it_cannot_support(fit, gtab):
    scan = write_scan(Path("dwi.nii"), whole_head(gtab)[:, :, 8:11], gtab)
    said = fit(scan, "--preset", "study", "--smooth", 0).succeeded().err
    assert "leaves out --correct_motion" in said
    written = set(files_in(Path()))
    assert {"tensor_fa.nii.gz", "noise.nii.gz", "methods.md", "summary.tsv"} <= written
    assert not written & {"motion.tsv", "fieldmap.nii.gz"}
    assert "Head motion was not corrected" in Path("methods.md").read_text()
    without = make_options([scan], preset="study", without=["distortion", "motion"])
    assert not (
        without.out_fieldmap or without.out_motion or without.correct_distortion
    )


def test_a_derivative_source_keeps_its_keys_and_no_name_repeats_desc(fit):
    source = "sub-01_space-ACPC_res-4_desc-preproc"
    write_run(Path("study"), source, scanned(), SkullStripped=True, Resolution="4 mm")
    outputs = ("--out_corrected", "c.nii", "--out_motion", "m.tsv", "--out_dir", "o")
    fit("study", "--bids", "--correct_gain", *outputs).succeeded()
    keys = sidecar(f"o/sub-01/dwi/{source}_dwi.json")
    assert keys["SkullStripped"] is True and keys["Resolution"] == "4 mm"
    assert keys["SpatialReference"].endswith(f"{source}_dwi.nii")
    assert max(name.count("desc-") for name in files_in(Path("o"))) == 1


def test_our_own_masks_serve_two_runs_in_one_folder(fit, gtab):
    for run in (1, 2):
        stem = f"sub-01/dwi/sub-01_run-{run}"
        write_scan(Path(f"study/{stem}_dwi.nii"), random_data(gtab), gtab)
        mask = np.arange(24).reshape(4, 3, 2) < 5 * run
        save(Path(f"masks/{stem}_model-antipodal_mask.nii"), mask.astype("u1"))
    fit(
        "study", "--bids", "--mask", "masks/**/*_mask.nii", "--out_dir", "o"
    ).succeeded()
    results = sorted(Path("o").glob("**/*_dwimap.nii.gz"))
    assert [load(path).any(axis=-1).sum() for path in results] == [5, 10]


def test_opposed_runs_of_one_protocol_do_not_hide_another_protocol(fit):
    for name, b in (("sub-01_dir-AP", 1000), ("sub-01_dir-PA", 1000), ("sub-02", 2000)):
        gtab = antipodal_gradient_table(4, b)
        write_scan(
            Path(f"study/{name[:6]}/dwi/{name}_dwi.nii"), random_data(gtab), gtab
        )
    assert "do not pool" in fit("study", "--bids").succeeded().err


def test_qsipreps_scan_is_written_again_as_its_name_promises(fit):
    source = "sub-01_space-ACPC_desc-preproc"
    stem = Path(f"study/sub-01/dwi/{source}_dwi")
    write_scan(stem.with_suffix(".nii"), scanned()[:, :, 12:20], GTAB, np.eye(4))
    makers = {"GeneratedBy": [{"Name": "qsiprep"}]}
    Path("study/dataset_description.json").write_text(json.dumps(makers))
    quick = ("--smooth", 0, "--without", "motion", "--out_dir", "o", "--force")
    command = ("study", "--bids", "--preset", "study", *quick)
    for frame in ("voxel", "bvec"):
        fit(*command, "--sh_frame", frame).succeeded()
        written = Path(f"o/sub-01/dwi/{source}_dwi.bvec")
        # On this right-handed image, FSL's file would have x reversed.
        assert_close(np.loadtxt(written).T, GTAB.bvecs, 1e-5)
        assert_close(np.loadtxt(written.with_suffix(".b"))[:, :3], GTAB.bvecs, 1e-5)
    methods = " ".join(Path("o/methods.md").read_text().split())
    assert "preprocessed elsewhere, by QSIPrep" in methods
    assert "not corrected" not in methods


def test_the_field_of_a_scan_named_by_its_direction_has_a_valid_name(fit):
    stated = KEYS | {"PhaseEncodingDirection": "j-"}
    write_run(Path("study"), "sub-01_dir-AP", noisy(distorted(-1)), **stated)
    epi = Path("study/sub-01/fmap/sub-01_dir-PA_epi.nii")
    save(epi, noisy(distorted(1))[..., 0], AFFINE)
    link = {"IntendedFor": "dwi/sub-01_dir-AP_dwi.nii", "PhaseEncodingDirection": "j"}
    epi.with_suffix(".json").write_text(json.dumps(KEYS | link))
    quick = ("--smooth", 0, "--without", "motion", "--out_dir", "o")
    fit("study", "--bids", "--preset", "study", *quick).succeeded()
    assert Path("o/sub-01/fmap/sub-01_acq-DirAP_desc-preproc_fieldmap.nii.gz").exists()
    assert not validation_errors(Path("o"))
