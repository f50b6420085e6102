"""The numbers and slices that the report shows of one shell."""

from dataclasses import dataclass

import numpy as np

from dipy_antipodal.reconst.calibrate import Calibration
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.fitter import fit_sample
from dipy_antipodal.reconst.kernel import Fitted
from dipy_antipodal.reconst.odf import gfa
from dipy_antipodal.reconst.sampling import Sample, foreground
from dipy_antipodal.sphere.harmonics import from_basis, indices


@dataclass(frozen=True)
class ShellSummary:
    """Slices are (nx, ny, ...) by slice index; coefficients in the working basis."""

    design: Design
    calibration: Calibration
    n_voxels: int  # in the foreground sample, behind the next three
    power: np.ndarray  # (degrees,), the mean square coefficient of the fit
    raw_power: np.ndarray  # the same without smoothing or correction
    residuals: np.ndarray | None  # (n,), RMS by volume, if there are spare ones
    mean_signal: dict[int, np.ndarray]
    gfa: dict[int, np.ndarray]
    odf: np.ndarray  # (nx, ny, K), the middle slice
    odf_slice: int


def summarise_shell(
    design: Design,
    calibration: Calibration,
    sample: Sample,
    slices: dict[int, Fitted],
    slice_shape: tuple[int, int],
) -> ShellSummary:
    """Summarise a shell from a sample of the scan and some fitted slices."""
    settings = calibration.settings
    tissue = foreground(design, sample)
    measured = tissue.data[design.shell.volumes]
    raw = design.exact @ measured

    def mean_square(values: np.ndarray) -> np.ndarray:
        return np.sum(values**2, axis=1) / max(len(tissue), 1)

    def by_degree(coeffs: np.ndarray) -> np.ndarray:
        degree = indices(design.order)[0] // 2
        return np.bincount(degree, mean_square(coeffs)) / np.bincount(degree)

    def as_slice(values: np.ndarray) -> np.ndarray:
        return values.T.reshape(slice_shape + values.shape[:-1], order="F")

    residuals = np.sqrt(mean_square(measured - design.basis @ raw))
    odfs = {z: as_slice(fit.odf(settings.normalize)) for z, fit in slices.items()}
    middle = sorted(slices)[len(slices) // 2]
    return ShellSummary(
        design=design,
        calibration=calibration,
        n_voxels=len(tissue),
        power=by_degree(fit_sample(design, calibration, tissue)),
        raw_power=by_degree(raw),
        residuals=residuals if design.n_spare else None,
        mean_signal={
            z: as_slice(fit.coeffs[0]) / np.sqrt(4 * np.pi) for z, fit in slices.items()
        },
        gfa={z: gfa(odf, settings.sh_basis) for z, odf in odfs.items()},
        odf=from_basis(odfs[middle], settings.sh_basis),
        odf_slice=middle,
    )
