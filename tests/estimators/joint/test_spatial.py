"""The joint estimator with neighbouring voxels."""

import nibabel as nib
import numpy as np
import pytest
from dipy.denoise.localpca import mppca
from scipy.ndimage import gaussian_filter

from dipy_antipodal import AntipodalError, AntipodalWarning, antipodal_gradient_table
from dipy_antipodal import OptimalAntipodalSHModel as Model
from dipy_antipodal.estimators.joint import regions
from helpers import assert_close
from noise import dipy_default
from scoring import on_sphere, scan, truth
from simulate import Tissue, brain_like_volume, crossings, relative_error

SHAPE = (13, 11, 9)
GTAB = antipodal_gradient_table(4, 1000)
TISSUE = brain_like_volume(np.random.default_rng(0), SHAPE)
TRUTH = truth(TISSUE, 1000).reshape(*SHAPE, -1)
DATA = scan(TISSUE, GTAB, 10).reshape(*SHAPE, -1)


@pytest.fixture(scope="module")
def fit():
    return Model(GTAB, smooth="joint", spatial=True).fit(DATA)


def refit(fit, data, mask=None, spatial=True, **options):
    return Model(GTAB, smooth=fit.prior, spatial=spatial).fit(data, mask, **options)


def test_neighbours_lower_the_error(fit):
    alone = refit(fit, DATA, spatial=False)
    assert relative_error(on_sphere(fit), TRUTH) < 0.9 * relative_error(
        on_sphere(alone), TRUTH
    )


def test_noise_that_neighbours_share_is_not_taken_for_signal():
    # With a correlation of 0.6 they have little to offer, and must do no harm.
    noise = gaussian_filter(
        np.random.default_rng(1).standard_normal(DATA.shape), (0.7, 0.7, 0.7, 0)
    )
    data = (
        TISSUE.signal(GTAB.bvals, GTAB.bvecs).reshape(DATA.shape)
        + 0.1 * noise / noise.std()
    )
    fit = Model(GTAB, smooth="joint", spatial=True).fit(data.astype(np.float32))
    alone = refit(fit, data, spatial=False)
    assert relative_error(on_sphere(fit), TRUTH) < 1.04 * relative_error(
        on_sphere(alone), TRUTH
    )


def test_a_voxel_unlike_its_neighbours_is_blurred_less_than_by_dipy(fit):
    moved = np.s_[1::3, 1::3, 1::3]
    data, expected = DATA.copy(), TRUTH[moved][::-1, ::-1, ::-1]
    data[moved] = DATA[moved][::-1, ::-1, ::-1]
    theirs = dipy_default(data[moved].reshape(-1, 16), GTAB, 8).reshape(expected.shape)
    ours = on_sphere(refit(fit, data))[moved]
    assert relative_error(ours, expected) < relative_error(theirs, expected)


def test_a_lesion_survives_a_prior_from_tissue_that_has_none():
    # Two blocks of one fibre each, with an empty slice between: no voxel stands out.
    axes = np.zeros((12, 12, 9, 3))
    axes[:, :, :5, 0] = axes[:, :, 5:, 1] = 1
    mask = np.broadcast_to(np.arange(9) != 4, axes.shape[:3])

    def simulate():
        tissue = Tissue(axes.reshape(-1, 1, 3), np.ones((mask.size, 1)))
        data = scan(tissue, GTAB, 15).reshape(*mask.shape, -1).astype(np.float32)
        return data, truth(tissue, 1000).reshape(*mask.shape, -1)

    learnt, lesions = (
        Model(GTAB, smooth="joint", spatial=True).fit(simulate()[0], mask),
        np.s_[1::4, 1::4, 1],
    )
    axes[lesions] = (0, 1, 0)
    data, expected = simulate()
    theirs = dipy_default(data[lesions].reshape(-1, 16), GTAB, 8).reshape(3, 3, -1)
    ours = on_sphere(refit(learnt, data, mask))[lesions]
    assert relative_error(ours, expected[lesions]) < relative_error(
        theirs, expected[lesions]
    )


def test_reaches_two_voxels_and_never_outside_the_mask(fit):
    data = DATA.copy()
    data[6, 5, 4] *= 1.1
    changed = np.abs(refit(fit, data).shm_coeff - fit.shm_coeff).max(axis=-1) > 1e-12
    assert changed[4:9, 3:8, 2:7].all() and changed.sum() == 125
    mask = np.ones(SHAPE, bool)
    mask[6, 5, 4] = False
    masked = refit(fit, data, mask).shm_coeff
    assert np.array_equal(masked, refit(fit, DATA, mask).shm_coeff)
    data[6, 5, 4, 3] = np.nan
    with pytest.warns(AntipodalWarning, match="1 voxel set to zero"):
        assert np.array_equal(refit(fit, data).shm_coeff, masked)


def test_strips_memory_order_and_axis_order_change_nothing(fit, monkeypatch):
    sizes = (1, 2, 3)
    expected = refit(fit, DATA, voxel_size=sizes).shm_coeff
    swapped = refit(fit, DATA.swapaxes(0, 2)[::-1], voxel_size=sizes[::-1]).shm_coeff
    assert_close(swapped[::-1].swapaxes(0, 2), expected, 1e-10)
    monkeypatch.setattr(regions, "STRIP_VALUES", 1)
    image = nib.Nifti1Image(np.asfortranarray(DATA), np.diag([*sizes, 1]))
    assert_close(refit(fit, image).shm_coeff, expected, 1e-10)


def test_thick_slices_are_nearly_independent(fit):
    one_slice = refit(fit, DATA[:, :, 4]).shm_coeff

    def distance(thickness):
        whole = refit(fit, DATA, voxel_size=(1, 1, thickness))
        return relative_error(whole.shm_coeff[:, :, 4], one_slice)

    assert distance(100) < 0.05 * distance(1)


def test_says_what_spatial_needs(fit):
    with pytest.raises(AntipodalError, match="Add --smooth joint"):
        Model(GTAB, smooth="auto", spatial=True)
    with pytest.raises(AntipodalError, match="needs an image"):
        refit(fit, DATA.reshape(-1, 16))
    with pytest.raises(AntipodalError, match="3 positive numbers"):
        refit(fit, DATA, voxel_size=(1, 1, 0))
    with pytest.warns(AntipodalWarning, match="fitted on its own"):
        Model(GTAB, smooth="joint", spatial=True).fit(DATA[:3, :3, :3])
    alone = Model(GTAB, smooth="joint").fit(DATA[:3, :3, :3])
    with pytest.raises(AntipodalError, match="learnt without neighbouring"):
        refit(alone, DATA)


def test_fine_detail_at_a_high_snr_is_not_taken_for_denoising():
    gtab = antipodal_gradient_table(8, 3000, n_b0=3)
    data = scan(crossings(np.random.default_rng(0), 1000), gtab, 100)
    fit = Model(gtab).fit(data.reshape(10, 10, 10, -1), sigma="auto")  # no warning
    assert fit.sigma == pytest.approx(0.01, rel=0.1)


def test_sigma_auto_warns_of_denoised_data_only():
    gtab = antipodal_gradient_table(6, 1000)
    raw = scan(TISSUE, gtab, 20).reshape(*SHAPE, -1)[:9, :9]
    Model(gtab).fit(raw, sigma="auto")  # a warning would be an error
    with pytest.warns(AntipodalWarning, match="look denoised"):
        Model(gtab).fit(mppca(raw), sigma="auto")
