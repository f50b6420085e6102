"""Compare the brightness of joined runs, before any of them is read in full."""

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.streams import mean_intensity
from dipy_antipodal.messages import warn

_SAME_SCALE = 0.1  # drift and head motion change the mean signal by less than this
_VOLUMES_COMPARED = 12  # of a shell, so that their directions average out


def warn_of_different_scales(scan: Image, table: Table, is_corrected: bool) -> None:
    """Compare each joined run with the first, on b0s or else on a shell they share."""
    if not scan.runs:
        return
    groups = [table.b0_volumes, *(s.volumes for s in find_shells(table))]
    first = scan.runs[0]
    start = first.n_volumes
    odd = []
    for run in scan.runs[1:]:
        ratio = _intensity_ratio(first, run, start, groups)
        start += run.n_volumes
        if ratio is None:
            warn(
                f"{run.path.name} shares neither a b0 nor a shell with "
                f"{first.path.name}, so their intensity scales cannot be compared."
            )
        elif not 1 / (1 + _SAME_SCALE) <= ratio <= 1 + _SAME_SCALE:
            odd.append(f"{run.path.name} is {ratio:.2f} times as bright")
    if odd and not is_corrected:
        warn(
            f"The joined runs differ in intensity scale: {', '.join(odd)} as "
            f"{first.path.name}. The fit takes that for anisotropy, so use "
            "--correct_gain."
        )


def _intensity_ratio(
    first: Image, run: Image, start: int, groups: list[np.ndarray]
) -> float | None:
    """Divide a run's signal by the first's. `groups` holds the b0s, then each shell."""
    for position, volumes in enumerate(groups):
        most = _VOLUMES_COMPARED if position else 1
        in_first = volumes[volumes < first.n_volumes][:most]
        in_run = volumes[(volumes >= start) & (volumes < start + run.n_volumes)][:most]
        if len(in_first) and len(in_run):
            reference = mean_intensity(first, in_first.tolist())
            level = mean_intensity(run, (in_run - start).tolist())
            return level / reference if reference else np.inf
    return None
