"""Real processes and a real Dask cluster on loopback, killed and interrupted."""

import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread

import psutil
import pytest
from distributed import Client

from dipy_antipodal import __version__
from dipy_antipodal.cohort.cluster import _Task
from dipy_antipodal.pipeline.workspace import Supervisor
from helpers import BIN, add_scan, assert_close, files_in, load, plan_for, program

pytestmark = pytest.mark.slow

SLOW = ("in/*/dwi.nii", "--out_dir", "o", "--out_pam", "p.pam5", "--sigma", "1e-9")
JOBS = ("--jobs", "2", "--num_threads", "2")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def busy_one(processes):
    """Return a process that is writing a PAM file, if there is one."""
    for process in processes:
        with suppress(psutil.Error):
            if any(".p.pam5." in file.path for file in process.open_files()):
                return process


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def command(*arguments):
    process = psutil.Popen(
        [BIN / "dipy_fit_antipodal", *arguments],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


@pytest.fixture
def slow_cohort(fit):
    return {f"s{i}": add_scan(f"in/s{i}/dwi.nii", i, (40, 40, 40)) for i in range(3)}


def assert_fitted(expected):
    for name, coeffs in expected.items():
        assert files_in(Path("o", name)) == ["p.pam5", "sh.json", "sh.nii.gz"]
        assert_close(load(f"o/{name}/sh.nii.gz"), coeffs)


def test_a_killed_job_fails_alone(slow_cohort):
    with command(*SLOW, *JOBS) as parent:
        wait_for(lambda: busy_one(parent.children())).kill()
        assert b"2 fitted, 0 skipped, 1 failed" in parent.communicate()[1]
    assert len(list(Path("o").glob("*/sh.nii.gz"))) == 2
    assert not list(Path("o").glob("*/.*"))


def test_jobs_end_with_a_killed_parent_and_the_run_resumes(slow_cohort, fit):
    with command(*SLOW, *JOBS) as parent:
        wait_for(lambda: busy_one(parent.children()))
        children = parent.children()
        for child in children:  # so that none can finish before the kill
            child.suspend()
        parent.kill()
        parent.wait()
        done = set(Path("o").glob("*/sh.json"))
        for child in children:
            child.resume()
    wait_for(lambda: all(map(has_ended, children)), 30)
    assert set(Path("o").glob("*/sh.json")) == done
    fit(*SLOW, "--skip_existing").succeeded()
    assert_fitted(slow_cohort)


def test_jobs_need_no_guard_in_the_callers_script(fit):
    expected = [add_scan(f"in/s{i}/dwi.nii", i) for i in range(3)]
    Path("script.py").write_text(
        "from dipy_antipodal.workflows import FitAntipodalFlow\n"
        "print('started')\n"
        "FitAntipodalFlow().run('in/*/dwi.nii', out_dir='o', jobs=2, num_threads=2)\n"
    )
    assert program(sys.executable, "script.py").count("started") == 1
    assert_close(load("o/s2/sh.nii.gz"), expected[2])


class Cluster:
    """A scheduler and its workers, in a folder of their own."""

    def __init__(self, home):
        self.home, self.processes = home, []

    def start(self, *arguments, package=None):
        """`package` is the source of an impostor that hides the real package."""
        environment = dict(os.environ)
        if package is not None:
            folder = self.home / f"impostor{len(self.processes)}"
            folder.mkdir()
            (folder / "dipy_antipodal.py").write_text(package)
            environment["PYTHONPATH"] = str(folder)
        common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", "s.json"]
        common += ["--dashboard-address", "127.0.0.1:0"]
        process = psutil.Popen(
            [BIN / "dask", *arguments, *common],
            cwd=self.home,
            env=environment,
            stderr=subprocess.DEVNULL,
        )
        self.processes.append(process)
        return process

    def scheduler(self, package=None):
        self.start("scheduler", "--port", "0", package=package)
        with self.client() as client:
            self.address = client.scheduler.address

    def stop(self, keep):
        for process in self.processes[keep:]:
            if process.poll() is None:
                process.kill()
            process.wait()

    def workers(self, count, package=None):
        flags = ("--nthreads", "1", "--no-nanny", "--local-directory", ".")
        started = [self.start("worker", *flags, package=package) for _ in range(count)]
        with self.client() as client:
            client.wait_for_workers(
                sum(p.poll() is None for p in self.processes) - 1, 120
            )
        return started

    def client(self):
        return Client(scheduler_file=str(self.home / "s.json"), timeout=120)


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("dask"))
    cluster.scheduler()
    yield cluster
    cluster.stop(keep=0)


