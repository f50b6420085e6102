import numpy as np
import pytest
from scipy.stats import rice

import noise as benchmark_noise
from dipy_antipodal import AntipodalError, AntipodalWarning, antipodal_gradient_table
from dipy_antipodal import OptimalAntipodalSHModel as Model
from dipy_antipodal.estimators import single_shell
from dipy_antipodal.scan.rician import rician_excess, rician_variance
from helpers import (
    BASES,
    OUTSIDE,
    assert_close,
    dipy_basis,
    dipy_fit,
    needs_outside_data,
    ordinary_table,
)
from scoring import on_sphere, scan, truth
from simulate import (
    Tissue,
    add_noise,
    crossings,
    mixed_brain,
    relative_error,
    three_fibres,
)

GTAB = antipodal_gradient_table(8, 3000)
TISSUE = crossings(np.random.default_rng(7), 2000)
DATA = scan(TISSUE, GTAB, 20)


def error(fit, tissue=TISSUE):
    return relative_error(on_sphere(fit), truth(tissue, fit.model.shell))


def mean_signal(fit):
    return fit.shm_coeff[..., 0].mean() / np.sqrt(4 * np.pi)


def test_beats_dipys_weight_in_the_reference_conditions():
    tissue = crossings(np.random.default_rng(11), 3000)
    results = [benchmark_noise.compare(tissue, *c) for c in benchmark_noise.CONDITIONS]
    for name in ("auto, true sigma", "auto, sigma auto"):
        ratios = [result[name] for result in results]
        assert max(ratios) <= 0.95 and np.mean(ratios) <= 0.76
    assert abs(results[2]["bias: auto, true sigma"]) < 0.01 < results[2]["bias: auto"]
    assert all(abs(r["sigma found / true"] - 1) < 0.05 for r in results)


@pytest.mark.parametrize("condition", [(1000, 20), (3000, 15)])
@pytest.mark.parametrize(
    "make",
    [
        three_fibres,
        mixed_brain,
        lambda r, n: crossings(r, n, diffusivities=(1e-3, 2e-4)),
    ],
)
def test_holds_on_other_tissue(make, condition, rng):
    assert (
        benchmark_noise.compare(make(rng, 2000), *condition)["auto, sigma auto"] < 0.95
    )


@needs_outside_data
def test_fibercup_retest():
    errors = benchmark_noise.fibercup(OUTSIDE / "fibercup")
    assert errors["auto"] <= 0.97 * errors["DIPY"]


def test_ordinary_tables_learn_too():
    gtab = ordinary_table()
    data = scan(TISSUE, gtab, 30)
    fit = Model(gtab, smooth="auto").fit(data)
    assert fit.prior.noise == pytest.approx(1 / 30, rel=0.03)
    assert error(fit) < 0.95 * error(Model(gtab, smooth=0.006).fit(data))


def test_is_the_posterior_mean():
    fit = Model(GTAB, smooth="auto").fit(DATA)
    prior, basis, y = fit.prior, dipy_basis(8, GTAB.bvecs[1:]), DATA[:5, 1:]
    spectrum = np.cumprod([prior.variance, *(prior.decay * 0.75 ** np.arange(3))])
    means, evidence = [], []
    for scale, weight in zip(prior.scales, prior.weights, strict=True):
        variances = np.repeat([1e6, *(scale * spectrum)], [1, 5, 9, 13, 17])
        covariance = (basis * variances) @ basis.T + prior.noise**2 * np.eye(45)
        solved = np.linalg.solve(covariance, y.T).T
        means.append(solved @ basis * variances)
        log_like = -0.5 * (np.sum(y * solved, 1) + np.linalg.slogdet(covariance)[1])
        evidence.append(weight * np.exp(log_like))
    expected = np.einsum("jv,jvk->vk", evidence / np.sum(evidence, 0), means)
    assert_close(fit.shm_coeff[:5], expected, 1e-5)


@pytest.mark.parametrize("gtab", [GTAB, ordinary_table()])
def test_approaches_the_exact_transform_without_noise(gtab, rng):
    degree = Model(gtab).l_values
    signals = [TISSUE.signal(gtab.bvals.max(), gtab.bvecs)]
    for spectrum in (1, 1 / (1 + degree) ** 2, degree <= 2):
        coeffs = rng.standard_normal((1000, 45)) * spectrum
        signals.append(
            np.c_[np.full(1000, 20), coeffs @ dipy_basis(8, gtab.bvecs[1:]).T]
        )
    signals[0][:, 0] = 1
    for data, tolerance in zip(signals, (3e-3, 1e-6, 1e-6, 1e-6), strict=True):
        coeffs = Model(gtab, smooth="auto").fit(data).shm_coeff
        assert relative_error(coeffs, dipy_fit(data, gtab, 8)) < tolerance


