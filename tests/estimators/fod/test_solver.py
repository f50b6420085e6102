"""Deconvolution and responses, against an exact solver, closed forms and MRtrix3."""

import pickle

import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.mcsd import multi_shell_fiber_response
from scipy.ndimage import binary_erosion
from scipy.optimize import nnls
from scipy.special import eval_legendre

from anatomy import AFFINE, SIGMA, fibres, fsl_to_world, head, whole_head
from dipy_antipodal import (
    AntipodalError,
    AntipodalWarning,
    JointPrior,
    OptimalAntipodalSHModel,
    TissueResponse,
    antipodal_gradient_table,
)
from dipy_antipodal import AntipodalFODModel as Model
from dipy_antipodal.estimators.fod.lobes import LobeLimits
from dipy_antipodal.sphere.placement import free_directions
from fod_scoring import correlation, msmt_csd, second_fibres
from helpers import (
    BASES,
    OUTSIDE,
    assert_close,
    degrees_between,
    dipy_basis,
    dipy_fit,
    needs_mrtrix,
    needs_outside_data,
    table,
)
from scoring import scan
from simulate import add_noise, crossing_volume, crossings, mixed_brain

TWO = antipodal_gradient_table([4, 6], [1000, 3000], n_b0=2)
ONE = antipodal_gradient_table(4, 2000, n_b0=2)
FULL = 1 / np.sqrt(4 * np.pi)


def true_response(bvals, b0s=(1, 1.3, 2.5)):
    """Integrate the simulations' tensors against the zonal harmonics."""
    z, weights = np.polynomial.legendre.leggauss(40)
    degrees, b = np.arange(0, 9, 2)[:, None], np.array(bvals, float)
    zonal = np.sqrt((2 * degrees + 1) / (4 * np.pi)) * eval_legendre(degrees, z)
    signal = np.exp(-np.outer(b, 0.3e-3 + 1.4e-3 * z**2))
    wm = 2 * np.pi * b0s[0] * (signal * weights) @ zonal.T
    gm, csf = b0s[1] * np.exp(-b * 0.8e-3) / FULL, b0s[2] * np.exp(-b * 3e-3) / FULL
    return [wm, gm[:, None], csf[:, None]] if len(b) > 2 else [wm, csf[:, None]]


RESPONSE = true_response([0, 1000, 3000])
DATA = scan(mixed_brain(np.random.default_rng(0), 200), TWO, 30)


def unknowns(fit):
    return np.column_stack(
        [fit.shm_coeff, *(d for d in (fit.gm, fit.csf) if d is not None)]
    )


