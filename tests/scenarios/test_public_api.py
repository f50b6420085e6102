"""The public names, as DIPY's users type them in a notebook."""

import copy
import doctest
import inspect
import json
import pickle
import pickletools
import pydoc
import re

import nibabel as nib
import numpy as np
import pytest

import dipy_antipodal
from dipy_antipodal import (
    AntipodalError,
    AntipodalScheme,
    CorrectedScan,
    JointPrior,
    OptimalAntipodalSHModel,
    SignalPrior,
    antipodal_gradient_table,
)
from helpers import (
    BASES,
    ROOT,
    assert_close,
    dipy_basis,
    fibre_signal,
    ordinary_table,
    random_data,
)

# The names whose docstrings cite the source of their method, and one author of each.
AUTHORS = {
    "AntipodalScheme": "Bates",
    "OptimalAntipodalSHModel": "Bates",
    "antipodal_gradient_table": "Bates",
    "correct_motion": "Andersson",
    "AntipodalFODModel": "Jeurissen",
    "forward_sht": "Bates",
    "inverse_sht": "Bates",
}
WITHOUT_EXAMPLE = {"AntipodalError", "AntipodalWarning", "CorrectedScan"}

GTAB = antipodal_gradient_table(4, 1000)
PRIOR = SignalPrior(1000, 2.5, 40.0, 0.1, (1.0, 3.0), (0.5, 0.5), 300)
PROTOCOLS = range(pickle.HIGHEST_PROTOCOL + 1)


class UsersModel(OptimalAntipodalSHModel):
    pass


def names_in(pickled):
    words = {str(value) for _, value, _ in pickletools.genops(pickled)}
    return {word for word in words if word.startswith("dipy_antipodal")}


@pytest.mark.parametrize("name", dipy_antipodal.__all__)
def test_the_source_can_be_shown(name):
    found = getattr(dipy_antipodal, name)
    keyword = "class" if inspect.isclass(found) else "def"
    assert f"{keyword} {name}" in inspect.getsource(found)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_frozen_class_is_pickled_by_its_public_name(protocol):
    pickled = pickle.dumps(PRIOR, protocol)
    assert names_in(pickled) == {"dipy_antipodal:SignalPrior"}
    assert pickle.loads(pickled) == PRIOR


def test_a_corrected_scan_is_pickled_by_its_public_name():
    image = nib.Nifti1Image(np.ones((2, 2, 2, 16), np.float32), np.eye(4))
    transforms = np.tile(np.eye(4), (16, 1, 1))
    scan = CorrectedScan(image, GTAB, transforms, np.zeros(16), "j", False)
    pickled = pickle.dumps(scan)
    assert names_in(pickled) == {"dipy_antipodal:CorrectedScan"}
    np.testing.assert_array_equal(pickle.loads(pickled).data, scan.data)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_subclass_is_unpickled_as_itself(protocol):
    again = pickle.loads(pickle.dumps(UsersModel(GTAB), protocol))
    assert (type(again), again.method) == (UsersModel, "rings")


def test_a_copy_shares_its_arrays_and_a_deep_copy_does_not():
    scheme = AntipodalScheme(4)
    deep = copy.deepcopy(scheme)
    assert copy.copy(scheme).directions is scheme.directions
    assert type(deep) is AntipodalScheme
    assert deep.directions is not scheme.directions
    np.testing.assert_array_equal(deep.directions, scheme.directions)


def test_a_model_that_keeps_its_own_fit_is_pickled():
    model = OptimalAntipodalSHModel(GTAB)
    model.last_fit = model.fit(np.ones(16))
    again = pickle.loads(pickle.dumps(model))
    assert again.last_fit.model is again


