"""The peaks of fibre ODFs, against closed forms and sh2peaks."""

import numpy as np
import pytest

from dipy_antipodal.sphere.peaks import FibrePeaks
from fod_scoring import sh2peaks
from helpers import BASES, degrees_between, dipy_basis, needs_mrtrix, unit

DEGREE = np.repeat(np.arange(0, 9, 2), np.arange(1, 18, 4))
BLUR = np.exp(-0.02 * DEGREE * (DEGREE + 1))


@pytest.mark.parametrize("sh_basis", BASES)
def test_a_lobe_peaks_on_its_axis(sh_basis, rng):
    axes = unit(rng.standard_normal((50, 3)))
    probes = unit(rng.standard_normal((200, 3)))
    lobes = 3 * (probes @ axes.T) ** 8
    odf = np.linalg.lstsq(dipy_basis(8, probes, sh_basis), lobes, None)[0]
    peaks = FibrePeaks(8, sh_basis)(np.c_[odf, np.zeros(45)])
    assert degrees_between(unit(peaks[:-1, 0].astype(float)), axes).max() < 0.05
    np.testing.assert_allclose(np.linalg.norm(peaks[:-1, 0], axis=1), 3, rtol=1e-3)
    assert np.isnan(peaks[-1]).all()


def test_a_ridge_gives_its_peak_only_once(rng):
    axes = unit(rng.standard_normal((200, 3)))
    aside = 0.27 * unit(np.cross(axes, rng.standard_normal((200, 3))))
    odf = sum(dipy_basis(8, unit(axes + side * aside)) * BLUR for side in (1, -1))
    peaks = FibrePeaks(8, "descoteaux07_legacy")(odf.T)
    assert not np.any(degrees_between(peaks[:, 0], peaks[:, 1]) < 4)
    assert degrees_between(peaks[:, 0], axes).max() < 15


@needs_mrtrix
def test_they_are_those_of_sh2peaks(rng):
    odf = sum(
        weight * dipy_basis(8, unit(rng.standard_normal((300, 3))), "tournier07") * BLUR
        for weight in (1, 0.7, 0.4)
    )
    theirs = sh2peaks(odf)
    ours = FibrePeaks(8, "tournier07")(odf.T)
    heights = np.linalg.norm(theirs, axis=2)
    counts = heights > 0.1 * heights[:, :1]
    is_same = degrees_between(unit(ours[counts]), unit(theirs[counts])) < 0.2
    is_same &= np.isclose(np.linalg.norm(ours[counts], axis=1), heights[counts], 1e-3)
    assert counts.sum() > 600 and is_same.mean() > 0.99
