"""The model where DIPY expects one of its own."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import ProbabilisticDirectionGetter, peaks_from_model
from dipy.reconst.cross_validation import kfold_xval
from dipy.reconst.shm import CsaOdfModel, QballModel

from dipy_antipodal import AntipodalWarning, antipodal_gradient_table
from dipy_antipodal import OptimalAntipodalSHModel as Model
from helpers import (
    BASES,
    assert_close,
    degrees_between,
    dipy_basis,
    dipy_fit,
    fibre_signal,
    ordinary_table,
    random_data,
)
from simulate import add_noise

AXIS = [0.5, -0.3, 0.8]  # no symmetry for a wrong sign to hide behind
GTAB = antipodal_gradient_table(8, 2000)
DATA = np.tile(fibre_signal(GTAB, AXIS), (3, 3, 3, 1))


@pytest.mark.parametrize("gtab", [GTAB, ordinary_table()])
@pytest.mark.parametrize(
    "odf_type, theirs", [("qball", QballModel), ("csa", CsaOdfModel)]
)
@pytest.mark.parametrize(
    "smooth, normalize", [(0, False), (0.006, False), (0.006, True)]
)
def test_odfs_are_dipys_in_every_basis(gtab, odf_type, theirs, smooth, normalize):
    data = random_data(gtab)
    expected = theirs(gtab, 8, smooth=smooth).fit(data)
    for sh_basis in BASES:
        options = {"smooth": smooth, "normalize": normalize, "sh_basis": sh_basis}
        fit = Model(gtab, odf_type=odf_type, **options).fit(data.astype(float))
        assert_close(fit.odf(default_sphere), expected.odf(default_sphere), 1e-5)
        assert_close(fit.gfa, expected.gfa, 1e-5)
        if sh_basis == "descoteaux07_legacy":
            assert_close(fit.odf_coeff, expected.shm_coeff, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parallel, sh_basis, odf_type",
    [(False, b, "qball") for b in BASES] + [(True, BASES[0], "csa")],
)
def test_peaks_from_model(parallel, sh_basis, odf_type):
    model = Model(GTAB, sh_basis=sh_basis, odf_type=odf_type)
    peaks = peaks_from_model(
        model, DATA, default_sphere, 0.5, 25, parallel=parallel, num_processes=2
    )
    assert degrees_between(peaks.peak_dirs[..., 0, :], AXIS).max() < 5


def test_peaks_from_model_with_a_prior_learnt_once(rng):
    data = add_noise(rng, DATA, 3)
    learner = Model(GTAB, smooth="auto")
    with pytest.warns(AntipodalWarning, match="fit.prior"):
        alone = peaks_from_model(learner, data, default_sphere, 0.5, 25)
    whole = learner.fit(data)
    model = Model(GTAB, smooth=whole.prior)
    reused = peaks_from_model(model, data, default_sphere, 0.5, 25, return_odf=True)
    assert_close(reused.odf, whole.odf(default_sphere), 1e-12)
    for peaks in (alone, reused):
        assert degrees_between(peaks.peak_dirs[..., 0, :], AXIS).max() < 8


def dipys_prediction(signal, left_out, order):
    """Return what DIPY's fit of the other directions gives for one volume."""
    kept = np.arange(len(signal)) != left_out
    others = gradient_table(GTAB.bvals[kept], bvecs=GTAB.bvecs[kept])
    coefficients = dipy_fit(signal[kept], others, order)
    return dipy_basis(order, GTAB.bvecs[[left_out]])[0] @ coefficients


@pytest.mark.filterwarnings("ignore::dipy_antipodal.AntipodalWarning")  # uneven folds
@pytest.mark.parametrize(
    "options, order", [({}, 6), ({"normalize": True, "sh_order_max": 4}, 4)]
)
def test_kfold_xval(options, order):
    # With a fold for each direction, DIPY's shuffle cannot change the result.
    volumes = np.flatnonzero(~GTAB.b0s_mask)
    predicted = kfold_xval(Model(GTAB, **options), DATA, len(volumes), **options)
    expected = [dipys_prediction(DATA[0, 0, 0], volume, order) for volume in volumes]
    assert_close(predicted[1, 2, 0, volumes], expected, 1e-9)


@pytest.mark.parametrize("order", ["C", "F"])
def test_probabilistic_direction_getter(order):
    fit = Model(GTAB, odf_type="csa").fit(np.array(DATA, order=order))
    getter = ProbabilisticDirectionGetter.from_shcoeff(
        fit.odf_coeff, max_angle=30, sphere=default_sphere
    )
    assert degrees_between(getter.initial_direction(np.ones(3))[0], AXIS) < 5


@pytest.mark.filterwarnings("error")
def test_no_deprecation_warning():
    fit = Model(antipodal_gradient_table(8, 2000)).fit(DATA)
    values = [fit.odf(default_sphere), fit.gfa, fit.predict(), fit[0].shm_coeff]
    assert all(np.isfinite(value).all() for value in values)
