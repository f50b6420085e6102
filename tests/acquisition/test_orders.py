import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dipy_antipodal import AntipodalScheme, OptimalAntipodalSHModel
from dipy_antipodal.acquisition.orders import match_rings
from helpers import assert_close, dipy_basis, ordinary_table, table, unit


def recovers(directions, order, rng):
    """Fit a known signal, and return the method used."""
    model = OptimalAntipodalSHModel(table(directions, n_b0=0))
    assert model.sh_order_max == order
    coeffs = rng.standard_normal((order + 1) * (order + 2) // 2)
    assert_close(
        model.fit(dipy_basis(order, directions) @ coeffs).shm_coeff, coeffs, 1e-11
    )
    return model.method


@given(st.sampled_from([2, 4, 8, 12]), st.booleans(), st.integers(0, 10**6))
def test_any_order_sign_mirror_and_axis(order, turned, seed):
    rng = np.random.default_rng(seed)
    directions = rng.permutation(AntipodalScheme(order).directions)
    directions *= rng.choice([-1, 1], (len(directions), 1)) * rng.choice([-1, 1], 3)
    directions = directions[:, rng.permutation(3)]
    if turned:
        directions = Rotation.random(None, rng).apply(directions)
    assert recovers(directions, order, rng) == "rings"


@pytest.mark.filterwarnings("ignore:.*noise gain")
@pytest.mark.parametrize("degrees", [(25, 55, 75), (130, 20, 70), (88, 35, 62)])
def test_any_colatitudes_and_first_longitudes(degrees, rng):
    directions = [[0, 0, -1]]
    for theta, size in zip(np.radians(degrees), (5, 9, 13), strict=True):
        for phi in 2 * np.pi * np.arange(size) / size + rng.uniform(0, 6):
            point = [
                np.sin(theta) * np.cos(phi),
                np.sin(theta) * np.sin(phi),
                np.cos(theta),
            ]
            directions.append(rng.choice([-1, 1]) * np.array(point))
    assert recovers(np.array(directions), 6, rng) == "rings"


@pytest.mark.parametrize(
    "decimals, method",
    [(10, "rings"), (6, "rings"), (4, "least_squares"), (2, "least_squares")],
)
def test_rounded_rings_keep_their_order_and_are_not_snapped(decimals, method, rng):
    directions = unit(AntipodalScheme(10).directions.round(decimals))
    assert recovers(directions, 10, rng) == method


def test_motion_corrected_rings_keep_their_order(rng):
    wobble = Rotation.from_rotvec(rng.normal(0, 0.7, (91, 3)), degrees=True)
    directions = wobble.apply(AntipodalScheme(12).directions.copy())
    assert recovers(directions, 12, rng) == "least_squares"


def test_degrees_off_measures_the_displacement():
    directions = AntipodalScheme(8).directions.copy()
    directions[40] = Rotation.from_euler("z", 1, degrees=True).apply(directions[40])
    assert match_rings(directions).degrees_off == pytest.approx(1, abs=0.1)


def test_other_tables_are_not_rings(rng):
    assert match_rings(ordinary_table().bvecs[1:46]) is None
    assert match_rings(unit(rng.standard_normal((66, 3)))) is None
    assert (
        recovers(np.tile(AntipodalScheme(4).directions, (2, 1))[:27], 4, rng)
        == "least_squares"
    )
