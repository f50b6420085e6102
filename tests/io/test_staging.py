import errno
import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

from dipy_antipodal import AntipodalError
from dipy_antipodal.io import staging as staging_module
from dipy_antipodal.io.staging import Staging, recover, stamp
from helpers import LOCAL_TOKEN

NAMES = ["sh.nii", "odf.nii", "odf.json", "sh.json"]
RENAMES = range(2 * len(NAMES))  # each earlier file aside, and each new one in


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_all(folder, text, **options):
    with Staging(**options) as staging:
        for name in NAMES:
            staging.add(folder / name).write_text(text)
        staging.commit()


@pytest.fixture
def folder(tmp_path):
    write_all(tmp_path, "old")
    return tmp_path


def fail_renames(monkeypatch, numbers, error, *, after=False):
    replace, calls = os.replace, []

    def failing(source, target):
        calls.append(source)
        if after or len(calls) - 1 not in numbers:
            replace(source, target)
        if len(calls) - 1 in numbers:
            raise error

    monkeypatch.setattr(os, "replace", failing)


@pytest.mark.parametrize("number", RENAMES)
def test_a_failed_rename_undoes_the_others(number, folder, monkeypatch):
    fail_renames(monkeypatch, [number], PermissionError(errno.EACCES, "In use"))
    with pytest.raises(AntipodalError, match=r"In use\. Earlier results are untouched"):
        write_all(folder, "new", force=True)
    assert contents(folder) == dict.fromkeys(NAMES, "old")


@pytest.mark.parametrize("number", RENAMES)
def test_ctrl_c_just_after_a_rename_undoes_it(number, folder, monkeypatch):
    fail_renames(monkeypatch, [number], KeyboardInterrupt(), after=True)
    with pytest.raises(KeyboardInterrupt):
        write_all(folder, "new", force=True)
    assert contents(folder) == dict.fromkeys(NAMES, "old")


def test_if_undoing_fails_too_the_next_run_does_it(folder, monkeypatch):
    with monkeypatch.context() as patch:
        fail_renames(patch, range(2, 99), OSError(errno.EIO, "Gone"))
        with pytest.raises(AntipodalError, match=r"kept as .*\.old"):
            write_all(folder, "new", force=True)
    recover([folder / "sh.nii"])
    assert contents(folder) == dict.fromkeys(NAMES, "old")


