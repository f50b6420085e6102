"""Time the data checks and --repair as whole processes.

    python workflows/benchmarks/data_check_cost.py WORK_FOLDER [--real FOLDER]

It needs 4 GB of disk. With --real, a folder that holds dwi.nii.gz, dwi.bval and
dwi.bvec, it also races the checker against MRtrix3's dwigradcheck on that scan.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from speed import OURS, Bench, beside

CHECK = str(Path(OURS).with_name("dipy_check_antipodal"))

# In another process, since this one's memory would count in each child's.
_DAMAGE = """
import shutil, sys, nibabel as nib, numpy as np
image = nib.load(shutil.copy(*sys.argv[1:]))
data = np.memmap(sys.argv[2], "f4", "r+", image.dataobj.offset, image.shape, "F")
data[..., 7] *= 0.5
for z in range(0, image.shape[2], 4):
    data[:, :, z, 8 + z % 37] *= 0.5
data.flush()
"""


def large_scan(bench: Bench) -> None:
    """Race --repair, on a scan with a bad volume and 37 more bad slices."""
    sound, scan = bench.scan(".nii"), bench.folder / "damaged.nii"
    if not scan.exists():
        subprocess.run([sys.executable, "-c", _DAMAGE, sound, scan], check=True)
    for ending in (".bval", ".bvec"):
        shutil.copy(beside(sound, ending), beside(scan, ending))
    for smooth in ("auto", "joint"):
        commands = {
            "without --repair": bench.ours(scan, "--smooth", smooth),
            "nothing to repair": bench.ours(sound, "--smooth", smooth, "--repair"),
            "--repair": bench.ours(scan, "--smooth", smooth, "--repair"),
        }
        bench.race(f"--smooth {smooth}", commands)
    repair = ("--smooth", "auto", "--repair", "--max_memory")
    report = ("--out_report", str(bench.folder / "out.html"))
    commands = {
        "--repair, 300M": bench.ours(scan, *repair, "300M"),
        "and a report, 450M": bench.ours(scan, *repair, "450M", *report),
        "the checker, 200M": [CHECK, "--dwi", scan, "--max_memory", "200M"],
    }
    bench.race("under --max_memory", commands)


def real_scan(bench: Bench, folder: Path) -> None:
    """Race the checker against dwigradcheck, and --repair against a plain fit."""
    scan, bval, bvec = (folder / f"dwi.{end}" for end in ("nii.gz", "bval", "bvec"))
    theirs = ["dwigradcheck", "-quiet", "-scratch", bench.folder, scan]
    commands = {
        "--dwi": [CHECK, "--dwi", scan],
        "dwigradcheck": [*theirs, "-fslgrad", bvec, bval],
    }
    bench.race(folder.name, commands)
    fit = bench.ours(scan, "--smooth", "auto")
    bench.race(folder.name, {"--smooth auto": fit, "--repair": [*fit, "--repair"]})


def main() -> None:
    """Run the races."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the inputs, which are kept")
    parser.add_argument("--real", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(options.folder.absolute(), options.repeats)
    large_scan(bench)
    if options.real:
        real_scan(bench, options.real)


if __name__ == "__main__":
    main()
