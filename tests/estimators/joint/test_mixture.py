"""The mixture's posterior, against the textbook formulas on the measured volumes."""

import numpy as np
from scipy.special import eval_legendre, softmax
from scipy.stats import multivariate_normal

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.estimators.joint.layout import Layout
from dipy_antipodal.estimators.joint.mixture import Posterior
from dipy_antipodal.estimators.joint.prior import Mixture
from helpers import assert_close, table, unit


def test_equals_gaussian_process_regression():
    rng = np.random.default_rng(0)
    # The second shell has more volumes than order 4 has coefficients.
    shell = np.repeat([0, 1, 2], [1, 7, 24])
    gtab = table(unit(rng.standard_normal((31, 3))), 1000 * shell[1:])
    factors = 0.2 * rng.standard_normal((2, 3, 3, 3))
    mixture = Mixture([0.3, 0.7], [0.8, 1.2], 0.3 * rng.random((2, 3)), factors)
    data = rng.standard_normal((32, 5))

    cosines, weighted = gtab.bvecs @ gtab.bvecs.T, np.outer(shell > 0, shell > 0)
    kernels = [1, *(weighted * (2 * d + 1) * eval_legendre(d, cosines) for d in (2, 4))]
    odds, means = [], []
    for k in range(2):
        covariances = [(f @ f.T)[np.ix_(shell, shell)] for f in mixture.factors[k]]
        signal = sum(c * kernel for c, kernel in zip(covariances, kernels, strict=True))
        total, mean = signal + mixture.noise[k] * np.eye(32), mixture.means[k, shell]
        likelihood = multivariate_normal(mean, total).logpdf(data.T)
        odds.append(np.log(mixture.weights[k]) + likelihood)
        means.append(
            mean[:, None] + signal @ np.linalg.solve(total, data - mean[:, None])
        )
    expected = softmax(odds, axis=0)

    layout = Layout.of(Table.from_gtab(gtab), 4)
    coeffs, classes = Posterior(layout, mixture, data.dtype).mean(layout.reduce(data))
    assert_close(classes, expected, 1e-5)
    fitted = np.vstack(
        [g.basis @ c for g, c in zip(layout.groups, coeffs, strict=True)]
    )
    assert_close(fitted, np.sum(expected[:, None] * means, axis=0), 1e-5)
