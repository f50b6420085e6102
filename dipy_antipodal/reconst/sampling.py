"""Choose the voxels to learn from: an even sample of the foreground."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.voxels import Block, Voxels
from dipy_antipodal.sphere.harmonics import highest_order, n_coefficients

_WANTED = 8192


@dataclass(frozen=True)
class Sample:
    """Some voxels of a scan."""

    data: np.ndarray  # (volumes, voxels), float64
    sigma: np.ndarray | None  # (voxels,), from a noise map
    positions: np.ndarray  # (voxels,), counted in Fortran order
    masked: bool  # whether a mask chose them

    @classmethod
    def of(cls, block: Block, run: range) -> "Sample":
        """Keep the voxels that are inside the mask and not empty."""
        data, mask, sigma = block
        keep = np.asarray(data.any(axis=0))
        if mask is not None:
            keep &= mask
        positions = np.arange(run.start, run.stop, run.step)
        kept = cls(data, sigma, positions, mask is not None)[keep]
        return replace(kept, data=kept.data.astype(float))

    def __getitem__(self, voxels: np.ndarray | slice) -> "Sample":
        sigma = None if self.sigma is None else self.sigma[voxels]
        return Sample(self.data[:, voxels], sigma, self.positions[voxels], self.masked)

    def thinned(self, most: int) -> "Sample":
        """Return an even choice of at most so many voxels."""
        return self[:: max(-(-len(self) // most), 1)]

    def __len__(self) -> int:
        return self.data.shape[1]


def draw_sample(voxels: Voxels) -> Sample:
    """Sample a scan. Arrays and files give the same sample, however they are stored."""
    n_voxels = math.prod(voxels.grid)
    thinning = max(n_voxels // (2 * _WANTED), 1)
    while True:
        parts = [Sample.of(voxels.pick(run), run) for run in _runs(n_voxels, thinning)]
        found = sum(map(len, parts))
        if thinning == 1 or found >= _WANTED // 4:
            break
        thinning = max(thinning // min(_WANTED // max(found, 1), 64), 1)
    maps = [part.sigma for part in parts if part.sigma is not None]
    return Sample(
        np.hstack([part.data for part in parts]),
        np.hstack(maps) if maps else None,
        np.hstack([part.positions for part in parts]),
        parts[0].masked,
    )


def _runs(n_voxels: int, thinning: int) -> list[range]:
    """Pick one voxel in `thinning`, in short runs, so that little has to be read."""
    stratum = min(max(n_voxels // 128, 2048), 32_768)
    step = min(thinning, 7)
    length = max(stratum * step // thinning, 1)
    runs = []
    for i, start in enumerate(range(0, max(n_voxels, 1), stratum)):
        # Golden-ratio offsets cannot fall in step with the slices.
        start += (i * 40_503 % 65_536) * (stratum - length) // 65_536
        runs.append(range(start, min(start + length, n_voxels), step))
    return runs[:1] + [run for run in runs[1:] if run]


def foreground(design: Design, sample: Sample) -> Sample:
    """Drop voxels that hold only noise, or values that are not finite.

    Tissue is told from air by its attenuation, not by its brightness, which
    varies across a coil and between tissues.
    """
    used = sample.data[np.r_[design.b0_volumes, design.shell.volumes]]
    sample = sample[np.isfinite(used).all(axis=0) & used.any(axis=0)]
    if len(sample) < 2:
        return sample
    weighted = sample.data[design.shell.volumes]
    mean, noise = weighted.mean(axis=0), _rough_noise(design, weighted)
    if n_b0 := len(design.b0_volumes):
        attenuation = sample.data[design.b0_volumes].mean(axis=0) - mean
        tissue = attenuation > 4 * noise * np.sqrt(1 / n_b0 + 1 / len(weighted))
    else:
        tissue = mean > 3 * noise  # a Rayleigh mean is 1.9 standard deviations
    # So few would be the tail of the noise: nothing stands out, so all may serve.
    return sample[tissue] if tissue.mean() > 0.002 else sample


def _rough_noise(design: Design, weighted: np.ndarray) -> float:
    """Estimate the noise from what the lower degrees leave unexplained."""
    order = min(design.order, highest_order(design.shell.n_distinct))
    lower = design.basis[:, : n_coefficients(max(order - 2, 0))]
    span = np.linalg.qr(lower)[0]
    residual = weighted - span @ (span.T @ weighted)
    freedom = max(len(weighted) - lower.shape[1], 1)
    # The median, without the slow import that np.median sets off.
    squares = np.sort(np.sum(residual**2, axis=0))
    return float(np.sqrt(squares[len(squares) // 2] / freedom))
