"""Scans that once gave a wrong result without a warning. See tests/faults."""

import json
from base64 import b64encode
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dipy_antipodal import antipodal_gradient_table, read_gradients
from helpers import ROOT, load, save, table, write_scan
from scoring import scan as simulate
from simulate import mixed_brain

FAULTS = ROOT / "tests" / "faults"
JOINT = ("--smooth", "joint")


class Fault:
    """A folder's scan, and the result of fitting it or other data on its table."""

    def __init__(self, name, fit):
        self._fit, self.path = fit, FAULTS / name / "dwi.nii.gz"
        self._table = [self.path.with_name(f"dwi.{end}") for end in ("bval", "bvec")]
        self.gtab, self.data = read_gradients(*self._table), np.array(load(self.path))
        self.weighted = ~self.gtab.b0s_mask

    def __call__(self, *flags, data=None):
        path = self.path
        if data is not None:
            path = save(Path("dwi.nii"), data.astype("f4"), nib.load(path).affine)
        flags = ("--out_dwi", "fitted.nii", "--force", *flags)
        self.err = self._fit(path, *self._table, *flags).succeeded().err
        self.sidecar = json.loads(max(Path().glob("sh*.json")).read_text())
        self.parameters = self.sidecar["Model"]["Parameters"]
        return np.array(load("fitted.nii"))


@pytest.fixture
def fault(fit):
    return lambda name: Fault(name, fit)


@pytest.mark.parametrize("smooth", ["joint", "auto", 0])
def test_sigma_auto_survives_b0s_that_moved(smooth, fault):
    scan = fault("sigma_auto_moved_b0")
    fitted = scan("--smooth", smooth, "--sigma", "auto")
    assert scan.parameters["Sigma"] == pytest.approx(25, rel=0.1)
    assert fitted[..., scan.weighted].mean() == pytest.approx(129, rel=0.03)
    assert "moved or pulsated" in scan.err


def test_sigma_auto_survives_b0s_that_all_pulsate(fault, rng):
    scan = fault("sigma_of_other_scale")
    data = scan.data.copy()
    data[..., :4] *= rng.normal(1, 0.2, data[..., :4].shape)
    scan(*JOINT, "--sigma", "auto", data=data)
    assert scan.parameters["SigmaSource"] == "likelihood"
    assert scan.parameters["Sigma"] == pytest.approx(50, rel=0.2)


@pytest.mark.parametrize("smooth", ["joint", 0])
@pytest.mark.parametrize("sigma", [150, 10, "map.nii", 50])
def test_a_sigma_is_compared_with_the_scans_noise(sigma, smooth, fault):
    scan = fault("sigma_of_other_scale")
    save(Path("map.nii"), np.full((16, 16, 6), 150, "f4"), nib.load(scan.path).affine)
    scan("--smooth", smooth, "--sigma", sigma)
    if sigma == 50:
        assert scan.err == ""
    else:
        near = scan.err.split("noise is near ")[1].split(". ")[0]
        assert float(near) == pytest.approx(50, rel=0.15)


@pytest.mark.parametrize("flags", [(*JOINT, "--sigma", "auto"), ("--sigma", 50)])
def test_real_valued_data_keep_their_mean(flags, fault):
    scan = fault("real_valued_sigma")
    assert scan(*flags)[..., scan.weighted].mean() == pytest.approx(128, rel=0.01)
    assert "not magnitude data" in scan.err and scan.parameters["Sigma"] is None


def test_a_scan_that_was_divided_by_its_b0(fault):
    scan = fault("divided_by_b0")
    fitted = scan(*JOINT, "--spatial")
    assert scan.parameters["Prior"]["noise"] == pytest.approx(0.04, rel=0.15)
    assert np.std((fitted - scan.data)[..., 1:]) > 0.03 and scan.err == ""
    np.testing.assert_allclose(fitted[..., 0], 1, atol=1e-6)


@pytest.mark.parametrize("smooth", ["joint", "auto"])
@pytest.mark.parametrize("value", [0, 700])
def test_a_constant_volume_is_done_without(value, smooth, fault):
    scan = fault("sigma_of_other_scale")
    sound, noise = scan("--smooth", smooth), scan.parameters["Prior"]["noise"]
    data = scan.data.copy()
    data[..., 9] = value
    assert np.std(scan("--smooth", smooth, data=data) - sound) < 0.25 * noise
    assert scan.parameters["Prior"]["noise"] == pytest.approx(noise, rel=0.1)
    assert "--exclude 9" in scan.err


@pytest.mark.parametrize(
    "flags",
    [(*JOINT, "--spatial"), ("--smooth", "auto", "--repair", "--sigma", "auto")],
)
def test_one_huge_voxel_spoils_no_others(flags, fault):
    scan = fault("one_huge_voxel")
    is_sound = scan.data.max(axis=-1) < 1e6
    spoilt = scan(*flags)[is_sound]
    without = scan(*flags, data=scan.data * is_sound[..., None])[is_sound]
    assert np.abs(spoilt - without).max() < 0.2 * scan.parameters["Prior"]["noise"]


