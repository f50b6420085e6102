"""The options that state a scan's phase encoding. Motion and distortion both use it."""

from dipy_antipodal.declarations import option, option_group
from dipy_antipodal.io.companions import (
    DIRECTIONS,
    Encoding,
    checked_readout,
    given_encoding,
)
from dipy_antipodal.io.metadata import AXES

DISTORTION = "susceptibility distortion"
"""A heading in ``--help``."""

DISTORTION_OPTIONS = ("reverse", "fieldmap", "correct_distortion")
"""Each of these asks for the distortion to be corrected."""

_SHOWING_MOTION = ("correct_motion", "out_motion", "out_report", "out_summary")


@option_group
class PhaseOptions:
    """What the user says of the phase encoding. It overrules the scan's metadata."""

    phase_direction: str | None = option(
        None,
        "The scan's PhaseEncodingDirection, in place of what its JSON file says.",
        DISTORTION,
        metavar="DIRECTION",
        choices=DIRECTIONS,
        recorded=True,
        only_for=(*_SHOWING_MOTION, *DISTORTION_OPTIONS),
    )
    phase_axis: str | None = option(
        None,
        "The same without its sign, which is all that eddy currents need. Without "
        "either, the axis is read from the scan's JSON file, or found from the data.",
        DISTORTION,
        metavar="AXIS",
        choices=AXES,
        recorded=True,
        only_for=(*_SHOWING_MOTION, *DISTORTION_OPTIONS),
    )
    readout_time: float | None = option(
        None,
        "The scan's TotalReadoutTime, in place of what its JSON file says.",
        DISTORTION,
        metavar="SECONDS",
        check=checked_readout,
        recorded=True,
        only_for=DISTORTION_OPTIONS,
    )

    @property
    def encoding(self) -> Encoding:
        """What the three say together."""
        return given_encoding(self.phase_direction, self.readout_time, self.phase_axis)
