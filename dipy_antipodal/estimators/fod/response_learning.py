"""Learn the response functions from a scan, by finding voxels of each pure tissue.

The tissues are told apart as by Dhollander et al. (ISMRM 2016 and 2019), so that the
ODFs have the scale of MRtrix3's: by their FA, and by how fast the signal decays with b.
"""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.estimators.fod.solver import NonNegativeSolver
from dipy_antipodal.estimators.tensor import fractional_anisotropy, plain_tensors
from dipy_antipodal.messages import AntipodalError, inform, warn
from dipy_antipodal.scan.brain import without_rim
from dipy_antipodal.scan.foreground import without_artefacts
from dipy_antipodal.scan.noise import Sigma
from dipy_antipodal.scan.response import (
    FOD_ORDER,
    TissueResponse,
    measurement_model,
)
from dipy_antipodal.scan.rician import rician_amplitude
from dipy_antipodal.scan.sampling import ENOUGH_TO_CHECK, Sample, draw_sample
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    axes_of_lines,
    basis_matrix,
    conditioning,
    legendre,
)
from dipy_antipodal.sphere.placement import MAX_DIRECTIONS, free_directions

_SAMPLE_VALUES = 3_000_000
_MOST_VOXELS = 40_000
_LEAST_VOXELS = 30  # in all
_FEWEST = 10  # of one tissue
_WHITE_FA = 0.2
# The voxels that are taken: shares of the white matter, and of the brain.
_CANDIDATES = 0.04
_SINGLE_FIBRES = 0.005
_CSF = 0.005
_CSF_DECAY = 1.5  # times the decay of the tissue around it, at least
_CHANCE = 5.0  # noise alone gives the best voxels' degree 2 about 4 times its variance
_MOST_PLANAR = 0.6  # 0 for one bundle, and 1 for two equal ones at a right angle
# What stands in for a tissue that the scan lacks: the b0 over white matter's, and the
# diffusivity in mm^2/s.
_STAND_INS = {"gm": (1.3, 0.8e-3), "csf": (3.0, 3e-3)}
_MOST_MISMATCH = 2.0  # in scale. Other heads and coils stay within about 1.5.
_MOST_OTHER_DECAY = 1.25  # between a given response and the scan's white matter


class LearntResponse(NamedTuple):
    """A response, and the positions of the voxels that gave each tissue's."""

    response: TissueResponse
    voxels: dict[str, np.ndarray]
    doubt: str | None  # why white matter's may be that of no single fibre


