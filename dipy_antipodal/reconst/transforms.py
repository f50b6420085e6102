"""The public transform: on the rings, on a gradient table, or in any directions."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.shells import select_shell
from dipy_antipodal.acquisition.table import Table, checked_directions
from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.scan.design import Design
from dipy_antipodal.sphere import ring_transform
from dipy_antipodal.sphere.coefficients import BASES, checked_coefficients, converted
from dipy_antipodal.sphere.harmonics import (
    WORKING_BASIS,
    basis_matrix,
    highest_order,
    n_coefficients,
)
from dipy_antipodal.sphere.rings import Rings


def forward_sht(
    samples: ArrayLike,
    scheme: Any,
    shell: float | None = None,
    *,
    sh_basis: str = "complex",
) -> np.ndarray:
    """Transform samples on a ring scheme into spherical harmonic coefficients.

    Parameters
    ----------
    samples : array_like, shape (..., n)
        The signal, real or complex, in each of the table's volumes or at each of
        ``scheme.directions``.
    scheme : GradientTable or AntipodalScheme
        Where the samples lie. A table may have b0s and several shells, in any order.
        **Its directions are not in an `AntipodalScheme`'s order**, so always give the
        one that the samples were taken on.
    shell : float, optional
        The b-value to transform, if the table has several shells.
    sh_basis : str, optional
        ``complex`` (scipy's ``sph_harm_y``), ``descoteaux07_legacy``,
        ``descoteaux07``, ``tournier07`` or ``tournier07_legacy``.

    Returns
    -------
    ndarray, shape (..., N)
        Coefficients for even l and m = -l..l, in double precision. They are real
        if the samples and the basis are.

    References
    ----------
    A. P. Bates, Z. Khalid and R. A. Kennedy, "An optimal dimensionality sampling scheme
    on the sphere for antipodal signals in diffusion magnetic resonance imaging",
    ICASSP 2015.

    Examples
    --------
    A constant signal has only the coefficient of degree 0.

    >>> import numpy as np
    >>> from dipy_antipodal import AntipodalScheme, forward_sht
    >>> coeffs = forward_sht(np.ones(15), AntipodalScheme(4), sh_basis="tournier07")
    >>> bool(np.allclose(coeffs, [np.sqrt(4 * np.pi)] + [0] * 14))
    True

    A scan is transformed on its own table.

    >>> from dipy_antipodal import antipodal_gradient_table
    >>> gtab = antipodal_gradient_table([4, 8], [1000, 3000])
    >>> forward_sht(np.exp(-gtab.bvals / 1000), gtab, shell=3000).shape
    (45,)
    """
    check_choice("sh_basis", sh_basis, BASES)
    if hasattr(scheme, "bvals"):
        return _forward_on_table(
            np.asarray(samples), _design_of(scheme, shell), sh_basis
        )
    if not isinstance(scheme, Rings):
        raise AntipodalError(
            f"scheme must be an AntipodalScheme or a GradientTable; got {scheme!r}."
        )
    _refuse_shell(shell)
    values = scheme._checked(samples, "samples")
    if _are_many(values):
        return _product(values, ring_transform.forward_matrix(scheme, sh_basis))
    rows = values.reshape(-1, values.shape[-1])
    return ring_transform.coefficients_of(rows, scheme, sh_basis).reshape(values.shape)


def inverse_sht(
    coeffs: ArrayLike,
    scheme: Any,
    shell: float | None = None,
    *,
    sh_basis: str = "complex",
) -> np.ndarray:
    """Evaluate spherical harmonic coefficients on the rings, or in any directions.

    Parameters
    ----------
    coeffs : array_like, shape (..., N)
        Coefficients for even l and m = -l..l.
    scheme : AntipodalScheme, GradientTable, DIPY Sphere, or array_like of shape (n, 3)
        Where to evaluate them. For a table, that is in the directions of one shell, in
        their own order and without the b0s.
    shell, sh_basis : optional
        As in `forward_sht`.

    Returns
    -------
    ndarray, shape (..., n)
        The signal, in double precision. It is real if the coefficients and the basis
        are.

    References
    ----------
    A. P. Bates, Z. Khalid and R. A. Kennedy, "An optimal dimensionality sampling scheme
    on the sphere for antipodal signals in diffusion magnetic resonance imaging",
    ICASSP 2015.

    Examples
    --------
    Any 45 coefficients come back from their 45 samples, to within rounding.

    >>> import numpy as np
    >>> from dipy_antipodal import AntipodalScheme, forward_sht, inverse_sht
    >>> scheme = AntipodalScheme(8)
    >>> coeffs = np.random.default_rng(0).uniform(-1, 1, 45)
    >>> samples = inverse_sht(coeffs, scheme)
    >>> bool(np.abs(forward_sht(samples, scheme) - coeffs).max() < 1e-14)
    True
    """
    check_choice("sh_basis", sh_basis, BASES)
    if hasattr(scheme, "bvals"):
        scheme = _design_of(scheme, shell).shell.directions
    else:
        _refuse_shell(shell)
    if not isinstance(scheme, Rings):
        values = checked_coefficients(coeffs)
        count = values.shape[-1]
        basis = basis_matrix(highest_order(count), checked_directions(scheme))
        return _product(
            values, converted(np.eye(count), sh_basis, WORKING_BASIS) @ basis.T
        )
    values = scheme._checked(coeffs, "coefficients")
    if _are_many(values):
        return _product(values, ring_transform.inverse_matrix(scheme, sh_basis))
    rows = values.reshape(-1, values.shape[-1])
    return ring_transform.samples_of(rows, scheme, sh_basis).reshape(values.shape)


def _refuse_shell(shell: float | None) -> None:
    if shell is not None:
        raise AntipodalError(
            "shell chooses among a GradientTable's, and none is given."
        )


def _are_many(values: np.ndarray) -> bool:
    """Tell whether a matrix is worth making, which takes as long as N signals do."""
    return values.size > values.shape[-1] ** 2


def _product(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply (..., n) by (n, m), without ever making real values complex."""
    rows = values.reshape(-1, values.shape[-1])
    if np.iscomplexobj(matrix) and not np.iscomplexobj(rows):
        parts = np.ascontiguousarray(matrix).view(float)
        found = (rows.astype(float, copy=False) @ parts).view(complex)
    else:
        found = rows.astype(np.result_type(rows, float), copy=False) @ matrix
    return found.reshape(*values.shape[:-1], matrix.shape[1])


def _design_of(gtab: Any, shell: float | None) -> Design:
    table = Table.from_gtab(gtab)
    rows = np.c_[table.bvals, table.bvecs]
    return _cached_design(rows.tobytes(), table.b0_threshold, shell)


@lru_cache(maxsize=8)
def _cached_design(rows: bytes, b0_threshold: float, b: float | None) -> Design:
    values = np.frombuffer(rows).reshape(-1, 4)
    table = Table.from_values(
        values[:, 0].copy(), values[:, 1:].copy(), b0_threshold=b0_threshold
    )
    shell = select_shell(table, b)
    order = highest_order(len(shell.volumes))
    is_minimal = n_coefficients(order) == len(shell.volumes)
    return Design(table, shell, order if is_minimal else None, "smoothed")


def _forward_on_table(samples: np.ndarray, design: Design, sh_basis: str) -> np.ndarray:
    count = design.table.n_volumes
    if design.n_spare or not design.determined:
        raise AntipodalError(
            f"Shell {design.shell} is no ring scheme, so it has no exact transform. "
            "Fit it with OptimalAntipodalSHModel."
        )
    if samples.shape[-1:] != (count,):
        raise AntipodalError(
            f"The table has {count} volumes, b0s included, but the samples have shape "
            f"{samples.shape}."
        )
    matrix = converted(design.exact.T, WORKING_BASIS, sh_basis)
    # Rows of zeros pass over the other volumes, faster than a copy without them.
    padded = np.zeros((count, matrix.shape[1]), matrix.dtype)
    padded[design.shell.volumes] = matrix
    with np.errstate(invalid="ignore"):
        coeffs = _product(samples, padded)
    if np.isfinite(coeffs[..., 0]).all():
        return coeffs
    return _product(samples[..., design.shell.volumes], matrix)
