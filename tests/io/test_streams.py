import gzip
import tempfile

import nibabel as nib
import numpy as np
import pytest

from dipy_antipodal.pipeline import budget
from helpers import (
    LAS,
    assert_close,
    dipy_fit,
    files_in,
    load,
    needs_mrtrix,
    oblique,
    program,
    random_data,
    save,
    write_scan,
)


@pytest.fixture
def tables(scan):
    return scan.with_name("dwi.bval"), scan.with_name("dwi.bvec")


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "<i2", ">u2", ">i4", "<i8", ">f4", "<f8"]
)
def test_any_real_dtype_byte_order_and_scaling(kind, name, dtype, fit, gtab, tables):
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    header.set_data_dtype(dtype)
    data = random_data(gtab, (11, 10, 9))
    data[:, :, :6] = 0
    image = kind(data, LAS, header)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"padding"))
    nib.save(image, name)
    assert (nib.load(name).dataobj.slope != 1) == ("f" not in dtype)
    fit(name, *tables, "--out_sh", f"sh{name[1:]}").succeeded()
    result = nib.load(f"sh{name[1:]}")
    assert type(result) is kind and result.get_data_dtype() == np.float32
    assert_close(result.get_fdata(), dipy_fit(load(name), gtab, 4), 2e-6)


@pytest.mark.parametrize("shape", [(4, 3, 2, 1, 17), (4, 3, 2, 17, 1)])
def test_singleton_axes(shape, fit, gtab, tables, tmp_path):
    data = random_data(gtab)
    fit(save(tmp_path / "x.nii", data.reshape(shape)), *tables).succeeded()
    assert_close(load("sh.nii.gz"), dipy_fit(data, gtab, 4))


@pytest.mark.parametrize("codes", [(1, 4), (2, 0), (0, 1), (0, 0)])
def test_geometry_is_kept_exactly(codes, fit, gtab, tables):
    image = nib.Nifti1Image(random_data(gtab), None)
    image.set_qform(oblique(-1), codes[0])
    image.set_sform(oblique(-1, shear=0.2), codes[1])
    image.header.set_xyzt_units("micron", "msec")
    image.header["cal_max"] = 900
    nib.save(image, "x.nii")
    fit("x.nii", *tables).succeeded()
    before, after = nib.load("x.nii").header, nib.load("sh.nii.gz").header
    assert (after["qform_code"], after["sform_code"]) == codes
    for form in ("get_qform", "get_sform", "get_best_affine"):
        assert np.array_equal(getattr(after, form)(), getattr(before, form)())
    assert after.get_xyzt_units() == ("micron", "msec") and after["cal_max"] == 0
    assert b"descoteaux07_legacy, voxel" in after["descrip"].item()


