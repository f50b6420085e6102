"""Write data/: the simulated example scan and the ready-to-use direction tables."""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.simulate import Tissue, add_noise
from dipy_antipodal import read_gradients
from dipy_antipodal.workflows.gen import GenOptions, run_gen

GRID = (24, 24, 3)
# The first axis runs to the left, so FSL's bvec axes are the image's own.
AFFINE = np.diag([-2.0, 2.0, 2.0, 1.0])
BUNDLE_DEGREES = (10, 80)
S0, SNR = 1000, 30


def phantom() -> tuple[Tissue, np.ndarray]:
    """Return a disc of grey matter crossed by two bundles, and a label image.

    The labels are 1 and 2 for each bundle alone, 3 where they cross.
    """
    x, y, _ = (np.indices(GRID) - 11.5).reshape(3, -1)
    angles = np.radians(BUNDLE_DEGREES)
    axes = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(2)])
    disc = np.hypot(x, y) < 11.5
    inside = (np.abs(np.outer(y, axes[:, 0]) - np.outer(x, axes[:, 1])) < 3) & disc[
        :, None
    ]
    shares = np.column_stack([inside, disc & ~inside.any(axis=1)])
    tissue = Tissue(
        axes=np.tile([*axes, [0, 0, 1]], (len(x), 1, 1)),
        weights=S0 * shares / np.maximum(shares.sum(axis=1, keepdims=True), 1),
        axial=np.array([1.7e-3, 1.7e-3, 0.8e-3]),
        radial=np.array([0.3e-3, 0.3e-3, 0.8e-3]),
    )
    return tissue, (inside @ [1, 2]).reshape(GRID)


def save(values: np.ndarray, path: Path) -> None:
    """Write an image that says it is simulated."""
    image = nib.Nifti1Image(values, AFFINE)
    image.header["descrip"] = "SIMULATED crossing phantom, not a real scan"
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)


def main() -> None:
    """Write everything."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="data/ in the checkout")
    folder = parser.parse_args().folder

    example = folder / "simulated_phantom"
    tables = run_gen(
        GenOptions(8, 2000, n_b0=3, out_dir=example, out_prefix="dwi", force=True)
    )
    gtab = read_gradients(*tables)
    tissue, labels = phantom()
    signal = tissue.signal(gtab.bvals, gtab.bvecs).reshape(*GRID, -1)
    noisy = add_noise(np.random.default_rng(0), signal, S0 / SNR)
    save(noisy.round().astype(np.int16), example / "dwi.nii.gz")
    save(labels.astype(np.uint8), example / "bundles.nii.gz")

    for order, b in ((4, 1000), (6, 2000), (8, 3000), (10, 4000), (12, 5000)):
        options = GenOptions(
            order,
            b,
            n_b0=1,  # as these were released
            format=["fsl", "mrtrix", "siemens", "philips"],
            out_dir=folder / "tables",
            out_prefix=f"order{order}_b{b}",
            force=True,
        )
        run_gen(options)


if __name__ == "__main__":
    main()
