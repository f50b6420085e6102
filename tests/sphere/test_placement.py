import hashlib
import sys

import numpy as np
import pytest

from dipy_antipodal import AntipodalError, AntipodalScheme
from dipy_antipodal.sphere.harmonics import conditioning, gain_after_loss
from dipy_antipodal.sphere.placement import FREE_TABLES, free_directions
from helpers import ROOT, degrees_between, dipy_basis, needs_mrtrix, program, unit

# order, count, noise gain, gain after the worst loss, smallest angle
DIRGEN = np.loadtxt(ROOT / "tests/stored/dirgen_figures.csv", delimiter=",", skiprows=1)


def gain(basis):
    n, k = basis.shape
    return np.sqrt(np.trace(np.linalg.inv(basis.T @ basis)) * n / (4 * np.pi * k))


def gain_without_the_worst(basis):
    return max(gain(np.delete(basis, i, axis=0)) for i in range(len(basis)))


def orthonormal(order, directions):
    return dipy_basis(order, directions, "descoteaux07")


def test_the_shipped_directions_never_change():
    with np.load(FREE_TABLES) as tables:
        stored = b"".join(tables[f"order{n}"].tobytes() for n in range(0, 25, 2))
    assert hashlib.sha256(stored).hexdigest()[:16] == "0af9dd2a1c3138e3"
    assert FREE_TABLES.stat().st_size < 10**6


@pytest.mark.parametrize("order, count", [(2, 7), (4, 17), (8, 60)])
def test_gain_after_loss_is_the_worst_of_all_losses(order, count, rng):
    directions = unit(rng.standard_normal((count, 3)))
    expected = gain_without_the_worst(orthonormal(order, directions))
    assert gain_after_loss(order, directions) == pytest.approx(expected, rel=1e-6)


def test_gain_after_loss_is_infinite_if_a_direction_is_needed():
    rings = AntipodalScheme(4).directions
    assert gain_after_loss(4, rings) == np.inf
    assert gain_after_loss(4, np.r_[rings, rings[:3]]) == np.inf
    assert gain_after_loss(4, np.r_[rings, rings]) < 2


@pytest.mark.parametrize(
    "order, bound",
    [
        (4, 1.04),
        (6, 1.055),
        (8, 1.065),
        (10, 1.075),
        (12, 1.085),
        (16, 1.1),
        (24, 1.115),
    ],
)
def test_noise_gain_at_the_minimal_count(order, bound):
    directions = free_directions(order, (order + 1) * (order + 2) // 2)
    assert gain(orthonormal(order, directions)) <= bound


@pytest.mark.parametrize("order", range(2, 15, 2))
def test_no_count_is_worse_than_dirgen(order):
    rows = DIRGEN[DIRGEN[:, 0] == order]
    assert rows[:, 1].tolist() == list(range((order + 1) * (order + 2) // 2, 151))
    for _, count, whole, lost, angle in rows:
        directions = free_directions(order, int(count))
        assert conditioning(order, directions).noise_gain <= whole + 0.005, count
        if count > rows[0, 1]:
            assert gain_after_loss(order, directions) <= min(lost + 0.005, 2.6), count
        closest = np.abs(np.triu(directions @ directions.T, 1)).max()
        assert np.degrees(np.arccos(closest)) > 0.84 * angle, count
        assert conditioning(2, directions).noise_gain < 1.01, count


@needs_mrtrix
@pytest.mark.parametrize("order, count", [(4, 17), (6, 29), (8, 48)])
def test_a_lost_direction_costs_less_than_in_dirgens_table(order, count, tmp_path):
    program("dirgen", count, tmp_path / "d.txt", "-cartesian", "-nthreads", 0)
    theirs = orthonormal(order, np.loadtxt(tmp_path / "d.txt"))
    ours = orthonormal(order, free_directions(order, count))
    assert gain_without_the_worst(ours) < gain_without_the_worst(theirs) - 0.03


@pytest.mark.parametrize("count, higher", [(28, 6), (29, 6), (45, 8), (47, 8)])
def test_a_table_suits_the_order_that_the_fit_takes_by_default(count, higher):
    assert gain(orthonormal(higher, free_directions(4, count))) < 1.1


@pytest.mark.parametrize("count", [1, 2, 5, 6, 150])
def test_order_0_has_every_count(count):
    directions = free_directions(0, count)
    assert directions.shape == (count, 3)
    angles = degrees_between(directions[:, None], directions) + 90 * np.eye(count)
    assert angles.min() > 9


@pytest.mark.slow
@needs_mrtrix
def test_the_script_finds_a_table_as_good_as_the_shipped_one(tmp_path):
    code = (
        "import sys, pathlib, make_free_tables as script;"
        "script.stored_table(4, 17, pathlib.Path(sys.argv[1]))"
    )
    program(sys.executable, "-c", code, tmp_path, cwd=ROOT / "workflows")
    found = orthonormal(4, unit(np.load(tmp_path / "order4_17.npy").astype(float)))
    shipped = orthonormal(4, free_directions(4, 17))
    for figure in (gain, gain_without_the_worst):
        assert figure(found) == pytest.approx(figure(shipped), abs=1e-3)


def test_a_ring_scheme_cannot_be_free():
    with pytest.raises(AntipodalError, match="antipodal_gradient_table"):
        AntipodalScheme(8, placement="free")
