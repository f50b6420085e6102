import json
from pathlib import Path

import numpy as np
import pytest
from dipy.data import get_fnames

from dipy_antipodal import AntipodalError
from dipy_antipodal.workflows import CheckAntipodalFlow
from helpers import oblique, unit

GOOD = ("--bvals", 1000, 3000, "--n_directions", 20, 50, "--n_b0", 5)
FILES = {
    "fsl": "antipodal.bvec",
    "mrtrix": "antipodal.b",
    "siemens": "antipodal.dvs",
    "ge": "antipodal_tensor.dat",
    "philips": "antipodal_dti_vectors_input.txt",
}


def verdict(run):
    return json.loads(run.succeeded().out)


def play(change=None):
    """Save the design as an oblique, mirrored scan with one more b0 would report it."""
    rows = np.r_[np.zeros((1, 4)), np.loadtxt("antipodal.b")]
    rows[:, :3] = rows[:, :3] @ unit(oblique(-1)[:3, :3].T)
    np.savetxt("scan.b", rows if change is None else change(rows), "%.4f")


def test_strict_fails_on_any_finding_and_only_then(gen, check):
    gen(*GOOD).succeeded()
    assert "Findings: none." in check("antipodal.bvec", "--strict").succeeded().out
    gen("--sh_order_max", 4, "--bvals", 1000, "--n_b0", 0, "--force").succeeded()
    assert "There is no b0" in check("antipodal.bval").succeeded().out
    run = check("antipodal.bval", "antipodal.bvec", "--strict", "--json")
    run.refused("1 finding", code=4)
    assert len(json.loads(run.out)["findings"]) == 1
    with pytest.raises(AntipodalError, match="1 finding"):
        CheckAntipodalFlow().run("antipodal.bval", "antipodal.bvec", strict=True)


@pytest.mark.parametrize("name", FILES)
def test_every_format_is_judged_and_serves_as_a_design(name, gen, check):
    gen(*GOOD, "--format", name, "mrtrix").succeeded()
    found = verdict(check(FILES[name], "--json", "--strict"))
    assert [(s["b"], s["count"]) for s in found["shells"]] == [(1000, 20), (3000, 50)]
    assert found["b0_volumes"] == [0, 15, 30, 45, 60]
    play()
    design = verdict(check("scan.b", "--design", FILES[name], "--json"))["design"]
    assert design["matches"] and design["added_b0s"] == 1
    assert design["degrees_off"] < 0.02


def test_grad_takes_a_scanner_file_too(gen, check):
    gen(*GOOD, "--format", "siemens").succeeded()
    assert verdict(check("--grad", "antipodal.dvs", "--json"))["volumes"] == 75


def test_volumes_that_differ_from_the_design_are_named(gen, check):
    gen(*GOOD, "--format", "mrtrix").succeeded()
    play(lambda rows: rows[[*range(7), 40, *range(8, 74)]])
    run = check("scan.b", "--design", "antipodal.b", "--strict")
    run.refused("findings", code=4)
    assert "did not play the design" in run.out
    assert "design in volume 7," in run.out and "volumes 73, 74." in run.out
    found = verdict(
        check("scan.b", "--design", "antipodal.b", "--exclude", 7, "--json")
    )
    assert found["design"]["differing_volumes"] == []
    assert found["design"]["missing_volumes"] == [73, 74]


def test_a_real_grid_is_judged_as_far_as_it_can_be(check):
    files = get_fnames(name="small_101D")[1:]
    found = verdict(check(*files, "--json"))
    assert found["shells"] == [] and found["without_shells"]["count"] == 101
    assert any("not on shells" in finding for finding in found["findings"])
    assert "No shells" in check(*files).succeeded().out
    check(*files, "--out_plot", "p.png").refused("Leave it out")


def test_shells_that_are_taken_as_one_are_pointed_out(gen, check):
    gen("--bvals", 1000, 2000, "--n_directions", 25, "--n_b0", 4).succeeded()
    bvals = np.loadtxt("antipodal.bval")
    np.savetxt("antipodal.bval", np.where(bvals == 2000, 1040, bvals))
    assert "taken as one" in verdict(check("antipodal.bval", "--json"))["findings"][-1]
    check("antipodal.bval", "--shell_tolerance", 30, "--strict").succeeded()


def test_bad_requests(gen, check):
    gen(*GOOD, "--format", "fsl", "mrtrix").succeeded()
    check("antipodal.b", "--design", "lost.dvs").refused("lost.dvs", "cannot read")
    check("antipodal.bvec", "--grad", "antipodal.b").refused("either")
    Path("antipodal.bval").unlink()
    check("antipodal.bvec").refused("antipodal.bval does not exist")
    Path("b0.b").write_text("0 0 0 0\n0 0 0 0\n")
    check("b0.b").refused("No volume is diffusion-weighted")
