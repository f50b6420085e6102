"""Every number and map that the report draws, against DIPY or the planted truth."""

import json
import re
from html import escape
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.shm import QballModel, sph_harm_ind_list

from anatomy import AFFINE, dimmed, fibres, fsl_to_world, head, stored_as
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.corrections.slices import slice_figures
from dipy_antipodal.outputs.scan_report import page
from dipy_antipodal.pipeline import budget
from dipy_antipodal.sphere.placement import free_directions
from helpers import (
    assert_close,
    degrees_between,
    dipy_basis,
    dipy_fit,
    fibre_signal,
    load,
    oblique,
    ordinary_table,
    table,
    write_scan,
)

RINGS = antipodal_gradient_table(4, 1000)
FIBRES, INSIDE = fibres()
VIEWS = [(0, 1), (0, 2), (1, 2)]  # the world axes that run right and up


@pytest.fixture
def report(fit, monkeypatch):
    """Fit a scan, and return the page's text and its figures by their captions."""
    monkeypatch.setattr(
        "dipy_antipodal.pipeline.run.make_budget",
        lambda *_: budget.Budget(2999, 2, 10**6),
    )

    def run(data, gtab, affine, *flags):
        figures = {}

        def keep(figure, caption):
            figures[caption] = figure
            return caption

        for module in (page, slice_figures):
            monkeypatch.setattr(module, "picture", keep)
        write_scan(Path("dwi.nii"), data, gtab, affine)
        done = fit("dwi.nii", "--out_report", "r.html", "--force", *flags).succeeded()

        def panels(words):
            (figure,) = (f for caption, f in figures.items() if words in caption)
            return figure.axes

        text = Path("r.html").read_text()
        return SimpleNamespace(text=text, panels=panels, err=done.err)

    return run


def image_in(axes):
    return np.ma.filled(axes.images[0].get_array(), 0).swapaxes(0, 1)


def plane_of(volume, axes):
    """Cut the plane that a title names from a volume that is stored as LAS."""
    name, index = axes.get_title().split(", ")[1].split(" = ")
    plane = np.take(volume, int(index), "ijk".index(name))
    return plane if name == "i" else plane[::-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [(), ("--sh_basis", "tournier07_legacy", "--normalize")]
)
def test_maps_power_and_residuals_are_dipys(flags, report):
    gtab = ordinary_table()
    data = head(gtab)
    shown = report(data, gtab, AFFINE, "--smooth", 0.006, *flags)
    smoothed, plain = (dipy_fit(data, gtab, 8, smooth=s) for s in (0.006, 0))
    mean = smoothed[..., 0] / np.sqrt(4 * np.pi) / (data[..., 0] if flags else 1)
    for axes in shown.panels("mean signal over")[:3]:
        assert_close(image_in(axes), plane_of(mean, axes), 1e-4)
    gfa = QballModel(gtab, 8, smooth=0.006, assume_normed=True).fit(data).gfa
    for axes in shown.panels("Generalised")[:3]:
        assert_close(image_in(axes), plane_of(gfa * INSIDE, axes), 1e-3)

    assert f"in {INSIDE.sum()} foreground voxels" in shown.text
    degrees = sph_harm_ind_list(8)[1]
    lines = {line.get_label(): line for line in shown.panels("Power")[0].lines}
    for label, coeffs in (("this fit", smoothed), ("plain fit", plain)):
        power = [np.mean(coeffs[INSIDE][:, degrees == d] ** 2) for d in range(0, 9, 2)]
        np.testing.assert_allclose(lines[label].get_ydata(), power, 1e-4)
        assert list(lines[label].get_xdata()) == [0, 2, 4, 6, 8]

    basis = dipy_basis(8, gtab.bvecs[1:])
    residuals = data[INSIDE][:, 1:] - plain[INSIDE] @ basis.T
    bars = shown.panels("Residuals")[0].patches
    assert_close([bar.get_height() for bar in bars], np.sqrt(np.mean(residuals**2, 0)))
    assert_close([bar.get_center()[0] for bar in bars], np.arange(1, 65))
    gain = np.sqrt(np.trace(np.linalg.inv(basis.T @ basis)) * 64 / (4 * np.pi * 45))
    for words in (f"{gain:.3f} (1", "8 (45 coefficients)", "Laplace-Beltrami 0.006"):
        assert words in shown.text
    assert "The checks found no fault." in shown.text and "Axes: agree" in shown.text
    assert "distortion was neither corrected nor checked" in shown.text


