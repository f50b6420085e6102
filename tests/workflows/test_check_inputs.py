import json
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal import AntipodalError, AntipodalWarning, antipodal_gradient_table
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.scanner import FORMATS, Console, read_scanner_values
from helpers import assert_close

SIEMENS = """\
# Two sets. Comment lines may name shells, such as b = 500.
[directions=2]
CoordinateSystem = prs
Normalisation = none
Vector[0] = ( 1, 0, 0 )
Vector[1] = ( 0, 1, 0 )

[Directions=4]
Coordinatesystem = xyz
Normalization = None
Comment = a test
vector[1]=(0.0,-1.0,0.0)
Vector[0] = ( 0.000, 0.000, 0.000 )   # a b0
  Vector[2] =\t( 3e-1, 0.4, 0 )
Vector[3] = ( +0.6, 0, -.8 )
"""
GE = """\
# On the console:
#  - Diffusion tab: b-value: 2000
#  - Diffusion tab: number of directions (TENSOR): 3
#  - Shell 1: b value = 500 s/mm2; directions = 1
2
1.000 0.000 0.000
0.000 1.000 0.000
3
0.000 -1.000 0.000
0.300 0.400 0.000
0.600 0.000 -0.800
"""
PHILIPS = "DTI 500 2000\n0 0 1 1e-4\n0\t-1\t0\t2000\n3 4 0 500\n0.6 0 -0.8 2000\n"
BVALS = [0, 2000, 500, 2000]
BVECS = np.array([[0, -1, 0], [0.6, 0.8, 0], [0.6, 0, -0.8]])
Read = namedtuple("Read", "table b_is_known")


@pytest.fixture
def read(tmp_path):
    def read(text, name="vectors.txt", encoding="utf-8", **console):
        (tmp_path / name).write_bytes(text.encode(encoding))
        found = read_scanner_values(tmp_path / name, Console(**console))
        return found and Read(found.values.checked(), found.b_is_known)

    return read


@pytest.mark.parametrize("ordering", ["scan", "rings"])
@pytest.mark.parametrize("vendor", ["siemens", "ge", "philips"])
def test_our_own_files_are_read_back(vendor, ordering, read):
    gtab = antipodal_gradient_table([2, 6], [300, 2500], n_b0=4, ordering=ordering)
    ((ending, text),) = FORMATS[vendor](Table.from_gtab(gtab)).files.items()
    table, b_is_known = read(text, f"x{ending}")
    assert b_is_known and table.bvals.tolist() == gtab.bvals.tolist()
    assert_close(table.bvecs[~table.is_b0], gtab.bvecs[~gtab.b0s_mask], 1e-5)


@pytest.mark.parametrize(
    "encoding, end", [("utf-8", "\n"), ("utf-8-sig", "\r"), ("utf-16", "\r\n")]
)
@pytest.mark.parametrize(
    "text, name, console",
    [
        (SIEMENS, "DiffusionVectors.txt", {"b": 2000, "n_directions": 4}),
        (GE, "tensor99.dat", {}),
        (PHILIPS, "dti_vectors_input.txt", {}),
        (PHILIPS.partition("\n")[2], "dti_vectors_input.txt", {}),
    ],
)
def test_forms_that_others_publish(text, name, console, encoding, end, read):
    table, b_is_known = read(text.replace("\n", end), name, encoding, **console)
    assert b_is_known and table.bvals.round().tolist() == BVALS
    assert_close(table.bvecs[1:], BVECS)


@pytest.mark.parametrize(
    "line, expected",
    [
        ("Normalisation = none", [0, 250, 40]),
        ("Normalisation = maximum", [0, 1000, 160]),
        ("Normalisation = unity", [0, 1000, 1000]),
        ("", [0, 1000, 1000]),
    ],
)
def test_normalisation(line, expected, read):
    vectors = "Vector[0]=(0,0,0)\nVector[1]=(.3,.4,0)\nVector[2]=(0,0,.2)"
    table, _ = read(f"[directions=3]\n{line}\n{vectors}", b=1000)
    assert table.bvals.tolist() == expected


