"""Record what the installed version does, so that tests can hold later ones to it.

Run it once for each release, with that release installed, into a new folder of
tests/stored. It writes small simulated inputs, the results of some command lines,
and pickled fits.
"""

import argparse
import contextlib
import json
import pickle
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import dipy_antipodal
import dipy_antipodal.workflows
from dipy_antipodal.io.sidecar import fingerprint, name_from, write_json
from dipy_antipodal.workflows.cli import fit_main
from examples import simulate_head

SCAN = "study/sub-01/dwi/sub-01_dwi"
HEAD = "head"  # large enough to train the joint estimator's networks, with a bad slice
STEPPED = "stepped"  # the same, with a step in its gain
RAW = "raw"  # a whole head that moves, with shading, a step in its gain and a bad slice
HEADS = "heads"  # a BIDS study of that head, with an image of the opposite polarity
COMMANDS = {
    "plain": f"{SCAN}.nii.gz --out_odf odf.nii.gz --out_gfa gfa.nii.gz",
    "learnt": f"--shell 1000 {SCAN}.nii.gz {SCAN}.bval {SCAN}.bvec --mrtrix "
    "--smooth auto --sigma auto --mask mask.nii.gz --odf_type csa --out_odf odf.nii",
    "noise_map": f"{SCAN}.nii.gz --sigma noise.nii.gz --normalize --smooth 0.006 "
    "--sh_frame voxel --sh_basis tournier07_legacy --sh_order_max 2 --exclude 0 "
    "--exclude 5 --b0_threshold 20 --out_sh coefficients.nii",
    "reused": f"{SCAN}.nii.gz --shell 1000 --smooth results/learnt/sh.json --sigma 3",
    "pattern": "study/*/dwi/*_dwi.nii.gz --grad grad.b --shell 3000 --jobs 2 "
    "--num_threads 2 --max_memory 500M --log_level warning",
    "bids": "study --bids --sh_basis descoteaux07 --out_gfa gfa.nii.gz",
    "joint": f"{HEAD}.nii.gz --smooth joint --spatial --sigma auto --repair "
    "--sh_order_max 4 --shell 3000",
    "joint_reused": f"{HEAD}.nii.gz --smooth results/joint/sh.json --spatial --repair "
    "--sigma 4 --mrtrix --shell 3000 --out_rish rish.nii.gz --out_dwi fitted.nii.gz",
    "joint_csa": f"{HEAD}.nii.gz --smooth results/joint/sh.json --sh_order_max 2 "
    "--normalize --odf_type csa --out_odf odf.nii.gz --out_gfa gfa.nii.gz",
    "repaired": f"{HEAD}.nii.gz --smooth auto --sigma auto --repair --sh_order_max 2 "
    "--shell 1000 3000 --shell_tolerance 100 --bvalue_scaling no "
    f"--exclude_directionless --out_dwi fitted.nii.gz --dwi_table {SCAN}.bval "
    f"{SCAN}.bvec",
    "study": "study --bids --participant_label 01 --join_runs --out_summary all.tsv "
    "--out_rish rish.nii.gz",
    "fod": f"{SCAN}.nii.gz --response wm.txt gm.txt csf.txt --out_fod fod.nii.gz "
    "--mrtrix --mask mask.nii.gz",
    "fod_joint": f"{HEAD}.nii.gz --smooth results/joint/sh.json --spatial --shell 3000 "
    "--response wm.txt csf.txt --out_fod fod.nii.gz --sh_order_max 8",
    "fod_joint_mirrored": f"{HEAD}.nii.gz --smooth results/joint/sh.json --shell 3000 "
    "--response wm.txt csf.txt --out_fod fod.nii.gz --mrtrix",
    "fod_learnt": f"{HEAD}.nii.gz --sh_order_max 2 --out_fod fod.nii.gz",
    "fod_reused": "study --bids --out_fod fod.nii.gz --sigma 3 --response "
    "results/fod/fod_response_wm.txt results/fod/fod_response_csf.txt",
    "gain": f"{STEPPED}.nii.gz --correct_gain --sh_order_max 2",
    "preset": f"{RAW}.nii.gz --preset tracking --mrtrix --out_motion motion.tsv "
    "--out_corrected corrected.nii.gz --out_peaks peaks.nii.gz",
    "motion": f"{RAW}.nii.gz --correct_motion --phase_axis j --mask auto --out_mask "
    "mask.nii.gz --sh_order_max 2",
    "derivatives": f"{HEADS} --bids --preset study",
}


