"""Atlases as users bring them."""

from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dipy_antipodal import AntipodalError, AntipodalWarning
from dipy_antipodal.io.atlas import read_atlas, read_names, read_picture
from simulate_head import head_at
from simulate_study import T1_AFFINE, T1_GRID, labels_of, points_of, t1_of

NAMES = {1: "Left arch", 2: "Área 4"}


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("1 Left arch\n2\tÁrea 4", "utf-8"),
        ("1\tLeft arch\r\n\r\n2\tÁrea 4\r\n", "utf-16"),
        ("#No. Name R G B A\n1  Left arch 0 10 9 0\n2  Área 4 245 7 1 0\n", "utf-8"),
        (
            "name\tindex\tcolor\nLeft arch\t1\t#ff0000\nÁrea 4\t2\t#00ff00\n",
            "utf-8-sig",
        ),
        ('index,name\n1.0,"Left arch"\n2.0,Área 4\n', "utf-8"),
        ('1 255 0 0 1 1 1 "Left arch"\n2 0 255 0 1 1 1 "Área 4"\n', "utf-8"),
    ],
)
def test_names_in_every_usual_form(tmp_path, text, encoding):
    (tmp_path / "names").write_bytes(text.encode(encoding))
    assert read_names(tmp_path / "names") == NAMES


def test_a_number_that_tells_regions_apart_stays_in_their_names(tmp_path):
    (tmp_path / "names").write_text("1 Area 4\n2 Area 6\n")
    assert read_names(tmp_path / "names") == {1: "Area 4", 2: "Area 6"}


@cache
def images():
    points = points_of(T1_GRID, T1_AFFINE)
    head = head_at(points)
    labels = labels_of(head, points).reshape(T1_GRID)
    return {"brain": t1_of(head, 0), "head": t1_of(head, 1200), "labels": labels}


@pytest.mark.parametrize(
    "template, labels, shift, names, cause",
    [
        ("head", "labels", 0, "", "seems to have a skull"),
        ("brain", "labels", 70, "", "lie outside that brain"),
        ("brain", "labels", 11, "", "not in the space of"),
        ("labels", "brain", 0, "", "Give the template first"),
        ("brain", "labels", 0, "11 a\n12 b", "no name for 5 of the 5"),
        ("brain", "labels", 0, "1 a\n1 b", "label 1 two names"),
    ],
)
def test_a_faulty_atlas_is_refused(fit, template, labels, shift, names, cause):
    moved = nib.affines.from_matvec(np.eye(3), [0, shift, 0]) @ T1_AFFINE
    nib.save(nib.Nifti1Image(images()[template], T1_AFFINE), "t.nii")
    nib.save(nib.Nifti1Image(images()[labels], moved), "l.nii")
    Path("names").write_text(names)
    with pytest.raises(AntipodalError, match=cause):
        read_atlas(["t.nii", "l.nii", "names"])


def lopsided_atlas(
    labels=np.s_[:], names="1 mid\n2 Sheet_L\n3 Sheet_R\n4 lh-a\n5 rh-a"
):
    """Write an atlas whose right half lies further forward than its left."""
    for name, part in (("brain", np.s_[:]), ("labels", labels)):
        values = images()[name].copy()
        values[30:] = np.roll(values[30:], 2, axis=1)
        nib.save(nib.Nifti1Image(values[part], T1_AFFINE), f"{name}.nii")
    Path("names").write_text(names)
    return ["brain.nii", "labels.nii", "names"]


def test_labels_that_are_stored_mirrored_are_put_right(fit):
    sound = read_atlas(lopsided_atlas())
    expected = read_picture(sound.labels)
    with pytest.warns(AntipodalWarning, match="opposite side"):
        mended = read_atlas(lopsided_atlas(np.s_[::-1]))
    assert mended.is_mirrored and not sound.is_mirrored
    found = read_picture(mended.labels).at(expected.points(), 0, order=0)
    assert np.array_equal(found, expected.values.ravel())


def test_names_with_their_sides_exchanged_are_refused(fit):
    files = lopsided_atlas(names="1 mid\n2 right a\n3 left a\n4 Right-b\n5 Left-b")
    with pytest.raises(AntipodalError, match="left and right exchanged"):
        read_atlas(files)


def test_a_template_must_say_which_side_is_left(fit):
    nib.save(nib.Nifti1Image(images()["brain"], None), "t.nii")
    fit("dwi.nii", "--atlas", "t.nii", "t.nii").refused("which side is left", code=2)
    fit("dwi.nii", "--atlas", "t.nii").refused("an image of labels", code=2)
