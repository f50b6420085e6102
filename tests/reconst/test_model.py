import logging
import pickle
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.shm import SphHarmFit, SphHarmModel

from dipy_antipodal import (
    AntipodalError,
    AntipodalScheme,
    AntipodalWarning,
    antipodal_gradient_table,
)
from dipy_antipodal import OptimalAntipodalSHModel as Model
from helpers import (
    BASES,
    LAS,
    assert_close,
    dipy_basis,
    dipy_fit,
    ordinary_table,
    random_data,
    table,
    unit,
)

TABLES = {
    "rings": antipodal_gradient_table(8, 1000, n_b0=3),
    "least_squares": ordinary_table(),
}


@pytest.mark.parametrize("method", TABLES)
@pytest.mark.parametrize("sh_basis", BASES)
@pytest.mark.parametrize("smooth", [0, 0.006])
def test_equals_sf_to_sh(method, sh_basis, smooth, caplog):
    gtab = TABLES[method]
    data = random_data(gtab).astype(float)
    with caplog.at_level(logging.INFO, "dipy_antipodal"):
        model = Model(gtab, sh_basis=sh_basis, smooth=smooth)
    assert model.method == method and method in caplog.text
    fit = model.fit(data)
    assert isinstance(model, SphHarmModel) and isinstance(fit, SphHarmFit)
    if sh_basis == "tournier07_legacy":  # DIPY would smooth in the unnormalised basis
        scale = np.where(model.m_values == 0, 1, np.sqrt(2))
        expected = dipy_fit(data, gtab, 8, "tournier07", smooth) * scale
    else:
        expected = dipy_fit(data, gtab, 8, sh_basis, smooth)
    assert_close(fit.shm_coeff, expected, 1e-12)


def test_rings_are_solved_without_a_pseudo_inverse(monkeypatch):
    data = random_data(TABLES["rings"])
    expected = dipy_fit(data, TABLES["rings"], 8)
    for name in ("pinv", "lstsq", "inv"):
        monkeypatch.delattr(np.linalg, name)
    assert_close(Model(TABLES["rings"]).fit(data).shm_coeff, expected)


def test_a_lower_order_on_rings_is_least_squares():
    gtab = TABLES["rings"]
    model = Model(gtab, sh_order_max=4)
    assert model.method == "least_squares"
    data = random_data(gtab)
    assert_close(model.fit(data).shm_coeff, dipy_fit(data, gtab, 4))


