"""Give ``--out_dwi`` to dwi2tensor, dwi2fod and DIPY's CSD, beside other inputs.

The scan is bundle_phantom's short one: 15 directions at b = 1000 and 28 at b = 3000.
Each tool's result is compared with its result on the phantom's noiseless signal in 60
directions a shell. On two_shell_brain, the 32 left-out directions stand in for that.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.data import default_sphere
from dipy.direction import peak_directions
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.shm import sh_to_sf

from dipy_antipodal import AntipodalScheme
from scoring import print_table
from short_scan_data import ShortScan, load, short_scans
from short_scan_methods import cached, dwidenoise

SPHERE = default_sphere.subdivide(n=1)
SINGLE_FIBRE_VOXELS = 200
MAIN_PEAK, WEAK_PEAK = 1 / 3, 0.15  # of a voxel's highest
FITS = {
    "auto": "raw.nii --smooth auto",
    "joint": "raw.nii --smooth joint",
    "spatial": "raw.nii --smooth joint --spatial",
    "spatial, sigma auto": "raw.nii --smooth joint --spatial --sigma auto",
    "dwidenoise, joint": "denoised.nii --smooth joint",
}


def run(command: str, folder: Path) -> None:
    """Run an MRtrix3 command in a folder."""
    words = [*command.split(), "-quiet", "-force", "-nthreads", "0"]
    subprocess.run(words, cwd=folder, check=True)


def write(folder: Path, name: str, scan: ShortScan) -> None:
    """Write a scan's image and FSL files."""
    nib.save(nib.Nifti1Image(scan.data, scan.affine), folder / f"{name}.nii")
    np.savetxt(folder / f"{name}.bval", scan.gtab.bvals[None])
    np.savetxt(folder / f"{name}.bvec", scan.gtab.bvecs.T)


def write_inputs(folder: Path, scan: ShortScan) -> Iterator[tuple[str, str]]:
    """Write each input for the tools, and yield its title and its name."""
    write(folder, "raw", scan)
    yield "raw", "raw"
    write(folder, "denoised", replace(scan, data=cached(dwidenoise, scan)))
    yield "dwidenoise", "denoised"
    for title, options in FITS.items():
        command = [Path(sys.executable).with_name("dipy_fit_antipodal")]
        command += f"{options} --mask mask.nii --out_dwi fitted.nii --force".split()
        command += ["--dwi_table", "dense.bval", "dense.bvec", "--log_level", "ERROR"]
        subprocess.run(command, cwd=folder, check=True)
        yield title, "fitted"


def shells_of(folder: Path, name: str) -> list[int]:
    """List the b-values of a written scan's weighted shells."""
    bvals = np.loadtxt(folder / f"{name}.bval")
    return np.unique(bvals[bvals > 50].round(-2)).astype(int).tolist()


def extract(folder: Path, name: str, shells: str) -> None:
    """Write some shells of a scan to dwi.mif."""
    table = f"-fslgrad {name}.bvec {name}.bval"
    run(f"dwiextract {name}.nii {table} -shells {shells} dwi.mif", folder)


