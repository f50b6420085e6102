"""Responses as users bring them. tests/responses holds the scans."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.reconst.csdeconv import AxSymShResponse

from dipy_antipodal import AntipodalError, antipodal_gradient_table, read_gradients
from dipy_antipodal import AntipodalFODModel as Model
from fod_scoring import correlation, csd
from helpers import (
    OUTSIDE,
    ROOT,
    assert_close,
    files_in,
    load,
    needs_mrtrix,
    needs_outside_data,
    program,
    write_scan,
)

FULL = 1 / np.sqrt(4 * np.pi)
CASES = ROOT / "tests" / "responses"
SMALL = CASES / "small_two_shells"
TENSOR = [1.7e-3, 0.3e-3, 0.3e-3]


@pytest.fixture
def deconvolve(fit):
    """Run on one of the cases, with some of its files as the responses."""

    def run(case, responses="", *flags):
        folder = CASES / case
        files = [folder / name for name in responses.split()]
        given = ["--response", *files] if files else []
        return fit(folder / "dwi.nii.gz", "--out_fod", "fod.nii", *given, *flags)

    return run


def read(folder):
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    return load(folder / "dwi.nii.gz"), gtab


def density_in_cortex(case):
    is_cortex = load(CASES / case / "tissues.nii.gz") == 1
    return load("fod.nii")[is_cortex, 0].mean() / FULL


def test_a_newborns_white_matter_is_not_taken_for_grey(deconvolve):
    deconvolve("newborn_three_shells").succeeded()
    assert np.loadtxt("fod_response_gm.txt")[0] * FULL == pytest.approx(120, rel=0.03)
    assert density_in_cortex("newborn_three_shells") < 0.2


def test_a_tiny_brain_keeps_its_cortex(deconvolve):
    assert "grey" not in deconvolve("small_fixed_brain").succeeded().err
    assert density_in_cortex("small_fixed_brain") < 0.1


@needs_mrtrix
def test_one_row_gives_plain_csd(deconvolve):
    folder = CASES / "one_row_response"
    deconvolve(folder.name, "wm.txt", "--sh_basis", "tournier07").succeeded()
    assert not [name for name in files_in(Path()) if "csf" in name]
    data, gtab = read(folder)
    inside = load(folder / "mask.nii.gz") > 0
    theirs = csd(data[inside], gtab, np.loadtxt(folder / "wm.txt"))
    ours = load("fod.nii")[inside]
    assert_close(ours, theirs, 0.03)
    assert np.median(correlation(ours, theirs)) > 0.995


def test_scilpys_files_are_read_as_tensors(deconvolve):
    run = deconvolve("tensor_responses", "wm_frf.txt gm_frf.txt csf_frf.txt")
    assert run.succeeded().err == ""
    bvals = np.unique(np.loadtxt(CASES / "tensor_responses/dwi.bval"))
    expected = 104 * np.exp(-0.8e-3 * bvals) / FULL
    assert_close(np.loadtxt("fod_response_gm.txt"), expected)
    inside = load(CASES / "tensor_responses/mask.nii.gz") > 0
    images = ("fod.nii", "fod_gm.nii", "fod_csf.nii")
    total = sum(load(name)[inside, 0] for name in images)
    assert np.median(total) == pytest.approx(FULL, rel=0.05)


def test_an_isotropic_tissue_has_its_tensors_first_eigenvalue():
    data, gtab = read(CASES / "tensor_responses")
    given = [(TENSOR, 100), ([0.8e-3, 0.5e-3, 0.5e-3], 100), ([3e-3] * 3, 300)]
    found = Model(gtab, given).fit(data[:2, :2, :1]).response.gm
    assert_close(np.ravel(found), 100 * np.exp(-0.8e-3 * np.unique(gtab.bvals)) / FULL)


def test_every_form_of_one_tensor_gives_the_same_odf(tmp_path):
    folder = CASES / "one_row_response"
    data, gtab = read(folder)
    data = data[load(folder / "mask.nii.gz") > 0][:40]
    zonal = np.loadtxt(folder / "wm.txt")  # of this very tensor
    np.savetxt(tmp_path / "column.txt", [*TENSOR, 80])
    expected = Model(gtab, folder / "wm.txt").fit(data).shm_coeff
    for form in (
        (np.array(TENSOR), 80.0),
        [(TENSOR[::-1], 80)],
        ((np.array(TENSOR), np.float64(80)), 0.18),  # from auto_response_ssst
        np.array([*TENSOR, 80]),
        str(tmp_path / "column.txt"),
        AxSymShResponse(80, zonal),
        zonal,
        [np.vstack([[283.6, 0, 0, 0, 0], zonal])],
    ):
        assert_close(Model(gtab, form).fit(data).shm_coeff, expected, 1e-3)


@pytest.mark.parametrize(
    "response, words",
    [
        (([1.7, 0.3, 0.3], 80), r"in mm\^2/s"),
        ([([3e-3] * 3, 240), (TENSOR, 80)], "nearly isotropic"),
        ([(TENSOR, 80), (TENSOR, 80)], "as anisotropic"),
        ([(TENSOR, 80), SMALL / "csf.txt"], "all tissues as tensors"),
        (np.tile([*TENSOR, 80], (3, 1)), "has 3 rows"),
        (AxSymShResponse(80, np.array([63, -42.0]), bvalue=700), "for b = 700"),
        ({"wm": 1}, "got dict"),
    ],
)
def test_a_wrong_form_is_refused_with_its_cause(response, words):
    with pytest.raises(AntipodalError, match=words):
        Model(read(SMALL)[1], response)


@pytest.mark.parametrize(
    "header",
    [
        "# b-values: 0,1000,2500",
        "#bvals = [0, 1000.0, 2.5e3]",
        "# SHELLS 0 1000 2500",
        "# made by hand\n# b (s/mm^2): 0; 1000; 2500",
    ],
)
def test_responses_of_other_shells_are_refused(deconvolve, tmp_path, header):
    rows = (CASES / "responses_of_other_b/mean_csf.txt").read_text()
    (tmp_path / "csf.txt").write_text(f"{header}\n{rows}")
    run = deconvolve("responses_of_other_b", f"mean_wm.txt {tmp_path}/csf.txt")
    run.refused("0, 1000, 2500", "0, 700, 1500")


def test_without_a_header_they_decay_unlike_the_scan(deconvolve):
    run = deconvolve("responses_of_other_b", "mean_wm.txt mean_gm.txt mean_csf.txt")
    assert "decay unlike this scan" in run.succeeded().err


def test_grey_matter_does_not_pass_for_csf(deconvolve):
    assert deconvolve(SMALL, "wm.txt csf.txt").succeeded().err == ""
    said = deconvolve(SMALL, "wm.txt gm.txt", "--force").succeeded().err
    assert "does not decay like CSF" in said


def test_files_that_disagree_or_rise_with_b_are_refused(deconvolve):
    run = deconvolve(SMALL, "wm.txt csf_other_shells.txt")
    run.refused("csf_other_shells.txt is for b = 0, 300, 5000", code=2)
    run = deconvolve(SMALL, "wm_reversed.txt csf_reversed.txt")
    run.refused("wm_reversed.txt", "wrong order", code=2)
    deconvolve(SMALL, "wm.txt csf.txt", "--n_tissues", 3).refused(
        "needs 3 responses", code=2
    )


@pytest.mark.parametrize("smooth", [0, "joint"])
def test_negated_and_mirrored_tables_give_the_same_odfs(smooth):
    data, gtab = read(SMALL)
    response = [SMALL / "wm.txt", SMALL / "csf.txt"]
    first = Model(gtab, response, smooth=smooth).fit(data)
    some_negated = np.random.default_rng(0).choice([-1, 1], (len(gtab.bvals), 1))
    for signs, mirror in ((-1, 1), (some_negated, 1), (1, np.array([-1, 1, 1]))):
        other = gradient_table(gtab.bvals, bvecs=gtab.bvecs * signs * mirror)
        fit = Model(other, response, smooth=first.prior or 0).fit(data)
        mirrored = Sphere(xyz=default_sphere.vertices * mirror)
        assert_close(fit.odf(mirrored), first.odf(default_sphere), 3e-3)


def test_joint_odfs_do_not_depend_on_the_order_of_the_signal(deconvolve):
    flags = ("wm.txt csf.txt", "--smooth", "joint", "--force")
    deconvolve(SMALL, *flags).succeeded()
    expected = load("fod.nii").copy()
    for order in (0, 4):
        deconvolve(SMALL, *flags, "--sh_order_max", order).succeeded()
        assert_close(load("fod.nii"), expected, 1e-4)
    run = deconvolve(SMALL, "wm.txt csf.txt", "--smooth", 0.006, "--sh_order_max", 0)
    run.refused("order 0")


def test_resuming_adds_odfs_to_a_plain_fit(fit, deconvolve):
    fit(SMALL / "dwi.nii.gz").succeeded()
    deconvolve(SMALL, "wm.txt csf.txt", "--skip_existing").succeeded()
    assert load("fod.nii").any()
    assert "Already" in deconvolve(SMALL, "wm.txt csf.txt", "--skip_existing").out
    run = deconvolve(SMALL, "wm.txt csf.txt", "--skip_existing", "--n_tissues", 1)
    run.refused("another --n_tissues")


@pytest.mark.slow
@needs_mrtrix
def test_our_files_average_with_dhollanders(deconvolve):
    folder = CASES / "small_fixed_brain"
    deconvolve(folder).succeeded()
    table = ("-fslgrad", folder / "dwi.bvec", folder / "dwi.bval")
    files = (folder / "dwi.nii.gz", "wm.txt", "gm.txt", "csf.txt")
    options = ("-mask", folder / "mask.nii.gz", "-erode", "0", "-quiet")
    program("dwi2response", "dhollander", *files, *table, *options)
    for tissue in ("wm", "gm", "csf"):
        both = (f"{tissue}.txt", f"fod_response_{tissue}.txt")
        program("responsemean", *both, f"mean_{tissue}.txt", "-legacy", "-quiet")
        expected = np.mean([np.loadtxt(name) for name in both], axis=0)
        assert_close(np.loadtxt(f"mean_{tissue}.txt"), expected)


@needs_outside_data
@pytest.mark.parametrize("change, b0", [("oedema", 121), ("shading", 138)])
def test_single_fibres_are_chosen_by_their_shape(change, b0):
    image = nib.load(OUTSIDE / "five_repeats/dwi.nii.gz")
    data = image.dataobj[..., :21].astype(np.float32)
    gtab = read(OUTSIDE / "five_repeats")[1]
    gtab = gradient_table(gtab.bvals[:21], bvecs=gtab.bvecs[:21])
    if change == "oedema":
        data[38:50, 46:62, 10:24] *= np.where(gtab.b0s_mask, 1.5, 0.4)
    else:
        data *= np.exp(np.linspace(1, -1, data.shape[1]))[:, None, None]
    response = Model(gtab).fit(nib.Nifti1Image(data, image.affine)).response
    assert response.wm[0, 0] * FULL == pytest.approx(b0, rel=0.05)


def test_a_response_from_the_scans_own_best_bundles_is_not_doubted(fit):
    """Looser white matter, which is most of it, decays faster than they do."""
    gtab = antipodal_gradient_table(6, 2000)
    rng = np.random.default_rng(0)
    along = (rng.normal(size=(20, 20, 20, 3)) @ gtab.bvecs.T) ** 2
    along /= along.max(axis=-1, keepdims=True)
    across = np.where(np.arange(20) < 1, 0.2e-3, 0.5e-3)[:, None]
    data = 1000 * np.exp(-gtab.bvals * (across + (1.7e-3 - across) * along))
    scan = write_scan(Path("dwi.nii"), data.astype("f4"), gtab)
    Path("wm.txt").write_text("1.7e-3 2e-4 2e-4 1000")
    Path("csf.txt").write_text("3e-3 3e-3 3e-3 3000")
    flags = ("--response", "wm.txt", "csf.txt", "--out_fod", "fod.nii")
    assert "densities will be wrong" not in fit(scan, *flags).succeeded().err
