"""Slices that are evenly too dark, against those beside them."""

import numpy as np

from dipy_antipodal.corrections.lost_data.slice_levels import offsets_of_all


def test_stripes_of_about_the_least_size_do_not_add_up_to_a_slope(rng):
    # A slight slope makes each rise a jump, and each fall too small for one.
    logs = 0.15 * (np.arange(40) % 2) + 0.01 * np.arange(40)
    image = np.exp(logs - logs.max())[:, None] * rng.uniform(0.9, 1, 500)
    offsets = offsets_of_all(4 * image, image, np.ones(40, bool))
    assert np.ptp(offsets) < 0.2