@pytest.mark.parametrize("n_b0", [0, 1])
@pytest.mark.parametrize("background", [0, 1 / 20])
def test_background_is_not_learnt_from(n_b0, background, rng):
    gtab = antipodal_gradient_table(8, 1000, n_b0=n_b0)
    head = scan(TISSUE, gtab, 20)
    air = add_noise(rng, np.zeros((6000, 45 + n_b0)), background)
    model = Model(gtab, smooth="auto")
    alone, with_air = model.fit(head).prior, model.fit(np.r_[air, head]).prior
    assert with_air.n_voxels == pytest.approx(2000, abs=10)
    assert with_air.noise == pytest.approx(alone.noise, rel=0.01)
    assert with_air.variance == pytest.approx(alone.variance, rel=0.1)


def test_a_small_mask_in_a_large_image_is_found():
    data = np.ones((60, 60, 60, 46), np.float32)
    mask = np.zeros(data.shape[:3], bool)
    mask[20:25, 30:36, 7:17] = True
    data[mask] = DATA[:300]
    model = Model(GTAB, smooth="auto")
    prior = model.fit(data, mask=mask).prior
    assert prior.n_voxels == 300
    assert prior.noise == pytest.approx(model.fit(DATA[:300]).prior.noise)


def test_same_answer_in_any_layout_block_size_and_basis(monkeypatch):
    data = scan(crossings(np.random.default_rng(0), 42_000), GTAB, 20).reshape(
        40, 35, 30, 46
    )
    first = Model(GTAB, smooth="auto").fit(data)
    monkeypatch.setattr(single_shell, "BLOCK", 777)
    second = Model(GTAB, smooth="auto").fit(np.asfortranarray(data))
    assert second.prior == first.prior
    assert_close(second.shm_coeff, first.shm_coeff, 1e-13)
    for sh_basis in BASES[1:]:
        other = Model(GTAB, smooth=first.prior, sh_basis=sh_basis).fit(data[0])
        assert_close(on_sphere(other), on_sphere(first[0]), 1e-12)


def test_a_single_voxel_learns_from_itself_and_warns():
    with pytest.warns(AntipodalWarning, match="fewer than 20 voxels"):
        fits = [Model(GTAB, smooth="auto").fit(voxel) for voxel in DATA[:40]]
    assert fits[0].prior.n_voxels == 1
    expected = truth(TISSUE, 3000)[:40]
    alone = relative_error(np.array(list(map(on_sphere, fits))), expected)
    assert alone < 0.8 * relative_error(on_sphere(Model(GTAB).fit(DATA[:40])), expected)


@pytest.mark.parametrize("value", [0, 5])
def test_nothing_to_learn_from(value):
    fit = Model(GTAB, smooth="auto").fit(np.full((30, 46), value), sigma="auto")
    assert fit.prior is None and mean_signal(fit) == pytest.approx(value)


def test_six_directions_cannot_learn():
    gtab = antipodal_gradient_table(2, 1000)
    data = scan(TISSUE, gtab, 20)
    with pytest.warns(AntipodalWarning, match="unsmoothed"):
        assert_close(
            Model(gtab, smooth="auto").fit(data).shm_coeff, dipy_fit(data, gtab, 2)
        )
    with pytest.raises(AntipodalError, match="Give sigma as a number"):
        Model(gtab).fit(data, sigma="auto")


def test_a_prior_in_the_wrong_place():
    prior = Model(GTAB, smooth="auto").fit(DATA).prior
    with pytest.warns(AntipodalWarning, match="learnt at b = 3000"):
        Model(ordinary_table(), smooth=prior)
    with pytest.raises(AntipodalError, match="odf_type csa"):
        Model(GTAB, smooth=prior, odf_type="csa")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rician_moments_are_scipys(dtype):
    snr = np.r_[0, np.geomspace(0.01, 15, 100)]
    amplitude = (3 * snr).astype(dtype)
    np.testing.assert_allclose(
        rician_excess(amplitude, 3.0) / 3, rice.mean(snr) - snr, rtol=0, atol=3e-5
    )
    np.testing.assert_allclose(
        rician_variance(amplitude, 3.0), 9 * rice.var(snr), rtol=2e-3
    )
    assert not rician_excess(amplitude, 0.0).any()


@pytest.mark.parametrize("smooth", [0, 0.006])
def test_the_rician_mean_is_inverted(smooth):
    snr = np.array([2.0, 3, 10])
    data = np.tile(5 * rice.mean(snr)[:, None], 46)
    fit = Model(GTAB, smooth=smooth).fit(data, sigma=5)
    assert_close(fit.predict(), np.tile(5 * snr[:, None], 46), 1e-4)