def test_a_vector_longer_than_one_has_the_consoles_b(read):
    text = "[directions=2]\nNormalisation=none\nVector[0]=(1,1,0)\nVector[1]=(0,0,1)"
    assert read(text, b=1000).table.bvals.tolist() == [1000, 500]


def test_the_console_overrules_the_comments(read):
    assert read(GE, b=700, n_directions=2).table.bvals.tolist() == [0, 700, 700]


def test_comments_that_disagree_state_nothing(read):
    with pytest.warns(AntipodalWarning, match="does not state"):
        assert not read("# Console: b = 3000\n" + GE).b_is_known


def test_a_b_value_that_is_not_stated_is_not_passed_off_as_known(read):
    with pytest.warns(AntipodalWarning, match="--console_b"):
        table, b_is_known = read(SIEMENS, n_directions=4)
    assert not b_is_known and table.bvals.tolist() == [0, 1000, 250, 1000]


@pytest.mark.parametrize("text", [SIEMENS, GE[GE.index("2\n1.0") :]])
def test_a_scan_chooses_the_block_and_the_b_value_of_its_design(text, read):
    scan = Table.from_values(np.array(BVALS, float), np.r_[np.zeros((1, 3)), BVECS])
    with pytest.warns(AntipodalWarning, match="b = 2000"):
        assert read(text, scan=scan).table.bvals.tolist() == BVALS


@pytest.mark.parametrize(
    "text", ["0 0 0 0\n1 0 0 1000\n", "title\n1 0 0 5\n", "0\n1000\n1000\n", ""]
)
def test_other_files_are_left_to_other_readers(text, read):
    assert read(text) is None


@pytest.mark.parametrize(
    "text, count, message",
    [
        (SIEMENS, None, "blocks of 2, 4 directions.*--n_directions"),
        (SIEMENS, 3, "blocks of 2, 4"),
        (SIEMENS.replace("=4]", "=5]"), 5, "block of 5 directions holds 4"),
        (SIEMENS.replace("=4]", "=2]"), 2, "row 8 starts a second block"),
        (SIEMENS.replace("[3]", "[2]"), 4, r"Vector\[3\] is missing"),
        (SIEMENS.replace("[3] =", "[3]"), 4, "row 15 is not like"),
        (SIEMENS.replace("0.4", "O.4"), 4, "row 14: 'O.4' is not a number"),
        (SIEMENS.replace("0.4", "nan"), 4, "three numbers"),
        (SIEMENS.replace("None", "half"), 4, "none, unity or maximum"),
        ("Vector[0] = (1, 0, 0)", None, "no .directions=N. line"),
        ("[directions=1]\nVector[0] = (0, 0, 0)", None, "every vector is zero"),
        (GE.replace("0.300 ", ""), 3, "row 10 has 2 values"),
        (GE[:-20], 3, "block of 3 directions holds 2"),
    ],
)
def test_broken_files(text, count, message, read):
    with pytest.raises(AntipodalError, match=f"vectors.txt: .*{message}"):
        read(text, n_directions=count, b=1000)


@pytest.mark.parametrize("name", ["a.dvs", "tensor5.dat"])
def test_a_file_without_the_vectors_that_its_name_promises(name, read):
    with pytest.raises(AntipodalError, match=f"{name}: .*y,? z"):
        read("# nothing yet", name)


def test_the_checker_takes_the_console_settings(check):
    Path("a.dvs").write_text(SIEMENS)
    run = check("a.dvs", "--n_directions", 4, "--console_b", 3000, "--json")
    assert [s["b"] for s in json.loads(run.succeeded().out)["shells"]] == [750, 3000]
    check("a.dvs", "--console_b", 0).refused("--console_b must be")
    Path("a.b").write_text("0 0 0 0\n1 0 0 1000\n")
    check("a.b", "--console_b", 3000).refused("only for a Siemens or GE file")