@pytest.mark.parametrize("smooth", [0, "joint"])
def test_no_image_holds_infinity(smooth, fit, rng):
    gtab = antipodal_gradient_table(4, 1000)
    data = simulate(mixed_brain(rng, 192), gtab, 20).reshape(8, 6, 4, -1)
    data[0, 0, 0, 3], data[1, 0, 0, 3], data[2, 0, 0, 0] = 1e300, 1e25, 1e-28
    outputs = [(f"--out_{k}", f"{k}.nii") for k in ("sh", "odf", "gfa", "rish", "dwi")]
    flags = [word for pair in outputs for word in pair]
    path = write_scan(Path("in/scan.nii"), data, gtab)
    assert "set to zero" in fit(path, "--smooth", smooth, *flags).succeeded().err
    assert all(np.isfinite(load(name)).all() for _, name in outputs)


def test_low_b_values_that_become_one_image_get_one_b_value(fault):
    scan = fault("low_b_merged")
    fitted, bvals = scan(*JOINT), np.loadtxt("fitted.bval")
    assert "b-values from 0 to 50" in scan.err
    # The b0 of 1000 decays by 3e-3 with b.
    expected = 1000 * np.exp(-3e-3 * bvals[:6])
    np.testing.assert_allclose(np.median(fitted[..., :6], (0, 1, 2)), expected, 0.005)


def test_another_table_gets_the_b_value_that_was_fitted(fit, scan, gtab):
    other = table(np.eye(3), [1000, 1040, 970])
    write_scan(Path("other/t.nii"), np.zeros((1, 1, 1, 4), "f4"), other)
    flags = ("--dwi_table", "other/t.bval", "other/t.bvec", "--out_dwi", "f.nii")
    fit(scan, *flags).succeeded()
    assert np.loadtxt("f.bval").tolist() == [0, 1000, 1000, 1000]


def test_the_fitted_scan_is_negative_only_where_the_input_is(fault):
    scan = fault("negative_signal")
    assert scan(*JOINT, "--spatial", "--sigma", "auto").min() == 0
    assert fault("real_valued_sigma")().min() < 0


@pytest.mark.slow
def test_a_step_of_gain_is_found_and_corrected_but_is_no_bad_slice(fault, check):
    scan = fault("runs_with_other_gain")

    def diffusivity(*flags):
        fitted, bvals = scan(*JOINT, "--repair", *flags), scan.gtab.bvals
        assert scan.sidecar["Quality"]["Outliers"] == []
        return np.log(fitted[..., 0].mean() / fitted[..., bvals == 1000].mean())

    assert diffusivity() > 0.85 and "1.20 times at volume 21" in scan.err
    (finding,) = json.loads(check(scan.path, "--json").out)["faults"]
    assert finding in scan.sidecar["Quality"]["Findings"]
    truth = np.log(scan.data[..., 0].mean() / scan.data[..., 1:21].mean())
    assert diffusivity("--correct_gain") == pytest.approx(truth, abs=0.005)
    factors = scan.sidecar["Quality"]["Gain"]["Factors"]
    np.testing.assert_allclose(factors, np.where(np.arange(49) < 21, 1, 1.2), 0.003)


def test_a_low_shell_of_a_file_without_its_b_value_stays_a_shell(check):
    run = check(FAULTS / "dvs_low_shell_becomes_b0/table.dvs", "--json").succeeded()
    found = json.loads(run.out)
    assert [shell["count"] for shell in found["shells"]] == [6, 30]
    assert found["findings"][0].startswith("There is no b0")


def test_b0s_above_the_threshold_are_recognised_despite_their_directions(check):
    path = FAULTS / "b0s_at_60_with_directions/table.dvs"
    text = " ".join(check(path, "--console_b", 2000).succeeded().out.split())
    assert "8 volumes at b = 60" in text and "--b0_threshold 70" in text
    assert "There is no b0" not in text


@pytest.fixture
def prior(fault):
    scan = fault("sigma_of_other_scale")
    scan(*JOINT, "--spatial", data=scan.data[:8, :8])
    assert scan.parameters["Prior"]["neighbours"]

    def reuse(change, *flags):
        sidecar = json.loads(json.dumps(scan.sidecar))
        change(sidecar["Model"]["Parameters"]["Prior"])
        Path("prior.json").write_text(json.dumps(sidecar))
        return scan._fit(scan.path, "--smooth", "prior.json", "--force", *flags)

    return reuse


def stored(values):
    array = np.asarray(values, "<f4")
    return {"shape": list(array.shape), "float32": b64encode(array).decode()}


def test_every_shape_and_value_of_a_prior_is_checked(prior):
    assert "degrees above that will be zero" in prior(len, "--sh_order_max", 12).err
    changes = {
        "powers": lambda p: p.update(powers=stored(np.full((2, 3), 1e30))),
        "shape of its powers": lambda p: p.update(powers=stored(np.ones((2, 2)))),
        "classes": lambda p: p["fine"].update(weights=stored(np.ones(20_000) / 20_000)),
        "rough factors": lambda p: p["rough"].update(
            factors=stored(np.ones((1, 5, 2, 2)))
        ),
        "fine noise": lambda p: p["fine"].update(noise=stored([1])),
        "output layer": lambda p: p["shapes"]["1"].update(
            output=stored(np.ones((3, 25)))
        ),
        "limits": lambda p: p["neighbours"]["1"].update(limits=stored(np.ones((2, 4)))),
        "networks' shells": lambda p: p["neighbours"].update(
            {"7": p["neighbours"]["1"]}
        ),
        "shells": lambda p: p.update(shells=[3000, 0]),
        "unit": lambda p: p.update(unit=1e300),
    }
    for words, change in changes.items():
        prior(change).refused("prior.json", "damaged", words, code=2)