@pytest.mark.parametrize("smooth", [0, "auto"])
@pytest.mark.parametrize("snr", [0, 0.3, 0.9])
def test_stable_below_snr_1(snr, smooth, rng):
    data = add_noise(rng, np.full((2000, 46), snr), 1)
    data[0] = 0
    fit = Model(GTAB, smooth=smooth).fit(data, sigma=1)
    assert abs(mean_signal(fit) - snr) < 0.5 * (data.mean() - snr)
    assert fit.shm_coeff[:, 0].min() >= 0 and not fit.shm_coeff[0].any()
    assert np.abs(on_sphere(fit)).max() < 12
    normalized = Model(GTAB, smooth=smooth, normalize=True).fit(data[1:], sigma=1)
    assert np.median(np.abs(on_sphere(normalized)).max(axis=1)) < 5


def test_rician_under_normalize(rng):
    gtab = antipodal_gradient_table(8, 3000, n_b0=10)
    s0 = rng.uniform(1500, 3000, (2000, 1))
    data = add_noise(rng, s0 * TISSUE.signal(gtab.bvals, gtab.bvecs), 100)
    fit = Model(gtab, smooth="auto", normalize=True).fit(data, sigma=100)
    assert mean_signal(fit) == pytest.approx(truth(TISSUE, 3000).mean(), rel=0.01)


def test_a_noise_map_beats_one_level():
    sigma = np.where(np.arange(2000) % 2, 0.01, 0.07)
    data = add_noise(
        np.random.default_rng(0), TISSUE.signal(GTAB.bvals, GTAB.bvecs), sigma[:, None]
    )
    model = Model(GTAB, smooth="auto")
    fit = model.fit(data, sigma=sigma)
    assert error(fit) < 0.9 * error(model.fit(data, sigma=sigma.mean()))
    for half in (np.s_[::2], np.s_[1::2]):
        expected = truth(TISSUE, 3000)[half].mean()
        assert mean_signal(fit[half]) == pytest.approx(expected, rel=0.015)


def test_holes_in_a_noise_map_are_left_uncorrected():
    fit = Model(GTAB).fit(DATA[:3], sigma=[0, np.nan, 0.05])
    assert_close(fit.shm_coeff[:2], dipy_fit(DATA[:2], GTAB, 8), 1e-12)


@pytest.mark.parametrize("n_b0, source", [(1, "likelihood"), (3, "repeated b0s")])
def test_sigma_auto(n_b0, source, caplog):
    gtab = antipodal_gradient_table(8, 3000, n_b0=n_b0)
    data = scan(TISSUE, gtab, 25)
    data[:, 0] *= 1.05  # drift
    with caplog.at_level("INFO", "dipy_antipodal"):
        assert Model(gtab).fit(data, sigma="auto").sigma == pytest.approx(
            0.04, rel=0.04
        )
    assert source in caplog.text


@pytest.mark.parametrize("order", [2, 4])
def test_sigma_does_not_depend_on_the_output_order(order):
    fit = Model(GTAB, sh_order_max=order, smooth="auto").fit(
        scan(TISSUE, GTAB, 50), sigma="auto"
    )
    assert fit.sigma == pytest.approx(0.02, rel=0.04)


@pytest.mark.parametrize("order", [4, 6])
def test_one_straight_bundle_is_not_taken_for_noise_or_its_absence(order):
    gtab = antipodal_gradient_table(order, 3000)
    bundle = Tissue(np.tile([0.6, 0.48, 0.64], (1000, 1, 1)), np.ones((1000, 1)))
    prior = Model(gtab, smooth="auto").fit(scan(bundle, gtab, 50)).prior
    assert prior.noise == pytest.approx(0.02, rel=0.15)


def test_few_directions_at_high_b_prefer_two_b0s_or_warn():
    one, two = (antipodal_gradient_table(4, 3000, n_b0=n) for n in (1, 2))
    with pytest.warns(AntipodalWarning, match="may be far off"):
        Model(one).fit(scan(TISSUE, one, 50), sigma="auto")
    fit = Model(two).fit(scan(TISSUE, two, 50), sigma="auto")
    assert fit.sigma == pytest.approx(0.02, rel=0.06)


@pytest.mark.parametrize("smooth", [0, "auto"])
def test_values_that_are_not_finite_are_counted_under_sigma(smooth):
    data = DATA[:100].copy()
    data[:3, 5] = np.nan, np.inf, -np.inf
    with pytest.warns(AntipodalWarning, match="3 voxels set to zero"):
        coeffs = Model(GTAB, smooth=smooth).fit(data, sigma=0.05).shm_coeff
    assert not coeffs[:3].any() and coeffs[3:, 0].all()