@pytest.mark.parametrize(
    "data, words",
    [
        (np.ones((2, 2, 2, 17), "c8"), "complex64"),
        (np.zeros((2, 2, 2, 17), [(c, "u1") for c in "RGB"]), "RGB"),
        (np.ones((2, 2, 2, 17, 2), "f4"), "(2, 2, 2, 17, 2)"),
        (np.ones((1, 1, 1, 10_001), "u1"), "limit is 10000"),
    ],
)
def test_refused_images(data, words, fit, tables, tmp_path):
    fit(save(tmp_path / "x.nii", data), *tables).refused("x.nii", words)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_header_that_claims_too_much(pack, fit, tables, tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((30_000, 30_000, 30_000, 17))
    (tmp_path / "x.nii").write_bytes(pack(header.binaryblock + bytes(5000)))
    fit("x.nii", *tables).refused("x.nii", "cannot hold")


@pytest.mark.slow
def test_any_damage_to_a_header_gives_a_fit_or_our_error(fit, scan, tables, tmp_path):
    good = gzip.decompress(scan.read_bytes())
    codes = set()
    for position in [
        *range(0, 4),
        *range(40, 56),
        *range(70, 124),
        *range(252, 348, 3),
    ]:
        for value in (0xFF, 0x7F, 0):
            (tmp_path / "x.nii").write_bytes(
                good[:position] + bytes([value]) + good[position + 1 :]
            )
            run = fit("x.nii", *tables, "--force", "--mrtrix")
            codes.add(run.code)
            if run.code:
                run.refused()
    assert codes == {0, 1}


def test_masks(fit, scan, gtab, tmp_path):
    values = np.resize([0, 0.2, np.nan, -1, 3], (4, 3, 2, 1))
    fit(scan, "--mask", save(tmp_path / "m.nii.gz", values)).succeeded()
    inside = np.nan_to_num(values) != 0
    assert_close(load("sh.nii.gz"), dipy_fit(load(scan), gtab, 4) * inside)

    small = save(tmp_path / "small.nii", np.ones((4, 3, 1)))
    fit(scan, "--mask", small, "--force").refused("(4, 3, 1)", "(4, 3, 2)")
    flipped = save(tmp_path / "flipped.nii", np.ones((4, 3, 2)), np.diag([2, 2, 2, 1]))
    fit(scan, "--mask", flipped, "--force").refused("[2 0 0 0;", "[-2 0 0 0;")
    fit(scan, "--mask", scan, "--force").refused("expected a 3D image")


@pytest.fixture
def large(tmp_path, gtab, monkeypatch):
    """A scan of many slabs, with long runs of zeros."""
    monkeypatch.setattr(budget, "_SLAB_BYTES", 1_000_000)
    data = random_data(gtab, (41, 37, 29))
    data[:, :20] = data[:, :, :5] = data[:, :, -5:] = 0
    return write_scan(tmp_path / "large" / "dwi.nii.gz", data, gtab)


@pytest.mark.parametrize("flags", [(), ("--smooth", "auto", "--sigma", "auto")])
def test_threads_and_memory_do_not_change_a_byte(flags, fit, large, tmp_path):
    fit(large, *flags, "--out_sh", "plain.nii").succeeded()
    for threads, memory in ((1, "1G"), (5, "1G"), (2, "1M")):
        limits = ("--num_threads", threads, "--max_memory", memory)
        fit(large, *flags, *limits, "--force").succeeded()
        unpacked = gzip.decompress((tmp_path / "sh.nii.gz").read_bytes())
        assert unpacked == (tmp_path / "plain.nii").read_bytes()


@pytest.mark.parametrize("room", [0, 1_000_003, 3_500_001])
def test_spilling(room, fit, large, gtab, tmp_path, monkeypatch):
    scratch, create = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile,
        "TemporaryFile",
        lambda **k: scratch.append(create(**k)) or scratch[-1],
    )
    monkeypatch.setattr(
        "dipy_antipodal.pipeline.run.make_budget",
        lambda *_: budget.Budget(6000, 2, room),
    )
    fit(large, "--out_dir", "o").succeeded()
    assert_close(load("o/sh.nii.gz"), dipy_fit(load(large), gtab, 4))
    assert len(scratch) == 1 and scratch[0].closed
    assert files_in(tmp_path / "o") == ["sh.json", "sh.nii.gz"]


@pytest.mark.parametrize("which", ["large", "scan"])
def test_gzip_output_is_ordinary_and_small(which, request, fit, tmp_path):
    fit(request.getfixturevalue(which)).succeeded()
    program("gzip", "-t", "sh.nii.gz")
    nib.save(nib.load("sh.nii.gz"), "theirs.nii.gz")
    ours, theirs = (
        (tmp_path / n).stat().st_size for n in ("sh.nii.gz", "theirs.nii.gz")
    )
    assert ours <= 1.1 * theirs


@needs_mrtrix
def test_mrtrix_reads_our_gzip(fit, large):
    fit(large).succeeded()
    program("mrconvert", "-quiet", "sh.nii.gz", "copy.nii")
    assert np.array_equal(load("copy.nii"), load("sh.nii.gz"))


def test_gzip_in_several_members(fit, scan, gtab):
    expected = dipy_fit(load(scan), gtab, 4)
    raw = gzip.decompress(scan.read_bytes())
    scan.write_bytes(gzip.compress(raw[:200]) + gzip.compress(raw[200:]))
    fit(scan).succeeded()
    assert_close(load("sh.nii.gz"), expected)
