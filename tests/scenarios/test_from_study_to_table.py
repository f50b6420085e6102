"""A simulated study of three heads, taken to its table and on to other programs."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dipy.reconst.dti import TensorModel

from dipy_antipodal import antipodal_gradient_table, preprocess
from helpers import BIN, ROOT, files_in, load, needs_mrtrix, program, write_scan
from scoring import dice
from simulate_head import AFFINE, GRID, head_at
from simulate_study import (
    GTAB,
    NAMES,
    PLANTED,
    Participant,
    labels_of,
    points_of,
    write_atlas,
    write_study,
)
from study_helpers import validation_errors

pytestmark = [pytest.mark.slow]
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
ATLAS = ("--atlas", "template.nii.gz", "labels.nii.gz", "names.txt")


def table(path):
    return pd.read_csv(path, sep="\t")


def true_labels(person):
    points = person.in_template(points_of(GRID, AFFINE))
    return labels_of(head_at(points), points).reshape(GRID)


@needs_mrtrix
def test_the_slurm_example_gives_the_one_commands_results(fit):
    write_study(Path("study"), 3)
    write_atlas(Path())
    options = ("--mrtrix", "--without", "spatial", *ATLAS)
    fit(
        "study", "--bids", "--preset", "study", "--out_dir", "one", *options
    ).succeeded()
    script = ("bash", ROOT / "workflows/examples/slurm_array.sbatch", "study", "app")
    for task in "012":
        assert not Path("app/summary.tsv").exists()
        program(*script, *options, env=ENVIRONMENT | {"SLURM_ARRAY_TASK_ID": task})
    program(*script, *options, env=ENVIRONMENT)
    assert files_in(Path("app")) == files_in(Path("one"))
    for name in files_in(Path("one")):
        if name.endswith(".nii.gz"):
            assert np.array_equal(load(f"app/{name}"), load(f"one/{name}")), name
        if name.endswith(("_dseg.tsv", "regions.tsv", ".txt", ".md")):
            assert Path("app", name).read_bytes() == Path("one", name).read_bytes(), (
                name
            )
    assert not validation_errors("one")
    assert Path("one/index.html").read_text().count("data:image/jpeg") == 3

    regions = table("one/regions.tsv").set_index(["participant_id", "name"])
    assert list(regions.group["sub-02"]) == ["patient"] * len(NAMES)
    stem = "one/sub-01/dwi/sub-01_{}.nii.gz".format
    true = true_labels(Participant(1, False))
    fa = load(stem("model-tensor_param-fa_dwimap"))
    density = load(stem("model-antipodal_param-fod_dwimap"))[..., 0] * np.sqrt(
        4 * np.pi
    )
    in_template = load(stem("space-template_model-tensor_param-fa_dwimap"))
    for number, name in enumerate(NAMES, start=1):
        row, inside = regions.loc["sub-01", name], true == number
        assert dice(load(stem("desc-atlas_dseg")) == number, inside) > 0.8
        assert row.volume_ml == pytest.approx(inside.sum() * 0.064, rel=0.15)
        # A bundle is only three voxels thick, so interpolation mixes in its surround.
        assert 0.85 < row.fa / fa[inside].mean() < 1
        assert 0.85 < row.density / density[inside].mean() < 1
        assert row.md == pytest.approx((row.ad + 2 * row.rd) / 3, rel=1e-4)
        own = in_template[load("labels.nii.gz") == number]
        assert row.fa == pytest.approx(own.mean(), rel=0.01)

    # The manual's recipe for a template of fibre ODFs.
    for kind, ending in (("fods", "param-fod_dwimap"), ("masks", "brain_mask")):
        Path(kind).mkdir()
        for path in Path("one").glob(f"sub-*/dwi/*{ending}.nii.gz"):
            shutil.copy(path, Path(kind, f"{path.name[:6]}.nii.gz"))
    quick = ("-type", "rigid", "-rigid_scale", "0.5", "-rigid_lmax", "2")
    quick += ("-rigid_niter", "10", "-nthreads", "2")
    program("population_template", "fods", "-mask_dir", "masks", "t.nii", *quick)
    assert load("t.nii").shape[3] == 45
    assert load("t.nii")[..., 0].max() == pytest.approx(0.282, rel=0.2)


def test_a_planted_loss_shows_in_its_region_alone_and_a_cut_one_has_no_value(fit):
    write_atlas(Path())
    for name, is_patient in (("before", False), ("after", True)):
        data = Participant(2, is_patient).scan().reshape(*GRID, -1).astype("f4")
        write_scan(Path("in", name, "dwi.nii"), data, GTAB, AFFINE)
    write_scan(Path("in/cut/dwi.nii"), data[:, :, :20], GTAB, AFFINE)
    said = fit("in/*/dwi.nii", "--mask", "auto", *ATLAS).succeeded()
    assert "does not cover the region" in said.err and "bridge" in said.err
    regions = table("regions.tsv").set_index(["scan", "name"])
    before, after, cut = (
        regions.loc[f"in/{n}/dwi.nii"] for n in ("before", "after", "cut")
    )
    change = after.fa / before.fa - 1
    assert -0.1 < change[PLANTED] < -0.05 and change.drop(PLANTED).abs().max() < 0.01
    assert np.isnan([cut.fa["bridge"], cut.volume_ml["bridge"]]).all()
    assert cut.coverage["bridge"] < 0.5 and before.density.isna().all()
    assert cut.fa[PLANTED] == pytest.approx(after.fa[PLANTED], rel=0.03)

    # ITK adds the displacement to a template's point, in LPS, to reach the scan's.
    warp = nib.load("after/regions_warp.nii.gz")
    points = points_of(warp.shape[:3], warp.affine)
    is_brain = head_at(points).bundles.max(axis=0) > 0.5
    in_scan = points + warp.get_fdata().reshape(-1, 3) * [-1, -1, 1]
    missed = (Participant(2, True).in_template(in_scan) - points)[is_brain]
    assert np.median(np.linalg.norm(missed, axis=1)) < 2

    Path("names.txt").write_text("1 a\n2 b\n3 c\n4 d\n5 e\n")
    again = ("in/cut/dwi.nii", "--mask", "auto", "--out_dir", "cut", "--skip_existing")
    fit(*again, *ATLAS).refused("another --atlas")


def test_python_finds_the_labels_in_a_right_handed_image(fit):
    write_atlas(Path())
    person = Participant(3, False)
    image = nib.Nifti1Image(person.scan().reshape(*GRID, -1), AFFINE)
    found = preprocess(nib.as_closest_canonical(image), GTAB, atlas=ATLAS[1:3])
    left = NAMES.index(PLANTED) + 1
    assert dice(found.labels[::-1] == left, true_labels(person) == left) > 0.8


def test_the_group_level_fits_nothing_itself(fit):
    write_study(Path("study"), 1)
    run = fit("study", "out", "group")
    assert run.code == 3 and "Run the participant level" in run.err
    assert not list(Path("out").rglob("*.nii.gz"))


def test_dipy_fits_kurtosis_to_the_corrected_scan(fit):
    gtab = antipodal_gradient_table([4, 4], [1000, 2000], n_b0=2)
    head = head_at(points_of(GRID, AFFINE))
    data = np.column_stack(list(map(head.signal, gtab.bvals, gtab.bvecs * [-1, 1, 1])))
    data = data.reshape(*GRID, -1)[:, :, 12:21].astype("f4")
    scan = write_scan(Path("dwi.nii"), data, gtab, AFFINE)
    outputs = ("--out_corrected", "c.nii.gz", "--out_mask", "m.nii.gz")
    fit(scan, "--mask", "auto", "--correct_gain", *outputs).succeeded()
    inputs = ("c.nii.gz", "c.bval", "c.bvec", "m.nii.gz")
    program(
        BIN / "dipy_fit_dki", *inputs, "--out_dir", "dki", "--save_metrics", "fa", "mk"
    )
    is_pure = (head.bundles.max(axis=0) > 0.98).reshape(GRID)[:, :, 12:21]
    expected = TensorModel(gtab).fit(data[is_pure]).fa.mean()
    assert load("dki/fa.nii.gz")[is_pure].mean() == pytest.approx(expected, rel=0.02)
    assert (
        np.median(np.abs(load("dki/mk.nii.gz")[is_pure])) < 0.2
    )  # one tensor has none
