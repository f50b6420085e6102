"""The second step: correct a fit by products of its own degrees 2 and 4.

Fibres give these degrees a certain shape in relation to each other, and noise does
not. Products of them let a network keep what has that shape, shrink what does not,
and fill in the degrees that a short scan cannot measure.
"""

import numpy as np

from dipy_antipodal.reconst.estimators.joint.first_fit import LEAST_MEAN, VoxelFit
from dipy_antipodal.reconst.estimators.joint.layout import sum_of_squares
from dipy_antipodal.reconst.estimators.joint.products import DEGREE, on_grid, parts
from dipy_antipodal.reconst.estimators.joint.terms import Terms, by_degree

# Added to squares before they are divisors or have logarithms.
LEAST_POWER = 3e-3
LEAST_MISFIT = 1e-4


def shape_terms(fit: VoxelFit, shell: int, weighted: list[int]) -> Terms:
    """Return the terms that may correct one of the `weighted` shells."""
    own = by_degree(fit.coeffs[shell])
    mean = np.maximum(own[0][0], LEAST_MEAN)
    size2 = np.sqrt(sum_of_squares(own[1]) + LEAST_POWER)
    size4 = np.sqrt(sum_of_squares(own[2]) + LEAST_POWER / 4)
    anisotropy = size2 / (mean + size2)
    # The shells share their fibres, so all of them together give the best axes.
    axes = fit.coeffs[weighted, DEGREE[2]].sum(axis=0)
    axes /= np.sqrt(sum_of_squares(axes) + LEAST_POWER)

    tensor, fourth = on_grid(axes, 2), on_grid(own[2], 4)
    square = tensor * tensor
    square2, square4 = parts(square, 2, 4)
    scale = size2 * anisotropy
    # Each product on the grid, its scale, and the lowest and highest degree taken.
    products = [
        (square * tensor, scale * anisotropy, (4, 6)),
        (square * square, scale * anisotropy, (4, 8)),
        (tensor * fourth, anisotropy, (2, 6)),
        (square * fourth, anisotropy, (2, 8)),
        (fourth * fourth, 1 / (size4 + mean / 5), (2, 8)),
    ]
    terms = [scale[None], square2 * scale, square4 * scale, *own[1:]]
    for values, factor, degrees in products:
        terms += [part * factor for part in parts(values, *degrees)]
    for other in nearest_shells(shell, weighted):
        terms += [fit.coeffs[other, DEGREE[degree]] for degree in (2, 4)]

    sizes = [size2, size4, fit.misfit[shell] + LEAST_MISFIT, fit.noise + LEAST_MISFIT]
    inputs = [
        np.log(np.vstack([np.maximum(fit.coeffs[:, 0], LEAST_MEAN), *sizes])),
        anisotropy,
        np.einsum("kv,kv->v", square2, axes),  # from flat to pointed
        np.einsum("kv,kv->v", square4, own[2]) / size4,  # how like a single fibre
    ]
    return Terms(terms, np.vstack(inputs))


def nearest_shells(shell: int, weighted: list[int]) -> list[int]:
    """Return the weighted shells up to two places from `shell`."""
    return [other for other in weighted if 0 < abs(other - shell) <= 2]
