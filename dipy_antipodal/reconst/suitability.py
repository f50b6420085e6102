"""Warn when a stored prior, or ``sigma="auto"``, does not suit the data."""

from dipy_antipodal.messages import warn
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.sampling import Sample

ENOUGH_TO_CHECK = 50
"""Fewer voxels say too little of a scan's noise."""

_MOST_MISMATCH = 1.8  # scans of one protocol differ by less; twice the scale is caught


def warn_if_unsuited(scales: dict[str, tuple[float, float]]) -> None:
    """Compare a prior with a scan. Each scale is named, and has a value in both."""
    for name, (learnt, found) in scales.items():
        if not learnt / _MOST_MISMATCH <= found <= learnt * _MOST_MISMATCH:
            warn(
                f"The prior does not suit this scan: it was learnt where the {name} "
                f"was {learnt:.3g}, and here that is {found:.3g}. The fit will be "
                "smoothed too much or too little. Learn the prior from this scan, or "
                "bring the scans to the same scale."
            )
            return


def warn_if_denoised(design: Design, sample: Sample) -> None:
    """Warn if the data look denoised, since their sigma would come out too low."""
