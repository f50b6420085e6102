"""Compare the slices' means, before any resampling can hide what they show."""

from dipy_antipodal.corrections.lost_data.values import ValueCheck
from dipy_antipodal.corrections.slices.slice_check import check_slices
from dipy_antipodal.corrections.state import Request, State
from dipy_antipodal.corrections.step import Cost, Step


class CompareSlices(Step):
    """Finds the gain and the bad slices. Later steps act on them, and record them."""

    name = "comparison"

    def needs(self, request: Request) -> set[str]:
        """Have both findings reported."""
        return {"values", "gain", "slices"}

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the slices' means and the search for the gain take."""
        return Cost(memory=30_000_000, thread_memory=20_000_000)

    def run(self, state: State) -> State:
        """Leave a `SliceCheck` and a `Gain`."""
        acquisition = state.acquisition
        values = state.get(ValueCheck)
        blank = None if values is None else values.is_blank
        slices, gain = check_slices(
            state.whole, acquisition.slice_axis, acquisition.run_starts, blank
        )
        return state.having(slices, gain)
