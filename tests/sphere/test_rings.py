import numpy as np
import pytest

from dipy_antipodal import AntipodalError, AntipodalScheme
from helpers import assert_close, dipy_basis, unit


def gain(scheme):
    basis = dipy_basis(scheme.sh_order_max, scheme.directions)
    return np.sqrt(np.trace(np.linalg.inv(basis.T @ basis)) / (4 * np.pi))


@pytest.mark.parametrize("placement", ["optimal", "equiangular", "paper"])
@pytest.mark.parametrize("order", range(0, 25, 2))
def test_has_as_many_directions_as_coefficients(order, placement):
    scheme = AntipodalScheme(order, placement=placement)
    assert scheme.directions.shape == ((order + 1) * (order + 2) // 2, 3)
    assert scheme.colatitudes.shape == (order // 2 + 1,)
    assert_close(unit(scheme.directions), scheme.directions, 1e-15)
    heights = np.repeat(np.cos(scheme.colatitudes), 2 * np.arange(0, order + 1, 2) + 1)
    assert_close(scheme.directions[:, 2], heights, 1e-15)


@pytest.mark.parametrize(
    "order, paper, equiangular, optimal_at_most",
    [
        (4, 1.851, 1.048, 1.05),
        (6, 2.138, 1.084, 1.08),
        (8, 2.281, 1.133, 1.12),
        (10, 2.374, 1.212, 1.16),
        (12, 2.450, 1.293, 1.22),
        (16, 2.631, 1.533, 1.34),
        (24, 2.823, 1.794, 1.49),
    ],
)
def test_noise_gain(order, paper, equiangular, optimal_at_most):
    for placement, expected in (("paper", paper), ("equiangular", equiangular)):
        scheme = AntipodalScheme(order, placement=placement)
        assert gain(scheme) == pytest.approx(expected, abs=6e-4)
        assert scheme.noise_gain == pytest.approx(gain(scheme))
    assert 1 <= gain(AntipodalScheme(order)) <= optimal_at_most


def test_equiangular_matches_the_authors_table():
    degrees = np.degrees(AntipodalScheme(8, placement="equiangular").colatitudes)
    assert_close(degrees, [0, 20, 140, 60, 100], 1e-12)


def test_expand_gives_the_signal_on_the_papers_grid(rng):
    scheme = AntipodalScheme(6, placement="paper")
    points = []
    for n in range(7):  # equations 6 and 7 of the paper
        theta = scheme.colatitudes[(n + 1) // 2]
        if n % 2:
            theta, phi = (
                np.pi - theta,
                np.pi * (2 * np.arange(2 * n + 3) + 1) / (2 * n + 3),
            )
        else:
            phi = 2 * np.pi * np.arange(2 * n + 1) / (2 * n + 1)
        points += [
            [np.sin(theta) * np.cos(p), np.sin(theta) * np.sin(p), np.cos(theta)]
            for p in phi
        ]
    assert_close(scheme.grid_directions, points, 1e-14)
    coeffs = rng.standard_normal((2, 28))
    expanded = scheme.expand(coeffs @ dipy_basis(6, scheme.directions).T)
    assert_close(expanded, coeffs @ dipy_basis(6, np.array(points)).T, 1e-13)


@pytest.mark.parametrize(
    "order, placement, advice",
    [
        (7, "optimal", "Use 6 or 8"),
        (26, "optimal", "use placement 'equiangular'"),
        (62, "paper", "up to 60"),
        (-2, "paper", "even integer"),
        (4.5, "paper", "even integer"),
        (4, "best", "optimal, equiangular, paper"),
    ],
)
def test_errors_say_what_to_use(order, placement, advice):
    with pytest.raises(AntipodalError, match=advice):
        AntipodalScheme(order, placement=placement)
