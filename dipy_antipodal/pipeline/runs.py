"""Read the runs of one acquisition as one scan, and warn if they do not match."""

from pathlib import Path

import numpy as np

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.image import Image, read_scan
from dipy_antipodal.io.joined import join_images, mean_intensity
from dipy_antipodal.messages import warn
from dipy_antipodal.pipeline.inputs import role_in_run

_SAME_SCALE = 0.1  # drift and head motion change the mean signal by less than this
_VOLUMES_COMPARED = 12  # of a shell, so that their directions average out


def read_runs(files: dict[str, Path]) -> Image:
    """Read the header of the scan among `files`, joining its runs if it has several."""
    paths = [files["dwi"]]
    while (role := role_in_run("dwi", len(paths))) in files:
        paths.append(files[role])
    return read_scan(paths[0]) if len(paths) == 1 else join_images(paths)


def warn_of_different_scales(scan: Image, table: Table) -> None:
    """Compare each joined run with the first, on b0s or else on a shell they share."""
    if not scan.runs:
        return
    groups = [table.volumes[table.is_b0], *(s.volumes for s in find_shells(table))]
    first, start, odd = scan.runs[0], scan.runs[0].n_volumes, []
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
    if odd:
        warn(
            f"The joined runs differ in intensity scale: {', '.join(odd)} as "
            f"{first.path.name}. The fit takes that for anisotropy, so scale the runs "
            "alike first."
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