def tensor(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the FA and the main axis that dwi2tensor finds, from the lowest shell."""
    extract(folder, name, f"0,{shells_of(folder, name)[0]}")
    run("dwi2tensor dwi.mif -mask scored.nii tensor.mif", folder)
    run("tensor2metric tensor.mif -fa fa.nii -vector axis.nii -modulate none", folder)
    return np.nan_to_num(load(folder / "fa.nii")), np.nan_to_num(
        load(folder / "axis.nii")
    )


def mrtrix_fods(folder: Path, name: str, scan: ShortScan) -> np.ndarray:
    """Deconvolve the highest shell with dwi2fod, giving (voxels, vertices)."""
    extract(folder, name, str(shells_of(folder, name)[-1]))
    run("amp2response dwi.mif single.nii axis.nii response.txt -lmax 8", folder)
    run("dwi2fod csd dwi.mif response.txt fod.nii -lmax 8 -mask scored.nii", folder)
    coeffs = load(folder / "fod.nii")[scan.scored]
    return sh_to_sf(
        coeffs, SPHERE, sh_order_max=8, basis_type="tournier07", legacy=False
    )


def dipy_fods(folder: Path, name: str, scan: ShortScan) -> np.ndarray:
    """Deconvolve the highest shell with DIPY, giving (voxels, vertices)."""
    bvals, bvecs = (np.loadtxt(folder / f"{name}.{end}") for end in ("bval", "bvec"))
    used = (bvals < 50) | (bvals > bvals.max() - 100)
    gtab = gradient_table(bvals[used], bvecs=bvecs.T[used])
    data = load(folder / f"{name}.nii")[..., used]
    response, _ = response_from_mask_ssst(gtab, data, load(folder / "single.nii") > 0)
    model = ConstrainedSphericalDeconvModel(gtab, response, sh_order_max=8)
    return sh_to_sf(model.fit(data[scan.scored]).shm_coeff, SPHERE, sh_order_max=8)


def peaks_of(fods: np.ndarray, least: float) -> list[np.ndarray]:
    """Return each voxel's peaks that reach `least` of its highest."""
    options = {"relative_peak_threshold": least, "min_separation_angle": 25}
    return [peak_directions(fod, SPHERE, **options)[0] for fod in fods.astype(float)]


def degrees(cosines: np.ndarray) -> np.ndarray:
    """Return the angles between axes."""
    return np.degrees(np.arccos(np.minimum(np.abs(cosines), 1)))


def compare_peaks(fods: np.ndarray, expected: list[np.ndarray]) -> str:
    """Compare fibre ODFs with the main peaks that are `expected` in each voxel.

    Gives the mean degrees from those to the nearest main peak, the same if weak peaks
    count too, and the share of voxels with the right number of main peaks.
    """

    def mean_angle(found: list[np.ndarray]) -> float:
        pairs = zip(found, expected, strict=True)
        angles = [degrees(e @ f.T).min(axis=1) for f, e in pairs if len(f) and len(e)]
        return np.concatenate(angles).mean()

    main, weak = peaks_of(fods, MAIN_PEAK), peaks_of(fods, WEAK_PEAK)
    same = np.mean([len(f) == len(e) for f, e in zip(main, expected, strict=True)])
    return f"{mean_angle(main):.1f} / {mean_angle(weak):.1f} / {same:.0%}"


def compare(scan: ShortScan, reference: ShortScan, folder: Path) -> None:
    """Print how close each input brings the tools to their results on `reference`."""

    def save_mask(name: str, mask: np.ndarray) -> None:
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), scan.affine), folder / name)

    save_mask("mask.nii", scan.mask)
    save_mask("scored.nii", scan.scored)
    write_dense_table(folder, scan.gtab)
    write(folder, "reference", reference)
    true_fa, true_axis = tensor(folder, "reference")
    if not scan.has_truth:
        # White matter, told by its brightness. Noise would get in by its FA.
        bright = reference.data[..., ~reference.gtab.b0s_mask].mean(axis=-1)
        scan = replace(
            scan, scored=scan.mask & (bright > np.quantile(bright[scan.mask], 0.7))
        )
    ranked = np.sort(true_fa[scan.scored])
    save_mask("single.nii", scan.scored & (true_fa >= ranked[-SINGLE_FIBRE_VOXELS]))
    tools = (mrtrix_fods, dipy_fods)
    true_peaks = [
        peaks_of(tool(folder, "reference", scan), MAIN_PEAK) for tool in tools
    ]
    rows = []
    for title, name in write_inputs(folder, scan):
        fa, axis = tensor(folder, name)
        fa_error = float(np.sqrt(np.mean((fa - true_fa)[scan.scored] ** 2)))
        turn = np.median(degrees(np.sum(axis * true_axis, axis=-1))[scan.scored])
        fods = (tool(folder, name, scan) for tool in tools)
        rows.append(
            [title, fa_error, f"{turn:.1f}", *map(compare_peaks, fods, true_peaks)]
        )
    header = ["input", "FA error", "tensor axis", "dwi2fod peaks", "DIPY CSD peaks"]
    print_table(scan.name, header, rows)


def write_dense_table(folder: Path, gtab: GradientTable) -> None:
    """Write a table with a b0, and 91 directions on each of the scan's shells."""
    shells = np.unique(gtab.bvals[~gtab.b0s_mask].round(-2))
    directions = AntipodalScheme(12).directions
    np.savetxt(folder / "dense.bval", np.r_[0, shells.repeat(len(directions))][None])
    np.savetxt(
        folder / "dense.bvec", np.vstack([np.zeros(3), *[directions] * len(shells)]).T
    )


def reference_for(scan: ShortScan, folder: Path) -> ShortScan:
    """Return the noiseless phantom, or else the volumes that `scan` left out."""
    bvals, bvecs = np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec").T
    used = np.isin(bvals.round(-2), scan.gtab.bvals.round(-2))
    if not scan.has_truth:
        fitted = (bvecs[:, None] == scan.gtab.bvecs).all(axis=2).any(axis=1)
        used &= (bvals < 50) | ~fitted
    data = load(folder / ("truth.nii.gz" if scan.has_truth else "dwi.nii.gz"))
    gtab = gradient_table(bvals[used], bvecs=bvecs[used])
    return replace(scan, data=data[..., used], gtab=gtab)


def main() -> None:
    """Print the tables of docs/tractography.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the scans")
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    for name, subset in (("bundle_phantom", "15+28"), ("two_shell_brain", "28")):
        scan = next(s for s in short_scans(data / name) if s.name == f"{name} {subset}")
        with tempfile.TemporaryDirectory() as folder:
            compare(scan, reference_for(scan, data / name), Path(folder))


if __name__ == "__main__":
    main()
