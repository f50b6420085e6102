"""Three tissues from one shell, the bias field, and predictions from fibre ODFs."""

import pickle

import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.reconst.cross_validation import kfold_xval

from dipy_antipodal import AntipodalError, AntipodalWarning, antipodal_gradient_table
from dipy_antipodal import AntipodalFODModel as Model
from fod_scoring import mtnormalise
from helpers import OUTSIDE, assert_close, needs_mrtrix, needs_outside_data
from scoring import rms
from simulate import add_noise, crossings

FULL = 1 / np.sqrt(4 * np.pi)
TENSORS = [([1.7e-3, 0.3e-3, 0.3e-3], 1), ([0.8e-3] * 3, 1.3), ([3e-3] * 3, 2.5)]
GTAB = antipodal_gradient_table(6, 2000, n_b0=2)
GRID = (16, 18, 12)


def mixtures(gtab, count, sigma=0.01):
    """Return voxels with shares (voxels, 3) of WM, GM and CSF, and those shares."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([0.15, 0.15, 0.05], count)
    white = crossings(rng, count, first_fraction=(0.6, 1))
    signal = shares[:, :1] * white.signal(gtab.bvals, gtab.bvecs)
    for share, (eigenvalues, s0) in zip(shares.T[1:], TENSORS[1:], strict=True):
        signal += np.outer(share, s0 * np.exp(-gtab.bvals * eigenvalues[0]))
    return add_noise(rng, signal, sigma), shares


def densities(fit):
    return np.stack([fit.shm_coeff[..., 0], fit.gm, fit.csf], axis=-1) / FULL


DATA, SHARES = mixtures(GTAB, np.prod(GRID))
IMAGE = DATA.reshape(*GRID, -1).astype(np.float32)
_X, _Y, _Z = np.meshgrid(*(np.linspace(-1, 1, n) for n in GRID), indexing="ij")
SHADING = np.exp(0.55 * _Y + 0.2 * _X * _Z - 0.15 * _X**2)


@pytest.mark.parametrize("smooth", [0, "joint"])
@pytest.mark.parametrize("b, most", [(1000, 0.2), (2000, 0.1)])
def test_one_shell_gives_three_tissues(b, most, smooth):
    gtab = antipodal_gradient_table(6, b, n_b0=2)
    data, shares = mixtures(gtab, 1000)
    three = Model(gtab, TENSORS, n_tissues=3, smooth=smooth).fit(data)
    assert rms(densities(three) - shares) < most
    two = Model(gtab, TENSORS, n_tissues=2).fit(data)
    assert two.gm is None and rms(two.shm_coeff[:, 0] / FULL - shares[:, 0]) > 0.4


def test_noise_in_grey_matter_does_not_pass_for_fibres():
    gtab = antipodal_gradient_table(6, 1000, n_b0=2)
    grey = np.tile(1.3 * np.exp(-0.8e-3 * gtab.bvals), (300, 1))
    data = add_noise(np.random.default_rng(1), grey, 0.03)
    white = densities(Model(gtab, TENSORS, n_tissues=3).fit(data))[:, 0]
    assert white.mean() < 0.4


def test_a_blunt_odf_dips_no_more_than_a_sharp_one():
    rng = np.random.default_rng(2)
    bundles = (crossings(rng, 600).signal(GTAB.bvals, GTAB.bvecs) for _ in range(6))
    data = add_noise(rng, sum(bundles) / 6, 0.01)
    amplitudes = Model(GTAB, TENSORS[::2], smooth="joint").fit(data).odf(default_sphere)
    dips = -amplitudes.min(axis=1) / amplitudes.max(axis=1)
    assert np.quantile(dips, 0.9) < 0.04


def test_grey_matters_response_is_learnt_from_one_shell():
    fit = Model(GTAB, n_tissues=3).fit(DATA)
    assert_close(fit.response.gm, 1.3 * np.exp([0, -1.6]) / FULL, 0.03)
    assert rms(densities(fit) - SHARES) < 0.1
    assert Model(GTAB).fit(DATA).gm is None


@needs_outside_data
@needs_mrtrix
def test_one_shell_of_a_real_brain_is_near_both():
    from fibre_odfs import RealScan

    brain = RealScan.read(OUTSIDE / "two_shell_brain", 1000)
    reference = brain.theirs()[:, 0]
    for b, most in ((1000, 0.22), (2000, 0.14)):
        found = brain.ours(shell=b, n_tissues=3, smooth="joint", spatial=True)
        assert rms(found[:, 0] - reference) / FULL < most


@pytest.mark.parametrize("response", [TENSORS, None], ids=["given", "learnt"])
def test_shading_is_taken_out(response):
    model = Model(GTAB, response, n_tissues=3, correct_bias=True)
    shaded = 40 * IMAGE * SHADING[..., None]
    plain, fit = model.fit(IMAGE), model.fit(shaded)
    assert rms(densities(fit) - densities(plain)) < 0.02
    assert np.median(densities(fit).sum(axis=-1)) == pytest.approx(1, abs=0.05)
    assert np.std(np.log(fit.bias / SHADING)) < 0.02
    assert rms(fit.predict() - shaded) < 0.05 * rms(shaded)
    again = pickle.loads(pickle.dumps(fit))
    assert again.model.correct_bias and again[3, 4, 5].bias == fit.bias[3, 4, 5]


@needs_mrtrix
def test_the_field_is_that_of_mtnormalise():
    # A response of grey matter that is too bright has to be balanced out.
    response = [TENSORS[0], (TENSORS[1][0], 2), TENSORS[2]]
    data = IMAGE * SHADING[..., None]
    plain = Model(GTAB, response, n_tissues=3).fit(data)
    theirs = mtnormalise([plain.shm_coeff[..., 0], plain.gm, plain.csf], _X < 2)
    ours = Model(GTAB, response, n_tissues=3, correct_bias=True).fit(data)
    assert rms(ours.bias / theirs - 1) < 0.005
    assert_close(ours.shm_coeff * ours.bias[..., None], plain.shm_coeff, 1e-5)


def test_a_lesion_is_not_taken_for_shading():
    lesion = (_X - 0.4) ** 2 + _Y**2 + _Z**2 < 0.3
    model = Model(GTAB, TENSORS, n_tissues=3, correct_bias=True)
    healthy = model.fit(IMAGE)
    hurt = model.fit(IMAGE * np.where(lesion, 0.5, 1)[..., None])
    kept = hurt.shm_coeff[lesion, 0].sum() / healthy.shm_coeff[lesion, 0].sum()
    assert kept == pytest.approx(0.5, abs=0.02)


def test_where_the_field_cannot_be_found():
    model = Model(GTAB, TENSORS[::2], correct_bias=True)
    with pytest.raises(AntipodalError, match="whole slice or volume"):
        model.fit(DATA)
    with pytest.warns(AntipodalWarning, match="cannot be found"):
        assert (model.fit(IMAGE[:4, :4, :4]).bias == 1).all()
    assert np.std(np.log(model.fit(IMAGE[..., 0, :]).bias)) < 0.2  # a slice will do
    with pytest.raises(AntipodalError, match="white matter alone"):
        Model(GTAB, n_tissues=1, correct_bias=True)
    with pytest.raises(AntipodalError, match="one of 1, 2, 3"):
        Model(GTAB, n_tissues=4)


@pytest.mark.parametrize("n_tissues", [1, 2, 3])
def test_it_predicts_for_dipys_cross_validation(n_tissues):
    gtab = antipodal_gradient_table(8, 2000, n_b0=2)
    data, shares = mixtures(gtab, 60)
    data = 100 * data[shares[:, 0] > 0.7]
    model = Model(gtab, TENSORS, n_tissues=n_tissues)
    predicted = kfold_xval(model, data, 5, TENSORS, n_tissues=n_tissues)
    assert rms(predicted - data) < 3


def test_the_model_predicts_the_signal_of_its_unknowns():
    model = Model(GTAB, TENSORS, n_tissues=3)
    grey = model.predict(np.zeros(45), gm=FULL, S0=7)
    assert_close(grey, 7 * np.exp(-0.8e-3 * GTAB.bvals))
    fit = model.fit(DATA[:9])
    assert_close(model.predict(fit.shm_coeff, gm=fit.gm, csf=fit.csf), DATA[:9], 0.05)
    with pytest.raises(AntipodalError, match="none to predict with"):
        Model(GTAB).predict(np.zeros(45))
