"""Damage raw heads at random, and count how often the preset is right.

DATA is the folder that holds raw_heads/. Each seed picks a head, and does one harm of
harms.py to it, or two in a quarter of the runs.

A run is right if it keeps 98% of the mask, has white matter's density to within 10%,
and has fibre ODFs that correlate at 0.95 with those of the sound data that remain. Any
other run has failed, even if it names the cause. The one exception is a harm that
nothing could mend, for which a warning or a refusal is all that can be done.
"""

import argparse
import io
import json
import re
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from copy import deepcopy
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from dipy_antipodal import brain_mask, read_gradients
from dipy_antipodal.workflows.cli import fit_main
from fod_scoring import correlation, white_matter
from harms import HARMS, Head
from scoring import print_table

OUTCOMES = ("right", "beyond mending", "failed, with a warning", "silently wrong")


class Result(NamedTuple):
    """What the preset gave. A scan that was refused has only the warnings."""

    warnings: str
    odf: np.ndarray | None = None
    mask: np.ndarray | None = None


def run_preset(head: Head, *flags: object) -> Result:
    """Write a head as a user would have it, and fit it."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        image = nib.Nifti1Image(head.data.astype(np.float32), head.affine)
        image.header.set_xyzt_units(head.units)
        nib.save(image, folder / "dwi.nii")
        np.savetxt(folder / "dwi.bval", head.bvals[None])
        np.savetxt(folder / "dwi.bvec", head.bvecs.T)
        (folder / "dwi.json").write_text(json.dumps(head.metadata))
        if head.mask is not None:
            mask = nib.Nifti1Image(head.mask.astype(np.uint8), head.affine)
            nib.save(mask, folder / "own.nii")
            flags += ("--mask", folder / "own.nii")
        flags += ("--preset", "tracking", "--mrtrix", "--num_threads", 1)
        flags += ("--out_dir", folder, "--out_sh", "sh.nii", "--out_fod", "fod.nii")
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
            code = fit_main(list(map(str, [folder / "dwi.nii", *flags])))
        if code:
            return Result(said.getvalue())
        odf = nib.load(folder / "fod.nii", mmap=False).get_fdata(dtype=np.float32)
        inside = nib.load(folder / "mask.nii.gz").get_fdata() > 0
        return Result(said.getvalue(), odf, inside)


def scores(found: Result, sound: Result, brain: np.ndarray) -> tuple[float, ...]:
    """Return the share of the brain, the ratio of densities, and the correlation."""
    if found.odf is None:
        return 0, 0, 0
    brain = brain & sound.mask
    is_white = white_matter(sound.odf[brain], 3) & found.mask[brain]
    ours, theirs = found.odf[brain][is_white], sound.odf[brain][is_white]
    return (
        found.mask[brain].mean(),
        np.median(ours[:, 0] / theirs[:, 0]),
        np.nan_to_num(correlation(ours, theirs)).mean(),
    )


def is_right(mask: float, density: float, odfs: float) -> bool:
    """Judge what `scores` returned."""
    return mask >= 0.98 and abs(density - 1) <= 0.1 and odfs >= 0.95


def one_run(
    sound: Head, reference: Result, seed: int, *flags: object
) -> tuple[str, list[str], str]:
    """Return the outcome of one seed, the names of its harms, and the details."""
    rng = np.random.default_rng(seed)
    chosen = rng.choice(len(HARMS), 1 + (rng.random() < 0.25), replace=False)
    harms = [HARMS[i] for i in sorted(chosen)]
    head = deepcopy(sound)
    with np.errstate(all="ignore"):
        causes = [harm(head, rng) for harm in harms]
    found = run_preset(head, *flags)
    figures = scores(found, reference, head.brain)
    if head.spoilt and not is_right(*figures):
        remaining = run_preset(sound, *flags, "--exclude", *head.spoilt)
        figures = scores(found, remaining, head.brain)

    is_crash = "Unexpected" in found.warnings
    if is_right(*figures):
        outcome = "right"
    elif re.search("|".join(causes), found.warnings, re.I) and not is_crash:
        outcome = OUTCOMES[1] if head.is_beyond_mending else OUTCOMES[2]
    else:
        outcome = "silently wrong"
    details = f"{np.round(figures, 3)} {found.warnings!r}"
    return outcome, [harm.__name__ for harm in harms], details


@cache
def raw_head(folder: Path) -> tuple[Head, Result]:
    """Read a sound head, and fit it."""
    image = nib.load(folder / "dwi.nii.gz")
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    data = image.get_fdata(dtype=np.float32)
    brain = brain_mask(image, gtab)
    metadata = json.loads((folder / "dwi.json").read_text())
    sigma = float(np.median(data[brain, 0])) / 30
    head = Head(data, image.affine, gtab.bvals, gtab.bvecs, metadata, brain, sigma)
    return head, run_preset(head)


def on_raw_head(heads: list[Path], seed: int) -> tuple[str, list[str], str]:
    """Do `one_run` on the head that a seed picks."""
    return one_run(*raw_head(heads[seed % len(heads)]), seed)


def main() -> None:
    """Run the seeds, two at a time, and print the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--first", type=int, default=8000, help="the first seed")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seeds", type=int, nargs="+", help="run only these")
    options = parser.parse_args()
    heads = sorted((options.data / "raw_heads").iterdir())
    seeds = options.seeds or range(options.first, options.first + options.runs)

    counts: Counter[tuple[str, str]] = Counter()
    runs = ProcessPoolExecutor(2).map(partial(on_raw_head, heads), seeds)
    for seed, (outcome, harms, details) in zip(seeds, runs, strict=True):
        print(seed, outcome, *harms, details, flush=True)
        counts.update((name, outcome) for name in [*harms, "all runs"])
    names = [*(harm.__name__ for harm in HARMS), "all runs"]
    rows = [[name, *(counts[name, outcome] for outcome in OUTCOMES)] for name in names]
    print_table("Outcomes by harm", ["harm", *OUTCOMES], rows)


if __name__ == "__main__":
    main()
