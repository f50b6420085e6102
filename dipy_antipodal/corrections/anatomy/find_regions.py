"""Find the regions of an atlas in the corrected scan."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from dipy_antipodal.corrections.anatomy.findings import Labels, Regions
from dipy_antipodal.corrections.state import (
    CHECKED,
    LEFT_OUT,
    Request,
    State,
    StepRecord,
)
from dipy_antipodal.corrections.step import ANATOMY, Cost, Headers, Step
from dipy_antipodal.declarations import Json, PathLike, option, option_group
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.scan import Acquisition

if TYPE_CHECKING:
    from dipy_antipodal.io.atlas import Atlas

_LEAST_CORRELATION = 0.6
_MOST_STRETCH = 1.5  # of the affine transform, along one axis against another


class _Given(NamedTuple):
    atlas: "Atlas"
    scan: Image


def _checked_atlas(given: Any) -> "Atlas":
    from dipy_antipodal.io.atlas import read_atlas

    return read_atlas(given)


class FindRegions(Step):
    """What ``--atlas`` does. `outputs/region_files.py` then measures the regions."""

    name = "regions"
    changes_values = False
    references: ClassVar = {
        "Avants et al., 2008": (
            "Avants BB, Epstein CL, Grossman M, Gee JC. Symmetric diffeomorphic image "
            "registration with cross-correlation: evaluating automated labeling of "
            "elderly and neurodegenerative brain. Medical Image Analysis 12, 26-41 "
            "(2008)."
        )
    }

    @option_group
    class Options:
        """Its options."""

        atlas: Sequence[PathLike] | None = option(
            None,
            "Measure FA, MD and fibre density in the regions of an atlas. Give a "
            "T1-weighted brain template without its skull, an image of labels in its "
            "space, and optionally a text file of their names. Each scan also gets the "
            "labels in its own space, and its maps in the template's.",
            ANATOMY,
            metavar="FILE",
            check=_checked_atlas,
            implies={"out_regions": "regions.tsv"},
        )

    def open(self, headers: Headers, options: Any, request: Request) -> Request:
        """Take the atlas, which has been checked."""
        if options.atlas is None:
            return request
        given = _Given(options.atlas, headers.image)
        return request.with_input(given).with_check(self.name)

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what SyN and a template of 1 mm take, and the scan's contrasts."""
        return Cost(
            memory=10_000_000 + 16 * n_voxels,
            working_memory=180_000_000 + 20 * n_voxels,
        )

    def what_changed(
        self, sidecar: Json, acquisition: Acquisition, request: Request
    ) -> str | None:
        """Compare the atlas, if the stored result has one."""
        given = request.given(_Given)
        stored = sidecar.get("Atlas", {}).get("Digest")
        is_same = given is None or stored in (None, given.atlas.digest)
        return None if is_same else "another --atlas"

    def run(self, state: State) -> State:
        """Register the template. If that fails, the scan gets no regions."""
        from dipy_antipodal.corrections.anatomy.contrasts import with_contrasts

        given = state.request.given(_Given)
        assert given is not None
        try:
            return self._registered(with_contrasts(state, given.scan), given.atlas)
        except AntipodalError as error:
            doubt = f"It has no regions. {error}"
            facts = {"Atlas": {"Digest": given.atlas.digest}}
            record = StepRecord(LEFT_OUT, doubt, doubts=[doubt], facts=facts)
            return state.after(self.name, record)

    def _registered(self, state: State, atlas: "Atlas") -> State:
        from dipy_antipodal.corrections.anatomy.contrasts import Contrasts
        from dipy_antipodal.corrections.anatomy.overlay import match_template
        from dipy_antipodal.corrections.anatomy.warping import warp_template
        from dipy_antipodal.io.atlas import read_picture

        scan = state.need(Contrasts)
        template = read_picture(atlas.template)
        misfit = f"The template {atlas.template.path.name} does not fit the scan"
        transform = match_template(scan, template).transform
        stretches = np.linalg.svd(transform[:3, :3])[1]
        is_mirrored = np.linalg.det(transform) <= 0
        if is_mirrored or stretches[0] > _MOST_STRETCH * stretches[-1]:
            raise AntipodalError(f"{misfit}: the two brains differ too much in shape.")
        warped = warp_template(scan, template, transform)
        if not warped.after >= _LEAST_CORRELATION:
            raise AntipodalError(
                f"{misfit}: they correlate at only {warped.after:.2f}. It must be a "
                "T1-weighted brain of the same species and a similar age."
            )

        in_template = warped.to_template(transform @ scan.points)
        labels = np.zeros(scan.brain.shape, np.int32)
        labels[scan.brain] = read_picture(atlas.labels).at(in_template, 0, order=0)
        summary = (
            f"The template ({atlas.template.path.name}) was warped onto the scan. The "
            f"two correlate at {warped.after:.2f}, and at {warped.before:.2f} without "
            "the warp."
        )
        if atlas.is_mirrored:
            summary += " Its labels were mirrored, to put each on the side of its name."
        keys = {
            "Template": atlas.template.path.name,
            "Labels": atlas.labels.path.name,
            "Mirrored": atlas.is_mirrored,
            "Digest": atlas.digest,
            "Correlation": warped.after,
        }
        record = StepRecord(CHECKED, summary, facts={"Atlas": keys})
        found = Regions(atlas, warped.to_scan), Labels(labels)
        return state.after(self.name, record, *found)

    def methods(self, scan: ScanRecord) -> list[str]:
        """Name the atlas."""
        found = scan.signal.get("Atlas", {})
        if "Template" not in found:
            return []
        mirrored = ", after mirroring them" if found.get("Mirrored") else ""
        return [
            f"The template {found['Template']} was registered to the diffusion data by "
            "an affine transform and symmetric normalisation (Avants et al., 2008), "
            f"and maps were averaged over the regions of {found['Labels']}{mirrored}"
        ]

    def in_some_scans(self, sentence: str) -> str | None:
        """Name the condition."""
        return f"Wherever that succeeded, {sentence}"

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Draw the regions on the scan."""
        from dipy_antipodal.corrections.anatomy.anatomy_figures import regions_section
        from dipy_antipodal.corrections.anatomy.contrasts import Contrasts

        labels = state.get(Labels)
        if labels is None:
            return []
        return regions_section(labels.values, state.need(Contrasts), geometry)
