"""The readout time, from whichever keys state it."""

import pytest

from dipy_antipodal.io.companions import Companion
from dipy_antipodal.io.image import read_image
from study_helpers import put


def companion(**keys):
    path = put("dwi/dwi", **{"TotalReadoutTime": None, "ReconMatrixPE": 90} | keys)
    return Companion.of(read_image(path))


@pytest.mark.parametrize(
    "keys, seconds",
    [
        ({"EffectiveEchoSpacing": 0.00059}, 0.05251),
        ({"EchoSpacing": 0.00119341, "ParallelReductionFactorInPlane": 2}, 0.05251),
        # 20 voxels for the 434.3 Hz between fat and water, over 59 of 60 echo spacings.
        ({"WaterFatShift": 20, "ImagingFrequency": 127.75, "EPIFactor": 59}, 0.04528),
        ({"WaterFatShift": 20, "MagneticFieldStrength": 3}, 0.04605),
        ({"TotalReadoutTime": 0.0001, "EffectiveEchoSpacing": 0.00059}, 0.05251),
        ({"TotalReadoutTime": 52.5, "EstimatedTotalReadoutTime": 0.05}, 0.05),
    ],
)
def test_the_readout_time(fit, keys, seconds):
    assert companion(**keys).encodings()[0].readout == pytest.approx(seconds, rel=1e-3)


@pytest.mark.parametrize("stated", [0.0001, 52.5, "0.05", True])
def test_a_time_that_cannot_be_is_named_and_not_used(fit, stated):
    image = companion(TotalReadoutTime=stated)
    assert image.encodings()[0].readout is None
    assert "TotalReadoutTime, which no scanner" in image.doubts_about_readout(None)[0]
