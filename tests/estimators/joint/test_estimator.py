"""The joint estimator, on each voxel's own measurements."""

import json
import pickle

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.shm import CsaOdfModel
from scipy.spatial.transform import Rotation

from dipy_antipodal import (
    AntipodalError,
    AntipodalWarning,
    JointPrior,
    antipodal_gradient_table,
)
from dipy_antipodal import OptimalAntipodalSHModel as Model
from helpers import (
    BASES,
    OUTSIDE,
    assert_close,
    dipy_basis,
    dipy_fit,
    needs_outside_data,
    ordinary_table,
    table,
)
from noise import rare_crossing_errors
from scoring import on_sphere, scan, truth
from short_scan_data import short_scans
from short_scan_methods import OURS, dipy_default
from simulate import crossings, mixed_brain, relative_error

GTAB = antipodal_gradient_table([4, 6], [1000, 3000], n_b0=2)
TISSUE = mixed_brain(np.random.default_rng(0), 600)
SNR = 20
DATA = scan(TISSUE, GTAB, SNR)
DENSE = table(default_sphere.vertices, 3000, n_b0=0)


def subset(kept):
    return gradient_table(GTAB.bvals[kept], bvecs=GTAB.bvecs[kept])


def error(fit, tissue=TISSUE):
    return relative_error(on_sphere(fit), truth(tissue, fit.model.shell))


@pytest.fixture(scope="module")
def fit():
    return Model(GTAB, shell=3000, smooth="joint").fit(DATA, sigma=1 / SNR)


def refit(fit, data=DATA, gtab=GTAB, sigma=1 / SNR, **options):
    return Model(gtab, shell=3000, smooth=fit.prior, **options).fit(data, sigma=sigma)


def test_beats_auto_on_both_shells(fit):
    assert (fit.model.method, fit.shm_coeff.shape) == ("joint", (600, 45))
    for b in (1000, 3000):
        auto = Model(GTAB, shell=b, smooth="auto").fit(DATA, sigma=1 / SNR)
        assert error(fit.for_shell(b)) < 0.85 * error(auto)


@needs_outside_data
def test_predicts_left_out_directions_of_a_real_brain():
    short = next(short_scans(OUTSIDE / "two_shell_brain"))
    ratio = short.error(OURS["joint"](short)) / short.error(dipy_default(short))
    assert np.sqrt(ratio) <= 0.74


def test_learning_from_left_out_volumes_pays():
    # The first fit alone reaches 0.9 of auto's error here.
    gtab, tissue = (
        antipodal_gradient_table(8, 3000),
        crossings(np.random.default_rng(1), 1500),
    )
    data = scan(tissue, gtab, 30).astype(np.float32)
    joint, auto = (Model(gtab, smooth=s).fit(data) for s in ("joint", "auto"))
    assert error(joint, tissue) < 0.8 * error(auto, tissue)


def test_rare_crossings_are_not_smoothed_away():
    errors = rare_crossing_errors(3000, 30, order=6)
    assert errors["joint"] < errors["auto"] < 1


def test_no_other_voxel_takes_part(fit):
    shuffled = np.random.default_rng(0).permutation(len(DATA))
    assert_close(refit(fit, DATA[shuffled]).shm_coeff, fit.shm_coeff[shuffled], 1e-10)
    assert_close(refit(fit, DATA[7]).shm_coeff, fit.shm_coeff[7], 1e-10)


def test_turns_with_the_table_and_ignores_the_order_of_volumes(fit):
    turn = -Rotation.random(None, 4).as_matrix()  # with a reflection
    turned = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs @ turn.T)
    other = Model(turned, shell=3000, smooth="joint").fit(DATA, sigma=1 / SNR)
    turned_dense = table(default_sphere.vertices @ turn.T, 3000, n_b0=0)
    assert_close(other.predict(turned_dense), fit.predict(DENSE), 1e-5)
    order = np.random.default_rng(0).permutation(len(GTAB.bvals))
    shuffled = Model(subset(order), shell=3000, smooth="joint").fit(DATA[:, order])
    assert_close(shuffled.shm_coeff, refit(fit, sigma=None).shm_coeff, 1e-5)


