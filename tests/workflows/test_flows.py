import inspect
import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from dipy.workflows.base import IntrospectiveArgumentParser
from dipy.workflows.workflow import Workflow

from dipy_antipodal import AntipodalError
from dipy_antipodal.declarations import option
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.workflows import (
    CheckAntipodalFlow,
    FitAntipodalFlow,
    GenAntipodalFlow,
)
from dipy_antipodal.workflows.parsers import Command, Parser
from helpers import assert_close, dipy_fit, load, program


def test_from_python(scan, gtab, tmp_path):
    flow, tables = (
        FitAntipodalFlow(),
        [scan.with_name(f"dwi.{e}") for e in ("bval", "bvec")],
    )
    assert isinstance(flow, Workflow)
    assert flow.run(scan, *tables, smooth=0.006, out_dir=tmp_path) is None
    path = flow.last_generated_outputs["out_sh"]
    assert_close(load(path), dipy_fit(load(scan), gtab, 4, smooth=0.006))
    with pytest.raises(AntipodalError, match="exists"):
        flow.run(str(scan), out_dir=tmp_path)
    FitAntipodalFlow(force=True).run(
        str(scan),
        sh_order_max=np.int64(2),
        exclude=np.flatnonzero(gtab.b0s_mask),
        out_dir=tmp_path,
    )
    assert_close(load(path), dipy_fit(load(scan), gtab, 2))


@pytest.mark.slow
def test_under_run_flow(scan, gtab, tmp_path):
    def run_flow(name, *arguments):
        code = (
            "from dipy.workflows.flow_runner import run_flow;"
            f"from dipy_antipodal.workflows import {name} as Flow;"
            "raise SystemExit(run_flow(Flow()))"
        )
        return program(sys.executable, "-c", code, *arguments, cwd=tmp_path)

    run_flow("GenAntipodalFlow", "--sh_order_max", 4, "--bvals", 1000, "--n_b0", 2)
    tables = ("antipodal.bval", "antipodal.bvec")
    assert (
        json.loads(run_flow("CheckAntipodalFlow", *tables, "--json"))["volumes"] == 17
    )
    Path(tmp_path, "sh.nii.gz").touch()
    flags = ("--smooth", 0.01, "--exclude", 0, "--force", "--log_file", "log")
    run_flow("FitAntipodalFlow", scan, *tables, *flags)
    assert "method rings" in (tmp_path / "log").read_text()
    assert_close(
        load(tmp_path / "sh.nii.gz"), dipy_fit(load(scan), gtab, 4, smooth=0.01)
    )


@pytest.mark.parametrize(
    "flow", [FitAntipodalFlow, GenAntipodalFlow, CheckAntipodalFlow]
)
def test_dipys_parser_understands_every_option(flow):
    parser = IntrospectiveArgumentParser()
    parser.add_workflow(flow())
    assert [entry[0] for entry in parser.doc] == list(
        inspect.signature(flow().run).parameters
    )


def test_a_new_option_is_declared_in_one_place():
    @dataclass(kw_only=True)
    class Extended(FitOptions):
        passes: Sequence[int] | None = option(
            None, "Go over the 100% again.", check=sorted, recorded=True
        )

    parser = Parser(
        Command("try", "Try it.", "", Extended, {"So.": "try"}, {"nargs": "+"})
    )
    assert "Go over the 100% again." in parser.format_help()
    given = parser.parse(["--passes", "3", "1", "dwi.nii", "--normalize"])
    assert (given.pop("inputs"), given.pop("log_level")) == (["dwi.nii"], "INFO")
    record = Extended(**given).record()
    assert (record["passes"], record["normalize"]) == ([1, 3], True)


def test_an_unknown_keyword_is_refused(scan):
    with pytest.raises(TypeError, match="smoth"):
        FitAntipodalFlow().run(scan, smoth="auto")
