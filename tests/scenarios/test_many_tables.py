"""The shell rule on many simulated tables, whose true shells are known."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dipy_antipodal import AntipodalError, AntipodalScheme, AntipodalWarning
from dipy_antipodal.acquisition.shells import find_shells, select_shell
from dipy_antipodal.acquisition.table import Table
from helpers import unit


def even(count, rng):
    """Spread directions over a hemisphere by the golden angle, and turn them."""
    z, phi = (np.arange(count) + 0.5) / count, np.arange(count) * 2.39996323
    radius = np.sqrt(1 - z**2)
    points = np.c_[radius * np.cos(phi), radius * np.sin(phi), z]
    return Rotation.random(None, rng).apply(points) * rng.choice([-1, 1], (count, 1))


def table_of(bvals, directions, n_b0=1):
    bvals = np.r_[np.zeros(n_b0), bvals]
    return Table.from_values(bvals, np.r_[np.zeros((n_b0, 3)), directions])


def counts(bvals, directions):
    return [len(shell.volumes) for shell in find_shells(table_of(bvals, directions))]


@pytest.mark.parametrize("b", [500, 700, 1000, 3000])
@pytest.mark.parametrize("count", [12, 20, 60])
def test_cross_terms_never_split_a_shell(b, count, rng):
    for width in np.linspace(20, 240, 25):
        directions = even(count, rng)
        assert counts(b + width / 2 * directions[:, 0], directions) == [count]


def test_wide_shells_stay_apart(rng):
    for count in [12, 30] * 15:
        directions = np.concatenate([even(count, rng) for _ in range(3)])
        b = np.repeat([500, 1000, 1500], count)
        assert (
            counts(b + 2.7 * np.sqrt(b) * directions[:, 0], directions) == [count] * 3
        )


@pytest.mark.parametrize(
    "low, high, jitter",
    [(100, 200, 10), (500, 600, 10), (1000, 1100, 23), (2000, 2200, 45)],
)
def test_true_close_shells_stay_apart(low, high, jitter, rng):
    for _ in range(10):
        bvals = np.repeat([low, high], 30) + rng.uniform(-jitter, jitter, 60)
        assert counts(bvals, np.r_[even(30, rng), even(30, rng)]) == [30, 30]


def test_a_stray_volume_stays_out_of_a_tight_shell(rng):
    assert counts(np.r_[np.linspace(985, 1015, 30), 1100], even(31, rng)) == [30, 1]


@pytest.mark.parametrize("step", [250, 750])
@pytest.mark.parametrize("sizes", [[6] * 9, [12] * 16, [3] * 8 + [20], range(3, 25, 3)])
def test_many_true_shells(step, sizes, rng):
    bvals = np.repeat(step * np.arange(1, len(sizes) + 1), sizes)
    directions = np.concatenate([even(size, rng) for size in sizes])
    assert counts(bvals + rng.uniform(-5, 5, len(bvals)), directions) == list(sizes)


def test_many_shells_that_share_their_directions():
    golden = (1 + 5**0.5) / 2
    icosahedron = [np.roll([0, 1, g], i) for g in (golden, -golden) for i in range(3)]
    edges = [np.roll([0, 1, sign], i) for sign in (1, -1) for i in range(3)]
    for six in (icosahedron, edges, AntipodalScheme(2).directions):
        bvals = np.repeat(500 * np.arange(1, 9), 6)
        assert counts(bvals, np.tile(unit(np.array(six, float)), (8, 1))) == [6] * 8


def test_a_row_of_close_shells_is_parted(rng):
    bvals = np.repeat([2000, 2100, 2200, 2300, 2400], 15)
    assert counts(bvals, even(75, rng)) == [15] * 5


@pytest.mark.parametrize("squared_radius", [8, 9, 16, 25, 36])
@pytest.mark.parametrize("kind", ["whole", "half", "sparse"])
def test_dsi_grids_are_refused(squared_radius, kind, rng):
    points = np.array(list(itertools.product(range(-6, 7), repeat=3)), float)
    points = points[: len(points) // 2] if kind == "half" else points
    squares = np.sum(points**2, axis=1)
    kept = (squares > 0) & (squares <= squared_radius)
    kept &= rng.random(len(points)) < (0.6 if kind == "sparse" else 1)
    bvals, directions = 4000 * squares[kept] / squared_radius, unit(points[kept])
    motion = Rotation.from_rotvec(rng.normal(0, 0.015, directions.shape))
    moved = Rotation.random(None, rng).apply(motion.apply(directions))
    for table in ((bvals, directions), (bvals + rng.uniform(0, 15, len(bvals)), moved)):
        with pytest.raises(AntipodalError, match="not on shells"):
            counts(*table)


def test_merged_clusters_are_named_but_rounding_is_not(rng):
    directions, jitter = even(60, rng), rng.uniform(-5, 5, 60)
    with pytest.warns(AntipodalWarning, match="b = 3000 .* and b = 3100"):
        select_shell(table_of(np.repeat([3000, 3100], 30) + jitter, directions), None)
    for values in ([995, 1005], [4000, 4050]):
        select_shell(table_of(np.repeat(values, 30), directions), None)


@pytest.mark.parametrize("count", [2, 12])
def test_b0s_that_eddy_has_turned(count, rng):
    b0s = Rotation.from_rotvec(rng.normal(0, 0.03, (count, 3))).apply([0.6, 0, 0.8])
    bvals = np.repeat([60, 1000], [count, 30])
    with pytest.raises(AntipodalError, match="--b0_threshold 70"):
        select_shell(table_of(bvals, np.r_[b0s, even(30, rng)], n_b0=0), None)


def test_a_wide_gap_among_few_values_may_be_chance(rng):
    bvals = np.array([880, 895, 910, 925, 940, 1040, 1060, 1080])
    assert counts(bvals, even(8, rng)) == [8]


def test_a_wide_gap_among_many_values_is_not_chance(rng):
    bvals = np.r_[np.linspace(1960, 2040, 30), np.linspace(2160, 2240, 30)]
    assert counts(bvals, unit(rng.standard_normal((60, 3)) * [3, 1, 1])) == [30, 30]


def test_groups_that_run_into_each_other_are_not_shells(rng):
    bvals = np.concatenate(
        [np.linspace(b, 1.12 * b, 8) for b in 1000 * 1.2 ** np.arange(8)]
    )
    with pytest.raises(AntipodalError, match="at most 8 distinct directions"):
        counts(bvals, even(64, rng))
