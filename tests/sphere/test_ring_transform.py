import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.special import sph_harm_y

import paper_figures
from dipy_antipodal import AntipodalError, AntipodalScheme, forward_sht, inverse_sht
from helpers import BASES, assert_close, dipy_basis, dipy_fit, table

PLACEMENTS = ["optimal", "equiangular", "paper"]


def scipy_basis(order, directions):
    x, y, z = directions.T
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    pairs = [(ell, m) for ell in range(0, order + 1, 2) for m in range(-ell, ell + 1)]
    return np.column_stack([sph_harm_y(ell, m, theta, phi) for ell, m in pairs])


@pytest.mark.slow
@pytest.mark.parametrize(
    "order, placement",
    [(n, p) for n in (0, 2, 4, 10, 24) for p in PLACEMENTS] + [(60, "paper")],
)
def test_complex_transform_against_scipy(order, placement, rng):
    scheme = AntipodalScheme(order, placement=placement)
    real, imaginary = rng.uniform(-1, 1, (2, 3, len(scheme.directions)))
    coeffs = real + 1j * imaginary
    samples = coeffs @ scipy_basis(order, scheme.directions).T
    assert_close(inverse_sht(coeffs, scheme), samples, 1e-12)
    assert_close(forward_sht(samples, scheme), coeffs, 1e-11)


@pytest.mark.parametrize("sh_basis", BASES)
@pytest.mark.parametrize("order", [0, 2, 8])
def test_real_transform_against_dipy(order, sh_basis, rng):
    scheme = AntipodalScheme(order)
    values = rng.standard_normal((2, 3, len(scheme.directions)))
    coeffs = forward_sht(values, scheme, sh_basis=sh_basis)
    assert coeffs.dtype == np.float64
    gtab = table(scheme.directions, n_b0=0)
    assert_close(coeffs, dipy_fit(values, gtab, order, sh_basis), 1e-12)
    expected = values @ dipy_basis(order, scheme.directions, sh_basis).T
    assert_close(inverse_sht(values, scheme, sh_basis=sh_basis), expected, 1e-12)


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("band_limit", range(1, 26, 2))
def test_the_papers_accuracy_claim(band_limit, placement):
    for angles in paper_figures.rotations()[:3]:
        e_max, _ = paper_figures.errors(band_limit, placement, angles)
        assert e_max < 1e-14


@given(
    st.sampled_from([0, 2, 4, 6, 12]),
    st.sampled_from(PLACEMENTS),
    st.sampled_from(["complex", *BASES]),
    arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3),
    st.data(),
)
def test_any_samples_survive_a_round_trip(order, placement, sh_basis, shape, data):
    scheme = AntipodalScheme(order, placement=placement)
    shape = (*shape, len(scheme.directions))
    samples = data.draw(arrays.arrays(float, shape, elements=st.floats(-1e3, 1e3)))
    coeffs = forward_sht(samples, scheme, sh_basis=sh_basis)
    assert coeffs.shape == shape
    back = inverse_sht(coeffs, scheme, sh_basis=sh_basis)
    np.testing.assert_allclose(back, samples, rtol=0, atol=1e-10)


@given(arrays.arrays(float, 15, elements=st.floats(-1, 1)))
def test_real_signals_have_conjugate_symmetry(samples):
    degree_4 = forward_sht(samples, AntipodalScheme(4))[6:]
    mirrored = (-1.0) ** np.arange(-4, 5) * degree_4[::-1].conj()
    np.testing.assert_allclose(degree_4, mirrored, atol=1e-14)


@pytest.mark.parametrize("transform", [forward_sht, inverse_sht])
def test_bad_input(transform):
    with pytest.raises(AntipodalError, match=r"needs 15 .* \(15, 2\)"):
        transform(np.ones((15, 2)), AntipodalScheme(4))
    with pytest.raises(AntipodalError, match="sh_basis must be one of complex"):
        transform(np.ones(15), AntipodalScheme(4), sh_basis="mrtrix")
