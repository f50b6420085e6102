"""Predictions of lost measurements, against a whole fit of the scan without them."""

import numpy as np
from dipy.core.gradients import gradient_table

from dipy_antipodal import OptimalAntipodalSHModel as Model
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.estimators.interface import Settings
from dipy_antipodal.estimators.joint.estimator import JointEstimator
from dipy_antipodal.reconst.arrays import VoxelArray
from dipy_antipodal.reconst.driver import make_design
from dipy_antipodal.scan.noise import Sigma
from dipy_antipodal.scan.scan import Scan
from scoring import scan
from simulate import mixed_brain


def test_a_joint_prediction_is_the_fit_of_the_other_volumes():
    gtab = antipodal_gradient_table([4, 6], [1000, 3000], n_b0=2)
    data = scan(mixed_brain(np.random.default_rng(0), 600), gtab, 20)
    prior = Model(gtab, shell=3000, smooth="joint").fit(data).prior
    assert prior.shapes
    is_lost = np.zeros(len(gtab.bvals), bool)
    is_lost[np.flatnonzero(gtab.bvals == 1000)[3]] = True
    is_lost[np.flatnonzero(gtab.bvals == 3000)[[0, 9]]] = True

    settings, table = Settings(smooth=prior), Table.from_gtab(gtab)
    designs = [make_design(settings, table, s, None) for s in find_shells(table)]
    whole = Scan(VoxelArray(data, table.n_volumes, None, None), table, designs)
    estimator = JointEstimator(whole, designs, settings, Sigma())
    volumes = estimator.volumes[is_lost[estimator.volumes]]
    found, _ = estimator.predict(data.T, is_lost[estimator.volumes])

    rest = gradient_table(gtab.bvals[~is_lost], bvecs=gtab.bvecs[~is_lost])
    lost = gradient_table(gtab.bvals[volumes], bvecs=gtab.bvecs[volumes])
    fit = Model(rest, shell=3000, smooth=prior).fit(data[:, ~is_lost])
    np.testing.assert_allclose(found.T, fit.predict(lost), atol=1e-5)
