"""A cohort's index page and summary columns, with a known fault in each scan."""

import csv
import re
from pathlib import Path
from urllib.parse import unquote

import pytest
from dipy.core.gradients import gradient_table

from anatomy import AFFINE, dimmed, head
from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.cohort.harms import Entry
from dipy_antipodal.cohort.index import render_index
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


def rows(page=None):
    """Return the name and the reasons of each scan that is to be looked at."""
    page = page or Path("out/index.html").read_text()
    found = re.findall(r"<tr>.*?<b>(.*?)</b><ul>(.*?)</ul>", page)
    return [[re.sub("<.*?>", "", cell) for cell in row] for row in found]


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

    failed, flipped, lost, volume, one = rows()
    assert failed[0] == "f short/dwi.nii" and "15 volumes" in failed[1]
    assert "they should be (x, -y, z)" in flipped[1]
    assert "beyond repair: 1 slice" in lost[1]
    assert "not repaired: 20 of 300" in volume[1] and "1 of 300" in one[1]
    page = Path("out/index.html").read_text()
    assert "a &lt;sound&gt; #1/dwi.nii" in page.partition("<h2>Nothing stands")[2]
    links = set(re.findall(r'href="([^"#]*)"', page))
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
    assert "No fault was found in any scan" in Path("out/index.html").read_text()
    Path("out/index.html").write_text("mine")
    assert "was not written" in fit(*COMMAND, "--force").succeeded().err
    assert Path("out/index.html").read_text() == "mine"
    fit("in/a/dwi.nii", "--out_report", "r.html").succeeded()
    assert not Path("index.html").exists()


def test_what_many_share_is_said_once_and_an_outlier_has_its_reason():
    def entry(number, *warnings, snr=30.0, outliers=None):
        said = [f"There is no field for sub-{number}_dwi.nii.gz.", *warnings]
        sidecar = {"Measures": {"SNR": snr + number / 10}}
        return Entry(
            f"s{number}", "fitted", None, None, None, said, sidecar, outliers or {}
        )

    entries = [entry(number) for number in range(6)]
    entries += [entry(n, f"It jumps at volume {n}. Look <there>.") for n in (6, 7)]
    entries.append(entry(8, snr=11.2, outliers={"b0_snr": 30.4}))
    page = render_index(entries)
    assert page.count("There is no field") == page.count("Look &lt;there&gt;") == 1
    assert rows(page) == [
        ["s8", "SNR of the b0: 12, where 30.4 is usual. Noise raises FA."],
        ["s6", "It jumps at volume 6. Note 2"],
        ["s7", "It jumps at volume 7. Note 2"],
    ]
    assert page.count("<circle") == 9 and page.count('fill="#c62828"') == 1
