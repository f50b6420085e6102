"""Oracles and small builders. Nothing here uses the package's own mathematics."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.data import get_fnames
from dipy.reconst.shm import sf_to_sh, sh_to_sf_matrix
from scipy.spatial.transform import Rotation

from dipy_antipodal import antipodal_gradient_table
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.scan_inputs import ScanFiles, input_files
from dipy_antipodal.io import staging
from dipy_antipodal.outputs.plan import make_plan

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "tests" / "user_files"
PHANTOM = ROOT / "data" / "simulated_phantom"
BIN = Path(sys.executable).parent
SMALL_64D = [Path(name) for name in get_fnames(name="small_64D")]
BASES = ["descoteaux07_legacy", "descoteaux07", "tournier07", "tournier07_legacy"]
LOCAL_TOKEN = staging._machine() + "0123abcd"  # of a run on this machine
LAS = np.diag([-2.0, 2, 2, 1])

# Other people's data, which is not part of the project.
OUTSIDE = Path(os.environ.get("ANTIPODAL_TEST_DATA", ROOT.parent / "shared" / "data"))
needs_outside_data = pytest.mark.real_data
needs_mrtrix = pytest.mark.skipif(
    not shutil.which("amp2sh") and not os.environ.get("REQUIRE_MRTRIX"),
    reason="MRtrix3 is not installed",
)


def dipy_names(sh_basis):
    return {"basis_type": sh_basis.split("_")[0], "legacy": "legacy" in sh_basis}


def dipy_basis(order, directions, sh_basis="descoteaux07_legacy"):
    sphere = Sphere(xyz=directions)
    names = dipy_names(sh_basis)
    return sh_to_sf_matrix(sphere, sh_order_max=order, return_inv=False, **names).T


def dipy_fit(data, gtab, order, sh_basis="descoteaux07_legacy", smooth=0.0):
    weighted = ~gtab.b0s_mask
    return sf_to_sh(
        np.asarray(data, float)[..., weighted],
        Sphere(xyz=gtab.bvecs[weighted]),
        sh_order_max=order,
        smooth=smooth,
        **dipy_names(sh_basis),
    )


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def table(directions, b=1000, n_b0=1):
    bvals = np.r_[np.zeros(n_b0), np.broadcast_to(b, len(directions))]
    return gradient_table(bvals, bvecs=np.r_[np.zeros((n_b0, 3)), directions])


def ordinary_table():
    return gradient_table(str(SMALL_64D[1]), bvecs=str(SMALL_64D[2]))


def fibre_signal(gtab, axis, s0=100):
    along = (gtab.bvecs @ unit(np.asarray(axis, float))) ** 2
    return s0 * np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * along))


def degrees_between(a, b):
    cosine = np.abs(np.sum(unit(np.asarray(a, float)) * unit(np.asarray(b, float)), -1))
    return np.degrees(np.arccos(np.minimum(cosine, 1)))


def oblique(handedness, shear=0.0):
    turn = Rotation.from_euler("zyx", [70, -25, 40], degrees=True).as_matrix()
    linear = turn @ np.array([[1.5 * handedness, shear, 0], [0, 2, 0], [0, 0, 3.5]])
    return nib.affines.from_matvec(linear, [10, -20, 30])


def random_data(gtab, shape=(4, 3, 2), seed=0):
    data = np.random.default_rng(seed).uniform(20, 60, (*shape, len(gtab.bvals)))
    data[..., gtab.b0s_mask] += 100
    return data.astype(np.float32)


def save(path, data, affine=LAS):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def write_scan(path, data, gtab, affine=LAS):
    """Write an image, and its bval and bvec files beside it."""
    save(path, data, affine)
    stem = path.name.split(".")[0]
    np.savetxt(path.with_name(f"{stem}.bval"), gtab.bvals[None])
    np.savetxt(path.with_name(f"{stem}.bvec"), gtab.bvecs.T)
    return path


def load(path):
    return nib.load(path).get_fdata()


def sidecar(name="sh.json"):
    return json.loads(Path(name).read_text())


def files_in(folder):
    return sorted(
        p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()
    )


def assert_close(actual, expected, tolerance=1e-6):
    """Compare relative to the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def program(*command, **options):
    """Run an outside program that must succeed, and return its output."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def add_scan(path, seed, shape=(4, 3, 2)):
    """Write a scan with directions of its own, and return its coefficients."""
    rings = antipodal_gradient_table(4, 1000)
    gtab = gradient_table(
        rings.bvals, bvecs=Rotation.random(None, seed).apply(rings.bvecs)
    )
    data = random_data(gtab, shape, seed)
    write_scan(Path(path), data, gtab)
    return dipy_fit(data, gtab, 4)


def plan_for(scan, **options):
    """Plan the fit of one scan into the folder o."""
    options = FitOptions([scan], out_dir="o", **options)
    return make_plan(ScanFiles(input_files(Path(scan), {}), Path("o")), options)
