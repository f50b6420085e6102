"""Score the noise map and the tensor, and what Gibbs removal does to the fit.

DATA is the folder that holds raw_heads/. It needs MRtrix3.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import TensorModel

from dipy_antipodal import (
    OptimalAntipodalSHModel,
    antipodal_gradient_table,
    brain_mask,
    read_gradients,
)
from dipy_antipodal.workflows.cli import fit_main
from fod_scoring import correlation, white_matter
from scoring import print_table, rms

DWIDENOISE = "dwidenoise dwi.nii d.nii -noise theirs.nii -mask mask.nii -force -quiet"


def read(folder: Path) -> tuple[nib.Nifti1Image, GradientTable]:
    """Return a scan and its table."""
    gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
    return nib.load(folder / "dwi.nii.gz"), gtab


def fit(scan: Path, out: Path, *flags: object) -> None:
    """Run our command."""
    words = [scan, *flags, "--out_dir", out, "--force", "--log_level", "ERROR"]
    if fit_main(list(map(str, words))):
        raise RuntimeError(f"{scan} was not fitted.")


def load(path: Path) -> np.ndarray:
    """Return an image's values."""
    return nib.load(path, mmap=False).get_fdata(dtype=np.float32)


def noise(heads: Path, work: Path) -> None:
    """Plant noise that varies threefold in ring scans made from real heads' fits."""
    rows = []
    for name in ("dark_centre", "toshiba"):
        image, gtab = read(heads / name)
        brain = brain_mask(image, gtab)
        nib.save(nib.Nifti1Image(brain.astype("u1"), image.affine), work / "mask.nii")
        fitted = OptimalAntipodalSHModel(gtab, smooth="joint").fit(image, brain)
        middle = np.argwhere(brain).mean(axis=0)
        places = np.moveaxis(np.indices(brain.shape), 0, -1) - middle
        shape = 0.6 + np.exp(-np.sum(places**2, axis=-1) / 300) + 0.008 * places[..., 0]
        for order, snr in ((4, 30), (8, 30), (8, 15)):
            rings = antipodal_gradient_table(order, gtab.bvals.max())
            true = np.median(fitted.b0[brain]) / snr * shape
            signal = fitted.predict(rings)
            draws = np.random.default_rng(0).standard_normal((2, *signal.shape))
            real, imaginary = draws * true[..., None]
            data = np.hypot(signal + real, imaginary).astype(np.float32)
            nib.save(nib.Nifti1Image(data, image.affine), work / "dwi.nii")
            np.savetxt(work / "dwi.bval", rings.bvals[None])
            np.savetxt(work / "dwi.bvec", rings.bvecs.T)
            fit(work / "dwi.nii", work, "--out_noise", "ours.nii")
            subprocess.run(DWIDENOISE.split(), cwd=work, check=True)
            maps = [load(work / f"{whose}.nii") for whose in ("ours", "theirs")]
            errors = [rms(found[brain] / true[brain] - 1) for found in maps]
            rows.append([name, len(rings.bvals) - 1, snr, *errors])
    print_table(
        "RMS error of the noise",
        ["head", "directions", "SNR", "ours", "dwidenoise"],
        rows,
    )


def tensor(heads: Path, work: Path) -> None:
    """Compare FA with that of DIPY's weighted fit."""
    rows = []
    for folder in sorted(heads.iterdir()):
        flags = ("--mask", "auto", "--out_mask", "mask.nii", "--out_tensor", "t.nii")
        fit(folder / "dwi.nii.gz", work, *flags)
        image, gtab = read(folder)
        at = tuple(np.argwhere(load(work / "mask.nii"))[::10].T)
        theirs = TensorModel(gtab).fit(image.get_fdata()[at]).fa
        errors = np.abs(load(work / "t_fa.nii")[at] - theirs)
        rows.append([folder.name, np.mean(errors < 0.01)])
    print_table("Share of the brain within 0.01 of DIPY's FA", ["head", "share"], rows)


def gibbs(heads: Path, work: Path) -> None:
    """Fit two runs of one head with and without ``mrdegibbs``, and compare them."""
    folder = heads / "siemens_xa30"
    stems = ("dwi", "reverse")
    rows = []
    for tool in ("mrconvert", "mrdegibbs"):
        for stem in stems:
            files = [folder / f"{stem}.nii.gz", work / f"{stem}.nii"]
            subprocess.run([tool, *files, "-force", "-quiet"], check=True)
            run = nib.load(files[1])
            b0 = nib.Nifti1Image(run.dataobj[..., 0], run.affine)
            nib.save(b0, work / f"{stem}_b0.nii")
        for stem, other in (stems, stems[::-1]):
            table = [folder / f"{stem}.{ending}" for ending in ("bval", "bvec")]
            flags = ["--preset", "tracking", "--mrtrix", "--out_tensor", "t.nii"]
            flags += ["--reverse", work / f"{other}_b0.nii"]
            fit(work / f"{stem}.nii", work / stem, *table, *flags)
        odfs = [load(work / stem / "fod.nii.gz") for stem in stems]
        fa = [load(work / stem / "t_fa.nii") for stem in stems]
        if not rows:
            both = odfs[0].any(axis=-1) & odfs[1].any(axis=-1)
            white = tuple(np.argwhere(both)[white_matter(odfs[0][both], 3)].T)
        alike = np.nanmean(correlation(odfs[0][white], odfs[1][white]))
        rows.append([tool, alike, fa[0][white].mean(), rms((fa[0] - fa[1])[white])])
    print_table(
        "Gibbs removal", ["after", "ODFs between runs", "FA", "FA between runs"], rows
    )


def main() -> None:
    """Run the three parts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    heads = parser.parse_args().data / "raw_heads"
    for part in (noise, tensor, gibbs):
        with tempfile.TemporaryDirectory() as name:
            part(heads, Path(name))


if __name__ == "__main__":
    main()
