import inspect
import json
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from dipy.workflows.workflow import Workflow

from dipy_antipodal import AntipodalError
from dipy_antipodal.workflows import (
    CheckAntipodalFlow,
    FitAntipodalFlow,
    GenAntipodalFlow,
    parsers,
)
from dipy_antipodal.workflows.check import run_check
from dipy_antipodal.workflows.gen import run_gen
from dipy_antipodal.workflows.options import FitOptions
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
    "flow, parser, target",
    [
        (FitAntipodalFlow, parsers.fit_parser, FitOptions),
        (GenAntipodalFlow, parsers.gen_parser, run_gen),
        (CheckAntipodalFlow, parsers.check_parser, run_check),
    ],
)
def test_the_flow_and_the_command_take_the_same_options(flow, parser, target):
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if not p.name.endswith("_files")}

    ours, theirs = defaults(flow().run), defaults(target)
    flags = {action.dest for action in parser()._actions}
    assert flags - {"help", "version", "log_level", "log_file"} == theirs.keys()
    assert ours.keys() == theirs.keys() - {"inputs", "force"}
    required = {name for name in ours if theirs[name] is inspect.Parameter.empty}
    assert all(ours[name] == theirs[name] for name in ours.keys() - required)
    documented = [
        line.split(" : ")[0]
        for line in inspect.getdoc(flow.run).splitlines()
        if " : " in line
    ]
    assert documented == list(inspect.signature(flow().run).parameters)


def test_every_option_that_changes_a_result_is_recorded():
    elsewhere = {"inputs", "grad", "mask", "shell", "mrtrix"}  # under other keys
    harmless = {"num_threads", "max_memory", "jobs", "scheduler", "bids"}
    harmless |= {"skip_existing", "force"}
    names = {f.name for f in fields(FitOptions) if f.init and f.name[:4] != "out_"}
    assert FitOptions(["dwi.nii"]).record().keys() == names - elsewhere - harmless
