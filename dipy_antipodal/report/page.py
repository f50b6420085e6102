"""The self-contained HTML report."""

from base64 import b64encode
from html import escape

import numpy as np
from matplotlib.figure import Figure

from dipy_antipodal import __version__
from dipy_antipodal.reconst.estimators.joint.prior import JointPrior
from dipy_antipodal.reconst.prior import SignalPrior
from dipy_antipodal.report import figures
from dipy_antipodal.report.summary import ShellSummary

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, td, li { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ddd; margin-top: 2rem; }
th { text-align: left; vertical-align: top; padding-right: 1.5rem;
     white-space: nowrap; }
figure { margin: 1rem 0; }
.pair { display: flex; flex-wrap: wrap; gap: 1rem; }
.pair > * { flex: 1 1 22rem; }
img { max-width: 100%; }
figcaption, footer { color: #555; font-size: 0.9em; }
.warnings { background: #fff4d6; border-left: 4px solid #d99a00; padding: 0.7rem 2rem; }
"""


def render_page(
    name: str,
    facts: dict[str, str],
    warnings: list[str],
    shells: list[ShellSummary],
    voxel_to_frame: np.ndarray,
    aspect: float,
) -> str:
    """Return the page for a scan.

    `voxel_to_frame` (3, 3) takes image axes to the coefficients' axes, and `aspect`
    is a voxel's height over its width.
    """
    items = "".join(f"<li>{escape(text)}</li>" for text in warnings)
    scheme = figures.scheme_figure([shell.design.shell for shell in shells])
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>SH fit of {escape(name)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>SH fit of {escape(name)}</h1>",
        _table(facts),
        "<h2>Warnings</h2>",
        f'<ul class="warnings">{items}</ul>' if warnings else "<p>None.</p>",
        "<h2>Scheme</h2>",
        _figure(scheme, "The fitted directions in the output's frame, equal-area."),
        *(_section(shell, voxel_to_frame, aspect) for shell in shells),
        f"<footer>dipy-antipodal {__version__}</footer></body></html>\n",
    ]
    return "\n".join(parts)


def _table(facts: dict[str, str]) -> str:
    rows = (
        f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items()
    )
    return f"<table>{''.join(rows)}</table>"


def _figure(figure: Figure, caption: str) -> str:
    source = f"data:image/png;base64,{b64encode(figures.encode(figure)).decode()}"
    text = escape(caption)
    image = f'<img src="{source}" alt="{text}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"


def _shell_facts(shell: ShellSummary) -> dict[str, str]:
    design, calibration = shell.design, shell.calibration
    smooth, sigma = calibration.settings.smooth, calibration.sigma
    if isinstance(smooth, SignalPrior):
        smoothing = f"learnt prior: noise {smooth.noise:.4g}, decay {smooth.decay:.3g}"
    elif isinstance(smooth, JointPrior):
        scope = " and neighbouring voxels" * calibration.settings.spatial
        smoothing = f"joint over all shells{scope}: noise {smooth.noise:.4g}"
    else:
        smoothing = f"Laplace-Beltrami {smooth}" if smooth else "none"
    rician = "from a noise map" if sigma.source == "map" else "none"
    if sigma.level:
        rician = f"sigma {sigma.level:.4g} ({sigma.source})"
    return {
        "order": f"{design.order} ({design.n_coefficients} coefficients)",
        "method": design.method.replace("_", " "),
        "noise gain": f"{design.noise_gain:.3f} (1 is ideal)"
        if design.determined
        else "none, since the directions alone cannot give this order",
        "smoothing": smoothing,
        "Rician correction": rician,
    }


def _section(shell: ShellSummary, voxel_to_frame: np.ndarray, aspect: float) -> str:
    settings = shell.calibration.settings
    if shell.residuals is None:
        residuals = (
            "<p>There are no spare measurements, so the plain fit passes through "
            "every one and cannot be checked against them.</p>"
        )
    else:
        residuals = _figure(
            figures.residual_figure(shell.design.shell.volumes, shell.residuals),
            "Residuals of the plain fit. A volume that stands out may be corrupt.",
        )
    power = _figure(
        figures.power_figure(shell),
        f"Power by degree in {shell.n_voxels} foreground voxels. Where the plain fit "
        "levels off, it holds noise.",
    )
    unit = "signal / b0" if settings.normalize else "signal"
    return "\n".join(
        [
            f"<h2>Shell {escape(str(shell.design.shell))}</h2>",
            _table(_shell_facts(shell)),
            f'<div class="pair">{power}{residuals}</div>',
            _figure(
                figures.slices_figure(shell.mean_signal, unit, aspect),
                "Mean signal. The first image axis runs right, and the second up.",
            ),
            _figure(
                figures.slices_figure(shell.gfa, "GFA", aspect),
                f"Generalised fractional anisotropy of the {settings.odf_type} ODF.",
            ),
            _figure(
                figures.glyph_figure(shell, voxel_to_frame, aspect),
                f"ODF glyphs in the plane of slice {shell.odf_slice}, less their "
                "minimum and sized by GFA. If they do not run along the bundles, an "
                "axis of the gradient table is flipped.",
            ),
        ]
    )
