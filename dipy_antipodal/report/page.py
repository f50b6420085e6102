"""A scan's report: one HTML page that needs no other file."""

from base64 import b64encode
from html import escape

import numpy as np
from matplotlib.figure import Figure

from dipy_antipodal.checks.slice_model import LEAST_CHANGE, LEAST_SCORE
from dipy_antipodal.corrections.motion.poses import Motion
from dipy_antipodal.corrections.sequence import facts_in, faults_in
from dipy_antipodal.corrections.step import CORRECTED, Records, State
from dipy_antipodal.io.image import Image
from dipy_antipodal.reconst.calibration import Calibration
from dipy_antipodal.reconst.results import ShellMethod, SlabFit
from dipy_antipodal.report import corrections, figures
from dipy_antipodal.report.figures import WorstSlice
from dipy_antipodal.report.html import (
    document,
    facts_table,
    folded_list,
    steps_table,
    verdict_box,
)
from dipy_antipodal.report.planes import (
    Geometry,
    Plane,
    ShellSummary,
    TissueMaps,
    anisotropic_planes,
    anisotropic_window,
)
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Voxels, runs_of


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
        assert state.slices and state.repair and state.anisotropy is not None
        self.records = state.records
        self.motion = state.motion
        self.distortion = state.distortion
        self.unmoved = state.unmoved
        self.slices = state.slices
        self._repair = state.repair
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
        field = state.anisotropy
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
        scan = self._repair.scan
        tissue = scan.is_tissue(fit.slab.read())
        for shell, summary in enumerate(self.shells):
            summary.add(fit, shell, tissue)
        for maps in self.tissue_maps:
            assert fit.tissues is not None
            maps.add_tissues(fit.slab.start, tissue, fit.tissues, self._facts["basis"])

    def render(self, warnings: list[str], advice: list[str]) -> str:
        """Return the page, given the fit's own warnings and advice on the protocol."""
        scheme = figures.scheme_figure([shell.design.shell for shell in self.shells])
        parts = [
            f'<p class="path">{escape(self._facts["dwi"])}</p>',
            _verdict(self.records, warnings),
            *_steps_section(self.records),
            *_mask_section(self),
            *_distortion_section(self),
            *_motion_section(self),
            *_axes_section(self),
            *_slices_section(self),
            *_fod_section(self),
            *(part for shell in self.shells for part in _shell_section(shell)),
            "<h2>Scheme</h2>",
            *([folded_list("Advice on the protocol", advice)] if advice else []),
            _figure(scheme, "The fitted directions in the output's frame, equal-area."),
            "<h2>Inputs</h2>",
            facts_table(self._facts),
        ]
        return document(f"Report on {self._name}", parts)

    def worst_slice(self) -> WorstSlice | None:
        """Return the slice that fits least, with its prediction."""
        if (worst := self.slices.worst()) is None:
            return None
        plane = self.geometry.plane(self.slices.axis, worst.slice)
        predicting = self._repair.predicting(worst.slice, worst.volume)
        return WorstSlice(
            worst,
            plane,
            self._read(self._repair.scan.voxels, plane, worst.volume),
            self._read(predicting, plane, worst.volume) if predicting else None,
        )

    def _read(self, voxels: Voxels, plane: Plane, volume: int) -> np.ndarray:
        """Read one volume in a plane, a run at a time."""
        image = np.zeros(plane.voxels.shape)
        for run in runs_of(voxels):
            here, at = plane.within(run.start, run.stop)
            if len(at):
                image[here] = voxels.read(run.start, run.stop).data[volume, at]
        return np.nan_to_num(image, posinf=0, neginf=0)


def _figure(figure: Figure, caption: str) -> str:
    source = f"data:image/png;base64,{b64encode(figures.encode(figure)).decode()}"
    figure.clear()  # its memory would otherwise wait for the garbage collector
    text = escape(caption)
    image = f'<img src="{source}" alt="{text}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"


def _mask_section(report: Report) -> list[str]:
    scan = report.scan
    if not scan.voxels.has_mask:
        return []
    image = scan.voxels.volume(scan.brightest_volumes[0])
    count = np.count_nonzero(scan.brain_or_all)
    return [
        f"<h2>Mask: {count:,} voxels, {count * scan.spacing.prod() / 1000:.4g} ml</h2>",
        _figure(
            corrections.mosaic_figure(report.geometry, image, scan.brain_or_all),
            f"The outline of the voxels that were fitted, on volume "
            f"{scan.brightest_volumes[0]}. It should hold the whole brain, and leave "
            "out the scalp and the eyes. The slices run from bottom to top.",
        ),
    ]


def _axes_section(report: Report) -> list[str]:
    record = report.records["axes"]
    verdict = record.facts["Quality"]["Axes"]["Verdict"]
    if record.status == CORRECTED:
        verdict = "mended"
    shell = max(report.shells, key=lambda shell: len(shell.design.shell.volumes))
    to_world = report.frame_to_world
    key = "Red runs left to right, green back to front, and blue up and down."
    if to_world is None:
        to_world = report.voxel_to_frame.T
        key = "The header gives no anatomical axes: red is i, green j, and blue k."
    return [
        f"<h2>Axes: {verdict}</h2>",
        f"<p>{escape(record.summary)}</p>",
        _figure(
            figures.direction_figure(shell.maps, to_world),
            f"The main fibre direction at b = {shell.design.shell.b}, brighter where "
            f"the GFA is higher. {key} Swapped axes give wrong colours, but a flipped "
            "one shows only in the glyphs.",
        ),
        _figure(
            figures.glyph_figure(shell.maps, report.voxel_to_frame, to_world),
            "The ODFs inside the white boxes, less their minimum, sharpened, and sized "
            "by GFA. They should run along the bundles. If an axis is flipped, they "
            "lie across the slanting bundles in two of the planes.",
        ),
    ]


