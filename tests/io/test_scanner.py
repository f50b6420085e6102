import re

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from helpers import assert_close, degrees_between

DESIGN = ("--sh_order_max", 4, 6, "--bvals", 750, 3000, "--n_b0", 4)
GTAB = antipodal_gradient_table([4, 6], [750, 3000], n_b0=4)
# A quarter of the console's b needs half the amplitude.
AMPLITUDES = GTAB.bvecs * np.where(GTAB.bvals == 750, 0.5, 1)[:, None]


def content(path):
    return [line for line in path.read_text().splitlines() if not line.startswith("#")]


def test_fsl_and_mrtrix(gen, tmp_path):
    gen(*DESIGN, "--format", "fsl", "mrtrix").succeeded()
    assert np.loadtxt("antipodal.bval").tolist() == GTAB.bvals.tolist()
    assert_close(np.loadtxt("antipodal.bvec"), GTAB.bvecs.T, 1e-12)
    assert_close(np.loadtxt("antipodal.b"), np.c_[GTAB.bvecs, GTAB.bvals], 1e-15)
    assert "-0.000000000000" not in (tmp_path / "antipodal.bvec").read_text()


def test_siemens(gen, tmp_path):
    said = gen(*DESIGN, "--format", "siemens").succeeded().out
    lines = content(tmp_path / "antipodal.dvs")
    assert lines[:3] == [
        "[directions=47]",
        "CoordinateSystem = xyz",
        "Normalisation = none",
    ]
    rows = [
        re.fullmatch(rf"Vector\[{i}\] = \( (\S+), (\S+), (\S+) \)", line).groups()
        for i, line in enumerate(lines[3:])
    ]
    assert_close(np.array(rows, float), AMPLITUDES)
    assert "47 directions" in said and "b = 3000" in said and "not been tried" in said


@pytest.mark.parametrize("ordering, leading", [("scan", 1), ("rings", 4)])
def test_ge(ordering, leading, gen, tmp_path):
    said = gen(*DESIGN, "--format", "ge", "--ordering", ordering).succeeded().out
    path = tmp_path / "antipodal_tensor.dat"
    assert "\t" not in path.read_text()
    lines, blocks = iter(content(path)), {}
    for count in map(int, lines):
        blocks[count] = np.array([next(lines).split(" ") for _ in range(count)], float)
    assert list(blocks) == list(range(6, 301))
    gtab = antipodal_gradient_table([4, 6], [750, 3000], n_b0=4, ordering=ordering)
    ours = blocks[47 - leading]
    assert_close(3000 * np.sum(ours**2, axis=1), gtab.bvals[leading:], 1e-5)
    assert_close(
        ours * np.sqrt(3000), (gtab.bvecs.T * gtab.bvals**0.5).T[leading:], 1e-5
    )
    assert f"{47 - leading} directions, {leading} T2" in said


def test_philips(gen, tmp_path):
    gen(*DESIGN, "--format", "philips").succeeded()
    name, *lines = (
        (tmp_path / "antipodal_dti_vectors_input.txt").read_text().splitlines()
    )
    rows = np.loadtxt(lines)
    assert not name[0].isdigit() and rows[0, 3] == 0
    assert rows[:, 3].tolist() == GTAB.bvals.tolist()
    assert_close(np.linalg.norm(rows[:, :3], axis=1), np.ones(47))
    assert_close(rows[~GTAB.b0s_mask, :3], GTAB.bvecs[~GTAB.b0s_mask])
    b0s = rows[GTAB.b0s_mask, :3]
    assert degrees_between(b0s[:, None], b0s)[np.triu_indices(4, 1)].min() > 1


def test_tables_that_a_vendor_cannot_hold(gen, tmp_path):
    gen("--sh_order_max", 24, "--bvals", 900, "--format", "fsl", "ge").refused(300, 354)
    gen(*DESIGN, "--n_b0", 0, "--format", "philips").refused("must start with a b0")
    assert not list(tmp_path.iterdir())