@pytest.mark.parametrize(
    "arrange",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        lambda a: a[::2, ::-1],
        lambda a: np.asfortranarray(a)[:, 1:],
        lambda a: a.transpose(1, 0, 2, 3),
        lambda a: a[0, 0, 0],
        lambda a: a[:0],
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8", "i2"])
def test_any_layout_and_dtype(arrange, dtype, gtab, rng):
    data = random_data(gtab, (30, 20, 9)).astype(dtype)
    data[:, :, :3] = data[:9] = 0
    data = arrange(data)
    mask = rng.random(data.shape[:-1]) < 0.7
    for given in (None, mask):
        coeffs = Model(gtab).fit(data, mask=given).shm_coeff
        assert coeffs.dtype == (np.float32 if dtype == "f4" else np.float64)
        expected = dipy_fit(data, gtab, 4) * (
            1 if given is None else np.expand_dims(mask, -1)
        )
        np.testing.assert_allclose(
            coeffs, expected, atol=1e-4 if dtype == "f4" else 1e-11
        )


def test_a_blank_first_volume_is_not_taken_for_background(gtab):
    data = random_data(gtab, (3000,))
    data[:, 0] = 0
    assert_close(Model(gtab).fit(data).shm_coeff, dipy_fit(data, gtab, 4))


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_volume_is_not_copied(order):
    gtab = TABLES["rings"]
    data, model = np.ones((50, 50, 40, 48), order=order), Model(gtab)
    tracemalloc.start()
    size = model.fit(data).shm_coeff.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * size


def test_normalize_and_the_one_warning(gtab):
    data = random_data(gtab, (7,)).astype(float)
    expected = dipy_fit(data / data[:, gtab.b0s_mask].mean(1, keepdims=True), gtab, 4)
    data[0, 3], data[1, 0], data[2, gtab.b0s_mask], data[3, 5] = (
        np.nan,
        np.inf,
        0,
        np.nan,
    )
    expected[:4] = 0
    with pytest.warns(
        AntipodalWarning, match="3 voxels .* 2 with NaN .* 1 with a b0"
    ) as got:
        fit = Model(gtab, normalize=True).fit(data, mask=np.arange(7) != 3)
    assert len(got) == 1 and got[0].filename == __file__
    assert_close(fit.shm_coeff, expected, 1e-12)
    assert not fit.gfa[:4].any() and not fit.predict()[:4].any()


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("sh_basis", BASES)
def test_predict(normalize, sh_basis, gtab, rng):
    coeffs, s0 = rng.standard_normal((2, 15)), np.array([200.0, 50.0])
    other = ordinary_table()

    def signal(where):
        values = np.tile(s0[:, None], len(where.bvals))
        values[:, ~where.b0s_mask] = (
            coeffs @ dipy_basis(4, where.bvecs[~where.b0s_mask]).T
        )
        return values

    fit = Model(gtab, normalize=normalize, sh_basis=sh_basis).fit(signal(gtab))
    assert_close(fit.predict(), signal(gtab), 1e-12)
    assert_close(fit.predict(other), signal(other), 1e-12)
    assert_close(fit.predict(other, S0=1), signal(other) / s0[:, None], 1e-12)
    assert_close(fit.predict(S0=2 * s0), 2 * signal(gtab), 1e-12)
    with pytest.raises(AntipodalError, match="b = 1000 only"):
        fit.predict(antipodal_gradient_table(4, 3000))


def test_one_shell_of_several():
    gtab = antipodal_gradient_table([4, 6], [1000, 3000])
    with pytest.raises(AntipodalError, match="no shell at b = 2000"):
        Model(gtab, shell=2000)
    data, low = random_data(gtab), gtab.bvals == 1000
    data[..., low] = np.nan  # another shell's faults do not matter
    fit = Model(gtab, shell=2990).fit(data)
    high = gradient_table(gtab.bvals[~low], bvecs=gtab.bvecs[~low])
    assert_close(fit.shm_coeff, dipy_fit(data[..., ~low], high, 6))
    np.testing.assert_allclose(fit.predict(), data, rtol=1e-5, equal_nan=True)


@pytest.mark.parametrize("odf_type", ["qball", "csa"])
@pytest.mark.parametrize(
    "index", [1, (1, 2, 0), np.s_[1:, :2], np.s_[..., 1], np.eye(4, 3, dtype=bool)]
)
def test_indexing(index, odf_type, gtab):
    data = random_data(gtab)
    model, mask = Model(gtab, odf_type=odf_type), data[..., 1] > 30
    part = model.fit(data, mask=mask)[index]
    voxels = np.arange(24).reshape(4, 3, 2)[index]
    alone = model.fit(data.reshape(24, -1)[voxels], mask=mask[index])
    assert type(part) is type(alone) and part.shape == np.shape(voxels)
    for name in ("shm_coeff", "odf_coeff", "gfa", "mask"):
        np.testing.assert_allclose(getattr(part, name), getattr(alone, name), atol=1e-4)
    np.testing.assert_allclose(part.predict(S0=1), alone.predict(S0=1), atol=1e-5)


@pytest.mark.parametrize("count, order", [(64, 8), (42, 6), (25, 4), (12, 2)])
def test_default_order_of_ordinary_tables(count, order):
    directions = antipodal_gradient_table(16, 1000, n_b0=0).bvecs[:count]
    assert Model(table(directions)).sh_order_max == order


def test_too_few_directions_give_only_the_mean():
    with pytest.warns(AntipodalWarning, match="3 distinct .* Using order 0"):
        fit = Model(table(np.eye(3))).fit([100, 1, 2, 6])
    assert fit.shm_coeff == pytest.approx([3 * np.sqrt(4 * np.pi)])


def test_default_order_stops_at_8_but_for_rings():
    gtab = antipodal_gradient_table(16, 1000, n_b0=0)
    assert Model(gtab).sh_order_max == 16
    assert Model(table(gtab.bvecs[:-1])).sh_order_max == 8


def test_uneven_directions_lower_the_order(rng):
    cap = unit(rng.standard_normal((60, 3)) * (1, 1, 0.5))
    with pytest.warns(AntipodalWarning) as got:
        assert Model(table(cap)).sh_order_max < 8
    assert "too uneven for order 8" in str(got[0].message)


def test_high_noise_gain_is_a_warning():
    with pytest.warns(AntipodalWarning, match="noise gain at order 8 is 2.28"):
        Model(table(AntipodalScheme(8, placement="paper").directions))


def test_unsupported_orders(rng):
    with pytest.raises(
        AntipodalError, match=r"64 distinct .* order 10, which needs 66"
    ):
        Model(ordinary_table(), sh_order_max=10)
    flat = unit(rng.standard_normal((30, 3)) * (1, 1, 0))
    with pytest.raises(AntipodalError, match="undetermined"):
        Model(table(flat), sh_order_max=2)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sh_order_max": 3}, "even"),
        ({"sh_basis": "complex"}, "sh_basis"),
        ({"smooth": -1}, "smooth"),
        ({"smooth": "automatic"}, "smooth"),
        ({"odf_type": "csd"}, "odf_type"),
        ({"normalize": True}, "needs a b0"),
        ({"odf_type": "csa"}, "needs a b0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(AntipodalError, match=message):
        Model(antipodal_gradient_table(4, 1000, n_b0=0), **options)


@pytest.mark.parametrize(
    "data, options, message",
    [
        (np.ones((3, 16)), {}, r"17 volumes.*\(3, 16\)"),
        (np.ones(17, complex), {}, "real"),
        (np.ones((3, 17)), {"mask": np.ones(4)}, r"mask .*\(3,\).*\(4,\)"),
        (np.ones((3, 17)), {"sigma": np.ones(4)}, "sigma"),
        (np.ones((3, 17)), {"sigma": -np.ones(3)}, "negative"),
        (np.ones(17), {"sigma": -1}, "sigma"),
        (np.ones(17), {"sigma": "guess"}, "sigma"),
    ],
)
def test_bad_data(data, options, message, gtab):
    with pytest.raises(AntipodalError, match=message):
        Model(gtab).fit(data, **options)


def test_a_mask_image_in_another_axis_order_is_reoriented(gtab, rng):
    data, inside = random_data(gtab), rng.random((4, 3, 2)) < 0.5
    mask = nib.Nifti1Image(inside.astype("u1"), LAS).as_reoriented(
        [[2, -1], [0, 1], [1, -1]]
    )
    fit = Model(gtab).fit(nib.Nifti1Image(data, LAS), mask)
    assert_close(fit.shm_coeff, dipy_fit(data, gtab, 4) * inside[..., None])


@pytest.mark.filterwarnings("ignore::dipy_antipodal.AntipodalWarning")
@pytest.mark.parametrize("smooth", [0, "auto", "joint"])
def test_without_a_shell_every_shell_is_fitted(smooth):
    gtab = antipodal_gradient_table([4, 6], [1000, 3000], n_b0=2)
    data = random_data(gtab, (5, 4, 3))
    fit = Model(gtab, smooth=smooth).fit(data)
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        assert list(found.shells) == [1000, 3000] == list(found.model.shells)
        for b, own in found.shells.items():
            alone = Model(gtab, shell=b, smooth=smooth).fit(data)
            assert_close(own.shm_coeff, alone.shm_coeff, 1e-4)
            assert_close(found[2].for_shell(b).gfa, alone.gfa[2], 1e-4)
            assert own.model.shell == b and own.for_shell(1000).model.shell == 1000
        assert "at b = 1000, order" in repr(found) and found.shape == (5, 4, 3)
        for name in ("shm_coeff", "odf_coeff", "gfa", "rish"):
            with pytest.raises(AntipodalError, match=r"for_shell\(3000\)"):
                getattr(found, name)
    if not smooth:
        assert_close(
            fit.predict()[..., ~gtab.b0s_mask], data[..., ~gtab.b0s_mask], 1e-5
        )