def test_a_file_that_really_cannot_be_renamed(folder):
    locked = ["chattr", "+i", folder / "odf.nii"]
    try:
        subprocess.run(locked, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("cannot make a file immutable here")
    try:
        with pytest.raises(AntipodalError, match="untouched"):
            write_all(folder, "new", force=True)
    finally:
        subprocess.run(["chattr", "-i", folder / "odf.nii"], check=True)
    assert contents(folder) == dict.fromkeys(NAMES, "old")


KILLED = """
import itertools, os, signal, sys
from pathlib import Path
from dipy_antipodal.io.staging import Staging
replace, count = os.replace, itertools.count()
def dying(source, target):
    replace(source, target)
    if next(count) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
os.replace = dying
with Staging(force=True) as staging:
    for name in sys.argv[2:]:
        staging.add(Path(name)).write_text("new")
    staging.commit()
"""


@pytest.mark.parametrize("number", RENAMES)
def test_a_kill_between_renames_mixes_nothing_and_is_mended(number, folder):
    done = subprocess.run(
        [sys.executable, "-c", KILLED, str(number), *NAMES], cwd=folder
    )
    assert done.returncode == -signal.SIGKILL
    visible = {k: v for k, v in contents(folder).items() if not k.startswith(".")}
    assert len(set(visible.values())) <= 1
    assert "sh.json" not in visible or len(visible) == len(NAMES)
    recover([folder / "sh.nii"])
    all_aside = number >= len(NAMES) - 1
    assert contents(folder) == dict.fromkeys(NAMES, "new" if all_aside else "old")


def test_half_written_files_of_a_dead_run_are_removed_not_used(tmp_path):
    for name in (f".sh.nii.{LOCAL_TOKEN}.part", f".dipy-antipodal.{LOCAL_TOKEN}.lock"):
        (tmp_path / name).touch()
    (tmp_path / ".film.mp4.00000000.part").write_text("someone's download")
    recover([tmp_path / "sh.nii"])
    assert list(contents(tmp_path)) == [".film.mp4.00000000.part"]


@pytest.mark.parametrize("locks_work", [True, False])
def test_a_live_runs_files_are_left_alone(locks_work, folder, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if not locks_work:
        monkeypatch.setattr(staging_module.fcntl, "flock", unsupported)
    with Staging(force=True) as slow:
        for name in NAMES:
            slow.add(folder / name).write_text("slow")
        recover([folder / "sh.nii"])
        write_all(folder, "quick", force=True)
        slow.commit()
    assert contents(folder) == dict.fromkeys(NAMES, "slow")


def test_two_commits_take_turns(folder, monkeypatch):
    replace = os.replace
    rival = threading.Thread(target=lambda: write_all(folder, "second", force=True))

    def inviting(source, target):
        replace(source, target)
        if target.name == "sh.nii" and not rival.ident:
            rival.start()
            rival.join(0.3)

    monkeypatch.setattr(os, "replace", inviting)
    write_all(folder, "first", force=True)
    rival.join()
    assert contents(folder) == dict.fromkeys(NAMES, "second")


def test_only_files_seen_at_planning_may_be_replaced(folder):
    with pytest.raises(AntipodalError, match="written by something else"):
        write_all(folder, "new")
    seen = {folder / name: stamp(folder / name) for name in NAMES}
    (folder / "odf.nii").write_text("edited")
    with pytest.raises(AntipodalError, match=r"odf\.nii was written"):
        write_all(folder, "new", replaceable=seen)
    seen[folder / "odf.nii"] = stamp(folder / "odf.nii")
    write_all(folder, "new", replaceable=seen)
    assert contents(folder) == dict.fromkeys(NAMES, "new")


def test_small_outputs_reach_the_disk_before_the_earlier_ones_go(folder, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda _: synced.append(contents(folder)["sh.json"])
    )
    write_all(folder, "new", force=True)
    assert synced == ["old"] * len(NAMES)


def test_a_failure_leaves_no_new_folders(tmp_path):
    with pytest.raises(ZeroDivisionError), Staging() as staging:
        staging.add(tmp_path / "a/b/sh.nii")
        staging.commit(lambda: 1 / 0)
    assert not list(tmp_path.iterdir())


def test_an_edit_that_keeps_the_size_is_noticed(folder):
    seen = {folder / name: stamp(folder / name) for name in NAMES}
    os.utime(folder / "sh.nii", (1e9, 1e9))
    with pytest.raises(AntipodalError, match=r"sh\.nii was written"):
        write_all(folder, "new", replaceable=seen)


def test_without_locks_a_run_counts_as_dead_after_a_day(tmp_path, monkeypatch):
    monkeypatch.setattr(staging_module, "lock", lambda *_, **__: False)
    for name in (f".sh.nii.{LOCAL_TOKEN}.part", f".dipy-antipodal.{LOCAL_TOKEN}.lock"):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (time.time() - 25 * 3600,) * 2)
    recover([tmp_path / "sh.nii"])
    assert not contents(tmp_path)


def test_large_files_are_replaced_and_let_go(folder, monkeypatch):
    monkeypatch.setattr(staging_module, "SYNC_LIMIT", 0)
    before = set(psutil.Process().children())
    write_all(folder, "new", force=True)
    assert contents(folder) == dict.fromkeys(NAMES, "new")
    _, still_running = psutil.wait_procs(set(psutil.Process().children()) - before, 30)
    assert not still_running


def test_another_machines_run_is_alive_though_its_lock_looks_free(folder, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(staging_module.platform, "node", lambda: "another node")
        theirs = Staging(force=True)
    monkeypatch.setattr(staging_module, "lock", lambda *_, **__: True)
    with theirs:
        for name in NAMES:
            theirs.add(folder / name).write_text("theirs")
        recover([folder / "sh.nii"])
        theirs.commit()
    assert contents(folder) == dict.fromkeys(NAMES, "theirs")


def test_late_recovery_puts_no_old_map_beside_a_newer_result(tmp_path):
    left = [
        f".gfa.nii.{LOCAL_TOKEN}.old",
        f".gfa.nii.{LOCAL_TOKEN}.part",
        f".sh.nii.{LOCAL_TOKEN}.part",
    ]
    for name in (*left, f".dipy-antipodal.{LOCAL_TOKEN}.lock"):
        (tmp_path / name).write_text("complete")
        os.utime(tmp_path / name, (time.time() - 25 * 3600,) * 2)
    (tmp_path / "sh.nii").write_text("newer")
    recover([tmp_path / "sh.nii"])
    assert contents(tmp_path) == {"sh.nii": "newer"}
