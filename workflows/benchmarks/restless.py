"""Scan real heads again while they nod, and compare the result with a still scan's.

DATA is the folder that holds raw_heads/. Each head's smooth fit is scanned on 28
directions and 3 b0s, in its own order of slices, with a b0 SNR of 30. The still scan
has the same noise, and goes through the same command. FA is the mean of its highest
30%. MD's error is the RMS distance from that of the scan without noise.

The *hard* case has two shells and one b0, and adds eddy currents, a field with its
reverse b0, and a dark slice at each fast movement. In the *thick* case, every two
slices are measured as one.
"""

import argparse
import json
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import TensorModel
from scipy.ndimage import binary_erosion

from dipy_antipodal import antipodal_gradient_table, read_gradients
from dipy_antipodal.workflows.cli import fit_main
from distortion import blobs_in
from moving_head import RealHead, nodding_path, pose_error, scan_restless, with_noise
from scoring import print_table, rms

HEADS = ("dark_centre", "siemens_xa30", "thick_slices")
# The size of a nod in mm and degrees, and how many there are.
CASES = {"mild": (1, 8), "restless": (2, 14), "hard": (2, 14), "thick": (2, 14)}
FLAGS = "--mask auto --correct_motion --repair --num_threads 1 --log_level ERROR"
OUTPUTS = "--out_corrected c.nii --out_motion m.tsv --out_sh sh.nii"
_FAST = 3  # mm in a volume's duration, from which a slice may lose signal


class Scanner:
    """Scans one head for one case, and has the command correct it."""

    def __init__(self, folder: Path, case: str) -> None:
        self.head = head = RealHead(folder)
        self.case = case
        metadata = json.loads((folder / "dwi.json").read_text())
        self.times = np.array(metadata["SliceTiming"])
        self.affine, self.brain = head.affine, head.brain
        self.gtab = antipodal_gradient_table(6, 2000, n_b0=3)
        self.shifts = None
        if case == "hard":
            self.gtab = antipodal_gradient_table([4, 6], [1000, 2000], n_b0=1)
            self.shifts = blobs_in(head.brain, head.spacing) / head.spacing[1] / 2
        if case == "thick":
            count = len(self.times) // 2
            self.times = np.argsort(np.r_[0:count:2, 1:count:2]) / count
            self.affine = head.affine @ np.diag([1, 1, 2, 1])
            self.brain = _thickened(head.brain * 1.0) > 0.5
        self.excitations = np.unique(self.times, return_inverse=True)[1]

    def signal(self, poses: np.ndarray, polarity: int = 1) -> np.ndarray:
        """Return the scan without noise."""
        head = self.head
        is_thick, is_hard = self.case == "thick", self.case == "hard"
        excitations = self.excitations.repeat(2) if is_thick else self.excitations
        data = scan_restless(
            head.signal,
            head.brain,
            head.spacing,
            self.gtab,
            poses,
            np.resize(excitations, head.brain.shape[2]),
            eddy=float(is_hard),
            shifts=None if self.shifts is None else polarity * self.shifts,
        )
        if is_hard:
            steps = np.diff(poses, axis=1, prepend=poses[:, :1]) * np.repeat([1, 50], 3)
            speeds = np.linalg.norm(steps, axis=2) * poses.shape[1]
            for volume in np.flatnonzero((speeds.max(axis=1) > _FAST)[1:]) + 1:
                data[:, :, excitations == speeds[volume].argmax(), volume] *= 0.4
        return _thickened(data) if is_thick else data

    def corrected(
        self, clean: np.ndarray, poses: np.ndarray
    ) -> tuple[np.ndarray, GradientTable, float]:
        """Return the corrected scan, its table, and the error of its poses."""
        sigma = self.head.b0_level / 30
        with tempfile.TemporaryDirectory() as name:
            scan = f"{name}/dwi.nii"
            noisy = with_noise(clean, sigma)
            nib.save(nib.Nifti1Image(noisy, self.affine), scan)
            np.savetxt(f"{name}/dwi.bval", self.gtab.bvals[None])
            np.savetxt(f"{name}/dwi.bvec", self.gtab.bvecs.T)
            keys = {"SliceTiming": self.times.tolist(), "PhaseEncodingAxis": "j"}
            Path(name, "dwi.json").write_text(json.dumps(keys))
            flags = f"{FLAGS} {OUTPUTS} --out_dir {name}".split()
            if self.shifts is not None:
                reverse = with_noise(self.signal(0 * poses[:1], -1), sigma, 2)
                nib.save(nib.Nifti1Image(reverse, self.affine), f"{name}/reverse.nii")
                flags += ["--reverse", f"{name}/reverse.nii"]
            assert fit_main([scan, *flags, "--out_mask", "mask.nii"]) == 0
            brain = nib.load(f"{name}/mask.nii").get_fdata() > 0
            table = Path(name, "m_excitations.tsv")
            return (
                nib.load(f"{name}/c.nii").get_fdata(dtype="f4"),
                read_gradients(f"{name}/c.bval", f"{name}/c.bvec"),
                pose_error(table, poses, self.affine, self.brain, brain),
            )


def _thickened(values: np.ndarray) -> np.ndarray:
    count = values.shape[2] // 2
    return (values[:, :, 0 : 2 * count : 2] + values[:, :, 1 : 2 * count : 2]) / 2


def _top(fa: np.ndarray) -> float:
    return float(np.sort(fa)[-len(fa) * 3 // 10 :].mean())


def score(data: Path, n_seeds: int, trial: tuple[str, str]) -> list[object]:
    """Return a row of the table, with the range over some paths."""
    warnings.simplefilter("ignore")
    name, case = trial
    scanner = Scanner(data / "raw_heads" / name, case)
    inner = binary_erosion(scanner.brain, iterations=2)
    shape = len(scanner.gtab.bvals), scanner.excitations.max() + 1
    at_rest = np.zeros((*shape, 6))
    clean = scanner.signal(at_rest)
    values, gtab, _ = scanner.corrected(clean, at_rest)
    still = TensorModel(gtab).fit(values[inner])
    true = TensorModel(scanner.gtab).fit(np.abs(clean)[inner])

    found = []
    for seed in range(n_seeds):
        size, n_nods = CASES[case]
        poses = nodding_path(*shape, size, n_nods * shape[0] // 31, seed)
        values, gtab, error = scanner.corrected(scanner.signal(poses), poses)
        fit = TensorModel(gtab).fit(values[inner])
        ratio = rms(fit.md - true.md) / rms(still.md - true.md)
        found.append([100 * (_top(fit.fa) / _top(still.fa) - 1), ratio, error])
    ranges = [f"{min(c):.2f} to {max(c):.2f}" for c in zip(*found, strict=True)]
    if case == "hard":  # whose scan without noise is still distorted
        ranges[1] = ""
    return [name, case, *ranges]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    trials = [(head, case) for case in options.cases for head in HEADS]
    trials = [trial for trial in trials if trial != ("thick_slices", "thick")]
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(partial(score, options.data, options.seeds), trials))
    print_table("Against a still head", ["head", "case", "FA, %", "MD", "mm"], rows)


if __name__ == "__main__":
    main()