def test_the_facts_are_the_sidecars_and_the_scheme_is_the_tables(report):
    flags = ("--smooth", "auto", "--sigma", 30, "--mrtrix")
    shown = report(head(RINGS), RINGS, AFFINE, *flags)
    prior = json.loads(Path("sh.json").read_text())["Model"]["Parameters"]["Prior"]
    learnt = f"noise {prior['noise']:.4g}, decay {prior['decay']:.3g}"
    for words in (learnt, "sigma 30 (given)", "26 x 28 x 20", "tournier07", "world"):
        assert words in shown.text
    x, y, z = (RINGS.bvecs[1:] @ fsl_to_world(AFFINE).T).T
    for axes, side in zip(shown.panels("equal-area"), (1, -1), strict=True):
        seen = side * z >= 0
        radius = np.sqrt(2) * np.sin(np.arccos(side * z[seen]) / 2)  # Lambert's
        points = radius * np.exp(1j * np.arctan2(y, side * x)[seen])
        drawn = axes.collections[0].get_offsets().data @ [1, 1j]
        np.testing.assert_allclose(drawn, points, atol=1e-6)


def test_planes_and_windows_go_where_the_anisotropy_is(report):
    data = np.tile(1000 * np.exp(-RINGS.bvals * 0.8e-3), (40, 36, 30, 1))
    data[32:35, 3:6, 22:25] = fibre_signal(RINGS, [1, 0, 0], 1000)
    shown = report(data, RINGS, np.diag([-2.0, 2, 2, 1]))
    titles = [axes.get_title() for axes in shown.panels("main fibre")]
    assert titles == ["axial, k = 23", "coronal, j = 4", "sagittal, i = 33"]
    for axes in shown.panels("main fibre"):
        bright = np.argwhere(image_in(axes)[..., 0] > 0.5)
        box = axes.patches[0].get_bbox()
        assert len(bright) == 9 and all(box.contains(*point) for point in bright)


def test_colours_are_the_true_directions(report):
    shown = report(head(RINGS, sigma=5), RINGS, AFFINE)
    for axes in shown.panels("main fibre"):
        colours, truth = image_in(axes), np.abs(plane_of(FIBRES, axes))
        in_bundle = truth.any(axis=-1)
        assert degrees_between(colours[in_bundle], truth[in_bundle]).max() < 6
        assert np.linalg.norm(colours[in_bundle], axis=1).min() > 0.85
        assert colours[~in_bundle].max() < 0.1


STORAGES = [((0, 1, 2), (1, 1, 1)), ((0, 1, 2), (-1, 1, 1)), ((2, 0, 1), (1, -1, -1))]


@pytest.mark.slow
@pytest.mark.parametrize("order, signs", STORAGES)
def test_a_marker_is_drawn_beside_its_labels(order, signs, report):
    data = np.tile(1000 * np.exp(-RINGS.bvals * 0.8e-3), (12, 14, 10, 1))
    ras = np.diag([2.0, 2, 3, 1])
    data[1, 11, 8] = fibre_signal(RINGS, [0, 1, 0], 1000)  # left, front, top
    data, affine, bvecs = stored_as(data, ras, RINGS.bvecs, order, signs)
    shown = report(data, gradient_table(RINGS.bvals, bvecs=bvecs), affine)
    for axes, expected in zip(
        shown.panels("main fibre"), ("LA", "LS", "AS"), strict=True
    ):
        green = image_in(axes)[..., 1]
        marker = np.unravel_index(green.argmax(), green.shape)
        assert green.max() > 0.9 and axes.images[0].origin == "lower"
        place = (axes.transData - axes.transAxes).transform(marker)
        near = sorted(axes.texts, key=lambda t: np.hypot(*(t.get_position() - place)))
        assert {text.get_text() for text in near[:2]} == set(expected)
        assert axes.get_aspect() == (1 if expected == "LA" else 1.5)


