"""Comparing protocols."""

import json
from pathlib import Path

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.dti import TensorModel

from dipy_antipodal import AntipodalError, antipodal_gradient_table, compare_tables
from helpers import dipy_basis, dipy_fit, unit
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
        68,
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
    check("antipodal.bvec", "--against", "antipodal.bval", "--snr", 9, 9, 9).refused(
        "one for each of the 2"
    )


@pytest.mark.parametrize(
    "bvals, words",
    [
        (np.full(3000, 1000), "3001 volumes"),
        (np.repeat(np.arange(1, 8) * 500, 9), "7 shells"),
        (np.repeat(np.arange(1, 41) * 250, 9), "40 shells"),
    ],
)
def test_a_table_that_is_too_large_is_refused_at_once(check, rng, bvals, words):
    rows = np.c_[unit(rng.standard_normal((len(bvals), 3))), bvals]
    np.savetxt("large.b", np.vstack([[0, 0, 0, 0], rows]))
    check("large.b", "--against", "large.b").refused(words, "up to 400 volumes")


@pytest.mark.slow
def test_the_errors_of_fa_and_md_are_those_of_dipys_fit():
    tables = [antipodal_gradient_table(4, [1000, 3000], n_b0=2)] * 2
    comparison = compare_tables(tables, [10, 25], curves=True)
    assert comparison.snr == [10, 25] and "grey" in str(comparison)
    is_low = tables[0].bvals < 1500
    gtab = gradient_table(tables[0].bvals[is_low], bvecs=tables[0].bvecs[is_low])
    rng = np.random.default_rng(5)
    cosines = unit(rng.standard_normal((8000, 3))) @ gtab.bvecs.T
    for row, snr in zip(comparison.rows[1::2], (10, 25), strict=True):
        for tissue, along, across in (("wm", 1.7, 0.3), ("gm", 0.95, 0.75)):
            diffusivities = 1e-3 * (across + (along - across) * cosines**2)
            data = add_noise(rng, np.exp(-gtab.bvals * diffusivities), 1 / snr)
            fit = TensorModel(gtab).fit(data)
            errors = {
                "fa": fit.fa - (along - across) / np.sqrt(along**2 + 2 * across**2),
                "md": 3000 * fit.md / (along + 2 * across) - 1,
            }
            for name, error in errors.items():
                key = f"{tissue}_{name}"
                assert row[f"{key}_scatter"] == pytest.approx(error.std(), rel=0.05)
                assert abs(row[f"{key}_bias"] - error.mean()) < 0.05 * error.std()

    # Scatter falls with the root of the time, and our own table lies on its curve.
    lengths, scatters = np.log(
        [[row["total_volumes"], row["gm_md_scatter"]] for row in comparison.curves[1]]
    ).T
    assert -1 < np.polyfit(lengths, scatters, 1)[0] < -0.45
    on_curve = np.exp(np.interp(np.log(32), lengths, scatters))
    assert comparison.rows[-1]["gm_md_scatter"] == pytest.approx(on_curve, rel=0.2)
