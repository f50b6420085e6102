"""What can be done to coefficients alone: change their basis, or turn them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dipy_antipodal.messages import AntipodalError, check_choice
from dipy_antipodal.sphere.harmonics import (
    MAX_ORDER,
    REAL_BASES,
    WORKING_BASIS,
    degree_slices,
    from_basis,
    highest_order,
    indices,
    n_coefficients,
    opposite_m,
    rotation_matrix,
    to_basis,
)

BASES = ("complex", *REAL_BASES)

_ROUNDING = 1e3  # times the precision of a type, which an imaginary part may reach
_ORTHOGONAL = 1e-4


def convert_sh(coeffs: ArrayLike, from_basis: str, to_basis: str) -> np.ndarray:
    """Write the same functions in another basis of spherical harmonics.

    Parameters
    ----------
    coeffs : array_like, shape (..., K)
        Coefficients for even l and m = -l..l, up to order 60.
    from_basis, to_basis : str
        ``complex`` (scipy's ``sph_harm_y``), ``descoteaux07_legacy``,
        ``descoteaux07``, ``tournier07`` or ``tournier07_legacy``.

    Returns
    -------
    ndarray, shape (..., K)
        In double precision. In a real basis, they are real if the functions are.

    Examples
    --------
    DIPY's default basis and MRtrix3's have m the other way round.

    >>> from dipy_antipodal import convert_sh
    >>> convert_sh([1, 2, 3, 4, 5, 6], "descoteaux07_legacy", "tournier07").tolist()
    [1.0, 6.0, 5.0, 4.0, 3.0, 2.0]
    """
    check_choice("from_basis", from_basis, BASES)
    check_choice("to_basis", to_basis, BASES)
    given = checked_coefficients(coeffs)
    found = converted(given.astype(np.result_type(given, float)), from_basis, to_basis)
    if to_basis == "complex" or not np.iscomplexobj(found):
        return found
    precision = np.finfo(np.result_type(given, np.float32)).eps
    sizes = np.abs(found).max(axis=-1, keepdims=True)
    if np.any(np.abs(found.imag) > _ROUNDING * precision * sizes):
        return found
    return found.real.copy()


def rotate_sh(
    coeffs: ArrayLike, rotation: Any, sh_basis: str = "complex"
) -> np.ndarray:
    """Turn functions on the sphere, so that a peak at u moves to ``rotation @ u``.

    Parameters
    ----------
    coeffs : array_like, shape (..., K)
        Coefficients for even l and m = -l..l, up to order 60.
    rotation : scipy Rotation, or array_like of shape (3, 3) or (..., 3, 3)
        A matrix may also mirror. Several rotations are broadcast against the functions.
    sh_basis : str, optional
        As in `convert_sh`.

    Returns
    -------
    ndarray, shape (..., K)
        In double precision, and in the same basis.

    Examples
    --------
    A quarter turn about y takes the function z^2 to x^2.

    >>> import numpy as np
    >>> from scipy.spatial.transform import Rotation
    >>> from dipy_antipodal import AntipodalScheme, forward_sht, rotate_sh
    >>> scheme = AntipodalScheme(2)
    >>> x, y, z = scheme.directions.T
    >>> quarter = Rotation.from_euler("y", np.pi / 2)
    >>> turned = rotate_sh(forward_sht(z**2, scheme), quarter)
    >>> bool(np.allclose(turned, forward_sht(x**2, scheme)))
    True
    """
    check_choice("sh_basis", sh_basis, BASES)
    given = checked_coefficients(coeffs)
    matrices = _checked_rotations(rotation)
    values = converted(
        given.astype(np.result_type(given, float)), sh_basis, WORKING_BASIS
    )
    if matrices.ndim == 2:
        return converted(_turned(values, matrices), WORKING_BASIS, sh_basis)

    try:
        shape = np.broadcast_shapes(values.shape[:-1], matrices.shape[:-2])
    except ValueError:
        raise AntipodalError(
            f"Rotations of shape {matrices.shape[:-2]} cannot be paired with functions "
            f"of shape {values.shape[:-1]}."
        ) from None
    turned = np.broadcast_to(values, (*shape, values.shape[-1])).copy()
    for at, matrix in zip(
        np.ndindex(shape),
        np.broadcast_to(matrices, (*shape, 3, 3)).reshape(-1, 3, 3),
        strict=True,
    ):
        turned[at] = _turned(turned[at], matrix)
    return converted(turned, WORKING_BASIS, sh_basis)


def _turned(coeffs: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    order = highest_order(coeffs.shape[-1])
    matrix = rotation_matrix(order, rotation.T)
    degrees = [coeffs[..., at] @ matrix[at, at].T for at in degree_slices(order)]
    return np.concatenate(degrees, axis=-1)


def _checked_rotations(rotation: Any) -> np.ndarray:
    """Return exactly orthogonal matrices (..., 3, 3)."""
    given = np.asarray(
        rotation.as_matrix() if hasattr(rotation, "as_matrix") else rotation
    )
    if (
        given.shape[-2:] == (3, 3)
        and given.dtype.kind in "uif"
        and np.isfinite(given).all()
    ):
        left, lengths, right = np.linalg.svd(given.astype(float))
        if np.all(np.abs(lengths - 1) < _ORTHOGONAL):
            return left @ right
    raise AntipodalError(
        "rotation must be a scipy Rotation, or an orthogonal matrix of shape (3, 3)."
    )


def checked_coefficients(coeffs: ArrayLike) -> np.ndarray:
    """Refuse an array whose last axis does not hold all even harmonics of an order."""
    values = np.asarray(coeffs)
    count = values.shape[-1] if values.ndim else 0
    order = highest_order(count)
    if (
        values.dtype.kind not in "buifc"
        or n_coefficients(order) != count
        or order > MAX_ORDER
    ):
        raise AntipodalError(
            "coeffs must have 1, 6, 15, 28, 45, ... numbers on its last axis, for an "
            f"even order up to {MAX_ORDER}; got shape {values.shape}."
        )
    return values


def converted(coeffs: np.ndarray, source: str, target: str) -> np.ndarray:
    """Take coefficients (..., K) from one of the `BASES` to another."""
    if source == target:
        return coeffs
    order = highest_order(coeffs.shape[-1])
    if source == "complex":
        working = _complex_to_working(coeffs, order)
    else:
        working = from_basis(coeffs, source)
    if target == "complex":
        return _working_to_complex(working, order)
    return to_basis(working, target)


def _complex_to_working(coeffs: np.ndarray, order: int) -> np.ndarray:
    _, m = indices(order)
    sign = (-1.0) ** m
    other = coeffs[..., opposite_m(order)]
    cosine = coeffs + sign * other
    sine = 1j * (other - sign * coeffs)
    return np.where(m == 0, coeffs, np.where(m > 0, cosine, sine) / np.sqrt(2))


def _working_to_complex(coeffs: np.ndarray, order: int) -> np.ndarray:
    _, m = indices(order)
    sign = (-1.0) ** m
    other = coeffs[..., opposite_m(order)]
    positive = coeffs - 1j * other
    negative = sign * (other + 1j * coeffs)
    return np.where(m == 0, coeffs, np.where(m > 0, positive, negative) / np.sqrt(2))
