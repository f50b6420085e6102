from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal import AntipodalError, antipodal_gradient_table
from dipy_antipodal.corrections.step import Cost
from dipy_antipodal.pipeline.budget import _share_out, make_budget
from dipy_antipodal.pipeline.run import execute
from dipy_antipodal.pipeline.workspace import Supervisor
from helpers import plan_for, random_data, write_scan


def test_a_result_that_is_no_longer_wanted_is_not_committed(fit, scan):
    class Gone(Supervisor):
        def confirm(self):
            raise AntipodalError("Too late.")

    assert execute(plan_for(scan), 1, Gone()).error == "Too late."
    assert not Path("o").exists()


@pytest.mark.parametrize("megabytes", [130, 200, 400])
def test_slabs_and_spool_fit_in_the_memory_allowed(megabytes, fit, gtab, tmp_path):
    data = random_data(gtab, (1, 1, 1)).astype("u1") * np.ones((200, 200, 100, 1), "u1")
    scan = write_scan(tmp_path / "dwi.nii", data, gtab)
    budget = make_budget(plan_for(scan, max_memory=f"{megabytes}M"), 64)
    slab_in_and_out = budget.slab * (17 + 15) * 4
    python_and_numpy = 50e6
    assert (
        budget.threads * slab_in_and_out + budget.spool + python_and_numpy
        < megabytes * 1e6
    )


def test_the_steps_working_memory_is_free_again_for_the_fit():
    mb = 10**6
    fit = Cost(thread_memory=300 * mb, spool=900 * mb)
    light, heavy = (
        Cost(thread_memory=100 * mb, working_memory=size * mb) for size in (400, 450)
    )
    # Python takes 80 MB, and two threads then take 600 MB in either phase.
    assert _share_out(fit, light, 700 * mb, 8, 1) == (1, 2, 20 * mb)
    assert _share_out(fit, heavy, 700 * mb, 8, 1) == (1, 1, 70 * mb)


def test_a_fault_on_any_shell_is_counted(fit, tmp_path):
    gtab = antipodal_gradient_table(2, [1000, 3000])
    data = random_data(gtab)
    data[0, 0, 0, gtab.bvals == 1000] = data[1, 0, 0, gtab.bvals == 3000] = np.nan
    run = fit(write_scan(tmp_path / "dwi.nii", data, gtab)).succeeded()
    assert "2 voxels set to zero" in run.err
