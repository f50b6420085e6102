"""What the lengths of gradient vectors are taken to mean."""

import numpy as np
import pytest

from dipy_antipodal import AntipodalError, AntipodalWarning, read_gradients
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import collect
from helpers import unit

# Stated b-values, lengths, the b-values meant, and words of the warning.
CASES = {
    "short vectors code b": ([4000, 4000], [0.5, 1], [1000, 4000], "rescaled"),
    "long vectors code b": ([1000, 1000], [1, 3**0.5], [1000, 3000], "rescaled"),
    "a nominal b may jitter": ([2000, 2020], [0.5, 1], [500, 2020], "rescaled"),
    "zero is a b0 there": ([900, 900, 900], [0, 1, 2], [0, 900, 3600], "as b0s"),
    "a lost shell is named": ([1000, 1000], [0.2, 1], [40, 1000], "b = 40: 0."),
    "scaled already": ([1000, 4000], [0.5, 1], [1000, 4000], "b is kept"),
    "Bruker, one shell": ([960, 1040], [0.5, 0.5], [960, 1040], "b is kept"),
    "Bruker, lengths vary": ([960, 1040], [0.4, 0.6], [960, 1040], "b is kept"),
    "Bruker, lengths follow b": ([2950, 3000], [0.6, 0.625], [2950, 3000], "b is kept"),
    "one short length": ([2000, 2000], [0.5, 0.5], [500, 500], "as written it is 2000"),
    "one long length": ([500, 500], [2, 2], [500, 500], "would be 2000"),
    "carelessly short": ([1000, 1000], [0.98, 0.98], [1000, 1000], "would be 960"),
    "too short to be a shell": ([1000, 1000], [0.1, 0.1], [1000, 1000], "would be 10."),
    "rounded": ([1000, 1000], [0.993, 1.007], [1000, 1000], None),
}


@pytest.fixture
def read(tmp_path, rng):
    def read(bvals, lengths, **options):
        vectors = unit(rng.standard_normal((len(bvals), 3))) * np.c_[lengths]
        np.savetxt(tmp_path / "grad.b", np.c_[vectors, bvals])
        return read_gradients(grad=tmp_path / "grad.b", **options)

    return read


@pytest.mark.parametrize("case", CASES)
def test_the_rule(case, read):
    bvals, lengths, meant, words = CASES[case]
    with collect() as messages:
        gtab = read(bvals, lengths)
    np.testing.assert_allclose(gtab.bvals, meant)
    np.testing.assert_allclose(np.linalg.norm(gtab.bvecs[~gtab.b0s_mask], axis=1), 1)
    assert words in messages[-1][1] if words else not messages


@pytest.mark.parametrize("lengths", [[0, 1, 1], [0, 0.5, 0.5], [np.nan, 0.5, 1]])
@pytest.mark.filterwarnings("ignore::dipy_antipodal.AntipodalWarning")
def test_a_trace_volume_is_not_taken_for_a_b0(lengths, read):
    with pytest.raises(AntipodalError, match="volume 0 has b = 1000 but no direction"):
        read([1000] * 3, lengths)


def test_the_override(read):
    table = ([1000, 4000], [0.5, 2])
    np.testing.assert_allclose(read(*table, bvalue_scaling="yes").bvals, [250, 16000])
    assert read([900, 900], [0.5, 1], bvalue_scaling="no").bvals.tolist() == [900, 900]
    with pytest.warns(AntipodalWarning, match="count as b0s.*lower --b0_threshold"):
        read([300, 1000], [0.3, 1], bvalue_scaling="yes")
    with pytest.raises(AntipodalError, match="every volume a b0"):
        read([300, 300], [0.3, 0.3], bvalue_scaling="yes")
    with pytest.raises(AntipodalError, match="auto, yes, no"):
        read(*table, bvalue_scaling=True)


def test_a_jittered_nominal_b_is_still_one_value(rng):
    lengths = np.repeat([0.5**0.5, 1], 15)
    bvecs = unit(rng.standard_normal((30, 3))) * lengths[:, None]
    stated = np.resize([1975.0, 2000, 2025], 30)
    with pytest.warns(AntipodalWarning, match="rescaled"):
        assert np.allclose(Table.from_values(stated, bvecs).bvals, stated * lengths**2)
