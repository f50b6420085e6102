"""--out_methods says only what ran."""

import json
from pathlib import Path

import numpy as np

from helpers import (
    sidecar,
    write_scan,
)
from simulate_head import AFFINE
from simulated import GTAB, scanned


def test_the_methods_do_not_claim_a_motion_that_was_only_measured(fit):
    scan = write_scan(Path("dwi.nii"), scanned(is_moving=True), GTAB, AFFINE)
    fit(scan, "--out_motion", "m.tsv", "--out_methods", "m.md").succeeded()
    assert sidecar("sh.json")["Motion"]["Matters"]
    methods = Path("m.md").read_text()
    assert "Head motion was not corrected" in methods and "Andersson" not in methods


def test_the_methods_name_the_versions_that_made_the_fit(fit, scan):
    flags = (scan, "--out_methods", "m.md", "--skip_existing")
    fit(*flags).succeeded()
    assert f"NumPy {np.__version__}" in " ".join(Path("m.md").read_text().split())
    keys = sidecar("sh.json")
    keys["GeneratedBy"]["Libraries"]["NumPy"] = "1.2.3"
    Path("sh.json").write_text(json.dumps(keys))
    fit(*flags).succeeded()
    assert "NumPy 1.2.3" in " ".join(Path("m.md").read_text().split())
