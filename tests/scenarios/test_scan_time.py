import re
from collections import Counter

import numpy as np
import pytest

from dipy_antipodal.workflows import GenAntipodalFlow

TWO_SHELLS = ("--bvals", 1000, 3000)


def counts():
    return Counter(np.loadtxt("antipodal.bval").tolist())


def test_tr_prints_the_duration(gen):
    said = gen("--sh_order_max", 8, "--bvals", 3000, "--tr", 4).succeeded().out
    assert "3 min 20 s for 50 volumes" in said and "none to spare" in said


@pytest.mark.parametrize(
    "minutes, tr, volumes", [(5, 3.5, 85), (4.1, 3, 82), (10, 3, 200), (3.3, 3, 66)]
)
def test_minutes_are_filled(minutes, tr, volumes, gen):
    gen(*TWO_SHELLS, "--minutes", minutes, "--tr", tr).succeeded()
    found = counts()
    assert found.total() == volumes and found[0] == np.ceil(volumes / 12)
    assert found[1000] >= 15 and found[3000] >= 45


def test_a_number_of_b0s_that_is_given_is_kept(gen):
    gen("--bvals", 2000, "--minutes", 2, "--tr", 3, "--n_b0", 1).succeeded()
    assert counts() == {0: 1, 2000: 39}
    GenAntipodalFlow(force=True).run(bvals=2000, minutes=2, tr=3)
    assert counts() == {0: 4, 2000: 36}


@pytest.mark.parametrize(
    "volumes, low, high",
    [(60, 15, 45), (62, 16, 46), (66, 18, 48), (80, 32, 48), (121, 61, 60)],
)
def test_spare_directions_come_first_and_then_even_counts(volumes, low, high, gen):
    gen(*TWO_SHELLS, "--minutes", volumes / 10, "--tr", 6, "--n_b0", 0).succeeded()
    assert counts() == {1000: low, 3000: high}


def test_a_full_shell_leaves_its_time_to_the_others(gen):
    request = ("--sh_order_max", 4, 16, "--minutes", 10, "--tr", 3, "--n_b0", 10)
    gen(*TWO_SHELLS, *request).succeeded()
    assert counts() == {0: 10, 1000: 37, 3000: 153}


def test_more_time_than_the_shells_can_use(gen):
    run = gen("--bvals", 1000, "--minutes", 30, "--tr", 3).succeeded()
    assert counts() == {0: 14, 1000: 150} and "only 8 min 12 s" in run.err


@pytest.mark.parametrize("minutes, expected", [(3, "6 8"), (2, "4 6"), (1, "2 4")])
def test_both_remedies_work_if_the_orders_do_not_fit(minutes, expected, gen):
    request = (*TWO_SHELLS, "--tr", 2.2, "--force")
    run = gen(*request, "--sh_order_max", 8, "--minutes", minutes)
    run.refused("needs 90", f"--sh_order_max {expected}, which would fit")
    gen(*request, "--sh_order_max", *expected.split(), "--minutes", minutes).succeeded()
    enough = float(re.search(r"--minutes ([\d.]+),", run.err)[1])
    gen(*request, "--sh_order_max", 8, "--minutes", enough).succeeded()
    gen(*request, "--sh_order_max", 8, "--minutes", enough - 0.1).refused("needs 90")


def test_counts_need_no_order(gen):
    said = gen(*TWO_SHELLS, "--n_directions", 30).succeeded().out
    assert "1000: 30 directions for order 4" in said
    assert "3000: 30 directions for order 6" in said


def test_an_order_that_the_fit_would_not_choose_is_pointed_out(gen):
    request = ("--sh_order_max", 10, "--bvals", 4000, "--tr", 3, "--force")
    assert "Fit it with --sh_order_max 10" in gen(*request, "--placement", "free").out
    assert "Fit it" not in gen(*request).succeeded().out


def test_bad_requests(gen, tmp_path):
    gen(*TWO_SHELLS, "--sh_order_max", 30, 60).refused("--n_directions 30 60")
    gen(*TWO_SHELLS, "--minutes", 5).refused("needs --tr", code=2)
    timed = (*TWO_SHELLS, "--tr", 3, "--minutes")
    gen(*timed, 5, "--n_directions", 60).refused("either", code=2)
    gen(*timed, 0.1).refused("not even order 2")
    gen(*timed, "nan").refused("--minutes must be")
    gen(*timed, 5, "--n_b0", -1).refused("n_b0")
    gen(*timed, 5, "--tr", 3500).refused("--tr 3.5")
    gen(*timed, 5, "--tr", 0).refused("--tr must be")
    assert not list(tmp_path.iterdir())
