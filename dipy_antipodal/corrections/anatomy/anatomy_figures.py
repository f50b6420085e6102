"""The report's pictures of the aligned T1 and of the regions."""

import numpy as np
from matplotlib import colormaps
from scipy.ndimage import gaussian_filter

from dipy_antipodal.corrections.anatomy.contrasts import Contrasts
from dipy_antipodal.report.figures import brightest, panels, picture, show_plane
from dipy_antipodal.report.html import heading
from dipy_antipodal.report.planes import Geometry, Plane

_WHITE_MATTER = 0.38  # of the brain
_OFF_MIDLINE = 0.25  # of the brain's half length
_OPACITY = 0.55


def t1_section(t1: np.ndarray, scan: Contrasts, geometry: Geometry) -> list[str]:
    """Draw the edge of the scan's white matter on a T1 at the scan's voxels."""
    like_t1 = gaussian_filter(scan.like_t1, 0.5)
    edge = np.quantile(like_t1[scan.brain], 1 - _WHITE_MATTER)
    top = brightest(t1[scan.brain])
    figure, row = panels(3, 3.45)
    for axes, plane in zip(row, _planes(scan, geometry), strict=True):
        axes.contour(plane.cut(like_t1).T, [edge], colors="#ff5252", linewidths=0.7)
        style = {"cmap": "gray", "vmin": 0, "vmax": top}
        show_plane(axes, plane, plane.cut(t1), plane.cut(scan.brain), **style)
    caption = (
        "The edge of white matter, as the diffusion scan shows it, on the aligned T1. "
        "It should follow the T1's bright tissue. Where it does not, near the sinuses "
        "and the ears, the scan is still distorted."
    )
    return [heading("T1"), picture(figure, caption)]


def regions_section(
    labels: np.ndarray, scan: Contrasts, geometry: Geometry
) -> list[str]:
    """Draw each region in a colour, on the scan's anisotropy."""
    top = brightest(scan.anisotropy[scan.brain])
    figure, row = panels(3, 3.45)
    for axes, plane in zip(row, _planes(scan, geometry), strict=True):
        grey = np.minimum(plane.cut(scan.anisotropy) / top, 1)[..., None] ** 0.7
        own = plane.cut(labels)
        colours = colormaps["hsv"](own * 0.382 % 1)[..., :3]
        opacity = _OPACITY * (own > 0)[..., None]
        mixed = (1 - opacity) * grey + opacity * colours * (0.4 + 0.6 * grey)
        show_plane(axes, plane, mixed, plane.cut(scan.brain))
    caption = (
        "The regions of the atlas, on the scan's anisotropy. Those of white matter "
        "should lie on bright bundles, and keep out of the ventricles."
    )
    return [heading("Regions"), picture(figure, caption)]


def _planes(scan: Contrasts, geometry: Geometry) -> list[Plane]:
    """Return three planes near the brain's middle, which miss the midline."""
    middle = np.argwhere(scan.brain).mean(axis=0)
    axes = geometry.axes_in_order()
    middle[axes[2]] -= _OFF_MIDLINE * scan.size / scan.spacing[axes[2]]
    return [geometry.plane(axis, max(int(middle[axis]), 0)) for axis in axes]