def glyph_axes(axes):
    """Return the long axis of each glyph on the page."""
    for path in axes.collections[0].get_paths():
        outline = path.vertices[:-1] * (1, axes.get_aspect())
        outline -= outline.mean(axis=0)
        yield outline[np.linalg.norm(outline, axis=1).argmax()]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--mrtrix",), ("--sh_frame", "voxel")])
@pytest.mark.parametrize("order, signs", STORAGES[1:] + STORAGES[:1])
def test_glyphs_lie_along_the_fibre_in_all_three_planes(flags, order, signs, report):
    gtab, fibre = antipodal_gradient_table(8, 2000), np.array([2, -3, 4])
    ras = np.diag([1.5, 2, 3, 1])
    data = np.tile(fibre_signal(gtab, fibre * [-1, 1, 1]), (1, 1, 1, 1))  # FSL flips x
    data, affine, bvecs = stored_as(data, ras, gtab.bvecs, order, signs)
    shown = report(data, gradient_table(gtab.bvals, bvecs=bvecs), affine, *flags)
    for axes, view in zip(shown.panels("white boxes"), VIEWS, strict=True):
        (drawn,) = glyph_axes(axes)
        assert degrees_between(drawn, fibre[list(view)]) < 5


def test_glyphs_sit_on_their_voxels(report):
    shown = report(head(RINGS, sigma=5), RINGS, AFFINE)
    panels = zip(shown.panels("main fibre"), shown.panels("white boxes"), strict=True)
    for (whole, axes), view in zip(panels, VIEWS, strict=True):
        corner = np.array(whole.patches[0].get_xy()) + 0.5
        paths = axes.collections[0].get_paths()
        at = np.rint([corner + path.vertices[:-1].mean(axis=0) for path in paths])
        truth = plane_of(FIBRES, axes)[tuple(at.astype(int).T)][:, view]
        drawn, in_plane = np.array(list(glyph_axes(axes))), np.hypot(*truth.T) > 0.8
        assert in_plane.sum() > 20
        assert degrees_between(drawn[in_plane], truth[in_plane]).max() < 10
        sizes = np.hypot(*drawn.T)
        assert sizes[~truth.any(axis=1)].max() < 0.7 * sizes[in_plane].min()


def test_colours_are_in_the_worlds_axes_on_an_oblique_scan(report):
    affine = oblique(1)
    in_fsl = np.array([1, 2, 5]) @ fsl_to_world(affine)
    data = np.tile(fibre_signal(RINGS, in_fsl), (2, 2, 2, 1))
    colour = image_in(report(data, RINGS, affine).panels("main fibre")[0])[0, 0]
    assert degrees_between(colour, [1, 2, 5]) < 2


def test_an_image_without_a_place_in_the_world_gets_no_anatomical_labels(report):
    shown = report(head(RINGS)[10:14, 10:14, 8:12], RINGS, None)
    labels = [text.get_text() for text in shown.panels("main fibre")[0].texts]
    assert labels == ["-i", "+i", "-j", "+j"] and "red is i" in shown.text


