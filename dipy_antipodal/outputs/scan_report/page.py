"""A scan's report: one HTML page that needs no other file."""

from html import escape

from dipy_antipodal.corrections.axes.anisotropy import AnisotropyMap
from dipy_antipodal.corrections.sequence import STEPS, facts_in, faults_in
from dipy_antipodal.corrections.state import CORRECTED, Records, State
from dipy_antipodal.io.image import Image
from dipy_antipodal.outputs.scan_report.fit_figures import (
    direction_figure,
    fod_figure,
    glyph_figure,
    grey_figure,
    power_figure,
    removed_figure,
    residual_figure,
    response_figure,
    source_figure,
    tissue_figure,
)
from dipy_antipodal.outputs.scan_report.fit_views import (
    ShellSummary,
    TissueMaps,
    anisotropic_planes,
    anisotropic_window,
)
from dipy_antipodal.reconst.calibration import Calibration
from dipy_antipodal.reconst.results import ShellMethod, SlabFit
from dipy_antipodal.report.figures import picture
from dipy_antipodal.report.html import (
    document,
    facts_table,
    folded_list,
    heading,
    steps_table,
    verdict_box,
)
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.report.table_figures import scheme_figure


class Report:
    """Takes in every slab of a fit, and then renders the page.

    Parameters
    ----------
    image : Image
        The scan's header.
    paths : dict of str to str
        The input files, by their role.
    frame : str
        That of the coefficients.
    methods : list of ShellMethod
        How each shell is fitted.
    state : State
        What the corrections and checks found, and the scan that they left.
    calibration : Calibration or None
        That of any fibre ODFs.
    """

    def __init__(
        self,
        image: Image,
        paths: dict[str, str],
        frame: str,
        methods: list[ShellMethod],
        state: State,
        calibration: Calibration | None,
    ) -> None:
        self._state = state
        self.records = state.records
        self.scan = state.scan
        self.response = response = calibration and calibration.deconvolver.response
        self.sources = calibration.source_voxels if calibration else {}
        self._name = image.path.name
        self._facts = paths | {
            "grid": " x ".join(map(str, image.grid)),
            "basis": methods[0].sh_basis,
            "frame": frame,
        }
        to_voxel = state.acquisition.to_voxel
        self.voxel_to_frame = to_voxel.T
        self.frame_to_world = None  # unless the header says
        if image.is_oriented:
            self.frame_to_world = state.acquisition.to_world @ to_voxel
        affine = image.affine if image.is_oriented else None
        field = state.need(AnisotropyMap)
        self.geometry = Geometry(image.grid, self.scan.spacing, affine)
        views = [
            (plane, anisotropic_window(plane, image.grid, field))
            for plane in anisotropic_planes(self.geometry, field)
        ]
        self.shells = [ShellSummary(method, views) for method in methods]
        self.tissue_maps = []
        if response is not None:
            self.tissue_maps = [TissueMaps(*view) for view in views]

    def add(self, fit: SlabFit) -> None:
        """Take in a slab."""
        tissue = self._state.as_measured.is_tissue(fit.slab.read())
        for shell, summary in enumerate(self.shells):
            summary.add(fit, shell, tissue)
        for maps in self.tissue_maps:
            assert fit.tissues is not None
            maps.add_tissues(fit.slab.start, tissue, fit.tissues, self._facts["basis"])

    def render(self, warnings: list[str], advice: list[str]) -> str:
        """Return the page, given the fit's own warnings and advice on the protocol."""
        scheme = scheme_figure([shell.design.shell for shell in self.shells])
        parts = [
            f'<p class="path">{escape(self._facts["dwi"])}</p>',
            _verdict(self.records, warnings),
            *_steps_section(self.records),
            *(p for step in STEPS for p in step.section(self._state, self.geometry)),
            *_directions_section(self),
            *_fod_section(self),
            *(part for shell in self.shells for part in _shell_section(shell)),
            "<h2>Scheme</h2>",
            *([folded_list("Advice on the protocol", advice)] if advice else []),
            picture(scheme, "The fitted directions in the output's frame, equal-area."),
            "<h2>Inputs</h2>",
            facts_table(self._facts),
        ]
        return document(f"Report on {self._name}", parts)


def _directions_section(report: Report) -> list[str]:
    shell = max(report.shells, key=lambda shell: len(shell.design.shell.volumes))
    to_world = report.frame_to_world
    key = "Red runs left to right, green back to front, and blue up and down."
    if to_world is None:
        to_world = report.voxel_to_frame.T
        key = "The header gives no anatomical axes: red is i, green j, and blue k."
    return [
        heading("Fibre directions"),
        picture(
            direction_figure(shell.maps, to_world),
            f"The main fibre direction at b = {shell.design.shell.b}, brighter where "
            f"the GFA is higher. {key} Swapped axes give wrong colours, but a flipped "
            "one shows only in the glyphs.",
        ),
        picture(
            glyph_figure(shell.maps, report.voxel_to_frame, to_world),
            "The ODFs inside the white boxes, less their minimum, sharpened, and sized "
            "by GFA. They should run along the bundles. If an axis is flipped, they "
            "lie across the slanting bundles in two of the planes.",
        ),
    ]


