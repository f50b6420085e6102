"""Lay the participant's T1 on the corrected scan."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dipy_antipodal.corrections.anatomy.findings import T1_NAME, AlignedT1
from dipy_antipodal.corrections.state import (
    CHECKED,
    LEFT_OUT,
    Request,
    State,
    StepRecord,
)
from dipy_antipodal.corrections.step import ANATOMY, Cost, Headers, Step, StepFile
from dipy_antipodal.declarations import PathLike, is_set, option, option_group, output
from dipy_antipodal.io.image import Image, read_image
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.report.planes import Geometry

if TYPE_CHECKING:
    from nibabel import Nifti1Image

# One head's own T1 gave 0.71 with its distortion left in, and 0.87 without. Other
# people's gave up to 0.36.
_LEAST_LIKENESS = 0.5


class _Given(NamedTuple):
    t1: Image | None  # None if it cannot be read
    scan: Image
    fault: str = ""


def _image(state: State) -> "Nifti1Image | None":
    aligned = state.get(AlignedT1)
    return aligned.image if aligned else None


def _transform(state: State) -> str | None:
    from dipy_antipodal.io.itk import itk_text

    aligned = state.get(AlignedT1)
    return itk_text(aligned.transform) if aligned else None


_FILES = [
    StepFile(
        "out_t1",
        _image,
        "desc-aligned_T1w",
        quantity="t1",
        title="T1, aligned to the scan",
        meaning="The T1 with its voxels untouched, moved onto the corrected scan",
        keys={"SkullStripped": False},
    ),
    StepFile("out_t1", _transform, "from-T1w_to-dwiref_mode-image_xfm", tag="xfm"),
]


class AlignT1(Step):
    """What ``--t1`` does."""

    name = "t1"
    changes_values = False

    @option_group
    class Options:
        """Its options."""

        t1: PathLike | None = option(
            None,
            "Align this T1-weighted image of the same head to the corrected scan. It "
            "may have its skull and its shading.",
            ANATOMY,
            metavar="IMAGE",
            is_source=True,
            implies={"out_t1": T1_NAME},
        )
        out_t1: PathLike | None = output(
            None,
            "The aligned T1, with the transform beside it for ANTs and MRtrix3. Under "
            "--bids, this is enough to have the session's T1 found.",
            group=ANATOMY,
        )

    def open(self, headers: Headers, options: Any, request: Request) -> Request:
        """Read the T1's header. One that was only found must not fail the scan."""
        if "t1" not in headers.sources:
            if is_set(options, "out_t1") and "out_t1" not in options.from_preset:
                raise AntipodalError(
                    "--out_t1 needs a T1, and there is none. Add --t1."
                )
            return request
        from dipy_antipodal.io.atlas import check_placed

        try:
            t1 = read_image(headers.sources["t1"])
            check_placed(t1)
            given = _Given(t1, headers.image)
        except AntipodalError as error:
            if options.t1 is not None:
                raise
            given = _Given(None, headers.image, str(error))
        return request.with_input(given).with_check(self.name)

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what a T1 of 1 mm takes, and the scan's contrasts."""
        return Cost(
            memory=25_000_000 + 16 * n_voxels,
            working_memory=130_000_000 + 30 * n_voxels,
        )

    def files(self, request: Request) -> list[StepFile]:
        """List the aligned image and its transform."""
        return _FILES

    def run(self, state: State) -> State:
        """Align it, and use it only if its details are the scan's."""
        from dipy_antipodal.corrections.anatomy.contrasts import with_contrasts

        given = state.request.given(_Given)
        assert given is not None
        try:
            if given.t1 is None:
                raise AntipodalError(given.fault)
            state = with_contrasts(state, given.scan)
            return self._aligned(state, given.t1)
        except AntipodalError as error:
            doubt = f"The T1 is not used. {error}"
            return state.after(self.name, StepRecord(LEFT_OUT, doubt, doubts=[doubt]))

    def _aligned(self, state: State, t1: Image) -> State:
        from dipy_antipodal.corrections.anatomy.contrasts import Contrasts
        from dipy_antipodal.corrections.anatomy.overlay import likeness, match_t1
        from dipy_antipodal.geometry.pictures import Picture
        from dipy_antipodal.io.atlas import read_picture
        from dipy_antipodal.io.itk import moved_image

        scan = state.need(Contrasts)
        picture = read_picture(t1).shrunk(scan.spacing.min())
        transform = match_t1(scan, picture).transform
        alike = likeness(scan, picture, transform)
        if alike < _LEAST_LIKENESS:
            raise AntipodalError(
                f"{t1.path.name} does not fit the scan: their details correlate at "
                f"only {alike:.2f}. It may show another person, or be mirrored."
            )
        points = Picture(scan.brain, scan.affine).points()
        moves = (transform - np.eye(4)) @ scan.points
        distance = float(np.sqrt(np.mean(np.sum(moves**2, axis=0))))
        aligned = AlignedT1(
            moved_image(t1, np.linalg.inv(transform) @ t1.affine),
            transform,
            picture.tamed().at(transform @ points, 0).reshape(scan.brain.shape),
        )
        summary = (
            f"The T1 ({t1.path.name}) was moved by {distance:.1f} mm onto the scan. "
            f"Their details correlate at {alike:.2f}."
        )
        facts = {"T1": {"Moved": distance, "Likeness": alike}}
        return state.after(
            self.name, StepRecord(CHECKED, summary, facts=facts), aligned
        )

    def methods(self, scan: ScanRecord) -> list[str]:
        """Say that a T1 was aligned, if one was."""
        if "T1" not in scan.signal:
            return []
        return ["The T1-weighted image was aligned rigidly to the diffusion data"]

    def in_some_scans(self, sentence: str) -> str | None:
        """Name the condition."""
        return f"Where one was available, {sentence}"

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Draw white matter's edge on the T1."""
        from dipy_antipodal.corrections.anatomy.anatomy_figures import t1_section
        from dipy_antipodal.corrections.anatomy.contrasts import Contrasts

        aligned = state.get(AlignedT1)
        if aligned is None:
            return []
        return t1_section(aligned.on_scan, state.need(Contrasts), geometry)