@pytest.mark.parametrize("sh_basis", BASES)
def test_every_basis_holds_the_same_signal_and_power(fit, sh_basis):
    other = refit(fit, DATA[:20], sh_basis=sh_basis)
    signal = other.shm_coeff @ dipy_basis(8, default_sphere.vertices, sh_basis).T
    assert_close(signal, fit[:20].predict(DENSE))
    orthonormal = dipy_fit(signal, DENSE, 8, "descoteaux07")
    degrees = np.split(orthonormal**2, [1, 6, 15, 28], axis=1)
    assert_close(other.rish, np.column_stack([d.sum(axis=1) for d in degrees]))


def test_predicts_every_shell_in_the_units_of_the_data(fit):
    expected = TISSUE.signal(GTAB.bvals, GTAB.bvecs)
    assert relative_error(fit.predict(), expected) < 0.5 * relative_error(
        DATA, expected
    )
    normalized = refit(fit, normalize=True)
    assert_close(normalized.shm_coeff * fit.b0[:, None], fit.shm_coeff)
    assert_close(normalized.predict(), fit.predict())
    assert_close(fit[3].for_shell(1000).predict(), fit.predict()[3])
    assert fit.for_shell(1000).for_shell(3000).shm_coeff is fit.shm_coeff
    assert_close(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())
    with pytest.raises(AntipodalError, match="1000 and 3000 only"):
        fit.predict(table(np.eye(3), 2000))
    with pytest.raises(AntipodalError, match="Leave shell= out"):
        Model(GTAB, shell=3000).fit(DATA).for_shell(1000)


def test_the_b0s_are_fitted_but_the_measured_mean_normalises(fit):
    plain, is_b0 = refit(fit, sigma=None), GTAB.b0s_mask
    assert_close(plain.b0, DATA[:, is_b0].mean(axis=1))
    expected = TISSUE.weights.sum(axis=1)
    fitted = plain.predict()[:, is_b0][:, 0]
    assert relative_error(fitted, expected) < 0.9 * relative_error(plain.b0, expected)


def test_sigma_corrects_the_b0s_too():
    # At an SNR of 2.5, the Rician mean of a b0 is 8% above its amplitude.
    gtab = antipodal_gradient_table(4, 500, n_b0=12)
    tissue = crossings(np.random.default_rng(5), 1000)
    data = scan(tissue, gtab, 2.5)
    assert data[:, gtab.b0s_mask].mean() == pytest.approx(1.085, abs=0.01)
    fit = Model(gtab, smooth="joint").fit(data, np.ones(1000), sigma=1 / 2.5)
    assert fit.b0.mean() == pytest.approx(1, abs=0.015)
    assert fit.predict()[:, gtab.b0s_mask].mean() == pytest.approx(1, abs=0.015)


def test_tissue_that_the_prior_never_saw_keeps_its_shape():
    rng, gtab = np.random.default_rng(6), antipodal_gradient_table(6, 1000)
    levels = rng.uniform(0.9, 1.1, (60, 1))  # too few voxels for the networks
    grey = levels * np.exp(-0.8e-3 * gtab.bvals)
    noise = 0.02 * rng.standard_normal(grey.shape)
    prior = Model(gtab, smooth="joint").fit(grey + noise).prior
    expected = 3 * crossings(rng, 40).signal(gtab.bvals, gtab.bvecs)
    fit = Model(gtab, smooth=prior).fit(expected + noise[:40])
    weighted = ~gtab.b0s_mask
    assert relative_error(fit.predict()[:, ~weighted], expected[:, ~weighted]) < 0.01


