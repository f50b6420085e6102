import numpy as np
import pytest
from dipy.data import get_fnames

from dipy_antipodal import AntipodalError, OptimalAntipodalSHModel, read_gradients
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from helpers import OUTSIDE, assert_close, dipy_basis, needs_outside_data, table, unit


def shells_of(bvals):
    directions = unit(np.random.default_rng(0).standard_normal((len(bvals), 3)))
    return find_shells(Table.from_gtab(table(directions, np.array(bvals))))


@pytest.mark.parametrize(
    "bvals, names",
    [
        ([990, 995, 1005, 2985, 3010], [1000, 3000]),
        ([950, 1000, 1050], [1000]),
        ([100, 150, 200], [100, 150, 200]),
        ([711, 711, 2855], [711, 2855]),
        ([4000, 4050, 4050, 7950, 8050], [4000, 8000]),
        ([1000, 1100], [1000, 1100]),
        ([50, 700], [700]),
    ],
)
def test_shell_names(bvals, names):
    assert [shell.b for shell in shells_of(bvals)] == names


def test_a_ramp_is_not_a_shell():
    with pytest.raises(AntipodalError, match="from 500 to 2980 without a gap"):
        shells_of(np.arange(500, 3000, 20))


def test_q_space_grids_are_refused():
    gtab = read_gradients(*get_fnames(name="small_101D")[1:])
    with pytest.raises(AntipodalError, match="not on shells"):
        OptimalAntipodalSHModel(gtab, shell=1500)


def test_b_in_other_units_is_explained():
    with pytest.raises(AntipodalError, match=r"s/mm\^2"):
        shells_of([1, 1, 2])


@needs_outside_data
def test_the_authors_four_shells(rng):
    gtab = read_gradients(grad=OUTSIDE / "authors_four_shell_table.txt")
    assert OptimalAntipodalSHModel(gtab).shells == (400, 1700, 4000, 8000)
    for b, order in ((400, 2), (1700, 4), (4000, 8), (8000, 10)):
        model = OptimalAntipodalSHModel(gtab, shell=b)
        assert (model.shell, model.sh_order_max) == (b, order)
        coeffs = rng.standard_normal(len(model.l_values))
        on_shell = np.abs(gtab.bvals - b) <= 50
        data = np.full(len(on_shell), 1e6)
        data[on_shell] = dipy_basis(order, gtab.bvecs[on_shell]) @ coeffs
        np.testing.assert_allclose(
            model.fit(data).shm_coeff, coeffs, rtol=0, atol=1e-10
        )
        assert_close(model.fit(data).predict()[on_shell], data[on_shell], 1e-10)
