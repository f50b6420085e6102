"""A scan's report: one HTML page that needs no other file."""

from html import escape

from dipy_antipodal.corrections.sequence import STEPS, facts_in, faults_in
from dipy_antipodal.corrections.state import CORRECTED, Records, State
from dipy_antipodal.io.image import Image
from dipy_antipodal.outputs.scan_report.fibre_section import FibreSection
from dipy_antipodal.outputs.scan_report.fit_figures import (
    direction_figure,
    glyph_figure,
    grey_figure,
    power_figure,
    removed_figure,
    residual_figure,
    thumbnail,
)
from dipy_antipodal.outputs.scan_report.fit_views import (
    ShellSummary,
    Views,
)
from dipy_antipodal.reconst.calibration import Calibration
from dipy_antipodal.reconst.results import ShellMethod, SlabFit
from dipy_antipodal.report.figures import picture
from dipy_antipodal.report.html import (
    document,
    facts_table,
    folded_list,
    heading,
    icon_link,
    steps_table,
    verdict_box,
)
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
        self._name = image.path.name
        self._facts = paths | {
            "grid": " x ".join(map(str, image.grid)),
            "basis": methods[0].sh_basis,
            "frame": frame,
        }
        self.views = Views(image, state)
        self.shells = [ShellSummary(method, self.views.windows) for method in methods]
        self.fibres = None
        if calibration is not None:
            self.fibres = FibreSection(
                self.views, state, calibration, methods[0].sh_basis
            )

    def add(self, fit: SlabFit) -> None:
        """Take in a slab."""
        tissue = self._state.as_measured.is_tissue(fit.slab.read())
        for shell, summary in enumerate(self.shells):
            summary.add(fit, shell, tissue)
        if self.fibres:
            self.fibres.add(fit)

    def render(self, warnings: list[str], advice: list[str]) -> str:
        """Return the page, given the fit's own warnings and advice on the protocol."""
        scheme = scheme_figure([shell.design.shell for shell in self.shells])
        geometry = self.views.geometry
        fullest = max(self.shells, key=lambda shell: len(shell.design.shell.volumes))
        parts = [
            f'<p class="path">{escape(self._facts["dwi"])}</p>',
            _verdict(self.records, warnings),
            *_steps_section(self.records),
            *(p for step in STEPS for p in step.section(self._state, geometry)),
            *_directions_section(fullest, self.views),
            *([self.fibres.render([])] if self.fibres else []),
            *(part for shell in self.shells for part in _shell_section(shell)),
            "<h2>Scheme</h2>",
            *([folded_list("Advice on the protocol", advice)] if advice else []),
            picture(scheme, "The fitted directions in the output's frame, equal-area."),
            "<h2>Inputs</h2>",
            facts_table(self._facts),
        ]
        icon = icon_link(thumbnail(fullest.maps, self.views.to_world))
        return document(f"Report on {self._name}", parts, icon)


def _directions_section(shell: ShellSummary, views: Views) -> list[str]:
    to_world = views.to_world
    key = "Red runs left to right, green back to front, and blue up and down."
    if not views.geometry.is_anatomical:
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
            glyph_figure(shell.maps, views.voxel_to_frame, to_world),
            "The ODFs inside the white boxes, less their minimum, sharpened, and sized "
            "by GFA. They should run along the bundles. If an axis is flipped, they "
            "lie across the slanting bundles in two of the planes.",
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
