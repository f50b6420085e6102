"""The report's section on fibre ODFs. New responses renew it, and nothing else."""

from dipy_antipodal.corrections.state import State
from dipy_antipodal.outputs.scan_report.fit_figures import (
    fod_figure,
    response_figure,
    source_figure,
    tissue_figure,
)
from dipy_antipodal.outputs.scan_report.fit_views import TissueMaps, Views
from dipy_antipodal.reconst.calibration import Calibration
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.report.figures import picture
from dipy_antipodal.report.html import paragraph

_START = "<!-- fibres -->"
_END = "<!-- end of fibres -->"


class FibreSection:
    """Takes in every slab of a deconvolution, and then renders it."""

    def __init__(
        self, views: Views, state: State, calibration: Calibration, sh_basis: str
    ) -> None:
        self._views = views
        self._scan = state.as_measured
        self._grid = state.scan.voxels.grid
        self._response = calibration.deconvolver.response
        self._sources = calibration.source_voxels
        self._sh_basis = sh_basis
        self.maps = [TissueMaps(*view) for view in views.windows]

    def add(self, fit: SlabFit) -> None:
        """Take in a slab."""
        assert fit.tissues is not None
        tissue = self._scan.is_tissue(fit.slab.read())
        for maps in self.maps:
            maps.add_tissues(fit.slab.start, tissue, fit.tissues, self._sh_basis)

    def renewed_in(self, page: str, warnings: list[str]) -> str:
        """Put it in the place of a page's earlier section, with any new warnings."""
        before, _, rest = page.partition(_START)
        notes = [paragraph(f"Warning: {text}") for text in warnings]
        return before + self.render(notes) + rest.partition(_END)[2]

    def render(self, notes: list[str]) -> str:
        """Return it as HTML, with some `notes` at its end."""
        maps, sources = self.maps, self._sources
        parts = [
            "<h2>Fibre ODFs</h2>",
            picture(
                response_figure(self._response),
                "The responses. A single bundle's signal should rise steadily away "
                "from its axis, and CSF's should fall fastest with b.",
            ),
        ]
        if sources:
            counts = ", ".join(
                f"{len(at)} of {name.upper()}" for name, at in sources.items()
            )
            parts.append(
                picture(
                    source_figure(maps, sources, self._grid),
                    f"The voxels that gave the responses ({counts}), projected onto "
                    "each plane. White matter (blue) should lie in large bundles, grey "
                    "matter (green) in the cortex or deep nuclei, and CSF (red) in the "
                    "ventricles.",
                )
            )
        parts += [
            picture(
                tissue_figure(maps),
                "The densities of white matter (blue), grey matter (green) and CSF "
                "(red), as far as they were fitted.",
            ),
            picture(
                fod_figure(maps, self._views.voxel_to_frame, self._views.to_world),
                "The fibre ODFs inside the white boxes, as cut by each plane, on one "
                "scale.",
            ),
        ]
        return "\n".join([_START, *parts, *notes, _END])
