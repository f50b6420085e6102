import os
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client

from helpers import (
    BIN,
    add_scan,
    assert_close,
    files_in,
    load,
)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def busy_one(processes):
    """Return a process that is writing a PAM file, if there is one."""
    for process in processes:
        if any(".p.pam5." in file.path for file in process.open_files()):
            return process


SLOW = ("in/*/dwi.nii", "--out_dir", "o", "--out_pam", "p.pam5")


@pytest.fixture
def slow_cohort(fit):
    return {f"s{i}": add_scan(f"in/s{i}/dwi.nii", i, (40, 40, 40)) for i in range(3)}


def test_a_killed_job_fails_alone(slow_cohort):
    command = [BIN / "dipy_fit_antipodal", *SLOW, "--jobs", "2", "--num_threads", "2"]
    parent = psutil.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL)
    wait_for(lambda: busy_one(parent.children())).kill()
    assert b"2 fitted, 0 skipped, 1 failed" in parent.communicate()[1]
    assert len(list(Path("o").glob("*/sh.nii.gz"))) == 2


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler and two workers on loopback, in a folder of their own."""
    home, processes = tmp_path_factory.mktemp("dask"), []

    def start(*arguments):
        common = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        common += ["--scheduler-file", "s.json"]
        command = [BIN / "dask", *arguments, *common]
        processes.append(psutil.Popen(command, cwd=home, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".")
        with Client(scheduler_file=str(home / "s.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in processes:
            if process.poll() is None:
                process.send_signal(signal.SIGKILL)
            process.wait()


def test_a_cluster_survives_a_killed_worker(cluster, slow_cohort):
    address, workers = cluster
    add_scan("in/bad/dwi.nii", 9)
    os.remove("in/bad/dwi.bval")
    command = [BIN / "dipy_fit_antipodal", *SLOW, "--scheduler", address]
    client = subprocess.Popen(
        command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
    )
    try:
        wait_for(lambda: busy_one(workers)).kill()
        said = client.communicate(timeout=120)[1]
    finally:
        client.kill()
    assert client.returncode == 3 and b"3 fitted, 0 skipped, 1 failed" in said
    for name, coeffs in slow_cohort.items():
        assert files_in(Path("o", name)) == ["p.pam5", "sh.json", "sh.nii.gz"]
        assert_close(load(f"o/{name}/sh.nii.gz"), coeffs)