def test_the_solver_agrees_with_an_exact_one():
    row = np.searchsorted([0, 1000, 3000], TWO.bvals)
    degree = np.repeat(np.arange(0, 9, 2), np.arange(1, 18, 4))
    basis = dipy_basis(8, np.where(row[:, None], TWO.bvecs, [0, 0, 1]), "tournier07")
    kernel = RESPONSE[0][row][:, degree // 2] * np.sqrt(4 * np.pi / (2 * degree + 1))
    model = np.column_stack([basis * kernel, RESPONSE[1][row], RESPONSE[2][row]])
    constraints = np.zeros((364, 47))
    constraints[:362, :45] = dipy_basis(8, default_sphere.vertices, "tournier07")
    constraints[362:, 45:] = np.eye(2)
    # Lawson and Hanson's active-set method, on the dual problem.
    inverse = np.linalg.inv(np.linalg.cholesky(model.T @ model + 1e-9 * np.eye(47)))
    dual, voxels = inverse @ constraints.T, DATA[::5]
    exact = []
    for free in voxels @ model @ inverse.T:
        exact.append(inverse.T @ (free + dual @ nnls(dual, -free, maxiter=10**5)[0]))
    exact = np.array(exact)

    found = unknowns(Model(TWO, RESPONSE, sh_basis="tournier07").fit(voxels))
    assert correlation(found, exact)[:16].min() > 0.98
    assert np.abs(found - exact)[:, [0, 45, 46]].max() < 0.04 * FULL
    errors = [np.sum((x @ model.T - voxels) ** 2) for x in (found, exact)]
    assert errors[0] < 1.01 * errors[1]  # less, where it dips between its constraints


@pytest.mark.parametrize("smooth, least", [(0, -0.04), ("joint", -0.05)])
def test_how_negative_an_amplitude_may_be(smooth, least):
    fit = Model(TWO, RESPONSE, smooth=smooth).fit(DATA)
    amplitudes = fit[:80].odf(default_sphere.subdivide(n=1))
    assert (amplitudes.min(axis=1) / amplitudes.max(axis=1)).min() > least
    assert min(fit.gm.min(), fit.csf.min(), fit.shm_coeff[:, 0].min()) >= 0


@needs_mrtrix
@pytest.mark.parametrize("gtab", [TWO, ONE], ids=["two shells", "one shell"])
def test_it_agrees_with_dwi2fod(gtab):
    response = true_response(np.unique(gtab.bvals))
    data = scan(mixed_brain(np.random.default_rng(1), 150), gtab, 30)
    theirs = msmt_csd(data, gtab, response)
    ours = unknowns(Model(gtab, response, sh_basis="tournier07").fit(data))
    assert correlation(ours, theirs)[:60].mean() > 0.99
    densities = [0, *range(45, ours.shape[1])]
    assert np.abs(ours - theirs)[:, densities].mean(axis=0).max() < 0.01 * FULL


@pytest.mark.parametrize("smooth", [0, 0.001, "auto", "joint"])
def test_pure_tissues_have_a_full_density_and_their_own_axis(smooth):
    rng = np.random.default_rng(2)
    tissue = crossings(rng, 300, first_fraction=(1, 1))
    signal = tissue.signal(TWO.bvals, TWO.bvecs)
    signal[100:200] = 1.3 * np.exp(-0.8e-3 * TWO.bvals)
    signal[200:] = 2.5 * np.exp(-3e-3 * TWO.bvals)
    data = add_noise(rng, signal, 0.01)
    fit = Model(TWO, RESPONSE, smooth=smooth).fit(data, sigma=0.01)
    found = np.column_stack([fit.shm_coeff[:, 0], fit.gm, fit.csf]).reshape(3, 100, 3)
    np.testing.assert_allclose(found.mean(axis=1) / FULL, np.eye(3), atol=0.1)
    peaks = default_sphere.vertices[fit[:100].odf(default_sphere).argmax(axis=1)]
    assert degrees_between(peaks, tissue.axes[:100, 0]).max() < 7
    assert_close(fit.predict(), signal, 0.04)


@pytest.mark.parametrize("smooth", [0, "joint"])
def test_sigma_keeps_the_noise_floor_out_of_white_matter(smooth):
    gtab = antipodal_gradient_table(8, 3000, n_b0=3)
    signal = np.tile(2.5 * np.exp(-3e-3 * gtab.bvals), (40, 1))
    data = add_noise(np.random.default_rng(3), signal, 0.05)
    model = Model(gtab, true_response([0, 3000]), smooth=smooth)
    floor, corrected = (model.fit(data, sigma=s).shm_coeff[:, 0] for s in (None, 0.05))
    assert corrected.mean() < 0.6 * floor.mean()


@pytest.mark.parametrize("smooth", [0, "joint"])
@pytest.mark.parametrize("sh_basis", BASES)
def test_every_basis_holds_the_same_odf(sh_basis, smooth):
    reference = Model(TWO, RESPONSE, smooth=smooth).fit(DATA[:60])
    found = Model(TWO, RESPONSE, sh_basis=sh_basis, smooth=reference.prior or 0).fit(
        DATA[:60]
    )
    amplitudes = found.shm_coeff @ dipy_basis(8, default_sphere.vertices, sh_basis).T
    assert_close(
        amplitudes, reference.shm_coeff @ dipy_basis(8, default_sphere.vertices).T, 2e-3
    )


@pytest.mark.slow
def test_weighting_a_joint_fit_finds_second_fibres_and_few_false_ones():
    gtab, shape = antipodal_gradient_table(8, 3000, n_b0=2), (18, 12, 8)
    tissue = crossing_volume(np.random.default_rng(4), shape)
    data = scan(tissue, gtab, 40).reshape(*shape, -1).astype(np.float32)
    crossing, response = tissue.weights[:, 1] > 0, true_response([0, 3000])

    def score(faint, **options):
        fit = Model(gtab, response, sh_basis="tournier07", **options).fit(data)
        odf = fit.shm_coeff.reshape(-1, 45)[crossing]
        return second_fibres(odf, tissue.axes[crossing], faint)

    joint = {"smooth": "joint", "spatial": True}
    assert score(False, **joint)[0] > score(False)[0]
    assert score(True, **joint)[1] < 0.006


def test_limiting_the_lobes_removes_rings_but_no_fibres_or_density(monkeypatch):
    gtab, shape = antipodal_gradient_table(6, 2000, n_b0=2), (24, 16, 10)
    tissue = crossing_volume(np.random.default_rng(4), shape)
    data = scan(tissue, gtab, 30).reshape(*shape, -1).astype(np.float32)
    crossing = tissue.weights[:, 1] > 0
    options = {"smooth": "joint", "sh_basis": "tournier07", "n_tissues": 3}
    response = [rows[[0, 2]] for rows in true_response([0, 1000, 2000])]

    def score():
        fit = Model(gtab, response, **options).fit(data)
        odf = fit.shm_coeff.reshape(-1, 45)[crossing]
        return *second_fibres(odf, tissue.axes[crossing], faint=True), odf[:, 0].mean()

    found, false, density = score()
    monkeypatch.setattr(LobeLimits, "projection", lambda *_: lambda w: np.maximum(w, 0))
    free_found, free_false, free_density = score()
    assert found > free_found + 0.03
    assert false < 0.75 * free_false
    assert 0.999 < density / free_density < 1.01


@needs_outside_data
@needs_mrtrix
def test_the_joint_fit_gains_on_a_real_brain():
    from fibre_odfs import RealScan, short_and_reference

    brain = RealScan.read(OUTSIDE / "two_shell_brain", 1000)
    short, reference, white = short_and_reference(brain, OUTSIDE / "two_shell_brain")
    raw, joint = (
        correlation(found, reference)[white].mean()
        for found in (short.ours(), short.ours(smooth="joint", spatial=True))
    )
    assert joint > raw + 0.04


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_responses_are_learnt_from_the_brain_and_not_the_scalp(sigma):
    data = whole_head(TWO, grid=(40, 40, 31))
    found = Model(TWO).fit(data[..., :], sigma=sigma, voxel_size=(2, 2, 2.6)).response
    wm, gm, csf = true_response([0, 1000, 3000], (1000, 1000, 2500))
    assert found.shells == (0, 1000, 3000)
    assert_close(found.wm, wm, 0.04)
    assert_close(found.gm, gm[:, 0], 0.03)
    assert_close(found.csf, csf[:, 0], 0.03)
    assert (found.csf[2] * FULL < 0.7 * SIGMA) == bool(sigma)  # the floor is 1.25 sigma


@pytest.mark.filterwarnings("ignore:The scan shows no")
def test_the_response_comes_from_single_fibres_and_not_from_crossings():
    rng = np.random.default_rng(6)
    gtab = antipodal_gradient_table(6, 2000, n_b0=2)
    # As many of each among the voxels with the highest FA.
    single = crossings(rng, 20, first_fraction=(1, 1)).signal(gtab.bvals, gtab.bvecs)
    crossed = crossings(rng, 20, (50, 50), (0.5, 0.5)).signal(gtab.bvals, gtab.bvecs)
    faint = 0.3 * single + 0.7 * np.exp(-0.8e-3 * gtab.bvals)
    signal = np.vstack([single, crossed, np.tile(faint, (20, 1))])
    found = Model(gtab).fit(add_noise(rng, signal, 0.003)).response
    assert_close(found.wm[1], true_response([0, 2000])[0][1], 0.02)


@pytest.mark.filterwarnings("ignore:The scan shows no")
def test_the_moving_edge_of_the_brain_is_not_taken_for_fibres():
    data, inside = head(ONE, sigma=5), fibres()[1]
    rim = inside & ~binary_erosion(inside, border_value=1)
    data[rim] = 1000 * np.exp(-ONE.bvals * (1e-4 + 2e-3 * ONE.bvecs[:, 0] ** 2))
    found = Model(ONE).fit(data, inside, voxel_size=(2, 2, 2.6)).response
    assert_close(found.wm[1], 1000 * true_response([0, 2000])[0][1], 0.05)


def test_deconvolution_gives_back_some_of_what_the_joint_fit_shrank():
    gtab = antipodal_gradient_table(6, 3000, n_b0=2)
    dense, rng = antipodal_gradient_table(12, 3000), np.random.default_rng(7)
    response = true_response([0, 3000])
    tissue = crossings(rng, 1500)

    def faint(table):
        """So few fibres stand out from the rest that no constraint acts."""
        even = np.where(table.b0s_mask, 1, response[0][1, 0] * FULL)
        return 0.15 * tissue.signal(table.bvals, table.bvecs) + 0.85 * even

    data = add_noise(rng, faint(gtab), 0.04)
    signal = OptimalAntipodalSHModel(gtab, smooth="joint").fit(data)
    odf = Model(gtab, response, smooth=signal.prior).fit(data)
    truth, shrunken, restored = (
        dipy_fit(values, dense, 8)[:, 1:6]  # degree 2
        for values in (faint(dense), signal.predict(dense), odf.predict(dense))
    )
    kept = [np.sum(found * truth) / np.sum(truth**2) for found in (shrunken, restored)]
    assert 1.01 * kept[0] < kept[1] < 1


def test_a_prior_of_any_release_gives_todays_odfs(rng):
    gtab = antipodal_gradient_table(6, 3000, n_b0=2)
    response = true_response([0, 3000])
    data = add_noise(rng, crossings(rng, 300).signal(gtab.bvals, gtab.bvecs), 0.03)
    learnt = Model(gtab, response, smooth="joint").fit(data)
    stored = learnt.prior.to_json()

    def odfs_from(content):
        prior = JointPrior.from_json(content)
        return Model(gtab, response, smooth=prior).fit(data).shm_coeff

    assert np.array_equal(odfs_from(stored), learnt.shm_coeff)
    assert np.array_equal(odfs_from(stored | {"fod_version": 2}), learnt.shm_coeff)


def test_a_scan_without_csf_gets_that_of_free_water():
    with pytest.warns(AntipodalWarning, match="shows no CSF"):
        fit = Model(ONE).fit(head(ONE), fibres()[1])
    directions = fibres()[0]
    in_bundle = directions.any(axis=-1) & fibres()[1]
    peaks = default_sphere.vertices[fit[in_bundle].odf(default_sphere).argmax(axis=1)]
    assert (
        np.median(
            degrees_between(peaks @ fsl_to_world(AFFINE).T, directions[in_bundle])
        )
        < 7
    )
    assert fit.gm is None and not fit.shm_coeff[~fibres()[1]].any()


@pytest.mark.filterwarnings("ignore:The scan shows no")
def test_a_scan_without_single_fibres_says_so():
    rng = np.random.default_rng(5)
    grey = np.tile(np.exp(-0.8e-3 * ONE.bvals), (2000, 1))
    with pytest.raises(AntipodalError, match="no single fibres"):
        Model(ONE).fit(add_noise(rng, grey, 0.002))
    with pytest.warns(AntipodalWarning, match="little more than noise"):
        Model(ONE).fit(add_noise(rng, grey, 0.06))
    with pytest.warns(AntipodalWarning, match="look like crossings"):
        Model(ONE).fit(scan(crossings(rng, 500, (90, 90), (0.5, 0.5)), ONE, 100))
    with pytest.raises(AntipodalError, match="from 1 voxels"):
        Model(ONE).fit(grey[0])


@pytest.mark.parametrize(
    "response, words",
    [
        (RESPONSE[::-1], "not white matter's"),
        ([RESPONSE[0], RESPONSE[2], RESPONSE[1]], "swapped"),
        ([RESPONSE[0], RESPONSE[0]], "several columns"),
        ([r[:2] for r in RESPONSE], "have 2 rows, but the scan needs 3"),
        ([RESPONSE[0], RESPONSE[2][:2]], "CSF has 2 rows"),
        ([RESPONSE[0] * [1, -1, 1, 1, 1], RESPONSE[2]], "lowest along the fibre"),
        ([RESPONSE[0] * np.nan, RESPONSE[2]], "finite numbers"),
        (RESPONSE * 2, "one, two or three"),
        (
            TissueResponse(RESPONSE[0], RESPONSE[2], None, (0, 1000, 2000)),
            "b = 0, 1000, 2000",
        ),
    ],
)
def test_a_wrong_response_is_refused_with_its_cause(response, words):
    with pytest.raises(AntipodalError, match=words):
        Model(TWO, response)


def test_responses_serve_fewer_shells_or_tissues_but_not_another_scale():
    with pytest.warns(AntipodalWarning, match="grey matter apart"):
        one = Model(TWO, RESPONSE, shell=3000)
    assert_close(one.response.wm, RESPONSE[0][[0, 2]])
    assert Model(TWO, [RESPONSE[0], RESPONSE[2]]).fit(DATA).gm is None
    with pytest.warns(AntipodalWarning, match=r"about 1\d(\.\d)? times as bright"):
        Model(TWO, RESPONSE).fit(10 * DATA)
    with pytest.raises(AntipodalError, match="need a b0"):
        Model(table(free_directions(8, 45), n_b0=0))


def test_it_takes_dipys_responses_and_works_in_peaks_from_model():
    diffusivities = (
        [1.7e-3, 0.3e-3, 0.3e-3, 1],
        [0.8e-3] * 3 + [1.3],
        [3e-3] * 3 + [2.5],
    )
    theirs = multi_shell_fiber_response(
        8, np.array([0, 1000, 3000]), *(np.array([d, d]) for d in diffusivities)
    )
    model, expected = Model(TWO, theirs), Model(TWO, RESPONSE).fit(DATA[:12])
    assert_close(unknowns(model.fit(DATA[:12])), unknowns(expected), 0.02)
    again = pickle.loads(pickle.dumps(expected))
    assert again.response == expected.response
    peaks = peaks_from_model(again.model, DATA[:12], default_sphere, 0.5, 25)
    assert_close(peaks.shm_coeff, expected.shm_coeff, 2e-3)
    assert_close(again[3].odf(default_sphere), expected.odf(default_sphere)[3])
