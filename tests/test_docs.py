"""Run the examples in the README and the manual, and follow their links."""

import math
import os
import re
import shutil
import sys

import nibabel as nib
import pytest

import dipy_antipodal
import dipy_antipodal.workflows
import run_tutorials
from helpers import BIN, PHANTOM, ROOT, needs_mrtrix, program
from run_tutorials import TUTORIALS, blocks

README = ROOT / "README.md"
MANUAL = sorted(ROOT.glob("docs/*.md"))
REFERENCE = sorted(ROOT.glob("docs/reference/*.md"))
NUMBER = r"\d+(?:\.\d+)?"


def with_examples(pages):
    """Make a test case of each page that has something to run."""
    cases = []
    for page in pages:
        code = "\n".join(text for _, text in blocks(page, "bash|python"))
        marks = [needs_mrtrix] if re.search("^tckgen", code, re.M) else []
        if code:
            cases.append(pytest.param(page, id=page.name, marks=marks))
    return cases


def says_the_same(shown, printed):
    """The words and counts must match. A measured figure may be off by a tenth."""
    if re.sub(NUMBER, "#", shown) != re.sub(NUMBER, "#", printed):
        return False
    pairs = zip(re.findall(NUMBER, shown), re.findall(NUMBER, printed), strict=True)
    return all(
        math.isclose(float(a), float(b), rel_tol=0.1 if "." in a else 0)
        for a, b in pairs
    )


def assert_prints_what_it_shows(page, output):
    for _, text in blocks(page, "text"):
        for shown in text.splitlines():
            found = any(says_the_same(shown, line) for line in output.splitlines())
            assert found, f"{shown!r} is not in:\n{output}"


@pytest.mark.manual
@pytest.mark.parametrize("page", with_examples(MANUAL))
def test_examples_run(page, tmp_path):
    for name in ("data", "workflows"):
        (tmp_path / name).symlink_to(ROOT / name)
    for subject in ("01", "02"):
        shutil.copytree(PHANTOM, tmp_path / "in" / subject)
        folder = tmp_path / f"study/sub-{subject}/dwi"
        folder.mkdir(parents=True)
        for path in PHANTOM.glob("dwi.*"):
            shutil.copy(path, folder / f"sub-{subject}_{path.name}")
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for language, command in (("bash", ["bash", "-e"]), ("python", [sys.executable])):
        code = "\n".join(text for _, text in blocks(page, language))
        program(*command, "-c", code, cwd=tmp_path, env=environment)


@pytest.mark.manual
@pytest.mark.parametrize("page", with_examples(TUTORIALS))
def test_a_tutorial_prints_and_draws_what_it_shows(page, tmp_path):
    assert_prints_what_it_shows(page, run_tutorials.run(page, tmp_path))
    assert run_tutorials.pictures(page, tmp_path)


@needs_mrtrix
@pytest.mark.manual
def test_the_readme_takes_a_raw_head_to_tracts(tmp_path):
    table = ROOT / "data/tables/order6_b2000"
    simulate = [sys.executable, ROOT / "workflows/examples/simulate_head.py"]
    tables = [table.with_suffix(".bval"), table.with_suffix(".bvec")]
    program(*simulate, *tables, tmp_path, "--moving", "--shaded")
    assert_prints_what_it_shows(README, run_tutorials.run(README, tmp_path))
    assert len(nib.streamlines.load(tmp_path / "tracks.tck").streamlines) > 1000


def test_ci_runs_the_commands_of_the_readme_that_no_test_can():
    scripts = (ROOT / ".ci/run").read_text() + (ROOT / ".ci/test-wheel").read_text()
    scripts = scripts.replace(" --quiet", "")
    lines = "".join(text for _, text in blocks(README, "console")).splitlines()
    commands = [line.partition("#")[0].strip() for line in lines]
    assert {"make demo", "make test"} <= set(commands)
    assert [command for command in commands if command not in scripts] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^   (\w+)$", (ROOT / "docs/reference/api.md").read_text(), re.M
    )
    public = dipy_antipodal.__all__ + dipy_antipodal.workflows.__all__
    assert sorted(listed) == sorted(public)


def test_the_page_for_contributors_follows_the_package():
    page = (ROOT / "docs/development.md").read_text()
    package = ROOT / "dipy_antipodal"
    folders = {path.parent.name for path in package.glob("*/__init__.py")}
    assert set(re.findall(r"^\| `(\w+)/` \|", page, re.M)) == folders
    steps = re.findall(r"^\| `([\w/]+\.py)` \| `(\w+)` \|", page, re.M)
    assert steps
    for file, name in steps:
        assert re.search(rf"(def|class) {name}\b", (package / file).read_text()), name


@pytest.mark.parametrize(
    "page", [README, *MANUAL, *TUTORIALS, *REFERENCE], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            words = [re.sub(r"[^\w\- ]", "", heading.lower()) for heading in headings]
            assert anchor in [text.replace(" ", "-") for text in words], link
