import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dipy_antipodal import antipodal_gradient_table
from helpers import (
    INPUTS,
    ROOT,
    SMALL_64D,
    assert_close,
    files_in,
    load,
    needs_mrtrix,
    ordinary_table,
    program,
)

ORDER_8 = ("--sh_order_max", 8, "--bvals", 3000)


def verdicts(run):
    return json.loads(run.succeeded().out)["shells"]


def test_generate_then_check(gen, check):
    gen("--sh_order_max", 4, 10, "--bvals", 1000, 3000, "--out_prefix", "x").succeeded()
    low, high = verdicts(check("x.bval", "x.bvec", "--json"))
    assert (low["b"], low["count"], high["b"], high["count"]) == (1000, 15, 3000, 66)
    assert high["exact_rings"] and high["highest_order"] == high["default_order"] == 10
    assert high["orders"][-1]["noise_gain"] == pytest.approx(1.156, abs=1e-3)
    text = check("x.bval", "x.bvec").succeeded().out
    assert "Shell b = 3000" in text and "yes, exact" in text and "1.156" in text


def test_existing_tables_are_kept_as_a_set(gen, tmp_path):
    Path("antipodal.bvec").write_text("mine")
    gen(*ORDER_8).refused("antipodal.bvec exists")
    assert files_in(tmp_path) == ["antipodal.bvec"]
    gen(*ORDER_8, "--force").succeeded()
    assert np.loadtxt("antipodal.bvec").shape == (3, 50)


def test_bad_requests(gen, check):
    gen("--sh_order_max", 7, "--bvals", 1000).refused("Use 6 or 8")
    gen(*ORDER_8, "--format", "bruker").refused("siemens")
    gen(*ORDER_8, "--out_plot", "x.txt").refused(".png")
    gen("--bvals", 1000).refused("--sh_order_max", code=2)
    check().refused("either")
    check(*SMALL_64D[:0:-1]).refused("swapped")


def test_duplicates_and_singular_orders(check):
    files = [INPUTS / f"duplicate_direction/dwi.{end}" for end in ("bval", "bvec")]
    (shell,) = verdicts(check(*files, "--json"))
    assert (shell["distinct"], shell["duplicates"]) == (14, [[15, 16]])
    assert shell["highest_order"] == 2 and shell["orders"][-1]["noise_gain"] is None
    assert shell["smallest_angle"] < 1e-4 and not shell["ring_scheme"]
    assert "singular" in check(*files).succeeded().out


def test_degrees_off(check):
    bvecs = antipodal_gradient_table(8, 1000, n_b0=0, ordering="rings").bvecs
    bvecs[-1] = Rotation.from_euler("z", 0.5, degrees=True).apply(bvecs[-1])
    np.savetxt("grad.b", np.c_[bvecs, np.full(45, 1000)])
    (shell,) = verdicts(check("--grad", "grad.b", "--json"))
    assert shell["ring_scheme"] and not shell["exact_rings"]
    assert shell["degrees_off_rings"] == pytest.approx(0.5, abs=0.06)


@needs_mrtrix
@pytest.mark.parametrize("ours", [True, False])
def test_agrees_with_dirstat(ours, gen, check):
    gen(*ORDER_8, "--format", "mrtrix").succeeded()
    if not ours:
        np.savetxt("antipodal.b", np.c_[ordinary_table().bvecs, ordinary_table().bvals])
    said = program("dirstat", "antipodal.b")
    (shell,) = verdicts(check("--grad", "antipodal.b", "--json"))
    conditions = re.search(r"condition numbers.*\[(.*)\]", said)[1].split()
    expected = [
        *conditions,
        re.search(r"range \[ (\S+)", said)[1],
        re.search(r"mean direction vector = (\S+)", said)[1],
    ]
    found = [row["condition_number"] for row in shell["orders"]]
    found += [shell["smallest_angle"], shell["sign_balance"]]
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-5)


def test_plots(gen, check):
    gen(*ORDER_8, "--out_dir", "o", "--out_plot", "p.png").succeeded()
    assert Path("o/p.png").read_bytes().startswith(b"\x89PNG")
    check(*SMALL_64D[1:], "--out_plot", "p.svg").succeeded()
    assert "<svg" in Path("p.svg").read_text()
    check(*SMALL_64D[1:], "--out_plot", "p.svg").refused("--force")


def test_the_shipped_data_is_what_its_script_makes(tmp_path):
    program(sys.executable, ROOT / "workflows/make_data.py", tmp_path)
    shipped = [name for name in files_in(ROOT / "data") if name != "README.md"]
    assert files_in(tmp_path) == shipped
    for name in shipped:
        if name.endswith(".nii.gz"):
            assert_close(load(tmp_path / name), load(ROOT / "data" / name), 1e-3)
        else:
            assert (tmp_path / name).read_bytes() == (ROOT / "data" / name).read_bytes()


@pytest.mark.parametrize(
    "name", ["t.bvec", "t.dvs", "t_tensor.dat", "t_dti_vectors_input.txt"]
)
def test_the_default_table_passes_the_checker_as_our_rings(gen, check, name):
    shells = ("--bvals", 300, 1000, 2000, 3000, "--sh_order_max", 2, 4, 6, 8)
    gen(*shells, "--out_prefix", "t", "--format", "fsl", "siemens", "ge", "philips")
    assert np.flatnonzero(np.loadtxt("t.bval") == 0).tolist() == [
        n * 103 // 9 for n in range(9)
    ]
    said = check(name, "--strict").succeeded().out
    assert said.count("the ring transform applies") == 4
    assert said.count("no direction to spare") == 1
