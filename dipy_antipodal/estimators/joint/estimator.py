"""The joint estimator as the driver sees it."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.orders import joint_order
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.finishing import (
    Fitted,
    Transform,
    finish_block,
    matrix_solver,
)
from dipy_antipodal.estimators.interface import Estimator, Prediction, Settings
from dipy_antipodal.estimators.joint import tuning
from dipy_antipodal.estimators.joint.layout import Layout, Rows
from dipy_antipodal.estimators.joint.learn import (
    FEW_VOXELS,
    learn_joint_prior,
    signal_scales,
)
from dipy_antipodal.estimators.joint.mixture import (
    LEAST_NOISE,
    Posterior,
    explained_shares,
)
from dipy_antipodal.estimators.joint.prior import JointPrior
from dipy_antipodal.estimators.joint.regions import (
    Flags,
    Measured,
    PlaneFits,
    RegionReader,
    fit_apart,
)
from dipy_antipodal.estimators.joint.shapes import (
    FirstFitter,
    VoxelFit,
    VoxelFitter,
    learn_first_fit,
)
from dipy_antipodal.messages import inform, warn
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.foreground import find_tissue, without_artefacts
from dipy_antipodal.scan.noise import ENOUGH_B0S, NoiseEvidence
from dipy_antipodal.scan.rician import rician_amplitude, rician_variance
from dipy_antipodal.scan.sampling import Sample, draw_sample
from dipy_antipodal.scan.voxels import Slab
from dipy_antipodal.sphere.harmonics import (
    BASIS_SCALE,
    axes_of,
    basis_matrix,
    n_coefficients,
    quadrature,
    to_basis,
)
from dipy_antipodal.sphere.odf import csa_factors

_KEPT_FITTERS = 16  # each is quick to build, but too large to keep for every slice
_SCALE_VOXELS = 512
_SCALE_STEPS = (2, 1.12, 1.02)  # of ever finer searches, each five steps either way
_MOST_GAIN = 1.25  # in a voxel's log likelihood. Another mask gives up to about 1.


class JointEstimator(Estimator):
    """Fits all shells together, under a `JointPrior`."""

    pools_shells = True
    prior: JointPrior  # or None, if no voxel of the scan can be fitted
    _planes: PlaneFits | None = None
    _lock = threading.Lock()

    @classmethod
    def make_design(
        cls, settings: Settings, table: Table, shell: Shell, order: int | None
    ) -> Design:
        """Return a shell's design, and refuse shells that a given prior lacks."""
        design = Design(table, shell, order, "joint")
        prior = settings.prior
        if isinstance(prior, JointPrior):
            Layout.of(table, 0, prior.shells)
            if design.order > prior.order:
                warn(
                    f"Shell {shell}: the prior was learnt at order {prior.order}, so "
                    f"the degrees above that will be zero. For order {design.order}, "
                    "learn it again with smooth 'joint'."
                )
        return design

    @property
    def _layout(self) -> Layout:
        """The volumes in use: on the prior's shells, or else on their own."""
        if self.prior:
            return _layout_for(self.scan.main_design, self.prior, tuple(self.constant))
        return self._own_layout(max(design.order for design in self.designs))

    def _own_layout(self, least_order: int) -> Layout:
        table = self.scan.table
        # Not only the shells that get outputs, or those would depend on the choice.
        orders = [joint_order(shell) for shell in find_shells(table)]
        layout = Layout.of(table, max(*orders, least_order)).without(self.constant)
        return Layout([g for g in layout.groups if g.b or len(g.volumes)], layout.order)

    @property
    def volumes(self) -> np.ndarray:
        """The volumes of all shells, and the b0s."""
        return self._layout.volumes

    @property
    def _is_spatial(self) -> bool:
        return self.settings.spatial and bool(self.prior.neighbours)

    def fit(self, slab: Slab, out: list[Fitted]) -> np.ndarray:
        """Fit the slab a block at a time. The spatial step reads beyond it."""
        for fitted in out:
            fitted.clear()
        flags = Flags.empty(len(slab))
        unit = self.prior.unit if self.prior else 1
        reader = RegionReader(self.scan, self.scan.table.volumes, unit)
        if self.prior:
            for measured, fit in self._fit_voxels(reader, slab, flags):
                self._finish(measured, fit, slab.start, out)
        else:
            deque(reader.runs(slab.start, slab.stop, flags), 0)  # only for the flags
        for fitted in out:
            fitted.coeffs[0, flags.faulty] = np.nan
        return flags.inside

    def _fit_voxels(
        self, reader: RegionReader, slab: Slab, flags: Flags
    ) -> Iterator[tuple[Measured, VoxelFit]]:
        fitter = self._operators[0]
        if not self._is_spatial:
            return fit_apart(fitter, reader.runs(slab.start, slab.stop, flags))
        with self._lock:
            if self._planes is None:
                self._planes = PlaneFits(reader, fitter, self.prior.neighbours)
        return self._planes.fit(slab.start, slab.stop, flags)

    @property
    def _needs_grid(self) -> bool:
        return self.settings.odf_type == "csa" or self.sigma.source is not None

    @cached_property
    def _operators(self) -> tuple[VoxelFitter, list["_ShellOperators"]]:
        designs = tuple(self.designs)
        basis = self.settings.sh_basis
        return _operators(
            self._layout, designs, self.prior, basis, self._needs_grid, self.dtype
        )

    def _finish(
        self, measured: Measured, fit: VoxelFit, start: int, out: list[Fitted]
    ) -> None:
        coeffs = np.multiply(fit.coeffs, self.prior.unit, out=fit.coeffs)
        sigma = self.sigma.at(measured.sigma)
        shells = self._operators[1]
        for (shell, to_grid, transform), fitted in zip(shells, out, strict=True):
            part = fitted.resized(len(measured.b0))
            if part.b0 is not None and part.fitted_b0 is not None:
                part.b0[:] = measured.b0 * self.prior.unit
                has_b0 = self.prior.shells[0] == 0
                part.fitted_b0[:] = coeffs[0, 0] if has_b0 else part.b0
            magnitudes = to_grid @ coeffs[shell] if self._needs_grid else coeffs[shell]
            finish_block(transform, magnitudes, sigma, part)
            fitted[measured.positions - start] = part

    @cached_property
    def _fitter_without(self) -> Callable[[tuple[int, ...]], VoxelFitter]:
        def build(lost: tuple[int, ...]) -> VoxelFitter:
            layout = self._layout.without(np.array(lost))
            return _fitter(layout, self.prior, np.dtype(np.float32))

        return lru_cache(_KEPT_FITTERS)(build)

    def predict(self, data: np.ndarray, is_lost: np.ndarray) -> Prediction:
        """Evaluate the fit of the kept volumes at the lost ones. It has no variance."""
        lost = self.volumes[is_lost]
        unit = self.prior.unit
        harmonics = [g.basis[np.isin(g.volumes, lost)] for g in self._layout.groups]
        scaled = (data / unit).astype(np.float32, copy=False)
        values = self._fitter_without(tuple(lost)).predict(scaled, harmonics)
        return values * unit, np.zeros(())

    def measured_shares(self) -> list[np.ndarray] | None:
        """Return the share of each degree's variance that the measurements explain."""
        if not self.prior:
            return None
        shares = explained_shares(self._layout, self.prior.rough)
        # The mean is always measured; a class's narrow prior only makes it seem not.
        shares[:, 0] = 1
        return [shares[self._layout.place_of(design.shell)] for design in self.designs]

    def store(self) -> Json:
        """Return the prior, and whether neighbouring voxels were used."""
        if not self.prior:
            return {"Smoothing": 0.0, "Prior": None}
        prior = self.prior.to_json()
        return {"Smoothing": "joint", "Spatial": self._is_spatial, "Prior": prior}

    @staticmethod
    def restore(stored: Json) -> JointPrior:
        """Return the prior that was stored."""
        return JointPrior.from_json(stored)

    def __str__(self) -> str:
        if not self.prior:
            return "none"
        scope = " and neighbouring voxels" if self._is_spatial else ""
        return f"joint over all shells{scope}: noise {self.prior.noise:.4g}"

    def draw_sample(self) -> Sample:
        """Return a large sample to learn from, or a quick one to check a prior by."""
        if not self.settings.learns:
            return self.scan.sample
        wanted = min(tuning.SAMPLE_VALUES // self.scan.n_volumes, tuning.SAMPLE_VOXELS)
        return draw_sample(self.scan.voxels, self.scan.mapper, by_lottery=wanted)

    def choose_tissue(self, sample: Sample) -> Sample:
        """Drop voxels that are not finite or absurdly bright, and most of any air."""
        sample = sample.thinned(tuning.SAMPLE_VALUES // self.scan.n_volumes)
        sample = without_artefacts(sample, self.volumes)
        if sample.masked:
            return sample
        fullest = max(find_shells(self.scan.table), key=lambda s: len(s.volumes))
        b0s = np.intersect1d(self.scan.b0_volumes, self.volumes)
        return find_tissue(sample, b0s, fullest, 0, lenient=True)

    def learn_prior(self, tissue: Sample) -> JointPrior:
        """Learn the mixtures and the networks."""
        if not self._layout.can_tell_noise:
            warn(
                "No shell has more than six volumes, and with so few the fit cannot "
                "tell signal from noise. So smooth 'joint' removes almost no noise "
                "from this scan."
            )
        spatial = self.settings.spatial
        prior = learn_joint_prior(self._layout, tissue, self.scan, spatial=spatial)
        shells = ", ".join(f"{b:g}" for b in prior.shells)
        said = f"Joint prior for b = {shells} learnt from {prior.n_voxels} voxels: "
        if prior.noise**2 < 10 * LEAST_NOISE * prior.unit**2:
            inform(f"{said}no noise stands out.")
        else:
            inform(f"{said}noise {prior.noise:.4g}.")
        if spatial and not prior.neighbours:
            warn(
                "The spatial option has no effect on this scan, so each voxel is "
                "fitted on its own. Neighbouring voxels did not help to predict "
                "volumes that were left out as a test, or there were too few voxels to "
                "learn from."
            )
        return prior

    def why_unsuited(self, tissue: Sample) -> str | None:
        """Compare the prior's scale with the scan's, and then its noise."""
        # A small part of a scan may be darker or brighter than the whole, and suit.
        if len(tissue) >= min(self.prior.n_voxels // 2, FEW_VOXELS):
            scale, gain = _best_scale(self._layout, self.prior, tissue)
            if gain > _MOST_GAIN:
                return (
                    "The prior does not suit this scan, whose values are about "
                    f"{scale:.3g} times what it expects, so the fit will be less "
                    "accurate. Learn the prior from this scan, or divide the scan by "
                    "that factor."
                )
        # The table's own layout: the prior's may have shells without volumes.
        layout = self._own_layout(self.prior.order)
        tissue = tissue.thinned(FEW_VOXELS)
        unit, _ = signal_scales(layout, tissue)
        fine = learn_first_fit(layout, layout.reduce(tissue.data / unit))[2]
        return self.prior.why_other_noise(fine.typical_noise * unit)

    def noise_evidence(self, tissue: Sample) -> NoiseEvidence:
        """Return the b0s, without the air, and the likeliest sigma."""
        design = self.scan.main_design
        b0_volumes = np.setdiff1d(self.scan.b0_volumes, self.constant)
        b0s = None
        if len(b0_volumes) >= ENOUGH_B0S:
            b0s = self.scan.tissue_in(tissue, design).data[b0_volumes]
        likeliest = self._sigma_from_likelihood(tissue)
        return NoiseEvidence("Sigma", design.shell, tissue, b0s, likeliest)

    def _sigma_from_likelihood(self, tissue: Sample) -> float | None:
        """Undo the noise floor's compression of the variance that the prior saw."""
        layout = self._layout
        prior = self.prior
        if not layout.can_tell_noise:
            return None
        data = tissue.thinned(FEW_VOXELS).data / prior.unit
        fit = _fitter(layout, prior, data.dtype).fit(data)
        magnitudes = np.vstack(
            [layout.groups[i].basis @ fit.coeffs[i] for i in layout.weighted]
        )
        sigma = float(np.sqrt(np.median(fit.noise)))
        for _ in range(4):
            seen = rician_variance(rician_amplitude(magnitudes, sigma), sigma)
            sigma *= float(np.sqrt(np.median(fit.noise / seen.mean(axis=0))))
        return sigma * prior.unit


def _fitter(layout: Layout, prior: JointPrior, dtype: np.dtype) -> VoxelFitter:
    return VoxelFitter(FirstFitter(layout, prior, dtype), prior.shapes)


def _best_scale(
    layout: Layout, prior: JointPrior, tissue: Sample
) -> tuple[float, float]:
    """Find the factor by which the data are brighter than the prior expects.

    Also returns how much dividing by it would raise a voxel's log likelihood.
    """
    values, spare = layout.reduce(tissue.thinned(_SCALE_VOXELS).data / prior.unit)
    posterior = Posterior(layout, prior.rough, values.dtype)

    def likelihood(scale: float) -> float:
        each = posterior.log_likelihood(Rows(values / scale, spare / scale**2))
        # The mean is what learning raised. The floor keeps artefacts from ruling it.
        each = np.maximum(each, np.quantile(each, 0.02))
        return each.mean() - (len(values) + layout.n_spare) * np.log(scale)

    best = 1.0
    for step in _SCALE_STEPS:
        best = max(best * step ** np.arange(-5.0, 6), key=likelihood)
    return float(best), float(likelihood(best) - likelihood(1.0))


class _ShellOperators(NamedTuple):
    shell: int  # its place in the layout
    to_grid: np.ndarray  # (points, K)
    transform: Transform


@lru_cache(maxsize=2)  # since DIPY's peaks_from_model fits one voxel at a time
def _layout_for(design: Design, prior: JointPrior, without: tuple[int, ...]) -> Layout:
    return Layout.of(design.table, prior.order, prior.shells).without(np.array(without))


@lru_cache(maxsize=2)
def _operators(
    layout: Layout,
    designs: tuple[Design, ...],
    prior: JointPrior,
    sh_basis: str,
    needs_grid: bool,
    dtype: np.dtype,
) -> tuple[VoxelFitter, list[_ShellOperators]]:
    """Return the fitter, and what turns its result into each design's coefficients.

    The Rician mean and the CSA ODF are not linear, so they are worked out on a grid.
    The grid turns with the table, and so do the results.
    """
    points, weights = quadrature(layout.order + 2)
    shells = []
    for design in designs:
        shell = layout.place_of(design.shell)
        resize = np.eye(n_coefficients(layout.order), design.n_coefficients)
        convert = to_basis(resize, sh_basis).T
        basis = basis_matrix(layout.order, points @ axes_of(design.shell.directions))
        from_grid = convert @ basis.T * weights * 4 * np.pi
        matrix = from_grid if needs_grid else convert * BASIS_SCALE
        solver = matrix_solver(matrix.astype(dtype))
        factors = csa_factors(design.order).astype(dtype)[:, None]
        to_grid = (basis * BASIS_SCALE).astype(dtype)
        shells.append(
            _ShellOperators(shell, to_grid, Transform(solver, solver, factors, None))
        )
    return _fitter(layout, prior, dtype), shells
