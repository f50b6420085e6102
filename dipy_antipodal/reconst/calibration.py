"""Learn what a deconvolution needs of a scan: the responses, and the bias field."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_antipodal.estimators.fod.bias import LEAST_VOXELS, BiasField, fit_bias
from dipy_antipodal.estimators.fod.operators import N_ODF
from dipy_antipodal.estimators.fod.response_learning import (
    LearntResponse,
    learn_response,
    sample_brain,
    sample_to_check,
    warn_if_decay_differs,
    warn_if_scale_differs,
)
from dipy_antipodal.messages import collect, inform, warn
from dipy_antipodal.reconst.deconvolution import (
    Deconvolver,
    at_full_order,
    tissues_to_learn,
)
from dipy_antipodal.reconst.driver import Fitter
from dipy_antipodal.scan.foreground import without_artefacts
from dipy_antipodal.scan.response import (
    TissueResponse,
)
from dipy_antipodal.scan.sampling import ENOUGH_TO_CHECK, Sample, draw_sample
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Slab, slabs_of

_BIAS_VOXELS = 6144
_ROUGH_BIAS_VOXELS = 2048  # for the field that the responses are learnt without
_BIAS_BLOCK = 1024
_WIDE_MASK = 1.25  # times the brain
_MOST_SHADING = 20  # the strongest of five real heads has 5


class Calibration(NamedTuple):
    """A deconvolver that is ready, and where its responses came from."""

    deconvolver: Deconvolver
    source_voxels: dict[str, np.ndarray]  # by tissue; empty if they were given


def calibrate(
    fitter: Fitter,
    response: TissueResponse | None,
    n_tissues: int | None,
    correct_bias: bool,
) -> Calibration:
    """Learn the response unless `check_deconvolution` gave one, and any bias field."""
    fitter = at_full_order(fitter)
    scan = fitter.scan
    for_bias = None
    if correct_bias:  # a mask limits the fit, but the coil shades the whole brain
        scan = scan.in_whole_brain()
        for_bias = _sample_for_bias(scan)
        _warn_of_wide_mask(fitter, scan)
    sources: dict[str, np.ndarray] = {}
    if response is None:
        n_tissues = tissues_to_learn(n_tissues, len(fitter.scan.designs))
        response, sources, doubt = _learn_response(fitter, scan, n_tissues, for_bias)
        if doubt:
            warn(doubt)
    else:
        _check_response(response, scan, correct_bias)
    bias = None
    if for_bias is not None:
        bias = _find_bias(fitter, response, for_bias.thinned(_BIAS_VOXELS))
        _announce_bias(bias, for_bias)
    return Calibration(Deconvolver(fitter, response, bias), sources)


def _warn_of_wide_mask(fitter: Fitter, in_brain: Scan) -> None:
    given, found = (np.count_nonzero(s.brain_or_all) for s in (fitter.scan, in_brain))
    if fitter.settings.learns and given > _WIDE_MASK * found:
        warn(
            f"The mask is {given / found:.1f} times as large as the brain. The "
            "responses and the bias field come from the brain alone, but smoothing "
            "learns from all of the mask, and suits the brain less well."
        )


def _check_response(response: TissueResponse, scan: Scan, correct_bias: bool) -> None:
    if scan.n_voxels < ENOUGH_TO_CHECK:
        return
    sample = sample_to_check(scan)
    warn_if_decay_differs(response, sample, scan)
    if not correct_bias:
        warn_if_scale_differs(response, sample, scan)


def _learn_response(
    fitter: Fitter, scan: Scan, n_tissues: int, for_bias: Sample | None
) -> LearntResponse:
    """Learn from the brain. If its shading is to be corrected, do that first."""
    sample = sample_brain(scan)
    if for_bias is None:
        return learn_response(sample, scan, fitter.sigmas, n_tissues)
    with collect():  # whatever still holds is said below
        first = learn_response(sample, scan, fitter.sigmas, n_tissues)
    if bias := _find_bias(fitter, first.response, for_bias.thinned(_ROUGH_BIAS_VOXELS)):
        field = bias.at(sample.positions)
        field /= np.exp(np.log(field).mean())  # which keeps the data's scale
        sample = replace(sample, data=sample.data / field)
    learnt = learn_response(sample, scan, fitter.sigmas, n_tissues)
    # Dividing has made the noise uneven, and its peaks can then pass for fibres.
    return learnt._replace(doubt=learnt.doubt or first.doubt)


def _sample_for_bias(scan: Scan) -> Sample:
    sample = draw_sample(
        scan.voxels, scan.mapper, by_lottery=_BIAS_VOXELS, within=scan.brain
    )
    return without_artefacts(sample, scan.table.volumes)


def _find_bias(
    fitter: Fitter, response: TissueResponse, sample: Sample
) -> BiasField | None:
    """Fit the field to the densities of a sample of the brain."""
    if len(sample) < LEAST_VOXELS:
        return None
    deconvolver = Deconvolver(fitter, response)
    of_sample = fitter.for_sample(sample)

    def deconvolve(slab: Slab) -> np.ndarray:
        return deconvolver.unknowns(slab, of_sample.fit(slab))

    slabs = list(slabs_of(of_sample.scan.voxels, _BIAS_BLOCK))
    found = np.hstack(list(fitter.scan.mapper(deconvolve, slabs)))
    densities = np.vstack([found[0], found[N_ODF:]])
    return fit_bias(densities, sample.positions, fitter.scan.voxels.grid)


def _announce_bias(bias: BiasField | None, sample: Sample) -> None:
    if bias is None:
        warn(
            f"The bias field cannot be found from fewer than {LEAST_VOXELS} voxels "
            "of tissue, so it is not corrected."
        )
        return
    low, high = np.quantile(bias.at(sample.positions), [0.01, 0.99])
    inform(
        f"The bias field runs from {low:.3g} to {high:.3g} across the brain. The "
        "ODFs and the densities are divided by it."
    )
    if high > _MOST_SHADING * low:
        warn(
            f"The bias field is {high / low:.3g} times as high in one part of the "
            "brain as in another, which few coils can explain. The densities may be "
            "wrong. Look at the mask and at the field."
        )
