"""Time the mask, motion correction and the preset on raw heads, as whole processes.

DATA is the folder that holds raw_heads/. It needs MRtrix3.
"""

import argparse
import shutil
import subprocess
from pathlib import Path

from speed import OURS, TASKS, Bench, Command, beside, in_turn

PRESET = ("--preset", "tracking", "--mrtrix")


def ours(bench: Bench, scan: Path, *flags: str) -> Command:
    """Return our command line. Its outputs get the names that `Bench` clears away."""
    names = ["--out_dir", bench.folder, "--out_sh", "out.nii.gz"]
    if "--preset" in flags:
        names += ["--out_fod", "out_fod.nii.gz", "--out_mask", "out_mask.nii.gz"]
    return [OURS, scan, *flags, *names, "--log_level", "ERROR"]


def preset(bench: Bench, heads: Path) -> None:
    """Race the preset against MRtrix3's steps, which fit two tissues."""
    scan = heads / "siemens_xa30/dwi.nii.gz"
    mask, clean, wm, csf, *normalised = (
        bench.folder / f"out_{name}.nii"
        for name in ("mask", "clean", "wm", "csf", "wm_norm", "csf_norm")
    )
    responses = [bench.folder / f"out_{t}.txt" for t in ("wm", "gm", "csf")]
    table = ["-fslgrad", beside(scan, ".bvec"), beside(scan, ".bval")]
    within = ["-mask", mask, "-quiet"]
    pairs = [responses[0], wm, responses[2], csf]
    theirs = in_turn(
        ["dwi2mask", scan, mask, *table, "-quiet"],
        ["dwidenoise", scan, clean, *within],
        ["dwi2response", "dhollander", clean, *responses, *table, *within],
        ["dwi2fod", "msmt_csd", clean, *pairs, *table, *within],
        ["mtnormalise", wm, normalised[0], csf, normalised[1], *within],
    )
    bench.race(
        scan.parent.name, {"ours": ours(bench, scan, *PRESET), "MRtrix3": theirs}
    )


def study(bench: Bench, heads: Path) -> None:
    """Race the two presets, each into a folder of its own."""
    for folder in sorted(heads.iterdir()):
        start = [OURS, folder / "dwi.nii.gz", "--force", "--log_level", "ERROR"]
        commands = {
            name: [*start, "--preset", name, "--out_dir", bench.folder / name]
            for name in ("tracking", "study")
        }
        bench.race(folder.name, commands)


def mask(bench: Bench, heads: Path) -> None:
    """Race a fit of the brain against one of the whole image."""
    scan = heads / "philips_achieva/dwi.nii.gz"
    whole = ours(
        bench, scan, "--smooth", "joint", "--spatial", "--out_fod", "out_f.nii"
    )
    commands = {
        "--mask auto": [*whole, "--mask", "auto"],
        "whole image": whole,
        "preset": ours(bench, scan, *PRESET),
        "checker": [OURS.replace("_fit_", "_check_"), scan, "--log_level", "ERROR"],
    }
    bench.race(scan.parent.name, commands)


def motion(bench: Bench, heads: Path) -> None:
    """Race motion correction against DIPY's, once, since that takes minutes."""
    scan = heads / "siemens_xa30/dwi.nii.gz"
    flags = ("--correct_motion", "--out_corrected", "out_corrected.nii.gz")
    theirs = [*TASKS, "dipy_motion", scan, bench.folder / "out.nii.gz"]
    commands = {"ours": ours(bench, scan, *flags), "DIPY": theirs}
    Bench(bench.folder, 1).race("motion", commands)


def scale(bench: Bench, heads: Path) -> None:
    """Time the mask and motion, once, at ten times the voxels and the volumes."""
    scans = {"as it is": heads / "siemens_xa30/dwi.nii.gz"}
    for what in ("voxels", "volumes"):
        scans[what] = bench.folder / f"{what}.nii"
        enlarge = [*TASKS, "enlarge", scans["as it is"], scans[what], what]
        subprocess.run(enlarge, check=True)
    flags = ("--mask", "auto", "--correct_motion")
    commands = {name: ours(bench, scan, *flags) for name, scan in scans.items()}
    for what in ("voxels", "volumes"):
        commands[f"{what}, in 500M"] = [*commands[what], "--max_memory", "500M"]
    commands["voxels, preset"] = ours(bench, scans["voxels"], *PRESET)
    Bench(bench.folder, 1).race("ten times the size", commands)


def opposed(bench: Bench, heads: Path) -> None:
    """Time a whole opposed run's correction, once, and at ten times the voxels."""
    runs = [heads / f"siemens_xa30/{name}.nii.gz" for name in ("dwi", "reverse")]
    large = [bench.folder / f"large_{run.name}".removesuffix(".gz") for run in runs]
    for run, enlarged in zip(runs, large, strict=True):
        subprocess.run([*TASKS, "enlarge", run, enlarged, "voxels"], check=True)
        shutil.copy(beside(run, ".json"), beside(enlarged, ".json"))
    flags = ("--mask", "auto", "--correct_motion", "--reverse")
    commands = {
        "as it is": ours(bench, runs[0], *flags, str(runs[1])),
        "ten times the voxels": ours(bench, large[0], *flags, str(large[1])),
    }
    Bench(bench.folder, 1).race("with the opposed run", commands)


def main() -> None:
    """Run the parts asked for."""
    every = (preset, study, mask, motion, scale, opposed)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path, help="for the files that are written")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(options.folder.absolute(), options.repeats)
    for name in options.parts:
        parts[name](bench, options.data.absolute() / "raw_heads")


if __name__ == "__main__":
    main()
