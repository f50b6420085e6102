"""The transform's companions: tables, batches, any directions, turning, converting."""

from pathlib import Path

import numpy as np
import pytest
from dipy.data import default_sphere
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from dipy_antipodal import (
    AntipodalError,
    AntipodalFODModel,
    AntipodalScheme,
    OptimalAntipodalSHModel,
    antipodal_gradient_table,
    convert_sh,
    forward_sht,
    inverse_sht,
    rotate_sh,
)
from helpers import (
    BASES,
    assert_close,
    dipy_basis,
    dipy_fit,
    fibre_signal,
    load,
    needs_mrtrix,
    ordinary_table,
    program,
    save,
    table,
    unit,
)

TURN = Rotation.from_euler("ZYZ", [0.3, 1.1, 4.0])
TWO = antipodal_gradient_table([4, 8], [1000, 3000], n_b0=3)


def harmonics(order, directions):
    degree, m = np.array(
        [(n, m) for n in range(0, order + 1, 2) for m in range(-n, n + 1)]
    ).T
    x, y, z = directions.T[..., None]
    return sph_harm_y(degree, m, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))


def complex_numbers(rng, *shape):
    return rng.uniform(-1, 1, (*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("placement", ["optimal", "paper"])
def test_many_signals_are_as_exact_as_one(rng, placement):
    scheme = AntipodalScheme(24, placement=placement)
    coeffs = complex_numbers(rng, 2, 200, 325)
    samples = inverse_sht(coeffs, scheme)
    assert_close(samples, coeffs @ harmonics(24, scheme.directions).T, 1e-13)
    assert np.abs(forward_sht(samples, scheme) - coeffs).max(axis=-1).mean() < 1e-14
    real = samples.real[0, :3]
    assert_close(
        forward_sht(samples.real, scheme)[0, :3], forward_sht(real, scheme), 1e-13
    )


@pytest.mark.parametrize("b, order", [(1000, 4), (3000, 8)])
def test_a_table_is_transformed_in_its_own_order(b, order):
    signal = fibre_signal(TWO, [1, 2, 3])
    own = TWO.bvals == b
    expected = dipy_fit(signal[own], table(TWO.bvecs[own], n_b0=0), order, "tournier07")
    signal[0] = np.nan  # in a b0, which is not used
    assert_close(forward_sht(signal, TWO, b, sh_basis="tournier07"), expected, 1e-12)
    assert_close(
        inverse_sht(forward_sht(signal, TWO, shell=b), TWO, b), signal[own], 1e-12
    )


def test_what_has_no_transform_is_refused():
    for arguments, words in [
        ((np.ones(63), TWO), "1000.*3000"),
        ((np.ones(45), TWO, 3000), "b0s included"),
        ((np.ones(65), ordinary_table()), "no ring scheme"),
        ((np.ones(6), AntipodalScheme(2), 1000), "shell chooses"),
    ]:
        with pytest.raises(AntipodalError, match=words):
            forward_sht(*arguments)
    with pytest.raises(AntipodalError, match="not zero"):
        inverse_sht(np.ones(6), np.zeros((2, 3)))
    with pytest.raises(AntipodalError, match="1, 6, 15"):
        rotate_sh(np.ones(7), TURN)
    with pytest.raises(AntipodalError, match="orthogonal"):
        rotate_sh(np.ones(6), 2 * np.eye(3))


def test_any_directions_and_a_sphere(rng):
    coeffs = complex_numbers(rng, 3, 28)
    vertices = default_sphere.vertices
    expected = coeffs @ harmonics(6, vertices).T
    assert_close(inverse_sht(coeffs, default_sphere), expected, 1e-12)
    assert_close(inverse_sht(coeffs, 3 * vertices), expected, 1e-12)

    signal = fibre_signal(TWO, [1, 2, 3])
    fit = OptimalAntipodalSHModel(TWO, shell=3000).fit(signal)
    assert_close(fit.predict(default_sphere), dipy_basis(8, vertices) @ fit.shm_coeff)
    true = fibre_signal(table(vertices, 3000, 0), [1, 2, 3])
    fibres = AntipodalFODModel(TWO, ([1.7e-3, 3e-4, 3e-4], 100)).fit(signal)
    assert_close(fibres.predict(vertices), true, 0.15)


@pytest.mark.parametrize("sh_basis", BASES)
def test_each_basis_holds_the_same_function(rng, sh_basis):
    directions = unit(rng.standard_normal((20, 3)))
    coeffs = rng.standard_normal((2, 3, 45))
    values = coeffs @ dipy_basis(8, directions, sh_basis).T
    as_complex = convert_sh(coeffs, sh_basis, "complex")
    assert_close(as_complex @ harmonics(8, directions).T, values, 1e-12)
    for other in BASES:
        found = convert_sh(as_complex, "complex", other)
        assert found.dtype == float
        assert_close(found @ dipy_basis(8, directions, other).T, values, 1e-12)
    turned = rotate_sh(coeffs, TURN, sh_basis)
    assert_close(
        turned @ dipy_basis(8, TURN.apply(directions), sh_basis).T, values, 1e-12
    )


def test_a_function_turns_with_the_rotation_at_order_60(rng):
    directions = unit(rng.standard_normal((10, 3)))
    coeffs = complex_numbers(rng, 1891)
    turned = harmonics(60, TURN.apply(directions)) @ rotate_sh(coeffs, TURN.as_matrix())
    assert_close(turned, harmonics(60, directions) @ coeffs, 1e-12)


def test_each_function_may_have_its_own_rotation(rng):
    coeffs, turns = rng.standard_normal((3, 15)), Rotation.random(3, 0)
    each = [rotate_sh(one, turns[i], "tournier07") for i, one in enumerate(coeffs)]
    assert_close(rotate_sh(coeffs, turns, "tournier07"), np.array(each), 1e-13)


@needs_mrtrix
def test_mrtrix_finds_the_peak_where_it_was_turned_to(tmp_path):
    scheme = AntipodalScheme(8)
    coeffs = rotate_sh(forward_sht(scheme.directions[:, 2] ** 8, scheme), TURN)
    theirs = convert_sh(coeffs, "complex", "tournier07").astype("f4")
    save(Path(tmp_path, "sh.nii"), theirs.reshape(1, 1, 1, -1), np.eye(4))
    program("sh2peaks", "sh.nii", "peak.nii", "-num", 1, cwd=tmp_path)
    peak = load(tmp_path / "peak.nii").ravel()
    assert abs(peak @ TURN.apply([0, 0, 1])) == pytest.approx(1, 1e-4)


def test_the_default_placement_works_at_every_order_and_says_which():
    assert AntipodalScheme(24).placement == "optimal"
    scheme = AntipodalScheme(32)
    assert "equiangular" in repr(scheme) and scheme.noise_gain < 3
