"""Print the figures of docs/accuracy.md on one shell, the bias field and peaks.

It needs MRtrix3. The data folder holds the real scans that the page describes.

Each shell of two_shell_brain is deconvolved alone, and compared with dwi2fod msmt_csd
of both. That reference shares noise with the shell, and so favours a fit without
smoothing. For the bias field, a head is shaded by a further factor of four from front
to back, or its signal is halved in a ball of 30 mm, and all is learnt again.
"""

from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.data import default_sphere

from dipy_antipodal import (
    AntipodalFODFit,
    AntipodalFODModel,
    brain_mask,
    correct_motion,
    read_gradients,
)
from dipy_antipodal.sphere.peaks import FibrePeaks
from fibre_odfs import RealScan, run_parts
from fod_scoring import correlation, csd, mtnormalise, sh2peaks, white_matter
from scoring import print_table, rms
from short_scan_methods import cached

FULL = 1 / np.sqrt(4 * np.pi)
HEADS = ("siemens_xa30", "dark_centre", "thick_slices")
SPATIAL = {"smooth": "joint", "spatial": True}


def spread_out(directions: np.ndarray, count: int) -> list[int]:
    """Choose some directions, each as far as possible from those before it."""
    chosen = [0]
    while len(chosen) < count:
        nearest = np.abs(directions @ directions[chosen].T).max(axis=1)
        chosen.append(int(np.argmin(nearest)))
    return chosen


def one_shell(folder: Path) -> None:
    """Compare white matter's density from one shell with dwi2fod's from both."""
    scan = RealScan.read(folder / "two_shell_brain")
    reference = scan.theirs()[:, 0]
    b0s = np.flatnonzero(scan.gtab.b0s_mask)
    rows = []
    for row, b in ((1, 1000), (2, 2000)):
        shell = np.flatnonzero(np.abs(scan.gtab.bvals - b) < 100)
        few = shell[spread_out(scan.gtab.bvecs[shell], 28)]
        responses = [response[[0, row]] for response in scan.responses]
        for volumes, count in (([*b0s, *shell], len(shell)), ([*b0s[:2], *few], 28)):
            short = scan.part(volumes)._replace(responses=responses)
            found = [
                short.ours(n_tissues=2, **SPATIAL),
                short.ours(n_tissues=3),
                short.ours(n_tissues=3, **SPATIAL),
                short.ours(n_tissues=3, response=None, **SPATIAL),
            ]
            errors = [rms(odf[:, 0] - reference) / FULL for odf in found]
            rows.append([b, count, *errors])
    header = ["b", "directions", "two tissues", "three, no smoothing", "three"]
    print_table("RMS error of WM's density", [*header, "three, learnt"], rows)


def plain_csd(folder: Path) -> None:
    """Compare one tissue with dwi2fod csd."""
    rows = []
    for name in ("two_shell_brain", "whole_brain"):
        scan = RealScan.read(folder / name)
        response = scan.responses[0][-1]
        theirs = cached(csd, scan.data[scan.scored], scan.gtab, response)
        ours = scan.ours(response=response)
        white = white_matter(theirs, 1)
        error = rms(ours[:, 0] - theirs[:, 0]) / FULL
        rows.append([name, correlation(ours, theirs)[white].mean(), error])
    print_table("Against dwi2fod csd", ["scan", "correlation", "density error"], rows)


class Head:
    """A raw head, with its motion corrected and its brain found."""

    def __init__(self, folder: Path) -> None:
        gtab = read_gradients(folder / "dwi.bval", folder / "dwi.bvec")
        corrected = correct_motion(nib.load(folder / "dwi.nii.gz"), gtab)
        self.gtab = corrected.gtab
        self.affine = corrected.image.affine
        self.data = corrected.image.get_fdata(dtype=np.float32)
        self.mask = brain_mask(corrected.image, self.gtab)

    def fit(self, data: np.ndarray, **options: object) -> AntipodalFODFit:
        """Fit three tissues to data on this head's grid."""
        options = SPATIAL | {"n_tissues": 3, "sh_basis": "tournier07"} | options
        image = nib.Nifti1Image(data.astype(np.float32), self.affine)
        return AntipodalFODModel(self.gtab, **options).fit(image, self.mask)

    def with_lesion(self) -> tuple[np.ndarray, np.ndarray]:
        """Halve the signal in a ball of 30 mm in one hemisphere. Also return it."""
        places = np.moveaxis(np.indices(self.mask.shape), 0, -1)
        points = nib.affines.apply_affine(self.affine, places)
        centre = points[self.mask].mean(axis=0) + np.array([28, 0, 18])
        lesion = self.mask & (np.linalg.norm(points - centre, axis=-1) < 15)
        return self.data * np.where(lesion, 0.5, 1)[..., None], lesion


def bias(folder: Path) -> None:
    """Compare the field with mtnormalise's, and try it on shading and a lesion."""
    rows = []
    for name in HEADS:
        head = Head(folder / "raw_heads" / name)
        fit = head.fit(head.data, correct_bias=True)
        white = fit.shm_coeff[..., 0]
        densities = [values * fit.bias for values in (white, fit.gm, fit.csf)]
        theirs = mtnormalise(densities, head.mask)
        row = [name, rms((fit.bias / theirs - 1)[head.mask])]

        along = np.indices(head.mask.shape)[1]
        shading = 4 ** (along / np.ptp(along[head.mask]))
        shaded = head.fit(head.data * shading[..., None], correct_bias=True)
        row.append(rms((shaded.shm_coeff[..., 0] - white)[head.mask]) / FULL)

        data, lesion = head.with_lesion()
        hurt = head.fit(data, correct_bias=True)
        row.append(1 - hurt.shm_coeff[lesion, 0].mean() / white[lesion].mean())
        rows.append(row)
    header = ["head", "against mtnormalise", "after shading", "loss in the lesion"]
    print_table("The bias field", header, rows)


def peaks_and_dips(folder: Path) -> None:
    """Compare the peaks with those of sh2peaks, and see how negative an ODF gets."""
    rows = []
    for name in HEADS:
        head = Head(folder / "raw_heads" / name)
        for label, options in (
            ("none", {"smooth": 0, "spatial": False}),
            ("joint", {}),
        ):
            fit = head.fit(head.data, correct_bias=True, **options)
            fit = fit[fit.shm_coeff[..., 0] > 0.2 * FULL][::8]
            theirs = sh2peaks(fit.shm_coeff)
            ours = FibrePeaks(8, "tournier07")(fit.shm_coeff.T)
            heights = np.linalg.norm(theirs, axis=2)
            units = np.nan_to_num(ours / np.linalg.norm(ours, axis=2, keepdims=True))
            cosines = np.abs(theirs @ units.swapaxes(1, 2)).max(axis=2) / heights
            counts = heights > 0.1 * heights[:, :1]
            is_found = cosines[counts] > np.cos(np.radians(1))
            amplitudes = fit.odf(default_sphere.subdivide(n=1))
            dips = -amplitudes.min(axis=1) / amplitudes.max(axis=1)
            rows.append([name, label, is_found.mean(), np.median(dips), dips.max()])
    header = ["head", "smoothing", "within a degree", "median dip", "deepest dip"]
    print_table("Peaks and dips", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, one_shell, plain_csd, bias, peaks_and_dips)
