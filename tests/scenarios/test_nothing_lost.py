import contextlib
import gzip
import resource
import signal
import subprocess
import time

import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.pipeline.budget import make_budget
from helpers import BIN, PHANTOM, files_in, random_data, write_scan

COMMAND = BIN / "dipy_fit_antipodal"


def snapshot(folder):
    return {name: (folder / name).read_bytes() for name in files_in(folder)}


def test_existing_outputs_need_force(fit, scan, tmp_path):
    for name in ("sh.nii.gz", "sh.json"):
        (tmp_path / name).write_text("mine")
        fit(scan).refused(name, "--force")
        assert (tmp_path / name).read_text() == "mine"
        (tmp_path / name).unlink()


@pytest.mark.parametrize(
    "flags",
    [
        ("--out_sh", "in/dwi.nii.gz"),
        ("--out_gfa", "in/../in/dwi.nii.gz"),
        ("--out_sh", "link.nii.gz"),
        ("--out_sh", "hard_link.nii.gz"),
        ("--out_dir", "folder_link", "--out_odf", "dwi.nii.gz"),
        ("--out_sh", "in/dwi.nii"),  # its sidecar would replace the scan's own
    ],
)
def test_inputs_are_never_overwritten(flags, fit, scan, tmp_path):
    scan.with_name("dwi.json").write_text("{}")
    (tmp_path / "link.nii.gz").symlink_to(scan)
    (tmp_path / "hard_link.nii.gz").hardlink_to(scan)
    (tmp_path / "folder_link").symlink_to(scan.parent)
    before = snapshot(scan.parent)
    fit(scan, *flags, "--force").refused("would overwrite the input")
    assert snapshot(scan.parent) == before


def test_the_log_cannot_land_in_a_data_file(fit, scan):
    bval = scan.with_name("dwi.bval").rename(scan.with_name("values.txt"))
    before = snapshot(scan.parent)
    for log in (bval, scan.with_name("dwi.bvec"), "sh.json"):
        fit(scan, bval, scan.with_name("dwi.bvec"), "--log_file", log).refused(
            ".log", code=2
        )
    assert snapshot(scan.parent) == before


def test_impossible_outputs(fit, scan, tmp_path):
    fit(scan, "--out_odf", "sh.nii").refused("collide", "sh.json")
    fit(scan, "--out_odf", "SH.nii.gz").refused("collide")  # on a Mac, one file
    fit(scan, "--out_dir", scan / "deeper").refused("not a folder")
    (tmp_path / "sh.nii.gz").mkdir()
    fit(scan, "--force").refused("not a regular file")


def test_an_image_that_shares_the_sidecar_is_not_mislabelled(fit, scan):
    fit(scan).succeeded()
    fit(scan, "--out_sh", "sh.nii", "--mrtrix", "--force").refused("mislabel sh.nii.gz")
    assert "not sh.nii.gz" in fit(scan, "--out_sh", "sh.nii", "--force").succeeded().err


def test_a_bad_checksum_keeps_the_earlier_result(fit, scan, tmp_path):
    fit(scan, "--out_dir", "o").succeeded()
    before = snapshot(tmp_path / "o")
    packed = bytearray(gzip.compress(gzip.decompress(scan.read_bytes()), 0))
    packed[-100] ^= 1  # stored without compression, so only the checksum can tell
    scan.write_bytes(packed)
    fit(scan, "--out_dir", "o", "--force").refused("dwi.nii.gz is damaged")
    assert snapshot(tmp_path / "o") == before


@pytest.mark.parametrize(
    "flags",
    [(), ("--out_sh", "sh.nii"), ("--max_memory", "1M"), ("--out_pam", "p.pam5")],
)
def test_a_failed_write_keeps_the_earlier_result(flags, fit, tmp_path):
    arguments = [PHANTOM / "dwi.nii.gz", "--out_dir", "o", *flags]
    fit(*arguments).succeeded()
    before = snapshot(tmp_path / "o")
    limit = 350_000 if "--out_pam" in flags else 50_000
    done = subprocess.run(
        [COMMAND, *arguments, "--force", "--normalize"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1, done.stderr
    assert "Cannot write" in done.stderr and snapshot(tmp_path / "o") == before


@pytest.mark.parametrize("name", ["sh.nii", "sh.nii.gz"])
def test_a_full_disk_keeps_the_earlier_result(name, tmp_path):
    # A small file system of its own, in a mount namespace that ends with the shell.
    shell = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-ec"]
    mount = "mkdir -p disk; mount -t tmpfs -o size=450k none disk; cd disk"
    try:
        subprocess.run([*shell, mount], cwd=tmp_path, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("cannot mount a small file system here")
    script = f"""{mount}; "$@" >/dev/null; cksum * >../before
        "$@" --force --normalize >/dev/null || echo "exit $?"
        cksum * >../after; ls -A"""
    fit = [COMMAND, PHANTOM / "dwi.nii.gz", "--out_sh", name]
    done = subprocess.run(
        [*shell, script, "sh", *fit], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == ["exit 1", "sh.json", name]
    assert "No space left" in done.stderr and done.stderr.count("\n") == 1
    assert (tmp_path / "before").read_text() == (tmp_path / "after").read_text()


@pytest.fixture(scope="module")
def slow_scans(tmp_path_factory):
    folder, gtab = tmp_path_factory.mktemp("slow"), antipodal_gradient_table(8, 1000)
    data = random_data(gtab, (60, 60, 60)).astype(np.int16)
    for subject in "ab":
        write_scan(folder / subject / "dwi.nii", data, gtab)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "number, pattern",
    [(n, "a") for n in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)]
    + [(signal.SIGINT, "*")],
)
def test_a_signal_keeps_the_earlier_result(number, pattern, slow_scans, fit, tmp_path):
    arguments = [slow_scans / pattern / "dwi.nii", "--out_dir", "o", "--force"]
    fit(*arguments, "--sh_order_max", 0).succeeded()
    before = snapshot(tmp_path / "o")
    slow = ["--sigma", "5", "--out_pam", "p.pam5", "--jobs", "2", "--num_threads", "2"]
    process = subprocess.Popen(
        [COMMAND, *arguments, *slow],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not any(path.stat().st_size for path in tmp_path.rglob(".p.pam5.*.part")):
        assert process.poll() is None
        time.sleep(0.005)
    process.send_signal(number)
    said = process.communicate()[1].decode()
    after = snapshot(tmp_path / "o")
    if number == signal.SIGKILL:
        assert {k: v for k, v in after.items() if not k.startswith(".")} == before
        fit(*arguments, "--sh_order_max", 0).succeeded()
        assert not list(tmp_path.rglob(".*"))  # the next run clears up
    else:
        assert process.returncode == 128 + number and after == before
        assert said.splitlines() == [
            "ERROR: Interrupted. Unfinished outputs were removed."
        ]


def test_a_swallowed_signal_still_stops_the_run(fit, scan, tmp_path, monkeypatch):
    def swallow(*arguments):
        with contextlib.suppress(KeyboardInterrupt):  # as a finaliser would
            signal.raise_signal(signal.SIGTERM)
        return make_budget(*arguments)

    monkeypatch.setattr("dipy_antipodal.pipeline.run.make_budget", swallow)
    fit(scan, "--out_dir", "o").refused("Interrupted", code=143)
    assert not (tmp_path / "o").exists()