def _fod_section(report: Report) -> list[str]:
    if report.response is None:
        return []
    maps = report.tissue_maps
    sources = report.sources
    to_world = report.frame_to_world
    to_world = report.voxel_to_frame.T if to_world is None else to_world
    parts = [
        "<h2>Fibre ODFs</h2>",
        picture(
            response_figure(report.response),
            "The responses. A single bundle's signal should rise steadily away from "
            "its axis, and CSF's should fall fastest with b.",
        ),
    ]
    if sources:
        counts = ", ".join(
            f"{len(at)} of {name.upper()}" for name, at in sources.items()
        )
        parts.append(
            picture(
                source_figure(maps, sources, report.scan.voxels.grid),
                f"The voxels that gave the responses ({counts}), projected onto each "
                "plane. White matter (blue) should lie in large bundles, grey matter "
                "(green) in the cortex or deep nuclei, and CSF (red) in the "
                "ventricles.",
            )
        )
    return [
        *parts,
        picture(
            tissue_figure(maps),
            "The densities of white matter (blue), grey matter (green) and CSF (red), "
            "as far as they were fitted.",
        ),
        picture(
            fod_figure(maps, report.voxel_to_frame, to_world),
            "The fibre ODFs inside the white boxes, as cut by each plane, on one "
            "scale.",
        ),
    ]


def _shell_facts(shell: ShellSummary) -> dict[str, str]:
    design = shell.design
    sigma = shell.method.sigma
    rician = "from a noise map" if sigma.source == "map" else "none"
    if sigma.level:
        rician = f"sigma {sigma.level:.4g} ({sigma.source})"
    gain = "none, since the directions alone cannot give this order"
    if design.determined:
        gain = f"{design.noise_gain:.3f} (1 is ideal)"
    return {
        "order": f"{design.order} ({design.n_coefficients} coefficients)",
        "method": design.method.replace("_", " "),
        "noise gain": gain,
        "smoothing": shell.method.smoothing,
        "Rician correction": rician,
    }


def _residuals(shell: ShellSummary) -> str:
    if (residuals := shell.residuals()) is None:
        return (
            "<p>There are no spare measurements, so the plain fit passes through "
            "every one and has no residuals.</p>"
        )
    return picture(
        residual_figure(shell.design.shell.volumes, residuals),
        f"Residuals of the plain fit, at order {shell.plain.order}. A volume that "
        "stands out may have moved.",
    )


def _shell_section(shell: ShellSummary) -> list[str]:
    method = shell.method
    planes = shell.maps
    power = picture(
        power_figure(*shell.powers()),
        f"Power by degree in {shell.n_voxels} foreground voxels. Where the plain fit "
        "levels off, it holds noise.",
    )
    removed = []
    if method.is_smoothed:
        caption = (
            f"What the fit removed from volume {shell.design.shell.volumes[0]}. It "
            "should look like noise: anatomy here is signal that was lost, or under "
            "--sigma the noise floor."
        )
        removed.append(picture(removed_figure(planes), caption))
    unit = "signal / b0" if method.is_normalized else "signal"
    return [
        f"<h2>Shell {escape(str(shell.design.shell))}</h2>",
        facts_table(_shell_facts(shell)),
        f'<div class="pair">{power}{_residuals(shell)}</div>',
        *removed,
        picture(
            grey_figure(planes, [found.mean_signal for found in planes], unit),
            "The mean signal over all directions.",
        ),
        picture(
            grey_figure(planes, [found.gfa * found.tissue for found in planes], "GFA"),
            f"Generalised fractional anisotropy (GFA) of the {method.odf_type} ODF, "
            "in the tissue.",
        ),
    ]


def _verdict(records: Records, warnings: list[str]) -> str:
    """Say in plain words what is wrong. `warnings` are the fit's others."""
    level, headline = _headline(records, bool(warnings))
    lines = [*faults_in(records).values(), *(f"Warning: {text}" for text in warnings)]
    corrected = [name for name in records if records[name].status == CORRECTED]
    lines += [s.caveat for s in STEPS if s.caveat and s.name not in corrected]
    return verdict_box(level, headline, lines)


def _steps_section(records: Records) -> list[str]:
    rows = [
        (name, "found a fault" if record.faults else record.status, record.summary)
        for name, record in records.items()
    ]
    return ["<h2>Steps</h2>", steps_table(rows)]


def _headline(records: Records, warned: bool) -> tuple[str, str]:
    quality = facts_in(records)["Quality"]
    if faults := faults_in(records):
        return "bad", f"{', and '.join(faults).capitalize()}."
    if quality["Axes"]["Corrected"]:
        return "doubtful", "The table's axes were wrong, and have been mended."
    if quality["Outliers"]:
        return "doubtful", "Some slices were bad, and have been repaired."
    if quality["Axes"]["Verdict"] == "undecided" or not quality["CheckedSlices"]:
        return (
            "doubtful",
            "The checks found no fault, but not all of them could decide.",
        )
    if warned:
        return "doubtful", "The checks passed, but the fit gave warnings."
    return "good", "The checks found no fault."
