"""Imports point upwards and never run in a circle, wherever they are written."""

import ast
import sys
from collections import Counter
from graphlib import CycleError, TopologicalSorter

import pytest

from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.sequence import STEPS
from dipy_antipodal.corrections.state import Request
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.outputs.kinds import KINDS
from helpers import PHANTOM, ROOT, program

LAYERS = ["sphere", "acquisition", "scan", "geometry", "estimators", "io", "report"]
LAYERS += ["corrections", "reconst", "inputs", "outputs", "pipeline", "cohort"]
LAYERS += ["workflows"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in (ROOT / "dipy_antipodal").rglob("*.py")
}


def imports(source, modules):
    """The modules that a file names: at its top, in functions, for types or as text."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            full = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in modules else node.module for name in full}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Constant) and "." in str(node.value):
            names.add(node.value)
    return names & set(modules)


def circle_in(sources):
    graph = {name: imports(text, sources) - {name} for name, text in sources.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def layer(module):
    folder = [*module.split("."), None][1]
    return LAYERS.index(folder) if folder in LAYERS else -1


def test_no_files_import_each_other_in_a_circle():
    assert circle_in({name: path.read_text() for name, path in FILES.items()}) is None


@pytest.mark.parametrize(
    "hidden",
    [
        "if TYPE_CHECKING:\n    from p.a import A",
        "def f():\n    import p.a",
        "def f():\n    from p import a",
        "module = import_module('p.a')",
    ],
)
def test_a_hidden_circle_would_be_found(hidden):
    sources = {"p.a": "import p.b", "p.b": "from p.c import C", "p.c": hidden}
    assert set(circle_in(sources)) == set(sources)


@pytest.mark.parametrize("module", sorted(FILES.keys() - {"dipy_antipodal"}))
def test_imports_point_upwards(module):
    is_shared = FILES[module].parent.name == "dipy_antipodal"
    assert is_shared or layer(module) >= 0, "add the folder to LAYERS"
    for other in imports(FILES[module].read_text(), FILES):
        assert layer(other) <= layer(module), other


@pytest.mark.parametrize("folder", ["io", "report"])
def test_files_and_pages_know_no_estimator(folder):
    for path in (ROOT / "dipy_antipodal" / folder).glob("*.py"):
        named = imports(path.read_text(), FILES)
        assert not [name for name in named if ".estimators" in name], path


def test_a_name_belongs_to_one_file():
    names = Counter(path.stem for path in FILES.values() if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []


def test_a_test_file_is_named_after_the_file_that_it_tests():
    """Only a scenario, which takes a case through many files, has its own name."""
    for path in ROOT.glob("tests/*/**/test_*.py"):
        folder = path.parent.relative_to(ROOT / "tests")
        source = ROOT / "dipy_antipodal" / folder / path.name.removeprefix("test_")
        assert folder.name == "scenarios" or source.is_file(), path


def test_only_the_list_of_steps_imports_them_outside_their_own_folder():
    steps = {type(step).__module__ for step in STEPS}
    for name, path in FILES.items():
        if not name.startswith("dipy_antipodal.corrections"):
            assert not imports(path.read_text(), FILES) & steps, name


def test_a_single_scan_never_enters_the_cohort_code(tmp_path):
    code = (
        "import sys; from dipy_antipodal.workflows.cli import fit_main;"
        "assert fit_main(sys.argv[1:]) == 0;"
        "assert 'dipy_antipodal.cohort' not in sys.modules"
    )
    arguments = (PHANTOM / "dwi.nii.gz", "--skip_existing")
    assert "Wrote" in program(sys.executable, "-c", code, *arguments, cwd=tmp_path)


def test_every_output_option_has_a_writer():
    named = {o.name for o in FitOptions.declared() if o.details.endings}
    request = Request(inputs={FieldSource: True})
    written = {file.option for step in STEPS for file in step.files(request)}
    written |= {f"out_{kind}" for kind in KINDS}
    assert named - {"out_summary", "out_methods"} == written
