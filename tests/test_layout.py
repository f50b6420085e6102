"""A folder of the package imports only from the folders above it."""

import ast

import pytest

from helpers import ROOT

PACKAGE = ROOT / "dipy_antipodal"
LAYERS = ["sphere", "acquisition", "reconst", "quality", "io", "report"]
LAYERS += ["pipeline", "cohort", "workflows"]


def imported_layers(path):
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    ours = [name for name in names if name.startswith("dipy_antipodal.")]
    return {name.split(".")[1] for name in ours} & set(LAYERS)


@pytest.mark.parametrize(
    "folder", sorted(p.parent.name for p in PACKAGE.glob("*/__init__.py"))
)
def test_imports_point_upwards(folder):
    allowed = set(LAYERS[: LAYERS.index(folder) + 1])
    for path in (PACKAGE / folder).rglob("*.py"):
        assert imported_layers(path) <= allowed, path


def test_the_shared_modules_import_from_no_folder():
    for path in PACKAGE.glob("[!_]*.py"):
        assert not imported_layers(path), path