def test_sigma_removes_the_noise_floor(fit):
    def bias(fit):
        return on_sphere(fit).mean() / truth(TISSUE, 3000).mean() - 1

    found = refit(fit, sigma="auto")
    assert found.sigma == pytest.approx(1 / SNR, rel=0.15)
    assert abs(bias(fit)) < 0.06 and bias(refit(fit, sigma=None)) > 0.15
    noise_map = np.where(np.arange(600) < 300, 1 / SNR, 0)
    mapped = refit(fit, sigma=noise_map).shm_coeff
    assert_close(mapped[:300], fit.shm_coeff[:300])
    assert_close(mapped[300:], refit(fit, sigma=None).shm_coeff[300:])


@pytest.mark.parametrize("order", [4, 8])
def test_noiseless_data_are_kept_and_filled_in(order):
    gtab, tissue = (
        antipodal_gradient_table(order, 2000),
        crossings(np.random.default_rng(2), 200),
    )
    data = tissue.signal(gtab.bvals, gtab.bvecs)
    fit = Model(gtab, smooth="joint", odf_type="csa").fit(data)
    assert relative_error(fit.predict(), data) < 1e-3
    assert error(fit, tissue) < 1.05 * error(Model(gtab).fit(data), tissue)
    if order == 8:
        dense = table(default_sphere.vertices, 2000)
        theirs = CsaOdfModel(dense, 8, smooth=0).fit(
            tissue.signal(dense.bvals, dense.bvecs)
        )
        assert_close(fit.odf_coeff, theirs.shm_coeff, 0.03)


def test_more_directions_than_coefficients():
    gtab, tissue = ordinary_table(), mixed_brain(np.random.default_rng(3), 300)
    data = scan(tissue, gtab, 30)
    joint, auto = (Model(gtab, smooth=s).fit(data) for s in ("joint", "auto"))
    assert joint.prior.noise == pytest.approx(1 / 30, rel=0.05)
    assert error(joint, tissue) < error(auto, tissue)


def test_the_default_order_is_8_or_a_ring_schemes_own():
    for ring_order, expected in ((2, 8), (10, 10)):
        model = Model(antipodal_gradient_table(ring_order, 2000), smooth="joint")
        assert model.sh_order_max == expected


def test_a_shell_of_three_volumes_borrows_its_shape_from_another():
    kept = np.ones(len(GTAB.bvals), bool)
    kept[np.flatnonzero(GTAB.bvals == 1000)[3:]] = False
    fit = Model(subset(kept), shell=1000, smooth="joint").fit(DATA[:, kept])
    expected = truth(TISSUE, 1000)
    isotropic = relative_error(expected.mean(axis=1, keepdims=True), expected)
    assert error(fit) < 0.6 * isotropic


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_data_stay_constant(level):
    data = np.full((30, len(GTAB.bvals)), level, np.float32)
    fit = Model(GTAB, shell=3000, smooth="joint").fit(data)
    np.testing.assert_allclose(on_sphere(fit), level, atol=1e-3)


def test_few_voxels_few_directions_and_no_b0():
    weighted = ~GTAB.b0s_mask
    model = Model(subset(weighted), shell=3000, smooth="joint")
    with pytest.warns(AntipodalWarning, match="fewer than 20 voxels"):
        fit = model.fit(DATA[:3, weighted])
    assert relative_error(on_sphere(fit), truth(TISSUE, 3000)[:3]) < 0.3
    six = antipodal_gradient_table(2, 1000)
    data = scan(TISSUE, six, SNR)
    with pytest.warns(AntipodalWarning, match="cannot tell signal from noise"):
        assert_close(Model(six, smooth="joint").fit(data).predict(), data, 1e-3)


def test_bad_and_masked_voxels_are_zero_and_spoil_no_others(fit):
    data, mask = DATA.copy(), np.arange(600) != 2
    data[0, 5], data[1, 0] = np.nan, np.inf
    with pytest.warns(AntipodalWarning, match="2 voxels set to zero"):
        other = Model(GTAB, shell=3000, smooth=fit.prior).fit(data, mask, sigma=1 / SNR)
    assert not other.shm_coeff[:3].any()
    assert_close(other.shm_coeff[3:], fit.shm_coeff[3:])


