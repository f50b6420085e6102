"""The one fitting path, which the model and the command share."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any, Literal

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.estimators.finishing import NO_B0, NOT_FINITE, Fitted, finish_slab
from dipy_antipodal.estimators.interface import Estimator, Settings
from dipy_antipodal.estimators.learning import teach
from dipy_antipodal.messages import AntipodalError, counted, warn
from dipy_antipodal.reconst.arrays import VoxelArray
from dipy_antipodal.reconst.results import ShellMethod
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.noise import Sigma, usable_sigma
from dipy_antipodal.scan.sampling import ENOUGH_TO_CHECK, Sample
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Slab
from dipy_antipodal.sphere.harmonics import basis_matrix

# By `Settings.kind`. Each is imported when it is needed, so a plain fit starts quickly.
_ESTIMATORS = {
    "linear": "single_shell:LinearEstimator",
    "auto": "single_shell:AutoEstimator",
    "joint": "joint.estimator:JointEstimator",
}

_CAUSES = {
    NOT_FINITE: "NaN or infinity",
    NO_B0: "a b0 of zero or less, which cannot normalise",
}


def estimator_of(kind: str) -> type[Estimator]:
    """Return the class of a `Settings.kind`."""
    found: type[Estimator] = resolve_name(
        f"dipy_antipodal.estimators.{_ESTIMATORS[kind]}"
    )
    return found


def pools_shells(settings: Settings) -> bool:
    """Tell whether each shell's fit draws on all volumes of the table."""
    return estimator_of(settings.kind).pools_shells


def make_design(
    settings: Settings, table: Table, shell: Shell, order: int | None
) -> Design:
    """Return a shell's design, or refuse if the settings cannot serve it."""
    design = estimator_of(settings.kind).make_design(settings, table, shell, order)
    needs_b0 = settings.normalize or settings.odf_type == "csa"
    if needs_b0 and not len(table.b0_volumes):
        option = "normalize" if settings.normalize else "odf_type csa"
        raise AntipodalError(f"{option} needs a b0 volume, and the table has none.")
    return design


class Fitter:
    """Fits some shells of a scan, a slab of voxels at a time.

    Creating it learns whatever is set to "auto" or "joint". Any number of threads may
    then call `fit` at once. Lists hold one item for each of the scan's designs. If
    `sigma` is such a list, another fitter found it, and it is used as it is.
    """

    def __init__(
        self, scan: Scan, settings: Settings, sigma: Sigma | list[Sigma]
    ) -> None:
        found = sigma if isinstance(sigma, list) else None
        sigma = Sigma() if isinstance(sigma, list) else sigma
        self.scan = scan
        self.settings = settings
        kind = estimator_of(settings.kind)
        if kind.pools_shells:
            groups = [scan.designs]
        else:
            groups = [[design] for design in scan.designs]
        self._distinct = [kind(scan, group, settings, sigma) for group in groups]
        self._faults: dict[int, list[int]] = {}  # by a slab's start, so none is twice

        is_given = settings.prior or sigma.level or sigma.source == "map"
        checks = is_given and scan.n_voxels >= ENOUGH_TO_CHECK
        if settings.learns or sigma.learns or checks:
            self._learn(sigma)
        if found is not None:
            for estimator, level in zip(self.estimators, found, strict=True):
                estimator.sigma = level

    @property
    def estimators(self) -> list[Estimator]:
        """That of each shell. If it pools the shells, they all have the same one."""
        return [one for one in self._distinct for _ in one.designs]

    @property
    def sigmas(self) -> list[Sigma]:
        """The noise level of each shell's Rician correction."""
        return [estimator.sigma for estimator in self.estimators]

    def _learn(self, sigma: Sigma) -> None:
        sample = self.estimators[0].draw_sample()
        if sigma.source:
            sigma = usable_sigma(sigma, self.scan, sample)
        for estimator in self._distinct:
            estimator.sigma = sigma
            teach(estimator, sample)

    def for_sample(self, sample: Sample) -> "Fitter":
        """Return a fitter of only a sample's voxels, each without its neighbours."""
        data = sample.data.T.astype(self.scan.voxels.dtype)
        voxels = VoxelArray(data, self.scan.n_volumes, None, sample.sigma)
        other = copy(self)
        other.scan = Scan(voxels, self.scan.table, self.scan.designs)
        other.settings = replace(self.settings, spatial=False)
        other._faults = {}
        other._distinct = [copy(estimator) for estimator in self._distinct]
        for estimator in other._distinct:
            estimator.scan = other.scan
            estimator.settings = other.settings
        return other

    def methods(self) -> list[ShellMethod]:
        """Say how each shell is fitted."""
        settings = self.settings
        return [
            ShellMethod(
                design,
                estimator.sigma,
                str(estimator),
                bool(settings.smooth),
                settings.sh_basis,
                settings.odf_type,
                settings.normalize,
            )
            for design, estimator in zip(
                self.scan.designs, self.estimators, strict=True
            )
        ]

    def allocate(self, n_voxels: int, order: Literal["C", "F"] = "C") -> list[Fitted]:
        """Make room for results. In Fortran `order`, a voxel's values lie together."""

        def room(wanted: bool, *shape: int) -> Any:
            dtype = self.scan.voxels.dtype
            return np.empty((*shape, n_voxels), dtype, order) if wanted else None

        has_b0 = len(self.scan.b0_volumes) > 0
        return [
            Fitted(
                coeffs=room(True, design.n_coefficients),
                b0=room(has_b0),
                fitted_b0=room(has_b0 and pools_shells(self.settings)),
                csa=room(self.settings.odf_type == "csa", design.n_coefficients),
                is_normalized=self.settings.normalize,
            )
            for design in self.scan.designs
        ]

    def fit(self, slab: Slab, out: list[Fitted] | None = None) -> list[Fitted]:
        """Fit a slab of the scan's voxels, into `out` if it is given."""
        out = out or self.allocate(len(slab))
        remaining = iter(out)
        faults = np.zeros(len(slab), np.uint8)
        with np.errstate(all="ignore"):  # such voxels are found and counted
            for estimator in self._distinct:
                own = [next(remaining) for _ in estimator.designs]
                mask = estimator.fit(slab, own)
                for fitted in own:
                    np.maximum(faults, finish_slab(fitted, mask), out=faults)
        self._faults[slab.start] = [
            int(np.count_nonzero(faults == code)) for code in _CAUSES
        ]
        return out

    def warn_of_faults(self) -> None:
        """Give the one warning for all voxels so far that were set to zero."""
        counts = [sum(column) for column in zip(*self._faults.values(), strict=True)]
        if total := sum(counts):
            causes = zip(counts, _CAUSES.values(), strict=True)
            found = " and ".join(f"{n} with {cause}" for n, cause in causes if n)
            warn(f"{counted(total, 'voxel')} set to zero: {found}.")


