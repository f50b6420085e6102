"""Images that are sound but unusual, and those that only look so."""

import gzip
import itertools
import os
import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from helpers import (
    BIN,
    assert_close,
    dipy_fit,
    load,
    needs_mrtrix,
    oblique,
    program,
    random_data,
    save,
    write_scan,
)


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_maps_are_reoriented(axes, fit, gtab, rng, tmp_path):
    scan = write_scan(tmp_path / "dwi.nii", random_data(gtab), gtab, oblique(1))
    maps = {
        "mask": rng.integers(0, 2, (4, 3, 2)),
        "sigma": rng.uniform(1, 9, (4, 3, 2)),
    }
    for name, values in maps.items():
        image = nib.Nifti1Image(values.astype("f4"), oblique(1))
        nib.save(image, f"{name}.nii")
        flips = rng.choice([-1, 1], 3)
        nib.save(image.as_reoriented(np.c_[axes, flips]), f"{name}_turned.nii.gz")
    fit(
        scan, "--mask", "mask.nii", "--sigma", "sigma.nii", "--out_dir", "a"
    ).succeeded()
    turned = ("--mask", "mask_turned.nii.gz", "--sigma", "sigma_turned.nii.gz")
    fit(scan, *turned).succeeded()
    assert np.array_equal(load("sh.nii.gz"), load("a/sh.nii.gz"))


def test_a_flipped_mask_with_other_voxel_centres_is_refused(fit, scan, tmp_path):
    affine = nib.affines.from_matvec(2 * np.eye(3), [-5, 0, 0])  # -6 would match
    mask = save(tmp_path / "mask.nii", np.ones((4, 3, 2)), affine)
    fit(scan, "--mask", mask).refused("another grid")


def test_gzip_members_and_what_may_follow_them(fit, gtab, tmp_path):
    data = random_data(gtab, (30, 30, 30))
    raw = write_scan(tmp_path / "dwi.nii", data, gtab).read_bytes()
    packed = gzip.compress(raw[:999], 1) + gzip.compress(raw[999:], 1)
    Path("dwi.nii.gz").write_bytes(packed + bytes(512))
    fit("dwi.nii.gz").succeeded()
    assert_close(load("sh.nii.gz"), dipy_fit(data, gtab, 4))
    wrong_checksum = packed[:-8] + bytes([packed[-8] ^ 1]) + packed[-7:]
    for content in (wrong_checksum, packed + b"junk after its last member"):
        Path("dwi.nii.gz").write_bytes(content)
        fit("dwi.nii.gz", "--force").refused("damaged", "stray bytes")


@pytest.mark.parametrize("excess, is_rounding", [(1e-5, True), (0.1, False)])
def test_a_quaternion_that_is_too_long(excess, is_rounding, fit, gtab, tmp_path):
    scan = write_scan(tmp_path / "dwi.nii", random_data(gtab), gtab)
    header = nib.Nifti1Header(scan.read_bytes()[:348])
    header["sform_code"], header["qform_code"] = 0, 1
    header["quatern_b"], header["quatern_c"] = 0.6, 0.8 + excess
    scan.write_bytes(header.binaryblock + scan.read_bytes()[348:])
    if not is_rounding:
        return fit(scan).refused("dwi.nii")
    fit(scan).succeeded()
    assert_close(
        nib.load("sh.nii.gz").header.get_qform_quaternion(), [0, 0.6, 0.8, 0], 1e-3
    )


def run_the_advice(error):
    command = shlex.split(re.search("`(.*)`", error)[1])
    program(*command, env=os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"})


@needs_mrtrix
@pytest.mark.parametrize("name", ["my scan.mif", "my scan.mif.gz"])
def test_the_command_that_converts_a_mif(name, fit, scan, gtab):
    table = ("-fslgrad", scan.with_name("dwi.bvec"), scan.with_name("dwi.bval"))
    program("mrconvert", scan, name, *table)
    run_the_advice(fit(name).err)
    fit("my scan.nii.gz").succeeded()
    assert_close(load("sh.nii.gz"), dipy_fit(load(scan), gtab, 4), 1e-5)


def test_the_command_that_converts_a_hdr(fit, scan, gtab):
    table = (scan.with_name("dwi.bval"), scan.with_name("dwi.bvec"))
    nib.save(nib.load(scan), "pair.hdr")
    run_the_advice(fit("pair.hdr", *table).err)
    fit("pair.nii.gz", *table).succeeded()
    assert_close(load("sh.nii.gz"), dipy_fit(load(scan), gtab, 4))
    fit(scan, "--mask", "pair.img").refused("nib-convert pair.img")
