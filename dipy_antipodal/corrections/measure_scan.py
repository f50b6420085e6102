"""Measure what a study compares between its scans: noise, contrast, volume and FA."""

from typing import ClassVar, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import FEWEST_DIRECTIONS, Shell
from dipy_antipodal.corrections.lost_data.values import ValueCheck
from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.corrections.resampling.resample_scan import Resampling
from dipy_antipodal.corrections.state import CHECKED, Request, State, StepRecord
from dipy_antipodal.corrections.step import CORRECTIONS, Cost, Step, StepFile
from dipy_antipodal.declarations import Json, PathLike, option_group, output
from dipy_antipodal.estimators.tensor import tensor_table, weighted_tensors
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.scan.brain import without_rim
from dipy_antipodal.scan.grids import THINNEST
from dipy_antipodal.scan.noise_map import noise_map
from dipy_antipodal.scan.scan import Scan

_MOST_VOXELS = 10_000
_WHITE_MATTER = 0.3  # the share of the brain with the highest FA


class NoiseMap(NamedTuple):
    """The standard deviation of the noise in the scan as it was measured."""

    sigma: np.ndarray  # (x, y, z)


def _sigma(state: State) -> np.ndarray:
    return state.need(NoiseMap).sigma


_NOISE_FILE = StepFile(
    "out_noise",
    _sigma,
    "{model}_param-noise_dwimap",
    quantity="noise",
    title="standard deviation of the noise",
    meaning="The standard deviation of the measured scan's noise, in its own units",
)


class MeasureScan(Step):
    """Gives the noise map, and the figures of the summary."""

    name = "measures"
    looks_for = ("out_summary",)
    needed_for = ("out_noise",)
    references: ClassVar = {
        "Manjon et al., 2013": (
            "Manjon JV, Coupe P, Concha L, Buades A, Collins DL, Robles M. Diffusion "
            "weighted image denoising using overcomplete local PCA. PLoS ONE 8, "
            "e73021 (2013)."
        )
    }

    @option_group
    class Options:
        """Its options."""

        out_noise: PathLike | None = output(
            None,
            "Also write a map of the noise's standard deviation in the measured scan.",
            group=CORRECTIONS,
        )

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the noise map takes, and the images that it is made from."""
        return Cost(
            memory=8 * n_voxels, working_memory=62 * n_voxels + 300_000 * n_volumes
        )

    def why_not(self, grid: tuple[int, ...], shells: list[Shell]) -> str | None:
        """Say whether there is too little to tell noise from signal in."""
        if max(len(shell.volumes) for shell in shells) < FEWEST_DIRECTIONS:
            return f"Measuring the noise takes {FEWEST_DIRECTIONS} volumes on a shell."
        if sorted(grid)[-2] < THINNEST:
            return f"Measuring the noise takes slices of {THINNEST} voxels each way."
        return None

    def files(self, request: Request) -> list[StepFile]:
        """List the noise map."""
        return [_NOISE_FILE]

    def run(self, state: State) -> State:
        """Map the noise of the measured scan, and sum the corrected one up."""
        scan = state.whole
        noise = _noise_of(state)
        if not scan.has_brain:
            record = StepRecord(
                CHECKED, "The noise was mapped, but no brain was found."
            )
            return state.after(self.name, record, NoiseMap(noise))

        brain = scan.in_whole_brain().brain_or_all
        is_inner = without_rim(brain, scan.spacing) & (noise > 0)
        inner = np.flatnonzero(is_inner.ravel("F"))
        at = inner[:: len(inner) // _MOST_VOXELS | 1]
        figures: Json = {"BrainVolume": float(brain.sum() * scan.spacing.prod() / 1000)}
        if len(inner):
            figures |= _figures(scan, at, noise.ravel("F")[at])
        record = StepRecord(CHECKED, _summary(figures), facts={"Measures": figures})
        return state.after(self.name, record, NoiseMap(noise))

    def methods(self, scan: ScanRecord) -> list[str]:
        """Say how the noise was mapped, if the map was written."""
        if "noise" not in scan.sidecars:
            return []
        return [
            "The noise was mapped from the weakest principal components of the "
            "measured data (Manjon et al., 2013)"
        ]


def _noise_of(state: State) -> np.ndarray:
    """Use the fullest shell as it was measured, and no volume that was predicted."""
    scan = state.as_measured
    volumes = scan.fullest_design.shell.volumes
    if values := state.get(ValueCheck):
        volumes = np.setdiff1d(volumes, values.lost_volumes).astype(int)
    motion = state.get(Motion)
    if motion and state.get(Resampling):
        stillest = motion.stillest(volumes)
        # A restless head's slices are so out of line that they would pass for noise.
        if len(stillest) < len(volumes):
            scan, volumes = state.whole, stillest
    in_slice = np.delete(range(3), state.acquisition.slice_axis)
    axis = max(in_slice.tolist(), key=lambda axis: scan.voxels.grid[axis])
    return noise_map(scan, volumes, axis) / scan.voxels.noise_kept


def _figures(scan: Scan, at: np.ndarray, noise: np.ndarray) -> Json:
    """Return medians over the voxels `at` some places of the brain."""
    data = scan.values_at(at)
    data[~(np.abs(data) < 1e30)] = 0

    figures: Json = {"Sigma": float(np.median(noise)), "ContrastToNoise": {}}
    if len(scan.b0_volumes):
        figures["SNR"] = float(np.median(data[scan.b0_volumes].mean(axis=0) / noise))
    for shell in scan.shells:
        if len(shell.volumes) > 1:
            ratios = data[shell.volumes].var(axis=0, ddof=1) / noise**2
            beyond_noise = np.maximum(ratios - scan.voxels.noise_kept**2, 0)
            figures["ContrastToNoise"][str(shell.b)] = float(
                np.sqrt(beyond_noise).mean()
            )
    if table := tensor_table(scan.table.only(np.concatenate(scan.groups))):
        tensors = weighted_tensors(data[table.volumes], table)
        is_white = tensors.fa >= np.quantile(tensors.fa, 1 - _WHITE_MATTER)
        figures["WhiteMatterFA"] = float(np.median(tensors.fa[is_white]))
        figures["WhiteMatterMD"] = float(np.median(tensors.md[is_white]))
    return figures


def _summary(figures: Json) -> str:
    sentences = [f"The brain has {figures['BrainVolume']:.4g} ml."]
    if "SNR" in figures:
        sentences.append(f"The b0's signal-to-noise ratio is {figures['SNR']:.0f}.")
    if "WhiteMatterFA" in figures:
        sentences.append(
            f"White matter has an FA of {figures['WhiteMatterFA']:.2f}, and an MD of "
            f"{figures['WhiteMatterMD']:.2g} mm^2/s."
        )
    return " ".join(sentences)
