import os
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import settings

from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.workflows import cli
from helpers import OUTSIDE, random_data, write_scan

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# tckgen repeats its streamlines only on one thread.
os.environ.update(MRTRIX_RNG_SEED="2015", MRTRIX_NTHREADS="0")


class Run(NamedTuple):
    code: int
    out: str
    err: str

    def succeeded(self):
        assert self.code == 0, self.err
        return self

    def refused(self, *words, code=1):
        assert self.code == code, self.out + self.err
        assert 1 <= len(self.err.splitlines()) <= 2, self.err
        assert "Traceback" not in self.err and "Unexpected" not in self.err
        for word in words:
            assert str(word) in self.err


def command(main):
    @pytest.fixture
    def fixture(capsys, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)

        def run(*arguments):
            capsys.readouterr()
            return Run(main(list(map(str, arguments))), *capsys.readouterr())

        return run

    return fixture


# The three commands, run in an empty folder.
fit, gen, check = map(command, (cli.fit_main, cli.gen_main, cli.check_main))


@pytest.fixture(autouse=True)
def seeded_global_generator():
    """DIPY draws from NumPy's global generator, as for the folds of kfold_xval."""
    np.random.seed(2015)  # noqa: NPY002


@pytest.fixture
def rng():
    return np.random.default_rng(2015)


@pytest.fixture
def gtab():
    return antipodal_gradient_table(4, 1000, n_b0=2)


@pytest.fixture
def scan(tmp_path, gtab):
    return write_scan(tmp_path / "in" / "dwi.nii.gz", random_data(gtab), gtab)


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_data") and not OUTSIDE.is_dir():
        pytest.skip("set ANTIPODAL_TEST_DATA to the third-party data")
