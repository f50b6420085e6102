"""Score the regions of an atlas on five scans of one head, and the alignment of a T1.

DATA is the folder that holds raw_heads/ and raw_repeats/. TEMPLATES holds ch2bet and
the JHU labels, as Debian's mricron-data has them. Regions count if they have 1.2 ml and
lie in all five scans.

For the planted loss, a tenth of the signal's variation with direction is removed from
one region of the first scan, which is then registered afresh. The T1 is enlarged to
1 mm, and its header is moved by 20 mm and 20 degrees in random ways.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.processing import resample_to_output

from dipy_antipodal.geometry.poses import rigid_transforms
from dipy_antipodal.workflows.cli import fit_main
from scoring import print_table

FLAGS = "--preset study --num_threads 1 --log_level ERROR --force"
PLANTED = 41  # the superior longitudinal fasciculus of one side
N_HEADERS = 6


def fit(scan: Path, folder: Path, *more: object, flags: str = FLAGS) -> float:
    """Run the command, and return its processor time."""
    start = time.process_time()
    words = [scan, "--out_dir", folder, *flags.split(), *more]
    assert fit_main(list(map(str, words))) == 0
    return time.process_time() - start


def regions_in(folder: Path) -> pd.DataFrame:
    """Read a scan's table."""
    return pd.read_csv(folder / "regions.tsv", sep="\t", index_col="label")


def score_repeats(data: Path, atlas: list[object], work: Path) -> None:
    """Print how the regions vary between the scans, and what they cost."""
    scans = [data / "raw_heads/dark_centre/dwi.nii.gz"]
    scans += sorted(data.glob("raw_repeats/*.nii.gz"))
    without = min(fit(scans[0], work / "plain") for _ in range(2))
    seconds = [fit(scan, work / str(n), *atlas) for n, scan in enumerate(scans)]
    tables = pd.concat([regions_in(work / str(n)) for n in range(len(scans))])
    by_region = tables.groupby("label")
    counts = (by_region.fa.count() == len(scans)) & (by_region.volume_ml.mean() > 1.2)
    rows = []
    for name in ("fa", "md", "density"):
        means = by_region[name].mean()[counts]
        variation = 100 * by_region[name].std()[counts] / means
        rows.append([name, f"{means.mean():.3g}", variation.median(), variation.max()])
    title = f"{counts.sum()} regions, for {seconds[0] - without:.1f} s more"
    print_table(title, ["measure", "mean", "median variation, %", "largest"], rows)


def score_planted_loss(data: Path, atlas: list[object], work: Path) -> None:
    """Print how the first scan's regions change."""
    stem = data / "raw_heads/dark_centre/dwi"
    image = nib.load(f"{stem}.nii.gz")
    values = image.get_fdata(dtype=np.float32)
    inside = nib.load(work / "0/regions_labels.nii.gz").get_fdata() == PLANTED
    weighted = values[inside, 1:]
    values[inside, 1:] -= 0.1 * (weighted - weighted.mean(axis=1, keepdims=True))
    nib.save(nib.Nifti1Image(values, image.affine), work / "planted.nii")
    for ending in ("bval", "bvec"):
        shutil.copyfile(f"{stem}.{ending}", work / f"planted.{ending}")
    fit(work / "planted.nii", work / "planted", *atlas)
    changes = 100 * (regions_in(work / "planted").fa / regions_in(work / "0").fa - 1)
    others = changes.drop(PLANTED).abs()
    rows = [[changes[PLANTED], others.median(), others.max()]]
    print_table("Change of FA, %", ["planted", "others, median", "largest"], rows)


def score_t1(data: Path, work: Path) -> None:
    """Print how far apart the T1 ends from different headers, and what it costs."""
    folder = data / "raw_heads/siemens_xa30"
    fit(folder / "dwi.nii.gz", work / "head", "--reverse", folder / "reverse.nii.gz")
    scan = work / "head/corrected.nii.gz"
    flags = "--mask auto --num_threads 1 --log_level ERROR --force"
    t1 = resample_to_output(nib.load(folder / "t1.nii.gz"), 1, order=1)
    corners = np.c_[50 * (2 * np.array(list(np.ndindex(2, 2, 2))) - 1), np.ones(8)].T
    without = fit(scan, work / "t1", flags=flags)
    rng = np.random.default_rng(0)
    places, seconds = [], []
    for _ in range(N_HEADERS):
        ways = rng.standard_normal((2, 3))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        moved = rigid_transforms(np.r_[20 * ways[0], np.radians(20) * ways[1]][None])[0]
        path = work / "t1.nii.gz"
        nib.save(nib.Nifti1Image(np.asarray(t1.dataobj), moved @ t1.affine), path)
        seconds.append(fit(scan, work / "t1", "--t1", path, flags=flags) - without)
        found = nib.load(work / "t1/t1_aligned.nii.gz").affine
        places.append(found @ np.linalg.inv(t1.affine) @ corners)
    apart = np.linalg.norm(places - np.mean(places, axis=0), axis=1).max()
    print_table("The T1", ["mm from their mean", "seconds"], [[apart, max(seconds)]])


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("templates", type=Path, metavar="TEMPLATES")
    options = parser.parse_args()
    labels = "JHU-WhiteMatter-labels-1mm"
    names = ("ch2bet.nii.gz", f"{labels}.nii.gz", f"{labels}.nii.txt")
    atlas = ["--atlas", *(options.templates / name for name in names)]
    with tempfile.TemporaryDirectory() as work:
        score_t1(options.data, Path(work))
        score_repeats(options.data, atlas, Path(work))
        score_planted_loss(options.data, atlas, Path(work))


if __name__ == "__main__":
    main()
