"""Find the brain, and make it the scan's mask."""

from dataclasses import replace

import numpy as np

from dipy_antipodal.corrections.step import (
    CORRECTED,
    Cost,
    State,
    Step,
    StepRecord,
)
from dipy_antipodal.io.metadata import AXES
from dipy_antipodal.scan.brain import NO_BRAIN, flat_cut
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import MaskedVoxels


class FindBrain(Step):
    """What ``--mask auto`` does."""

    name = "mask"
    option = "mask"
    can_only_look = False
    changes_values = False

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
        return state.after(self, record, scan=_masked(scan, brain))


class FindBrainAgain(FindBrain):
    """The same after resampling, which has moved the brain."""

    def run(self, state: State) -> State:
        """Replace the first mask, and its record."""
        if state.unmoved is None:
            return state
        return super().run(state)


def _masked(scan: Scan, mask: np.ndarray) -> Scan:
    return scan.with_voxels(MaskedVoxels(scan.voxels, mask, is_brain=True))
