"""Comparing protocols."""

import json
from pathlib import Path

import numpy as np
import pytest
from dipy.data import default_sphere

from dipy_antipodal import AntipodalError, antipodal_gradient_table, compare_tables
from helpers import dipy_basis, dipy_fit
from simulate import add_noise, crossings, relative_error


@pytest.mark.slow
def test_the_command_compares_any_formats_as_dipy_would(gen, check):
    gen("--sh_order_max", 4, "--bvals", 1000, "--out_prefix", "short").succeeded()
    long = ("--n_directions", 60, "--bvals", 1000, "--format", "mrtrix")
    gen(*long, "--out_prefix", "long").succeeded()
    Path("short.json").write_text('{"RepetitionTime": 4}')
    flags = ("--against", "long.b", "--snr", 20, "--json", "--out_plot", "p.png")
    said = json.loads(check("short.bvec", *flags).succeeded().out)
    short, long = said["comparison"]["rows"]
    assert (short["table"], short["seconds"], long["seconds"]) == (
        "short.bvec",
        64,
        None,
    )
    assert long["dipy_error"] < 0.7 * short["dipy_error"] and long["volumes"] == 60
    assert long["fibre_degrees"] < short["fibre_degrees"] < 25
    assert short["joint_error"] < short["dipy_error"] < short["plain_error"]
    assert 0 < short["orientation_spread"] < 0.03 and Path("p.png").stat().st_size

    rng = np.random.default_rng(7)
    gtab, tissue = antipodal_gradient_table(4, 1000), crossings(rng, 3000)
    data = add_noise(rng, tissue.signal(gtab.bvals, gtab.bvecs), 1 / 20)
    true = tissue.signal(1000, default_sphere.vertices)
    for key, order, weight in (("plain_error", 4, 0), ("dipy_error", 8, 0.006)):
        coeffs = dipy_fit(data, gtab, order, smooth=weight)
        fitted = coeffs @ dipy_basis(order, default_sphere.vertices).T
        assert short[key] == pytest.approx(relative_error(fitted, true), rel=0.03)


def test_bad_arguments(gen, check, gtab):
    for arguments, words in [((gtab,), "list"), (([gtab], -1), "snr")]:
        with pytest.raises(AntipodalError, match=words):
            compare_tables(*arguments)
    said = gen("--bvals", 1000, "--minutes", 3, "--tr", 4).succeeded().out
    assert "not on the rings" in said
    check("antipodal.bvec", "--snr", 10).refused("--against")
    check("antipodal.bvec", "--against", "none.b").refused("none.b")
