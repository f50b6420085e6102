"""Orientation distribution functions, and measures that do not depend on rotation."""

import numpy as np

from dipy_antipodal.sphere.harmonics import highest_order, indices, power_weights

ODF_TYPES = ("qball", "csa")
CSA_MEAN = 0.5 / np.sqrt(np.pi)
"""The first coefficient of an ODF that integrates to 1."""


def funk_radon(order: int) -> np.ndarray:
    """Return P_l(0) for each coefficient, (K,). Like DIPY, leave out the 2 pi."""
    even = np.arange(2, order + 1, 2)
    return np.cumprod(np.r_[1, (1 - even) / even])[indices(order)[0] // 2]


def csa_factors(order: int) -> np.ndarray:
    """Return what takes the coefficients of log(-log E) to the CSA ODF's, (K,)."""
    degree, _ = indices(order)
    return -degree * (degree + 1) * funk_radon(order) / (8 * np.pi)


def log_log(attenuation: np.ndarray) -> np.ndarray:
    """Return log(-log E), with E clipped as in DIPY's CsaOdfModel."""
    return np.log(-np.log(np.clip(attenuation, 0.001, 0.999)))


def qball(coeffs: np.ndarray, b0: np.ndarray | None) -> np.ndarray:
    """Return the Q-ball ODF (..., K) of signal coefficients, over `b0` if given."""
    odf = coeffs * funk_radon(highest_order(coeffs.shape[-1])).astype(coeffs.dtype)
    if b0 is not None:
        odf *= reciprocal(b0)[..., None]
    return odf


def reciprocal(b0: np.ndarray) -> np.ndarray:
    """Return 1 / b0, and 0 where b0 is not positive."""
    return np.divide(1, b0, out=np.zeros_like(b0), where=b0 > 1e-30)


def rish(coeffs: np.ndarray, sh_basis: str) -> np.ndarray:
    """Return the power in each degree (..., degrees) of coefficients (..., K)."""
    order = highest_order(coeffs.shape[-1])
    members = indices(order)[0][:, None] == np.arange(0, order + 1, 2)
    weights = members * power_weights(order, sh_basis)[:, None]
    return np.square(coeffs) @ weights.astype(coeffs.dtype)


def gfa(odf: np.ndarray, sh_basis: str) -> np.ndarray:
    """Return the generalised fractional anisotropy (...) of ODFs (..., K)."""
    weights = power_weights(highest_order(odf.shape[-1]), sh_basis).astype(odf.dtype)
    uneven = np.square(odf[..., 1:]) @ weights[1:]
    total = uneven + np.square(odf[..., 0])
    return np.sqrt(uneven / np.where(total > 0, total, 1))