@pytest.mark.parametrize(
    "axis, flags", [(2, ()), (0, ("--smooth", "auto", "--repair"))]
)
def test_the_residual_map_and_the_worst_slice(axis, flags, report):
    Path("dwi.json").write_text(json.dumps({"SliceEncodingDirection": "ijk"[axis]}))
    data = dimmed(dimmed(head(RINGS), [(4, 12)], 0.5, axis), [(9, 7)], 0.75, axis)
    shown = report(data, RINGS, AFFINE, *flags)
    axes = shown.panels("Each slice")[0]
    scores = axes.images[0].get_array()  # (slices, volumes)
    assert axes.collections[0].get_offsets().tolist() == [[9, 7], [4, 12]]
    assert scores.mask[:, 0].all() and scores.shape == (data.shape[axis], 16)
    assert scores[12, 4] < scores[7, 9] < -8 and (np.abs(scores) > 4).sum() == 2

    def cut(volume):
        return volume[12] if axis == 0 else volume[::-1, :, 12]

    measured, predicted, difference = map(image_in, shown.panels("worst slice")[:3])
    assert_close(measured, cut(data[..., 4]))
    error = (predicted - cut(head(RINGS, sigma=0)[..., 4]))[cut(INSIDE)]
    assert np.sqrt(np.mean(error**2)) < 35  # the noise is 30, the damage about 230
    assert_close(difference, measured - predicted)
    assert re.search(r"= 12, of volume 4\) is (49|50|51)% too dark", shown.text)
    assert f"which is {-scores[12, 4]:.1f} standard" in shown.text
    assert ("have been repaired" in shown.text) == bool(flags)
    assert (
        ("Some slices are bad." in shown.text)
        == ("--repair" in shown.err)
        != bool(flags)
    )


@pytest.mark.parametrize("flags", [(), ("--mrtrix",)])
def test_wrong_axes_are_named_in_the_files_own_axes(flags, report):
    data, affine, bvecs = stored_as(head(RINGS), AFFINE, RINGS.bvecs, *STORAGES[2])
    gtab = gradient_table(RINGS.bvals, bvecs=bvecs[:, [1, 0, 2]])
    shown = report(data, gtab, affine, *flags)
    assert "The gradient axes are wrong." in shown.text
    assert shown.text.count("should be (y, x, z)") == shown.err.count("(y, x, z)") == 1
    axes = json.loads(Path("sh.json").read_text())["Quality"]["Axes"]
    assert (axes["Verdict"], axes["Change"]) == ("disagree", "y, x, z")
    assert f"by {axes['Margin']:.0%}" in shown.text


def test_a_lost_slice_is_shown_without_a_prediction(report):
    data = dimmed(head(RINGS), [(volume, 6) for volume in range(1, 11)], 0)
    shown = report(data, RINGS, AFFINE)
    assert shown.panels("main fibre")[0].get_title() != "axial, k = 6"
    assert "beyond repair" in shown.text and "Too few volumes" in shown.text
    assert [a.get_title() for a in shown.panels("worst slice")[:-1]] == ["measured"]


def test_under_joint_the_plain_fit_is_the_real_one(report):
    gtab = table(free_directions(4, 20), 1000)
    data = head(gtab)[6:20, 7:21, 7:13]
    shown = report(data, gtab, AFFINE, "--smooth", "joint", "--out_dwi", "fitted.nii")
    plain, ours = shown.panels("Power by degree")[0].lines
    assert (plain.get_xdata().tolist(), len(ours.get_xdata())) == ([0, 2, 4], 5)
    basis = dipy_basis(4, gtab.bvecs[1:])
    residuals = (data[..., 1:] - dipy_fit(data, gtab, 4) @ basis.T).reshape(-1, 20)
    bars = shown.panels("Residuals of the plain fit, at order 4")[0].patches
    assert_close(
        [bar.get_height() for bar in bars], np.sqrt(np.mean(residuals**2, 0)), 1e-3
    )
    removed = (data - load("fitted.nii"))[..., 1]
    for axes in shown.panels("What the fit removed from volume 1")[:3]:
        assert_close(image_in(axes), plane_of(removed, axes), 1e-3)


@pytest.mark.slow
def test_the_report_and_the_checker_have_the_same_findings(report, check):
    gtab = antipodal_gradient_table(6, 1000)  # which has too few b0s
    shown = report(dimmed(head(gtab), [(4, 6)], 0.5), gtab, AFFINE)
    found = json.loads(check("dwi.nii", "--json").out)
    quality = json.loads(Path("sh.json").read_text())["Quality"]
    assert (quality["Findings"], quality["Advice"]) == (
        found["findings"],
        found["advice"],
    )
    assert len(found["faults"]) == 1 and found["advice"]
    assert all(escape(finding) in shown.text for finding in found["findings"])
    assert "No fault was found" not in report(head(gtab), gtab, AFFINE).text