def assert_example_runs(found):
    """It starts without any name, as it does when pasted into a notebook."""
    parser = doctest.DocTestParser()
    example = parser.get_doctest(found.__doc__, {}, found.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", sorted({*dipy_antipodal.__all__} - WITHOUT_EXAMPLE))
def test_an_example_runs_on_its_own(name):
    assert_example_runs(getattr(dipy_antipodal, name))


@pytest.mark.parametrize("name", AUTHORS)
def test_a_method_has_its_references(name):
    text = inspect.getdoc(getattr(dipy_antipodal, name))
    assert AUTHORS[name] in text.partition("References\n----------\n")[2]


def test_help_starts_with_the_rings_and_the_paper():
    text = pydoc.render_doc(dipy_antipodal, renderer=pydoc.plaintext)
    first_screen = "\n".join(text.splitlines()[:25])
    assert "rings" in first_screen and "ICASSP 2015" in first_screen
    names = re.findall(r"`(\w+)`", first_screen)
    assert names[:2] == ["antipodal_gradient_table", "OptimalAntipodalSHModel"]
    assert_example_runs(dipy_antipodal)


def test_the_repr_of_a_model_names_the_options_that_were_chosen():
    model = UsersModel(GTAB, 2, sh_basis="tournier07", smooth=PRIOR)
    assert repr(model) == (
        "<UsersModel of order 2 at b = 1000, 15 directions, method 'least_squares', "
        "sh_basis='tournier07', smooth=<SignalPrior>>"
    )


def test_the_repr_of_a_fit_gives_its_shape():
    fit = OptimalAntipodalSHModel(GTAB, smooth=0.006).fit(random_data(GTAB))
    start = "<OptimalAntipodalSHFit of order 4 at b = 1000"
    assert repr(fit) == f"{start}, voxels of shape (4, 3, 2), smooth=0.006>"
    assert repr(fit[0, 0, 0]) == f"{start}, one voxel, smooth=0.006>"


def test_the_repr_of_a_prior_says_what_it_suits():
    sidecar = ROOT / "tests/stored/release-0.3.0/results/joint/sh.json"
    stored = json.loads(sidecar.read_text())["Model"]["Parameters"]["Prior"]
    joint = JointPrior.from_json(stored | {"noise": 4.0123, "n_voxels": 400})
    assert repr(joint) == (
        "<JointPrior for b = 0, 1000, 3000, noise 4.01, learnt from 400 voxels and "
        "their neighbours>"
    )
    assert (
        repr(PRIOR) == "<SignalPrior for b = 1000, noise 2.5, learnt from 300 voxels>"
    )


def test_the_order_may_follow_the_table():
    assert OptimalAntipodalSHModel(ordinary_table(), 6).sh_order_max == 6


@pytest.mark.parametrize("sh_basis", BASES)
def test_a_model_predicts_another_table_from_coefficients(sh_basis, rng):
    coeffs = rng.standard_normal((2, 3, 15))
    other = antipodal_gradient_table(6, 1000)
    model = OptimalAntipodalSHModel(GTAB, sh_basis=sh_basis)
    signal = model.predict(coeffs, gtab=other)
    assert_close(signal[..., 1:], coeffs @ dipy_basis(4, other.bvecs[1:], sh_basis).T)
    assert np.isnan(signal[..., 0]).all()


@pytest.mark.parametrize("normalize", [False, True])
def test_a_model_predicts_the_data_from_their_fit_and_b0(normalize):
    data = random_data(GTAB)
    model = OptimalAntipodalSHModel(GTAB, normalize=normalize)
    signal = model.predict(model.fit(data).shm_coeff, S0=data[..., 0])
    assert signal.dtype == np.float32
    assert_close(signal, data, 1e-5)


def test_normalised_coefficients_predict_a_b0_of_one():
    model = OptimalAntipodalSHModel(GTAB, normalize=True)
    fit = model.fit(fibre_signal(GTAB, [1, 2, 3], s0=100))
    assert_close(model.predict(fit.shm_coeff), fibre_signal(GTAB, [1, 2, 3], s0=1))


def test_a_model_predicts_its_own_shell_only():
    gtab = antipodal_gradient_table(2, [1000, 3000])
    model = OptimalAntipodalSHModel(gtab, shell=3000)
    signal = model.predict([1, 0, 0, 0, 0, 0], S0=2)
    assert_close(signal[gtab.bvals == 3000], np.full(6, (4 * np.pi) ** -0.5))
    assert np.isnan(signal[gtab.bvals == 1000]).all()
    with pytest.raises(AntipodalError, match="no volume on that shell"):
        model.predict(np.ones(6), GTAB)


@pytest.mark.parametrize(
    ("coeffs", "s0", "words"),
    [
        (np.ones(45), None, r"shape \(..., 15\)"),
        (np.ones(15, complex), None, "must be real"),
        (np.ones(15), "high", "S0 must be a number"),
        (np.ones((2, 15)), np.ones(3), r"S0 must be a number or have shape \(2,\)"),
    ],
)
def test_a_model_refuses_what_it_cannot_predict_from(coeffs, s0, words):
    with pytest.raises(AntipodalError, match=words):
        OptimalAntipodalSHModel(GTAB).predict(coeffs, S0=s0)
