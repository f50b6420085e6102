"""A cohort's index page and summary columns, with a known fault in each scan."""

import csv
import re
from pathlib import Path
from urllib.parse import unquote

import pytest
from dipy.core.gradients import gradient_table

from anatomy import AFFINE, dimmed, head
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.outputs.scan_report.page import Report
from helpers import write_scan

GTAB = antipodal_gradient_table(4, 1000)
COMMAND = ("in/*/dwi.nii", "--out_dir", "out", "--out_report", "r.html")


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(Report, "render", lambda *_: "a report")


def add(name, data, bvecs=GTAB.bvecs):
    gtab = gradient_table(GTAB.bvals, bvecs=bvecs)
    write_scan(Path("in", name, "dwi.nii"), data, gtab, AFFINE)


def rows():
    ranking = Path("out/index.html").read_text().partition("<h2>Measures")[0]
    found = re.findall(r"<tr>(<td.*?)</tr>", ranking)
    cells = [re.findall(r"<td.*?>(.*?)</td>", row) for row in found]
    return [[re.sub(r"</?a.*?>", "", cell) for cell in row] for row in cells]


@pytest.mark.slow
def test_the_worst_scan_is_first_even_after_resuming(fit):
    data = head(GTAB)
    add("a <sound> #1", data)
    add("b one", dimmed(data, [(3, 9)], 0.5))
    add("c volume", dimmed(data, [(3, z) for z in range(20)], 0.7))
    assert fit(*COMMAND).code == 0
    add("d lost", dimmed(data, [(volume, 9) for volume in range(1, 12)], 0.3))
    add("e flipped", data, GTAB.bvecs * [1, -1, 1])
    add("f short", data[..., 1:])
    assert fit(*COMMAND, "--skip_existing", "--out_summary", "s.tsv").code == 3

    failed, flipped, lost, volume, one, sound = rows()
    assert failed[:2] == ["f short/dwi.nii", "failed"] and "15 volumes" in failed[-1]
    assert flipped[1:4] == ["wrong axes", "should be (x, -y, z)", "0 of 300"]
    assert lost[1:4] == ["beyond repair", "agree", "11 of 300<br>positions lost: 1"]
    assert volume[1:4] == ["bad slices", "agree", "20 of 300<br>bad volumes: 1"]
    assert one[3] == "1 of 300" and int(one[4][:-1]) == pytest.approx(-50, abs=2)
    assert sound[:2] == ["a &lt;sound&gt; #1/dwi.nii", "advice on the protocol"]
    assert one[-1] == sound[-1] == ""
    page = Path("out/index.html").read_text()
    links = re.findall(r'href="([^"#]*)"', page)
    assert len(links) == 5 and all(Path("out", unquote(to)).is_file() for to in links)
    assert "Faults in 5 of 6 scans" in page

    with open("out/s.tsv") as file:
        table = list(csv.DictReader(file, delimiter="\t"))
    for column, expected in {
        "axes": ["agree"] * 4 + ["disagree", "n/a"],
        "axes_change": ["n/a"] * 4 + ["x, -y, z", "n/a"],
        "checked_slices": ["300"] * 5 + ["n/a"],
        "bad_slices": ["0", "1", "20", "11", "0", "n/a"],
        "repaired_slices": ["0"] * 5 + ["n/a"],
        "bad_volumes": ["0", "0", "1", "0", "0", "n/a"],
        "lost_slices": ["0", "0", "0", "1", "0", "n/a"],
    }.items():
        assert [row[column] for row in table] == expected
    assert float(table[1]["worst_change"]) == pytest.approx(-0.5, abs=0.02)


@pytest.mark.slow
def test_only_an_index_is_replaced(fit):
    add("a", dimmed(head(GTAB), [(3, 9)], 0.5))
    fit(*COMMAND, "--smooth", "auto", "--repair").succeeded()
    assert rows()[0][1:4] == ["repaired", "agree", "1 of 300<br>repaired: 1"]
    Path("out/index.html").write_text("mine")
    assert "was not written" in fit(*COMMAND, "--force").succeeded().err
    assert Path("out/index.html").read_text() == "mine"
    fit("in/a/dwi.nii", "--out_report", "r.html").succeeded()
    assert not Path("index.html").exists()
