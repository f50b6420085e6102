import hashlib
import json

import numpy as np
import pytest

from dipy_antipodal import OptimalAntipodalSHModel, antipodal_gradient_table
from dipy_antipodal.acquisition import generate
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.io.scanner import FORMATS
from dipy_antipodal.sphere.placement import free_directions
from helpers import (
    ROOT,
    assert_close,
    degrees_between,
    dipy_basis,
    dipy_fit,
    random_data,
)

GOLDEN = json.loads((ROOT / "tests/stored/free_table_digests.json").read_text())


def digest(gtab):
    table = Table.from_gtab(gtab)
    texts = [text for write in FORMATS.values() for text in write(table).files.values()]
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]


@pytest.mark.parametrize("arguments", GOLDEN)
def test_released_files_never_change(arguments):
    orders, bvals, options = json.loads(arguments)
    gtab = antipodal_gradient_table(orders, bvals, **options)
    assert digest(gtab) == GOLDEN[arguments]


def test_rounding_on_another_platform_changes_no_bit(monkeypatch, rng):
    def design():
        counts = [16, 46, 90]  # the first two are highly symmetric, and full of ties
        return antipodal_gradient_table([4, 8, 8], [1e3, 2e3, 3e3], n_directions=counts)

    def disturbed(order, count):
        return free_directions(order, count) + 1e-15 * rng.standard_normal((count, 3))

    expected = design().bvecs
    monkeypatch.setattr(generate, "free_directions", disturbed)
    assert np.array_equal(design().bvecs, expected)


def test_the_minimal_count_stays_on_rings():
    asked = antipodal_gradient_table([4, 8], [1000, 3000], n_directions=[15, 45])
    default = antipodal_gradient_table([4, 8], [1000, 3000])
    assert np.array_equal(asked.bvecs, default.bvecs)
    mixed = antipodal_gradient_table([4, 8], [1000, 3000], n_directions=[20, 45])
    assert OptimalAntipodalSHModel(mixed, shell=3000).method == "rings"


def test_free_placement_is_fitted_by_least_squares():
    gtab = antipodal_gradient_table(8, 3000, placement="free")
    model, data = OptimalAntipodalSHModel(gtab), random_data(gtab)
    assert (
        len(gtab.bvals) == 46 and model.method != "rings" and model.noise_gain < 1.065
    )
    assert_close(model.fit(data).shm_coeff, dipy_fit(data, gtab, 8), 1e-5)


@pytest.mark.parametrize(
    "order, count", [(6, 30), (8, 46), (8, 60), (4, 97), (14, 150)]
)
def test_scan_order_covers_the_sphere_and_survives_an_interruption(order, count):
    bvecs = antipodal_gradient_table(order, 1000, n_directions=count, n_b0=0).bvecs
    assert np.linalg.norm(bvecs.mean(axis=0)) < 0.05
    angles = degrees_between(bvecs[:, None], free_directions(order, count))
    assert angles.min(axis=0).max() < 1e-4
    half = dipy_basis(4, bvecs[: max(count // 2, 23)])
    assert np.trace(np.linalg.inv(half.T @ half)) * len(half) / (60 * np.pi) < 1.15**2


@pytest.mark.parametrize("counts, apart", [([20, 60], 4.5), ([60, 60, 60], 2)])
def test_shells_fill_one_anothers_gaps_and_are_interleaved(counts, apart):
    bvals = 1000 * np.arange(1, len(counts) + 1)
    gtab = antipodal_gradient_table(4, bvals, n_directions=counts, n_b0=0)
    angles = degrees_between(gtab.bvecs[:, None], gtab.bvecs)
    assert angles[np.triu_indices(len(angles), 1)].min() > apart
    due = np.arange(1, sum(counts) + 1) * counts[0] / sum(counts)
    assert np.abs(np.cumsum(gtab.bvals == 1000) - due).max() <= 1