class SignalPredictor:
    """Predicts the volumes of `table` from the fits of some shells, or of one `order`.

    Attributes
    ----------
    unknown : ndarray of bool, shape (n,)
        The volumes that lie on none of the shells, and b0s if none was measured.
    """

    def __init__(
        self,
        designs: Sequence[Design],
        table: Table,
        sh_basis: str,
        order: int | None = None,
    ) -> None:
        self._is_b0 = table.is_b0
        gaps = np.full((len(designs), len(table.bvals)), np.inf)
        for row, design in zip(gaps, designs, strict=True):
            on_it = design.shell.covers(table.bvals)
            row[on_it] = np.abs(table.bvals[on_it] - design.shell.b)
        on_a_shell = np.isfinite(gaps).any(axis=0) & ~table.is_b0
        self.unknown = ~on_a_shell
        if all(design.table.is_b0.any() for design in designs):
            self.unknown &= ~table.is_b0
        self._volumes = [
            np.flatnonzero(on_a_shell & (gaps.argmin(axis=0) == i))
            for i in range(len(designs))
        ]
        self._bases = [
            basis_matrix(order or design.order, table.bvecs[volumes], sh_basis)
            for design, volumes in zip(designs, self._volumes, strict=True)
        ]

    def __call__(
        self,
        coeffs: Sequence[np.ndarray],
        b0: np.ndarray | None,
        fitted_b0: np.ndarray | None,
        normalized: bool,
    ) -> np.ndarray:
        """Return the signal (..., n) in the data's units, and NaN where unknown.

        `coeffs` holds each shell's (..., K), and `b0` (...) is the measured mean. The
        b0s are predicted as `fitted_b0` (...) if there is one, and else as that mean.
        """
        dtype = coeffs[0].dtype
        signal = np.full((*coeffs[0].shape[:-1], len(self.unknown)), np.nan, dtype)
        for shell, volumes, basis in zip(
            coeffs, self._volumes, self._bases, strict=True
        ):
            signal[..., volumes] = shell @ basis.T.astype(dtype)
        if b0 is not None:
            if normalized:
                signal *= b0[..., None]
            predicted_b0 = b0 if fitted_b0 is None else fitted_b0
            signal[..., self._is_b0] = predicted_b0[..., None]
        return signal