@pytest.fixture
def cluster(shared_cluster):
    """A running scheduler, whose workers are each test's own."""
    yield shared_cluster
    shared_cluster.stop(keep=1)
    with shared_cluster.client() as client:
        wait_for(lambda: not client.nthreads())


def test_a_cluster_survives_a_killed_worker(cluster, slow_cohort):
    address, workers = cluster.address, cluster.workers(2)
    add_scan("in/bad/dwi.nii", 9)
    os.remove("in/bad/dwi.bval")
    with command(*SLOW, "--scheduler", address) as client:
        wait_for(lambda: busy_one(workers)).kill()
        said = client.communicate(timeout=120)[1]
    assert client.returncode == 3 and b"3 fitted, 0 skipped, 1 failed" in said
    assert_fitted(slow_cohort)


def test_a_cluster_that_loses_its_last_worker_is_given_up(
    cluster, slow_cohort, fit, monkeypatch
):
    monkeypatch.setattr("dipy_antipodal.cohort.cluster.PATIENCE", 2)
    workers = cluster.workers(1)
    killer = Thread(target=lambda: wait_for(lambda: busy_one(workers)).kill())
    killer.start()
    run = fit(*SLOW, "--scheduler", cluster.address)
    killer.join()
    assert run.code == 3 and "last worker has gone. Waiting 2 s" in run.err
    assert "no worker for 2 s" in run.err and "--skip_existing" in run.err


def test_a_task_whose_command_has_ended_does_not_commit(cluster, fit):
    add_scan("in/s0/dwi.nii", 0, (40, 40, 40))
    address, workers = cluster.address, cluster.workers(1)
    fit("in/*/dwi.nii", "--out_dir", "o", "--sh_order_max", 0).succeeded()
    before = {path: path.read_bytes() for path in Path("o/s0").iterdir()}
    for number in (signal.SIGINT, signal.SIGKILL):
        with command(*SLOW, "--scheduler", address, "--force") as client:
            wait_for(lambda: busy_one(workers)).suspend()
            client.send_signal(number)
            client.communicate(timeout=60)
        workers[0].resume()
        wait_for(lambda: not list(Path("o/s0").glob(".*")))
        assert {path: path.read_bytes() for path in Path("o/s0").iterdir()} == before


MISSING = "raise ModuleNotFoundError(\"No module named 'dipy_antipodal'\")"


def test_workers_need_this_version(cluster, fit, scan):
    address = cluster.address
    for package, words in (
        (MISSING, "cannot import"),
        ("__version__ = '0.1.0'", "0.1.0"),
    ):
        (worker,) = cluster.workers(1, package)
        fit(scan, "--scheduler", address).refused(__version__, "the worker tcp", words)
        worker.kill()
        worker.wait()


def test_a_worker_that_joins_later_is_checked_too(cluster, slow_cohort):
    address, workers = cluster.address, cluster.workers(1)
    with command(*SLOW, "--scheduler", address) as client:
        wait_for(lambda: busy_one(workers)).kill()
        workers[0].wait()
        cluster.workers(1, MISSING)
        assert b"joined later cannot import it" in client.communicate(timeout=60)[1]
    assert client.returncode == 3


def test_a_task_that_runs_twice_succeeds_twice(fit, scan):
    task = pickle.dumps(_Task(plan_for(scan), 1, Supervisor()))
    assert [pickle.loads(task).error for _ in range(2)] == [None, None]
    fit(scan, "--out_dir", "o", "--force", "--mrtrix").succeeded()
    assert "written by something else" in pickle.loads(task).error


def test_the_scheduler_needs_this_version_too(fit, scan, tmp_path_factory):
    own = Cluster(tmp_path_factory.mktemp("dask"))
    try:
        own.scheduler(MISSING)
        fit(scan, "--scheduler", own.address).refused("the scheduler cannot import")
    finally:
        own.stop(keep=0)


def test_another_python_is_refused_before_any_code_is_sent(cluster, fit, scan):
    address = cluster.address
    pretend = "import distributed.versions as v\nreal = v.get_system_info()\n"
    pretend += "v.get_system_info = lambda: real | {'python': '3.99.1.final.0'}"
    (cluster.home / "pretend.py").write_text(pretend)
    cluster.start("worker", "--no-nanny", "--preload", "pretend.py")
    with cluster.client() as client:
        client.wait_for_workers(1, 120)
    fit(scan, "--scheduler", address).refused("has Python 3.99.1")