def write_inputs() -> None:
    """Write a two-shell scan as a BIDS study, with a mask and a noise map."""
    rng = np.random.default_rng(0)
    gtab = dipy_antipodal.antipodal_gradient_table([4, 6], [1000, 3000], n_b0=2)
    axes = rng.standard_normal((4, 3, 3, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    signal = 100 * np.exp(-gtab.bvals * (3e-4 + 1.4e-3 * (axes @ gtab.bvecs.T) ** 2))
    real, imaginary = 3 * rng.standard_normal((2, *signal.shape))
    images = {
        SCAN: np.hypot(signal + real, imaginary),
        "mask": rng.random(axes.shape[:3]) < 0.9,
        "noise": rng.uniform(2, 4, axes.shape[:3]),
    }
    affine = nib.affines.from_matvec(2 * nib.eulerangles.euler2mat(0.3, 0.2, 0.1))
    Path(SCAN).parent.mkdir(parents=True)
    for name, values in images.items():
        nib.save(nib.Nifti1Image(values.astype(np.float32), affine), f"{name}.nii.gz")
    np.savetxt(f"{SCAN}.bval", gtab.bvals[None], "%g")
    np.savetxt(f"{SCAN}.bvec", gtab.bvecs.T, "%.12f")
    np.savetxt("grad.b", np.c_[gtab.bvecs, gtab.bvals], "%.12g")


def write_head() -> None:
    """Write a scan whose fibres turn slowly from voxel to voxel."""
    gtab = dipy_antipodal.read_gradients(f"{SCAN}.bval", f"{SCAN}.bvec")
    x, y, z = np.indices((9, 8, 6)) / 6
    axes = np.stack(
        [np.cos(x + y), np.sin(x + y) * np.cos(z), np.sin(x + y) * np.sin(z)]
    )
    along = np.moveaxis(axes, 0, -1) @ gtab.bvecs.T
    signal = 100 * np.exp(-gtab.bvals * (3e-4 + 1e-3 * y[..., None] * along**2))
    signal[:, :, 2, 7] *= 0.3
    real, imaginary = 4 * np.random.default_rng(1).standard_normal((2, *signal.shape))
    # Whole numbers pack well, and int32 is fitted in double precision.
    values = np.rint(np.hypot(signal + real, imaginary)).astype(np.int32)
    gain = np.where(np.arange(len(gtab.bvals)) < 22, 1, 1.25)
    for name, image in ((HEAD, values), (STEPPED, (values * gain).astype(np.int32))):
        nib.save(nib.Nifti1Image(image, np.diag([-2, 2, 2.5, 1])), f"{name}.nii.gz")
        for ending in ("bval", "bvec"):
            shutil.copy(f"{SCAN}.{ending}", f"{name}.{ending}")


def write_raw_head() -> None:
    """Write the tutorials' moving head, with voxels twice as wide."""
    gtab = dipy_antipodal.antipodal_gradient_table(4, 1500, n_b0=3)
    affine = simulate_head.AFFINE @ np.diag([2, 2, 2, 1])
    grid = np.floor_divide(simulate_head.GRID, 2)
    points = nib.affines.apply_affine(affine, np.indices(grid).reshape(3, -1).T)
    gradients = gtab.bvecs @ simulate_head.TO_WORLD
    times = np.linspace(0, 1, len(gradients))
    volumes = zip(gtab.bvals, gradients, times, strict=True)
    signal = np.array([simulate_head.moving_volume(points, *one) for one in volumes]).T
    signal *= np.exp(points @ [0.005, -0.002, 0])[:, None]
    signal = signal.reshape(*grid, -1) * np.where(times < 0.4, 1, 1.15)
    signal[:, :, 9, 5] *= 0.4
    real, imaginary = 20 * np.random.default_rng(2).standard_normal((2, *signal.shape))
    values = np.rint(np.hypot(signal + real, imaginary)).astype(np.int16)
    nib.save(nib.Nifti1Image(values, affine), f"{RAW}.nii.gz")
    np.savetxt(f"{RAW}.bval", gtab.bvals[None], "%g")
    np.savetxt(f"{RAW}.bvec", gtab.bvecs.T, "%.12f")


def write_study() -> None:
    """Write the raw head as a BIDS study, with a reverse b0 that is linked to it."""
    scan = Path(HEADS, "sub-01/dwi/sub-01_dwi")
    reverse = Path(HEADS, "sub-01/fmap/sub-01_dir-AP_epi")
    for stem in (scan, reverse):
        stem.parent.mkdir(parents=True)
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copy(f"{RAW}.{ending}", f"{scan}.{ending}")

    raw = nib.load(f"{RAW}.nii.gz")
    places = np.indices(raw.shape[:3]).astype(float)
    places[1] += 1.2 * np.sin(places[1] / 5)
    b0 = ndimage.map_coordinates(raw.get_fdata()[..., 0], places, order=1)
    b0 *= np.gradient(places[1], axis=1)
    nib.save(nib.Nifti1Image(b0.astype(np.int16), raw.affine), f"{reverse}.nii.gz")

    for stem, direction in ((scan, "j"), (reverse, "j-")):
        keys = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
        keys["B0FieldIdentifier"] = "pair"
        stem.with_suffix(".json").write_text(json.dumps(keys))


def write_responses() -> None:
    """Write the responses of the simulated fibres, of grey matter and of CSF."""
    z, weights = np.polynomial.legendre.leggauss(40)
    bvals = np.array([0, 1000, 3000])
    scales = np.sqrt(np.pi * (4 * np.arange(5) + 1))
    zonal = np.polynomial.legendre.legvander(z, 8)[:, ::2] * scales
    fibre = 100 * np.exp(-np.outer(bvals, 3e-4 + 1.4e-3 * z**2))
    responses = {
        "wm": (fibre * weights) @ zonal,
        "gm": 460 * np.exp(-8e-4 * bvals),
        "csf": 880 * np.exp(-3e-3 * bvals),
    }
    for name, rows in responses.items():
        np.savetxt(f"{name}.txt", rows, "%.6f", header="Shells: 0,1000,3000")


def write_results() -> None:
    """Run each command line, and drop this machine's folders from its sidecars."""
    for name, command in COMMANDS.items():
        if fit_main([*command.split(), "--out_dir", f"results/{name}"]):
            raise SystemExit(f"Failed: {command}")
    for path in [*Path("results").rglob("*.json"), *Path("results").rglob("*.html")]:
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))
    for report in Path("results").rglob("*_report.html"):
        _renew_fingerprint(report)
    Path("commands.json").write_text(json.dumps(COMMANDS, indent=2) + "\n")


