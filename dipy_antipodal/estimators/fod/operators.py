"""The matrices and the solver that take a scan's shells to fibre ODFs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dipy_antipodal.estimators.fod.solver import (
    NonNegativeSolver,
    SingleShellSolver,
    SingleTissueSolver,
)
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.response import (
    FOD_ORDER,
    TissueResponse,
    forward_model,
    rows_by_shell,
)
from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    axes_of_lines,
    basis_matrix,
    from_basis,
    indices,
    n_coefficients,
)

N_ODF = n_coefficients(FOD_ORDER)
"""The unknowns that are the ODF's. The densities follow them."""

# A fitted signal is shrunken in the degrees that the scan hardly measured. With s the
# share that it did measure, such a degree gets the weight s in the sum of squares, and
# is multiplied by s to this power. More finds more second fibres, and more false ones.
_UNSHRINKING = -0.1
_LEAST_SHARE = 1e-3


class Operators(NamedTuple):
    """What deconvolves one scan."""

    solver: NonNegativeSolver
    from_coeffs: dict[int, np.ndarray]  # takes a shell's coefficients to its rows
    n_isotropic: int


@lru_cache(maxsize=2)  # since DIPY's peaks_from_model fits one voxel at a time
def make_operators(
    designs: tuple[Design, ...],
    n_b0s: int,
    response: TissueResponse,
    shares: tuple[tuple[float, ...], ...] | None,
    sh_basis: str,
) -> Operators:
    """Set the problem up. `shares` are a joint fit's, or None for measured data."""
    model = []
    if response.isotropic:
        model.append(forward_model(response, 0)[:1] * n_b0s**0.5 / BASIS_SCALE)
    from_coeffs = {}
    for i, row in rows_by_shell(response, len(designs)).items():
        design = designs[i]
        directions = design.shell.directions
        if shares is None:
            observe = basis_matrix(FOD_ORDER, directions)
            evaluate = basis_matrix(design.order, directions, sh_basis)
        else:
            degree = indices(min(design.order, FOD_ORDER))[0]
            share = np.maximum(shares[i], _LEAST_SHARE)[degree // 2, None]
            weight = np.sqrt(share * len(directions) / (4 * np.pi))
            observe = weight * np.eye(len(degree), N_ODF)
            working = from_basis(np.eye(design.n_coefficients), sh_basis).T
            evaluate = weight * share**_UNSHRINKING * working[: len(degree)]
        model.append(observe @ forward_model(response, row))
        from_coeffs[i] = evaluate.astype(np.float32)
    denoised = shares is not None
    solver = _solver_for(np.vstack(model), response, designs, n_b0s, denoised)
    return Operators(solver, from_coeffs, len(response.isotropic))


def _solver_for(
    model: np.ndarray,
    response: TissueResponse,
    designs: tuple[Design, ...],
    n_b0s: int,
    denoised: bool,
) -> NonNegativeSolver:
    directions = designs[0].shell.directions
    axes = axes_of_lines(directions)
    mean, degree_2 = response.wm[-1, :2]
    if not response.isotropic:
        return SingleTissueSolver(model, axes, mean)
    if response.gm is not None and len(designs) == 1:
        b0_share = n_b0s / len(directions)
        anisotropy = abs(degree_2 / mean)
        return SingleShellSolver(model, axes, denoised, anisotropy, b0_share)
    return NonNegativeSolver(model, axes, denoised)