def sample_brain(scan: Scan) -> Sample:
    """Sample the voxels well inside the brain whose mean signals are all positive."""
    wanted = min(_SAMPLE_VALUES // scan.n_volumes, _MOST_VOXELS)
    inner = None
    if scan.is_image and scan.brain is not None:
        inner = without_rim(scan.brain, scan.spacing)
    sample = draw_sample(scan.voxels, scan.mapper, by_lottery=wanted, within=inner)
    if inner is None:
        sample = scan.tissue_in(sample, scan.main_design)
    return _sound_voxels(sample, scan)


def sample_to_check(scan: Scan) -> Sample:
    """Return a quicker sample of the brain, to compare a given response with."""
    sample = scan.sample
    if scan.is_image and scan.brain is not None:
        sample = sample[scan.brain.ravel("F")[sample.positions]]
    return _sound_voxels(scan.tissue_in(sample, scan.main_design), scan)


def _sound_voxels(sample: Sample, scan: Scan) -> Sample:
    with np.errstate(all="ignore"):
        means = _mean_signals(sample.data, scan)
        sample = sample[np.all((means > 0) & (means < np.inf), axis=0)]
    return without_artefacts(sample, np.concatenate(scan.groups))


def warn_if_scale_differs(response: TissueResponse, sample: Sample, scan: Scan) -> None:
    """Compare a given response with the brain's signal, on its lowest shell."""
    if len(sample) < ENOUGH_TO_CHECK:
        return
    means = _mean_signals(sample.data, scan)
    if response.isotropic:
        ratio = np.median(means[1]) * BASIS_SCALE / response.wm[1, 0]
    else:
        ratio = np.median(means[-1]) * BASIS_SCALE / response.wm[0, 0]
    if not 1 / _MOST_MISMATCH < ratio < _MOST_MISMATCH:
        cure = "Add --correct_bias" if response.isotropic else "Scale the response"
        warn(
            "The responses have another intensity scale: this scan is about "
            f"{ratio:.3g} times as bright. Its ODFs and densities will be too, so "
            f"cutoffs such as tckgen's will not suit. {cure}, or learn the "
            "responses here."
        )


def warn_if_decay_differs(response: TissueResponse, sample: Sample, scan: Scan) -> None:
    """Compare how fast a given response and the scan's best bundles fall with b."""
    if len(sample) < ENOUGH_TO_CHECK or not response.isotropic or not _has_tensor(scan):
        return
    anisotropy = fractional_anisotropy(_fit_tensors(sample.data, scan))
    # Responses come from the densest bundles, which decay more slowly than the rest.
    n_best = max(int(_CANDIDATES * len(sample)), 4 * _FEWEST)
    is_white = anisotropy >= max(np.sort(anisotropy)[-n_best:][0], _WHITE_FA)
    if np.count_nonzero(is_white) < _FEWEST:
        return
    means = _mean_signals(sample.data[:, is_white], scan)
    measured = np.median(means[1:] / means[0], axis=1)
    expected = response.wm[1:, 0] / response.wm[0, 0]
    with np.errstate(all="ignore"):
        mismatch = np.abs(np.log(np.log(measured) / np.log(expected)))
    worst = int(np.argmax(np.nan_to_num(mismatch)))
    if mismatch[worst] > np.log(_MOST_OTHER_DECAY):
        warn(
            f"The responses decay unlike this scan. At b = {scan.shells[worst].b}, "
            f"white matter's response keeps {expected[worst]:.0%} of its b0 signal, "
            f"but the scan's white matter keeps {measured[worst]:.0%}. They may be "
            "for other b-values or other tissue, and the densities will be wrong. "
            "Check them, or leave them out to learn them from the scan."
        )


def warn_unless_csf(response: TissueResponse) -> None:
    """Check that a given response of CSF falls much faster than white matter's."""
    if response.csf is None:
        return
    kept_by_csf = response.csf[1] / response.csf[0]
    kept_by_white = response.wm[1, 0] / response.wm[0, 0]
    if kept_by_csf > abs(kept_by_white) ** _CSF_DECAY:
        warn(
            "The last response does not decay like CSF: on the lowest shell it keeps "
            f"{kept_by_csf:.0%} of its b0 signal, and white matter keeps "
            f"{kept_by_white:.0%}. If it is grey matter's, then so is the density that "
            "is written as CSF's. Give the responses in the order WM [GM] CSF."
        )


def learn_response(
    sample: Sample, scan: Scan, sigmas: list[Sigma], n_tissues: int
) -> LearntResponse:
    """Learn from `sample_brain`'s voxels. `sigmas` holds one for each design."""
    if len(sample) < _LEAST_VOXELS:
        raise AntipodalError(
            f"The responses cannot be learnt from {len(sample)} voxels of tissue. Give "
            "--response, or in Python the response of a fit of the whole volume."
        )
    if not _has_tensor(scan):
        raise AntipodalError(
            "The responses cannot be learnt, because the scan's directions are too "
            "few or too unevenly spread to fit a tensor. That takes six which cover "
            "the sphere. Give the responses with --response."
        )
    means = _mean_signals(sample.data, scan)
    counts = [len(design.shell.volumes) for design in scan.designs]
    decay = np.average(np.log(means[0] / means[1:]), axis=0, weights=counts)
    tensors = _fit_tensors(sample.data, scan)
    chosen = _choose_tissues(fractional_anisotropy(tensors), decay, n_tissues == 3)

    def average(voxels: np.ndarray, order: int) -> np.ndarray:
        axes = np.linalg.eigh(tensors[voxels])[1][..., -1]
        return _zonal_fit(sample[voxels], axes, scan, sigmas, order)

    white = chosen["wm"]
    isotropic = {}
    for name in chosen.keys() - {"wm"}:
        if len(chosen[name]):
            isotropic[name] = average(chosen[name], 0)[:, 0]
        else:
            isotropic[name] = _stand_in(name, np.median(means[0, white]), scan)
            if n_tissues > 1:
                _warn_of_stand_in(name)
    # The most anisotropic voxels give a first response, which then ranks them.
    shells = (0, *(design.shell.b for design in scan.designs))
    candidates = white[: max(int(_CANDIDATES * len(white)), 4 * _FEWEST)]
    first = TissueResponse(average(candidates, FOD_ORDER), isotropic["csf"])
    ranking = np.argsort(-_peak_share(sample.data[:, candidates], scan, first))
    chosen["wm"] = candidates[ranking[: max(int(_SINGLE_FIBRES * len(white)), _FEWEST)]]
    doubt = _doubt_single_fibres(sample.data, chosen["wm"], tensors, scan)
    wm = average(chosen["wm"], FOD_ORDER)
    # The ranking favours voxels that are dark on the b0. Their shape is the best, but
    # their brightness is not that of typical fibres.
    wm *= np.median(means[0, candidates]) / means[0, chosen["wm"]].mean()
    response = TissueResponse(wm, shells=shells, **isotropic).with_tissues(n_tissues)
    used = [name for name in chosen if name == "wm" or name in response.isotropic]
    found = ", ".join(f"{len(chosen[name])} of {name.upper()}" for name in used)
    inform(f"Responses learnt from the scan's voxels: {found}.")
    positions = {name: sample.positions[chosen[name]] for name in used}
    return LearntResponse(response, positions, doubt)


def _mean_signals(data: np.ndarray, scan: Scan) -> np.ndarray:
    """Return the mean of any b0s and of each shell, (1 + shells, voxels)."""
    return np.array([data[volumes].mean(axis=0) for volumes in scan.groups])


def _directions(scan: Scan) -> np.ndarray:
    return np.vstack([shell.directions for shell in scan.shells])


def _has_tensor(scan: Scan) -> bool:
    return conditioning(2, _directions(scan)).noise_gain <= 10


def _fit_tensors(data: np.ndarray, scan: Scan) -> np.ndarray:
    """Return diffusion tensors (voxels, 3, 3), by least squares on the logarithm."""
    directions = _directions(scan)
    bvals = np.concatenate([design.shell.bvals for design in scan.designs])
    b0s, *shells = scan.groups
    b0 = data[b0s].mean(axis=0)
    attenuation = np.maximum(data[np.concatenate(shells)] / b0, 1e-3)
    return plain_tensors(attenuation, bvals, directions)


def _choose_tissues(
    anisotropy: np.ndarray, decay: np.ndarray, with_gm: bool
) -> dict[str, np.ndarray]:
    """Return each tissue's voxels. All of white matter's, the highest FA first."""
    # Noise gives a high FA to CSF, and to voxels that hardly decay at all.
    is_white = (anisotropy > _WHITE_FA) & (anisotropy < 1)
    if np.count_nonzero(is_white) < _FEWEST:
        raise AntipodalError(
            f"The scan has no single fibres to learn from: hardly any voxel has an FA "
            f"above {_WHITE_FA}. Check its gradient table and mask, or give --response."
        )
    typical = np.median(decay[is_white])
    spread = 3 * np.median(np.abs(decay[is_white] - typical))
    white = np.flatnonzero(
        is_white & (decay <= typical + spread) & (decay > typical / 2)
    )
    chosen = {"wm": white[np.argsort(-anisotropy[white])]}

    grey = np.flatnonzero((anisotropy <= _WHITE_FA) & (decay < 2 * typical))
    usual = typical
    if len(grey) >= _FEWEST:
        # A newborn's white matter has a low FA too, but not as low as its cortex.
        is_lower = anisotropy[grey] <= np.median(anisotropy[grey])
        usual = np.median(decay[grey[is_lower]])
    fastest = np.argsort(-decay)[: max(int(_CSF * len(decay)), _FEWEST)]
    has_csf = np.median(decay[fastest]) > _CSF_DECAY * usual
    nothing = np.empty(0, int)
    if with_gm and len(grey) >= _FEWEST:
        nearest = grey[np.argsort(np.abs(decay[grey] - usual))]
        chosen["gm"] = nearest[: max(len(grey) // 10, _FEWEST)]
    elif with_gm:
        chosen["gm"] = nothing
    chosen["csf"] = fastest if has_csf else nothing
    return chosen


def _warn_of_stand_in(name: str) -> None:
    warn(
        f"The scan shows no {'CSF' if name == 'csf' else 'grey matter'}, so its "
        f"response is that of a diffusivity of {_STAND_INS[name][1]:g} mm^2/s. Do not "
        "interpret its density map."
    )


def _stand_in(name: str, white_b0: float, scan: Scan) -> np.ndarray:
    brightness, diffusivity = _STAND_INS[name]
    bvals = np.array([0, *(design.shell.bvals.mean() for design in scan.designs)])
    return BASIS_SCALE * brightness * white_b0 * np.exp(-bvals * diffusivity)


def _zonal_fit(
    sample: Sample,
    axes: np.ndarray,
    scan: Scan,
    sigmas: list[Sigma],
    order: int,
) -> np.ndarray:
    """Fit voxels together, each about its axis (voxels, 3), giving (rows, degrees)."""

    def zonal(cosines: np.ndarray) -> np.ndarray:
        return legendre(order, 0, cosines, cosines)[:, ::2]

    def without_floor(means: np.ndarray, sigma: Sigma) -> np.ndarray:
        level = sigma.at(sample.sigma)
        return means if level is None else rician_amplitude(means, np.median(level))

    rows = np.zeros((1 + len(scan.shells), order // 2 + 1))
    b0 = np.atleast_1d(sample.data[scan.b0_volumes].mean())
    rows[0, 0] = BASIS_SCALE * without_floor(b0, sigmas[0])[0]
    grid = zonal((np.arange(100) + 0.5) / 100)
    for row, design, sigma in zip(rows[1:], scan.designs, sigmas, strict=True):
        basis = zonal((design.shell.directions @ axes.T).ravel())
        # Parallel bundles see few angles. A slight penalty settles the rest.
        degree = np.arange(0, order + 1, 2)
        gram = basis.T @ basis + np.diag(
            1e-7 * len(basis) * (degree * (degree + 1)) ** 2
        )
        found = np.linalg.solve(
            gram, basis.T @ sample.data[design.shell.volumes].ravel()
        )
        row[:] = np.linalg.lstsq(grid, without_floor(grid @ found, sigma), None)[0]
    return rows


def _peak_share(data: np.ndarray, scan: Scan, response: TissueResponse) -> np.ndarray:
    """Deconvolve some voxels, and return each ODF's peak over the total density."""
    model = measurement_model(response, len(scan.b0_volumes), scan.shells)
    axes = axes_of_lines(scan.main_design.shell.directions)
    found = NonNegativeSolver(model, axes)(data[np.concatenate(scan.groups)])
    directions = free_directions(FOD_ORDER, MAX_DIRECTIONS) @ axes
    peaks = (basis_matrix(FOD_ORDER, directions) @ found[:-1]).max(axis=0)
    return peaks / np.maximum(found[0] + found[-1], 1e-6)


def _doubt_single_fibres(
    data: np.ndarray, chosen: np.ndarray, tensors: np.ndarray, scan: Scan
) -> str | None:
    signal = noise = 0.0
    for design in (d for d in scan.designs if len(d.shell.volumes) > 6):
        values = data[design.shell.volumes]
        span = np.linalg.qr(basis_matrix(2, design.shell.directions))[0]
        parts = span.T @ values
        signal += np.mean(parts[1:, chosen] ** 2)
        squares = np.sum((values - span @ parts) ** 2, axis=0)
        noise += np.median(squares) / (len(span) - 6)
    low, middle, high = np.linalg.eigvalsh(tensors[chosen]).T
    cause = None
    if signal < _CHANCE * noise:
        cause = "their anisotropy is little more than noise gives"
    elif np.median((middle - low) / (high - low)) > _MOST_PLANAR:
        cause = "they look like crossings"
    return cause and (
        f"The scan may have no single fibres: even in the best voxels, {cause}. "
        "Do not trust the ODFs, unless you give --response."
    )
