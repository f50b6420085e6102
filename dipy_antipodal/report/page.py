"""The self-contained HTML report."""

from base64 import b64encode
from dataclasses import dataclass
from html import escape

import numpy as np
from matplotlib.figure import Figure

from dipy_antipodal.quality.inspection import Inspection
from dipy_antipodal.quality.slice_search import LEAST_CHANGE, LEAST_SCORE
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.reconst.settings import Settings
from dipy_antipodal.report import figures, maps, slice_figures
from dipy_antipodal.report.markup import document, facts_table
from dipy_antipodal.report.slice_figures import WorstSlice
from dipy_antipodal.report.summary import ShellSummary
from dipy_antipodal.report.verdict import render_verdict


@dataclass(frozen=True)
class Report:
    """All that the page shows of a scan."""

    name: str
    facts: dict[str, str]
    warnings: list[str]  # without the checks' findings
    inspection: Inspection
    repaired: bool
    worst: WorstSlice | None
    shells: list[ShellSummary]
    voxel_to_frame: np.ndarray  # (3, 3), from the image's axes to the fit's
    frame_to_world: np.ndarray | None  # (3, 3); None if the header does not say


def render_page(report: Report) -> str:
    """Return the page for a scan."""
    scheme = figures.scheme_figure([shell.design.shell for shell in report.shells])
    parts = [
        f'<p class="path">{escape(report.facts["dwi"])}</p>',
        render_verdict(report.inspection, report.warnings, report.repaired),
        *_axes_section(report),
        *_slices_section(report),
        *(part for shell in report.shells for part in _shell_section(shell)),
        "<h2>Scheme</h2>",
        _figure(scheme, "The fitted directions in the output's frame, equal-area."),
        "<h2>Inputs</h2>",
        facts_table(report.facts),
    ]
    return document(f"SH fit of {report.name}", parts)


def _figure(figure: Figure, caption: str) -> str:
    source = f"data:image/png;base64,{b64encode(figures.encode(figure)).decode()}"
    figure.clear()  # its memory would otherwise wait for the garbage collector
    text = escape(caption)
    image = f'<img src="{source}" alt="{text}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"


def _axes_section(report: Report) -> list[str]:
    axes = report.inspection.axes
    shell = max(report.shells, key=lambda shell: len(shell.design.shell.volumes))
    to_world = report.frame_to_world
    key = "Red runs left to right, green back to front, and blue up and down."
    if to_world is None:
        to_world = report.voxel_to_frame.T
        key = "The header gives no anatomical axes: red is i, green j, and blue k."
    return [
        f"<h2>Axes: {axes.verdict}</h2><p>{escape(axes.explain())}</p>",
        _figure(
            maps.direction_figure(shell.maps, to_world),
            f"The main fibre direction at b = {shell.design.shell.b}, brighter where "
            f"the GFA is higher. {key} Swapped axes give wrong colours, but a flipped "
            "one shows only in the glyphs.",
        ),
        _figure(
            maps.glyph_figure(shell.maps, report.voxel_to_frame, to_world),
            "The ODFs inside the white boxes, less their minimum, sharpened, and sized "
            "by GFA. They should run along the bundles. If an axis is flipped, they "
            "lie across the slanting bundles in two of the planes.",
        ),
    ]


def _slices_section(report: Report) -> list[str]:
    slices, worst = report.inspection.slices, report.worst
    if worst is None:
        return []
    volume, position, score, change = worst.outlier
    fate = "It is not flagged."
    if slices.lost[position, volume]:
        fate = "Too few volumes are left there to predict it from."
    elif slices.flagged[position, volume]:
        fate = "The fit left it out." if report.repaired else "The fit still used it."
    return [
        f"<h2>Slices: {slices.flagged.sum()} of {slices.n_checked} flagged</h2>",
        _figure(
            slice_figures.score_figure(slices),
            "Each slice's mean signal against its prediction from the other volumes. "
            f"A dot flags one that is off by {LEAST_SCORE:g} standard deviations and "
            f"by about {LEAST_CHANGE:.0%}. Grey was not checked: a lone b0, a volume "
            "that was not fitted, or a slice without tissue. Numbers count from 0.",
        ),
        _figure(
            slice_figures.worst_figure(worst),
            f"The worst slice ({worst.plane.title}, of volume {volume}) is "
            f"{abs(change):.0%} too {'dark' if change < 0 else 'bright'}, which is "
            f"{abs(score):.1f} standard deviations. {fate}",
        ),
    ]


def _describe_smoothing(settings: Settings) -> str:
    smooth = settings.smooth
    if isinstance(smooth, SignalPrior):
        return f"learnt prior: noise {smooth.noise:.4g}, decay {smooth.decay:.3g}"
    if isinstance(smooth, JointPrior):
        scope = " and neighbouring voxels" * settings.spatial
        return f"joint over all shells{scope}: noise {smooth.noise:.4g}"
    return f"Laplace-Beltrami {smooth}" if smooth else "none"


def _shell_facts(shell: ShellSummary) -> dict[str, str]:
    design, sigma = shell.design, shell.calibration.sigma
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
        "smoothing": _describe_smoothing(shell.calibration.settings),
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
        "Residuals of the plain fit. A volume that stands out may have moved.",
    )


def _shell_section(shell: ShellSummary) -> list[str]:
    settings, planes = shell.calibration.settings, shell.maps
    power = _figure(
        figures.power_figure(*shell.powers()),
        f"Power by degree in {shell.n_voxels} foreground voxels. Where the plain fit "
        "levels off, it holds noise.",
    )
    unit = "signal / b0" if settings.normalize else "signal"
    return [
        f"<h2>Shell {escape(str(shell.design.shell))}</h2>",
        facts_table(_shell_facts(shell)),
        f'<div class="pair">{power}{_residuals(shell)}</div>',
        _figure(
            maps.grey_figure(planes, [found.mean_signal for found in planes], unit),
            "The mean signal over all directions.",
        ),
        _figure(
            maps.grey_figure(
                planes, [found.gfa * found.tissue for found in planes], "GFA"
            ),
            f"Generalised fractional anisotropy (GFA) of the {settings.odf_type} ODF, "
            "in the tissue.",
        ),
    ]
