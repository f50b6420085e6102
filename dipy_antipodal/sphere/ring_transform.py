"""The transform of Bates, Khalid and Kennedy (ICASSP 2015), and its matrices.

The paper's algorithm takes O(L^4) for one signal. It is linear, so for many signals it
is run once, on the identity, and the matrix that it gives is applied to them all.
"""

from functools import lru_cache

import numpy as np

from dipy_antipodal.sphere.coefficients import converted
from dipy_antipodal.sphere.harmonics import indices, legendre
from dipy_antipodal.sphere.rings import Rings


def coefficients_of(samples: np.ndarray, scheme: Rings, sh_basis: str) -> np.ndarray:
    """Transform samples (n, N) by the paper's algorithm."""
    values = samples.astype(complex)
    tables = _legendre_tables(scheme)
    coeffs = _analyse(values, scheme, tables)
    # Rounding grows as orders are peeled off; one refinement step takes it back.
    coeffs += _analyse(values - _synthesise(coeffs, scheme, tables), scheme, tables)
    return _like(converted(coeffs, "complex", sh_basis), samples, sh_basis)


def samples_of(coeffs: np.ndarray, scheme: Rings, sh_basis: str) -> np.ndarray:
    """Evaluate coefficients (n, N) on the rings, by a Fourier transform of each."""
    values = converted(coeffs.astype(complex), sh_basis, "complex")
    return _like(
        _synthesise(values, scheme, _legendre_tables(scheme)), coeffs, sh_basis
    )


@lru_cache(maxsize=4)
def forward_matrix(scheme: Rings, sh_basis: str) -> np.ndarray:
    """Return the matrix (N, N) that takes rows of samples to their coefficients."""
    return coefficients_of(np.eye(len(scheme.directions)), scheme, sh_basis)


@lru_cache(maxsize=4)
def inverse_matrix(scheme: Rings, sh_basis: str) -> np.ndarray:
    """Return the matrix (N, N) that takes rows of coefficients to their samples."""
    return samples_of(np.eye(len(scheme.directions)), scheme, sh_basis)


def _like(result: np.ndarray, given: np.ndarray, sh_basis: str) -> np.ndarray:
    if sh_basis != "complex" and not np.iscomplexobj(given):
        return result.real.copy()
    return result


def _legendre_tables(scheme: Rings) -> dict[int, np.ndarray]:
    """Y_l^m at longitude 0 for each m: (L grid rings, l = |m|..L-1)."""
    order = scheme.sh_order_max
    # Mirror the cosines, not the angles, so that antipodes agree to the last bit.
    cos = np.repeat(np.cos(scheme.colatitudes), 2)[1:] * (-1) ** np.arange(order + 1)
    sin = np.repeat(np.sin(scheme.colatitudes), 2)[1:]
    tables = {m: legendre(order, m, cos, sin) for m in range(order + 1)}
    return tables | {-m: (-1) ** m * tables[m] for m in range(1, order + 1)}


def _analyse(
    samples: np.ndarray, scheme: Rings, tables: dict[int, np.ndarray]
) -> np.ndarray:
    """Run the paper's algorithm on samples (n, N)."""
    order = scheme.sh_order_max
    sizes = scheme._grid_sizes
    starts = np.cumsum(sizes) - sizes
    rings = np.split(scheme.expand(samples), starts[1:], axis=1)
    spectra = np.hstack([np.fft.fft(ring, norm="forward") for ring in rings])
    _, ms = indices(order)
    coeffs = np.empty_like(samples)
    for m in sorted(tables, key=abs, reverse=True):
        first = abs(m)
        bins = starts + m % sizes
        phase = np.exp(1j * m * scheme._grid_longitudes)
        g_m = spectra[:, bins[first:]] * phase[first:].conj()
        solved = np.linalg.solve(tables[m][first:], g_m.T).T
        even = slice(first % 2, None, 2)  # the odd degrees hold only rounding
        coeffs[:, ms == m] = solved[:, even]
        # Smaller rings cannot resolve this m: there it aliases onto a lower one.
        aliased = solved[:, even] @ tables[m][:first, even].T
        spectra[:, bins[:first]] -= aliased * phase[:first]
    return coeffs


def _synthesise(
    coeffs: np.ndarray, scheme: Rings, tables: dict[int, np.ndarray]
) -> np.ndarray:
    """Evaluate complex coefficients (n, N) on the acquired rings."""
    sizes = scheme.ring_sizes
    starts = np.cumsum(sizes) - sizes
    _, ms = indices(scheme.sh_order_max)
    spectra = np.zeros_like(coeffs)
    for m, table in tables.items():
        phase = np.exp(1j * m * scheme._grid_longitudes[::2])
        g_m = coeffs[:, ms == m] @ table[::2, m % 2 :: 2].T
        spectra[:, starts + m % sizes] += g_m * phase
    rings = np.split(spectra, starts[1:], axis=1)
    return np.hstack([np.fft.ifft(ring, norm="forward") for ring in rings])
