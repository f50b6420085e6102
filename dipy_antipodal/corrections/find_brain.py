"""Find the brain, and make it the scan's mask."""

from dataclasses import replace
from typing import Any

import numpy as np

from dipy_antipodal.corrections.resampling.resample_scan import Resampling
from dipy_antipodal.corrections.state import CORRECTED, State, StepRecord
from dipy_antipodal.corrections.step import Cost, Step
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.report.html import heading
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.brain import NO_BRAIN, flat_cut
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import MaskedVoxels


class FindBrain(Step):
    """What ``--mask auto`` does."""

    name = "mask"
    switch = "mask"
    word = "mask"
    changes_values = False

    def asked_by(self, options: Any) -> set[str]:
        """Name --mask, unless that gives a file."""
        return {"mask"} if options.finds_mask else set()

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what it takes besides the mean images, which other steps need too."""
        return Cost(memory=25_000_000)

    def warning(self, reason: str) -> str:
        """Say what it means to have no mask."""
        return f"The preset fits the whole image. {reason}"

    def run(self, state: State) -> State:
        """Mask the scan. Under a preset, one without a brain is kept whole."""
        scan = state.scan
        brain = scan.find_brain()
        if brain is None:
            state = self.leave_out(state, NO_BRAIN)
            return replace(state, scan=_masked(scan, np.ones(scan.voxels.grid, bool)))
        count = np.count_nonzero(brain)
        summary = (
            f"Found the brain: {count} voxels, "
            f"{count * scan.spacing.prod() / 1000:.4g} ml, {count / scan.n_voxels:.0%} "
            "of the image."
        )
        doubts = []
        if cut := flat_cut(brain):
            doubts.append(
                f"The mask ends in a flat cut inside the image, at {AXES[cut[0]]} = "
                f"{cut[1]}, so part of the brain may be missing. Look for dark slices "
                "there, or give a mask of your own with --mask."
            )
        record = StepRecord(CORRECTED, summary, doubts=doubts)
        return state.after(self.name, record, scan=_masked(scan, brain))

    def methods(self, scan: ScanRecord) -> list[str]:
        """Say where any mask came from."""
        if scan.has_corrected(self.name):
            return ["The brain was masked automatically, from the diffusion images"]
        return ["A given mask was applied"] if "mask" in scan.signal["Inputs"] else []

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Draw the outline of any mask."""
        from dipy_antipodal.report.figures import picture
        from dipy_antipodal.report.outlines import mosaic_figure

        scan = state.scan
        if not scan.voxels.has_mask:
            return []
        volume = scan.brightest_volumes[0]
        mask = scan.brain_or_all
        count = np.count_nonzero(mask)
        millilitres = count * scan.spacing.prod() / 1000
        return [
            heading(f"Mask: {count:,} voxels, {millilitres:.4g} ml"),
            picture(
                mosaic_figure(geometry, scan.voxels.volume(volume), mask),
                f"The outline of the voxels that were fitted, on volume {volume}. It "
                "should hold the whole brain, and leave out the scalp and the eyes. "
                "The slices run from bottom to top.",
            ),
        ]


class FindBrainAgain(Step):
    """Does the same after resampling, which has moved the brain."""

    name = FindBrain.name

    def run(self, state: State) -> State:
        """Replace the first mask, and its record."""
        return FindBrain().run(state) if state.get(Resampling) else state


def _masked(scan: Scan, mask: np.ndarray) -> Scan:
    return scan.with_voxels(MaskedVoxels(scan.voxels, mask, is_brain=True))
