import itertools

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.acquisition.review import judge_table, table_findings
from dipy_antipodal.acquisition.table import Table
from helpers import unit


def arrays(order=8, b=3000, count=60, n_b0=6):
    gtab = antipodal_gradient_table(order, b, n_directions=count, n_b0=n_b0)
    return np.array(gtab.bvals), np.array(gtab.bvecs)


def findings(bvals, bvecs, **options):
    return table_findings(judge_table(Table.from_values(bvals, bvecs)), **options)


def assert_only(found, *words):
    assert len(found) == 1, found
    for word in words:
        assert word in found[0]


@pytest.mark.parametrize(
    "design",
    [
        (8, 3000, 60, 6),
        (4, 1000, 20, 1),
        (4, 1000, 30, 2),
        (2, 500, 7, 1),
        (6, 2000, 29, 3),
        ([4, 8], [1000, 3000], [20, 46], 4),
    ],
)
def test_a_good_table_has_none(design):
    assert findings(*arrays(*design)) == []


def test_half_a_sphere():
    bvals, bvecs = arrays()
    bvecs[bvecs[:, 1] < 0] *= -1
    assert_only(findings(bvals, bvecs), "half a sphere", "Reverse")


def test_duplicates():
    bvals, bvecs = arrays()
    bvecs[30] = -bvecs[2]
    assert_only(findings(bvals, bvecs), "duplicate", "30 repeats 2")


def test_too_few_b0s():
    assert_only(findings(*arrays(n_b0=0)), "no b0", "Spread 6")
    assert_only(findings(*arrays(n_b0=2)), "too few b0s: 2 for 60")
    assert findings(*arrays(n_b0=3)) == []


@pytest.mark.parametrize("start", [0, 30, 60])
def test_bunched_b0s(start):
    bvals, bvecs = (np.insert(a, [start] * 6, 0, axis=0) for a in arrays(n_b0=0))
    assert_only(findings(bvals, bvecs), f"bunched in volumes {start} to {start + 5}")


def test_b0s_at_both_ends_are_not_bunched():
    assert not findings(*(np.insert(a, [0, 0, 60], 0, axis=0) for a in arrays(n_b0=0)))


@pytest.mark.parametrize(
    "order, count, b", [(2, 9, 1000), (4, 20, 2000), (6, 32, 3000), (8, 49, 6000)]
)
def test_an_order_too_low_for_the_b_value(order, count, b):
    table = arrays(order, b, count, 2)
    assert_only(
        findings(*table), f"order {order}, which is too low", f"Order {order + 2}"
    )
    assert findings(*table, b_is_known=False) == []


def test_nothing_to_spare():
    assert not findings(*arrays(count=45))  # the rings, whose design that is
    gtab = antipodal_gradient_table(8, 3000, n_b0=9, placement="free")
    assert_only(
        findings(gtab.bvals, gtab.bvecs), "nothing to spare", "--n_directions 48"
    )


def test_repeats_are_not_spare_directions():
    bvals, bvecs = (np.r_[a, a[1:4]] for a in arrays(count=45))
    assert "nothing to spare" in findings(bvals, bvecs)[-1]


def test_uneven_directions():
    gtab = antipodal_gradient_table(8, 3000, n_b0=4, placement="paper")
    assert "noise gain of 2.3 at order 8" in findings(gtab.bvals, gtab.bvecs)[0]


def test_b0s_above_the_threshold():
    bvals, bvecs = arrays()
    bvals[[11, 22]], bvecs[[11, 22]] = 60, [1, 0, 0]
    assert_only(findings(bvals, bvecs), "look like b0s", "--b0_threshold 70")


def grid(half):
    points = np.array(list(itertools.product(range(-3, 4), repeat=3)), dtype=float)
    points = points[(np.sum(points**2, axis=1) <= 9) & points.any(axis=1)]
    points = points[len(points) // 2 :] if half else points
    table = 400 * np.sum(points**2, axis=1), unit(points)
    return [np.insert(a, range(0, len(points), 15), 0, axis=0) for a in table]


def test_a_table_without_shells_is_judged_as_a_whole():
    verdict = judge_table(Table.from_values(*grid(half=False)))
    whole = verdict.without_shells
    assert (verdict.shells, whole.count, whole.b_range) == ([], 122, (400, 3600))
    assert whole.sign_balance < 1e-12 and whole.tensor_noise_gain < 1.05
    assert_only(table_findings(verdict), "not on shells", "400 to 3600")

    bvals, bvecs = (np.r_[a, a[3:4]] for a in grid(half=True))
    _, half, repeated = findings(bvals, bvecs)
    assert "half a sphere" in half and "66 repeats 3" in repeated


def test_one_direction_at_many_b_values_gives_no_tensor():
    bvals = np.arange(12) * 300.0
    assert "even for a tensor" in findings(bvals, np.tile([1.0, 0, 0], (12, 1)))[-1]
