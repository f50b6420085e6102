import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from helpers import (
    PHANTOM,
    SMALL_64D,
    random_data,
    write_scan,
)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_self_contained_and_residuals_only_with_spare_measurements(fit):
    fit(
        PHANTOM / "dwi.nii.gz", "--smooth", "auto", "--out_report", "rings.html"
    ).succeeded()
    fit(*SMALL_64D, "--out_report", "spare.html", "--force").succeeded()
    rings, spare = Page("rings.html"), Page("spare.html")
    assert "no spare measurements" in rings.text and "Residuals" not in rings.text
    assert "1.113" in rings.text and "learnt prior" in rings.text
    assert "Residuals" in spare.text
    # One has what was removed, and the other has residuals and motion.
    icon, *pictures = rings.sources
    assert (len(pictures), len(spare.sources)) == (9, 11)
    assert icon.startswith("data:image/jpeg;base64,/9j/")
    for source in pictures:
        assert (
            base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4]
            == b"PNG"
        )


@pytest.mark.slow
def test_names_are_text_and_warnings_are_shown(fit, tmp_path):
    gtab, name = (
        antipodal_gradient_table([0, 2, 4], [300, 1000, 2000]),
        "<script>é&amp;",
    )
    data = random_data(gtab)
    data[0, 0, 0] = np.nan
    fit(
        write_scan(tmp_path / f"{name}.nii", data, gtab), "--out_report", "r.html"
    ).succeeded()
    page = Page("r.html")
    assert "script" not in page.tags and f"{name}.nii" in page.text
    for words in (
        "It is left out",
        "1 voxel set to zero",
        "Shell b = 1000",
        "Shell b = 2000",
    ):
        assert words in page.text


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 4])
def test_an_empty_image(order, fit, tmp_path):
    gtab = antipodal_gradient_table(order, 1000)
    scan = write_scan(tmp_path / "dwi.nii", np.zeros((1, 2, 1, len(gtab.bvals))), gtab)
    fit(
        scan, "--smooth", "auto", "--sigma", "auto", "--out_report", "r.html"
    ).succeeded()
    assert "in 0 foreground voxels" in Page("r.html").text