def _renew_fingerprint(report: Path) -> None:
    """Make the sidecars vouch for a report that has lost this machine's folders."""
    for sidecar in report.parent.parent.rglob("*.json"):
        content = json.loads(sidecar.read_text())
        content["Outputs"][name_from(sidecar, report)] = fingerprint(report)
        write_json(sidecar, content)


def write_pickles() -> None:
    """Pickle fits, each of which holds its model, with their predictions."""
    gtab = dipy_antipodal.read_gradients(f"{SCAN}.bval", f"{SCAN}.bvec")
    data = nib.load(f"{SCAN}.nii.gz").get_fdata()
    sidecar = json.loads(Path("results/joint/sh.json").read_text())
    prior = dipy_antipodal.JointPrior.from_json(sidecar["Model"]["Parameters"]["Prior"])
    choices = {
        "plain": {},
        "learnt": {"smooth": "auto"},
        "joint": {"smooth": prior, "spatial": True, "shell_tolerance": 100},
        "csa": {"sh_order_max": 2, "normalize": True, "odf_type": "csa"},
    }
    for name, options in choices.items():
        model = dipy_antipodal.OptimalAntipodalSHModel(gtab, shell=1000, **options)
        fit = model.fit(data)
        with Path(f"{name}.pickle").open("wb") as file:
            _PortablePickler(file, 4).dump((fit, fit.predict()))
    responses = ["wm.txt", "gm.txt", "csf.txt"]
    for name, smooth in (("fod", 0), ("fod_joint", prior)):
        fit = dipy_antipodal.AntipodalFODModel(gtab, responses, smooth=smooth).fit(data)
        with Path(f"{name}.pickle").open("wb") as file:
            _PortablePickler(file, 4).dump((fit, fit.predict()))
    with Path("scheme.pickle").open("wb") as file:
        _PortablePickler(file, 4).dump(
            dipy_antipodal.AntipodalScheme(4, placement="paper")
        )
    gtab = dipy_antipodal.read_gradients(f"{RAW}.bval", f"{RAW}.bvec")
    corrected = dipy_antipodal.correct_motion(nib.load(f"{RAW}.nii.gz"), gtab)
    with Path("corrected.pickle").open("wb") as file:
        _PortablePickler(file, 4).dump(corrected)
    reverse = f"{HEADS}/sub-01/fmap/sub-01_dir-AP_epi.nii.gz"
    image = nib.load(f"{HEADS}/sub-01/dwi/sub-01_dwi.nii.gz")
    preprocessed = dipy_antipodal.preprocess(image, gtab, reverse=reverse)
    with Path("preprocessed.pickle").open("wb") as file:
        _PortablePickler(file, 4).dump(preprocessed)


class _PortablePickler(pickle.Pickler):
    """Pickles arrays without naming numpy's private modules, which have moved."""

    def reducer_override(self, value: object) -> object:
        if isinstance(value, np.ndarray):
            return np.ndarray, (value.shape, value.dtype, bytearray(value.tobytes()))
        if isinstance(value, np.generic):
            return type(value), (value.item(),)
        return NotImplemented


def main() -> None:
    """Fill a new folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True)
    with contextlib.chdir(folder):
        write_inputs()
        write_head()
        write_raw_head()
        write_study()
        write_responses()
        write_results()
        write_pickles()


if __name__ == "__main__":
    main()