def test_the_prior_survives_json_and_serves_another_table(fit):
    text = json.dumps(fit.prior.to_json())
    prior = JointPrior.from_json(json.loads(text))
    assert len(text) < 30_000 and prior == fit.prior
    again = Model(GTAB, shell=3000, smooth=prior).fit(DATA, sigma=1 / SNR)
    assert np.array_equal(again.shm_coeff, fit.shm_coeff)
    kept = np.arange(len(GTAB.bvals)) % 7 != 3
    assert error(refit(fit, DATA[:, kept], subset(kept))) < 1.15 * error(fit)
    with pytest.raises(AntipodalError, match="knows nothing of the shell at b = 2000"):
        Model(antipodal_gradient_table(4, 2000), smooth=prior)
    with pytest.raises(AntipodalError, match="damaged"):
        JointPrior.from_json(json.loads(text) | {"shells": [0, 1000]})


@pytest.mark.parametrize("scale", [0.1, 10])
def test_a_reused_prior_is_checked_against_the_data(fit, scale):
    auto = Model(GTAB, shell=3000, smooth="auto").fit(DATA)
    for learnt in (fit, auto):
        refit(learnt, scan(TISSUE, GTAB, SNR, seed=9))  # a warning would be an error
        with pytest.warns(AntipodalWarning, match="does not suit this scan"):
            refit(learnt, DATA * scale, sigma=None)


def test_a_joint_prior_notices_a_modest_change_of_scale(fit):
    with pytest.warns(AntipodalWarning, match=r"about 1\.[23]\d* times"):
        refit(fit, DATA * 1.3, sigma=None)


@pytest.mark.parametrize("lost", [0, 1000])
def test_a_prior_serves_a_scan_without_one_of_its_shells(fit, lost):
    kept = GTAB.bvals != lost
    auto = Model(subset(kept), shell=3000, smooth="auto").fit(
        DATA[:, kept], sigma=1 / SNR
    )
    assert error(refit(fit, DATA[:, kept], subset(kept))) < error(auto)


def test_blank_voxels_cannot_be_normalised(fit):
    data, mask = DATA[:5] * [[0], [0], [0], [1], [1]], np.arange(5) > 0
    with pytest.warns(AntipodalWarning, match="2 with a b0 of zero"):
        Model(GTAB, shell=3000, smooth=fit.prior, normalize=True).fit(data, mask)


@pytest.mark.parametrize("smooth", [0.006, "auto"])
def test_smoothing_may_exceed_the_count_with_a_warning(smooth):
    gtab, tissue = (
        antipodal_gradient_table(4, 3000),
        crossings(np.random.default_rng(4), 300),
    )
    data = scan(tissue, gtab, 50)
    with pytest.warns(AntipodalWarning, match="cannot give order 8"):
        fit = Model(gtab, sh_order_max=8, smooth=smooth).fit(data)
    if smooth == "auto":
        assert error(fit, tissue) < error(Model(gtab, smooth=smooth).fit(data), tissue)
    else:
        assert_close(fit.shm_coeff, dipy_fit(data, gtab, 8, smooth=smooth))


def test_images_serve_as_data_and_mask():
    data, mask = DATA.reshape(10, 10, 6, -1), np.arange(600).reshape(10, 10, 6) % 2
    model, images = (
        Model(GTAB, shell=3000),
        [nib.Nifti1Image(a, np.eye(4)) for a in (data, mask * 1.0)],
    )
    assert_close(model.fit(*images).shm_coeff, model.fit(data, mask).shm_coeff)
    with pytest.raises(AntipodalError, match="another affine"):
        model.fit(images[0], nib.Nifti1Image(mask * 1.0, np.diag([-1, 1, 1, 1])))
