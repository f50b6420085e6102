import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from dipy_antipodal.sphere import harmonics
from helpers import BASES, assert_close, dipy_basis, unit


@pytest.mark.parametrize("m", [0, 1, 7, 30, 60])
def test_legendre_is_scipys(m):
    theta = np.linspace(0, np.pi, 41)
    expected = sph_harm_y(np.arange(m, 61), m, theta[:, None], 0).real
    assert_close(
        harmonics.legendre(60, m, np.cos(theta), np.sin(theta)), expected, 1e-12
    )


@pytest.mark.parametrize("sh_basis", BASES)
@pytest.mark.parametrize("order", [0, 2, 8, 16])
def test_bases_are_dipys(order, sh_basis, rng):
    directions = np.r_[np.eye(3), -np.eye(3), unit(rng.standard_normal((30, 3)))]
    ours = harmonics.basis_matrix(order, directions, sh_basis)
    assert_close(ours, dipy_basis(order, directions, sh_basis), 1e-12)


def test_rotation_matrix_turns_the_function(rng):
    turn = Rotation.random(None, rng).as_matrix()
    directions = unit(rng.standard_normal((60, 3)))
    turned = dipy_basis(8, directions, "tournier07") @ harmonics.rotation_matrix(
        8, turn
    )
    assert_close(turned, dipy_basis(8, directions @ turn.T, "tournier07"), 1e-12)