def _distortion_section(report: Report) -> list[str]:
    if report.distortion is None:
        return []
    largest = report.records["distortion"].facts["Distortion"]["Largest"]
    brain = report.scan.brain_or_all
    return [
        f"<h2>Susceptibility distortion: up to {largest:.0f} mm</h2>",
        _figure(
            corrections.distortion_figure(report.geometry, report.distortion, brain),
            "Each phase-encoding direction before and after the correction, and the "
            "field, where it is strongest. The outline is that of the corrected brain, "
            "and is the same on all. After the correction, the brain should fill it.",
        ),
    ]


def _motion_section(report: Report) -> list[str]:
    motion = report.motion
    if motion is None:
        return []
    parts = [
        f"<h2>Motion: up to {motion.displacements.max():.1f} mm</h2>",
        _figure(
            figures.motion_figure(motion),
            "How far the brain lies from its place in the first b0, as an RMS over its "
            "voxels, and how the head shifted and turned along the image's axes.",
        ),
    ]
    if report.unmoved is not None and report.records["motion"].status == CORRECTED:
        parts.append(_furthest_volume(report, report.unmoved, motion))
    return parts


def _furthest_volume(report: Report, unmoved: Scan, motion: Motion) -> str:
    volume = int(motion.volumes[motion.displacements.argmax()])
    brain = report.scan.brain_or_all
    planes = corrections.planes_through(
        report.geometry, np.argwhere(brain).mean(axis=0)
    )
    images = {
        f"volume {volume} before": unmoved.voxels.volume(volume),
        f"volume {volume} after": report.scan.voxels.volume(volume),
    }
    return _figure(
        corrections.comparison_figure(planes, images, brain),
        "The volume that was displaced most, before and after all resampling, with the "
        "outline of the corrected brain.",
    )


def _slices_section(report: Report) -> list[str]:
    slices = report.slices
    worst = report.worst_slice()
    if worst is None:
        return []
    volume, position, score, change = worst.outlier
    fate = "It is not flagged."
    if slices.lost[position, volume]:
        fate = "Too few volumes are left there to predict it from."
    elif slices.flagged[position, volume]:
        fate = (
            "The fit left it out."
            if report.records["slices"].status == CORRECTED
            else "The fit still used it."
        )
    return [
        f"<h2>Slices: {slices.flagged.sum()} of {slices.n_checked} flagged</h2>",
        _figure(
            figures.score_figure(slices),
            "Each slice's mean signal against its prediction from the other volumes, "
            "before any alignment. So motion shows here too, at the brain's edges. "
            f"A dot flags one that is off by {LEAST_SCORE:g} standard deviations and "
            f"by about {LEAST_CHANGE:.0%}. Grey was not checked: a lone b0, a volume "
            "that was not fitted, or a slice without tissue. Numbers count from 0.",
        ),
        _figure(
            figures.worst_figure(worst),
            f"The worst slice ({worst.plane.title}, of volume {volume}) is "
            f"{abs(change):.0%} too {'dark' if change < 0 else 'bright'}, which is "
            f"{abs(score):.1f} standard deviations. {fate}",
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
        _figure(
            figures.response_figure(report.response),
            "The responses. A single bundle's signal should rise steadily away from "
            "its axis, and CSF's should fall fastest with b.",
        ),
    ]
    if sources:
        counts = ", ".join(
            f"{len(at)} of {name.upper()}" for name, at in sources.items()
        )
        parts.append(
            _figure(
                figures.source_figure(maps, sources, report.scan.voxels.grid),
                f"The voxels that gave the responses ({counts}), projected onto each "
                "plane. White matter (blue) should lie in large bundles, grey matter "
                "(green) in the cortex or deep nuclei, and CSF (red) in the "
                "ventricles.",
            )
        )
    return [
        *parts,
        _figure(
            figures.tissue_figure(maps),
            "The densities of white matter (blue), grey matter (green) and CSF (red), "
            "as far as they were fitted.",
        ),
        _figure(
            figures.fod_figure(maps, report.voxel_to_frame, to_world),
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
    return _figure(
        figures.residual_figure(shell.design.shell.volumes, residuals),
        f"Residuals of the plain fit, at order {shell.plain.order}. A volume that "
        "stands out may have moved.",
    )


def _shell_section(shell: ShellSummary) -> list[str]:
    method = shell.method
    planes = shell.maps
    power = _figure(
        figures.power_figure(*shell.powers()),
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
        removed.append(_figure(figures.removed_figure(planes), caption))
    unit = "signal / b0" if method.is_normalized else "signal"
    return [
        f"<h2>Shell {escape(str(shell.design.shell))}</h2>",
        facts_table(_shell_facts(shell)),
        f'<div class="pair">{power}{_residuals(shell)}</div>',
        *removed,
        _figure(
            figures.grey_figure(planes, [found.mean_signal for found in planes], unit),
            "The mean signal over all directions.",
        ),
        _figure(
            figures.grey_figure(
                planes, [found.gfa * found.tissue for found in planes], "GFA"
            ),
            f"Generalised fractional anisotropy (GFA) of the {method.odf_type} ODF, "
            "in the tissue.",
        ),
    ]


def _verdict(records: Records, warnings: list[str]) -> str:
    """Say in plain words what is wrong. `warnings` are the fit's others."""
    level, headline = _headline(records, bool(warnings))
    lines = [*faults_in(records).values(), *(f"Warning: {text}" for text in warnings)]
    if "distortion" not in records or records["distortion"].status != CORRECTED:
        lines.append("Susceptibility distortion was neither corrected nor checked.")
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
